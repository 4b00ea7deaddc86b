"""Running a study on every device of every host."""

import functools
import json
import os
import zlib
from collections.abc import Callable, Mapping
from pathlib import Path
from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jax.experimental.multihost_utils import process_allgather
from jaxtyping import Array, PRNGKeyArray

from .. import _checks as checks
from .._progress import progress_bar
from .._smoother.devices import chunk_size_for, in_chunks
from .._smoother.model import Model
from .._smoother.smooth import MAX_ITERATIONS, Limits, accept, kernel
from .scores import MEASURES, Study, score
from .simulate import draw, noise_roots
from .store import Store, fingerprint

Smoother = Model | Callable[[Array], Model]


def run_study(
    truth: Model,
    smoothers: Mapping[str, Smoother],
    *,
    steps: int,
    runs: int,
    seed: int = 0,
    iterations: int | Mapping[str, int] | None = None,
    store: str | os.PathLike | None = None,
    chunk_size: int | None = None,
    progress: bool | None = None,
) -> Study:
    """Simulate `truth` many times, and score each smoother on the same runs.

    Run i is `simulate(truth, steps, jax.random.fold_in(jax.random.key(seed), i))`, so results do
    not depend on the chunks, devices or hosts. After `jax.distributed.initialize`, call this on
    every host: they share the runs, and each returns the whole study.

    Args:
        truth: A model with known noise.
        smoothers: Models by name, or functions from y to a model, such as `constant_velocity`.
        steps: The length of each run.
        runs: How many.
        seed: Of the simulation.
        iterations: A fixed count of sweeps, for all smoothers or by name. The others converge.
        store: A folder for finished chunks. The study resumes from it, and may grow its `runs`.
        chunk_size: As in `smooth_batch`.
        progress: Whether to show a progress bar. By default only on long runs.
    """
    runs, names = checks.positive_integer("runs", runs), tuple(smoothers)
    counts = iterations if isinstance(iterations, Mapping) else dict.fromkeys(names, iterations)
    if not names or not set(counts) <= set(names):
        raise ValueError(f"smoothers must not be empty, and must hold the names in {iterations=}.")
    roots = noise_roots(truth, steps)
    _, y = draw(steps, truth, roots, run_key(seed, 0))
    settings = {"steps": str(steps), "seed": str(seed), "dtype": str(y.dtype)}
    settings |= {"generator": str(jax.random.key_impl(run_key(seed, 0)))}
    settings |= fingerprint("truth", truth)
    for name, smoother in smoothers.items():
        model = smoother(y) if callable(smoother) else smoother
        accept(model, y)
        settings |= fingerprint(name, model) | {f"{name}.iterations": str(counts.get(name))}
    _agree_among_hosts(settings | {"runs": str(runs), "order": str(names)})

    scores = np.zeros((runs, len(names), len(MEASURES)), y.dtype)
    host, hosts = jax.process_index(), jax.process_count()
    mine = np.arange(host, runs, hosts)
    pending = mine
    folder = None if store is None else Store(Path(store), settings, names)
    for numbers, values in folder.chunks() if folder else ():
        scores[numbers[numbers < runs]] = values[numbers < runs]
        pending = np.setdiff1d(pending, numbers)

    if len(pending):
        builders = tuple(s if callable(s) else None for s in smoothers.values())
        models = [None if callable(s) else s for s in smoothers.values()]
        run = _one_run(steps, seed, builders, tuple(map(counts.get, names)))
        size = chunk_size_for(len(pending), steps * truth.P0.size, chunk_size)
        own, shared = eqx.partition(((truth, roots, models), pending), (False, True))
        with progress_bar(len(mine), "run", progress, initial=len(mine) - len(pending)) as bar:
            for rows, values in in_chunks(run, shared, own, size):
                scores[pending[rows]] = values
                if folder:
                    folder.add(pending[rows], values)
                bar.update(len(values))
    if hosts > 1:
        scores = np.asarray(process_allgather(scores))[np.arange(runs) % hosts, np.arange(runs)]
    return Study(names, scores)


def run_key(seed: int, run: Any) -> PRNGKeyArray:
    return jax.random.fold_in(jax.random.key(seed), run)


@functools.lru_cache(maxsize=32)
def _one_run(steps: int, seed: int, builders: tuple, counts: tuple) -> Callable[[tuple], Array]:
    """Cached, so that a study with new values in its models compiles nothing."""

    def run(inputs: tuple) -> Array:
        (truth, roots, models), number = inputs
        x, y = draw(steps, truth, roots, run_key(seed, number))
        limits, rows = Limits.checked(y.dtype, None, MAX_ITERATIONS), []
        for model, build, count in zip(models, builders, counts, strict=True):
            model = model if build is None else build(y)
            rows.append(score(truth, x, model, kernel(count)((model, y, limits))))
        return jnp.stack(rows)

    return run


def _agree_among_hosts(settings: dict[str, str]) -> None:
    if jax.process_count() == 1:
        return
    checksums = process_allgather(np.uint32(zlib.crc32(json.dumps(settings).encode())))
    if len(np.unique(checksums)) > 1:
        raise ValueError("The hosts were given different studies. Start the same one on each.")
