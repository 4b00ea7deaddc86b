"""`Volatility` against the truth, a particle filter and `Drifting`: docs/volatility.md."""

import functools
import time

import jax
import numpy as np
from common import main, report, seconds

# isort: split
import volatile
from cases import ar1
from volatile import cart

import jaxvbs as vbs

FREE = vbs.Volatility(1.0)
MODELS = {"AR(1)": functools.partial(ar1, 0.95), "cart": cart}


def states():
    settings = [(2000, 100.0, 0), (2000, 100.0, 1), (2000, 1000.0, 2), (500, 10.0, 3)]
    rows = {name: [name] for name in volatile.KINDS}
    for steps, factor, seed in settings:
        for name, runs in volatile.tracks(40 if seed else 12, steps, factor, seed).items():
            mean, worst = volatile.excess(cart(FREE, FREE), runs)
            window, _ = volatile.excess(cart(vbs.Drifting(1.0), vbs.Drifting(1.0)), runs)
            rows[name].append(f"{mean:.1%}, {worst:.0%} ({window:.1%})")
    header = [f"{steps} steps, × {factor:g}, seed {seed}" for steps, factor, seed in settings]
    report("RMSE above the oracle's: mean, worst run (Drifting)", ["", *header], rows.values())


def paper():
    noises = {
        "Volatility": vbs.Volatility,
        "Drifting": lambda x: vbs.Drifting(x, structure="scale"),
    }
    excess = {name: volatile.on_the_papers_study(noise, 50) for name, noise in noises.items()}
    rows = [[name, by_run.mean(), by_run.max()] for name, by_run in excess.items()]
    report("Metres above the oracle's RMSE, with the true shapes", ["", "mean", "worst"], rows)


def intervals():
    rows = []
    for drift, jumps in [(0.05, 0.0), (0.02, 0.003), (0.05, 0.01), (0.1, 0.02)]:
        row = [f"{drift}, {jumps}"]
        for build in MODELS.values():
            for noises in ("R", "QR"):
                held = volatile.held_on_its_prior(build, noises, drift, jumps, 60)
                row.append(", ".join(f"{x:.0%}" for x in held.mean(axis=0)))
        rows.append(row)
    header = [f"{name}: states, {', '.join(x)}" for name in MODELS for x in ("R", "QR")]
    report("What the 90% intervals hold, over 1,000 steps", ["drift, jumps", *header], rows)
    widths = {steps: volatile.widths_on_constant_noise(steps, 20) for steps in (200, 2000, 8000)}
    rows = [[steps, *by_run.mean(axis=0), by_run.max()] for steps, by_run in widths.items()]
    report("Width over a constant Drifting's", ["steps", "Q", "R", "worst"], rows)


def evidence():
    rows = []
    for name, noise in [("AR(1)", "R"), ("AR(1)", "Q"), ("cart", "Q")]:
        row = [f"{name}, {noise}"]
        for drift, jumps in [(0.03, 0.0), (0.15, 0.0), (0.03, 0.01)]:
            errors = volatile.evidence_errors(MODELS[name], noise, drift, jumps, 8)
            row.append(f"{errors.mean():.1f}, {errors[np.abs(errors).argmax()]:.1f}")
        rows.append(row)
    header = ["", "drift 0.03", "drift 0.15", "drift 0.03, jumps 0.01"]
    report("Nats above the particle filter's, over 400 steps: mean, worst", header, rows)


def live():
    window, rows = vbs.Drifting(1.0), []
    runs = [volatile.tracks(12, seed=seed) for seed in range(3)]
    for name, Q in [("R in loud spells", 0.1), *((x, None) for x in volatile.KINDS[3:])]:
        row = [name if Q is None else f"{name}, with Q known"]
        for noise in (FREE, window):
            model = cart(Q or noise, noise)
            closed = [volatile.gap_closed(model, each[name]).mean() for each in runs]
            row.append(f"{np.mean(closed):.0%}, {min(closed):.0%}")
        rows.append(row)
    title = "Of the gap from the best constant noise to the oracle: mean, worst of three seeds"
    report(title, ["", "Volatility", "Drifting"], rows)
    y, rows = np.zeros(500), []
    for name, model in {"R": cart(0.1, FREE), "Q and R": cart(FREE, FREE)}.items():
        rows.append([name, 1e6 * seconds(lambda m=model: volatile.filtered(m, y)) / len(y)])
    report("A step inside a scan", ["Volatility for", "µs"], rows)


def cost():
    models = [cart(noise, noise) for noise in (FREE, vbs.Drifting(1.0))]
    runs, compiling = volatile.tracks(5), []
    vbs.smooth(*runs["constant"][0][::2])  # which loads the library
    for _ in range(3):
        jax.clear_caches()
        for model in models:
            start = time.perf_counter()
            vbs.smooth(model, runs["constant"][0][2])
            compiling.append(time.perf_counter() - start)
    ours, theirs = np.reshape(compiling, (3, 2)).min(axis=0)
    rows = [["to compile, s", ours, theirs, ours / theirs]]
    for name, series in runs.items():
        calls = [[functools.partial(vbs.smooth, model, y) for model in models] for *_, y in series]
        ours, theirs = 1e3 * np.median([[seconds(f, 10) for f in pair] for pair in calls], axis=0)
        rows.append([f"{name}, ms", ours, theirs, ours / theirs])
    report("A converged fit of 2,000 steps", ["", "Volatility", "Drifting", "ratio"], rows)


if __name__ == "__main__":
    main(__doc__, [states, paper, intervals, evidence, live, cost])
