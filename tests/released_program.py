"""A program that was written against the first release, and ran on it. Never edit it to pass.

It uses every public name, argument and flag of that release. Most calls are only traced, which
checks their arguments and the shapes of their results at little cost.
"""

import sys

import jax
import numpy as np
import pandas as pd

import jaxvbs as vbs
from jaxvbs._cli.arguments import parse

Y = np.sin(np.arange(30) / 3) + np.random.default_rng(0).normal(size=30) / 3
T = np.arange(30.0)


def level(Q=0.1, R=1.0):
    return vbs.Model(A=1.0, C=1.0, m0=0.0, P0=100.0, Q=Q, R=R, b=None, d=None, G=None)


def study(store, runs=3):
    smoothers = {"ready": vbs.constant_velocity, "paper": level(R=vbs.BetaBartlett(1.0, 0.9))}
    options = {"seed": 1, "iterations": {"paper": 3}, "chunk_size": 2, "progress": False}
    return vbs.run_study(level(), smoothers, steps=30, runs=runs, store=store, **options)


def numbers():
    """What must keep its value."""
    model = level(vbs.PointEstimate(initial=0.1), vbs.BetaBartlett(1.0, discount=0.9, dof=5))
    post = vbs.smooth(model, Y, iterations=5)
    x, y = vbs.simulate(model=level(), steps=30, key=jax.random.key(0))
    future = vbs.forecast(model=model, posterior=post, steps=2)
    parts = post.mean, post.cov, post.std, *post.interval(level=0.8), post.residuals, x, y
    parts += post.Q.mean, post.R.mean, post.R.dof, post.R.scale, post.R.effective, future.cov
    parts += *post.R.interval(level=0.8), post.log_likelihood, post.whiteness, post.status
    return [float(np.sum(part)) for part in parts]


def shapes():
    def use(y):
        R = vbs.StudentT(noise=vbs.Drifting(1.0, 0.9, strength=2.0, structure="scale"), dof=4.0)
        model = level(vbs.Known(cov=0.1), R)
        limits = {"tol": 1e-3, "max_iterations": 9}
        post = vbs.smooth(model=model, y=y, **limits)
        batch = vbs.smooth_batch(model, y[None], **limits, chunk_size=1, progress=False)
        paths = vbs.sample(model=model, posterior=post, key=jax.random.key(0), count=3)
        builders = vbs.local_level, vbs.constant_velocity, vbs.constant_acceleration
        ready = [build(y, times=T, Q=None, R=None) for build in builders]
        parts = [(m.A, m.G, m.C, m.P0, m.Q.nominal, m.Q.discount, m.R.noise.nominal) for m in ready]
        more = post.R.weights, post.R.outliers, post.R.tail_dof, post.converged, post.observed
        return batch.mean, batch.iterations, paths, parts, ready[0].R.discount, more

    return [list(leaf.shape) for leaf in jax.tree.leaves(jax.eval_shape(use, Y))]


def names():
    def known(y, times):
        return vbs.local_level(y, times=times, Q=0.1, R=1.0)

    data, model = pd.DataFrame({"t": T, "x": Y}), known(Y, T)
    table = vbs.smooth_table(data=data, time="t", columns=["x"], model=known, tune=False)
    post = vbs.smooth(model, Y)
    between = vbs.interpolate(model=model, y=Y, posterior=post, times=[0.5])
    options = {"optimizer": None, "steps": 1, "iterations": 1, "block": None, "progress": False}
    tuning = vbs.tune(level(), Y, loss=lambda p: p.std.sum(), learn=lambda m: m.A, **options)
    axes = [
        vbs.plot.track(model, Y, post, column=0, times=T, ax=None),
        vbs.plot.noise(post.R, times=T, ax=None),
        vbs.plot.residuals(post, ax=None),
        vbs.plot.tuning(tuning, ax=None),
    ]
    return [
        *table.columns,
        *table.attrs,
        *(f"{status.name} {status.value}" for status in list(vbs.Status)[:5]),
        *(type(x).__name__ for x in (between, tuning.model, tuning.losses, *axes)),
        model.order,
        model.times.tolist(),
    ]


def flags():
    smooth = (
        "smooth - -o - --time t --columns x y --model constant-acceleration --tune --resample 1 "
        "--forecast 2 --plot a.png --date-order dmy --decimal , --delimiter tab --encoding cp1250 "
        "--sheet one"
    )
    hosts = "reproduce --runs 2 --seed 1 -o a --store b --coordinator h:1 --hosts 2 --host-index 0"
    return {k: str(v) for line in (smooth, hosts) for k, v in vars(parse(line.split())).items()}


if __name__ == "__main__":
    import json

    vbs.configure_cpu(devices=2)
    jax.config.update("jax_enable_x64", True)
    results = {f.__name__: f() for f in (numbers, shapes, names, flags)}
    print(json.dumps(results | {"scores": study(sys.argv[1])["ready"]["rmse"].tolist()}))
