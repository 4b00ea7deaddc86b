"""Check and time the library on a GPU: make gpu. It downloads nothing.

With no GPU it runs the same programs on the CPU, at a small size. That checks their numbers, and
says nothing of their speed. It fails if a check does.
"""

import contextlib
import functools
import importlib.util
import sys
import time
from concurrent.futures import ThreadPoolExecutor

import jax
import jax.numpy as jnp
import numpy as np

import jaxvbs as vbs
from jaxvbs._core.tracing.device import tracing_for
from jaxvbs._studies import paper

vbs.configure_cpu(devices=2)

from common import in_dtype, report  # noqa: E402
from peers import dynamax_parameters  # noqa: E402

FOUND = jax.default_backend() != "cpu"
TOLERANCES = {np.float64: (1e-9, 1e-7), np.float32: (2e-3, 2e-2)}  # of results, and of gradients
RUNS, STEPS = (5000, 4001) if FOUND else (32, 1001)
CPU_RUNS = min(RUNS, 256)


def on_gpu():
    return contextlib.nullcontext() if FOUND else tracing_for(cpu=False)


def on_cpu():
    return jax.default_device("cpu")


def small_problem():
    """Eight tracks of a prime length, with a gap of several blocks."""
    parts = {"A": [[1.0, 1], [0, 1]], "C": [[1.0, 0]], "m0": np.zeros(2), "P0": 100 * np.eye(2)}
    Q = np.array([[1 / 3, 1 / 2], [1 / 2, 1]])
    rng = np.random.default_rng(0)
    y = rng.normal(size=(8, 211)).cumsum(axis=1).cumsum(axis=1) + 3 * rng.normal(size=(8, 211))
    y[:, 60:100] = np.nan
    return vbs.Model(**parts, Q=vbs.Drifting(Q), R=vbs.Drifting(4.0)), y


def results(model, y):
    """Of runs to convergence."""
    post = vbs.smooth_batch(model, y, tol=1e-11 if y.dtype == np.float64 else None)
    return [post.mean, post.cov, post.Q.mean, post.R.mean, post.log_likelihood]


@jax.jit
def gradients(model, y):
    """Through five sweeps."""

    def loss(model):
        post = vbs.smooth_batch(model, y, iterations=5)
        return post.std.mean() + ((post.mean[..., 1]) ** 2).mean()

    slopes = jax.grad(loss)(model)
    return [slopes.A, slopes.Q.nominal, slopes.R.nominal, slopes.R.discount]


def checks():
    """The rows of the table, and whether all passed. The programs compile side by side."""

    def computed(place, f, dtype):
        with place():
            return jax.tree.map(np.asarray, f(*in_dtype(small_problem(), dtype)))

    cases = [(f, dtype) for dtype in TOLERANCES for f in (results, gradients)]
    with ThreadPoolExecutor(8 if FOUND else 2) as pool:
        jobs = [[pool.submit(computed, on, *case) for on in (on_gpu, on_cpu)] for case in cases]
    rows = []
    for (f, dtype), (gpu, cpu) in zip(cases, jobs, strict=True):
        pairs = zip(gpu.result(), cpu.result(), strict=True)
        error = float(np.max([np.abs(a - b).max() / np.abs(b).max() for a, b in pairs]))
        allowed = TOLERANCES[dtype][f is gradients]
        verdict = "passed" if error <= allowed else "FAILED"
        rows.append([f.__name__, dtype.__name__, error, allowed, verdict])
    return rows, all(row[-1] == "passed" for row in rows)


def plain_rts(p, y):
    """The textbook's smoother, as one would write it in JAX."""
    A, C = p["A"], p["C"]

    def forward(prediction, measurement):
        m, P = prediction
        K = jnp.linalg.solve(C @ P @ C.T + p["R"], C @ P).T
        m, P = m + K @ (measurement - C @ m), P - K @ C @ P
        prediction = A @ m, A @ P @ A.T + p["Q"]
        return prediction, (m, P, *prediction)

    def backward(later, step):
        m, P, m_next, P_next = step
        G = jnp.linalg.solve(P_next, A @ P).T
        smoothed = m + G @ (later[0] - m_next), P + G @ (later[1] - P_next) @ G.T
        return smoothed, smoothed

    last, steps = jax.lax.scan(forward, (p["m0"], p["P0"]), y)
    return jax.lax.scan(backward, last, steps, reverse=True)[1]


def dynamax(p, y):
    from dynamax.linear_gaussian_ssm import lgssm_smoother

    post = lgssm_smoother(dynamax_parameters(p), y)
    return post.smoothed_means, post.smoothed_covariances


def timed(call, passes, runs):
    """Seconds of the first call, and nanoseconds for each step of a pass once it is compiled."""
    start = time.perf_counter()
    jax.block_until_ready(call())
    middle = time.perf_counter()
    jax.block_until_ready(call())
    return [middle - start, (time.perf_counter() - middle) * 1e9 / passes / runs / STEPS]


def times():
    truth = paper.varying_noise(STEPS - 1).truth
    model = paper.tracking_model(vbs.Drifting(paper.Q0), vbs.Drifting(paper.R0))

    def study(runs, sweeps, parallel):
        options = {"steps": STEPS, "runs": runs, "iterations": sweeps, "parallel": parallel}
        call = functools.partial(vbs.run_study, truth, {"ours": model}, progress=False, **options)
        return [runs, sweeps, *timed(lambda: call().scores, sweeps, runs)]

    def peer(smoother):
        """Each series has its own matrices, as it has when its noise is learned."""
        parts = {name: getattr(model, name) for name in ("A", "C", "m0", "P0")}
        parts |= {"Q": paper.Q0, "R": paper.R0}
        _, y = vbs.simulate(truth, STEPS, jax.random.key(0), parallel=False)
        inputs = jax.tree.map(lambda x: jnp.broadcast_to(x, (RUNS, *x.shape)), (parts, y))
        return [RUNS, 1, *timed(functools.partial(jax.jit(jax.vmap(smoother)), *inputs), 1, RUNS)]

    with on_cpu():
        rows = [["The study, on two CPU cores", *study(CPU_RUNS, paper.SWEEPS, None)]]
    with on_gpu():
        rows.append(["The study, in blocks", *study(RUNS, paper.SWEEPS, "blocks")])
        rows.append(["The study, in turn", *study(RUNS, 10, False)])  # it may be very slow
    rows.append(["A plain RTS smoother", *peer(plain_rts)])
    if importlib.util.find_spec("dynamax"):
        rows.append(["dynamax's smoother", *peer(dynamax)])
    return [[*row, rows[0][-1] / row[-1]] for row in rows]


if __name__ == "__main__":
    start, where = time.perf_counter(), jax.devices()[0].device_kind
    print(f"Python {sys.version.split()[0]}, JAX {jax.__version__}, {where}", flush=True)
    if not FOUND:
        print("Found no GPU. Its programs run on the CPU, so no time below is a GPU's.", flush=True)
    rows, passed = checks()
    report("Against the CPU's", ["", "precision", "largest relative error", "allowed", ""], rows)
    header = ["", "series", "passes", "s, first call", "ns a step of a pass", "× two CPU cores"]
    report(f"The time-varying study of {STEPS:,} steps in float64, on {where}", header, times())
    print(f"\nThat took {time.perf_counter() - start:.0f} s.")
    sys.exit(not passed)
