"""The boundary between concrete and traced values, and the rules on inputs.

A rule on a concrete value is evaluated by NumPy and raises at once. On a traced value it is
evaluated by JAX and ends up in the status.
"""

import functools
import operator
from collections.abc import Callable, Iterable, Iterator
from typing import Any, NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool

from .algebra import UNROLLED, diagonal, one_by_one
from .algebra.sizes import unrolls


def is_traced(value: Any) -> bool:
    return any(isinstance(leaf, jax.core.Tracer) for leaf in jax.tree.leaves(value))


def is_transformed(value: Any) -> bool:
    """Whether `value` is traced, or `jit` is tracing the caller, when even a new zero is."""
    return is_traced((value, jax.device_put(0)))  # `jnp.zeros` would compile


def is_printable(value: Any) -> bool:
    """Whether all its leaves are arrays with values, as they are not under a transformation."""
    return not is_traced(value) and all(map(eqx.is_array, jax.tree.leaves(value)))


class Rule(NamedTuple):
    """`holds` is a truth value. For a traced array it may be a function that gives one, which
    `enforce` skips and `all_hold` calls.
    """

    holds: Any
    message: str


def enforce(rules: Iterable[Rule]) -> None:
    """Raise for the first rule that is known to be broken."""
    for rule in rules:
        if not callable(rule.holds) and not is_traced(rule.holds) and not rule.holds:
            raise ValueError(rule.message)


def all_hold(rules: Iterable[Rule]) -> Bool[Array, ""]:
    truths = (rule.holds() if callable(rule.holds) else rule.holds for rule in rules)
    return functools.reduce(operator.and_, truths, jnp.array(True))


def on_values(array: Array, test: Callable[[Any, Any], Any], message: str) -> Rule:
    """The rule that `test(value, namespace)` is true. On a traced array it waits for `all_hold`."""

    def holds() -> Any:
        return test(*inspectable(array))

    return Rule(holds if is_traced(array) else holds(), message)


def as_numbers(name: str, value: Any) -> Any:
    """A JAX array if `value` holds one, else a NumPy array in its full precision."""
    if is_traced(value) or isinstance(value, jax.Array):
        array: Any = jnp.asarray(value)
    else:
        try:
            if hasattr(value, "to_numpy") and np.asarray(value).dtype == object:
                value = value.to_numpy(dtype=float, na_value=np.nan)
            array = np.asarray(value)
            if array.dtype == object:
                array = array.astype(float)
        except (TypeError, ValueError) as error:
            raise TypeError(f"{name} must be a regular array of numbers: {error}") from None
    if array.dtype.kind not in "biuf":
        raise TypeError(f"{name} must hold real numbers, but its dtype is {array.dtype}.")
    return np.where(value.mask, np.nan, array) if np.ma.isMaskedArray(value) else array


def as_array(name: str, value: Any) -> Array:
    """A floating-point JAX array. Integers and Python numbers take the others' precision."""
    array = as_numbers(name, value)
    if array.dtype.kind != "f" or isinstance(value, float | list | tuple):
        return _weakly_typed(array)
    return jnp.asarray(array) if is_traced(array) else _concrete(array)


def _concrete(array: Any) -> Array:
    # Inside a user's `jit` a constant stays a constant, so that it can still be checked.
    with jax.ensure_compile_time_eval():
        return array if isinstance(array, jax.Array) else as_type(array, array.dtype)


def as_type(array: Any, dtype: Any) -> Array:
    """`jnp.asarray`, which for what is not yet on a device compiles nothing."""
    if isinstance(array, jax.Array):
        return jnp.asarray(array, dtype)
    return jax.device_put(np.array(array, dtype))  # a copy, as the device may share its memory


def namespace(value: Any) -> tuple[Any, Any]:
    """The value and its namespace: NumPy, which compiles nothing, unless any of it is traced."""
    return (value, jnp) if is_traced(value) else (jax.tree.map(np.asarray, value), np)


def reshaped(array: Array, shape: tuple[int, ...]) -> Array:
    # Inside `shard_map`, JAX cannot compute on a constant at compile time.
    return array.reshape(shape) if is_traced(array) else _concrete(np.asarray(array).reshape(shape))


def _weakly_typed(array: Any) -> Array:
    if is_traced(array):
        return array if array.dtype.kind == "f" else array * 1.0
    with jax.ensure_compile_time_eval():
        return jax.device_put(np.array(array, float) if array.ndim else float(array))


def as_scalar(name: str, value: Any) -> Array:
    array = as_array(name, value)
    if array.ndim:
        raise ValueError(f"{name} must be one number, but has shape {array.shape}.")
    return array


def as_matrix(name: str, value: Any) -> Array:
    """A matrix, with or without a leading time axis. A number is a 1 × 1 matrix."""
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


def as_square(name: str, value: Any) -> Array:
    array = as_matrix(name, value)
    if array.shape[-1] != array.shape[-2]:
        raise ValueError(f"{name} must be square, but has shape {array.shape}.")
    return array


def positive_integer(name: str, value: Any) -> int:
    if isinstance(value, bool) or not isinstance(value, int | np.integer) or value < 1:
        raise ValueError(f"{name} must be a positive Python integer, but is {value!r}.")
    return int(value)


def inspectable(array: Any) -> tuple[Any, Any]:
    """`namespace`, for values that no derivative goes through."""
    value, xp = namespace(array)
    return value if xp is np else jax.lax.stop_gradient(value), xp


def every(holds: Any, message: str) -> Rule:
    """`message` has a place, {}, for the index of the first entry that fails."""
    holds, xp = namespace(holds)
    return Rule(holds.all(), message.format(np.argmin(holds) if xp is np and holds.size else ""))


def finite(name: str, array: Array) -> Rule:
    message = f"{name} must be finite, but holds NaN or infinity."
    return on_values(array, lambda value, xp: xp.isfinite(value).all(), message)


def no_infinity(name: str, array: Array) -> Rule:
    message = f"{name} holds an infinity. Mark missing values as NaN."
    return on_values(array, lambda value, xp: ~xp.isinf(value).any(), message)


def above(
    name: str, number: Array, bound: float, why: str = "", *, inclusive: bool = False
) -> Rule:
    value, xp = inspectable(number)
    shown = "" if xp is jnp or value.size > 6 else f", but is {value}"
    relation = "at least" if inclusive else "greater than"
    holds = (value >= bound if inclusive else value > bound) & xp.isfinite(value)
    return Rule(holds.all(), f"{name} must be finite and {relation} {bound}{why}{shown}.")


def covariance(name: str, array: Array, *, definite: str | None = None) -> Iterator[Rule]:
    """The rules for a covariance. Give `definite`, a remedy, if it must not be singular."""
    eps, d = np.finfo(array.dtype).eps, array.shape[-1]
    # A variance of zero is allowed for by the first margin, and ruled out by the second.
    margin = -2 * d * eps if definite else eps**0.6
    if is_traced(array):  # one test for all, as each would be compiled
        yield on_values(array, functools.partial(_is_covariance, margin), "")
        return
    yield finite(name, array)
    a = _correlations(np.asarray(array), np)
    yield Rule(_is_symmetric(a, np), f"{name} must be symmetric, but is not.")
    yield Rule(
        _is_definite(a, eps**0.6, np),
        f"{name} must be positive {'' if definite else 'semi'}definite, "
        "but has a negative eigenvalue.",
    )
    if definite:
        message = f"{name} must be positive definite, but is singular. {definite}"
        yield Rule(_is_definite(a, margin, np), message)


def _is_covariance(margin: float, array: Any, xp: Any) -> Any:
    """What is not finite is not symmetric either."""
    a = _correlations(array, xp)
    return _is_symmetric(a, xp) & _is_definite(a, margin, xp)


def _correlations(a: Any, xp: Any) -> Any:
    """On their scale the tolerances have no units."""
    deviation = xp.sqrt(xp.abs(diagonal(a) if xp is jnp else np.diagonal(a, axis1=-2, axis2=-1)))
    unit = xp.where(deviation > 0, deviation, 1)
    return a / unit[..., :, None] / unit[..., None, :]


def _is_symmetric(a: Any, xp: Any) -> Any:
    return (xp.abs(a - a.mT) <= 1e-4).all()


def _is_definite(a: Any, margin: float, xp: Any) -> Any:
    """With the margin added to its diagonal."""
    a = a + np.array(margin * np.eye(a.shape[-1]), a.dtype, ndmin=a.ndim)
    if xp is np:
        try:
            return np.isfinite(np.linalg.cholesky(a)).all()
        except np.linalg.LinAlgError:
            return False
    if a.shape[-1] > UNROLLED or (a.shape[-1] > 2 and not unrolls()):
        factor = functools.partial(jax.lax.linalg.cholesky, symmetrize_input=False)
        return jnp.isfinite(one_by_one(factor, a)).all()
    positive = True
    while a.shape[-1]:
        pivot = a[..., :1, :1]
        positive &= pivot > 0
        a = a[..., 1:, 1:] - a[..., 1:, :1] * a[..., :1, 1:] / xp.where(pivot > 0, pivot, np.inf)
    return xp.all(positive)
