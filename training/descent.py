"""Gradient descent on fresh examples, which goes on from its last checkpoint."""

from collections.abc import Callable, Sequence
from pathlib import Path
from typing import Any, NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
import optax
from jaxtyping import Array
from tqdm import tqdm

from jaxvbs._runtime.atomic import atomic_write

from .examples import Examples, Shape, examples

SAVED_EVERY = 200


class Course(NamedTuple):
    kind: Callable[[np.random.Generator], Any]
    loss: Callable[[Any, Examples], tuple[Array, Array]]
    shapes: Sequence[Shape]  # taken in turn
    steps: int
    rate: float
    hard_from: int = 0  # the step from which the shapes' hard cases are drawn
    clip: float = 1.0  # the largest norm of a gradient
    kept: float = 1.0  # the result lies so far along the line from the first weights to the last


class Progress(NamedTuple):
    step: Array
    network: Any
    average: Any  # over the last steps, which is steadier in the worst case
    optimiser: Any


def train(
    course: Course, seed: int, checkpoint: Path, start: Any = None, stop: int | None = None
) -> Any:
    """The examples depend only on the seed and the step, so an interruption changes nothing."""
    optimiser = _optimiser(course)
    network = course.kind(np.random.default_rng(seed)) if start is None else start
    progress = Progress(jnp.array(0), network, network, optimiser.init(network))
    if checkpoint.exists():
        progress = eqx.tree_deserialise_leaves(checkpoint, jax.tree.map(jnp.asarray, progress))

    @jax.jit
    def advance(progress: Progress, batch: Examples) -> tuple[Progress, Array]:
        gradient, ratios = jax.grad(course.loss, has_aux=True)(progress.network, batch)
        sound = jnp.isfinite(optax.tree.norm(gradient))
        gradient = jax.tree.map(lambda leaf: jnp.where(sound, leaf, 0), gradient)
        updates, state = optimiser.update(gradient, progress.optimiser, progress.network)
        network = optax.apply_updates(progress.network, updates)
        average = optax.incremental_update(network, progress.average, min(1, 100 / course.steps))
        ratios = jnp.where(sound, ratios, jnp.nan)
        return Progress(progress.step + 1, network, average, state), ratios

    first, last = int(progress.step), stop or course.steps
    recent: list[float] = []
    bar = tqdm(range(first, last), checkpoint.stem, last, initial=first, mininterval=30)
    for step in bar:
        shape = course.shapes[step % len(course.shapes)]
        batch = examples((seed, step), shape._replace(hard=shape.hard * (step >= course.hard_from)))
        progress, ratios = advance(progress, batch)
        recent.extend(np.asarray(ratios))
        if (step + 1) % SAVED_EVERY == 0 or step + 1 == last:
            with atomic_write(checkpoint) as file:
                eqx.tree_serialise_leaves(file, progress)
            bar.set_postfix(_figures(np.array(recent)), refresh=False)
            recent.clear()
    return optax.incremental_update(progress.average, network, course.kept)


def _figures(ratios: np.ndarray) -> dict[str, str]:
    return {
        "RMSE": f"{np.exp(np.nanmean(np.log(ratios + 0.02))):.3f}",
        "above 1.1": f"{np.mean(ratios > 1.1):.2%}",
        "skipped": f"{np.mean(np.isnan(ratios)):.2%}",
    }


def _optimiser(course: Course) -> optax.GradientTransformation:
    """Muon (Jordan et al., 2024) for the matrices, and Adam for the biases."""

    def axes(network: Any) -> Any:
        def of(path: Any, leaf: Array) -> Any:
            matrix = optax.contrib.MuonDimensionNumbers(leaf.ndim - 2, leaf.ndim - 1)
            return matrix if path[-1].name == "weight" else None

        return jax.tree.map_with_path(of, network)

    warm = max(course.steps // 50, 1)
    rates = [
        optax.linear_schedule(course.rate / warm, course.rate, warm),
        optax.linear_schedule(course.rate, course.rate / 100, course.steps - warm),
    ]
    muon = optax.contrib.muon(
        optax.join_schedules(rates, [warm]),
        weight_decay=0.02,
        consistent_rms=0.2,
        muon_weight_dimension_numbers=axes,
    )
    return optax.chain(optax.clip_by_global_norm(course.clip), muon)
