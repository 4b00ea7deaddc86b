"""Stochastic gradient descent through one course of the training, which can be stopped and resumed.

Every step draws a fresh batch, so no example is seen twice. The gradient of the loss is clipped,
and the optimiser moves the weights θ. The result is taken from a running mean of the weights,
which is steadier in the worst case than the last ones are:

    mean ← mean + min(1, 100 / steps) (θ - mean),
    result = θ₀ + kept (mean - θ₀).

Here θ₀ are the weights that the course began with, and `steps` and `kept` are fields of `Course`.
"""

from collections.abc import Callable, Sequence
from pathlib import Path
from typing import Generic, NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
import optax
from jax.tree_util import GetAttrKey
from jaxtyping import Array, Float, Int, PyTree
from optax.contrib import MuonDimensionNumbers
from tqdm import tqdm

from jaxvbs._models.learned.weights import SomeNetwork
from jaxvbs._runtime.atomic import atomic_write

from .examples import Examples, Shape, examples
from .scores import RATIO_FLOOR, Ratios, Scalar

CHECKPOINT_STEPS = 200
"""The steps between checkpoints. It trades the time spent writing against the work a stop loses."""

PROGRESS_SECONDS = 30
"""The least time between two updates of the progress bar, which keeps a long run's log short."""

AVERAGING_WINDOWS = 100
"""A course is this many times as long as the memory of the running mean of the weights."""

WARM_UP_DIVISOR = 50
"""The learning rate rises during the first fiftieth of a course."""

RATE_DECAY = 100
"""The peak learning rate over the last one."""

WEIGHT_DECAY = 0.02
"""The pull of the matrices towards zero, relative to the learning rate."""

UPDATE_RMS = 0.2
"""Muon scales each matrix's update to this RMS, which Optax recommends to match that of Adam."""


class Course(NamedTuple, Generic[SomeNetwork]):
    """One stage of a network's training.

    Attributes:
        kind: The network's class, which draws the first weights if none are given.
        loss: Returns a batch's mean loss, and each column's RMSE over that of its raw data.
        shapes: The shapes of the batches, which are taken in turn.
        steps: The number of batches.
        rate: The peak learning rate.
        hard_from: The step from which the shapes' hard cases are drawn.
        clip: The largest norm of a gradient. A longer one is scaled down to it.
        kept: The fraction of the course's change in the weights that its result keeps.
    """

    kind: Callable[[np.random.Generator], SomeNetwork]
    loss: Callable[[SomeNetwork, Examples[Array]], tuple[Scalar, Ratios]]
    shapes: Sequence[Shape]
    steps: int
    rate: float
    hard_from: int = 0
    clip: float = 1.0
    kept: float = 1.0


class Progress(NamedTuple, Generic[SomeNetwork]):
    """The state of a course, which is all that a checkpoint holds.

    Attributes:
        step: The number of steps taken.
        network: The present weights.
        average: The running mean of the weights.
        optimiser: The optimiser's state.
    """

    step: Int[Array, ""]
    network: SomeNetwork
    average: SomeNetwork
    optimiser: optax.OptState


def train(
    course: Course[SomeNetwork],
    seed: int,
    checkpoint: Path,
    start: SomeNetwork | None = None,
    stop: int | None = None,
) -> SomeNetwork:
    """Return the network after this course.

    The examples depend only on the seed and the step, so an interruption changes nothing.

    Args:
        course: What to train on, and for how long.
        seed: The seed of the examples, and of the first weights.
        checkpoint: The file that the progress is saved in. If it exists, the course resumes there.
        start: The weights to begin with. By default they are random.
        stop: The step at which to break off. By default it is the course's last.
    """
    optimiser = _optimiser(course)
    initial = course.kind(np.random.default_rng(seed)) if start is None else start
    progress = Progress(jnp.array(0), initial, initial, optimiser.init(initial))
    if checkpoint.exists():
        template = jax.tree.map(jnp.asarray, progress)
        progress = eqx.tree_deserialise_leaves(checkpoint, template)

    @jax.jit
    def advance(
        progress: Progress[SomeNetwork], batch: Examples[Array]
    ) -> tuple[Progress[SomeNetwork], Ratios]:
        return _descend(course, optimiser, progress, batch)

    first_step = int(progress.step)
    end_step = stop or course.steps
    recent_ratios: list[float] = []
    bar = tqdm(
        range(first_step, end_step),
        desc=checkpoint.stem,
        total=end_step,
        initial=first_step,
        mininterval=PROGRESS_SECONDS,
    )
    for step in bar:
        progress, ratios = advance(progress, _batch_at(course, seed, step))
        recent_ratios.extend(np.asarray(ratios))
        steps_taken = step + 1
        if steps_taken % CHECKPOINT_STEPS == 0 or steps_taken == end_step:
            with atomic_write(checkpoint) as file:
                eqx.tree_serialise_leaves(file, progress)
            bar.set_postfix(_progress_figures(np.array(recent_ratios)), refresh=False)
            recent_ratios.clear()
    return optax.incremental_update(progress.average, initial, course.kept)


def _batch_at(course: Course[SomeNetwork], seed: int, step: int) -> Examples[np.ndarray]:
    shape = course.shapes[step % len(course.shapes)]
    if step < course.hard_from:
        shape = shape._replace(hard=0)
    return examples((seed, step), shape)


def _descend(
    course: Course[SomeNetwork],
    optimiser: optax.GradientTransformation,
    progress: Progress[SomeNetwork],
    batch: Examples[Array],
) -> tuple[Progress[SomeNetwork], Ratios]:
    """Return the progress after one step on this batch, and the batch's ratios of RMSEs.

    A batch whose gradient is not finite is skipped: its gradient counts as zero, and its ratios are
    NaN. The optimiser's momentum and weight decay still move the weights.
    """
    gradient, ratios = jax.grad(course.loss, has_aux=True)(progress.network, batch)
    is_finite = jnp.isfinite(optax.tree.norm(gradient))
    gradient = jax.tree.map(lambda leaf: jnp.where(is_finite, leaf, 0), gradient)
    updates, optimiser_state = optimiser.update(gradient, progress.optimiser, progress.network)
    network = optax.apply_updates(progress.network, updates)
    weight_in_average = min(1, AVERAGING_WINDOWS / course.steps)
    average = optax.incremental_update(network, progress.average, weight_in_average)
    ratios = jnp.where(is_finite, ratios, jnp.nan)
    return Progress(progress.step + 1, network, average, optimiser_state), ratios


def _progress_figures(ratios: Float[np.ndarray, " columns"]) -> dict[str, str]:
    """Return what the progress bar shows of the columns since the last checkpoint.

    These are the geometric mean of their ratios of RMSEs, the fraction whose RMSE was made over a
    tenth worse than the raw data's, and the fraction that was in skipped batches.
    """
    geometric_mean = np.exp(np.nanmean(np.log(ratios + RATIO_FLOOR)))
    return {
        "RMSE": f"{geometric_mean:.3f}",
        "above 1.1": f"{np.mean(ratios > 1.1):.2%}",
        "skipped": f"{np.mean(np.isnan(ratios)):.2%}",
    }


def _optimiser(course: Course[SomeNetwork]) -> optax.GradientTransformation:
    """Return Muon (Jordan et al., 2024) for the matrices and Adam for the biases, after a clip."""
    muon = optax.contrib.muon(
        _learning_rates(course.rate, course.steps),
        weight_decay=WEIGHT_DECAY,
        consistent_rms=UPDATE_RMS,
        muon_weight_dimension_numbers=_matrix_axes,
    )
    return optax.chain(optax.clip_by_global_norm(course.clip), muon)


def _learning_rates(peak: float, steps: int) -> optax.Schedule:
    """Return a schedule that rises linearly to the peak, and then falls linearly to the end."""
    warm_up_steps = max(steps // WARM_UP_DIVISOR, 1)
    rising = optax.linear_schedule(peak / warm_up_steps, peak, warm_up_steps)
    falling = optax.linear_schedule(peak, peak / RATE_DECAY, steps - warm_up_steps)
    return optax.join_schedules([rising, falling], [warm_up_steps])


def _matrix_axes(network: eqx.Module) -> PyTree[MuonDimensionNumbers | None]:
    """Return the input and output axes of each matrix, and None, which means Adam, for each bias.

    A leaf's rank does not tell which it is, as `Network` stacks the layers of its sweeps along a
    leading axis. So the field's name decides, and a matrix's axes are its last two.
    """

    def axes_of_leaf(path: tuple[GetAttrKey, ...], leaf: Array) -> MuonDimensionNumbers | None:
        if path[-1].name != "weight":
            return None
        return MuonDimensionNumbers(leaf.ndim - 2, leaf.ndim - 1)

    return jax.tree.map_with_path(axes_of_leaf, network)
