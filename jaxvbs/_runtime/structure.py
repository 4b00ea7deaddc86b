"""When it pays to use a model's zeros and ones. That is decided once, at the entry points."""

import jax
import numpy as np

from .._core import Model
from .._core.algebra.sparse import Lines
from .._core.fusion.plan import MOST_ENTRIES
from .._core.model.patterns import Patterns
from .._core.noise.composite import Wrapper

SHORTEST, LEAST_WORK = 32, 1025
"""The steps of one series, and of all, as a small model's structure takes two seconds to compile.

A padded length ends at 1,024, so the series that share it also share a program.
"""

BY_ENTRIES = jax.__version_info__ >= (0, 11)
"""JAX 0.10 runs a small model's entries more slowly than its arrays."""

ZEROS = 0.3
"""With a smaller share of known entries in A and C, whole rows in the vector lanes are faster."""


def with_patterns(model: Model, steps: int, series: int = 1) -> Model:
    """For the core alone: the result must not be edited, or handed to the user."""
    if jax.default_backend() != "cpu" or model._method is not None or not model._is_linear:
        return model
    patterns = Patterns.of(model, getattr(model._patterns, "patterns", None))
    if patterns.A is None:
        return model
    if len(patterns.A.codes) > MOST_ENTRIES:
        pays = Lines.of(patterns.A) is not None
        unsure = tuple({"A"} & set(patterns.unsure))
        return model._with(_patterns=Patterns(patterns.A, unsure=unsure)) if pays else model
    if any(isinstance(noise, Wrapper) for noise in (model.Q, model.R)):
        return model  # its own work outweighs the filter's, and takes long to restate
    known = np.concatenate(
        [np.isfinite(own.values).ravel() for own in (patterns.A, patterns.C) if own]
    )
    pays = steps >= SHORTEST and steps * series >= LEAST_WORK and known.mean() >= ZEROS
    return model._with(_patterns=patterns) if pays and BY_ENTRIES else model
