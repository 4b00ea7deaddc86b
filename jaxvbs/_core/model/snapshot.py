"""What a model's functions computed when it was built.

JAX keeps a compiled program under the function's identity. If the function reads a variable that
changes, a new model would run the old program, and an old model might run the new value. So each
model holds the trace of its functions, which names the program, and which runs if the function no
longer gives it.
"""

from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float, PyTree

from ..kalman.nonlinear import Function, evaluate
from ..tracing.definitions import definition_of, is_key


def trace_of(f: Function, x: Any, inputs: PyTree) -> Any:
    """The jaxpr of f's value, in the arrays of f, the state, and one step's inputs."""
    return jax.make_jaxpr(lambda *arguments: evaluate(*arguments))(
        f, x, inputs
    )  # never a cached one


class Snapshot:
    """Two are equal if their functions computed the same. A pickle of one holds nothing."""

    def __init__(self, f: Function, x: Any, inputs: PyTree) -> None:
        self._types = jax.tree.map(_type_of, (f, x, inputs))
        self._x64 = jax.config.values["jax_enable_x64"]
        traced = trace_of(*self._types)
        self._jaxpr = traced.jaxpr
        constants = zip(traced.consts, traced.jaxpr.constvars, strict=True)
        # Copies, as a NumPy array may be changed in place.
        self._constants = [x if is_key(v.aval) else np.array(x, v.aval.dtype) for x, v in constants]
        self._definition = definition_of(traced)
        self._hash = hash(self._definition)

    def __hash__(self) -> int:
        return self._hash

    def __eq__(self, other: object) -> bool:
        same_type = isinstance(other, Snapshot)
        return self is other or (same_type and self._definition == other._definition)  # type: ignore[attr-defined]

    def __reduce__(self) -> tuple:
        return type(None), ()

    def __deepcopy__(self, _: dict) -> "Snapshot":
        return self

    def restored(self, f: Function) -> Function:
        """f as it was. One that has been put in the place of the traced function stays as it is."""
        was = self._types[0]
        if _outline(f) != _outline(was) or jax.config.values["jax_enable_x64"] != self._x64:
            return f
        return _AsBuilt(f, self)

    def evaluate(self, f: Function, x: Float[Array, " nx"], inputs: PyTree) -> Array:
        """By f if it still gives the trace, as f takes any dtype and mesh. Else by the trace."""
        if definition_of(trace_of(*self._types)) == self._definition:
            return evaluate(f, x, inputs)
        dtypes = (leaf.dtype for leaf in jax.tree.leaves(self._types))
        arrays = map(jnp.asarray, jax.tree.leaves((f, x, inputs)), dtypes)
        return jax.core.eval_jaxpr(self._jaxpr, self._constants, *arrays)[0]


class _AsBuilt(eqx.Module):
    """The snapshot goes wherever the function does, so it names every program that calls it."""

    f: Function
    snapshot: Snapshot = eqx.field(static=True)

    def __call__(self, x: Float[Array, " nx"], inputs: PyTree = None) -> Array:
        return self.snapshot.evaluate(self.f, x, inputs)


def _type_of(leaf: Any) -> jax.ShapeDtypeStruct:
    return jax.ShapeDtypeStruct(leaf.shape, jax.dtypes.canonicalize_dtype(leaf.dtype, True))


def _outline(f: Function) -> tuple:
    leaves, structure = jax.tree.flatten(f)
    return structure, [leaf.shape for leaf in leaves]
