"""The entry point `run_study`, which runs a study on every device of every host.

Of H hosts, host h takes the runs h, h + H, h + 2H and so on, less those that its store already
holds. It computes them in chunks, each of which is spread over its devices and then stored. At the
end the hosts exchange their scores.
"""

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
    """Run a Monte Carlo study: simulate `truth` many times, and score each smoother on every run.

    Run i is drawn with the key `jax.random.fold_in(jax.random.key(seed), i)`. So the results do not
    depend on the chunks, devices or hosts, and studies that vary a parameter under one seed use the
    same random numbers. After `jax.distributed.initialize`, call this function on every host. The
    hosts divide the runs between them, and each returns the whole study.

    Your functions run on the device if JAX can trace them. Otherwise they run on the host, with
    NumPy arrays.

    Args:
        truth: The simulator: a model with known noise, or a function `(key, steps) -> (x, y)`.
        smoothers: The estimators to score, by name. Each is a `Model`, a `Filter`, or a function
            of y. A function may return a `Model` (as `constant_velocity` does), a `Filter`, or any
            estimate with `.mean` and `.cov`.
        steps: The number of time steps in each run.
        runs: The number of runs.
        seed: The random seed of the simulation.
        metrics: Your own metrics, by name. Each is a function `(x, estimate)` that returns a number
            or an array for one run. Under the name of a built-in metric, a function replaces that
            metric, and None turns it off.
        iterations: A fixed number of sweeps for all models, or a dict of numbers by smoother name.
            A model with no such number runs to convergence.
        store: A folder in which finished chunks of runs are kept. A later call resumes from that
            folder, and may ask for more `runs`.
        chunk_size: The number of runs that are computed at once, as in `smooth_batch`.
        progress: Whether to show a progress bar. By default it appears on long runs.
        parallel: Whether the models are run in parallel over time, as in `smooth`.

    Returns:
        A `Study` with the scores of every run. It prints as a table.

    Examples:
        >>> def level(R):
        ...     return vbs.Model(A=1, C=1, m0=0, P0=1, Q=0.1, R=R)
        >>> smoothers = {"right": level(1), "wrong": level(50)}
        >>> metrics = {"worst": lambda x, estimate: abs(estimate.mean - x).max()}
        >>> study = vbs.run_study(level(1), smoothers, steps=100, runs=8, metrics=metrics)
        >>> bool(study.compare("right", "wrong", "worst").upper < 0)
        True
    """
    runs = checks.positive_integer("runs", runs)
    parallel = as_parallel(parallel)
    names = tuple(smoothers)
    devices = devices_for()
    sweeps = iterations if isinstance(iterations, Mapping) else dict.fromkeys(names, iterations)
    setup = Setup(truth, smoothers, metrics or {}, sweeps, steps, seed)
    hosts = jax.process_count()
    local_runs = np.arange(jax.process_index(), runs, hosts)

    with for_devices(devices):
        setup.check_smoothers()
        needs_settings = store is not None or hosts > 1
        settings = settings_of(setup) if needs_settings else {}
        agree_among_hosts(settings | {"runs": str(runs), "order": str(names)})

        run_store = None if store is None else Store(Path(store), settings, names)
        chunks = [] if run_store is None else list(run_store.chunks())
        stored_runs = [number for chunk in chunks for number in chunk.runs]
        pending = np.setdiff1d(local_runs, stored_runs)
        if len(pending):
            if run_store is not None:
                run_store.warn_if_outdated()
            done_count = len(local_runs) - len(pending)
            with progress_bar(len(local_runs), "run", progress, initial=done_count) as bar:
                for chunk in _computed_chunks(setup, runs, pending, devices, chunk_size, parallel):
                    chunks.append(chunk)
                    if run_store is not None:
                        run_store.add(chunk)
                    bar.update(len(chunk.runs))

    if hosts > 1:
        chunks = share_chunks(joined(chunks, local_runs), names)
    all_runs = joined(chunks, np.arange(runs))
    return Study.of(names, all_runs.scores, setup.metrics)


def _computed_chunks(
    setup: Setup,
    runs: int,
    pending: Int[np.ndarray, " n"],
    devices: list[jax.Device],
    chunk_size: int | None,
    parallel: bool | None,
) -> Iterator[Chunk]:
    """Yield the scores of the runs whose numbers are `pending`, chunk by chunk.

    The form of the program is chosen for the whole study, which has so many `runs`.
    """
    entries = setup.entries
    program = setup.program(series_at_once(runs, entries, devices, chunk_size), parallel)
    host_draws_runs = program.simulator is None
    if chunk_size is None and (host_draws_runs or program.host_needs_runs):
        chunk_size = min(HOST_CHUNK, chunk_size_for(len(pending), entries, devices, None))
        # On an accelerator the form depends on the size of a chunk.
        program = setup.program(series_at_once(runs, entries, devices, chunk_size), parallel)

    def with_runs_drawn(inputs: tuple[StudyProgram, np.ndarray]) -> tuple[StudyProgram, Run]:
        """Return a chunk's inputs with the runs themselves in the place of their numbers."""
        empty_program, numbers = inputs
        drawn_runs = [setup.drawn(number) for number in numbers]
        return empty_program, jax.tree.map(lambda *leaves: np.stack(leaves), *drawn_runs)

    per_run, shared = eqx.partition((program, pending), (False, True))
    load = None
    if host_draws_runs:
        load = with_runs_drawn
        # The shared half must have the structure of what is loaded.
        empty_run = jax.tree.map(lambda _: None, setup.first_run)
        shared = (program, empty_run)
    chunks = in_chunks(program.mapped, shared, per_run, entries, chunk_size, devices, load)
    for rows, results in chunks:
        numbers = pending[rows]
        yield Chunk(numbers, setup.scores(program, results, len(numbers)))
