"""The smoother as a layer beside dynamax, and the cost of many sensors: docs/layer.md's figures."""

import functools
import json
import subprocess
import sys
import time

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
import optax
import peers
from common import main, report, seconds
from dynamax.linear_gaussian_ssm.inference import lgssm_smoother, make_lgssm_params
from problems import SWEEPS, sensors_problem

import jaxvbs as vbs

SERIES, STEPS, STATES, SENSORS, FEATURES = 16, 64, 6, 4, 8
LOSSES = {
    "the likelihood": lambda log_likelihood, mean, cov: -log_likelihood,
    "the means": lambda log_likelihood, mean, cov: (mean**2).sum(),
    "both, and the covariances": lambda *results: sum((x**2).sum() for x in results),
}


def training_step(who, loss):
    """An encoder gives each step's measurement and its R. It is learned with A, C and Q by Adam."""
    rng = np.random.default_rng(0)
    parts, y = sensors_problem(SENSORS, STEPS * SERIES, STATES)
    features = np.hstack([y, rng.normal(size=(len(y), FEATURES - SENSORS))])
    encoder = eqx.nn.MLP(FEATURES, 2 * SENSORS, 32, 1, key=jax.random.key(0))
    layers, static = eqx.partition(encoder, eqx.is_array)
    parameters = layers, jnp.array(parts["A"]), jnp.array(parts["C"]), jnp.zeros(STATES)
    optimizer, m0, P0 = optax.adam(1e-3), jnp.zeros(STATES), jnp.eye(STATES)

    def of_series(parameters, features):
        layers, A, C, log_Q = parameters
        change, log_R = jnp.split(jax.vmap(eqx.combine(layers, static))(features), 2, axis=1)
        y, R = features[:, :SENSORS] + change, jax.vmap(jnp.diag)(jnp.exp(log_R))
        Q = jnp.diag(jnp.exp(log_Q))
        if who == "dynamax":
            post = lgssm_smoother(make_lgssm_params(m0, P0, A, Q, C, R), y)
            return loss(post.marginal_loglik, post.smoothed_means, post.smoothed_covariances)
        Q = vbs.Drifting(Q) if who == "Drifting" else Q
        post = vbs.smooth(vbs.Model(A=A, C=C, m0=m0, P0=P0, Q=Q, R=R), y)
        return loss(post.log_likelihood, post.mean, post.cov)

    def step(parameters, state, batch):
        of_batch = lambda parameters: jax.vmap(of_series, (None, 0))(parameters, batch).mean()  # noqa: E731
        value, slopes = jax.value_and_grad(of_batch)(parameters)
        updates, state = optimizer.update(slopes, state)
        return optax.apply_updates(parameters, updates), state, value

    vbs.smooth  # noqa: B018, as it is imported on first use
    batch = jnp.array(features).reshape(SERIES, STEPS, FEATURES)
    return functools.partial(jax.jit(step), parameters, optimizer.init(parameters), batch)


def timed_step(who, loss, dtype):
    """Seconds to trace and compile, and milliseconds to run. It needs a process of its own."""
    jax.config.update("jax_enable_x64", dtype == "float64")
    call = training_step(who, LOSSES[loss])
    start = time.perf_counter()
    parameters, *_ = jax.block_until_ready(call())
    first, later = time.perf_counter() - start, seconds(call, repeats=10)
    assert all(np.isfinite(leaf).all() for leaf in jax.tree.leaves(parameters))
    return [first - later, 1e3 * later]


def best_step(*arguments, rounds=2):
    command = [sys.executable, __file__, "--step", *arguments]
    return np.min([json.loads(subprocess.check_output(command)) for _ in range(rounds)], axis=0)


def training():
    rows = []
    for dtype in ("float32", "float64"):
        for loss in LOSSES:
            ours, theirs = (best_step(who, loss, dtype) for who in ("known", "dynamax"))
            rows.append(
                [loss, dtype, *np.transpose([ours, theirs, ours / theirs]).ravel().tolist()]
            )
    header = ["the loss reads", "", "s to compile", "dynamax", "ratio", "ms", "dynamax", "ratio"]
    report("A training step with known noise", header, rows)


def drifting():
    """Run it with an earlier commit on PYTHONPATH too."""
    *_, loss = LOSSES
    rows = [[loss, *best_step("Drifting", loss, "float32", rounds=1).tolist()]]
    report("A training step with a Drifting Q", ["the loss reads", "s to compile", "ms"], rows)


def many_sensors_model(parts, discount=0.98):
    noises = {name: vbs.Drifting(parts[name], discount, structure="diagonal") for name in "QR"}
    return vbs.Model(**parts | noises)


def sensors(steps=1024):
    rows = []
    for ny in (6, 60, 600):
        parts, y = sensors_problem(ny, steps)
        model = many_sensors_model(parts)
        live = vbs.Filter(model)
        calls = [
            functools.partial(vbs.smooth, model, y, iterations=SWEEPS),
            functools.partial(vbs.log_evidence, model, y),
            functools.partial(jax.jit(functools.partial(jax.lax.scan, live.step)), live.init(), y),
        ]
        sweeps, evidence, stepping = (1e6 * seconds(call, repeats=3) / steps for call in calls)
        peer = None
        if ny <= 60:
            peer = 1e6 * seconds(peers.statsmodels(parts, y[None], True, collapsed=True)) / steps
        sweep = sweeps / SWEEPS
        rows.append([ny, sweep, peer, peer and peer / sweep, evidence, stepping])
    header = ["sensors", "a sweep", "statsmodels, collapsed", "ratio", "the evidence", "live"]
    report("Three states and a learned diagonal R, in µs a step", header, rows)


def evidence():
    parts, y = sensors_problem(17, 300)
    rows = []
    for discount in (1, 0.98):
        model = many_sensors_model(parts, discount)
        rows.append([discount, seconds(functools.partial(vbs.log_evidence, model, y))])
    report("The evidence of 3 + 17 learned variances, T = 300", ["discount", "s"], rows)


def memory():
    """Of the arguments, the results and the work of a run to convergence, at its padded length."""
    parts, y = sensors_problem(60, 512)
    sizes = jax.jit(vbs.smooth).lower(many_sensors_model(parts), y).compile().memory_analysis()
    total = sizes.argument_size_in_bytes + sizes.output_size_in_bytes + sizes.temp_size_in_bytes
    report("60 sensors, T = 300", ["MB"], [[total / 1e6]])


if __name__ == "__main__":
    if sys.argv[1:2] == ["--step"]:
        print(json.dumps(timed_step(*sys.argv[2:])))
    else:
        main(__doc__, [training, drifting, sensors, evidence, memory])
