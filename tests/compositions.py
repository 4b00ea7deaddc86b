"""Models drawn from every feature, and every route by which one can be called.

A case takes one value from each axis. `covering` finds few cases in which every two values meet.
"""

import contextlib
import functools
import itertools
import traceback
from typing import NamedTuple
from unittest import mock

import jax
import jax.numpy as jnp
import numpy as np
import oracles
from cases import assert_close, covariance
from scipy.linalg import block_diag, expm

import jaxvbs as vbs
from jaxvbs._core.tracing.device import tracing_for
from jaxvbs._runtime import structure

SERIES = 4


class Lagging(vbs.NoiseModel):
    """A user's own model, which moves values from step to step, and works on whole numbers."""

    nominal: jax.Array

    @property
    def shape(self):
        return self.nominal.shape

    def init(self, steps):
        return jnp.zeros(steps, self.nominal.dtype)

    def covariance(self, state):
        earlier = jnp.pad(state, (1, 0))[:-1]
        is_odd = jnp.arange(len(state)) & 1
        return jnp.exp(earlier + is_odd / 4)[:, None, None] * self.nominal[None]

    def update(self, state, evidence):
        fit, freedom = evidence.fit_and_freedom(self.covariance(state))
        return jnp.tanh((fit - freedom).mean(axis=1)) / 4


def diagonal(kind, **options):
    return lambda cov: kind(cov, structure="diagonal", **options)


def two_blocks(cov):
    if len(cov) == 1:
        return vbs.Blocks(vbs.Drifting(cov))
    return vbs.Blocks(vbs.StudentT(cov[:1, :1], 5.0), diagonal(vbs.Drifting)(cov[1:, 1:]))


NOISES = {
    "known": diagonal(vbs.Known),
    "full": lambda cov: vbs.Drifting(cov, 0.95, strength=5),
    "diagonal": diagonal(vbs.Drifting, within=5),
    "volatility": diagonal(vbs.Volatility, drift=0.05, jumps=0.01),
    "tails": lambda cov: vbs.StudentT(diagonal(vbs.Drifting)(cov), 6.0, per_sensor=True),
    "blocks": two_blocks,
    "paper": lambda cov: vbs.BetaBartlett(cov, dof=2 * len(cov) + 12),
    "own": Lagging,
}
SIZES = {  # steps, states and sensors
    "small": (40, 2, 2),
    "all alike": (4, 4, 4),
    "steps as sensors": (32, 2, 32),
    "many sensors": (40, 2, 9),
    "many states": (33, 10, 3),
}


def loss(post):
    return (post.mean**2).mean() + post.cov.mean() + post.log_likelihood / 100 + post.R.mean.mean()


def slope(f):
    return lambda theta, y: jax.jvp(lambda theta: f(theta, y), (theta,), (1.0,))[1]


def over_y(f):
    return jax.vmap(f, (None, 0))


def summed(f):
    return lambda theta, y: f(theta, y).sum()


def in_a_batch(case):
    def losses(theta, y):
        return jax.vmap(loss)(vbs.smooth_batch(case.model(theta), y, **case.options))

    return losses


def each(f):
    return lambda theta, y: jnp.stack([f(theta, series) for series in y[:1]])


# A route gives, for θ and a batch y, the loss of the first series or all, or its slope in θ.
VALUES = {
    "jit": lambda case: each(jax.jit(case.loss)),
    "vmap": lambda case: over_y(case.loss),
    "vmap over models": lambda case: (
        lambda theta, y: jax.vmap(case.loss)(theta * np.ones(len(y)), y)
    ),
    "smooth_batch": in_a_batch,
}
SLOPES = {
    "grad": lambda case: each(jax.grad(case.loss)),
    "jvp": lambda case: each(slope(case.loss)),
    "grad of jit": lambda case: each(jax.grad(jax.jit(case.loss))),
    "vmap of grad": lambda case: over_y(jax.grad(case.loss)),
    "vmap of jvp": lambda case: over_y(slope(case.loss)),
    "jvp of vmap": lambda case: slope(over_y(case.loss)),
    "grad of vmap": lambda case: jax.grad(summed(over_y(case.loss))),
    "grad of smooth_batch": lambda case: jax.grad(summed(in_a_batch(case))),
}
QUERIES = {
    "moments": lambda model, y, post: vbs.moments(model, y, post).lag_one,
    "sample": lambda model, y, post: vbs.sample(model, post, jax.random.key(0)),
    "forecast": lambda model, y, post: vbs.forecast(model, post, 2).mean,
    "evidence": lambda model, y, post: vbs.log_evidence(model, y),
    "second derivative": None,
}
AXES = {
    "Q": list(NOISES),
    "R": list(NOISES),
    "motion": ["dense", "sparse", "nonlinear", "gain", "continuous", "structural"],
    "sizes": list(SIZES),
    "extra": ["none", "diffuse", "zero variance", "varying", "lasting"],
    "gaps": [False, True],
    "iterations": [None, 2],
    "loop": ["in turn", "fused", "blocks", "tables"],
    "route": [*VALUES, *SLOPES, *QUERIES],
}


class Case(NamedTuple):
    Q: str
    R: str
    motion: str
    sizes: str
    extra: str
    gaps: bool
    iterations: int | None
    loop: str
    route: str

    def __str__(self):
        return "-".join(map(str, self)).replace(" ", "_")

    @functools.cache  # noqa: B019
    def parts(self):
        """The matrices in NumPy, and a batch of measurements."""
        rng, (steps, nx, ny) = np.random.default_rng(0), SIZES[self.sizes]
        if self.motion == "structural":
            steps, nx, ny = max(steps, 12), 2, 1  # the noises of a level and a season
        A, C = 0.9 * np.linalg.qr(rng.normal(size=(nx, nx)))[0], rng.normal(size=(ny, nx))
        if self.motion == "sparse":
            A, C = np.kron(np.eye(nx // 2), [[0.9, 1], [0, 0.9]]), np.eye(nx)[np.arange(ny) % nx]
        Q, R = (np.diag(rng.uniform(0.5, 2, n)) for n in (nx, ny))
        parts = {
            "A": A,
            "C": C,
            "m0": rng.normal(size=nx),
            "P0": covariance(rng, nx),
            "Q": Q,
            "R": R,
        }
        if self.extra == "varying":
            parts["C"] = C * rng.uniform(0.8, 1.2, (steps, 1, 1))
            parts["d"] = rng.normal(size=(steps, ny))
        x = np.cumsum(rng.normal(size=(SERIES, steps, nx)), axis=1) / 2
        y = x @ C.T + rng.normal(size=(SERIES, steps, ny))
        if self.gaps:
            y[:, 2] = y[0, 0, 0] = y[1, -1] = np.nan
        return parts, y

    def model(self, theta=0.0, unit=1.0):
        """θ moves the motion and the size of R. States and measurements are counted in `unit`."""
        parts, y = self.parts()
        A, C, Q = parts["A"] * (1 + theta / 10), parts["C"], parts["Q"] * unit**2
        if self.extra == "zero variance":
            Q = vbs.Blocks(0.0, NOISES[self.Q](Q[1:, 1:]))
        else:
            Q = NOISES[self.Q](Q)
        noises = {"Q": Q, "R": NOISES[self.R](parts["R"] * unit**2 * jnp.exp(theta))}
        if self.motion == "structural":
            return vbs.structural(y[0] * unit, seasons=[3], **noises)
        rest = noises | {"m0": parts["m0"] * unit, "P0": parts["P0"] * unit**2}
        rest["d"] = parts["d"] * unit if "d" in parts else None
        rest["diffuse"] = [0] * (self.extra == "diffuse")
        rest["lasting"] = [vbs.LastingError(unit / 2, 4.0)] * (self.extra == "lasting")
        if self.motion == "continuous":
            return vbs.continuous(F=A - np.eye(len(A)), C=C, **rest)
        if self.motion == "nonlinear":  # in its form alone, so that the oracle holds
            return vbs.Model(A=lambda x: (A * x[None]).sum(axis=1), C=C, **rest)
        if self.motion == "gain":
            rest["A_inputs"] = np.ones(y.shape[1])
            return vbs.Model(A=A, G=lambda x, u: u * jnp.eye(len(x)), C=C, **rest)
        return vbs.Model(A=A, C=C, **rest)

    @property
    def options(self):
        parallel = "blocks" if self.loop == "blocks" else None
        return {"iterations": self.iterations, "tol": 1e-10, "parallel": parallel}

    def loss(self, theta, y):
        return loss(vbs.smooth(self.model(theta), y, **self.options))

    @contextlib.contextmanager
    def context(self):
        """On the far side of each threshold, for the fusion; or in an accelerator's form."""
        low = {"LEAST_WORK": 0, "LEAST_FOR_LANES": 1, "BY_ENTRIES": True}
        contexts = {
            "fused": mock.patch.multiple(structure, **low),
            "tables": tracing_for(cpu=False),
        }
        with contexts.get(self.loop, contextlib.nullcontext()):
            yield

    def call(self):
        """The route, as a function of θ and the batch."""
        if self.route == "second derivative":
            return each(slope(jax.grad(self.loss)))
        if self.route not in QUERIES:
            return (VALUES | SLOPES)[self.route](self)

        def query(theta, y):
            model = self.model(theta)
            return QUERIES[self.route](model, y[0], vbs.smooth(model, y[0], **self.options))

        return query


def covering(seed=0):
    """Each case is the one of many random ones in which most new pairs of values meet."""
    rng, axes = np.random.default_rng(seed), list(AXES.values())

    def pairs(values):
        return set(itertools.combinations(enumerate(values), 2))

    places = itertools.combinations(enumerate(axes), 2)
    unmet = {((i, a), (j, b)) for (i, A), (j, B) in places for a in A for b in B}
    cases = []
    while unmet:
        fixed = dict(min(unmet, key=str))
        drawn = [
            [fixed.get(i, axis[rng.integers(len(axis))]) for i, axis in enumerate(axes)]
            for _ in range(100)
        ]
        best = max(drawn, key=lambda values: len(pairs(values) & unmet))
        unmet -= pairs(best)
        cases.append(Case(*best))
    return cases


@contextlib.contextmanager
def unless_refused():
    """A refusal is clear if the library raised it on purpose, and not one of JAX's operations."""
    try:
        with jax._src.config.traceback_filtering("off"):
            yield
    except (TypeError, ValueError) as error:
        last = traceback.extract_tb(error.__traceback__)[-1]
        if "/jaxvbs/" not in last.filename or not last.line.startswith("raise"):
            raise
        print("refused:", error)


def check_that_it_traces(case):
    with case.context(), unless_refused():
        text = jax.jit(case.call()).lower(0.0, case.parts()[1]).as_text()
        assert "stablehlo.while" in text


def check_its_results(case):
    """The plain call against a dense solve and in other units, and the route against that call."""
    plain, y = case._replace(loop="in turn"), case.parts()[1]
    smooth = jax.jit(lambda theta, unit, y: vbs.smooth(case.model(theta, unit), y, **plain.options))
    if case.motion == "structural":  # it is built from concrete data
        smooth = lambda theta, unit, y: vbs.smooth(case.model(theta, unit), y, **plain.options)  # noqa: E731
    post = smooth(0.0, 1.0, y[0])
    # A zero variance may not suit the data, and a poor fit has settled too.
    assert case.iterations or post.status in (vbs.Status.CONVERGED, vbs.Status.POOR_FIT)
    if not (case.iterations and {case.Q, case.R} & {"tails", "blocks"}):  # sites must settle first
        assert_close(post.mean, dense_mean(case, post), 1e-4)
    assert_close(smooth(0.0, 1e3, y[0] * 1e3).mean, post.mean * 1e3, 1e-6)

    def losses(theta):
        return np.array([loss(smooth(theta, 1.0, series)) for series in y])

    with case.context():
        actual = jax.jit(case.call())(0.0, y)
    expected = losses(0.0) if case.route in VALUES else (losses(1e-4) - losses(-1e-4)) / 2e-4
    expected = expected[: len(actual)] if actual.ndim else expected.sum()
    # Where θ only moves a nominal size that is learned anew, the slope is zero.
    np.testing.assert_allclose(actual, expected, rtol=2e-5, atol=1e-6, equal_nan=False)


def dense_mean(case, post):
    """Of the states, under the covariances that the posterior says that it used."""
    (parts, y), model = case.parts(), case.model()
    Q, R = (np.asarray(noise._weighted(for_mean=True)) for noise in (post.Q, post.R))
    parts = parts | {"Q": Q, "R": R}
    if case.motion == "structural":
        parts = {name: np.asarray(getattr(model, name)) for name in ("A", "C", "G", "m0")}
        parts |= {"P0": np.eye(3), "Q": Q, "R": R}
    nx = len(parts["m0"])
    if case.motion == "continuous":  # by Van Loan's exponential
        F = parts["A"] - np.eye(nx)
        exponentials = np.array([expm(np.block([[-F, q], [0 * F, F.T]])) for q in Q])
        parts |= {"A": expm(F), "Q": expm(F) @ exponentials[:, :nx, nx:]}
    parts["P0"] = parts["P0"] + 1e7 * np.diag(np.isin(range(nx), model.diffuse or ()))
    if model.lasting:
        parts = with_slow_errors(parts, len(y[0]))
    return oracles.dense(y[0], **parts)[0][:, :nx]


def with_slow_errors(parts, steps):
    eye, kept = np.eye(parts["R"].shape[-1]), np.exp(-1 / 4)
    Q = [block_diag(q, (1 - kept**2) * eye / 4) for q in oracles.over_time(parts["Q"], steps - 1)]
    return parts | {
        "A": block_diag(parts["A"], kept * eye),
        "C": np.hstack([parts["C"], eye]),
        "m0": np.append(parts["m0"], 0 * eye[0]),
        "P0": block_diag(parts["P0"], eye / 4),
        "Q": np.array(Q),
    }
