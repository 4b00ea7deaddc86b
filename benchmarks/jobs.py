"""The calls that `against.py` times. As a program it times one for each line of its input."""

import functools
import json
import sys
import time

import jax
import numpy as np
from common import seconds
from problems import SWEEPS, learning, problem, seasonal, tracking

import jaxvbs as vbs
from jaxvbs._studies import paper


def sweeps(parts, y, noise=vbs.Drifting, count=SWEEPS):
    model, units = learning(parts, noise), 1e9 / count / y[..., 0].size
    if len(y) == 1:
        return functools.partial(vbs.smooth, model, y[0], iterations=count), units
    return functools.partial(vbs.smooth_batch, model, y, iterations=count, progress=False), units


def full_fit(steps):
    """The paper's fixed-noise study, with both noises learned in full."""
    _, y = vbs.simulate(paper.fixed_noise().truth, steps, jax.random.key(0))
    return paper.tracking_model(vbs.Drifting(paper.Q0), vbs.Drifting(paper.R0)), np.asarray(y)


def converged(steps):
    return functools.partial(vbs.smooth, *full_fit(steps)), 1e3


def gradient():
    model, y = full_fit(1000)
    slopes = jax.jit(jax.grad(lambda model: (vbs.smooth(model, y).mean ** 2).mean()))
    return functools.partial(slopes, model), 1e3


def shared():
    parts, y = problem(steps=1000, series=256)
    call = functools.partial(vbs.smooth_batch, vbs.Model(**parts), y, progress=False)
    return call, 1e9 / y[..., 0].size


SCALED = functools.partial(vbs.Drifting, structure="scale")
JOBS = {
    "tracking": ("ns", lambda: sweeps(*tracking())),
    "tracking_500_sweeps": ("ns", lambda: sweeps(*tracking(), count=500)),
    "tracking_batch": ("ns", lambda: sweeps(*tracking(1000, 256))),
    "dense": ("ns", lambda: sweeps(*problem(steps=4096))),
    "dense_batch": ("ns", lambda: sweeps(*problem(steps=1000, series=256))),
    "beta_bartlett": ("ns", lambda: sweeps(*problem(steps=4096), vbs.BetaBartlett)),
    "32_states": ("ns", lambda: sweeps(*problem(32, steps=256), count=10)),
    "53_states": ("ns", lambda: sweeps(*seasonal(), SCALED, 10)),
    "shared": ("ns", shared),
    "converged": ("ms", lambda: converged(4096)),
    "converged_short": ("ms", lambda: converged(1000)),
    "gradient": ("ms", gradient),
}

if __name__ == "__main__":
    call, units = JOBS[sys.argv[1]][1]()
    start = time.perf_counter()
    jax.block_until_ready(call())
    first = time.perf_counter() - start
    compiling = first - seconds(call, repeats=1)
    for _ in sys.stdin:
        print(json.dumps([units * seconds(call, repeats=20, budget=0.15), compiling]), flush=True)
