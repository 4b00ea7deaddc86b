"""Many series: one after another on a CPU, and divided among the devices of the user's mesh."""

import dataclasses
import functools
import math
from collections.abc import Callable
from contextlib import nullcontext
from typing import Any, ParamSpec, TypeVar

import equinox as eqx
import jax
import jax.numpy as jnp
from jax import lax
from jax.custom_batching import custom_vmap
from jax.sharding import PartitionSpec
from jaxtyping import Array, Bool

from .._core.tracing.derivatives import with_derivative_of
from .._core.tracing.device import on_cpu

P = ParamSpec("P")
T = TypeVar("T")


@dataclasses.dataclass(frozen=True)
class Laned:
    """A function of one series, with a form for `several(shared, own)` in so many vector lanes."""

    one: Callable[[Any], Any]
    several: Callable[[Any, Any], Any]
    lanes: int

    def __call__(self, inputs: Any) -> Any:
        return self.one(inputs)


def mesh_of(inputs: Any) -> Any:
    """The abstract mesh that is set, or else that the inputs lie on. It may be empty."""
    arrays = (leaf for leaf in jax.tree.leaves(inputs) if isinstance(leaf, jax.Array))
    meshes = [jax.sharding.get_abstract_mesh(), *(jax.typeof(x).sharding.mesh for x in arrays)]
    return next((mesh for mesh in meshes if not mesh.empty), meshes[0])


def on_mesh_of_inputs(f: Callable[P, T]) -> Callable[P, T]:
    """Where shardings are part of types, new arrays must be made on the mesh of the others."""

    @functools.wraps(f)
    def wrapped(*args: P.args, **kwargs: P.kwargs) -> T:
        mesh = mesh_of(args)
        with jax.sharding.use_abstract_mesh(mesh) if mesh.explicit_axes else nullcontext():
            return f(*args, **kwargs)

    return wrapped


def each_series(f: Callable[[Any], Any], shared: Any, own: Any, wanted: Array | None = None) -> Any:
    """Map `f` over the leading axis of `own`. It and `shared` come from `eqx.partition`.

    A CPU takes one series after another: each stays in the cache, stops at its own last sweep,
    and is skipped unless it is `wanted`. Other devices vectorise.
    """

    def one(own: Any) -> Any:
        return f(eqx.combine(own, shared))

    def in_turn(own: Any) -> Any:
        if isinstance(f, Laned):
            return _in_groups(functools.partial(f.several, shared), f.lanes, own, wanted)
        return _map_wanted(one, own, wanted)

    return in_turn(own) if on_cpu() else jax.vmap(one)(own)


def _map_wanted(f: Callable[[Any], Any], xs: Any, wanted: Bool[Array, " n"] | None) -> Any:
    if wanted is None:
        return lax.map(f, xs)
    f = jax.jit(f)  # so that it is traced once

    def skip(x: Any) -> Any:
        return jax.tree.map(lambda y: jnp.zeros(y.shape, y.dtype), f.eval_shape(x))

    return lax.map(lambda own: lax.cond(own[1], f, skip, own[0]), (xs, wanted))


def _in_groups(
    f: Callable[[Any], Any], size: int, xs: Any, wanted: Bool[Array, " n"] | None
) -> Any:
    """The last group is filled with copies."""
    count = len(jax.tree.leaves(xs)[0])
    size = min(size, count)

    def grouped(x: Array) -> Array:
        x = jnp.concatenate([x, x[-1:].repeat(-count % size, 0)])
        return x.reshape(len(x) // size, size, *x.shape[1:])

    wanted = None if wanted is None else grouped(wanted).any(axis=1)
    found = _map_wanted(f, jax.tree.map(grouped, xs), wanted)
    return jax.tree.map(lambda x: x.reshape(len(x) * size, *x.shape[2:])[:count], found)


def divided(f: Callable[[Any], Any], shared: Any, own: Any, wanted: Array | None = None) -> Any:
    """`each_series`, over the mesh that is set, or else that the inputs lie on, if any."""
    mesh, batched = mesh_of((own, shared)), list(map(jax.typeof, jax.tree.leaves(own)))
    if mesh.empty or mesh.manual_axes:
        return each_series(f, shared, own, wanted)

    count, split = batched[0].shape[0], PartitionSpec(mesh.axis_names)
    given = next((x.sharding.spec[0] for x in batched if x.sharding.spec[0]), None)
    with jax.sharding.use_abstract_mesh(mesh):
        if spare := -count % math.prod(mesh.axis_sizes):
            own = _laid_out(mesh, own, PartitionSpec())
            own = jax.tree.map(lambda x: jnp.concatenate([x, x[-1:].repeat(spare, 0)]), own)
            wanted = jnp.pad(jnp.ones(count, bool) if wanted is None else wanted, (0, spare))
        outputs = jax.shard_map(
            _using_all_operands(functools.partial(each_series, f)),
            in_specs=(PartitionSpec(), split, split),
            out_specs=split,
            check_vma=False,
        )(_laid_out(mesh, shared, PartitionSpec()), *_laid_out(mesh, (own, wanted), split))
        if spare:
            outputs = jax.tree.map(lambda x: x[:count], _laid_out(mesh, outputs, PartitionSpec()))
        return _laid_out(mesh, outputs, PartitionSpec(given))


def _using_all_operands(f: Callable[..., T]) -> Callable[..., T]:
    """The compiler of JAX 0.11.2 crashes if it finds that a `shard_map` has an unused operand.

    So there, a barrier uses all inputs. Empty arrays, which it drops even so, are made anew, and a
    `jit` keeps the constants from becoming operands.
    """

    def guarded(*inputs: Any) -> T:
        inputs = jax.tree.map(lambda x: x if x.size else jnp.zeros(x.shape, x.dtype), inputs)
        return f(*lax.optimization_barrier(inputs))

    return jax.jit(guarded) if jax.__version_info__[:2] == (0, 11) else f


def _laid_out(mesh: Any, tree: Any, spec: PartitionSpec) -> Any:
    """Where the mesh makes the layout part of an array's type, it must be changed by hand."""
    return jax.sharding.reshard(tree, spec) if mesh.are_all_axes_explicit else tree


def sequential_on_cpu(
    f: Callable[[Any], Any], for_batch: Callable[[Any, int], tuple[Callable, Any]]
) -> Callable[[Any], Any]:
    """`f`, with `divided` as its rule for `jax.vmap`.

    `for_batch(inputs, count)` gives the form of f, and of its inputs, for so many series.
    """

    @custom_vmap
    def batchable(inputs: Any) -> Any:
        return f(inputs)

    @batchable.def_vmap
    def batch(count: int, is_batched: list, inputs: Any) -> tuple[Any, Any]:
        each, inputs = for_batch(inputs, count)
        flags = jax.tree.unflatten(jax.tree.structure(inputs), jax.tree.leaves(is_batched))
        own, shared = eqx.partition(inputs, flags)
        outputs = divided(each, shared, own)
        return outputs, jax.tree.map(lambda _: True, outputs)

    # `custom_vmap` cannot be transposed, so derivatives go around it.
    return with_derivative_of(f, batchable)
