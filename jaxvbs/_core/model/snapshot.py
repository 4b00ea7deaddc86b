"""A record of what a model's functions computed when the model was built.

JAX keeps a compiled program under the function's identity. If the function reads a variable that
changes, a new model would run the old program, and an old model might run with the new value. So
each model holds the trace of its functions as a static field. The trace is then part of the key of
every compiled program, and it runs in the function's place if the function has changed.
"""

from collections.abc import Callable

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jax.extend.core import ClosedJaxpr
from jaxtyping import Array, Float, PyTree

from ..kalman.nonlinear import Function, evaluate
from ..tracing.definitions import definition_of, is_key


def trace_of(function: Function, state: jax.ShapeDtypeStruct, inputs: PyTree) -> ClosedJaxpr:
    """Return the jaxpr of a function's value, in its own arrays, the state and a step's inputs."""
    # The lambda is new in each call, so that JAX cannot answer with a trace from its cache.
    trace = jax.make_jaxpr(lambda *arguments: evaluate(*arguments))
    return trace(function, state, inputs)


class Snapshot:
    """The trace of a function. Two snapshots are equal if their functions computed the same."""

    def __init__(self, function: Function, state: jax.ShapeDtypeStruct, inputs: PyTree) -> None:
        self._types = jax.tree.map(_type_of, (function, state, inputs))
        self._had_x64 = _has_x64()
        traced = trace_of(*self._types)
        self._jaxpr = traced.jaxpr
        self._constants = _copied_constants(traced)
        self._definition = definition_of(traced)
        self._hash = hash(self._definition)

    def __hash__(self) -> int:
        return self._hash

    def __eq__(self, other: object) -> bool:
        if self is other:
            return True
        return isinstance(other, Snapshot) and self._definition == other._definition

    def __reduce__(self) -> tuple[Callable[[], None], tuple[()]]:
        """Pickle as None, so that an unpickled model runs its functions as they then are."""
        return type(None), ()

    def __deepcopy__(self, memo: dict[int, object]) -> "Snapshot":
        """Return the snapshot itself. It never changes, and `__reduce__` would lose it."""
        return self

    def restored(self, function: Function) -> Function:
        """Return the function such that it computes what it did when the snapshot was taken.

        It is returned as it is if the trace does not apply: if another function has been put in
        the place of the traced one, or float64 has been switched on or off.
        """
        traced_function, _, _ = self._types
        if _outline(function) != _outline(traced_function) or _has_x64() != self._had_x64:
            return function
        return _AsBuilt(function, self)

    def evaluate(self, function: Function, x: Float[Array, " nx"], inputs: PyTree) -> Array:
        """Return the value that the function had at x when the snapshot was taken.

        The function itself runs if it still gives the same trace, as it takes any dtype and mesh.
        Otherwise the trace runs, in the dtypes that it was made for.
        """
        if definition_of(trace_of(*self._types)) == self._definition:
            return evaluate(function, x, inputs)
        dtypes = (leaf.dtype for leaf in jax.tree.leaves(self._types))
        arrays = map(jnp.asarray, jax.tree.leaves((function, x, inputs)), dtypes)
        return jax.core.eval_jaxpr(self._jaxpr, self._constants, *arrays)[0]


class _AsBuilt(eqx.Module):
    """A function with its snapshot, which is thus in the key of every program that calls it."""

    f: Function
    snapshot: Snapshot = eqx.field(static=True)

    def __call__(self, x: Float[Array, " nx"], inputs: PyTree = None) -> Array:
        return self.snapshot.evaluate(self.f, x, inputs)


def _has_x64() -> bool:
    return jax.config.values["jax_enable_x64"]


def _copied_constants(traced: ClosedJaxpr) -> list[Array | np.ndarray]:
    """Return copies of a trace's constants, as a user may change a NumPy array in place."""
    copies = []
    for constant, variable in zip(traced.consts, traced.jaxpr.constvars, strict=True):
        if is_key(variable.aval):  # NumPy cannot hold a random key, and nothing can change one
            copies.append(constant)
        else:
            copies.append(np.array(constant, variable.aval.dtype))
    return copies


def _type_of(leaf: Array | jax.ShapeDtypeStruct) -> jax.ShapeDtypeStruct:
    dtype = jax.dtypes.canonicalize_dtype(leaf.dtype, allow_extended_dtype=True)
    return jax.ShapeDtypeStruct(leaf.shape, dtype)


def _outline(function: Function) -> tuple[jax.tree_util.PyTreeDef, list[tuple[int, ...]]]:
    """Return a function's tree structure, which holds its code, and the shapes of its arrays."""
    leaves, structure = jax.tree.flatten(function)
    return structure, [leaf.shape for leaf in leaves]
