"""Mapping a function of one series over many, inside a traced program.

The series are divided among the devices of the user's mesh, if there is one. An accelerator then
vectorises its share. A CPU takes one series after another, or one small group after another in its
vector lanes.

Throughout, the inputs are split as by `eqx.partition`: `per_series` holds the arrays that have a
leading axis of series, and `shared` holds the others.
"""

import dataclasses
import functools
import math
from collections.abc import Callable
from contextlib import nullcontext
from typing import Generic, ParamSpec, TypeVar

import equinox as eqx
import jax
import jax.numpy as jnp
from jax import lax
from jax.custom_batching import custom_vmap
from jax.sharding import AbstractMesh, PartitionSpec
from jaxtyping import Array, Bool, PyTree

from .._core.tracing.derivatives import with_derivative_of
from .._core.tracing.device import on_cpu

Signature = ParamSpec("Signature")
Arguments = TypeVar("Arguments")
Result = TypeVar("Result")


@dataclasses.dataclass(frozen=True)
class Laned(Generic[Result]):
    """A function of one series that has a faster form for a group of them on a CPU.

    It is a static argument of compiled programs, which compare and pickle it. So both functions
    must be defined at the top level of a module.

    Attributes:
        for_one: Takes the inputs of one series.
        for_group: Takes `(shared, per_series)` for a group, and returns the stacked results.
        lanes: The series in a group, one for each vector lane.
    """

    for_one: Callable[[PyTree], Result]
    for_group: Callable[[PyTree, PyTree], Result]
    lanes: int

    def __call__(self, inputs: PyTree) -> Result:
        return self.for_one(inputs)


def mesh_of(inputs: PyTree) -> AbstractMesh:
    """Return the abstract mesh that is set, or else that the inputs lie on. It may be empty."""
    current_mesh = jax.sharding.get_abstract_mesh()
    if not current_mesh.empty:
        return current_mesh
    for leaf in jax.tree.leaves(inputs):
        if isinstance(leaf, jax.Array):
            mesh = jax.typeof(leaf).sharding.mesh
            if not mesh.empty:
                return mesh
    return current_mesh


def on_mesh_of_inputs(function: Callable[Signature, Result]) -> Callable[Signature, Result]:
    """Return the function, made to run under the mesh of its positional arguments.

    On a mesh with explicit axes an array's sharding is part of its type, so new arrays must be
    made on the mesh of the others. On any other mesh this changes nothing.
    """

    @functools.wraps(function)
    def wrapped(*args: Signature.args, **kwargs: Signature.kwargs) -> Result:
        mesh = mesh_of(args)
        with jax.sharding.use_abstract_mesh(mesh) if mesh.explicit_axes else nullcontext():
            return function(*args, **kwargs)

    return wrapped


def with_batching_rule(
    function: Callable[[Arguments], Result],
    for_batch: Callable[[Arguments, int], tuple[Callable[[Arguments], Result], Arguments]],
) -> Callable[[Arguments], Result]:
    """Return the function with `over_devices` as its rule for `jax.vmap`.

    `for_batch(inputs, count)` returns the function and its inputs in their form for so many series.
    """

    @custom_vmap
    def batchable(inputs: Arguments) -> Result:
        return function(inputs)

    @batchable.def_vmap
    def batched(
        count: int, is_batched: list[PyTree[bool]], inputs: Arguments
    ) -> tuple[Result, PyTree[bool]]:
        batch_function, batch_inputs = for_batch(inputs, count)
        # The new form has the same leaves, but its static fields, and so its structure, may differ.
        structure = jax.tree.structure(batch_inputs)
        is_per_series = jax.tree.unflatten(structure, jax.tree.leaves(is_batched))
        per_series, shared = eqx.partition(batch_inputs, is_per_series)
        results = over_devices(batch_function, shared, per_series)
        return results, jax.tree.map(lambda _: True, results)

    # `custom_vmap` cannot be transposed, so derivatives go around it.
    return with_derivative_of(function, batchable)


# Among the devices of a mesh.


def over_devices(
    function: Callable[[PyTree], Result],
    shared: PyTree,
    per_series: PyTree,
    is_wanted: Bool[Array, " series"] | None = None,
) -> Result:
    """Return the stacked results of the function on each series, divided among a mesh's devices.

    The mesh is the one that is set, or else the one that the inputs lie on. With none, or inside
    the user's own `shard_map`, all series stay on one device. The results of a series that is not
    wanted are arbitrary.
    """
    mesh = mesh_of((per_series, shared))
    if mesh.empty or mesh.manual_axes:
        return _on_one_device(function, shared, per_series, is_wanted)

    types = [jax.typeof(leaf) for leaf in jax.tree.leaves(per_series)]
    count = types[0].shape[0]
    spare_count = -count % math.prod(mesh.axis_sizes)  # to give each device as many series
    replicated = PartitionSpec()
    split = PartitionSpec(mesh.axis_names)
    # The results are divided along the mesh's axes as the user divided the inputs.
    series_axes = (array_type.sharding.spec[0] for array_type in types)
    like_inputs = PartitionSpec(next(filter(None, series_axes), None))

    with jax.sharding.use_abstract_mesh(mesh):
        if spare_count:
            per_series = _laid_out(mesh, per_series, replicated)
            per_series = jax.tree.map(lambda leaf: _with_copies(leaf, spare_count), per_series)
            if is_wanted is None:
                is_wanted = jnp.ones(count, bool)
            is_wanted = jnp.pad(is_wanted, (0, spare_count))
        on_each_device = jax.shard_map(
            _using_all_operands(functools.partial(_on_one_device, function)),
            in_specs=(replicated, split, split),
            out_specs=split,
            check_vma=False,
        )
        shared = _laid_out(mesh, shared, replicated)
        per_series, is_wanted = _laid_out(mesh, (per_series, is_wanted), split)
        results = on_each_device(shared, per_series, is_wanted)
        if spare_count:
            results = _laid_out(mesh, results, replicated)
            results = jax.tree.map(lambda leaf: leaf[:count], results)
        return _laid_out(mesh, results, like_inputs)


def _using_all_operands(function: Callable[..., Result]) -> Callable[..., Result]:
    """Return a body for `shard_map` that on JAX 0.11 has no unused operand.

    The compiler of JAX 0.11.2 crashes if it finds one. So a barrier uses all inputs. Empty arrays,
    which the compiler drops even so, are made anew, and a `jit` keeps the constants from becoming
    operands.
    """
    if jax.__version_info__[:2] != (0, 11):
        return function

    def anew_if_empty(array: Array) -> Array:
        return array if array.size else jnp.zeros(array.shape, array.dtype)

    def guarded(*inputs: PyTree) -> Result:
        return function(*lax.optimization_barrier(jax.tree.map(anew_if_empty, inputs)))

    return jax.jit(guarded)


def _laid_out(mesh: AbstractMesh, tree: PyTree, spec: PartitionSpec) -> PyTree:
    """Return the tree with this sharding, on a mesh that makes the sharding part of a type.

    On any other mesh the compiler changes the sharding where it needs to.
    """
    return jax.sharding.reshard(tree, spec) if mesh.are_all_axes_explicit else tree


def _with_copies(array: Array, copies: int) -> Array:
    """Return the array with so many copies of its last series appended."""
    return jnp.concatenate([array, array[-1:].repeat(copies, 0)])


# On one device.


def _on_one_device(
    function: Callable[[PyTree], Result],
    shared: PyTree,
    per_series: PyTree,
    is_wanted: Bool[Array, " series"] | None,
) -> Result:
    """Return the stacked results of the function on each series.

    A CPU takes one series after another: each stays in the cache, stops at its own last sweep,
    and is skipped unless it is wanted. Other devices vectorise.
    """

    def of_series(series: PyTree) -> Result:
        return function(eqx.combine(series, shared))

    if not on_cpu():
        return jax.vmap(of_series)(per_series)
    if isinstance(function, Laned):
        of_group = functools.partial(function.for_group, shared)
        return _in_groups(of_group, function.lanes, per_series, is_wanted)
    return _in_turn(of_series, per_series, is_wanted)


def _in_turn(
    function: Callable[[PyTree], Result], rows: PyTree, is_wanted: Bool[Array, " n"] | None
) -> Result:
    """Return `lax.map(function, rows)`, with zeros and no work for a row that is not wanted."""
    if is_wanted is None:
        return lax.map(function, rows)
    jitted = jax.jit(function)  # so that it is traced once, for its shapes and for its branch

    def zeros_like_result(row: PyTree) -> Result:
        return jax.tree.map(lambda leaf: jnp.zeros(leaf.shape, leaf.dtype), jitted.eval_shape(row))

    def run_or_skip(flagged_row: tuple[PyTree, Bool[Array, ""]]) -> Result:
        row, is_row_wanted = flagged_row
        return lax.cond(is_row_wanted, jitted, zeros_like_result, row)

    return lax.map(run_or_skip, (rows, is_wanted))


def _in_groups(
    of_group: Callable[[PyTree], Result],
    lanes: int,
    per_series: PyTree,
    is_wanted: Bool[Array, " series"] | None,
) -> Result:
    """Return the results for all series, from a function that takes `lanes` of them at a time.

    The last group is filled with copies. A group is skipped if none of its series is wanted.
    """
    count = len(jax.tree.leaves(per_series)[0])
    size = min(lanes, count)

    def grouped(array: Array) -> Array:
        filled = _with_copies(array, -count % size)
        return filled.reshape(len(filled) // size, size, *filled.shape[1:])

    def ungrouped(array: Array) -> Array:
        return array.reshape(len(array) * size, *array.shape[2:])[:count]

    is_group_wanted = None if is_wanted is None else grouped(is_wanted).any(axis=1)
    results = _in_turn(of_group, jax.tree.map(grouped, per_series), is_group_wanted)
    return jax.tree.map(ungrouped, results)
