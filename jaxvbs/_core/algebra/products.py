"""Products, and the parts of a matrix."""

import abc
import functools
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, Bool, Float, Shaped

from ..tracing import loops
from ..tracing.device import on_cpu
from .sizes import UNROLLED, is_small

LIBRARY_SUM = 4096
"""XLA hands a sum over this many entries to a library."""

PLAIN_SUM = 32
"""XLA splits a longer sum in two, and stores its terms. Its matrix-vector kernel is then faster."""

FEW_TERMS = 0 if jax.__version_info__ < (0, 11) else 16
"""So many outer products are added in one kernel. More run out of registers.

On JAX 0.10 a loop over them is the faster.
"""

Square = Float[Array, "n n"]

Matrices = Float[Any, "*T n n"]
"""An array, or a `BlockDiagonal`. `block_matrices.py` extends the functions that take these."""


times = functools.partial(jnp.matmul, precision=lax.Precision.HIGHEST)
"""The library's product, for long arrays outside the scans."""


class Operator(abc.ABC):
    """A matrix that `dot` multiplies in its own way."""

    @property
    @abc.abstractmethod
    def T(self) -> "Operator": ...

    @abc.abstractmethod
    def array(self) -> Array: ...

    @abc.abstractmethod
    def times(self, X: Float[Any, "n k"]) -> Float[Any, "n k"]: ...


def dot(*factors: Any) -> Array:
    """The product of matrices, from the right. The last factor may be a vector.

    The rows of the right factor fill the vector lanes, so it should be wide, and not a transpose.
    """
    return functools.reduce(lambda b, a: _product(a, b), reversed(factors))


def _product(a: Float[Any, "i j"], b: Float[Any, "j *k"]) -> Float[Array, "i *k"]:
    if isinstance(a, Operator) and isinstance(b, Operator):
        return a.times(b)
    if isinstance(a, Operator):
        return a.times(b.reshape(len(b), -1)).reshape(b.shape)
    if isinstance(b, Operator):
        return _product(b.T, a.T).T
    thin = on_cpu() and len(a) * b.size < LIBRARY_SUM
    if len(b) > PLAIN_SUM or not (thin or is_small(a, b)):
        return times(a, b)
    if len(a) * b.size >= LIBRARY_SUM:
        return _product_in_parts(a, b)
    # Axes of length one, as reverse mode would store a full broadcast for every step.
    a, b = lax.expand_dims(a, range(2, b.ndim + 1)), lax.expand_dims(b, [0])
    return lax.reduce_sum(lax.mul(a, b), (1,))


def _product_in_parts(a: Float[Array, "i j"], b: Float[Array, "j k"]) -> Float[Array, "i k"]:
    if len(b) <= FEW_TERMS:
        a, b = lax.optimization_barrier((a, b))  # or each term would work them out again
        return functools.reduce(lax.add, (a[:, k, None] * b[None, k] for k in range(len(b))))
    terms = min(8, (LIBRARY_SUM - 1) // (len(a) * b.shape[1]))
    first = len(b) % terms or terms

    def add(total: Array, parts: list[Array]) -> tuple[Array, None]:
        return total + _product(parts[0].T, parts[1]), None

    rest = [x[first:].reshape(-1, terms, x.shape[1]) for x in (a.T, b)]
    return loops.scan(add, _product(a[:, :first], b[:first]), rest)[0]


@functools.singledispatch
def row_sums(a: Float[Any, "*T n"]) -> Float[Array, "*T"]:
    """Of short rows. XLA would hand a sum to a library, which takes time and memory for each."""
    if a.shape[-1] > UNROLLED:
        return a.sum(axis=-1)
    return _unrolled_sums(a)


@jax.custom_jvp
def _unrolled_sums(a: Float[Array, "*T n"]) -> Float[Array, "*T"]:
    return functools.reduce(lax.add, (a[..., i] for i in range(a.shape[-1])))


# The transpose of each slice would be a kernel.
_unrolled_sums.defjvps(lambda tangent, *_: tangent.sum(axis=-1))


def flat(a: Array) -> Float[Array, " n"]:
    """For a sum over all of a long array. Given its short rows, the library takes one at a time."""
    return lax.optimization_barrier(a.ravel())


def outer(a: Shaped[Any, "*T n"], b: Shaped[Any, "*T m"]) -> Array:
    return a[..., :, None] * b[..., None, :]


@functools.singledispatch
def outer_like(a: Matrices, u: Float[Array, "*T n"], v: Float[Array, "*T n"]) -> Matrices:
    """u vᵀ, in the entries that the matrix a holds."""
    return outer(u, v)


@functools.singledispatch
def plus_diagonal(a: Matrices, entries: Float[Array, " n"]) -> Matrices:
    return a + entries[:, None] * np.eye(len(a), dtype=a.dtype)


def rescaled(cov: Matrices, factors: Float[Array, "*T n"]) -> Matrices:
    """The covariance of a noise whose entries are multiplied by these factors."""
    if cov.ndim > factors.ndim + 1:
        factors = factors[None]
    elif cov.ndim <= factors.ndim:
        cov = with_time_axis(cov)
    return cov * outer_like(cov, factors, factors)


@functools.singledispatch
def with_time_axis(a: Float[Any, "*T n m"]) -> Float[Any, "#T n m"]:
    """A constant matrix gets one of length 1."""
    return jnp.array(a, ndmin=3)


@functools.singledispatch
def over_steps(a: Matrices, steps: int) -> Matrices:
    """A constant matrix is repeated for so many steps."""
    return jnp.broadcast_to(a, (steps, *a.shape[-2:]))


@functools.singledispatch
def diagonal(a: Matrices) -> Float[Array, "*T n"]:
    n = a.shape[-1]
    return lax.slice_in_dim(a.reshape(*a.shape[:-2], n * n), 0, n * n, n + 1, axis=-1)


@functools.singledispatch
def symmetrize(a: Matrices) -> Matrices:
    return (a + a.mT) / 2


def block_diagonal(*blocks: Float[Array, "*T _ _"]) -> Float[Array, "*T _ _"]:
    """Each block may have a time axis, or not."""
    xp: Any = np if all(isinstance(block, np.ndarray) for block in blocks) else jnp
    batch = jnp.broadcast_shapes(*(block.shape[:-2] for block in blocks))
    rows, start, width = [], 0, sum(block.shape[-1] for block in blocks)
    for block in blocks:
        margins = start, width - (start := start + block.shape[-1])
        row = xp.pad(block, [(0, 0)] * (block.ndim - 1) + [margins])
        rows.append(xp.broadcast_to(row, batch + row.shape[-2:]))
    return xp.concatenate(rows, axis=-2)


def side_by_side(
    means: Float[Array, "parts *T n"], covs: Float[Array, "parts *T n n"]
) -> tuple[Float[Array, "*T parts*n"], Float[Array, "*T parts*n parts*n"]]:
    """The joint moments of independent parts."""
    (parts, *lead, n), means = means.shape, jnp.moveaxis(means, 0, -2)
    own = np.eye(parts, dtype=bool).reshape(*[1] * len(lead), parts, 1, parts, 1)
    blocks = jnp.where(own, jnp.moveaxis(covs, 0, -3)[..., None, :], 0)
    return means.reshape(*lead, parts * n), blocks.reshape(*lead, parts * n, parts * n)


def restrict(a: Square, keep: Bool[Array, " n"]) -> Square:
    """Replace the rows and columns that are not kept by those of the identity."""
    return jnp.where(outer(keep, keep), a, np.eye(len(a), dtype=a.dtype))
