"""A quick study, which the tests run in this process and in others."""

import functools
import os
import signal
import sys
import types

import jax
import numpy as np

import jaxvbs as vbs
from jaxvbs._studies.store import Store


def model(R):
    return vbs.Model(A=1.0, C=1.0, m0=0.0, P0=1.0, Q=0.1, R=R)


def run(discount=0.9, **options):
    smoothers = {"oracle": model(2.0), "paper": model(vbs.BetaBartlett(1.0, discount))}
    options = {"steps": 50, "runs": 11, "chunk_size": 2, "iterations": {"paper": 3}} | options
    return vbs.run_study(model(2.0), smoothers, progress=False, **options)


def run_ready(store, smoothness=1.0):
    smoothers = {
        "auto": functools.partial(vbs.auto, smoothness=smoothness),
        "stated": functools.partial(vbs.auto, lasting=vbs.LastingError(0.5, 20.0)),
        "damped": functools.partial(vbs.damped_velocity, lasting=vbs.LastingError()),
        "level": vbs.local_level,
    }
    return vbs.run_study(model(2.0), smoothers, steps=50, runs=2, store=store, progress=False)


def walk(key, steps, deviation=1.4):
    w, v = jax.random.normal(key, (2, steps, 1))
    x = 0.3 * w.cumsum(axis=0)
    return x, x + deviation * v


def shrunk(y):
    return vbs.States(0.5 * y, jax.numpy.ones((len(y), 1, 1)))


def shrunk_in_numpy(y):
    mean = np.convolve(y[:, 0], [0.25, 0.5, 0.25], "same")
    return types.SimpleNamespace(mean=mean[:, None], cov=np.ones((len(y), 1, 1)))


METRICS = {
    "squared error": lambda x, estimate: (estimate.mean - x)[:, 0] ** 2,
    "median error": lambda x, estimate: np.median(np.abs(estimate.mean - x)),
}


def run_own(**options):
    """With every kind of smoother and metric."""
    smoothers = {"model": model(2.0), "live": vbs.Filter(model(2.0))}
    smoothers |= {"traced": shrunk, "numpy": shrunk_in_numpy}
    options = {"steps": 50, "runs": 11, "chunk_size": 2, "metrics": METRICS} | options
    return vbs.run_study(walk, smoothers, progress=False, **options)


def die_after_two_chunks():
    add = Store.add

    def add_and_die(store, *chunk):
        add(store, *chunk)
        if len(list(store.folder.glob("*.npz"))) == 2:
            os.kill(os.getpid(), signal.SIGKILL)

    Store.add = add_and_die


if __name__ == "__main__":
    kind, store, *cluster = sys.argv[1:]
    vbs.configure_cpu(devices=1)
    jax.config.update("jax_enable_x64", True)
    jax.config.update("jax_disable_most_optimizations", True)
    if cluster:
        address, index = cluster
        jax.config.update("jax_cpu_collectives_implementation", None)
        jax.distributed.initialize(
            address,
            num_processes=2,
            process_id=int(index),
            coordinator_bind_address=address,
            cluster_detection_method="deactivate",
        )
    else:
        die_after_two_chunks()
    study = {"paper": run, "own": run_own}[kind](store=store)
    study.to_frame().to_pickle(f"{store}/host{jax.process_index()}.pickle")
