"""Noise that drifts and jumps, and the measures by which `Volatility` is judged on it."""

import jax
import numpy as np
from cases import VELOCITY, coverage, rmse
from cases import runs as simulated
from scipy.special import logsumexp

import jaxvbs as vbs
from jaxvbs._studies import paper

JUMP, SIZE = np.log(10), np.log(100)
"""The deviations of the stated prior: of a log size after a jump, and of the typical one."""

KINDS = (
    "constant",
    "slow waves",
    "random walks of the logs",
    "R in loud spells",
    "Q in manoeuvres",
    "both",
)
"""The ways in which `noises` lets Q and R change."""


def cart(Q, R):
    return vbs.Model(**VELOCITY, G=[[0.5], [1]], P0=100 * np.eye(2), Q=Q, R=R)


def noises(rng, steps, factor):
    """Q and R at each step, for each kind of change."""

    def spells(quiet, loud):
        lengths = [rng.geometric(1 / mean) for _ in range(200) for mean in (quiet, loud)]
        return np.resize([1.0, factor], 400).repeat(lengths)[:steps]

    def walk():
        logs = np.cumsum(0.06 * rng.normal(size=steps))
        return np.exp(logs - logs.mean())

    ones, wave = np.ones(steps), np.cos(2 * np.pi * np.arange(steps) / steps)
    pairs = [
        (0.1 * ones, ones),
        (0.1 * (2 + wave) / 3, 2 - wave),
        (0.1 * walk(), walk()),
        (0.1 * ones, spells(300, 60)),
        (0.003 * spells(200, 25), ones),
        (0.003 * spells(200, 25), spells(300, 60)),
    ]
    return dict(zip(KINDS, pairs, strict=True))


def tracks(runs, steps=2000, factor=100.0, seed=0):
    """For each kind of change, a list of the true model, the positions and the measurements."""
    rng = np.random.default_rng(seed)
    by_kind = {name: [] for name in KINDS}
    drawn = [noises(rng, steps, factor) for _ in range(runs)]
    for name in KINDS:
        for Q, R in (run[name] for run in drawn):
            w = np.sqrt(Q) * rng.normal(size=steps)
            moves = np.cumsum(w) - w / 2
            x = np.cumsum(moves) - moves
            y = x + np.sqrt(R) * rng.normal(size=steps)
            by_kind[name].append((cart(Q[:-1, None, None], R[:, None, None]), x, y))
    return by_kind


def errors(model, runs):
    """The RMSE of the position in each run: the model's, and the oracle's."""
    return np.transpose(
        [[rmse(vbs.smooth(m, y).mean[:, 0], x) for m in (model, truth)] for truth, x, y in runs]
    )


def excess(model, runs):
    """The RMSE of the position over the oracle's, less 1: of all runs, and of the worst."""
    ours, oracles = errors(model, runs)
    return np.linalg.norm(ours) / np.linalg.norm(oracles) - 1, np.max(ours / oracles) - 1


def on_the_papers_study(noise, count):
    """The RMSE above the oracle's, in each run."""
    study, model = paper.varying_noise(), paper.tracking_model(noise(paper.Q0), noise(paper.R0))
    above = []
    for x, y in zip(*simulated(study.truth, study.steps, count), strict=True):
        means = (vbs.smooth(m, y).mean[:, ::2] for m in (model, study.truth))
        above.append(2**0.5 * np.subtract(*(rmse(mean, x[:, ::2]) for mean in means)))
    return np.array(above)


def held_on_its_prior(build, noises, drift, jumps, count):
    """In each run, the coverage of the states, and of the `noises`, whose rates are learned."""

    def model(*rates):
        return build(
            vbs.Volatility(0.1, *rates) if "Q" in noises else 0.1, vbs.Volatility(1.0, *rates)
        )

    held = []
    for key in jax.random.split(jax.random.key(1), count):
        x, y, Q, R = vbs.simulate(model(drift, jumps), 1000, key, noise=True)
        post, truths = vbs.smooth(model(), y), {"Q": Q[:, 0], "R": R[:, 0]}
        of_noises = (coverage(getattr(post, name), truths[name])[0] for name in noises)
        held.append([coverage(post, x).mean(), *of_noises])
    return np.array(held)


def widths_on_constant_noise(steps, count):
    """In each run, the width of the intervals of Q and R, over that of a constant `Drifting`."""

    def widths(noise, y):
        post = vbs.smooth(cart(noise, noise), y)
        return np.array([np.mean(np.subtract(*x.interval()[::-1])) for x in (post.Q, post.R)])

    series = simulated(cart(0.1, 1.0), steps, count)[1]
    ratios = [widths(vbs.Volatility(1.0), y) / widths(vbs.Drifting(1.0, 1), y) for y in series]
    return np.array(ratios)


@jax.jit
def filtered(model, y):
    live = vbs.Filter(model)
    return jax.lax.scan(live.step, live.init(), y)[1]


def gap_closed(model, runs):
    """How much of the gap from the best constant noise to the true noise the live filter closes.

    With b, m and o the RMSEs over all runs of the best constant noise, the model and the oracle,
    the share is (b - m) / (b - o). Run i gets (b_i² - m_i²) / ((b + m)(b - o)), whose mean that is.
    """

    def squared_errors(model_for):
        misses = [filtered(model_for(truth), y).mean[:, 0] - x for truth, x, y in runs]
        return np.mean(np.square(misses), axis=1)

    def constant(factor):
        return lambda truth: cart(factor * truth.Q.cov.mean(), truth.R.cov.mean())

    constants = [squared_errors(constant(factor)) for factor in 2 ** np.arange(-2, 2.1, 0.5)]
    best = min(constants, key=np.mean)
    ours = squared_errors(lambda _: model)
    oracles = squared_errors(lambda truth: truth)
    gains = (best - ours) / (np.sqrt(best.mean()) + np.sqrt(ours.mean()))
    return gains / (np.sqrt(best.mean()) - np.sqrt(oracles.mean()))


def evidence_errors(build, noise, drift, jumps, count):
    """The evidence less the particle filter's, on draws from a model with one `Volatility`."""
    Q, R = (
        vbs.Volatility(x, drift, jumps) if n == noise else x
        for n, x in {"Q": 0.1, "R": 1.0}.items()
    )
    model = build(Q, R)
    series = simulated(model, 400, count)[1]
    return np.array([vbs.log_evidence(model, y) - particle_evidence(model, y) for y in series])


def particle_evidence(model, y, count=10_000, seed=0):
    """Rao-Blackwellised, for one sensor, and one scalar noise that is a `Volatility`.

    Each particle holds a log size, a Kalman filter, and a normal belief on the typical log size.
    """
    rng, in_Q = np.random.default_rng(seed), isinstance(model.Q, vbs.Volatility)
    noise, other = (model.Q, model.R) if in_Q else (model.R, model.Q)
    A, C, nx = np.asarray(model.A), np.asarray(model.C[0]), len(model.m0)
    G = np.eye(nx) if model.G is None else np.asarray(model.G)
    m, P = np.tile(model.m0, (count, 1)), np.tile(model.P0, (count, 1, 1))
    h, typical, doubt = np.zeros(count), np.zeros(count), np.full(count, SIZE**2)
    jumped, total = np.ones(count, bool), 0.0
    for value in np.ravel(y):
        z = rng.normal(size=count)
        h = np.where(jumped, typical + np.sqrt(doubt + JUMP**2) * z, h + float(noise.drift) * z)
        gain = jumped * doubt / (doubt + JUMP**2)
        typical, doubt = typical + gain * (h - typical), doubt * (1 - gain)
        variances = noise.nominal.item() * np.exp(h), np.full(count, other.cov.item())
        Q, R = variances if in_Q else variances[::-1]
        PC, error = P @ C, value - m @ C
        F = PC @ C + R
        logs = -(error**2 / F + np.log(2 * np.pi * F)) / 2
        total += logsumexp(logs) - np.log(count)
        m = (m + PC * (error / F)[:, None]) @ A.T
        P = A @ (P - PC[:, None] * PC[..., None] / F[:, None, None]) @ A.T
        P += Q[:, None, None] * (G @ G.T)
        ends = np.cumsum(np.exp(logs - logsumexp(logs)))[:-1]
        kept = np.searchsorted(ends, (np.arange(count) + rng.random()) / count)
        m, P, h, typical, doubt = (x[kept] for x in (m, P, h, typical, doubt))
        jumped = rng.random(count) < float(noise.jumps)
    return total
