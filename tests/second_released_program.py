"""A program that was written against the second release, and ran on it. Never edit it to pass.

It uses every public name, argument and flag that this release added.
"""

import sys

import jax
import jax.numpy as jnp
import numpy as np
import pandas as pd

import jaxvbs as vbs
from jaxvbs._cli.arguments import parse

T = np.arange(30.0)
Y = np.sin(T / 3) + np.random.default_rng(0).normal(size=30) / 3
XY = np.c_[T + 5, Y + 5]


class Halves(vbs.NoiseModel):
    """A variance for each half of the series, so it counts on the length."""

    nominal: jax.Array
    strength: jax.Array
    shape = (1, 1)

    def domains(self):
        return {"nominal": vbs.Domain.covariance(), "strength": vbs.Domain.above(0)}

    def init(self, steps):
        return jnp.full(steps, self.nominal[0, 0])

    def covariance(self, state):
        return state[:, None, None]

    def update(self, state, evidence):
        assert isinstance(evidence, vbs.Evidence)
        late = (2 * jnp.arange(len(state)) >= len(state)) * 1
        squares = evidence.moments(self.covariance(state))[:, 0, 0]
        total = self.strength * self.nominal[0, 0] + jnp.bincount(late, squares, length=2)
        return (total / (self.strength + jnp.bincount(late, evidence.informed * 1.0, length=2)))[
            late
        ]

    def posterior(self, state, evidence):
        return vbs.NoisePosterior.certain(2 * self.covariance(state), len(evidence.r))

    def encode(self, state):
        return jnp.log(state)

    def decode(self, encoded):
        return jnp.exp(encoded)


def level(R=1.0, **more):
    return vbs.Model(**{"A": 1.0, "C": 1.0, "m0": 0.0, "P0": 100.0, "Q": 0.1, "R": R} | more)


def curved(**more):
    A, C = (lambda x, u: u * jnp.sin(x)), (lambda x, u: x + u)
    return level(A=A, C=C, A_inputs=np.full(29, 0.9), C_inputs=T / 99, P0=1.0, **more)


def halves():
    return level(Halves(jnp.array([[4.0]]), jnp.array(2.0)))


def study(store):
    smoothers = {"auto": vbs.auto, "own": halves(), "curved": curved()}
    truth = level(lasting=vbs.LastingError(0.5, 3.0))
    return vbs.run_study(truth, smoothers, steps=30, runs=2, store=store, progress=False)


def numbers():
    """What must keep its value."""
    own = vbs.smooth(halves(), Y, tol=1e-11)
    coloured = level(lasting=[vbs.LastingError(std=0.5, timescale=3.0)])
    post = vbs.smooth(coloured, Y)
    live = vbs.Filter(model=coloured, lag=1, history=post)
    _, now = live.step(state=live.init(), y=0.3, time=None, A_inputs=None, C_inputs=None)
    bent = vbs.smooth(curved(angles=[0], guess=Y[:, None], sigma_points=True), Y, iterations=3)
    parts = own.mean, own.R.mean, post.mean, post.lasting.mean, post.lasting.errors[0].std
    parts += now.mean, now.cov, now.std, now.Q, now.R, now.weights, now.outliers, now.status
    return [float(np.sum(part)) for part in (*parts, *now.interval(0.8), bent.mean, bent.cov)]


def shapes():
    def use(y, xy):
        known = {"accuracy": 1 + T % 2, "lasting": vbs.LastingError(1.0), "smoothness": 2.0}
        own = {"times": T, "Q": None, "R": None, "lasting": None, "sigma_points": False}
        anchors = np.array([[0, 0, 1.0], [40, 0, 1], [0, 40, 2]])
        models = [
            vbs.auto(y=y, times=T, **known),
            vbs.damped_velocity(y=y, times=T, timescale=9.0, Q=np.eye(2), R=1.0, **known),
            vbs.ranges(y=xy[:, [0, 1, 0]], anchors=anchors, height=1.0, turning=True, **own),
            vbs.range_bearing(y=xy / 9, position=(1.0, 1.0), turning=False, **own),
            vbs.coordinated_turn(y=xy, **own),
        ]
        heavy = level(vbs.StudentT(vbs.Drifting(1.0), per_sensor=True))
        posts = vbs.smooth(models[0], y), vbs.smooth(heavy, y, iterations=1, parallel=True)
        live = vbs.Filter(2)
        fields = [(m.m0, m.P0, m.G, m.times) for m in models], models[2].C.anchors
        found = posts[0].mean, posts[0].R.mean, posts[0].lasting.mean, posts[1].R.weights
        return fields, found, live.step(live.init(), xy[0], time=0.5)[1].mean

    return [list(leaf.shape) for leaf in jax.tree.leaves(jax.eval_shape(use, Y, XY))]


def names():
    def known(y, times, **options):
        return vbs.local_level(y, times=times, Q=np.eye(2), R=np.eye(2), **options)

    data = pd.DataFrame({"t": T, "x": XY[:, 0], "y": XY[:, 1], "error": 2.0, "id": "a"})
    options = {"accuracy": "error", "lasting": None, "smoothness": 1.0, "by": "id", "angles": None}
    table = vbs.smooth_table(data, model=known, missing=[-1], progress=False, **options)
    post = vbs.smooth(model := known(XY, T), XY)
    axes = [
        vbs.plot.path(model, XY, post, columns=(0, 1), level=0.8, ax=None),
        vbs.plot.track(model, XY, post, level=0.8),
        vbs.plot.noise(post.R, names=["a", "b"], level=0.8),
        vbs.plot.residuals(post, names=["a", "b"]),
    ]
    return [
        *table.columns,
        *(f"{status.name} {status.value}" for status in list(vbs.Status)[:7]),
        *(type(ax).__name__ for ax in axes),
        isinstance(vbs.Domain.discount(), vbs.Domain),
    ]


def flags():
    smooth = (
        "smooth - -o - --by id --angles a --model damped-velocity --accuracy e --slow-error 1 2 "
        "--smoothness 2 --resample 1 --max-gap 5 --report a.html --missing -1 --time-zone UTC"
    )
    live = "filter --lag 2 --time t --columns x --date-order dmy --decimal . --delimiter ;"
    return {k: str(v) for line in (smooth, live) for k, v in vars(parse(line.split())).items()}


if __name__ == "__main__":
    import json

    vbs.configure_cpu(devices=2)
    jax.config.update("jax_enable_x64", True)
    vbs.keep_programs(folder=f"{sys.argv[1]}-programs")
    results = {f.__name__: f() for f in (numbers, shapes, names, flags)}
    print(json.dumps(results | {"scores": study(sys.argv[1]).scores[..., 0].tolist()}))
