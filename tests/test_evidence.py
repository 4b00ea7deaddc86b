"""`log_evidence` against exact integrals, and `fit` against statsmodels."""

import cases
import jax
import numpy as np
import oracles
import pytest
from cases import ar1, assert_close
from scipy import special, stats
from statsmodels.datasets import nile
from statsmodels.tsa.statespace.structural import UnobservedComponents

import jaxvbs as vbs

Y = cases.runs(ar1(0.8, 0.3, 1.0), 200, 1)[1][0]
NILE = nile.load_pandas().data["volume"].to_numpy()
LOGS = np.linspace(-12, 12, 241)


def river(Q, R):
    return vbs.Model(A=1, C=1, m0=1000, P0=1e10, Q=Q, R=R)


def test_known_noise_against_a_dense_solve():
    parts, y = cases.system()
    parts, y = parts | {"b": np.ones(2), "d": np.ones(2)}, cases.with_gaps(y)
    parts["Q"] = cases.covariance(np.random.default_rng(0), 2, 29)
    assert_close(vbs.log_evidence(vbs.Model(**parts), y), oracles.dense(y, **parts)[2])


@pytest.mark.parametrize("side", "RQ")
@pytest.mark.slow
def test_known_heavy_tails_against_a_grid_filter(side):
    noises = {"Q": 0.3, "R": 1.0}
    model = ar1(0.8, **noises | {side: vbs.StudentT(noises[side], 4)})
    y = cases.runs(model, 1000, 1, seed=1)[1][0]
    Q, R = (
        stats.t(4, 0, v**0.5) if k == side else stats.norm(0, v**0.5) for k, v in noises.items()
    )
    x, h = np.linspace(-25, 25, 1001, retstep=True)
    move, p, exact = Q.pdf(x[:, None] - 0.8 * x) * h, stats.norm.pdf(x) * h, 0
    for likelihood in R.pdf(y - x):
        exact += np.log(total := p @ likelihood)
        p = move @ (p * likelihood / total)
    assert abs(vbs.log_evidence(model, y) - exact) < 0.5


@pytest.mark.parametrize(
    ("noise", "prior"),
    [
        (vbs.Drifting(9.0, 1), stats.norm(np.log(9), np.log(100)).logpdf(LOGS)),
        (vbs.BetaBartlett(2.0, dof=9), stats.invgamma(3.5, scale=5).logpdf(np.exp(LOGS)) + LOGS),
    ],
    ids=["Drifting", "BetaBartlett"],
)
def test_a_learned_size_against_quadrature_over_its_prior(noise, prior):
    known = jax.vmap(lambda R: vbs.log_evidence(ar1(0.8, 0.3, R), Y))(np.exp(LOGS))
    exact = special.logsumexp(known + prior) + np.log(LOGS[1] - LOGS[0])
    assert abs(vbs.log_evidence(ar1(0.8, 0.3, noise), Y) - exact) < 0.05


@pytest.mark.slow
def test_a_full_matrix_against_its_closed_form():
    """With no state the evidence under an inverse Wishart is a ratio of its normalisers."""
    nominal, dof, y = np.array([[2.0, 1], [1, 3]]), 9, np.random.default_rng(0).normal(size=(40, 2))
    model = vbs.Model(A=0, C=[[0], [0]], m0=0, P0=1, Q=1, R=vbs.BetaBartlett(nominal, dof=dof))

    def normaliser(df, scale):
        return special.multigammaln(df / 2, 2) - df / 2 * np.linalg.slogdet(scale)[1]

    scale, df = (dof - 6) * nominal, dof - 3
    exact = normaliser(df + 40, scale + y.T @ y) - normaliser(df, scale) - 40 * np.log(np.pi)
    assert abs(vbs.log_evidence(model, y) - exact) < 0.1


@pytest.mark.slow
def test_independent_blocks_add_up():
    y = np.c_[Y, np.where(np.arange(200) % 3, np.nan, Y[::-1, 0])]
    parts = vbs.StudentT(1.0, 4), vbs.Drifting(1.0, 0.9)
    eye = np.eye(2)
    both = vbs.Model(A=0.8 * eye, C=eye, m0=[0, 0], P0=eye, Q=0.3 * eye, R=vbs.Blocks(*parts))
    apart = (vbs.log_evidence(ar1(0.8, 0.3, R), one) for R, one in zip(parts, y.T, strict=True))
    assert_close(vbs.log_evidence(both, y), sum(apart), 1e-6)


@pytest.mark.slow
def test_the_gradient_against_central_differences():
    def evidence(x):
        return vbs.log_evidence(ar1(x[0], vbs.StudentT(x[1], x[2]), vbs.Drifting(1.0, 1)), Y)

    x, steps = np.array([0.6, 0.3, 5.0]), 1e-4 * np.eye(3)
    up, down = jax.vmap(evidence)(np.vstack([x + steps, x - steps])).reshape(2, 3)
    assert_close(jax.grad(evidence)(x), (up - down) / 2e-4, 1e-5)


@pytest.mark.slow
def test_a_nonlinear_model_has_that_of_its_linearisation():
    model = vbs.Model(A=jax.numpy.sin, C=1, m0=0, P0=1, Q=0.3, R=1)
    assert_close(vbs.log_evidence(model, Y), vbs.smooth(model, Y).log_likelihood)


def test_auto_has_none():
    with pytest.raises(TypeError, match="constant_velocity"):
        vbs.log_evidence(vbs.auto(Y), Y)


@pytest.mark.parametrize("start", [1.0, 1e6])
def test_the_nile_against_statsmodels(start):
    peer = UnobservedComponents(NILE, "llevel", use_exact_diffuse=True)
    expected = peer.fit(disp=False, cov_type="approx", method="nm", maxiter=999, xtol=1e-7)
    found = vbs.fit(lambda p: river(**p), {"Q": start, "R": start}, NILE)
    assert found.converged
    assert_close(np.array([found.params[k] for k in "RQ"]) / expected.params, 1, 1e-3)
    assert_close(np.array([found.std[k] for k in "RQ"]) / expected.bse, 1, 1e-2)
    assert "15098" in repr(found)
    assert_close(vbs.log_evidence(found.model, NILE), found.log_evidence)


@pytest.mark.parametrize(
    "join", [np.add, np.multiply, lambda a, b: a], ids=["sum", "product", "one"]
)
def test_what_is_not_identified_is_named(join):
    join = {np.add: jax.numpy.add, np.multiply: jax.numpy.multiply}.get(join, join)
    found = vbs.fit(lambda p: river(join(p[0], p[1]), p[2]), np.array([10.0, 100, 1e4]), NILE)
    assert found.status == vbs.Status.NOT_IDENTIFIED
    assert np.isinf(found.std[1])
    assert_close(found.std[2], 3146, 0.01)
    assert "not identified" in repr(found)


@pytest.mark.parametrize("form", [lambda x: x, jax.numpy.exp], ids=["variance", "log"])
def test_a_variance_of_zero_is_on_a_bound(form):
    y = 1000 + 100 * (-1.0) ** np.arange(100)
    found = vbs.fit(lambda p: river(form(p[0]), form(p[1])), np.ones(2), y)
    assert found.status == vbs.Status.ON_BOUND
    assert np.isnan(found.std).tolist() == [True, False]
    assert_close(form(found.params[1]), y.var(ddof=1), 1e-3)


def test_stated_bounds_and_several_starts():
    def build(x):
        return river(1469 * jax.numpy.exp(x[0] ** 2 * ((x[0] - 3) ** 2 + 0.1) - 0.01) / 9, x[1])

    found = vbs.fit(
        lambda x: river(*x), np.array([100, 1e4]), NILE, bounds=(0, np.array([500, 1e9]))
    )
    assert (found.status, round(float(found.params[0]))) == (vbs.Status.ON_BOUND, 500)
    found = vbs.fit(build, np.array([0.0, 1e4]), NILE, starts=[np.array([3.2, 1e4])])
    assert found.evidences[0] < found.evidences[1] == found.log_evidence
    assert "several peaks" in repr(found)


@pytest.mark.slow
def test_a_batch_shares_its_parameters():
    one, two = (vbs.fit(lambda phi: ar1(phi, 0.3, 1), 0.5, y) for y in (Y, np.stack([Y, -Y])))
    assert_close(two.params, one.params, 1e-4)
    assert_close(two.std, one.std / 2**0.5, 1e-4)


@pytest.mark.slow
@pytest.mark.parametrize("start", [{"m0": 0, "P0": 100}, {"diffuse": True}])
def test_an_outlier_in_the_first_rows_against_a_grid_filter(start):
    model = vbs.Model(A=1, C=1, Q=0.01, R=vbs.StudentT(1.0, 4), **start)
    states = np.arange(-40, 40, 0.02)
    step = stats.norm.pdf(np.arange(-40, 41) * 0.02, scale=0.1) * 0.02
    for row, size in [(0, 20), (1, 20), (0, 1e5)]:
        y = np.random.default_rng(0).standard_t(4, 200) + size * (np.arange(200) == row)
        # A flat prior has the density of a standard normal's peak.
        p, exact = 0.02 * stats.norm.pdf(states * ("P0" in start), scale=10 ** ("P0" in start)), 0
        for value in y:
            p = p * stats.t.pdf(value - states, 4)
            exact += np.log(p.sum())
            p = np.convolve(p / p.sum(), step, "same")
        assert abs(vbs.log_evidence(model, y) - exact) < 0.5


@pytest.mark.parametrize("unit", [1e3, 1e-3, 1e6])
def test_the_evidence_in_other_units_than_the_nominal_ones_against_quadrature(unit):
    logs = LOGS + 2 * np.log(unit)
    Q, R = np.exp(np.meshgrid(logs, logs))
    m, P, heights = 0, unit**2, stats.norm.logpdf(np.log([Q, R]), scale=np.log(100)).sum(axis=0)
    for value in unit * Y.ravel():
        heights += stats.norm.logpdf(value, m, np.sqrt(P + R))
        m, P = 0.8 * (m + P / (P + R) * (value - m)), 0.64 * P * R / (P + R) + Q
    unknown = vbs.Drifting(1.0, 1)
    model = vbs.Model(A=0.8, C=1.0, m0=0.0, P0=unit**2, Q=unknown, R=unknown)
    assert abs(vbs.log_evidence(model, unit * Y) - special.logsumexp(heights) - np.log(0.01)) < 0.1


def test_a_failed_evidence_is_warned_of():
    with pytest.warns(RuntimeWarning, match="log_evidence is NaN"):
        assert np.isnan(vbs.log_evidence(vbs.Model(A=1, C=0, Q=1, R=1, diffuse=True), Y))


@pytest.mark.slow
@pytest.mark.parametrize("unit", [3000, 5000, 1e-4])
def test_the_errors_of_fit_in_other_units_than_its_start(unit):
    def build(variances):
        return vbs.Model(A=1, C=1, diffuse=True, Q=variances[0], R=variances[1])

    found = vbs.fit(build, np.ones(2), unit * NILE)
    assert found.converged
    np.testing.assert_allclose(found.std / unit**2, [1280, 3146], rtol=0.01)
