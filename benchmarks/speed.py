"""Speed and memory beside the peers: the figures of docs/performance.md."""

import functools
import os
import subprocess
import sys
import tempfile
import time
from pathlib import Path

import jax
import jobs
import numpy as np
import peers
from common import main, report, rmse, seconds, simulate_runs
from likelihood_fit import maximum_likelihood
from matplotlib.figure import Figure
from probe import in_fresh_process
from problems import SWEEPS, learning, problem, seasonal, track, tracking

import jaxvbs as vbs
from jaxvbs._studies import paper

LEAN = functools.partial(peers.statsmodels, states_only=True)


def ours(parts, y, noise=vbs.BetaBartlett, vmap=False, sweeps=SWEEPS):
    """Nanoseconds for each step of each sweep, with a share of the outputs' cost."""
    call, units = jobs.sweeps(parts, y, noise, sweeps)
    if vmap:
        one = functools.partial(vbs.smooth, learning(parts, noise), iterations=sweeps)
        call = functools.partial(jax.jit(jax.vmap(one)), y)
    return seconds(call, repeats=15) * units


def theirs(peer, parts, y, *, most=None):
    """Nanoseconds for each step of one pass, once its result agrees with ours.

    A peer that runs on one core gets `most` series, and credit for perfect use of the others.
    """
    cores = 1 if most is None else min(len(y), jax.local_device_count())
    y = y[:most]
    call = peer(parts, y)
    actual = np.reshape(call(), (len(y), y.shape[1], -1))[-1]
    expected = vbs.smooth(vbs.Model(**parts), y[-1]).mean
    np.testing.assert_allclose(actual, expected, atol=1e-6 if y.dtype == np.float64 else 1e-2)
    return seconds(call, repeats=15) * 1e9 / y[..., 0].size / cores


def sweep():
    (parts, one), (_, many) = problem(), problem(steps=1000, series=256)
    both = one, many
    reference = [ours(parts, y) for y in both]
    times = {
        "jaxvbs, BetaBartlett": reference,
        "jaxvbs, Drifting": [ours(parts, y, vbs.Drifting) for y in both],
        "jaxvbs, plain jax.vmap": [None, ours(parts, many, vmap=True)],
        "statsmodels": [theirs(peers.statsmodels, parts, y, most=16) for y in both],
        "statsmodels, states only": [theirs(LEAN, parts, y, most=16) for y in both],
        "dynamax": [theirs(peers.dynamax, parts, y) for y in both],
        "simdkalman": [theirs(peers.simdkalman, parts, y, most=128) for y in both],
        "pykalman": [theirs(peers.pykalman, parts, y, most=2) for y in both],
    }
    if peers.installed(peers.cuthbert):
        times["cuthbert"] = [theirs(peers.cuthbert, parts, y) for y in both]
    rows = [
        [name, *(x for t, r in zip(pair, reference, strict=True) for x in (t, t and t / r))]
        for name, pair in times.items()
    ]
    header = ["ns a step", "one series", "ratio", "256 series", "ratio"]
    report("One sweep beside one RTS pass (nx=4, ny=2, float64)", header, rows)


def structure():
    """Models with zeros and ones. Their Q is full, or of one size where the state is large."""
    models = {
        "tracking, one series": (*tracking(), vbs.Drifting, SWEEPS),
        "tracking, 256 series": (*tracking(1000, 256), vbs.Drifting, SWEEPS),
        "dense, one series": (*problem(steps=4096), vbs.Drifting, SWEEPS),
        "dense, 32 states": (*problem(32, steps=256), vbs.Drifting, 10),
        "trend and season, 53 states": (*seasonal(), jobs.SCALED, 10),
    }
    rows = []
    for name, (parts, y, noise, sweeps) in models.items():
        mine = ours(parts, y, noise, sweeps=sweeps)
        others = theirs(LEAN, parts, y, most=16), theirs(peers.dynamax, parts, y)
        rows.append([name, mine, *others, min(others) / mine])
    report("By structure, in ns a step", ["", *_NAMES[1:], "sweeps a pass"], rows)


def shared():
    parts, y = problem(steps=1000, series=256)
    call, units = jobs.shared()
    mine = seconds(call, repeats=15) * units  # as often as the peer
    other = theirs(lambda *a: peers.dynamax(*a, True), parts, y)
    header = ["jaxvbs", "dynamax", "ratio"]
    report("256 series with the same known noise, ns a step", header, [[mine, other, other / mine]])


def converged(runs=16):
    """Sweeps with and without the preconditioner, on simulated runs."""

    class Plain(vbs.Drifting):
        allows_padding = True

        def precondition(self, encoded, updated, evidence):
            return None

    Q0, R0, truth = paper.Q0, paper.R0, paper.tracking_model
    varying, rows = paper.varying_noise(1999).truth, []
    cases = {
        "fixed noise": (paper.fixed_noise().truth, Q0, 0.98),
        "varying noise": (varying, Q0, 0.98),
        "a wrong shape": (varying, 10 * np.eye(4), 0.98),
        "a discount of 0.9": (varying, Q0, 0.9),
        "a discount of 1": (paper.fixed_noise().truth, Q0, 1.0),
        "Q / 10,000": (truth(Q0 / 1e4, R0), Q0, 0.98),
        "R / 100": (truth(Q0, R0 / 100), Q0, 0.98),
    }
    for name, (truth, nominal, discount) in cases.items():
        _, y = simulate_runs(truth, 2000, runs, seed=1)
        models = (
            paper.tracking_model(noise(nominal, discount), vbs.Drifting(R0, discount))
            for noise in (vbs.Drifting, Plain)
        )
        both = [vbs.smooth_batch(model, y, progress=False) for model in models]
        counts = (int(f(post.iterations)) for post in both for f in (np.median, np.max))
        failed = (int(np.sum(~post.converged)) for post in both)
        apart = np.abs((both[0].mean - both[1].mean) / both[0].std).max()
        rows.append([name, *counts, *failed, float(apart)])
    header = ["", "median", "most", "without: median", "most", "not converged", "without"]
    report(f"Sweeps for a full Q, in {runs} runs", [*header, "most apart, in std"], rows)


def _row(parts, y, sweeps=SWEEPS):
    mine = [ours(parts, y, noise, sweeps=sweeps) for noise in (vbs.BetaBartlett, vbs.Drifting)]
    others = [theirs(peer, parts, y) for peer in (LEAN, peers.dynamax)]
    return [*mine, *others, *(time / min(others) for time in mine)]


_NAMES = ["BetaBartlett", "Drifting", "statsmodels, states only", "dynamax"]
_HEADER = [*_NAMES, "passes a sweep", "with Drifting"]


def sizes():
    rows = [[nx, *_row(*problem(nx, steps=1000))] for nx in (1, 2, 4, 6, 8, 12, 16, 24, 32)]
    report("By the size of the state, in ns a step", ["nx", *_HEADER], rows)
    figure = Figure((7, 4), layout="constrained")
    ax = figure.add_subplot(xlabel="states (nx)", ylabel="time for each step (ns)")
    nx, *columns = np.array(rows).T
    for i, name in enumerate(_NAMES):
        style, label = ("o-", f"jaxvbs {name}: a sweep") if i < 2 else ("s--", f"{name}: a pass")
        ax.loglog(nx, columns[i], style, markersize=4, label=label)
    ax.set_xticks([1, 2, 4, 8, 16, 32], ["1", "2", "4", "8", "16", "32"])
    ax.tick_params(which="minor", bottom=False)
    ax.legend(frameon=False)
    Path("output").mkdir(exist_ok=True)
    figure.savefig("output/speed.png", dpi=110)


def lengths():
    rows = []
    for T, dtype in [(100, "f8"), (1000, "f8"), (10_000, "f8"), (10_000, "f4")]:
        with jax.enable_x64(dtype == "f8"):  # dynamax cannot mix the two
            rows.append([f"{T:,}", np.dtype(dtype).name, *_row(*problem(steps=T, dtype=dtype))])
    report("By length and precision, in ns a step", ["T", "dtype", *_HEADER], rows)


def whole_job(runs=2):
    """Learn constant Q and R on the paper's second study, from its nominal values."""
    from dynamax.linear_gaussian_ssm import LinearGaussianSSM, lgssm_smoother

    scenario = paper.fixed_noise()
    x, y = simulate_runs(scenario.truth, scenario.steps, runs)
    nominal = scenario.smoothers["RTS"]
    parts = {name: np.asarray(getattr(nominal, name)) for name in ("A", "C", "m0", "P0")}
    parts |= {"Q": paper.Q0, "R": paper.R0}

    def covariances(p):
        Q, R = np.zeros((4, 4)), np.zeros((2, 2))
        Q[np.tril_indices(4)], R[np.tril_indices(2)] = p[:10], p[10:]
        return Q @ Q.T, R @ R.T

    roots = [np.linalg.cholesky(S)[np.tril_indices(len(S))] for S in (paper.Q0, paper.R0)]
    ssm, start = LinearGaussianSSM(4, 2), peers.dynamax_parameters(parts)
    _, properties = ssm.initialize()

    @jax.jit
    def dynamax_em(y):
        # Its M-step cannot hold A and C, so it learns them too.
        fitted, _ = ssm.fit_em(start, properties, y, num_iters=SWEEPS, verbose=False)
        return (
            lgssm_smoother(fitted, y).smoothed_means @ fitted.emissions.weights.T
            + fitted.emissions.bias
        )

    def pykalman_em(y):
        learned = ["transition_covariance", "observation_covariance"]
        return peers.pykalman_filter(parts).em(y, n_iter=SWEEPS, em_vars=learned).smooth(y)[0]

    def with_noise(Q, R, **options):
        model = paper.tracking_model(Q, R)
        return lambda y: vbs.smooth(model, y, **options).mean

    R = vbs.Drifting(paper.R0, 1)
    methods = {
        "oracle": with_noise(scenario.truth.Q, scenario.truth.R),
        "jaxvbs, Drifting scale": with_noise(vbs.Drifting(paper.Q0, 1, structure="scale"), R),
        "jaxvbs, Drifting full": with_noise(vbs.Drifting(paper.Q0, 1), R),
        "jaxvbs, 50 sweeps of the paper's": with_noise(
            vbs.BetaBartlett(paper.Q0), vbs.BetaBartlett(paper.R0), iterations=SWEEPS
        ),
        "statsmodels, maximum likelihood": lambda y: maximum_likelihood(
            y, nominal, covariances, np.concatenate(roots)
        ),
        "dynamax, 50 steps of EM on all matrices": dynamax_em,
        "pykalman, 50 steps of EM": pykalman_em,
    }
    rows = []
    for name, method in methods.items():
        estimates = np.array([method(series) for series in y])
        positions = estimates[..., :: estimates.shape[-1] // 2]
        cost = seconds(lambda method=method: method(y[0]), repeats=1)
        rows.append([name, cost * 1e3, f"{rmse(positions, x[..., ::2]).mean():.3f}"])
    report(f"Learning Q and R ({runs} runs of 1,001 steps)", ["method", "ms", "RMSE"], rows)


def no_parameter():
    rows = []
    for steps in (600, 5000):
        t, y = track(steps)
        build = functools.partial(vbs.auto, y, times=t)
        fit = functools.partial(vbs.smooth, build(), y)
        rows.append([steps, *(1e3 * seconds(f) for f in (build, fit))])
    report("Milliseconds for x and y with no parameter", ["T", "auto", "smooth"], rows)


def many_tracks(count=1000):
    rows = []
    for name, way in [("the command, with --by", "command"), ("auto and smooth_batch", "batch")]:
        rows.append([name, *in_fresh_process("many_tracks", way, count)])
    header = ["", "compilations", "compiling", "reading, writing", "models", "smoothing", "MB"]
    report(f"Seconds for {count:,} tracks of 200 to 2,000 rows", header, rows)


def first_result():
    """Whole processes, on x and y. The warm run has a length that the store has not seen."""
    with tempfile.TemporaryDirectory() as folder:
        environment = os.environ | {"XDG_CACHE_HOME": folder}

        def run(*words, rows=600, columns="t,x,y"):
            path = Path(folder, f"{rows}.csv")
            table = np.column_stack(track(rows))[:, : columns.count(",") + 1]
            np.savetxt(path, table, "%.3f", ",", header=columns, comments="")
            start = time.perf_counter()
            subprocess.check_output([sys.executable, *words, path], env=environment)
            return time.perf_counter() - start

        times = {
            "jaxvbs smooth, empty store": run("-m", "jaxvbs", "smooth"),
            "jaxvbs smooth, warm store": min(
                run("-m", "jaxvbs", "smooth", rows=rows) for rows in (601, 602, 603)
            ),
            "then one column": run("-m", "jaxvbs", "smooth", columns="t,x"),
            "then 3,000 rows": run("-m", "jaxvbs", "smooth", rows=3000),
            "import jax, pandas": min(run("-c", "import jax, pandas") for _ in range(3)),
            "statsmodels": min(run("-c", _STATSMODELS) for _ in range(3)),
        }
    rows = [[name, spent, spent / times["statsmodels"]] for name, spent in times.items()]
    report("Seconds to a first result, on 600 rows", ["", "s", "over statsmodels"], rows)


_STATSMODELS = """
import sys, pandas
from statsmodels.tsa.statespace.structural import UnobservedComponents
table = pandas.read_csv(sys.argv[1])
for name in "xy":
    table[name] = UnobservedComponents(table[name], "strend").fit(disp=False).smoothed_state[0]
table.to_csv(sys.argv[1] + ".out")
"""


def many_lengths():
    header = ["compilations", "s", "MB"]
    report("auto and smooth on 50 lengths from 100 to 5,000", header, [in_fresh_process("lengths")])


def large_files():
    files = {
        "20,000 tracks of 5 rows": (5, 20_000),
        "2,000 columns of 100 rows": (100, 1, 2000),
        "3,330,000 rows of t, x and y": (3_330_000,),
    }
    rows = [[name, *in_fresh_process("command", *job)] for name, job in files.items()]
    report("The command, with nothing stored", ["", "s", "MB"], rows)


def parallel():
    parts, (y,) = problem(steps=4000)
    model, rows = learning(parts, vbs.Drifting), []
    for name, form in (("in turn", False), ("in blocks", "blocks")):
        call = functools.partial(vbs.smooth, model, y, iterations=SWEEPS, parallel=form)
        start = time.perf_counter()
        jax.block_until_ready(call())
        first, later = time.perf_counter() - start, seconds(call)
        rows.append([name, first - later, later * 1e9 / SWEEPS / len(y)])
    report("T = 4,000", ["", "s to compile", "ns a step of a sweep"], rows)


def nonlinear():
    from dynamax.nonlinear_gaussian_ssm import ParamsNLGSSM, extended_kalman_smoother

    p, (y,) = problem(steps=4000)
    A, C = (lambda x, M=p[name]: (M * jax.numpy.tanh(x)[None]).sum(axis=1) for name in "AC")
    peer = ParamsNLGSSM(p["m0"], p["P0"], A, p["Q"], C, p["R"])
    theirs, model = jax.jit(lambda y: extended_kalman_smoother(peer, y)), p | {"A": A, "C": C}
    calls = {
        "dynamax, extended smoother": lambda: theirs(y),
        "jaxvbs, the same pass": functools.partial(vbs.smooth, vbs.Model(**model), y, iterations=1),
    }
    rows = [[name, seconds(call) * 1e9 / len(y)] for name, call in calls.items()]
    report("A nonlinear model with known noise", ["", "ns a step"], rows)


def gradient():
    scenario, rows = paper.beyond_the_paper(), []
    x, y = (runs[0] for runs in simulate_runs(scenario.truth, scenario.steps, 1))

    def loss(model, tol):
        post = vbs.smooth(model, y, tol=tol)
        return ((post.mean - x) ** 2).mean(), post.iterations

    forward, both = jax.jit(loss), jax.jit(jax.value_and_grad(loss, has_aux=True))
    for name in ("Drifting, full", "Drifting, scale"):
        model = scenario.smoothers[name]
        for tol in (1e-3, 1e-6, 1e-9):
            (_, sweeps), slopes = both(model, tol)
            assert np.isfinite(slopes.Q.discount)
            slow, fast = (seconds(functools.partial(f, model, tol)) for f in (both, forward))
            memory = both.lower(model, tol).compile().memory_analysis().temp_size_in_bytes
            rows.append([name, tol, int(sweeps), slow / fast, memory / 1e6])
    header = ["noise", "tol", "sweeps", "forward solves", "working MB"]
    report("The value and the gradient in every leaf of the model", header, rows)


def compilation():
    rows = []
    for steps in (100, 10_000):
        names = ("dynamax", "BetaBartlett", "Drifting")
        times = [in_fresh_process("first_call", name, steps)[0] for name in names]
        rows.append([f"{steps:,}", *times, *(time / times[0] for time in times[1:])])
    report("Seconds to compile the first call", ["T", *names, "ratio", "with Drifting"], rows)


def scaling():
    probes = {
        "BetaBartlett, 50 sweeps: steps": (100_000, "long_series", "BetaBartlett"),
        "Drifting, 50 accelerated sweeps: steps": (100_000, "long_series", "Drifting"),
        "statsmodels, one pass: steps": (100_000, "long_series", "statsmodels"),
        "dynamax, one pass: steps": (100_000, "long_series", "dynamax"),
        "the fixed-noise study: runs": (100, "study"),
        "jaxvbs smooth: rows": (100_000, "command"),
    }
    rows = []
    for name, (count, *probe) in probes.items():
        small, large = (in_fresh_process(*probe, n) for n in (count, 10 * count))
        rows.append([name, f"{count:,}", *small, *large, large[0] / small[0]])
    report("Ten times the work", ["job", "count", "s", "MB", "× 10: s", "MB", "time ratio"], rows)


def cores():
    one, two = (in_fresh_process("batch", 256, cores=count)[0] for count in (1, 2))
    report("Seconds for a batch of 256", ["one core", "two", "speed-up"], [[one, two, one / two]])


def crossover():
    from jaxvbs._core.algebra import sizes

    chosen, rows = sizes.CROSSOVER, []
    for nx in (8, 16, 24, 32, 48):
        rows.append([nx])
        for sizes.CROSSOVER in (nx, 0):
            jax.clear_caches()
            rows[-1].append(ours(*problem(nx, steps=300), vbs.Drifting))
    sizes.CROSSOVER = chosen
    jax.clear_caches()
    report("Drifting, in ns a step", ["nx", "one kernel", "LAPACK"], rows)


if __name__ == "__main__":
    waits = [first_result, many_lengths, large_files, compilation]
    sweeps = [
        sweep,
        structure,
        shared,
        converged,
        sizes,
        lengths,
        nonlinear,
        parallel,
        cores,
        crossover,
    ]
    main(__doc__, [*waits, *sweeps, whole_job, no_parameter, many_tracks, gradient, scaling])
