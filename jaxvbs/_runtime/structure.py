"""When it pays to use a model's zeros and ones, or the vector lanes. The entry points decide."""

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

SHORTEST, LEAST_WORK = 32, 1025
"""The steps of one series, and of all, as a small model's structure takes a second to compile.

A padded length ends at 1,024, so the series that share it also share a program.
"""

LEAST_FOR_LANES = 2**20
"""The steps of all sweeps and series."""

LANES = 8, 4

MOST_FOR_LANES = 2**16
"""The entries of each series' state covariances. The tables of eight then take about 8 MB.

Out of the cache the lanes are slower than one series.
"""

BY_ENTRIES = jax.__version_info__ >= (0, 12, 1)
"""JAX 0.10 runs entries more slowly than arrays. The versions between were not measured."""

ZEROS = 0.3
"""With a smaller share of known entries in A and C, whole rows in the vector lanes are faster."""


def lanes_for(model: Model, steps: int, series: int, iterations: int | None) -> int:
    """How many series sweep side by side, or zero. Runs to convergence each stop at their own."""
    known = all(isinstance(noise, Known) for noise in elements((model.Q, model.R)))
    if known or not on_cpu() or steps * series * (iterations or 0) < LEAST_FOR_LANES:
        return 0
    fits = steps * model.m0.shape[-1] ** 2 <= MOST_FOR_LANES and _can_restate(model, steps)
    return max((lanes for lanes in LANES if fits and lanes <= series), default=0)


def with_patterns(model: Model, steps: int, series: int = 1, *, lanes: int = 0) -> Model:
    """For the core alone: the result must not be edited, or handed to the user."""
    if not on_cpu():
        return model._with(_patterns=sure_patterns(model))
    if not _is_plain(model):
        return model
    patterns = Patterns.of(model, getattr(model._patterns, "patterns", None))
    if patterns.A is not None and len(patterns.A.codes) > MOST_ENTRIES:
        pays = Lines.of(patterns.A) is not None
        unsure = tuple({"A"} & set(patterns.unsure))
        return model._with(_patterns=Patterns(patterns.A, unsure=unsure)) if pays else model
    if _can_restate(model, steps) and steps * series >= LEAST_WORK and _has_zeros(patterns):
        return model._with(_patterns=patterns)
    return for_lanes(model) if lanes else model


def with_seen_blocks(model: Model) -> Model:
    """For the core alone: with the blocks of a large, concrete R, which it cannot see if traced."""
    R = with_zeros_noted(model.R)
    return model if R is model.R else model._with(R=R)


def sure_patterns(model: Model) -> Patterns:
    """What an accelerator uses: the zeros and ones of a small, concrete A and C, if it has many."""
    if not _is_plain(model) or not 1 < model.m0.shape[-1] ** 2 <= MOST_ENTRIES:
        return Patterns()
    patterns = Patterns.of(model)
    return Patterns(patterns.A, patterns.C) if _has_zeros(patterns) else Patterns()


def for_lanes(model: Model) -> Model:
    """The lanes need the sweep in its entries, even if none of them is known."""
    return model if isinstance(model._patterns, Patterns) else model._with(_patterns=Patterns())


def _is_plain(model: Model) -> bool:
    return follows_paper(model) and model._is_linear


def _can_restate(model: Model, steps: int) -> bool:
    # The own work of a wrapper or of a chain outweighs the filter's, and takes long to restate.
    noises = model.Q, model.R
    heavy = is_volatile(noises) or any(isinstance(noise, Wrapper) for noise in noises)
    small = model.m0.shape[-1] ** 2 <= MOST_ENTRIES
    return BY_ENTRIES and _is_plain(model) and small and steps >= SHORTEST and not heavy


def _has_zeros(patterns: Patterns) -> bool:
    known = [np.isfinite(own.values).ravel() for own in (patterns.A, patterns.C) if own]
    return patterns.A is not None and np.concatenate(known).mean() >= ZEROS
