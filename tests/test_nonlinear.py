"""Functions in the place of A and C, and angles."""

import cases
import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
import oracles
import pytest
from cases import assert_close, rmse
from scipy.optimize import least_squares
from scipy.stats import norm, t

import jaxvbs as vbs

STEPS = 30


class Swing(eqx.Module):
    """A pendulum's angle and rate, under a torque."""

    gravity: jax.Array

    def __call__(self, x, torque):
        return x + 0.2 * jnp.array([x[1], torque - self.gravity * jnp.sin(x[0])])


def bob(x):
    return jnp.array([jnp.sin(x[0]), -jnp.cos(x[0])])


TORQUES = 0.3 * np.cos(np.arange(STEPS - 1))
KNOWN = {
    "m0": np.array([1.0, 0]),
    "P0": 0.1 * np.eye(2),
    "Q": 0.002 * np.eye(2),
    "R": np.diag([0.01, 0.02]),
}


def pendulum(gravity=2.0, **changes):
    return vbs.Model(A=Swing(jnp.asarray(gravity)), A_inputs=TORQUES, C=bob, **KNOWN | changes)


@pytest.fixture(scope="module")
def run():
    return tuple(map(np.asarray, vbs.simulate(pendulum(), STEPS, jax.random.key(0))))


def swing(x):
    rates = np.c_[x[:-1, 1], TORQUES - 2 * np.sin(x[:-1, 0])]
    return x[:-1] + 0.2 * rates


def standardised(x, y):
    """Each term of the joint density, in NumPy."""
    x, std = x.reshape(-1, 2), {name: np.sqrt(np.diag(KNOWN[name])) for name in ("P0", "Q", "R")}
    seen = np.nan_to_num(y - np.c_[np.sin(x[:, 0]), -np.cos(x[:, 0])])
    terms = (x[0] - KNOWN["m0"]) / std["P0"], (x[1:] - swing(x)) / std["Q"], seen / std["R"]
    return np.concatenate(terms, axis=None)


def test_a_simulated_run_has_the_models_noise(run):
    assert abs(standardised(*run).std() - 1) < 0.2


@pytest.mark.parametrize("sigma_points", [False, True])
@pytest.mark.slow
def test_a_linear_model_as_functions_gives_the_linear_result(sigma_points):
    parts, y = cases.system()
    y, linear = cases.with_gaps(y), cases.learning(parts)
    functions = {"A": lambda x: parts["A"] @ x, "C": lambda x: parts["C"] @ x}
    model = cases.learning(parts | functions | {"sigma_points": sigma_points})
    options = {"iterations": 3} if sigma_points else {"tol": 1e-11}
    post, expected = (vbs.smooth(m, y, **options) for m in (model, linear))
    for part in (lambda p: p.mean, lambda p: p.cov, lambda p: p.Q.mean, lambda p: p.R.mean):
        assert_close(part(post), part(expected), 1e-8)
    assert_close(post.log_likelihood, expected.log_likelihood, 1e-8)


def test_against_dense_gauss_newton(run):
    x, y = run[0], cases.with_gaps(run[1])
    tight = dict.fromkeys(("xtol", "ftol", "gtol"), 1e-15)
    best = least_squares(standardised, x.ravel(), "3-point", args=(y,), **tight)
    joint = np.linalg.inv(best.jac.T @ best.jac).reshape(STEPS, 2, STEPS, 2)
    post = vbs.smooth(pendulum(), y, tol=1e-10)
    assert post.converged
    assert_close(post.mean, best.x.reshape(-1, 2), 1e-7)
    assert_close(post.cov, np.einsum("kikj->kij", joint), 1e-6)
    paths = vbs.sample(pendulum(), post, jax.random.key(0), 4000)
    assert_close(paths.std(axis=0), post.std, 0.05)


@pytest.mark.filterwarnings("ignore")
@pytest.mark.slow
def test_one_pass_against_dynamaxs_extended_smoother(run):
    from dynamax.nonlinear_gaussian_ssm import ParamsNLGSSM, extended_kalman_smoother

    m0, P0, Q, R = KNOWN.values()
    params = ParamsNLGSSM(m0, P0, lambda x, u: Swing(2.0)(x, u[0]), Q, lambda x, u: bob(x), R)
    with jax.numpy_rank_promotion("allow"):
        inputs = jnp.append(0, TORQUES)[:, None]  # its inputs lead into their step
        expected = extended_kalman_smoother(params, jnp.asarray(run[1]), inputs=inputs)
    post = vbs.smooth(pendulum(), run[1], iterations=1)
    # It adds 1e-9 in its solves.
    assert_close(post.mean, expected.smoothed_means, 1e-5)
    assert_close(post.cov, expected.smoothed_covariances, 1e-5)


@pytest.mark.slow
def test_gradients_in_a_modules_field_a_closure_and_the_inputs(run):
    def loss(p):
        model = vbs.Model(
            A=Swing(p[0]),
            A_inputs=p[1] * TORQUES,
            C=lambda x: p[2] * bob(x),
            **KNOWN | {"R": vbs.Drifting(KNOWN["R"], structure="scale")},
        )
        post = vbs.smooth(model, cases.with_gaps(run[1]), tol=1e-12)
        return post.log_likelihood + post.mean.sum() + post.std.sum()

    at, both = np.array([2.1, 0.9, 1.05]), jax.jit(jax.value_and_grad(loss))
    slopes = [oracles.central_difference(lambda h, e=e: both(at + h * e)[0]) for e in np.eye(3)]
    assert_close(both(at)[1], slopes, 1e-6)


@pytest.mark.slow
def test_tuning_a_functions_parameter(run):
    tuned = vbs.tune(pendulum(3.0), run[1], learn=lambda m: m.A, iterations=1, block=3)
    assert abs(tuned.model.A.gravity - 2) < 0.2


@pytest.mark.slow
def test_a_study_with_a_lasting_error_and_the_papers_noise_models():
    lasting = vbs.LastingError(0.05, 3.0)
    noises = {"Q": vbs.BetaBartlett(KNOWN["Q"]), "R": vbs.PointEstimate(9 * KNOWN["R"])}
    smoothers = {"own": pendulum(lasting=lasting, **noises)}
    truth = pendulum(lasting=lasting)
    study = vbs.run_study(truth, smoothers, steps=STEPS, runs=4, iterations={"own": 10})
    assert (study["own"]["rmse"] < 0.12).all()


@pytest.mark.slow
def test_a_batch_tells_which_series_diverged(run):
    noise = np.random.default_rng(0).normal(size=(STEPS, 2))
    y = np.stack([run[1], 1e4 * noise, 1e200 * noise])
    post = vbs.smooth_batch(pendulum(), y, max_iterations=60)
    assert post.status.tolist() == [vbs.Status.CONVERGED, vbs.Status.POOR_FIT, vbs.Status.DIVERGED]
    assert_close(post.mean[0], vbs.smooth(pendulum(), run[1]).mean)


@pytest.mark.slow
def test_sigma_points_see_the_bend_and_do_not_learn_it_as_noise():
    rng = np.random.default_rng(0)
    x = 3 + 0.3 * rng.normal(size=2000)
    y = np.c_[x + 0.2 * rng.normal(size=2000), np.full(2000, np.nan)]
    parts = {"A": 0.0, "b": 3.0, "m0": 3.0, "P0": 0.09, "Q": 0.09, "sigma_points": True}
    y[:, 1] = (x - 3) ** 2 + 0.1 * rng.normal(size=2000)
    R = vbs.Drifting(np.eye(2), 1.0, structure="diagonal")
    model = vbs.Model(**parts, C=lambda x: jnp.array([x[0], (x[0] - 3) ** 2]), R=R)
    post = vbs.smooth(model, y)
    assert post.converged
    assert_close(post.R.mean[0, 1, 1], 0.01, 0.25)
    assert abs(np.mean(np.abs(post.mean[:, 0] - x) < 1.645 * post.std[:, 0]) - 0.9) < 0.04


def test_a_forecast_follows_the_function():
    model = vbs.Model(A=jnp.cos, C=1.0, m0=0.0, P0=1.0, Q=0.01, R=0.1)
    post = vbs.smooth(model, np.ones(5), iterations=1)
    m, P, future = post.mean[-1, 0], post.cov[-1, 0, 0], vbs.forecast(model, post, 2)
    assert_close(future.mean[:, 0], [np.cos(m), np.cos(np.cos(m))])
    assert_close(future.cov[0, 0, 0], np.sin(m) ** 2 * P + 0.01)


def test_an_angle_wraps_in_a_linear_model():
    heading = 3 + 0.3 * np.arange(STEPS) + 0.1 * np.random.default_rng(0).normal(size=STEPS)
    parts = cases.VELOCITY | {"m0": np.array([3.0, 0]), "P0": np.eye(2)}
    parts |= {"Q": 0.01 * np.eye(2), "R": np.array([[0.01]])}
    post = vbs.smooth(vbs.Model(**parts, angles=0), np.angle(np.exp(1j * heading)))
    assert post.converged
    assert_close(post.mean, oracles.dense(heading[:, None], **parts)[0])


def test_one_bad_sensor_does_not_discard_its_row():
    y = np.random.default_rng(0).normal(size=(STEPS, 2))
    y[9] = 50, 0.5
    R = vbs.StudentT(np.eye(2), dof=4.0, per_sensor=True)
    post = vbs.smooth(vbs.Model(A=0.0, C=[[1.0], [1]], m0=0.0, P0=9.0, Q=9.0, R=R), y)
    assert np.argwhere(post.R.outliers).tolist() == [[9, 0]]
    assert rmse(post.mean[9], 0.5) < 0.2
    x = np.linspace(-20, 20, 4001)
    exact = norm.pdf(x, 0, 3) * t.pdf(50 - x, 4) * t.pdf(0.5 - x, 4)
    assert_close(post.std[9, 0], np.sqrt(np.cov(x, aweights=exact, ddof=0)), 0.05)


@pytest.mark.parametrize(
    ("changes", "message"),
    [
        ({"C": lambda x: x[:1]}, r"C must return shape \(2,\)"),
        ({"A_inputs": None}, r"called as A\(x\)"),
        ({"A_inputs": TORQUES[1:]}, "A_inputs has a time axis of length 28"),
        ({"A_inputs": TORQUES * np.nan}, "A_inputs must be finite"),
        ({"A": np.eye(2)}, "A is a matrix"),
        ({"angles": 2}, "angles must list columns"),
        ({"guess": np.zeros((STEPS, 3))}, "guess must have shape"),
    ],
)
def test_mistakes_are_named(changes, message):
    parts = {"A": Swing(2.0), "A_inputs": TORQUES, "C": bob} | KNOWN | changes
    with pytest.raises((ValueError, TypeError), match=message):
        vbs.smooth(vbs.Model(**parts), np.zeros((STEPS, 2)))
