"""Accuracy in simulation: the figures of docs/accuracy.md."""

import jax
import numpy as np
from common import coverage, in_dtype, main, report, rmse, simulate_runs
from likelihood_fit import maximum_likelihood
from scipy.stats import gmean
from signals import faulty, gaussian, suite, wandering

import jaxvbs as vbs
from jaxvbs._studies.paper import (
    Q0,
    R0,
    beyond_the_paper,
    fixed_noise,
    tracking_model,
    varying_noise,
)

STUDY = varying_noise()
SMOOTHERS = STUDY.smoothers | beyond_the_paper().smoothers


def drifting(structure="full", discount=0.98, Q=Q0, R=R0):
    return tracking_model(vbs.Drifting(Q, discount, structure=structure), vbs.Drifting(R, discount))


def smoothed(model, x, y, **options):
    """The posteriors, and their mean RMSE of position."""
    post = vbs.smooth_batch(model, y, progress=False, **options)
    return post, rmse(post.mean[..., ::2], x[..., ::2]).mean()


def made_up(seeds=(101, 102, 103)):
    live, rows = vbs.Filter(1), []
    methods = {
        "auto": lambda y: vbs.smooth(vbs.auto(y), y),
        "constant_velocity": lambda y: vbs.smooth(vbs.constant_velocity(y), y),
        "Filter": jax.jit(lambda y: jax.lax.scan(live.step, live.init(), y)[1]),
    }
    for name, method in methods.items():
        ratios = {
            (*case, seed): np.linalg.norm(method(y).mean[:, 0] - truth) / np.linalg.norm(y - truth)
            for seed in seeds
            for case, truth, y in suite(seed)
        }
        worst, values = max(ratios, key=ratios.get), np.array([*ratios.values()])
        rows.append([name, gmean(values), (values > 1.05).sum(), ratios[worst]])
        rows[-1].append(", ".join(map(str, worst)))
    header = ["method", "geometric mean", "above 1.05", "worst", "which is"]
    report(f"RMSE over the raw data's, on {len(ratios)} made-up series", header, rows)


def against_the_oracle(runs=500, steps=600):
    rng, rows = np.random.default_rng(1), []
    for order, q in [(1, 0.01), (1, 0.1), (1, 1), (2, 1e-4), (2, 0.01), (2, 1)]:
        ready = (vbs.local_level, vbs.constant_velocity)[order - 1]
        x, y = map(
            np.array, zip(*(gaussian(rng, order, q, steps) for _ in range(runs)), strict=True)
        )
        post = vbs.smooth_batch([vbs.auto(series) for series in y], y, progress=False)
        known = [ready(series, Q=q * np.eye(order), R=1.0) for series in y]
        best = vbs.smooth_batch(known, y, progress=False).mean - x
        errors = np.asarray(post.mean[..., :order] - x)
        inside = np.abs(errors) < 1.645 * np.asarray(post.std[..., :order])
        cells = [errors.std(axis=(0, 1)) / best.std(axis=(0, 1)) - 1]
        cells += [inside[seen].mean(axis=0) for seen in (~np.isnan(y), np.isnan(y))]
        # A random walk bends over one step as much as an acceleration of three times its noise.
        shares = (
            coverage(post.Q.interval(), q * (3 if order == 1 else 1)),
            coverage(post.R.interval(), 1),
        )
        rows.append([ready.__name__, q, *(", ".join(f"{v:.1%}" for v in own) for own in cells)])
        rows[-1] += [f"{post.R.mean.mean():.2f}", *(f"{share:.0%}" for share in shares)]
    header = ["truth", "Q/R", "RMSE lost", "coverage", "in gaps", "R", "Q inside", "R inside"]
    report(f"auto on Gaussian series, for x and its rate ({runs} runs)", header, rows)


def faults(runs=200):
    turn, rows = np.array([[1, 1], [-1, 1]]) / 2**0.5, []

    def path(y):
        return np.asarray(vbs.smooth(vbs.auto(y), y).mean[:, ::2])

    for fault in ("bursts", "steps"):
        errors, moved = [], []
        for seed in range(1000, 1000 + runs):
            x, y = faulty(rng := np.random.default_rng(seed), fault)
            paths = path(y), path(y[::-1])[::-1], path(y @ turn) @ turn.T
            errors.append([np.linalg.norm(one - x) / np.linalg.norm(y - x) for one in paths])
            y[rng.integers(len(y)), 0] += 0.01
            moved.append(np.abs(path(y) - paths[0]).max())
        factors = np.exp(np.abs(np.log(errors)[:, 1:] - np.log(errors)[:, :1]))
        rows.append(
            [fault, *gmean(errors), f"{np.mean(factors < 1.1):.0%}", factors.max(), max(moved)]
        )
    header = ["", "as given", "reversed", "turned", "within 10%", "worst factor", "most moved"]
    report(f"auto's RMSE over the raw data's, on faulty tracks ({runs} runs)", header, rows)


def autocorrelated(runs=30):
    intensities, rows = (1e-4, 1e-3, 1e-2, 0.1, 1), []
    for correlation in (0, 0.5, 0.9):
        rng, row = np.random.default_rng(1), [correlation]
        for intensity in intensities:
            series = (wandering(rng, intensity, correlation, 600) for _ in range(runs))
            shares = [coverage(vbs.smooth(vbs.auto(y), y).interval(), x) for x, y in series]
            row.append(f"{np.mean(shares):.0%}")
        rows.append(row)
    title = f"Coverage of auto's 90% intervals under AR(1) errors, by Q/R ({runs} runs)"
    report(title, ["correlation", *intensities], rows)


def changing_noise(runs=20, steps=600):
    """The standard deviation of the noise rises tenfold half way through."""
    rng, deviation = np.random.default_rng(2), np.repeat([1.0, 10.0], steps // 2)
    ratios = []
    for _ in range(runs):
        x, _ = wandering(rng, 0.01, 0, steps)
        y = x[:, 0] + deviation * rng.normal(size=steps)
        R = vbs.smooth(vbs.auto(y), y).R.mean.ravel()
        ratios.append(np.median((R / deviation**2).reshape(2, -1), axis=1))
    rows = [
        [stretch, np.median(by_run), by_run.min(), by_run.max()]
        for stretch, by_run in zip(("quiet", "loud"), np.transpose(ratios), strict=True)
    ]
    report(f"auto's R over the truth ({runs} runs)", ["stretch", "median", "least", "most"], rows)


def nominal(runs=40):
    x, y = simulate_runs(STUDY.truth, STUDY.steps, runs)
    _, oracle = smoothed(STUDY.truth, x, y)
    factors, rows = (1, 0.01, 100), []
    scaled = [(f"{q} Q₀, {r} R₀", q * Q0, r * R0) for q in factors for r in factors]
    for name, Q, R in [*scaled, ("identity", np.eye(4), np.eye(2))]:
        rows.append([name])
        for structure in ("full", "scale"):
            post, error = smoothed(drifting(structure, Q=Q, R=R), x, y)
            rows[-1] += [f"{error - oracle:.4f}", np.median(post.iterations)]
    header = ["nominal", "full", "sweeps", "scale", "sweeps"]
    report(f"RMSE above the oracle's, by nominal value ({runs} runs)", header, rows)


def discounts(runs=40):
    x, y = simulate_runs(STUDY.truth, STUDY.steps, runs)
    _, oracle = smoothed(STUDY.truth, x, y)
    rows = []
    for discount in (0.8, 0.9, 0.95, 0.98, 0.99, 0.995, 0.999, 1.0):
        rows.append([discount])
        for structure in ("full", "scale"):
            post, error = smoothed(drifting(structure, discount), x, y)
            sweeps = f"{np.median(post.iterations):.0f} / {post.iterations.max()}"
            rows[-1] += [f"{error - oracle:.4f}", sweeps, f"{post.converged.mean():.0%}"]
    header = ["discount", "full", "sweeps", "converged", "scale", "sweeps", "converged"]
    report(f"RMSE above the oracle's, with median / most sweeps ({runs} runs)", header, rows)


def constant_noise(runs=20, steps=1000):
    kinds = {
        vbs.local_level: (np.eye(1), np.eye(1)),
        vbs.constant_velocity: (np.array([[1.0, 1], [0, 1]]), Q0[:2, :2] / 27),
    }
    ratios, rows = (0.001, 0.01, 0.1, 1, 10), []
    for ready, (A, shape) in kinds.items():
        n, losses = len(A), []
        for ratio in ratios:
            truth = vbs.Model(
                A=A, C=np.eye(1, n), m0=np.zeros(n), P0=100 * np.eye(n), Q=ratio * shape, R=1.0
            )
            x, y = simulate_runs(truth, steps, runs)
            ours = vbs.smooth_batch([ready(series) for series in y], y, progress=False).mean

            def covariances(p, shape=shape):
                return np.exp(p[0]) * shape, np.exp(p[1:, None])

            start = [np.log(ratio), 0.0]
            theirs = np.stack([maximum_likelihood(s, truth, covariances, start) for s in y])
            errors = [rmse(mean[..., :1], x[..., :1]).mean() for mean in (ours, theirs)]
            losses.append(errors[0] / errors[1] - 1)
        rows.append([ready.__name__, *(f"{loss:.1%}" for loss in [*losses, np.mean(losses)])])
    title = f"RMSE lost to maximum likelihood on constant noise ({runs} runs)"
    report(title, ["Q/R", *ratios, "mean"], rows)


def intervals(runs=200):
    x, y = simulate_runs(STUDY.truth, STUDY.steps, runs)
    Q, R = (np.diagonal(noise.cov, axis1=1, axis2=2) for noise in (STUDY.truth.Q, STUDY.truth.R))
    rows = []
    for name, model, iterations in [
        ("Drifting, full", drifting(), None),
        ("Drifting, scale", drifting("scale"), None),
        ("BetaBartlett, 50 sweeps", SMOOTHERS["VBS-RQ"], 50),
        ("constant_velocity", [vbs.constant_velocity(series) for series in y], None),
    ]:
        post, _ = smoothed(model, x, y, iterations=iterations)
        shares = [
            coverage(post.interval(), x),
            None if isinstance(model, list) else coverage(post.Q.interval(), Q),
            coverage(post.R.interval(), R),
            np.mean(post.whiteness < 0.01),
        ]
        rows.append([name, *(None if share is None else f"{share:.1%}" for share in shares)])
    header = ["model", "states", "Q", "R", "check of the fit fires"]
    report(f"Coverage of the 90% intervals ({runs} runs)", header, rows)


def float32(runs=40):
    x, y = simulate_runs(STUDY.truth, STUDY.steps, runs)
    # The paper's object flies millions of metres; past 2²¹ float32's steps are 0.25 m or more.
    near = np.abs(y).max(axis=(1, 2)) < 2**21
    x, y, rows = x[near], y[near], []
    for name in ("VBS-RQ", "Drifting, full", "Drifting, scale"):
        model, iterations = SMOOTHERS[name], 50 if name in STUDY.published else None
        _, double = smoothed(model, x, y, iterations=iterations)
        model, narrow = in_dtype((model, y), np.float32)
        post, single = smoothed(model, x, narrow, iterations=iterations)
        rows.append([name, str(post.mean.dtype), f"{single / double - 1:+.4%}"])
    report(f"RMSE against float64 ({near.sum()} runs)", ["smoother", "dtype", "change"], rows)


def tuning(runs=4):
    x, y = simulate_runs(STUDY.truth, STUDY.steps, runs)
    grid = (0.9, 0.95, 0.97, 0.98, 0.99, 0.995, 0.999)
    best = min(smoothed(drifting(discount=discount), x, y)[1] for discount in grid)
    fixed, rows = fixed_noise(), []
    _, constant = simulate_runs(fixed.truth, fixed.steps, runs)
    for name, start, data in [("varying", 0.8, y), ("varying", 0.999, y), ("fixed", 0.9, constant)]:
        tuned = [vbs.tune(drifting(discount=start), one, progress=False).model for one in data]
        found = np.median([[m.Q.discount, m.R.discount] for m in tuned], axis=0)
        excess = f"{smoothed(tuned, x, y)[1] / best - 1:+.2%}" if data is y else None
        rows.append([name, start, *(f"{discount:.4f}" for discount in found), excess])
    header = ["noise", "start", "Q discount", "R discount", "RMSE against the grid's best"]
    report(f"Tuning each run from y alone ({runs} runs, medians)", header, rows)


if __name__ == "__main__":
    studies = [nominal, discounts, constant_noise, intervals, float32, tuning]
    main(__doc__, [made_up, faults, against_the_oracle, autocorrelated, changing_noise, *studies])
