"""What the live filter returns at each step."""

import functools
import itertools
import math
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Float, Int

from .._core import States
from .._core.algebra import BlockDiagonal, Layout
from .._core.checks import is_traced
from .._core.noise.posterior import OUTLIER_WEIGHT

Shapes = tuple[tuple[int, ...], ...]


class Shown(NamedTuple):
    """The numbers of an `Estimate`."""

    mean: Float[Array, " nx"]
    cov: Float[Array, "nx nx"]
    Q: Float[Array, "nw nw"]
    R: Float[Array, "ny ny"]
    weights: Float[Array, "*ny"]


@functools.cache
def _spans(shapes: Shapes) -> list[slice]:
    ends = itertools.accumulate(map(math.prod, shapes), initial=0)
    return list(itertools.starmap(slice, itertools.pairwise(ends)))


@jax.tree_util.register_pytree_node_class
class Estimate:
    """What is known after one step. After `scan` or `vmap`, each part has their leading axes.

    The parts share one array, as a call from Python pays for each that it returns. Outside a
    transformation they are NumPy views of it.
    """

    __slots__ = ("_layout", "_shapes", "_values")

    def __init__(
        self, values: Float[Array, "*batch size"], shapes: Shapes, layout: Layout | None = None
    ) -> None:
        self._values, self._shapes = values, shapes
        self._layout = layout  # of R, if only its blocks are held

    @classmethod
    def of(cls, shown: Shown, status: Int[Array, ""]) -> "Estimate":
        parts = [*jax.tree.leaves(shown), status]
        values = jnp.concatenate([part.ravel().astype(parts[0].dtype) for part in parts])
        layout = shown.R.layout if isinstance(shown.R, BlockDiagonal) else None
        return cls(values, tuple(part.shape for part in parts), layout)

    def _part(self, index: int) -> Any:
        values: Any = self._values if is_traced(self._values) else np.asarray(self._values)
        part, shape = values[..., _spans(self._shapes)[index]], self._shapes[index]
        return part if len(shape) == 1 else part.reshape(values.shape[:-1] + shape)

    @property
    def mean(self) -> Float[Array, "*batch nx"]:
        """Of the state. With a lag, that of so many steps ago."""
        return self._part(0)

    @property
    def cov(self) -> Float[Array, "*batch nx nx"]:
        """Of the state."""
        return self._part(1)

    @property
    def std(self) -> Float[Array, "*batch nx"]:
        """The standard deviation of each entry of the state."""
        return self.cov.diagonal(axis1=-2, axis2=-1) ** 0.5

    def interval(self, level: float = 0.9) -> tuple[Array, Array]:
        """The lower and upper ends of a central interval for each entry of the state."""
        return States(self.mean, self.cov).interval(level)

    @property
    def Q(self) -> Float[Array, "*batch nw nw"]:
        """As the newest step was filtered with it, whatever the lag. So are R and the weights."""
        return self._part(2)

    @property
    def R(self) -> Float[Array, "*batch ny ny"]:
        """As the newest step was filtered with it."""
        R = self._part(3)
        return R if self._layout is None else BlockDiagonal(R, self._layout).array()

    @property
    def weights(self) -> Float[Array, "*batch"] | Float[Array, "*batch ny"]:
        """The Student-t weight of the row, or of each of its entries."""
        return self._part(4)

    @property
    def outliers(self) -> Bool[Array, "*batch"] | Bool[Array, "*batch ny"]:
        """Where the weight is below one third."""
        return self.weights < OUTLIER_WEIGHT

    @property
    def status(self) -> Int[Array, "*batch"]:
        """`Status.CONVERGED`, or `NOT_FINITE` or `INVALID_INPUT`.

        After either of those the other parts are NaN, and the filter's state is as it was.
        """
        return self._part(5).astype(np.int32)

    def tree_flatten(self) -> tuple[tuple[Array], tuple[Shapes, Layout | None]]:
        return (self._values,), (self._shapes, self._layout)

    @classmethod
    def tree_unflatten(
        cls, form: tuple[Shapes, Layout | None], children: tuple[Array]
    ) -> "Estimate":
        (values,), (shapes, layout) = children, form
        return cls(values, shapes, layout)

    def __repr__(self) -> str:
        return f"Estimate(mean of shape {jnp.shape(self._values)[:-1] + self._shapes[0]})"
