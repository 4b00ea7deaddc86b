"""The zeros and ones in a model's matrices, which a back end can use to skip arithmetic.

They are read from the matrices while those are concrete, so the user declares nothing. A model
carries them into `jit` and `vmap` as a `Hint`. There its matrices are traced, and may have been
edited since, so a pattern from a hint is checked when the program runs.
"""

import dataclasses
from typing import TYPE_CHECKING

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool

from .. import checks
from ..algebra import block_diagonal
from ..algebra.pattern import Pattern

if TYPE_CHECKING:
    from .model import Model

MATRIX_NAMES = ("A", "C", "G", "P0")


@jax.tree_util.register_static
@dataclasses.dataclass(frozen=True)
class Patterns:
    """The pattern of each of a model's matrices, or None where none is known.

    Attributes:
        unsure: The names of the traced matrices. Their patterns were seen when the model was
            built, and hold only if it has not been edited.
    """

    A: Pattern | None = None
    C: Pattern | None = None
    G: Pattern | None = None
    P0: Pattern | None = None
    unsure: tuple[str, ...] = ()

    @classmethod
    def of(cls, model: "Model", earlier: "Patterns | None" = None) -> "Patterns":
        """Return the patterns of the concrete matrices, and the `earlier` ones of the traced."""
        patterns = {}
        unsure = []
        for name in MATRIX_NAMES:
            matrix = getattr(model, name)
            if matrix is None or callable(matrix):
                continue
            earlier_pattern = getattr(earlier, name, None)
            if not checks.is_traced(matrix):
                patterns[name] = Pattern.of(matrix)
            elif earlier_pattern is not None and earlier_pattern.shape == matrix.shape[-2:]:
                patterns[name] = earlier_pattern
                unsure.append(name)
        return cls(**patterns, unsure=tuple(unsure))

    def hold_for(self, model: "Model") -> Bool[Array, ""] | None:
        """Return whether the unsure patterns hold for the model, or None if none is unsure."""
        holds = [getattr(self, name).holds_for(getattr(model, name)) for name in self.unsure]
        return jnp.stack(holds).all() if holds else None

    def with_gauss_markov_errors(self, count: int) -> "Patterns":
        """Return the patterns of A and C after `System` has added `count` states for such errors.

        Each new state decays by itself, and adds to the measurement of one sensor.
        """
        if not count or self.A is None:
            return self
        decays = np.diag(np.full(count, np.nan))
        A = Pattern.of(block_diagonal(self.A.values, decays))
        if self.C is None:
            return Patterns(A)
        sensors = self.C.shape[0]
        error_columns = np.tile(np.eye(sensors), count // sensors)
        return Patterns(A, Pattern.of(np.hstack([self.C.values, error_columns])))

    def discretised(self) -> "Patterns":
        """Return the patterns in discrete time of a model whose A holds F, in continuous time.

        exp(F dt) equals the identity, except in the entries that a path through the nonzero entries
        of F connects. The noise enters through Gramians, so G has no pattern.
        """
        if self.A is None:
            return self
        is_linked = self.A.values != 0
        states = len(is_linked)
        is_connected = is_linked
        for _ in range(states):
            is_connected = is_connected | (is_connected @ is_linked)
        A = Pattern.of(np.where(is_connected, np.nan, np.eye(states)))
        return Patterns(A=A, C=self.C, G=None, P0=self.P0)


@dataclasses.dataclass(frozen=True)
class Hint:
    """The patterns that a model was built with, which go with it through `jit` and `vmap`.

    Any two hints are equal, so that models still stack, and match their gradients. JAX may
    therefore hand a program another model's hint, which is why each is checked when it runs.
    """

    patterns: Patterns | None = dataclasses.field(default=None, compare=False)

    def __reduce__(self) -> tuple[type["Hint"], tuple[()]]:
        """Pickle as an empty hint, so that the name of a stored program does not depend on it."""
        return Hint, ()
