"""What `tests/data/saved-version-2` holds. Run it to write a folder for a new format version."""

import sys
from pathlib import Path

import jax
import jax.numpy as jnp
import numpy as np

import jaxvbs as vbs

TIMES = np.cumsum(1 + np.sin(np.arange(40.0)) / 2)
Y = np.sin(TIMES / 5) + np.cos(np.arange(40.0) ** 2) / 4


def bent(x):
    return x + jnp.sin(x) / 10


def model():
    Q, R = vbs.Drifting(0.1), vbs.StudentT(vbs.Drifting(0.1))
    return vbs.continuous(F=-0.2, C=1.0, m0=0.0, P0=1.0, Q=Q, R=R, times=TIMES)


def others():
    """One of each other kind of model and of noise."""
    R, both = vbs.Blocks(vbs.BetaBartlett(1.0), vbs.PointEstimate(1.0)), np.c_[Y, Y[::-1]]
    Q = vbs.Drifting(0.1, within=3)
    return {
        "own function": vbs.Model(A=bent, C=[[1], [1]], m0=0, P0=1, Q=0.1, R=R),
        "volatility": vbs.Model(A=1, C=1, m0=0, P0=1, Q=Q, R=vbs.Volatility(0.1, jumps=0.01)),
        "auto": vbs.auto(Y, times=TIMES),
        "kinematic": vbs.local_level(Y, Q=0.1, R=0.1, lasting=vbs.LastingError(0.1, 3.0)),
        "structural": vbs.structural(Y, seasons=[4.5], regressors=TIMES),
        "tracking": vbs.range_bearing(both + np.array([5, 0]), turning=True),
    }


def results(model, posterior, state):
    """What each of the three files leads to."""
    _, estimate = vbs.Filter(model).step(state, 0.3, time=TIMES[-1] + 1)
    future = vbs.forecast(model, posterior, 3)
    parts = (
        vbs.smooth(model, Y).mean,
        future.y.mean,
        future.cov,
        estimate.mean,
        estimate.cov,
        estimate.R,
    )
    return np.concatenate([np.ravel(part) for part in parts])


if __name__ == "__main__":
    jax.config.update("jax_enable_x64", True)
    (folder := Path(sys.argv[1])).mkdir()
    live, posterior = vbs.Filter(model()), vbs.smooth(model(), Y)
    state = live.init()
    for time, y in zip(TIMES, Y, strict=True):
        state, _ = live.step(state, y, time=time)
    kinds = others()
    files = {"model": model(), "posterior": posterior, "filter-state": state}
    files["results"] = results(*files.values())
    files["others"] = kinds, vbs.smooth(kinds["auto"], Y)
    for name, value in files.items():
        vbs.save(folder / f"{name}.npz", value)
