"""What the live filter returns at each step.

A call from Python pays for each array that it returns. So the parts of an `Estimate` are raveled
into one array, and each property cuts its part out again.
"""

import functools
import itertools
import math
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Float, Int

from .._core import States
from .._core.algebra import BlockDiagonal, Layout, Matrices
from .._core.checks import is_traced
from .._core.noise.posterior import OUTLIER_WEIGHT

Shapes = tuple[tuple[int, ...], ...]
"""The shape of each part of one estimate."""

# The order of the parts in the array: that of `EstimateParts`, and then the status.
_MEAN, _COV, _Q, _R, _WEIGHTS, _STATUS = range(6)


class EstimateParts(NamedTuple):
    """The numbers of an `Estimate`, before they are packed."""

    mean: Float[Array, " nx"]
    cov: Float[Array, "nx nx"]
    Q: Float[Array, "nw nw"]
    R: Matrices  # for many sensors, a `BlockDiagonal`
    weights: Float[Array, "*ny"]


@functools.cache
def _slices_of(shapes: Shapes) -> list[slice]:
    """Return where each part lies in the array."""
    boundaries = itertools.accumulate(map(math.prod, shapes), initial=0)
    return [slice(start, stop) for start, stop in itertools.pairwise(boundaries)]


@jax.tree_util.register_pytree_node_class
class Estimate:
    """The state and the noise as estimated by one `Filter.step`.

    After `scan` or `vmap`, each attribute has their leading axes. The values are packed into one
    array, because each array that a call returns to Python costs time. Outside a JAX
    transformation, the attributes are NumPy views of that array.
    """

    __slots__ = ("_layout", "_shapes", "_values")

    def __init__(
        self, values: Float[Array, "*batch size"], shapes: Shapes, layout: Layout | None = None
    ) -> None:
        self._values = values
        self._shapes = shapes
        self._layout = layout  # of R, if only its blocks are held

    @classmethod
    def of(cls, parts: EstimateParts, status: Int[Array, ""]) -> "Estimate":
        arrays = [*jax.tree.leaves(parts), status]
        values = jnp.concatenate([array.ravel().astype(parts.mean.dtype) for array in arrays])
        layout = parts.R.layout if isinstance(parts.R, BlockDiagonal) else None
        return cls(values, tuple(array.shape for array in arrays), layout)

    def _part(self, index: int) -> Array:
        """Return one part. Concrete values are cut in NumPy, which compiles nothing."""
        values = self._values
        if not is_traced(values):
            values = np.asarray(values)  # type: ignore[assignment]
        raveled = values[..., _slices_of(self._shapes)[index]]
        shape = self._shapes[index]
        return raveled if len(shape) == 1 else raveled.reshape(values.shape[:-1] + shape)

    @property
    def mean(self) -> Float[Array, "*batch nx"]:
        """The mean of the state. With a lag, this is the smoothed state of `lag` steps ago."""
        return self._part(_MEAN)

    @property
    def cov(self) -> Float[Array, "*batch nx nx"]:
        """The covariance of the state, at the same step as `mean`."""
        return self._part(_COV)

    @property
    def std(self) -> Float[Array, "*batch nx"]:
        """The standard deviation of each entry of the state."""
        return self.cov.diagonal(axis1=-2, axis2=-1) ** 0.5

    def interval(self, level: float = 0.9) -> tuple[Array, Array]:
        """Return the lower and upper ends of a central interval for each entry of the state.

        The interval has the probability `level`.
        """
        return States(self.mean, self.cov).interval(level)

    @property
    def Q(self) -> Float[Array, "*batch nw nw"]:
        """The process noise covariance used in the newest step, whatever the lag."""
        return self._part(_Q)

    @property
    def R(self) -> Float[Array, "*batch ny ny"]:
        """The measurement noise covariance used in the newest step, whatever the lag."""
        R = self._part(_R)
        return R if self._layout is None else BlockDiagonal(R, self._layout).array()

    @property
    def weights(self) -> Float[Array, "*batch"] | Float[Array, "*batch ny"]:
        """The Student-t weight of the newest row, or of each of its entries, whatever the lag."""
        return self._part(_WEIGHTS)

    @property
    def outliers(self) -> Bool[Array, "*batch"] | Bool[Array, "*batch ny"]:
        """The outlier flags: True where `weights` is below one third."""
        return self.weights < OUTLIER_WEIGHT

    @property
    def status(self) -> Int[Array, "*batch"]:
        """The step's `Status`: `CONVERGED` on success, and else `NOT_FINITE` or `INVALID_INPUT`.

        After a failure the estimated values are NaN, and the filter's state is unchanged.
        """
        return self._part(_STATUS).astype(np.int32)

    def tree_flatten(self) -> tuple[tuple[Array], tuple[Shapes, Layout | None]]:
        return (self._values,), (self._shapes, self._layout)

    @classmethod
    def tree_unflatten(
        cls, static: tuple[Shapes, Layout | None], children: tuple[Array]
    ) -> "Estimate":
        (values,) = children
        shapes, layout = static
        return cls(values, shapes, layout)

    def __repr__(self) -> str:
        batch_shape = jnp.shape(self._values)[:-1]
        return f"Estimate(mean of shape {batch_shape + self._shapes[_MEAN]})"
