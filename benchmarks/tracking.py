"""Range and bearing in simulation, and the live filter: the figures of their pages in docs/."""

import itertools

import equinox as eqx
import jax
import numpy as np
from common import coverage, main, report, rmse, seconds, simulate_runs
from signals import radar as radar_run

import jaxvbs as vbs
from jaxvbs._studies.paper import Q0, R0, tracking_model, varying_noise


def radar(runs=1000):
    x, y, Q, R = map(np.stack, zip(*map(radar_run, range(runs)), strict=True))
    models = list(map(vbs.range_bearing, y))
    oracles = [
        eqx.tree_at(lambda m: (m.Q, m.R), model, (vbs.Known(q), vbs.Known(r)))
        for model, q, r in zip(models, Q, R, strict=True)
    ]
    posts = [vbs.smooth_batch(batch, y, progress=False) for batch in (oracles, models)]
    errors, rows = [rmse(post.mean[..., ::2], x[..., ::2]) for post in posts], []
    for name, post, error in zip(("oracle", "range_bearing"), posts, errors, strict=True):
        ratios = error / errors[0]
        rows.append([name, error.mean(), f"{error.mean() / errors[0].mean():.3f}", ratios.max()])
        rows[-1] += [f"{coverage(post.interval(), x):.0%}", int((~post.converged).sum())]
    header = ["", "RMSE", "over the oracle's", "worst run", "coverage", "not converged"]
    report(f"Range and bearing ({runs} runs)", header, rows)


def filtered(live, y):
    return jax.lax.scan(live.step, live.init(), y)[1]


def learning(runs=100):
    study = varying_noise()
    x, y = simulate_runs(study.truth, study.steps, runs)
    models = {"oracle": study.truth, "nominal": tracking_model(Q0, R0)}
    for q, r in [(1, 1), *itertools.product((0.01, 100), repeat=2)]:
        noises = vbs.Drifting(q * Q0, structure="scale"), vbs.Drifting(r * R0, structure="scale")
        models[f"Drifting from {q} Q₀, {r} R₀"] = tracking_model(*noises)
    models["Drifting, full"] = tracking_model(vbs.Drifting(Q0), vbs.Drifting(R0))
    errors, rows = [], []
    for name, model in (models | {"no parameter": 2}).items():
        mean = jax.jit(jax.vmap(filtered, (None, 0)))(vbs.Filter(model), y).mean
        errors.append([rmse(mean[:, k:, ::2], x[:, k:, ::2]) for k in (0, 500)])
        rows.append([name, *(f"{error.mean():.3f}" for error in errors[-1])])
    oracle, nominal = np.mean(errors[:2], axis=-1)
    for row, error in zip(rows, errors, strict=True):
        closed = (nominal - np.mean(error, axis=-1)) / (nominal - oracle)
        row += [*(f"{share:.0%}" for share in closed), f"{(error[1] / errors[0][1]).max():.3f}"]
    header = ["filter", "RMSE", "after 500 steps", "gap closed", "after 500", "worst run / oracle"]
    report(f"The live filter on the paper's time-varying study ({runs} runs)", header, rows)


def endurance(steps=1_000_000):
    @jax.jit
    def run(live, key):
        def advance(carry, k):
            state, failures, squares = carry
            truth = 100 * jax.numpy.sin(k / np.array([200.0, 330.0], np.float32))
            y = truth + jax.random.t(jax.random.fold_in(key, k), 4.0, (2,))
            state, estimate = live.step(state, y)
            error = ((estimate.mean[::2] - truth) ** 2).mean() / 2  # the noise's variance is 2
            return (state, failures + (estimate.status != 0), squares + error / steps), None

        return jax.lax.scan(advance, (live.init(), 0, 0.0), jax.numpy.arange(steps))[0]

    with jax.enable_x64(False):
        state, failures, squares = run(vbs.Filter(2), jax.random.key(0))
    row = [sum(leaf.nbytes for leaf in jax.tree.leaves(state)), int(failures), float(squares**0.5)]
    header = ["bytes of state", "steps not finite", "RMSE over the raw data's"]
    report(f"{steps:,} live steps in float32", header, [row])


def rough_signals(runs=200, steps=600):
    """Random walks with 0.1% noise, which the filter with no model should leave as they are."""
    rng = np.random.default_rng(0)
    x = rng.normal(size=(runs, steps, 1)).cumsum(axis=1)
    y = x + 0.001 * x.std(axis=1, keepdims=True) * rng.normal(size=x.shape)
    mean = jax.jit(jax.vmap(filtered, (None, 0)))(vbs.Filter(1), y).mean
    ratios = rmse(mean[..., :1], x) / rmse(y, x)
    header = ["median", "runs above 1.5", "worst"]
    row = [np.median(ratios), int((ratios > 1.5).sum()), ratios.max()]
    report(f"RMSE over the raw data's, on {runs} random walks", header, [row])


def latency(steps=2000):
    from filterpy.kalman import KalmanFilter

    known = tracking_model(Q0, R0)
    (y,) = list(simulate_runs(known, steps, 1))[1]

    def theirs():
        peer = KalmanFilter(4, 2)
        peer.F, peer.H, peer.Q, peer.R = np.asarray(known.A), np.asarray(known.C), Q0, R0
        for row in y:
            peer.predict()
            peer.update(row)

    def ours(live):
        state = live.init()
        for row in y:
            state, estimate = live.step(state, row)
            estimate.mean.item(0)

    learned = tracking_model(vbs.Drifting(Q0), vbs.StudentT(vbs.Drifting(R0)))
    filters = {"known noise": known, "learned noise and outliers": learned, "no parameter": 2}
    rows = []
    for name, live in ((name, vbs.Filter(model)) for name, model in filters.items()):
        scan = jax.jit(filtered)
        calls = theirs, lambda live=live: ours(live), lambda live=live, scan=scan: scan(live, y)
        peer, step, scanned = (1e6 * seconds(call, repeats=10) / steps for call in calls)
        rows.append([name, peer, step, step / peer, scanned])
    report("Microseconds for a step", ["", "filterpy", "from Python", "ratio", "in a scan"], rows)


if __name__ == "__main__":
    main(__doc__, [radar, learning, endurance, rough_signals, latency])
