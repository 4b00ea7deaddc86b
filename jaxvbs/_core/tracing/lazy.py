"""Functions of pytrees that are traced only if their results are used, and only once.

JAX traces a function and then transforms all of it, for `vmap` and again for `grad`, before it
drops what is unused. A `deferred` call is one operation until it is compiled, so an unused one
costs next to nothing. This module wraps such calls, which take flat lists of arrays, for pytrees.
By default they are for a CPU, where `vmap` takes one series after another.
"""

from collections.abc import Callable
from typing import Any

import jax
from jaxtyping import Array, PyTree

from .deferred import deferred, deferred_linear


def lazily(
    f: Callable[..., PyTree],
    like: PyTree,
    *inputs: PyTree,
    cpu: bool = True,
    in_turn: bool = True,
    unused_on_cpu: bool = False,
) -> PyTree:
    """Return `f(*inputs)`, but trace f only when the program is compiled.

    `like` has the structure, shapes and dtypes of the result. f must not capture a traced array.
    The options are those of `deferred`.
    """
    input_arrays, input_structure = jax.tree.flatten(inputs)
    result_types, result_structure = jax.tree.flatten(like)

    def flat_f(*arrays: Array) -> list[Array]:
        return jax.tree.leaves(f(*jax.tree.unflatten(input_structure, arrays)))

    results = deferred(
        flat_f, input_arrays, result_types, cpu=cpu, in_turn=in_turn, unused_on_cpu=unused_on_cpu
    )
    return jax.tree.unflatten(result_structure, results)


def traced_once(f: Callable[..., PyTree], *inputs: PyTree) -> PyTree:
    """`lazily`, for an f whose results are sure to be used. Tracing f gives their shapes."""
    jitted = jax.jit(f)  # so that the compilation finds this trace, and makes no other
    return lazily(jitted, jitted.eval_shape(*inputs), *inputs)


def leaves_like(tree: PyTree, other: PyTree) -> list[PyTree]:
    """Return what `other` holds in the place of each leaf of `tree`, even where that is None."""
    structure: Any = jax.tree.structure(tree)  # JAX's types do not list this method.
    return structure.flatten_up_to(other)


def lazy_tangents(
    pullback: Callable[[PyTree, PyTree], PyTree],
    like: PyTree,
    kept: PyTree,
    inputs: PyTree,
    tangents: PyTree,
    forward: Callable[[PyTree, PyTree], PyTree] | None = None,
) -> PyTree:
    """Return the tangents of a function's results, given its rule for reverse mode.

    It lets a `custom_jvp` rule state what a `custom_vjp` would, and keep forward mode too. Under
    `grad`, only `pullback` is traced.

    Args:
        pullback: From `kept` and the results' cotangents to the cotangents of `inputs`. That of a
            result that is not used is None.
        like: The shapes and dtypes of the results.
        kept: What the function has kept for the pullback: its residuals, in JAX's terms.
        inputs: The function's arguments.
        tangents: The tangents of those, with None for each that is zero.
        forward: From `kept` and the tangents to the results' tangents. It is needed only if JAX
            cannot transpose the pullback.
    """
    kept_arrays, kept_structure = jax.tree.flatten(kept)
    kept_count = len(kept_arrays)
    result_types, result_structure = jax.tree.flatten(like)
    tangent_structure = jax.tree.structure(tangents)
    input_tangents = leaves_like(inputs, tangents)
    nonzero = [i for i, tangent in enumerate(input_tangents) if tangent is not None]

    def flat_pullback(kept_leaves: list[Array], cotangents: list[Array | None]) -> list[Array]:
        pulled_back = pullback(
            jax.tree.unflatten(kept_structure, kept_leaves),
            jax.tree.unflatten(result_structure, cotangents),
        )
        input_cotangents = leaves_like(inputs, pulled_back)
        return [input_cotangents[i] for i in nonzero]

    def flat_forward(*kept_and_tangents: Array) -> list[Array]:
        assert forward is not None
        pushed_forward = forward(
            jax.tree.unflatten(kept_structure, kept_and_tangents[:kept_count]),
            jax.tree.unflatten(tangent_structure, kept_and_tangents[kept_count:]),
        )
        return jax.tree.leaves(pushed_forward)

    result_tangents = deferred_linear(
        flat_pullback,
        kept_arrays,
        [input_tangents[i] for i in nonzero],
        result_types,
        f=None if forward is None else flat_forward,
    )
    return jax.tree.unflatten(result_structure, result_tangents)
