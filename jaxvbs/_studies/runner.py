"""Running a study on every device of every host."""

import functools
import os
from collections.abc import Callable, Mapping
from pathlib import Path
from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, PRNGKeyArray

from .._core import Inputs, Model, checks
from .._runtime.devices import in_chunks
from .._runtime.progress import progress_bar
from .._runtime.smooth import accept, kernel, settings_for
from .._runtime.structure import with_patterns
from .hosts import agree_among_hosts, share_scores
from .scores import MEASURES, Study, score
from .simulate import draw, noise_roots
from .store import Store, fingerprint, variables_read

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

    Returns:
        Every run's scores. It prints as a table.

    Examples:
        >>> def level(R):
        ...     return vbs.Model(A=1, C=1, m0=0, P0=1, Q=0.1, R=R)
        >>> smoothers = {"right": level(1), "wrong": level(50)}
        >>> study = vbs.run_study(level(1), smoothers, steps=100, runs=8)
        >>> bool(study["right"]["rmse"].mean() < study["wrong"]["rmse"].mean())
        True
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
        if callable(smoother):
            settings |= variables_read(name, smoother)
    agree_among_hosts(settings | {"runs": str(runs), "order": str(names)})

    scores = np.zeros((runs, len(names), len(MEASURES)), y.dtype)
    host, hosts = jax.process_index(), jax.process_count()
    mine = np.arange(host, runs, hosts)
    pending = mine
    folder = None if store is None else Store(Path(store), settings, names)
    for numbers, values in folder.chunks() if folder else ():
        scores[numbers[numbers < runs]] = values[numbers < runs]
        pending = np.setdiff1d(pending, numbers)

    if len(pending):
        if folder:
            folder.check_can_grow()
        builders = tuple(s if callable(s) else None for s in smoothers.values())
        models = [
            None if callable(s) else with_patterns(s, steps, runs) for s in smoothers.values()
        ]
        # A builder may read anything, so a program that holds one is not kept.
        make = _one_run.__wrapped__ if any(builders) else _one_run
        run = make(steps, seed, builders, tuple(map(counts.get, names)))
        own, shared = eqx.partition(((truth, roots, models), pending), (False, True))
        with progress_bar(len(mine), "run", progress, initial=len(mine) - len(pending)) as bar:
            for rows, values in in_chunks(run, shared, own, steps * truth.P0.size, chunk_size):
                scores[pending[rows]] = values
                if folder:
                    folder.add(pending[rows], values)
                bar.update(len(values))
    if hosts > 1:
        scores = share_scores(scores)
    return Study(names, scores)


def run_key(seed: int, run: Any) -> PRNGKeyArray:
    return jax.random.fold_in(jax.random.key(seed), run)


@functools.lru_cache(maxsize=32)
def _one_run(steps: int, seed: int, builders: tuple, counts: tuple) -> Callable[[tuple], Array]:
    """Cached, so that a study with new values in its models compiles nothing."""

    def run(inputs: tuple) -> Array:
        (truth, roots, models), number = inputs
        x, y = draw(steps, truth, roots, run_key(seed, number))
        rows = []
        for model, build, count in zip(models, builders, counts, strict=True):
            model = model if build is None else with_patterns(build(y), steps)
            posterior = kernel(Inputs(model, y, settings_for(y.dtype, count)))
            rows.append(score(truth, x, model, posterior))
        return jnp.stack(rows)

    return run
