"""Running a study on every device of every host."""

import functools
import os
from collections.abc import Callable, Mapping
from pathlib import Path
from typing import Any, NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, PRNGKeyArray

from .._core import Inputs, Model, Posterior, checks
from .._core.smoother.method import posteriors_in_lanes
from .._core.smoother.posterior import invalid_unless
from .._runtime.devices import in_chunks
from .._runtime.progress import progress_bar
from .._runtime.sequential import Laned
from .._runtime.shared import has_fixed_covariances, posterior_with_gaps
from .._runtime.smooth import accept, kernel, settings_for
from .._runtime.structure import LANES, lanes_for, with_patterns
from .hosts import agree_among_hosts, share_scores
from .scores import MEASURES, Study, score
from .simulate import draw, noise_roots
from .store import Store, fingerprint, variables_read

Smoother = Model | Callable[[Array], Model]
Run = tuple[Array, Array]  # the states and the measurements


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
        ways = tuple(_way(truth, s, steps, runs, counts.get(name)) for name, s in smoothers.items())
        models = [
            None if callable(s) else with_patterns(s, steps, runs, lanes=way.lanes)
            for s, way in zip(smoothers.values(), ways, strict=True)
        ]
        # A builder may read anything, so a program that holds one is not kept.
        make = _one_run.__wrapped__ if any(way.build for way in ways) else _one_run
        run = make(steps, seed, ways)
        own, shared = eqx.partition(((truth, roots, models), pending), (False, True))
        with progress_bar(len(mine), "run", progress, initial=len(mine) - len(pending)) as bar:
            for rows, found in in_chunks(run, shared, own, steps * truth.P0.size, chunk_size):
                scores[pending[rows]] = values = np.asarray(found)[: len(pending[rows])]
                if folder:
                    folder.add(pending[rows], values)
                bar.update(len(values))
    if hosts > 1:
        scores = share_scores(scores)
    return Study(names, scores)


def run_key(seed: int, run: Any) -> PRNGKeyArray:
    return jax.random.fold_in(jax.random.key(seed), run)


class _Way(NamedTuple):
    """How one smoother is run."""

    iterations: int | None
    build: Callable[[Array], Model] | None = None
    lanes: int = 0
    together: bool = False  # whether a group of runs shares its covariances


def _way(truth: Model, smoother: Smoother, steps: int, runs: int, iterations: int | None) -> _Way:
    if callable(smoother):
        return _Way(iterations, smoother)
    together = truth._is_linear and has_fixed_covariances(smoother)  # a function may give NaN
    return _Way(iterations, None, lanes_for(smoother, steps, runs, iterations), together)


@functools.lru_cache(maxsize=32)
def _one_run(steps: int, seed: int, ways: tuple[_Way, ...]) -> Callable[[tuple], Array]:
    """Cached, so that a study with new values in its models compiles nothing."""

    def drawn(common: tuple, number: Array) -> Run:
        truth, roots, _ = common
        return draw(steps, truth, roots, run_key(seed, number))

    def scores(common: tuple, index: int, found: Run, *, several: bool) -> Array:
        (truth, _, models), way = common, ways[index]

        def inputs_of(run: Run) -> Inputs:
            y = run[1]
            model = models[index] if way.build is None else with_patterns(way.build(y), steps)
            return Inputs(model, y, settings_for(y.dtype, way.iterations))

        def alone(run: Run) -> Array:
            inputs = inputs_of(run)
            return score(truth, run[0], inputs.model, kernel(inputs))

        def scored(run: Run, posterior: Posterior) -> Array:
            return score(truth, run[0], models[index], posterior)

        def without_gaps(run: Run) -> Array:
            posterior = posterior_with_gaps(inputs_of(run), jnp.zeros(run[1].shape, run[1].dtype))
            return scored(run, invalid_unless(jnp.isfinite(run[1]).all(), posterior))

        if not several:
            return alone(found)
        if way.lanes:
            return posteriors_in_lanes(inputs_of, found, scored)
        return jax.vmap(without_gaps)(found) if way.together else lax.map(alone, found)

    def one(inputs: tuple) -> Array:
        common, found = inputs[0], drawn(*inputs)
        return jnp.stack([scores(common, i, found, several=False) for i in range(len(ways))])

    def several(shared: tuple, own: tuple) -> Array:
        common, found = shared[0], lax.map(functools.partial(drawn, shared[0]), own[1])
        return jnp.stack([scores(common, i, found, several=True) for i in range(len(ways))], 1)

    # The last group is filled up, which is not worth it beside a smoother that gains nothing.
    known = all(way.together for way in ways)
    group = min((way.lanes for way in ways if way.lanes), default=max(LANES) * known)
    return Laned(one, several, group) if group else one
