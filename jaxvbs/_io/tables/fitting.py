"""Fitting many series with few compilations: they are padded to a few lengths, and batched."""

import collections
import math
from collections.abc import Callable, Iterator, Sequence
from concurrent.futures import ThreadPoolExecutor
from typing import Any, NamedTuple

import jax
import numpy as np

from ..._core import Lasting, LastingError, Posterior, as_lasting
from ..._models import builders
from ..._models.kinematic import KinematicModel
from ..._models.learned import one_shape
from ..._runtime.batch import smooth_batch
from ..._runtime.padding import padded, padded_length
from ..._runtime.smooth import smooth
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


class Fit(NamedTuple):
    """With the padding."""

    model: Any
    y: np.ndarray
    posterior: Posterior


class _Prepared(NamedTuple):
    model: Any
    y: np.ndarray


def fit_all(
    series: Sequence[Series], recipe: Recipe, columns: list[int]
) -> Iterator[tuple[int, Fit | ValueError]]:
    """Each series' index and its fit. Only pieces keep their order. `columns` are all smoothed."""
    x64 = jax.config.jax_enable_x64  # type: ignore[attr-defined]
    device = jax.config.jax_default_device  # type: ignore[attr-defined]

    def begin(index: int, length: int) -> _Prepared | Fit | ValueError:
        with jax.enable_x64(x64), jax.default_device(device):  # each thread has its own
            try:
                prepared = _prepared(series[index], length, recipe, columns)
            except ValueError as error:
                return error
            if not series[index].is_piece:
                return prepared
            # A piece fills a core, and a batch's program takes more memory to compile.
            return Fit(*prepared, jax.block_until_ready(smooth(*prepared, tol=PIECE_TOL)))

    cores = jax.local_device_count()
    for length, members in _buckets(series, recipe):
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
        lengths.setdefault(padded_length(len(one.y)), []).append(index)
    for lengths in kinds.values():
        targets = sorted({*lengths, max(USUAL, min(lengths))})
        for length, longer in zip(targets, [*targets[1:], math.inf], strict=True):
            if not (members := lengths.get(length)):
                continue
            if len(members) * (longer - length) < COMPILATION:
                lengths.setdefault(int(longer), []).extend(members)
            else:
                yield length, members


def _prepared(series: Series, length: int, recipe: Recipe, columns: list[int]) -> _Prepared:
    own = [columns.index(i) for i in series.signal.columns]
    lasting = recipe.lasting
    if len(own) < len(columns):
        lasting = [_for_columns(error, own, len(columns)) for error in as_lasting(lasting)]
    options = {
        "accuracy": None if series.accuracy is None else padded(series.accuracy, length),
        "lasting": lasting or None,
        "smoothness": None if recipe.smoothness == 1 else recipe.smoothness,
    }
    # A user's own builder need not know the options that are not used.
    given = {name: value for name, value in options.items() if value is not None}
    y, times = padded(series.y, length), padded(series.times - series.times[0], length, edge=True)
    model = recipe.build(y, times=times, **given)
    if not isinstance(model, KinematicModel):  # it is stated for the values, and not their offsets
        origin = series.frame.to_shown(np.zeros(y.shape[1]))
        model = recipe.build(y + origin, times=times, **given)
        model = model._with(d=-origin if model.d is None else np.asarray(model.d) - origin)
    if recipe.tuned:
        from ..._learning.tune import tune  # Optax takes a while to load

        model = tune(model, y).model
    return _Prepared(model, y)


def _for_columns(error: LastingError, own: list[int], count: int) -> LastingError:
    error._check_shapes(count)
    return jax.tree.map(lambda leaf: leaf[np.array(own)] if leaf.size > 1 else leaf, error)


def _smoothed(prepared: list[_Prepared], cores: int, recipe: Recipe) -> list[Fit]:
    if len(prepared) < 2:
        shared = recipe.one_shape and all(one_shape.fits(*own) for own in prepared)
        return [Fit(*own, (one_shape.smooth if shared else smooth)(*own)) for own in prepared]
    models, y = zip(*prepared, strict=True)
    # One series for each core, so that the program does not depend on their count.
    chunk = cores if jax.default_backend() == "cpu" else None
    batch = smooth_batch(models, np.stack(y), chunk_size=chunk, progress=False)
    batch = jax.tree.map(np.asarray, batch)
    return [Fit(*own, jax.tree.map(lambda x, i=i: x[i], batch)) for i, own in enumerate(prepared)]
