"""Functions of pytrees that are traced only if their results are used, and only once.

JAX traces a function and then transforms all of it, for `vmap` and again for `grad`, before it
drops what is unused. A `deferred` call is one operation until it is compiled. These are for a CPU,
where `vmap` takes one series after another.
"""

from collections.abc import Callable
from typing import Any

import jax
from jaxtyping import Array, PyTree

from .deferred import deferred, deferred_linear


def lazily(f: Callable[..., PyTree], like: PyTree, *inputs: PyTree) -> PyTree:
    """`f(*inputs)`, whose results have the shapes and dtypes of `like`. f captures no array."""
    arrays, structure = jax.tree.flatten(inputs)
    types, result_structure = jax.tree.flatten(like)

    def flat(*arrays: Array) -> list[Array]:
        return jax.tree.leaves(f(*jax.tree.unflatten(structure, arrays)))

    results = deferred(flat, arrays, types, cpu=True, in_turn=True)
    return jax.tree.unflatten(result_structure, results)


def traced_once(f: Callable[..., PyTree], *inputs: PyTree) -> PyTree:
    """`lazily`, for an f whose results are sure to be used. It is traced now, for their shapes."""
    f = jax.jit(f)  # so that it is not traced again
    return lazily(f, f.eval_shape(*inputs), *inputs)


def leaves_like(tree: PyTree, other: PyTree) -> list[Any]:
    """What the other holds in the place of each of the tree's leaves, which may be None."""
    structure: Any = jax.tree.structure(tree)
    return structure.flatten_up_to(other)


def lazy_slopes(
    pullback: Callable[[PyTree, PyTree], PyTree],
    like: PyTree,
    kept: PyTree,
    inputs: PyTree,
    tangents: PyTree,
    forward: Callable[[PyTree, PyTree], PyTree] | None = None,
) -> PyTree:
    """The slopes of a function's results, from its rule for reverse mode.

    Args:
        pullback: From `kept` and the results' cotangents to those of `inputs`. The cotangent of a
            result that is not used is None.
        like: The shapes and dtypes of the results.
        kept: What the function has kept for the pullback.
        inputs: The function's arguments.
        tangents: Theirs, with None for each that does not move.
        forward: From `kept` and the tangents to the slopes, if JAX cannot transpose the pullback.
    """
    arrays, structure = jax.tree.flatten(kept)
    types, result_structure = jax.tree.flatten(like)
    slopes = leaves_like(inputs, tangents)
    moving = [i for i, slope in enumerate(slopes) if slope is not None]

    def flat(arrays: list[Array], cotangents: list[Array | None]) -> list[Array]:
        trees = (
            jax.tree.unflatten(structure, arrays),
            jax.tree.unflatten(result_structure, cotangents),
        )
        pulled = leaves_like(inputs, pullback(*trees))
        return [pulled[i] for i in moving]

    def flat_forward(*both: Array) -> list[Array]:
        assert forward is not None
        tangents = jax.tree.unflatten(tangent_structure, both[len(arrays) :])
        return jax.tree.leaves(
            forward(jax.tree.unflatten(structure, both[: len(arrays)]), tangents)
        )

    tangent_structure = jax.tree.structure(tangents)
    results = deferred_linear(
        flat, arrays, [slopes[i] for i in moving], types, forward and flat_forward
    )
    return jax.tree.unflatten(result_structure, results)
