"""`Volatility`: its parts against dense solves, and the whole against simulations."""

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
import oracles
import pytest
import volatile
from cases import ar1, assert_close, coverage, in_float32, rmse, runs
from volatile import filtered

import jaxvbs as vbs
from jaxvbs._core.noise.volatility import chain, walk
from jaxvbs._core.noise.volatility.likelihood import SizeLikelihood
from jaxvbs._core.noise.volatility.prior import JUMP_DEVIATION, Transitions
from jaxvbs._core.tracing.device import tracing_for

LOOPS = [vbs.TimeLoop(False), vbs.TimeLoop(True)]
SWITCHING = np.where(np.arange(400) // 100 % 2, 3, 0.3)
LOUD = np.where(np.arange(400) // 100 % 2, 100.0, 1)


def sensor(R):
    return ar1(0.95, 0.1, R)


def measured(R, count=1):
    return runs(sensor(R[:, None, None]), len(R), count)


@pytest.mark.parametrize("loop", LOOPS)
def test_the_walk_against_a_dense_solve(loop):
    rng, steps = np.random.default_rng(0), 13
    score, shift = rng.normal(size=(2, steps))
    information, variance = rng.uniform(0.1, 2, (2, steps))
    score[:3] = information[:3] = 0
    D = np.diff(np.eye(steps), axis=0)
    cov = np.linalg.inv(np.diag(information) + D.T @ (D / variance[:-1, None]))
    mean = cov @ (score + D.T @ (shift / variance)[:-1])
    inputs = (x[:, None] for x in (score, information, shift, variance))
    found = jax.tree.map(np.ravel, jax.jit(walk.smooth_walk)(loop, *inputs))
    assert_close(found.mean, mean)
    assert_close(1 / found.precision, np.diag(cov))
    assert_close((variance * found.r + shift)[:-1], D @ mean)
    assert_close((variance - variance**2 * found.N)[:-1], np.diag(D @ cov @ D.T))


@pytest.mark.parametrize("loop", LOOPS)
def test_the_chain_against_the_joint_law_of_all_its_paths(loop):
    at, freedom, n = np.array([[0.3, -1, 2], [0.9, 0.2, 0.7], [0.97, 0.8, 0.9]])
    fit, variance, jump = np.array([[0.1, 9, 2], [0.01, 0.05, 0], [0.1, 0.3, 0]])
    nodes = chain.SPACING * chain.node_offsets(chain.NODES, float)[0]
    D = 1 - n[:, None] + n[:, None] * np.exp(0.2 + nodes - at[:, None])
    L = np.exp(-(freedom[:, None] * np.log(D) + fit[:, None] / D) / 2 / n[:, None])
    target = np.exp(-((nodes / JUMP_DEVIATION) ** 2) / 2)
    target /= target.sum()
    moves = np.eye(len(nodes), k=1) + np.eye(len(nodes), k=-1)
    moves = (moves - np.diag(moves.sum(axis=1))) / 2 / chain.SPACING**2

    def joint(log_change=0.0, may_stay=1):
        stays = [np.eye(len(nodes)) + v * moves for v in variance * np.exp([log_change, 0, 0])]
        first = may_stay * (1 - jump[0]) * stays[0] + jump[0] * target
        second = (1 - jump[1]) * stays[1] + jump[1] * target
        return np.einsum("a,a,ab,b,bc,c->abc", target, L[0], first, L[1], second, L[2])

    column = jax.tree.map(lambda x: x[:, None], (at, fit, freedom, n, variance, jump))
    inputs = SizeLikelihood(*column[:4]), np.array([0.2]), Transitions(*column[4:])
    found = jax.tree.map(np.ravel, jax.jit(chain.find_jumps)(loop, *inputs))
    p, jumped = joint().sum(axis=(0, 2)) / joint().sum(), joint(may_stay=0).sum(2) / joint().sum()
    assert_close(found.mean[1], 0.2 + p @ nodes)
    assert_close(found.variance[1], p @ nodes**2 - (p @ nodes) ** 2)
    assert_close(found.excess[1], np.log(p @ np.exp(nodes)) - p @ nodes)
    assert_close(found.probability[0], jumped.sum())
    assert_close(found.change[0], np.sum(jumped * (nodes[None] - nodes[:, None])))
    slope = oracles.central_difference(lambda change: np.log(joint(change).sum()), 1e-3)
    assert_close(found.drift_score[0], slope, 1e-6)


@pytest.mark.slow
def test_it_holds_a_tenfold_switch_that_a_window_says_it_cannot_follow():
    _, y = measured(SWITCHING, 20)
    posteriors = [vbs.smooth(sensor(vbs.Volatility(1.0)), one) for one in y]
    assert 0.85 < np.mean([coverage(post.R, SWITCHING[:, None]) for post in posteriors]) < 0.97
    assert not any("FASTER" in repr(post) for post in posteriors)
    assert all("FASTER" in repr(vbs.smooth(sensor(vbs.Drifting(1.0)), one)) for one in y)
    steady = measured(np.ones(400), 20)[1]
    assert not any("FASTER" in repr(vbs.smooth(sensor(vbs.Drifting(1.0)), one)) for one in steady)


@pytest.mark.slow
def test_it_finds_the_jumps_in_any_units_and_from_any_nominal_size():
    (x,), (y,) = measured(LOUD)
    post = vbs.smooth(sensor(vbs.Volatility(1.0)), y)
    assert post.converged
    assert rmse(post.mean, x) < 1.05 * rmse(vbs.smooth(sensor(LOUD[:, None, None]), y).mean, x)
    near = [post.R.jump_probability[k - 5 : k + 6].sum() for k in (50, 100, 200, 300)]
    assert near[0] < 0.1 < 0.9 < min(near[1:])
    assert 0.003 < post.R.jumps[0] < 0.02
    assert "jumps" in repr(post)
    assert "probability of a jump" in vbs.plot.noise(post.R).get_legend_handles_labels()[1]
    far = vbs.Model(A=0.95, C=1.0, m0=0.0, P0=1e8, Q=1e7, R=vbs.Volatility(1e-3))
    assert_close(vbs.smooth(far, 1e4 * y).R.mean, 1e8 * post.R.mean, 1e-3)


@pytest.mark.parametrize(
    "y", [np.full(400, np.nan), np.zeros(400), np.r_[1.0, np.full(399, np.nan)]]
)
@pytest.mark.slow
def test_data_that_say_nothing_of_the_noise_give_finite_results(y):
    post = vbs.smooth(sensor(vbs.Volatility(1.0)), y)
    assert post.converged
    assert np.isfinite([post.mean, *post.R.interval()]).all()


def test_simulate_returns_the_noise_of_the_stated_law():
    truth = sensor(vbs.Volatility(2.0, drift=0.05, jumps=0.02))
    x, y, Q, R = map(np.asarray, vbs.simulate(truth, 20_000, jax.random.key(0), noise=True))
    assert (Q.shape, R.shape, R[0, 0, 0]) == ((19_999, 1, 1), (20_000, 1, 1), 2)
    assert_close(np.var((y - x) / np.sqrt(R[:, 0])), 1, 0.04)
    logs = np.log(R.ravel() / 2)
    steps = np.diff(logs)
    jumped = np.abs(steps) > 0.25
    assert_close(steps[~jumped].std(), 0.05, 0.03)
    assert_close(jumped.mean(), 0.02 * 0.94, 0.15)  # some jumps land nearby
    assert_close(logs[1:][jumped].std(), np.log(10), 0.12)


@pytest.mark.slow
def test_simulate_with_times_has_a_gradient_and_takes_a_single_row():
    def energy(drift, steps):
        noise = vbs.Volatility(1.0, drift, 0.1)
        model = vbs.continuous(F=-1, C=1, m0=0, P0=1, Q=noise, R=noise, times=np.arange(steps) / 2)
        return (vbs.simulate(model, steps, jax.random.key(0))[1] ** 2).sum()

    expected = oracles.central_difference(lambda change: energy(0.1 + change, 20))
    assert_close(jax.grad(energy)(0.1, 20), expected, 1e-6)
    model = ar1(0.9, vbs.Volatility(1.0, 0.1, 0.1), 1.0)
    assert vbs.simulate(model, 1, jax.random.key(0), noise=True)[2].shape == (0, 1, 1)


def test_what_it_cannot_do_is_refused():
    with pytest.raises(TypeError, match="both drift= and jumps="):
        vbs.simulate(sensor(vbs.Volatility(1.0, drift=0.1)), 10, jax.random.key(0))
    with pytest.raises(TypeError, match="cannot be a Volatility"):
        vbs.smooth_batch(sensor(vbs.Volatility(1.0)), np.zeros((2, 9, 1)), share="R")
    with pytest.raises(ValueError, match="Volatility learns its own rates"):
        vbs.tune(sensor(vbs.Volatility(1.0)), np.zeros(9))
    for options, message in [
        ({"structure": "full"}, "keeps the nominal shape"),
        ({"jumps": 1}, "is a probability"),
        ({"drift": -1}, "at least 0"),
        ({"within": 0.5}, "it is a factor"),
    ]:
        with pytest.raises(ValueError, match=message):
            vbs.Volatility(np.eye(2), **options)


@pytest.mark.slow
def test_the_live_filter_follows_a_hundredfold_jump():
    def error(R):
        return rmse(jax.vmap(lambda y: filtered(volatile.cart(0.1, R), y).mean[:, 0])(y), x[..., 0])

    x, y = runs(volatile.cart(0.1, LOUD[:, None, None]), 400, 60)
    constant = min(error(R) for R in (15.0, 25.0, 35.0, 50.0))
    oracle = error(LOUD[:, None, None])
    assert constant - error(vbs.Volatility(1.0)) > 0.8 * (constant - oracle)


@pytest.mark.slow
def test_a_forecast_widens_with_the_chance_of_a_jump():
    y = measured(np.ones(400))[1][0]
    model = sensor(vbs.Volatility(1.0, drift=0.02, jumps=0.02))
    post = vbs.smooth(model, y)
    future = vbs.forecast(model, post, 200)
    lower, upper = future.y.interval(0.9)
    # By then the size has jumped, so y is a normal mixture under the prior of a jump.
    rng = np.random.default_rng(0)
    variances = future.cov[-1, 0, 0] + np.exp(JUMP_DEVIATION * rng.normal(size=100_000))
    expected = np.quantile(np.abs(rng.normal(size=100_000)) * np.sqrt(variances), 0.9)
    assert_close((upper - lower)[-1, 0] / 2, expected, 0.15)
    assert (upper - lower)[0, 0] / 2 < 0.6 * expected


@pytest.mark.slow
def test_the_evidence_against_a_particle_filter():
    for drift in (0.03, 0.15):
        model = sensor(vbs.Volatility(1.0, drift, 0.0))
        for y in runs(model, 400, 2)[1]:
            assert abs(vbs.log_evidence(model, y) - volatile.particle_evidence(model, y)) < 3


@pytest.mark.slow
def test_gradients_against_finite_differences():
    y = measured(LOUD[50:150])[1][0]

    @jax.jit
    def results(change):
        model = ar1(0.9 + change, 0.1, vbs.Volatility(1.0, drift=0.05 + change))
        post = vbs.smooth(model, y, tol=1e-11)
        return jnp.stack([(post.mean**2).sum(), post.R.jumps[0], vbs.log_evidence(model, y)])

    expected = oracles.central_difference(results, 2e-3)
    np.testing.assert_allclose(jax.jit(jax.jacrev(results))(0.0), expected, rtol=5e-3)


def mixed():
    """With a wrapper, blocks, a bound, two sizes in one model, and gaps."""
    R = vbs.Blocks(vbs.StudentT(vbs.Volatility(1.0, within=30), 5.0), vbs.Drifting(1.0))
    Q = vbs.Volatility(0.1 * np.eye(2), structure="diagonal")
    model = vbs.Model(A=0.9 * np.eye(2), C=np.eye(2), m0=[0, 0], P0=np.eye(2), Q=Q, R=R)
    y = np.hstack([measured(R)[1][0] for R in (LOUD[50:151], 2 * np.ones(101))])
    y[10:25, 0] = y[60, :] = np.nan
    return model, y


@pytest.mark.exhaustive
def test_every_route_gives_the_same_posterior():
    model, y = mixed()

    def results(y, parallel=None):
        post = vbs.smooth(model, y, iterations=4, parallel=parallel)
        return post.mean, post.Q.mean, post.R.jump_probability, post.R.interval(), post.Q.drift

    direct = results(y)
    batch = jax.tree.map(lambda x: x[1], jax.jit(jax.vmap(results))(np.stack([-y, y])))
    with tracing_for(cpu=False):
        as_on_a_gpu = jax.jit(results)(y)
    for other in (batch, as_on_a_gpu):
        jax.tree.map(lambda a, b: assert_close(a, b, 1e-8), other, direct)


@pytest.mark.slow
def test_a_mixed_model_in_float32_has_a_forecast_and_is_saved(tmp_path):
    model, y = mixed()
    post, rough = vbs.smooth(model, y), vbs.smooth(*in_float32((model, y)))
    assert post.converged & rough.converged
    assert rough.R.mean.dtype == np.float32
    assert_close(rough.mean, post.mean, 2e-3)
    assert np.isfinite(vbs.forecast(model, post, 3).y.interval()).all()
    vbs.save(tmp_path / "kept", (model, post))
    assert eqx.tree_equal(vbs.load(tmp_path / "kept"), (model, post))


@pytest.mark.slow
def test_with_times_the_rates_count_time_and_not_rows():
    y = measured(LOUD)[1][0]
    kept = np.random.default_rng(0).random(400) < np.linspace(0.9, 0.3, 400)
    kept[0] = True

    def smoothed(y, times, unit=1.0):
        parts = {"F": -0.05 / unit, "C": 1.0, "m0": 0.0, "P0": 1.0, "Q": 0.1 / unit}
        return vbs.smooth(vbs.continuous(**parts, R=vbs.Volatility(1.0), times=unit * times), y).R

    times = np.arange(400.0)
    rows, with_gaps = smoothed(y[kept], times[kept]), np.where(kept[:, None], y, np.nan)
    assert_close(np.log(smoothed(with_gaps, times).mean[kept]), np.log(rows.mean), 0.02)
    in_minutes = smoothed(y[kept], times[kept], 1 / 60)
    assert_close(in_minutes.mean, rows.mean, 1e-4)
    assert_close(in_minutes.drift, 60**0.5 * rows.drift, 1e-4)


@pytest.mark.slow
def test_the_live_filter_tells_a_manoeuvre_from_a_loud_sensor_among_ranges():
    anchors = np.array([[-500.0, 0], [500, 0], [0, 800]])
    rng, index = np.random.default_rng(0), np.arange(200)
    push = np.where((index >= 60) & (index < 75), 0.5, 0.01)[:, None] * rng.normal(size=(200, 2))
    path = 200 + np.cumsum(np.cumsum(push, axis=0), axis=0)
    deviations = np.where((index >= 140)[:, None], [1, 10, 1], 1)
    y = np.linalg.norm(path[:, None] - anchors, axis=2) + deviations * rng.normal(size=(200, 3))
    shape = vbs.Volatility(np.eye(3), structure="diagonal")
    Q, R = vbs.Volatility(0.01 * np.eye(4)), vbs.StudentT(shape, 8.0, per_sensor=True)
    model = vbs.ranges(y, anchors, Q=Q, R=R)
    for estimate, R in [(e := filtered(model, y), e.R), (p := vbs.smooth(model, y), p.R.mean)]:
        assert rmse(estimate.mean[20:, ::2], path[20:]) < 1.5
        assert np.abs(np.log(np.diag(R[180]) / [1, 100, 1])).max() < 1.2
        assert np.diag(R[80]).max() < 3
