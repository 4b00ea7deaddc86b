"""A quick study, which the tests run in this process and in others."""

import functools
import os
import signal
import sys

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


def die_after_two_chunks():
    add = Store.add

    def add_and_die(store, *chunk):
        add(store, *chunk)
        if len(list(store.folder.glob("*.npz"))) == 2:
            os.kill(os.getpid(), signal.SIGKILL)

    Store.add = add_and_die


if __name__ == "__main__":
    store, *cluster = sys.argv[1:]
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
    np.save(f"{store}/host{jax.process_index()}.npy", run(store=store).scores)
