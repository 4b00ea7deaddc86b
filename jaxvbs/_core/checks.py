"""The checks on a user's inputs, and the boundary between concrete and traced values.

Each check is stated once, as a `Rule`. On a concrete value NumPy evaluates it, and `enforce` raises
at once. On a traced value JAX evaluates it, and `all_hold` brings it into the result's status. A
callback could raise there too, but it would break `jax.export` and the compilation cache.

The `as_` functions turn an argument into an array. They keep a concrete value in NumPy for as long
as they can, as each JAX operation outside `jit` compiles a program.
"""

import functools
from collections.abc import Callable, Iterable, Iterator
from typing import Any, NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jax.typing import DTypeLike
from jaxtyping import Array, ArrayLike, Bool, Float, PyTree

from .algebra import UNROLLED, diagonal, one_by_one
from .algebra.sizes import unrolls

SYMMETRY_TOLERANCE = 1e-4
"""How far two mirrored correlations may differ. It passes rounding, and catches a wrong entry."""

SEMIDEFINITE_POWER = 0.6
"""A correlation matrix counts as semidefinite if no eigenvalue is below -ε to this power.

That is 4e-10 in float64 and 7e-5 in float32. A higher power would refuse more of the singular
matrices that a user has computed with rounding, and a lower one would pass more wrong ones.
"""

MOST_SHOWN = 6
"""The most numbers that an error message quotes, so that it stays short."""

Truth = bool | np.bool_ | Bool[Array, ""]


# Concrete and traced values


def is_traced(value: PyTree) -> bool:
    """Return whether any leaf is being traced, so that its numbers are not known."""
    return any(isinstance(leaf, jax.core.Tracer) for leaf in jax.tree.leaves(value))


def is_transformed(value: PyTree) -> bool:
    """Return whether `value` is traced, or `jit` is tracing the caller.

    Under `jit` even a new array is traced, which is how this tells.
    """
    new_array = jax.device_put(0)  # `jnp.zeros` would compile a program
    return is_traced((value, new_array))


def is_concrete(value: PyTree) -> bool:
    """Return whether all leaves are concrete arrays. Under a transformation they may not be."""
    return not is_traced(value) and all(map(eqx.is_array, jax.tree.leaves(value)))


def namespace(value: PyTree) -> tuple[PyTree, Any]:
    """Return the value, and the module with which to compute on it, which callers name `xp`.

    That is `jax.numpy` if any leaf is traced. Otherwise it is NumPy, which compiles nothing, and
    the leaves are returned as NumPy arrays.
    """
    if is_traced(value):
        return value, jnp
    return jax.tree.map(np.asarray, value), np


def namespace_without_gradient(array: PyTree) -> tuple[PyTree, Any]:
    """Return the same as `namespace`, for a value that no derivative should go through."""
    value, xp = namespace(array)
    if xp is np:
        return value, xp
    return jax.lax.stop_gradient(value), xp


# Rules


class Rule(NamedTuple):
    """A condition on the inputs.

    Attributes:
        holds: A truth value, concrete or traced. For a traced array it may be a function that
            returns one. `enforce` skips such a function, so the test is traced only if `all_hold`
            needs it.
        message: The error to raise if the condition is known to be false.
    """

    holds: Any
    message: str


def enforce(rules: Iterable[Rule]) -> None:
    """Raise a `ValueError` for the first rule that is known to be broken."""
    for rule in rules:
        is_known = not callable(rule.holds) and not is_traced(rule.holds)
        if is_known and not rule.holds:
            raise ValueError(rule.message)


def all_hold(rules: Iterable[Rule]) -> Bool[Array, ""]:
    """Return whether every rule holds, as an array that may be traced."""
    verdict = jnp.array(True)
    for rule in rules:
        holds = rule.holds() if callable(rule.holds) else rule.holds
        verdict = verdict & holds
    return verdict


def on_values(array: Array, test: Callable[[Array, Any], Truth], message: str) -> Rule:
    """Return the rule that `test(array, xp)` is true. A traced test waits for `all_hold`."""

    def holds() -> Truth:
        return test(*namespace_without_gradient(array))

    return Rule(holds if is_traced(array) else holds(), message)


# Arguments as arrays


def as_numbers(name: str, value: object) -> Any:
    """Return real numbers as a JAX array if they are one or are traced, and else as NumPy's.

    A NumPy array keeps its full precision. Masked entries and pandas' missing values become NaN.
    Here and below, `name` is what an error calls the argument.
    """
    is_jax = is_traced(value) or isinstance(value, jax.Array)
    array = jnp.asarray(value) if is_jax else _as_numpy(name, value)
    if array.dtype.kind not in "biuf":
        raise TypeError(f"{name} must hold real numbers, but its dtype is {array.dtype}.")
    if isinstance(value, np.ma.MaskedArray):
        return np.where(value.mask, np.nan, array)
    return array


def _as_numpy(name: str, value: object) -> np.ndarray:
    try:
        if hasattr(value, "to_numpy") and np.asarray(value).dtype == object:
            value = value.to_numpy(dtype=float, na_value=np.nan)
        array = np.asarray(value)
        return array.astype(float) if array.dtype == object else array
    except (TypeError, ValueError) as error:
        raise TypeError(f"{name} must be a regular array of numbers: {error}") from None


def as_array(name: str, value: object) -> Array:
    """Return a floating-point JAX array.

    A floating-point array keeps its dtype. Integers and Python's numbers and lists state no
    precision, so they get JAX's default, and a single number adapts to the arrays that it meets.
    """
    array = as_numbers(name, value)
    if array.dtype.kind != "f" or isinstance(value, float | list | tuple):
        return _as_default_float(array)
    return jnp.asarray(array) if is_traced(array) else _concrete(array)


def _as_default_float(array: Array) -> Array:
    """Return the array in floating point. A concrete scalar is weakly typed, like a `float`."""
    if is_traced(array):
        return array if array.dtype.kind == "f" else array * 1.0
    with jax.ensure_compile_time_eval():
        return jax.device_put(np.array(array, float) if array.ndim else float(array))


def _concrete(array: Array | np.ndarray) -> Array:
    """Return a JAX array that is concrete even inside a user's `jit`, so that it can be checked."""
    with jax.ensure_compile_time_eval():
        return array if isinstance(array, jax.Array) else as_type(array, array.dtype)


def as_type(array: ArrayLike, dtype: DTypeLike) -> Array:
    """Return `jnp.asarray(array, dtype)`, but compile nothing for what is not yet on a device."""
    if isinstance(array, jax.Array):
        return jnp.asarray(array, dtype)
    return jax.device_put(np.array(array, dtype))  # a copy, as the device may share its memory


def reshaped(array: Array, shape: tuple[int, ...]) -> Array:
    """Return the array in another shape, and still concrete if it was."""
    if is_traced(array):
        return array.reshape(shape)
    # NumPy does it, as inside `shard_map` JAX cannot compute on a constant at compile time.
    return _concrete(np.asarray(array).reshape(shape))


def as_scalar(name: str, value: object) -> Float[Array, ""]:
    array = as_array(name, value)
    if array.ndim:
        raise ValueError(f"{name} must be one number, but has shape {array.shape}.")
    return array


def as_matrix(name: str, value: object) -> Float[Array, "*T n m"]:
    """Return a matrix, with or without a leading time axis. A number is a 1 × 1 matrix."""
    array = as_array(name, value)
    if array.size == 1 and array.ndim < 2:
        return reshaped(array, (1, 1))
    if array.ndim not in (2, 3) or 0 in array.shape[-2:]:
        remedy = (
            "Write a row as (1, n), a column as (n, 1), and one number for each step as (n, 1, 1)."
            if array.ndim == 1
            else "For a batch, use jax.vmap or smooth_batch."
        )
        raise ValueError(
            f"{name} must be a matrix, or matrices along one leading time axis, "
            f"but has shape {array.shape}. {remedy}"
        )
    return array


def as_square(name: str, value: object) -> Float[Array, "*T n n"]:
    array = as_matrix(name, value)
    if array.shape[-1] != array.shape[-2]:
        raise ValueError(f"{name} must be square, but has shape {array.shape}.")
    return array


def positive_integer(name: str, value: object) -> int:
    if isinstance(value, bool) or not isinstance(value, int | np.integer) or value < 1:
        raise ValueError(f"{name} must be a positive Python integer, but is {value!r}.")
    return int(value)


# Rules on values


def every(holds: Bool[ArrayLike, "..."], message: str) -> Rule:
    """Return the rule that all entries of `holds` are true.

    `message` has a place, {}, for the index of the first entry that is false.
    """
    truths, xp = namespace(holds)
    first_failure = np.argmin(truths) if xp is np and truths.size else ""
    return Rule(truths.all(), message.format(first_failure))


def finite(name: str, array: Array) -> Rule:
    message = f"{name} must be finite, but holds NaN or infinity."
    return on_values(array, lambda value, xp: xp.isfinite(value).all(), message)


def no_infinity(name: str, array: Array) -> Rule:
    message = f"{name} holds an infinity. Mark missing values as NaN."
    return on_values(array, lambda value, xp: ~xp.isinf(value).any(), message)


def above(
    name: str, number: Array, bound: float, why: str = "", *, inclusive: bool = False
) -> Rule:
    """Return the rule that each entry is finite and above `bound`, which `why` may explain."""
    value, xp = namespace_without_gradient(number)
    shown = "" if xp is jnp or value.size > MOST_SHOWN else f", but is {value}"
    relation = "at least" if inclusive else "greater than"
    is_above = value >= bound if inclusive else value > bound
    holds = is_above & xp.isfinite(value)
    return Rule(holds.all(), f"{name} must be finite and {relation} {bound}{why}{shown}.")


def covariance(
    name: str, array: Float[Array, "*T d d"], *, definite: str | None = None
) -> Iterator[Rule]:
    """Yield the rules that a covariance is finite, symmetric and positive semidefinite.

    They are tested on the correlation matrix, so that the tolerances have no units.

    Args:
        name: What an error calls the matrix.
        array: The covariance, which may have leading axes.
        definite: If the matrix must not be singular, the remedy for the error to suggest.
    """
    eps = np.finfo(array.dtype).eps
    # A margin is added to the diagonal before it is factored. A positive one lets a singular matrix
    # pass. The negative one, of the size of the rounding error, makes sure that it fails.
    semidefinite_margin = eps**SEMIDEFINITE_POWER
    margin = -2 * array.shape[-1] * eps if definite else semidefinite_margin
    if is_traced(array):  # one test stands for all, as each would be compiled
        yield on_values(array, functools.partial(_is_covariance, margin), "")
        return
    yield finite(name, array)
    correlations = _correlations(np.asarray(array), np)
    yield Rule(_is_symmetric(correlations, np), f"{name} must be symmetric, but is not.")
    required = "definite" if definite else "semidefinite"
    yield Rule(
        _is_definite(correlations, semidefinite_margin, np),
        f"{name} must be positive {required}, but has a negative eigenvalue.",
    )
    if definite:
        message = f"{name} must be positive definite, but is singular. {definite}"
        yield Rule(_is_definite(correlations, margin, np), message)


def _is_covariance(margin: float, cov: Float[Array, "*T d d"], xp: Any) -> Truth:
    """Return all tests of a covariance in one. A NaN or an infinity fails that of symmetry."""
    correlations = _correlations(cov, xp)
    return _is_symmetric(correlations, xp) & _is_definite(correlations, margin, xp)


def _correlations(cov: Float[Array | np.ndarray, "*T d d"], xp: Any) -> Float[Array, "*T d d"]:
    """Return the matrix scaled by its standard deviations. One that is zero counts as 1."""
    variances = diagonal(cov) if xp is jnp else np.diagonal(cov, axis1=-2, axis2=-1)
    deviations = xp.sqrt(xp.abs(variances))
    scales = xp.where(deviations > 0, deviations, 1)
    return cov / scales[..., :, None] / scales[..., None, :]


def _is_symmetric(correlations: Float[Array, "*T d d"], xp: Any) -> Bool[Array, ""]:
    return (xp.abs(correlations - correlations.mT) <= SYMMETRY_TOLERANCE).all()


def _is_definite(correlations: Float[Array, "*T d d"], margin: float, xp: Any) -> Truth:
    """Return whether the matrix, with `margin` added to its diagonal, has a Cholesky factor."""
    d = correlations.shape[-1]
    shift = np.array(margin * np.eye(d), correlations.dtype, ndmin=correlations.ndim)
    shifted = correlations + shift
    if xp is np:
        try:
            return np.isfinite(np.linalg.cholesky(shifted)).all()
        except np.linalg.LinAlgError:
            return False
    if d > UNROLLED or (d > 2 and not unrolls()):
        factor = functools.partial(jax.lax.linalg.cholesky, symmetrize_input=False)
        return jnp.isfinite(one_by_one(factor, shifted)).all()
    return _has_positive_pivots(shifted)


def _has_positive_pivots(matrices: Float[Array, "*T d d"]) -> Bool[Array, ""]:
    """Return whether all pivots are positive, in an unrolled elimination of all steps at once."""
    are_positive: Truth = True
    remainder = matrices
    while remainder.shape[-1]:
        pivot = remainder[..., :1, :1]
        are_positive &= pivot > 0
        trailing_block = remainder[..., 1:, 1:]
        column_times_row = remainder[..., 1:, :1] * remainder[..., :1, 1:]
        remainder = trailing_block - column_times_row / jnp.where(pivot > 0, pivot, np.inf)
    return jnp.all(are_positive)
