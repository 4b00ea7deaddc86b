import cases
import equinox as eqx
import jax
import numpy as np
import pytest

import jaxvbs as vbs
from jaxvbs._runtime.smooth import checked_measurements

PARTS, Y = cases.system()
MODEL, I2 = vbs.Model(**PARTS), np.eye(2)


def model(**changes):
    return vbs.Model(**PARTS | changes)


MISTAKES = {
    r"A must be square": lambda: model(A=np.ones((2, 3))),
    r"C must have shape \(2, 2\)": lambda: model(C=np.ones((2, 3))),
    r"m0 must have shape \(2,\)": lambda: model(m0=np.zeros(3)),
    r"Q must have shape \(1, 1\).*G has 1 col": lambda: model(G=np.ones((2, 1))),
    r"A must be finite": lambda: model(A=I2 * np.nan),
    r"P0 must be symmetric": lambda: model(P0=[[1, 0.5], [0, 1]]),
    r"Q must be positive semidefinite": lambda: model(Q=[[1, 2], [2, 1]]),
    r"R must be positive definite": lambda: model(R=np.ones((2, 2))),
    r"nominal must be positive definite": lambda: vbs.Drifting(-I2),
    r"discount must lie in \(0, 1\], but is 0": lambda: vbs.Drifting(I2, discount=0),
    r"discount must lie in \(0, 1\], but is 1.1": lambda: vbs.BetaBartlett(I2, discount=1.1),
    r"dof must be finite and greater than 6": lambda: vbs.BetaBartlett(I2, dof=6),
    r"dof must be finite and greater than 0": lambda: vbs.StudentT(I2, dof=0),
    r"strength must be": lambda: vbs.Drifting(I2, strength=0),
    r"structure must be 'full', 'diagonal' or": lambda: vbs.BetaBartlett(I2, structure="scale"),
    r"structure must be block": lambda: vbs.Drifting(I2, structure=[[1, 1], [0, 1]]),
    r"looks transposed": lambda: vbs.smooth(MODEL, Y.T),
    r"y holds an infinity": lambda: vbs.smooth(MODEL, Y * np.inf),
    r"use smooth_batch": lambda: vbs.smooth(MODEL, Y[None]),
    r"y must hold real numbers": lambda: vbs.smooth(MODEL, ["a"]),
    r"iterations must be a positive": lambda: vbs.smooth(MODEL, Y, iterations=0),
    r"tol must be": lambda: vbs.smooth(MODEL, Y, tol=-1),
    r"times must not decrease": lambda: vbs.local_level([1, 2], times=[1, 0]),
    r"times has 3 entries": lambda: vbs.local_level([1, 2], times=[0, 1, 2]),
    r"Column 0 of y holds no value": lambda: vbs.local_level([np.nan]),
    r"differ in length": lambda: vbs.smooth_batch(MODEL, [Y, Y[1:]]),
    r"2 models, but y holds 1": lambda: vbs.smooth_batch([MODEL, MODEL], Y[None]),
    r"nothing to tune": lambda: vbs.tune(MODEL, Y),
    r"Pass iterations=50": lambda: vbs.tune(model(R=vbs.BetaBartlett(I2, 0.9)), Y),
    r"R must be known": lambda: vbs.simulate(model(R=vbs.Drifting(I2)), 5, jax.random.key(0)),
}


@pytest.mark.parametrize("message", MISTAKES)
def test_the_error_names_the_cause(message):
    with pytest.raises((ValueError, TypeError), match=message):
        MISTAKES[message]()


def test_an_edit_is_checked_after_its_original_has_passed():
    P0 = np.eye(2)
    for edited in (MODEL, changing := eqx.tree_at(lambda m: m.P0, MODEL, P0)):
        checked_measurements(edited, Y)
    P0 *= -1
    for edited in (changing, eqx.tree_at(lambda m: m.P0, MODEL, -MODEL.P0)):
        with pytest.raises(ValueError, match="P0 must be positive"):
            vbs.smooth(edited, Y)


@pytest.mark.slow
def test_under_tracing_the_status_tells_and_the_batch_is_untouched():
    def run(discount, y):
        return vbs.smooth(cases.learning(PARTS, lambda cov: vbs.Drifting(cov, discount)), y)

    post = jax.vmap(run)(np.array([0.9, 1.5, 0.9, 0.9]), np.stack([Y, Y, Y * np.inf, Y * 1e300]))
    S = vbs.Status
    assert post.status.tolist() == [S.CONVERGED, S.INVALID_INPUT, S.INVALID_INPUT, S.NOT_FINITE]
    assert np.isnan(post.mean[1:3]).all()
    cases.assert_close(post.mean[0], jax.jit(run)(0.9, Y).mean)
