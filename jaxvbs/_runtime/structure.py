"""Deciding when it pays to use a model's zeros and ones, or a CPU's vector lanes.

`_fusion` can restate a sweep entry by entry, which drops the products with known zeros and ones,
and lets several series share the vector lanes. Both run faster but take seconds more to compile,
so the thresholds here ask for enough work. See "Zeros, ones and lanes" in `docs/performance.md`.

The decision travels in the model's field `_patterns`. A model that these functions return is for
the core alone. It must not be edited or handed to the user, as the core trusts its patterns.
"""

import jax
import numpy as np

from .._core import Known, Model, follows_paper
from .._core.algebra.sizes import MOST_ENTRIES
from .._core.algebra.sparse import Lines
from .._core.model.patterns import Patterns
from .._core.noise.compact import with_zeros_noted
from .._core.noise.composite import Wrapper, elements
from .._core.noise.volatility.model import is_volatile
from .._core.tracing.device import on_cpu

SHORTEST = 32
"""The fewest steps of a series whose sweep is restated."""

LEAST_WORK = 1025
"""The fewest steps in all series for which a small model's zeros and ones are used.

They take a second to compile. The value is just past 1,024, which is a padded length, so that the
series that share that length also share a program.
"""

LEAST_FOR_LANES = 2**20
"""The fewest steps in all sweeps and series for which the lanes are worth their time to compile."""

LANES = (8, 4)
"""The counts of series that may sweep side by side: float64 values in 512 or in 256 bits."""

MOST_FOR_LANES = 2**16
"""The most entries of one series' state covariances, T nx², for which the lanes are used.

The tables of eight series then take about 8 MB. Out of the cache the lanes are slower than one
series after another.
"""

BY_ENTRIES = jax.__version_info__ >= (0, 12, 1)
"""Whether a CPU restates sweeps at all.

JAX 0.10 runs entries more slowly than arrays. The versions between were not measured.
"""

LEAST_KNOWN_SHARE = 0.3
"""With a smaller share of known entries in A and C, whole rows in the vector lanes are faster."""


def lanes_for(model: Model, steps: int, series: int, iterations: int | None) -> int:
    """Return how many series should sweep side by side in the vector lanes, or 0 for none.

    That needs a fixed count of `iterations`, as runs to convergence each stop at their own sweep.
    Known noise has nothing to sweep for.
    """
    if steps * series * (iterations or 0) < LEAST_FOR_LANES or not on_cpu():
        return 0
    if all(isinstance(noise, Known) for noise in elements((model.Q, model.R))):
        return 0
    fits_in_cache = steps * _entries_of_A(model) <= MOST_FOR_LANES
    if not (fits_in_cache and _can_restate(model, steps)):
        return 0
    return max((lanes for lanes in LANES if lanes <= series), default=0)


def with_patterns(model: Model, steps: int, series: int = 1, *, lanes: int = 0) -> Model:
    """Return the model with the zeros and ones that are worth using on the device traced for."""
    if not on_cpu():
        return model._with(_patterns=_patterns_for_accelerator(model))
    if not _is_plain(model):
        return model
    # For a traced matrix, the pattern is the one that the model was built with, from its `Hint`.
    patterns_when_built = getattr(model._patterns, "patterns", None)
    patterns = Patterns.of(model, patterns_when_built)

    if patterns.A is not None and len(patterns.A.codes) > MOST_ENTRIES:
        # A large A is not restated. It gains if its entries lie on few rows, columns or diagonals.
        if Lines.of(patterns.A) is None:
            return model
        unsure = ("A",) if "A" in patterns.unsure else ()
        return model._with(_patterns=Patterns(patterns.A, unsure=unsure))
    if _can_restate(model, steps) and steps * series >= LEAST_WORK and _has_many_known(patterns):
        return model._with(_patterns=patterns)
    return for_lanes(model) if lanes else model


def for_lanes(model: Model) -> Model:
    """Return the model with patterns, if only empty ones, as the lanes need a restated sweep."""
    return model if isinstance(model._patterns, Patterns) else model._with(_patterns=Patterns())


def with_seen_blocks(model: Model) -> Model:
    """Return the model with the diagonal blocks of a large, concrete R noted in R's structure.

    The core uses them for many sensors, and cannot find them itself once R is traced.
    """
    R = with_zeros_noted(model.R)
    return model if R is model.R else model._with(R=R)


def _patterns_for_accelerator(model: Model) -> Patterns:
    """Return the zeros and ones of a small, concrete A and C if they have many, or else none."""
    if not _is_plain(model) or not 1 < _entries_of_A(model) <= MOST_ENTRIES:
        return Patterns()
    patterns = Patterns.of(model)
    return Patterns(patterns.A, patterns.C) if _has_many_known(patterns) else Patterns()


def _entries_of_A(model: Model) -> int:
    """Return nx², which is also the count of entries in a state covariance."""
    return model.m0.shape[-1] ** 2


def _is_plain(model: Model) -> bool:
    """Return whether the model is linear, and its noise is found by the paper's sweeps."""
    return follows_paper(model) and model._is_linear


def _can_restate(model: Model, steps: int) -> bool:
    """Return whether a CPU can gain from restating this model's sweep entry by entry."""
    # The work of a wrapper such as `StudentT`, or of the Markov chain in `Volatility`, outweighs
    # that of the filter, and takes long to restate.
    noises = (model.Q, model.R)
    has_costly_noise = is_volatile(noises) or any(isinstance(noise, Wrapper) for noise in noises)
    is_small = _entries_of_A(model) <= MOST_ENTRIES
    return (
        BY_ENTRIES and _is_plain(model) and is_small and steps >= SHORTEST and not has_costly_noise
    )


def _has_many_known(patterns: Patterns) -> bool:
    """Return whether enough entries of A and C are known to be 0 or ±1."""
    if patterns.A is None:
        return False
    matrices = [pattern.values for pattern in (patterns.A, patterns.C) if pattern is not None]
    is_known = np.concatenate([np.isfinite(matrix).ravel() for matrix in matrices])
    return is_known.mean() >= LEAST_KNOWN_SHARE
