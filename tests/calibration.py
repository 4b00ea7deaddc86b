"""The studies of `claims_noise.py`. Run it to print the figures of `docs/evidence.md`."""

from typing import Any, NamedTuple

import jax
import numpy as np
from cases import ar1, coverage, runs

import jaxvbs as vbs

if __name__ == "__main__":  # before the noise models below make arrays
    vbs.configure_cpu()
    jax.config.update("jax_enable_x64", True)

D, T, EYE, STEPS = vbs.Drifting, vbs.StudentT, np.eye(2), 1000
Q0, R0 = np.diag([1.0, 0.5]), np.diag([1.0, 2])
WAVE = np.exp(0.5 * np.sin(2 * np.pi * np.arange(STEPS) / STEPS))[:, None, None]
CALIBRATED = 0.78, 0.97


class Case(NamedTuple):
    Q: Any
    R: Any
    true_Q: Any = Q0
    true_R: Any = R0
    expected: tuple = (CALIBRATED, CALIBRATED)


MODELS = {
    "Known": Case(Q0, R0, expected=((1, 1), (1, 1))),
    "PointEstimate": Case(
        vbs.PointEstimate(EYE), vbs.PointEstimate(EYE), expected=((0, 0), (0, 0))
    ),
    "BetaBartlett": Case(vbs.BetaBartlett(Q0), vbs.BetaBartlett(R0), expected=((0.2, 0.9),) * 2),
    "Drifting, full": Case(D(EYE, 1), D(EYE, 1)),
    "Drifting, as the noise drifts": Case(
        D(Q0, structure="scale"), D(EYE, 0.95, structure="diagonal"), WAVE[1:] * Q0, R0 / WAVE
    ),
    "StudentT for R": Case(
        D(Q0, 1, structure="scale"),
        T(D(EYE, 1, structure="diagonal"), per_sensor=True),
        Q0,
        T(R0, 5, per_sensor=True),
    ),
    "StudentT for Q, Blocks for R": Case(
        T(D(Q0, 1, structure="scale"), 5),
        vbs.Blocks(D(1.0, 1), 2.0),
        T(Q0, 5),
        R0,
        (CALIBRATED, (0.78, 1)),
    ),
}


def coupled(Q, R):
    return vbs.Model(A=[[0.9, 0.1], [-0.1, 0.9]], C=EYE, m0=[0, 0], P0=EYE, Q=Q, R=R)


def coverages(name, count=200):
    """Of each state and each variance. One sensor reads every third row, and there are gaps."""
    case, k = MODELS[name], np.arange(STEPS)
    truth = coupled(case.true_Q, case.true_R)
    x, y = runs(truth, STEPS, count)
    y[:, k % 3 > 0, 1] = y[:, k % 200 > 180] = np.nan
    post = vbs.smooth_batch(coupled(case.Q, case.R), y)
    Q, R = (np.diagonal(getattr(n, "noise", n).cov, axis1=-2, axis2=-1) for n in (truth.Q, truth.R))
    found = jax.tree.map(lambda x: x[:, 5::20] if x.ndim > 1 else x, (post.Q, post.R))
    Q, R = (
        x[5::20] if x.ndim > 1 else x for x in (Q, R)
    )  # a quantile is slow, and they vary slowly
    return coverage(post, x), *map(coverage, found, (Q, R))


def choices(count):
    """For constant, drifting and heavy-tailed R, how often each has the greatest evidence."""
    truths = 1.0, np.exp(np.sin(2 * np.pi * np.arange(500) / 250))[:, None, None], T(1.0, 4)
    rivals = [ar1(0.8, D(1.0, 1), R) for R in (D(1.0, 1), D(1.0), T(D(1.0, 1)))]
    best = [
        [
            np.argmax([vbs.log_evidence(m, y) for m in rivals])
            for y in runs(ar1(0.8, 0.3, R), 500, count)[1]
        ]
        for R in truths
    ]
    return np.array([np.bincount(row, minlength=3) / count for row in best])


KINDS = {  # states, sensors, and the noise models at a nominal value and a discount
    "scalar": (1, 1, D, D),
    "heavy": (1, 1, D, lambda *parts: T(D(*parts))),
    "full": (2, 2, D, D),
    "one sensor": (2, 1, D, D),
    "both heavy": (
        2,
        2,
        lambda *p: T(D(*p, structure="scale")),
        lambda *p: T(D(*p), per_sensor=True),
    ),
}


def sound_fits(kind, count):
    """The fraction that converge with finite gradients, from a wrong A and wrong sizes."""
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
    return float(jax.lax.map(sound, parts).mean())


if __name__ == "__main__":
    for name in MODELS:
        print(name, *np.round(coverages(name), 2), flush=True)
    print(choices(200))
    for kind in KINDS:
        print(kind, sound_fits(kind, 2000), flush=True)
