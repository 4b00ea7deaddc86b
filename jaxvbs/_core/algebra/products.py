"""Matrix products, sums, and the parts of a matrix.

`dot` computes a small product as an elementwise multiplication and a sum,

    (A B)ᵢⱼ = Σₖ Aᵢₖ Bₖⱼ,

which XLA compiles into the kernel of the scan around it. A large product goes to the library.

The functions under `singledispatch` are written here for arrays. `block_matrices.py` extends
them to a `BlockDiagonal`. Constants such as the identity are NumPy's, so that they add no
operation to the traced program.
"""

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
"""XLA hands a sum over an array of this many entries to a library."""

PLAIN_SUM = 32
"""The longest inner dimension of an elementwise product.

XLA splits a longer sum in two, and stores its terms. Its matrix-vector kernel is then faster.
"""

FEW_TERMS = 0 if jax.__version_info__ < (0, 11) else 16
"""The most outer products that are added in one kernel. More would run out of registers.

On JAX 0.10 a loop over them is faster.
"""

TERMS_PER_TURN = 8
"""The most outer products that one turn of that loop adds. More mean fewer, but larger, turns."""

Square = Float[Array, "n n"]

Matrices = Float[Any, "*T n n"]
"""An array or a `BlockDiagonal`. A function that takes either returns the same kind."""


times = functools.partial(jnp.matmul, precision=lax.Precision.HIGHEST)
"""The library's product, for long arrays outside the scans.

By default a GPU or TPU would multiply float32 in reduced precision.
"""


class Operator(abc.ABC):
    """A square matrix with a structure, which `dot` uses to multiply it with less work."""

    @property
    @abc.abstractmethod
    def T(self) -> "Operator":
        """The transpose, which keeps the structure."""

    @abc.abstractmethod
    def array(self) -> Float[Array, "n n"]:
        """Return the dense matrix."""

    @abc.abstractmethod
    def times(self, X: Float[Array, "n k"]) -> Float[Array, "n k"]:
        """Return the product of this matrix and X."""


def dot(*factors: Any) -> Array:
    """Return the product of matrices, which is taken from the right.

    Each factor is an array or an `Operator`, and the last may be a vector. The rows of the right
    factor fill the vector lanes, so that factor should be wide, and should not be a transpose.
    """
    product = factors[-1]
    for factor in reversed(factors[:-1]):
        product = _product(factor, product)
    return product


def _product(left: Array | Operator, right: Array | Operator) -> Array:
    if isinstance(left, Operator):
        if isinstance(right, Operator):  # two `BlockDiagonal`s, whose product is a third
            return left.times(right)  # type: ignore[arg-type]
        columns = right.reshape(len(right), -1)
        return left.times(columns).reshape(right.shape)
    if isinstance(right, Operator):
        return _product(right.T, left.T).T
    return _dense_product(left, right)


def _dense_product(left: Float[Array, "i j"], right: Float[Array, "j *k"]) -> Float[Array, "i *k"]:
    """Return the product of two arrays, in the way that is fastest for their sizes."""
    multiplications = len(left) * right.size
    is_thin = on_cpu() and multiplications < LIBRARY_SUM
    if len(right) > PLAIN_SUM or not (is_thin or is_small(left, right)):
        return times(left, right)
    if multiplications >= LIBRARY_SUM:
        return _product_in_parts(left, right)
    # The new axes have length one, as reverse mode would store a full broadcast for every step.
    left_terms = lax.expand_dims(left, range(2, right.ndim + 1))
    right_terms = lax.expand_dims(right, [0])
    return lax.reduce_sum(lax.mul(left_terms, right_terms), (1,))


def _product_in_parts(left: Float[Array, "i j"], right: Float[Array, "j k"]) -> Float[Array, "i k"]:
    """Return the product as a sum of parts, each too small for XLA to hand to a library.

    The inner dimension is divided: into single outer products if it is short, and otherwise into
    equal parts for a loop, after a first part that takes the remainder.
    """
    inner = len(right)
    if inner <= FEW_TERMS:
        # Without the barrier, each term would compute both factors again.
        left, right = lax.optimization_barrier((left, right))
        outer_products = (left[:, k, None] * right[None, k] for k in range(inner))
        return functools.reduce(lax.add, outer_products)

    result_size = len(left) * right.shape[1]
    terms_per_part = min(TERMS_PER_TURN, (LIBRARY_SUM - 1) // result_size)
    first_terms = inner % terms_per_part or terms_per_part

    def later_parts(factor: Float[Array, "j m"]) -> Float[Array, "parts terms m"]:
        return factor[first_terms:].reshape(-1, terms_per_part, factor.shape[1])

    def add_part(total: Array, part: tuple[Array, Array]) -> tuple[Array, None]:
        left_columns, right_rows = part
        return total + _product(left_columns.T, right_rows), None

    parts = (later_parts(left.T), later_parts(right))
    first_product = _product(left[:, :first_terms], right[:first_terms])
    product, _ = loops.scan(add_part, first_product, parts)
    return product


@functools.singledispatch
def row_sums(array: Float[Any, "*T n"]) -> Float[Array, "*T"]:
    """Return the sums over the last axis of an array or a `BlockDiagonal`.

    Short rows are added column by column. XLA would hand their sum to a library, which takes
    time and memory for each row.
    """
    if array.shape[-1] > UNROLLED:
        return array.sum(axis=-1)
    return _unrolled_sums(array)


@jax.custom_jvp
def _unrolled_sums(array: Float[Array, "*T n"]) -> Float[Array, "*T"]:
    columns = (array[..., i] for i in range(array.shape[-1]))
    return functools.reduce(lax.add, columns)


# The derivative is a plain sum, as in reverse mode the transpose of each slice would be a kernel.
_unrolled_sums.defjvps(lambda tangent, *_: tangent.sum(axis=-1))


def flat(array: Array) -> Float[Array, " n"]:
    """Return a long array as a vector, for a sum over all of its entries.

    Given the array's short rows, the library would sum one row at a time. The barrier keeps XLA
    from undoing the reshape.
    """
    return lax.optimization_barrier(array.ravel())


def outer(u: Shaped[Any, "*T n"], v: Shaped[Any, "*T m"]) -> Shaped[Array, "*T n m"]:
    """Return u vᵀ for each step. NumPy arrays give a NumPy array, and booleans a logical and."""
    return u[..., :, None] * v[..., None, :]


@functools.singledispatch
def outer_like(matrix: Matrices, u: Float[Array, "*T n"], v: Float[Array, "*T n"]) -> Matrices:
    """Return u vᵀ, in only those entries that `matrix` stores. An array stores all."""
    return outer(u, v)


@functools.singledispatch
def plus_diagonal(matrix: Matrices, entries: Float[Array, " n"]) -> Matrices:
    """Return matrix + diag(entries)."""
    return matrix + entries[:, None] * np.eye(len(matrix), dtype=matrix.dtype)


def rescaled(cov: Matrices, factors: Float[Array, "*T n"]) -> Matrices:
    """Return D cov D with D = diag(factors): the covariance of a noise whose entries are scaled.

    Either argument may have a time axis that the other lacks.
    """
    if cov.ndim > factors.ndim + 1:
        factors = factors[None]
    elif cov.ndim <= factors.ndim:
        cov = with_time_axis(cov)
    return cov * outer_like(cov, factors, factors)


@functools.singledispatch
def with_time_axis(matrix: Matrices) -> Matrices:
    """Return the matrix with a leading time axis, which for a constant matrix has length 1."""
    return jnp.array(matrix, ndmin=3)


@functools.singledispatch
def over_steps(matrix: Matrices, steps: int) -> Matrices:
    """Return the matrix with a time axis of length `steps`. A constant matrix is repeated."""
    return jnp.broadcast_to(matrix, (steps, *matrix.shape[-2:]))


@functools.singledispatch
def diagonal(matrix: Matrices) -> Float[Array, "*T n"]:
    """Return the diagonal by a strided slice, as an index array is slow in a scan's body."""
    n = matrix.shape[-1]
    entries = matrix.reshape(*matrix.shape[:-2], n * n)
    return lax.slice_in_dim(entries, 0, n * n, stride=n + 1, axis=-1)


@functools.singledispatch
def symmetrize(matrix: Matrices) -> Matrices:
    return (matrix + matrix.mT) / 2


def block_diagonal(*blocks: Float[Array | np.ndarray, "*T _ _"]) -> Float[Array, "*T _ _"]:
    """Return the dense matrix with these blocks along its diagonal, in NumPy if they all are.

    A block need not be square, and may have a time axis that the others lack.
    """
    xp = np if all(isinstance(block, np.ndarray) for block in blocks) else jnp
    leading_shape = jnp.broadcast_shapes(*(block.shape[:-2] for block in blocks))
    width = sum(block.shape[-1] for block in blocks)
    block_rows = []
    columns_before = 0
    for block in blocks:
        columns_after = width - columns_before - block.shape[-1]
        padding = [(0, 0)] * (block.ndim - 1) + [(columns_before, columns_after)]
        block_row = xp.pad(block, padding)
        block_rows.append(xp.broadcast_to(block_row, leading_shape + block_row.shape[-2:]))
        columns_before += block.shape[-1]
    return xp.concatenate(block_rows, axis=-2)


def side_by_side(
    means: Float[Array, "parts *T n"], covs: Float[Array, "parts *T n n"]
) -> tuple[Float[Array, "*T parts*n"], Float[Array, "*T parts*n parts*n"]]:
    """Return the joint mean and the block-diagonal covariance of independent parts."""
    parts, *leading_shape, n = means.shape
    size = parts * n
    joint_mean = jnp.moveaxis(means, 0, -2)
    # The last four axes are the row's part, the row within it, and the same for the column.
    unit_axes = (1,) * len(leading_shape)
    is_same_part = np.eye(parts, dtype=bool).reshape(*unit_axes, parts, 1, parts, 1)
    joint_cov = jnp.where(is_same_part, jnp.moveaxis(covs, 0, -3)[..., None, :], 0)
    return joint_mean.reshape(*leading_shape, size), joint_cov.reshape(*leading_shape, size, size)


def restrict(matrix: Square, keep: Bool[Array | np.ndarray, " n"]) -> Square:
    """Return the matrix with the rows and columns that are not kept taken from the identity.

    The result can be factored or inverted in the place of the kept block, whose size is not known
    while tracing.
    """
    return jnp.where(outer(keep, keep), matrix, np.eye(len(matrix), dtype=matrix.dtype))
