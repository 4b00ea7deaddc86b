"""The studies of `claims_noise.py`, behind the figures of `docs/evidence.md`."""

from typing import Any, NamedTuple

import jax
import numpy as np
from cases import ar1, covered, runs

import jaxvbs as vbs

D, T, EYE, STEPS = vbs.Drifting, vbs.StudentT, np.eye(2), 1000
Q0, R0 = np.diag([1.0, 0.5]), np.diag([1.0, 2])
WAVE = np.exp(0.5 * np.sin(2 * np.pi * np.arange(STEPS) / STEPS))[:, None, None]


class Case(NamedTuple):
    """Noise models, the true noise, and the claimed coverage of each variance's 90% interval."""

    Q: Any
    R: Any
    true_Q: Any = Q0
    true_R: Any = R0
    coverage_of_Q: Any = 0.9
    coverage_of_R: Any = 0.9


MODELS = {
    "Known": Case(Q0, R0, coverage_of_Q=1, coverage_of_R=1),
    "PointEstimate": Case(
        vbs.PointEstimate(EYE), vbs.PointEstimate(EYE), coverage_of_Q=0, coverage_of_R=0
    ),
    "BetaBartlett": Case(
        vbs.BetaBartlett(Q0),
        vbs.BetaBartlett(R0),
        coverage_of_Q=(0.41, 0.23),
        coverage_of_R=(0.54, 0.44),
    ),
    "Drifting, full": Case(D(EYE, 1), D(EYE, 1)),
    "Drifting, as the noise drifts": Case(
        D(Q0, structure="scale"),
        D(EYE, 0.95, structure="diagonal"),
        true_Q=WAVE[1:] * Q0,
        true_R=R0 / WAVE,
        coverage_of_R=(0.93, 0.88),
    ),
    "StudentT for R": Case(
        D(Q0, 1, structure="scale"),
        T(D(EYE, 1, structure="diagonal"), per_sensor=True),
        true_R=T(R0, 5, per_sensor=True),
        coverage_of_Q=0.82,
        coverage_of_R=(0.86, 0.96),
    ),
    "StudentT for Q, Blocks for R": Case(
        T(D(Q0, 1, structure="scale"), 5),
        vbs.Blocks(D(1.0, 1), 2.0),
        true_Q=T(Q0, 5),
        coverage_of_R=(0.8, 1),
    ),
}


def coupled(Q, R):
    return vbs.Model(A=[[0.9, 0.1], [-0.1, 0.9]], C=EYE, m0=[0, 0], P0=EYE, Q=Q, R=R)


def coverages(name, count=200):
    """In each run, of each state and each variance.

    One sensor reads every third row, and there are gaps.
    """
    case, k = MODELS[name], np.arange(STEPS)
    truth = coupled(case.true_Q, case.true_R)
    x, y = runs(truth, STEPS, count)
    y[:, k % 3 > 0, 1] = y[:, k % 200 > 180] = np.nan
    post = vbs.smooth_batch(coupled(case.Q, case.R), y)
    by_run = [covered(post, x).mean(axis=1)]
    rows = slice(5, None, 20)  # a quantile is slow, and the intervals vary slowly
    for learned, true_noise in ((post.Q, truth.Q), (post.R, truth.R)):
        variances = np.diagonal(getattr(true_noise, "noise", true_noise).cov, axis1=-2, axis2=-1)
        variances = variances[rows] if variances.ndim > 1 else variances
        thinned = jax.tree.map(lambda leaf: leaf[:, rows] if leaf.ndim > 1 else leaf, learned)
        by_run.append(covered(thinned, variances).mean(axis=1))
    return by_run


def choices(count):
    """In each run, for a constant, a drifting and a heavy-tailed R: which has the most evidence."""
    truths = 1.0, np.exp(np.sin(2 * np.pi * np.arange(500) / 250))[:, None, None], T(1.0, 4)
    rivals = [ar1(0.8, D(1.0, 1), R) for R in (D(1.0, 1), D(1.0), T(D(1.0, 1)))]
    best = [
        [
            np.argmax([vbs.log_evidence(m, y) for m in rivals])
            for y in runs(ar1(0.8, 0.3, R), 500, count)[1]
        ]
        for R in truths
    ]
    return np.transpose(best)


KINDS = {  # states, sensors, and the noise models at a nominal value and a discount
    "scalar": (1, 1, D, D),
    "heavy": (1, 1, D, lambda *parts: T(D(*parts))),
    "both heavy": (
        2,
        2,
        lambda *p: T(D(*p, structure="scale")),
        lambda *p: T(D(*p), per_sensor=True),
    ),
}


def sound_fits(kind, count):
    """Whether each random model converges with a finite gradient, from a wrong A and sizes."""
    (nx, ny, Q, R), rng = KINDS[kind], np.random.default_rng(7)
    A, C = rng.normal(size=(count, nx, nx)), rng.normal(size=(count, ny, nx))
    A *= (rng.uniform(0.2, 1, count) / np.abs(np.linalg.eigvals(A)).max(axis=1))[:, None, None]
    q, r = (10 ** rng.uniform(-0.6, 0.5, (count, n)) for n in (nx, ny))
    x, y = rng.normal(size=(count, nx)), np.empty((count, 100, ny))
    for k in range(100):
        v = rng.standard_t(4 if "heavy" in kind else 1e9, (count, ny))
        y[:, k] = np.einsum("nij,nj->ni", C, x) + r * v
        x = np.einsum("nij,nj->ni", A, x) + q * rng.normal(size=x.shape)
    y[rng.uniform(size=y.shape) < rng.choice([0, 0.2], (count, 1, 1))] = np.nan
    y[np.arange(100) >= rng.integers(20, 101, (count, 1))] = np.nan

    def sound(parts):
        A, C, y, sizes, discount = parts

        def loss(A):
            noises = Q(sizes[0] * np.eye(nx), discount), R(sizes[1] * np.eye(ny), discount)
            model = vbs.Model(A=A, C=C, m0=np.zeros(nx), P0=np.eye(nx), Q=noises[0], R=noises[1])
            post = vbs.smooth(model, y)
            return (post.mean**2).sum(), post.converged

        slope, converged = jax.grad(loss, has_aux=True)(A)
        return converged & jax.numpy.isfinite(slope).all()

    A *= rng.uniform(0.5, 1.1, (count, 1, 1))
    parts = A, C, y, 10 ** rng.uniform(-2, 2, (count, 2)), rng.choice([1, 1, 0.98, 0.9], count)
    return jax.lax.map(sound, parts)
