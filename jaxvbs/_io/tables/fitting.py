"""Building a model for each series of a table and smoothing it, with few compilations.

JAX compiles a program for each shape of y, which takes far longer than to smooth a typical series.
So the series are sorted into buckets, each of one shape, and padded with missing rows to their
bucket's length. The padding changes no result. A series then takes one of these routes:

    many short series       One program builds and smooths a batch of them, side by side.
    a piece of a long one   `smooth`, in a thread for each core.
    several others          Their models are built one by one, and go to `smooth_batch`.
    a lone series           `smooth`, or for the command a stored program that serves many shapes.

A user's own builder gets each series alone, and without padding.
"""

import collections
import functools
import math
from collections.abc import Callable, Iterator, Sequence
from concurrent.futures import ThreadPoolExecutor
from typing import NamedTuple

import jax
import numpy as np
from jaxtyping import Array, Float, PyTree

from ..._core import Inputs, Lasting, LastingError, Model, Posterior, as_lasting
from ..._core.tracing.device import on_cpu
from ..._models import builders
from ..._models.kinematic import KinematicModel
from ..._models.learned import one_shape
from ..._runtime.batch import smooth_batch
from ..._runtime.padding import padded, padded_length
from ..._runtime.programs import stored
from ..._runtime.smooth import kernel, settings_for, smooth
from .series import Series

READY_BUILDERS = (
    builders.auto,
    builders.local_level,
    builders.constant_velocity,
    builders.damped_velocity,
    builders.constant_acceleration,
)

USUAL = 1024
"""Shorter series are padded to this length unless they are many, so that most share a program."""

STEPS_PER_COMPILATION = 400_000
"""About as many steps can be smoothed in the time of one compilation."""

SIDE_BY_SIDE_PADDING = STEPS_PER_COMPILATION / 10
"""The steps of padding that are accepted to save a compilation, for series that can run side by
side. They are fewer, as a greater length may cost the series that route."""

STEPS_IN_MEMORY = 2**16
"""About so many steps are fitted before their results are handed on. This bounds the memory."""

SIDE_BY_SIDE_STEPS = STEPS_IN_MEMORY // 8
"""The steps in one call that runs series side by side. More would save calls, and take memory."""

MANY_SERIES = 200
"""From so many short series on, they run side by side. That takes a program of its own, so it pays
only for many."""

SHORT_LENGTH = 256
"""The greatest padded length at which series run side by side."""

SHORTEST_LENGTH = 8
"""The least padded length."""

PIECE_TOL = 1e-4
"""The tolerance of convergence for the pieces of a long series. They differ from each other by far
more than this, so a tighter one would gain nothing."""

Builder = Callable[..., Model]
"""A function `build(y, times=, ...)` that returns the model of one series."""

BuilderOptions = dict[str, np.ndarray | float | Lasting]
"""A builder's keyword arguments: `times`, and any of `accuracy`, `lasting` and `smoothness`."""

Padded = Float[np.ndarray, "length ny"]
"""The measurements of one series in local coordinates, followed by rows of NaN."""


class Recipe(NamedTuple):
    """How the user wants every series to be modelled.

    Attributes:
        build: `auto`, another ready builder, or the user's own.
        tuned: Whether each model's discounts are tuned before it is smoothed.
        lasting: The slow errors that the user has stated, for all the smoothed columns.
        smoothness: How much more smoothing is wanted than is learned.
        one_shape: Whether a lone series may use the stored program that serves many shapes. It is
            for a short-lived process, which would otherwise wait to compile.
    """

    build: Builder
    tuned: bool = False
    lasting: Lasting = None
    smoothness: float = 1.0
    one_shape: bool = False

    @property
    def is_ready(self) -> bool:
        """Whether the builder is a ready one, so that the data may be divided and padded.

        A user's own builder may count on the table's shape, which must then stay as it is.
        """
        return self.build in READY_BUILDERS

    @property
    def follows_the_data(self) -> bool:
        """Whether the user has asked for nothing that could keep the result far from the data."""
        return self.is_ready and self.smoothness == 1 and not self.lasting


class TrackFit(NamedTuple):
    """The model, the measurements and the posterior of one series, all with the padding."""

    model: Model
    y: Padded
    posterior: Posterior


class _Prepared(NamedTuple):
    """A series whose model is built, and that has yet to be smoothed."""

    model: Model
    y: Padded


def fit_all(
    series: Sequence[Series], recipe: Recipe, columns: list[int]
) -> Iterator[tuple[int, TrackFit | ValueError]]:
    """Yield the index of each series with its fit, or with the error that building its model gave.

    The series come bucket by bucket, and not in their given order. Only the pieces of a long series
    keep their order. `columns` are the table's positions of all the columns that are smoothed.
    """
    for length, members in _buckets(series, recipe):
        if _are_many_and_short(members, length) and recipe.is_ready and not recipe.tuned:
            yield from _fit_side_by_side(series, members, length, recipe, columns)
        else:
            yield from _fit_in_groups(series, members, length, recipe, columns)


def _are_many_and_short(members: list[int], length: int) -> bool:
    return len(members) >= MANY_SERIES and length <= SHORT_LENGTH


def _buckets(series: Sequence[Series], recipe: Recipe) -> Iterator[tuple[int, list[int]]]:
    """Yield the padded length of each bucket, and the indices of the series in it.

    The series of a bucket can share a program: they have the same count of columns, and either all
    or none of them have a stated accuracy.
    """
    if not recipe.is_ready:
        for index, member in enumerate(series):
            yield len(member.y), [index]
        return
    by_kind: dict[tuple[int, bool], dict[int, list[int]]] = collections.defaultdict(dict)
    for index, member in enumerate(series):
        steps, ny = member.y.shape
        members_by_length = by_kind[ny, member.accuracy is None]
        members_by_length.setdefault(_least_padded_length(steps), []).append(index)
    for members_by_length in by_kind.values():
        yield from _merged_buckets(members_by_length)


def _least_padded_length(steps: int) -> int:
    """Return `padded_length`, or for a short series the next power of two, which is less."""
    power_of_two = 2 ** (steps - 1).bit_length()
    return min(padded_length(steps), max(SHORTEST_LENGTH, power_of_two))


def _merged_buckets(members_by_length: dict[int, list[int]]) -> Iterator[tuple[int, list[int]]]:
    """Yield the buckets that are worth a compilation, from the shortest on.

    The series of a bucket join the next longer one if the added padding is cheaper to smooth than
    their own program is to compile. `USUAL` is such a length too, unless all series are longer.
    """
    lengths = sorted({*members_by_length, max(USUAL, min(members_by_length))})
    moved_up: list[int] = []
    for length, next_length in zip(lengths, [*lengths[1:], math.inf], strict=True):
        members = members_by_length.get(length, []) + moved_up
        if not members:
            continue
        added_steps = len(members) * (next_length - length)
        runs_side_by_side = _are_many_and_short(members, length)
        if added_steps < (SIDE_BY_SIDE_PADDING if runs_side_by_side else STEPS_PER_COMPILATION):
            moved_up = members
        else:
            moved_up = []
            yield length, members


def _fit_in_groups(
    series: Sequence[Series], members: list[int], length: int, recipe: Recipe, columns: list[int]
) -> Iterator[tuple[int, TrackFit | ValueError]]:
    """Yield the fits of one bucket, in groups that are small enough to hold in memory.

    The models of a group are built in threads, and are then smoothed as one batch.
    """
    # Each thread has its own copy of these settings, so the caller's are passed on.
    x64 = jax.config.jax_enable_x64  # type: ignore[attr-defined]
    device = jax.config.jax_default_device  # type: ignore[attr-defined]

    def start(index: int) -> _Prepared | TrackFit | ValueError:
        with jax.enable_x64(x64), jax.default_device(device):
            return _start_fit(series[index], length, recipe, columns)

    cores = jax.local_device_count()
    threads = cores if recipe.is_ready and not recipe.tuned else 1
    group_size = max(2 * cores, STEPS_IN_MEMORY // length)
    groups = np.array_split(members, math.ceil(len(members) / group_size))

    started = {members[0]: start(members[0])}  # the first runs alone, as it compiles
    for group in groups:
        unstarted = group[len(started) :]
        with ThreadPoolExecutor(threads) as pool:
            started.update(zip(unstarted, pool.map(start, unstarted), strict=True))
        waiting: dict[int, _Prepared] = {}
        for index, outcome in started.items():
            if isinstance(outcome, _Prepared):
                waiting[index] = outcome
            else:
                yield index, outcome
        yield from zip(waiting, _smoothed(list(waiting.values()), cores, recipe), strict=True)
        started = {}


def _start_fit(
    series: Series, length: int, recipe: Recipe, columns: list[int]
) -> _Prepared | TrackFit | ValueError:
    """Return the series with its model, or the error that building the model gave.

    A piece of a long series is also smoothed, and is returned as a fit. It fills a core by itself,
    and a batch's program would take more memory to compile.
    """
    try:
        model, y = _prepared(series, length, recipe, columns)
    except ValueError as error:
        return error
    if not series.is_piece:
        return _Prepared(model, y)
    posterior = jax.block_until_ready(smooth(model, y, tol=PIECE_TOL))
    return TrackFit(model, y, posterior)


def _prepared(series: Series, length: int, recipe: Recipe, columns: list[int]) -> _Prepared:
    """Return the series' model, tuned if that was asked for, and its padded measurements."""
    y, options = _builder_arguments(series, length, recipe, columns)
    model = recipe.build(y, **options)
    if not isinstance(model, KinematicModel):
        # Such a model is stated for the table's values, but y holds their offsets from an origin.
        # So it is built again from the values, and then shifted: y = C x + (d - origin) + v.
        origin = series.frame.to_shown(np.zeros(y.shape[1]))
        unshifted = recipe.build(y + origin, **options)
        d = -origin if unshifted.d is None else np.asarray(unshifted.d) - origin
        model = unshifted._with(d=d)
    if recipe.tuned:
        from ..._learning.tune import tune  # Optax takes a while to load

        model = tune(model, y).model
    return _Prepared(model, y)


def _smoothed(prepared: list[_Prepared], cores: int, recipe: Recipe) -> list[TrackFit]:
    """Return the fits of series that have one shape, as a batch if there are several."""
    if not prepared:
        return []
    if len(prepared) == 1:
        model, y = prepared[0]
        if recipe.one_shape and one_shape.fits(model, y):
            return [TrackFit(model, y, one_shape.smooth(model, y))]
        return [TrackFit(model, y, smooth(model, y))]

    models, ys = zip(*prepared, strict=True)
    # One series for each core, so that the program does not depend on the count of series.
    chunk_size = cores if on_cpu() else None
    batch = smooth_batch(models, np.stack(ys), chunk_size=chunk_size, progress=False)
    posteriors = jax.tree.map(np.asarray, batch)

    def posterior_of(row: int) -> Posterior:
        return jax.tree.map(lambda leaf: leaf[row], posteriors)

    return [TrackFit(model, y, posterior_of(row)) for row, (model, y) in enumerate(prepared)]


def _fit_side_by_side(
    series: Sequence[Series], members: list[int], length: int, recipe: Recipe, columns: list[int]
) -> Iterator[tuple[int, TrackFit]]:
    """Yield the fits of a bucket of many short series.

    For a short series, a call takes longer than its arithmetic. So one call builds the models of a
    whole batch, and smooths them too.
    """
    batch_size = min(len(members), SIDE_BY_SIDE_STEPS // length)
    batches = [members[start : start + batch_size] for start in range(0, len(members), batch_size)]

    def launch(batch: list[int]) -> TrackFit:
        """Start a batch, and return its fits, stacked along a first axis, without waiting."""
        arguments = [_builder_arguments(series[i], length, recipe, columns) for i in batch]
        # The last batch is filled up with copies, so that it needs no program of its own.
        arguments += [arguments[-1]] * (batch_size - len(batch))
        y, options = jax.tree.map(lambda *leaves: np.stack(leaves), *arguments)
        models, posteriors = _build_and_smooth(recipe.build, y, options)
        return TrackFit(models, y, posteriors)

    running = launch(batches[0])
    for number, batch in enumerate(batches):
        fits = running
        if number + 1 < len(batches):  # the next batch runs while the caller works on this one
            running = launch(batches[number + 1])
        leaves, structure = jax.tree.flatten(jax.tree.map(np.asarray, fits))
        for row, index in enumerate(batch):
            # The ellipsis keeps a scalar as an array with no axes.
            yield index, jax.tree.unflatten(structure, [leaf[row, ...] for leaf in leaves])


@functools.partial(stored, static=1)
def _build_and_smooth(
    build: Builder, y: Float[Array, "series length ny"], options: dict[str, PyTree]
) -> tuple[Model, Posterior]:
    """Return the model and the posterior of each series. Every array has the series first."""

    def fit_one(
        y: Float[Array, "length ny"], options: dict[str, PyTree]
    ) -> tuple[Model, Posterior]:
        model = build(y, **options)
        settings = settings_for(y.dtype, iterations=None)
        return model, kernel(Inputs(model, y, settings))

    return jax.vmap(fit_one)(y, options)


def _builder_arguments(
    series: Series, length: int, recipe: Recipe, columns: list[int]
) -> tuple[Padded, BuilderOptions]:
    """Return y and the builder's keyword arguments, padded to `length`, with times from zero.

    Options that are not used are left out, so that a user's own builder need not know them.
    """
    options: BuilderOptions = {"times": padded(series.times - series.times[0], length, edge=True)}
    if series.accuracy is not None:
        options["accuracy"] = padded(series.accuracy, length)
    if recipe.lasting:
        options["lasting"] = _lasting_of_signal(recipe.lasting, series.signal.columns, columns)
    if recipe.smoothness != 1:
        options["smoothness"] = recipe.smoothness
    return padded(series.y, length), options


def _lasting_of_signal(lasting: Lasting, signal_columns: list[int], columns: list[int]) -> Lasting:
    """Return the slow errors of one signal, from those stated for all the smoothed `columns`."""
    if len(signal_columns) >= len(columns):
        return lasting
    positions = np.array([columns.index(column) for column in signal_columns])

    def of_signal(error: LastingError) -> LastingError:
        error._check_shapes(len(columns))
        # A parameter has either a value for each column, or one value for all.
        return jax.tree.map(lambda leaf: leaf[positions] if leaf.size > 1 else leaf, error)

    return [of_signal(error) for error in as_lasting(lasting)]
