"""What is known of a model's matrices while tracing, with nothing for the user to declare."""

import dataclasses
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool

from .. import checks
from ..algebra import block_diagonal
from ..algebra.pattern import Pattern

NAMES = "A", "C", "G", "P0"


@jax.tree_util.register_static
@dataclasses.dataclass(frozen=True)
class Patterns:
    """Those that are `unsure` were seen when the model was built, and it may have been edited."""

    A: Pattern | None = None
    C: Pattern | None = None
    G: Pattern | None = None
    P0: Pattern | None = None
    unsure: tuple[str, ...] = ()

    @classmethod
    def of(cls, model: Any, earlier: "Patterns | None" = None) -> "Patterns":
        """Of its concrete matrices. For a traced one, what was seen `earlier`."""
        found = {}
        unsure: list[str] = []
        for name in NAMES:
            matrix, seen = getattr(model, name), getattr(earlier, name, None)
            if matrix is None or callable(matrix):
                continue
            if not checks.is_traced(matrix):
                found[name] = Pattern.of(matrix)
            elif seen is not None and seen.shape == matrix.shape[-2:]:
                found[name], unsure = seen, [*unsure, name]
        return cls(**found, unsure=tuple(unsure))

    def hold_for(self, model: Any) -> Bool[Array, ""] | None:
        """None if they are sure to."""
        holds = [getattr(self, name).holds_for(getattr(model, name)) for name in self.unsure]
        return jnp.stack(holds).all() if holds else None

    def with_gauss_markov_errors(self, count: int) -> "Patterns":
        """As `System` adds them."""
        if not count or self.A is None:
            return self
        blocks: Any = self.A.values, np.diag(np.full(count, np.nan))
        A = Pattern.of(block_diagonal(*blocks))
        if self.C is None:
            return Patterns(A)
        sums = np.tile(np.eye(ny := self.C.shape[0]), count // ny)
        return Patterns(A, Pattern.of(np.hstack([self.C.values, sums])))

    def discretised(self) -> "Patterns":
        """Where A holds F: its exponential has an entry wherever a path through F leads."""
        if self.A is None:
            return self
        step = paths = self.A.values != 0
        for _ in step:
            paths = paths | (paths @ step)
        return Patterns(
            Pattern.of(np.where(paths, np.nan, np.eye(len(step)))), self.C, None, self.P0
        )


@dataclasses.dataclass(frozen=True)
class Hint:
    """The patterns that a model was built with, which go with it through `jit` and `vmap`.

    Any two are equal, so that models still stack, and match their gradients. JAX may therefore
    hand a program another model's hint, which is why each is checked when it runs.
    """

    patterns: Patterns | None = dataclasses.field(default=None, compare=False)

    def __reduce__(self) -> tuple:
        return Hint, ()  # so that it does not name a stored program
