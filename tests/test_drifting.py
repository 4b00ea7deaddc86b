import cases
import jax
import numpy as np
import oracles
import pytest
from cases import VELOCITY, assert_close, assert_definite, in_float32, level
from hypothesis import given
from hypothesis import strategies as st

import jaxvbs as vbs

PARTS, Y = cases.system(steps=200)


def expected_update(S, nominal, discount, structure):
    """The equations of docs/method.md, with the window as a dense matrix."""
    N, d = len(S), len(nominal)
    window = discount ** np.abs(np.subtract.outer(range(N), range(N)))
    n = window.sum(axis=1)[:, None, None]
    traces = np.einsum("ij,kji->k", np.linalg.inv(nominal), S)
    shaped = nominal * (1 + traces.sum()) / (1 + d * N)
    if structure == "scale":
        return (shaped + (window @ traces / d)[:, None, None] * nominal) / (1 + n)
    misfit = np.linalg.solve(shaped, (shaped + S.sum(axis=0)) / (1 + N) - shaped)
    chi_square = (1 + N) * np.trace(misfit @ misfit) / (d * (d + 1))
    share = (1 - 0.6 / (1 + (chi_square / 70) ** 2)) * (1 - n / (1 + N))
    prior = (1 - share) * shaped + share * (shaped + S.sum(axis=0)) / (1 + N)
    return (prior + np.tensordot(window, S, 1)) / (1 + n)


@pytest.mark.parametrize("structure", ["full", "scale"])
def test_a_sweep_against_the_equations(structure):
    model = cases.learning(PARTS, lambda cov: vbs.Drifting(cov, 0.9, structure=structure))
    post = vbs.smooth(model, Y[:30], iterations=1)
    for name, S in zip("QR", oracles.second_moments(Y[:30], **PARTS)[2:], strict=True):
        expected = expected_update(S, PARTS[name], 0.9, structure)
        assert_close(getattr(post, name).effective, expected)


@pytest.mark.slow
def test_acceleration_reaches_the_fixed_point_of_plain_sweeps_sooner():
    model = cases.learning(PARTS)
    # Fixed sweeps have no start, which is what frees the nominal size.
    freed = cases.learning(PARTS, lambda cov: vbs.Drifting(cov, 0.9).with_size(np.ones(len(cov))))
    fast, plain = vbs.smooth(model, Y, tol=1e-11), vbs.smooth(freed, Y, iterations=1500)
    assert fast.converged
    assert plain.converged
    assert fast.iterations < 100
    assert_close(fast.Q.mean, plain.Q.mean, 1e-8)
    assert_close(fast.mean, plain.mean, 1e-8)


@pytest.mark.slow
def test_the_preconditioner_halves_the_sweeps_and_keeps_the_result():
    class Plain(vbs.Drifting):
        def precondition(self, encoded, updated, evidence):
            return None

    parts = VELOCITY | {"P0": np.eye(2), "R": vbs.Drifting(4.0)}
    Q = np.array([[1 / 3, 1 / 2], [1 / 2, 1]])
    _, y = vbs.simulate(vbs.Model(**parts | {"Q": Q, "R": 4.0}), 1024, jax.random.key(0))
    fast, plain = (
        vbs.smooth(vbs.Model(**parts, Q=noise(Q)), y, tol=1e-9) for noise in (vbs.Drifting, Plain)
    )
    assert fast.converged
    assert 2 * fast.iterations < plain.iterations
    assert_close(fast.Q.mean, plain.Q.mean, 1e-6)


@given(st.integers(0, 10**6), st.integers(1, 30), st.floats(0.5, 1))
def test_every_iterate_is_positive_definite(seed, sweeps, discount):
    parts, y = cases.system(steps=200, seed=seed)
    model = cases.learning(parts, lambda cov: vbs.Drifting(cov, discount))
    post = vbs.smooth(model, cases.with_gaps(y), max_iterations=sweeps, tol=0.0)
    assert post.status == vbs.Status.OUT_OF_SWEEPS
    assert post.iterations == sweeps
    for matrices in (post.cov, post.Q.mean, post.R.mean):
        assert_definite(matrices)


@given(st.floats(-6, 6), st.floats(-6, 6))
def test_the_size_of_the_nominal_values_hardly_matters(q, r):
    wrong = PARTS | {"Q": 10**q * PARTS["Q"], "R": 10**r * PARTS["R"]}
    expected = vbs.smooth(cases.learning(PARTS), Y).mean
    assert_close(vbs.smooth(cases.learning(wrong), Y).mean, expected, 0.03)


@pytest.mark.parametrize("unit", [1e-6, 1e6])
def test_results_scale_with_the_units(unit):
    scaled = PARTS | {name: unit**2 * PARTS[name] for name in ("P0", "Q", "R")}
    post = vbs.smooth(cases.learning(scaled | {"m0": unit * PARTS["m0"]}), unit * Y)
    expected = vbs.smooth(cases.learning(PARTS), Y)
    assert_close(post.mean / unit, expected.mean, 1e-6)
    assert_close(post.R.mean / unit**2, expected.R.mean, 1e-5)


@given(st.integers(0, 10**6))
def test_the_order_of_the_sensors_does_not_matter(seed):
    parts, y = cases.system(steps=200, seed=seed)
    y, swapped = cases.with_gaps(y), parts | {"C": parts["C"][::-1], "R": parts["R"][::-1, ::-1]}
    post = vbs.smooth(cases.learning(swapped), y[:, ::-1], tol=1e-10)
    expected = vbs.smooth(cases.learning(parts), y, tol=1e-10)
    assert_close(post.mean, expected.mean, 1e-7)
    assert_close(post.R.mean[:, ::-1, ::-1], expected.R.mean, 1e-7)


@pytest.mark.slow
def test_blocks_keep_their_zeros():
    pattern = np.array([[1, 0, 1], [0, 1, 0], [1, 0, 1]], bool)
    parts, y = cases.system(3, 2)
    Q = vbs.Drifting(parts["Q"], structure=pattern)
    R = vbs.Drifting([[1, 0.8], [0.8, 1]], structure="diagonal")
    post = vbs.smooth(vbs.Model(**parts | {"Q": Q, "R": R}), y)
    assert ((post.Q.mean != 0) == pattern[None]).all()
    assert (post.R.mean[:, 0, 1] == 0).all()


def test_known_noise_that_varies_beside_learned_noise():
    post = vbs.smooth(level(vbs.Drifting(1.0), np.reshape([1, 1e4, 1], (3, 1, 1))), [0, 50, 0])
    assert np.abs(post.mean).max() < 0.5


def test_process_noise_of_low_rank_needs_a_gain():
    with pytest.raises(ValueError, match=r"G = \[\[.5\], \[1\]\]"):
        vbs.Drifting([[0.25, 0.5], [0.5, 1]])
    parts = VELOCITY | {"P0": np.eye(2), "G": [[0.5], [1]], "R": 1.0}
    _, y = vbs.simulate(vbs.Model(**parts, Q=4.0), 500, jax.random.key(0))
    post = vbs.smooth(vbs.Model(**parts, Q=vbs.Drifting(1.0, discount=1.0)), y)
    assert_close(post.Q.mean[0], 4.0, 0.2)


FORMS = pytest.mark.parametrize("parallel", [False, pytest.param("blocks", marks=pytest.mark.slow)])


@FORMS
@pytest.mark.slow
def test_float32_with_many_sensors_and_few_steps(parallel):
    parts, y = cases.system(2, 10)
    post = vbs.smooth(*in_float32((cases.learning(parts), y)), iterations=500, parallel=parallel)
    assert post.mean.dtype == np.float32
    assert np.isfinite(post.mean).all()
    assert_definite(post.R.mean)


@FORMS
@pytest.mark.parametrize("change", [{}, {"P0": 1e10 * np.eye(2)}, {"A": 1.5 * PARTS["A"]}])
def test_float32_against_float64_under_a_vague_prior_or_unstable_dynamics(change, parallel):
    model, y = cases.learning(PARTS | change), cases.with_gaps(Y)
    single, double = vbs.smooth(*in_float32((model, y)), parallel=parallel), vbs.smooth(model, y)
    assert single.converged
    assert single.mean.dtype == single.R.mean.dtype == np.float32
    # Float32 cannot hold a variance of 1e10 beside one of 1, so the first steps are rough.
    settled = slice(60 if "P0" in change else 0, None)
    assert_close(single.mean[settled], double.mean[settled], 0.02 if "P0" in change else 1e-3)
    for matrices in (single.cov, single.Q.mean, single.R.mean):
        assert_definite(matrices)
