"""Fitting many series with few compilations: they are padded to a few lengths, and batched."""

import collections
import functools
import math
from collections.abc import Callable, Iterator, Sequence
from concurrent.futures import ThreadPoolExecutor
from typing import Any, NamedTuple

import jax
import numpy as np

from ..._core import Inputs, Lasting, LastingError, Posterior, as_lasting
from ..._core.tracing.device import on_cpu
from ..._models import builders
from ..._models.kinematic import KinematicModel
from ..._models.learned import one_shape
from ..._runtime.batch import smooth_batch
from ..._runtime.padding import padded, padded_length
from ..._runtime.programs import stored
from ..._runtime.smooth import kernel, settings_for, smooth
from .series import Series

READY = (
    builders.auto,
    builders.local_level,
    builders.constant_velocity,
    builders.damped_velocity,
    builders.constant_acceleration,
)

USUAL = 1024
"""Shorter series are padded to this, unless they are many."""

COMPILATION = 400_000
"""About as many steps can be smoothed in the time of one compilation."""

BLOCK = 2**16
"""The steps that are in memory at once."""

MANY, SHORT, SHORTEST = 200, 256, 8
"""So many series of at most this length run side by side, padded to the last at least."""

PIECE_TOL = 1e-4
"""The pieces of a long series differ from each other by far more than this."""


class Recipe(NamedTuple):
    build: Callable[..., Any]
    tuned: bool = False
    lasting: Lasting = None
    smoothness: float = 1.0
    one_shape: bool = False  # for a short-lived process, which would otherwise wait to compile

    @property
    def is_ready(self) -> bool:
        """A user's own builder may count on the table's shape, which must then stay as it is."""
        return self.build in READY

    @property
    def follows_the_data(self) -> bool:
        """Whether the user has asked for nothing that could keep the result far from them."""
        return self.is_ready and self.smoothness == 1 and not self.lasting


class TrackFit(NamedTuple):
    """With the padding."""

    model: Any
    y: np.ndarray
    posterior: Posterior


class _Prepared(NamedTuple):
    model: Any
    y: np.ndarray


def fit_all(
    series: Sequence[Series], recipe: Recipe, columns: list[int]
) -> Iterator[tuple[int, TrackFit | ValueError]]:
    """Each series' index and its fit. Only pieces keep their order. `columns` are all smoothed."""
    x64 = jax.config.jax_enable_x64  # type: ignore[attr-defined]
    device = jax.config.jax_default_device  # type: ignore[attr-defined]

    def begin(index: int, length: int) -> _Prepared | TrackFit | ValueError:
        with jax.enable_x64(x64), jax.default_device(device):  # each thread has its own
            try:
                prepared = _prepared(series[index], length, recipe, columns)
            except ValueError as error:
                return error
            if not series[index].is_piece:
                return prepared
            # A piece fills a core, and a batch's program takes more memory to compile.
            return TrackFit(*prepared, jax.block_until_ready(smooth(*prepared, tol=PIECE_TOL)))

    cores = jax.local_device_count()
    for length, members in _buckets(series, recipe):
        if len(members) >= MANY and recipe.is_ready and not recipe.tuned and length <= SHORT:
            yield from _together([series[i] for i in members], members, length, recipe, columns)
            continue
        blocks = np.array_split(members, math.ceil(len(members) / max(2 * cores, BLOCK // length)))
        ready = {members[0]: begin(members[0], length)}  # alone, as it compiles
        for block in blocks:
            with ThreadPoolExecutor(cores if recipe.is_ready and not recipe.tuned else 1) as pool:
                rest = block[len(ready) :]
                ready |= zip(rest, pool.map(begin, rest, [length] * len(rest)), strict=True)
            waiting = {i: own for i, own in ready.items() if isinstance(own, _Prepared)}
            yield from ((i, own) for i, own in ready.items() if not isinstance(own, _Prepared))
            yield from zip(waiting, _smoothed(list(waiting.values()), cores, recipe), strict=True)
            ready = {}


def _buckets(series: Sequence[Series], recipe: Recipe) -> Iterator[tuple[int, list[int]]]:
    """Series of one shape. They join a longer length where that is cheaper than compiling."""
    if not recipe.is_ready:
        yield from ((len(one.y), [index]) for index, one in enumerate(series))
        return
    kinds: dict[Any, dict[int, list[int]]] = collections.defaultdict(dict)
    for index, one in enumerate(series):
        lengths = kinds[one.y.shape[1], one.accuracy is None]
        length = min(padded_length(len(one.y)), max(SHORTEST, 2 ** (len(one.y) - 1).bit_length()))
        lengths.setdefault(length, []).append(index)
    for lengths in kinds.values():
        targets = sorted({*lengths, max(USUAL, min(lengths))})
        for length, longer in zip(targets, [*targets[1:], math.inf], strict=True):
            if not (members := lengths.get(length)):
                continue
            together = len(members) >= MANY and length <= SHORT
            if len(members) * (longer - length) < COMPILATION / (10 if together else 1):
                lengths.setdefault(int(longer), []).extend(members)
            else:
                yield length, members


def _arguments(series: Series, length: int, recipe: Recipe, columns: list[int]) -> tuple[Any, dict]:
    """Those of the builder: y, and the others by name."""
    lasting = recipe.lasting
    if lasting and len(series.signal.columns) < len(columns):
        own = [columns.index(i) for i in series.signal.columns]
        lasting = [_for_columns(error, own, len(columns)) for error in as_lasting(lasting)]
    options = {
        "accuracy": None if series.accuracy is None else padded(series.accuracy, length),
        "lasting": lasting or None,
        "smoothness": None if recipe.smoothness == 1 else recipe.smoothness,
    }
    # A user's own builder need not know the options that are not used.
    given = {name: value for name, value in options.items() if value is not None}
    times = padded(series.times - series.times[0], length, edge=True)
    return padded(series.y, length), {"times": times, **given}


def _together(
    series: list[Series], members: list[int], length: int, recipe: Recipe, columns: list[int]
) -> Iterator[tuple[int, TrackFit]]:
    """For a short series, a call takes longer than its arithmetic."""
    size = min(len(series), BLOCK // 8 // length)

    def launch(start: int) -> tuple[Any, ...]:
        own = [_arguments(one, length, recipe, columns) for one in series[start : start + size]]
        y, named = jax.tree.map(lambda *rows: np.stack(rows), *own, *own[-1:] * (size - len(own)))
        return _side_by_side(recipe.build, y, named), y

    running = launch(0)
    for start in range(0, len(series), size):
        ((models, posteriors), y) = running
        running = launch(start + size) if start + size < len(series) else running
        leaves, structure = jax.tree.flatten(
            jax.tree.map(np.asarray, TrackFit(models, y, posteriors))
        )
        for row, index in enumerate(members[start : start + size]):
            yield index, jax.tree.unflatten(structure, [leaf[row, ...] for leaf in leaves])


@functools.partial(stored, static=1)
def _side_by_side(build: Callable[..., Any], y: Any, named: dict) -> tuple[Any, Posterior]:
    def one(y: Any, named: dict) -> tuple[Any, Posterior]:
        model = build(y, **named)
        return model, kernel(Inputs(model, y, settings_for(y.dtype, None)))

    return jax.vmap(one)(y, named)


def _prepared(series: Series, length: int, recipe: Recipe, columns: list[int]) -> _Prepared:
    y, named = _arguments(series, length, recipe, columns)
    model = recipe.build(y, **named)
    if not isinstance(model, KinematicModel):  # it is stated for the values, and not their offsets
        origin = series.frame.to_shown(np.zeros(y.shape[1]))
        model = recipe.build(y + origin, **named)
        model = model._with(d=-origin if model.d is None else np.asarray(model.d) - origin)
    if recipe.tuned:
        from ..._learning.tune import tune  # Optax takes a while to load

        model = tune(model, y).model
    return _Prepared(model, y)


def _for_columns(error: LastingError, own: list[int], count: int) -> LastingError:
    error._check_shapes(count)
    return jax.tree.map(lambda leaf: leaf[np.array(own)] if leaf.size > 1 else leaf, error)


def _smoothed(prepared: list[_Prepared], cores: int, recipe: Recipe) -> list[TrackFit]:
    if len(prepared) < 2:
        shared = recipe.one_shape and all(one_shape.fits(*own) for own in prepared)
        return [TrackFit(*own, (one_shape.smooth if shared else smooth)(*own)) for own in prepared]
    models, y = zip(*prepared, strict=True)
    # One series for each core, so that the program does not depend on their count.
    chunk = cores if on_cpu() else None
    batch = smooth_batch(models, np.stack(y), chunk_size=chunk, progress=False)
    batch = jax.tree.map(np.asarray, batch)
    return [
        TrackFit(*own, jax.tree.map(lambda x, i=i: x[i], batch)) for i, own in enumerate(prepared)
    ]
