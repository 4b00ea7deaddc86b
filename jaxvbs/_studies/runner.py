"""Running a study on every device of every host."""

import os
from collections.abc import Iterator, Mapping
from pathlib import Path

import equinox as eqx
import jax
import numpy as np
from jaxtyping import Int

from .._core import checks
from .._runtime.devices import chunk_size_for, devices_for, in_chunks, series_at_once
from .._runtime.placement import Parallel, as_parallel, for_devices
from .._runtime.progress import progress_bar
from .fingerprints import settings_of
from .hosts import agree_among_hosts, share_chunks
from .program import Run, StudyProgram
from .scores import Chunk, Study, joined
from .setup import Metric, Setup, Smoother, Truth
from .store import Store

HOST_CHUNK = 64
"""The most runs in a chunk if the host must work on each, so that the store and the bar keep up."""


def run_study(
    truth: Truth,
    smoothers: Mapping[str, Smoother],
    *,
    steps: int,
    runs: int,
    seed: int = 0,
    metrics: Mapping[str, Metric | None] | None = None,
    iterations: int | Mapping[str, int] | None = None,
    store: str | os.PathLike | None = None,
    chunk_size: int | None = None,
    progress: bool | None = None,
    parallel: Parallel = None,
) -> Study:
    """Simulate `truth` many times, and score each smoother on the same runs.

    Run i is drawn with the key `jax.random.fold_in(jax.random.key(seed), i)`, so results do not
    depend on the chunks, devices or hosts, and a sweep keeps its random numbers. After
    `jax.distributed.initialize`, call this on every host: they share the runs, and each returns
    the whole study.

    Your functions run on the device if JAX can trace them, and else on the host, with NumPy arrays.

    Args:
        truth: A model with known noise, or a function `(key, steps) -> (x, y)`.
        smoothers: By name: a `Model`, a `Filter`, or a function of y. That may return either of
            those, as `constant_velocity` does, or anything with `.mean` and `.cov`.
        steps: The length of each run.
        runs: How many.
        seed: Of the simulation.
        metrics: By name, functions `(x, estimate)` that give a number or an array for each run.
            Under a built-in measure's name, one takes its place, and None turns it off.
        iterations: A fixed count of sweeps, for all models or by name. The others converge.
        store: A folder for finished chunks. The study resumes from it, and may grow its `runs`.
        chunk_size: As in `smooth_batch`.
        progress: Whether to show a progress bar. By default only on long runs.
        parallel: As in `smooth`, for the models.

    Returns:
        Every run's scores. It prints as a table.

    Examples:
        >>> def level(R):
        ...     return vbs.Model(A=1, C=1, m0=0, P0=1, Q=0.1, R=R)
        >>> smoothers = {"right": level(1), "wrong": level(50)}
        >>> metrics = {"worst": lambda x, estimate: abs(estimate.mean - x).max()}
        >>> study = vbs.run_study(level(1), smoothers, steps=100, runs=8, metrics=metrics)
        >>> bool(study.compare("right", "wrong", "worst").upper < 0)
        True
    """
    runs, parallel = checks.positive_integer("runs", runs), as_parallel(parallel)
    names, devices = tuple(smoothers), devices_for()
    counts = iterations if isinstance(iterations, Mapping) else dict.fromkeys(names, iterations)
    setup = Setup(truth, smoothers, metrics or {}, counts, steps, seed)
    host, hosts = jax.process_index(), jax.process_count()
    with for_devices(devices):
        setup.check_smoothers()
        settings = settings_of(setup) if store is not None or hosts > 1 else {}
        agree_among_hosts(settings | {"runs": str(runs), "order": str(names)})

        folder = None if store is None else Store(Path(store), settings, names)
        chunks = [*folder.chunks()] if folder else []
        mine = np.arange(host, runs, hosts)
        pending = np.setdiff1d(mine, [number for chunk in chunks for number in chunk.runs])
        if len(pending):
            if folder:
                folder.check_can_grow()
            with progress_bar(len(mine), "run", progress, initial=len(mine) - len(pending)) as bar:
                for chunk in _computed(setup, runs, pending, devices, chunk_size, parallel):
                    chunks.append(chunk)
                    if folder:
                        folder.add(chunk)
                    bar.update(len(chunk.runs))
    if hosts > 1:
        chunks = share_chunks(joined(chunks, mine), names)
    return Study.of(names, joined(chunks, np.arange(runs)).scores, setup.metrics)


def _computed(
    setup: Setup,
    runs: int,
    pending: Int[np.ndarray, " n"],
    devices: list,
    chunk_size: int | None,
    parallel: bool | None,
) -> Iterator[Chunk]:
    """The scores of the pending runs, of so many in all."""
    entries = setup.entries
    program = setup.program(series_at_once(runs, entries, devices, chunk_size), parallel)
    if chunk_size is None and (program.host_needs_runs or program.simulator is None):
        chunk_size = min(HOST_CHUNK, chunk_size_for(len(pending), entries, devices, None))
        program = setup.program(series_at_once(runs, entries, devices, chunk_size), parallel)

    def drawn_on_host(inputs: tuple[StudyProgram, np.ndarray]) -> tuple[StudyProgram, Run]:
        blank, numbers = inputs
        return blank, jax.tree.map(lambda *rows: np.stack(rows), *map(setup.drawn, numbers))

    own, shared = eqx.partition((program, pending), (False, True))
    load = drawn_on_host if program.simulator is None else None
    if load is not None:
        shared = program, jax.tree.map(lambda _: None, setup.first_run)
    for rows, outcome in in_chunks(program.mapped, shared, own, entries, chunk_size, devices, load):
        yield Chunk(pending[rows], setup.scores(program, outcome, len(pending[rows])))
