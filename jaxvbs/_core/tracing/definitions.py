"""What a traced function computes, as a value that can be compared and hashed."""

from collections.abc import Hashable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax.extend.core import ClosedJaxpr, JaxprEqn, Literal


def definition_of(traced: Any, numbers: list[np.ndarray] | None = None) -> Hashable:
    """All that defines a jaxpr, but for where its arrays lie.

    If `numbers` is a list, the jaxpr's arrays and floating-point constants are added to that, and
    are left out of the definition.
    """
    jaxpr, consts = getattr(traced, "jaxpr", traced), getattr(traced, "consts", ())
    names = {variable: i for i, variable in enumerate([*jaxpr.constvars, *jaxpr.invars])}

    def constant(array: Any, aval: Any, *, lift: bool) -> Hashable:
        if numbers is None or not lift:
            return _type(aval), _on_host(array, aval).tobytes()
        numbers.append(_on_host(array, aval))
        return _type(aval)

    def name(atom: Any) -> Hashable:
        if isinstance(atom, Literal):
            return constant(atom.val, atom.aval, lift=is_number(atom))
        return names[atom]

    parts: list[Hashable] = [tuple(_type(variable.aval) for variable in names)]
    parts += [constant(x, v.aval, lift=True) for x, v in zip(consts, jaxpr.constvars, strict=False)]
    for equation in jaxpr.eqns:
        parts += [equation.primitive, tuple(map(name, equation.invars))]
        if inner := body_of(equation):
            loop = [equation.params.get(key) for key in ("length", "reverse", "unroll")]
            parts += [*loop, definition_of(inner, numbers)]
        else:
            items = equation.params.items()
            parts += [_parameter(x) for x in items if "sharding" not in x[0] and "mesh" not in x[0]]
        parts += [_type(variable.aval) for variable in equation.outvars]
        names |= {variable: len(names) + i for i, variable in enumerate(equation.outvars)}
    return *parts, tuple(map(name, jaxpr.outvars))


def body_of(equation: JaxprEqn) -> ClosedJaxpr | None:
    """The body of a scan, or of a function with derivative rules, whose numbers are lifted too.

    Those of `jit` are not, as they are mostly a library's own.
    """
    if equation.primitive.name == "scan":
        return equation.params["jaxpr"]
    has_rules = equation.primitive.name in ("custom_jvp_call", "custom_vjp_call")
    return equation.params["call_jaxpr"] if has_rules else None


def is_key(aval: Any) -> bool:
    return jnp.issubdtype(aval.dtype, jax.dtypes.prng_key)


def is_number(atom: Any) -> bool:
    return isinstance(atom, Literal) and jnp.issubdtype(atom.aval.dtype, jnp.floating)  # type: ignore[attr-defined]


def _type(aval: Any) -> Hashable:
    return (aval.shape, aval.dtype, aval.weak_type) if hasattr(aval, "shape") else aval


def _on_host(array: Any, aval: Any) -> np.ndarray:
    with jax.ensure_compile_time_eval():
        return np.array(jax.random.key_data(array)) if is_key(aval) else np.array(array, aval.dtype)


def _parameter(value: Any) -> Hashable:
    if hasattr(value, "eqns"):
        return definition_of(value)
    if isinstance(value, tuple | list):
        return tuple(map(_parameter, value))
    return value if isinstance(value, Hashable) else object()  # which equals no other
