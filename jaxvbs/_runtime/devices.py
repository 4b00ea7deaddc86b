"""Running many series in chunks, on the user's devices or else on all local ones.

This is the host's side of `smooth_batch`, `tune` and the studies. It cuts the series into chunks
of one size, so that one compiled program serves all, and gathers the results in NumPy. Inside that
program, `sequential.divided` spreads a chunk over the devices.

The size of a series is counted in *entries* of its covariances: see `entries_of`.
"""

import functools
import math
from collections.abc import Callable, Iterator
from typing import TypeVar

import jax
import numpy as np
from jax.sharding import Mesh
from jaxtyping import Array, PyTree

from .._core import checks
from .._core.tracing.device import on_cpu
from .placement import committed_arrays
from .programs import LEAN, ONE_CORE, UNTUNED, WIDE, XlaOption, with_options
from .progress import progress_bar
from .sequential import Laned, over_devices

Result = TypeVar("Result")

CPU_CHUNK = 2**21
"""The entries in one core's part of a chunk. More take more memory, and fewer take more calls."""

ACCELERATOR_CHUNK = 2**29
"""The most entries in an accelerator's part of a chunk, whatever its memory.

They are 11 million steps of four states and two sensors. That keeps the device busy, so more would
only make a study store its results less often.
"""

BYTES_AN_ENTRY = 64
"""The memory that a chunk may need for each entry, in a run to convergence in float64."""

USABLE_MEMORY = 0.7
"""The share of an accelerator's memory for one chunk. It may hold another chunk's results too."""

ASSUMED_MEMORY = 2**33
"""The bytes that an accelerator is taken to have if its back end does not tell."""

ROOMY = 2**18
"""Up to so many entries in a series, memory is no concern. Saving it halves the lanes' speed."""

ALIGNMENT = 64
"""JAX takes over a NumPy array without a copy if its address is a multiple of so many bytes."""


def devices_for(inputs: PyTree = None) -> list[jax.Device]:
    """Return the local devices that a direct call should use.

    They are the first of these that exist: the devices of the mesh that is set, those that the
    inputs were put on, JAX's default device if the user has set one, and all local devices.
    """
    mesh = jax.sharding.get_mesh()
    if not mesh.empty:
        return mesh.local_devices
    devices: set[jax.Device] = set()
    for array in committed_arrays(inputs):
        devices.update(array.sharding.addressable_devices)
    if devices:
        return sorted(devices, key=lambda device: device.id)
    default = jax.config.values["jax_default_device"]  # a device, the name of a platform, or None
    return [default] if isinstance(default, jax.Device) else jax.local_devices(backend=default)


def entries_of(steps: int, nx: int, ny: int, *, outputs: bool = False) -> int:
    """Return the size of one series, in entries of its covariances, as a measure of its memory.

    An accelerator works on all series of a chunk at once, so all their working arrays count. A CPU
    works on few at once, so only P counts, and with `outputs` the three forms of Q that are kept.
    """
    if not on_cpu():
        return steps * (nx + ny + 1) ** 2
    matrices_per_step = 4 if outputs else 1
    return steps * nx**2 * matrices_per_step


def chunk_size_for(
    count: int, entries: int, devices: list[jax.Device], requested: int | None, group: int = 1
) -> int:
    """Return the size that splits `count` series into nearly equal chunks.

    It is a multiple of the count of devices, and there are no more chunks than the `requested`
    size would give. With no request, each device's part of a chunk fits its memory, and holds
    whole groups of `group` series, which share the vector lanes.
    """
    multiple = len(devices)
    if requested is None:
        series_per_device = math.ceil(count / len(devices))
        multiple *= min(group, series_per_device)
        room = min(_room_in(device) for device in devices)
        groups_per_device = max(1, room // entries // group)
        requested = multiple * groups_per_device
    chunks = math.ceil(count / checks.positive_integer("chunk_size", requested))
    return multiple * math.ceil(count / chunks / multiple)


def series_at_once(
    count: int, entries: int, devices: list[jax.Device], requested: int | None
) -> int:
    """Return the count of series to choose a program's `Form` for.

    On an accelerator that is one device's part of a chunk, which must fill it. On a CPU it is all
    series, whose work together decides whether a slower compilation pays.
    """
    if on_cpu():
        return count
    used_devices = devices[:count]
    return chunk_size_for(count, entries, used_devices, requested) // len(used_devices)


def _room_in(device: jax.Device) -> int:
    """Return the most entries in this device's part of a chunk."""
    if on_cpu():
        return CPU_CHUNK
    memory = device.memory_stats()
    limit = memory["bytes_limit"] if memory else ASSUMED_MEMORY
    return min(ACCELERATOR_CHUNK, int(USABLE_MEMORY * limit) // BYTES_AN_ENTRY)


def in_chunks(
    function: Callable[[PyTree], Result],
    shared: PyTree,
    per_series: PyTree,
    entries: int,
    chunk_size: int | None = None,
    devices: list[jax.Device] | None = None,
    load: Callable[[PyTree], PyTree] | None = None,
) -> Iterator[tuple[slice, Result]]:
    """Map a function over the series, and yield each chunk's rows with their stacked results.

    The results are still on the devices, and those of the last chunk may have spare rows.

    Args:
        function: Takes the inputs of one series, `eqx.combine(row of per_series, shared)`.
        shared: The inputs that all series have in common.
        per_series: The other inputs, with a leading axis of series.
        entries: The size of one series, as from `entries_of`.
        chunk_size: The series in a chunk. By default it suits the devices' memory.
        devices: By default those of `devices_for`.
        load: If it is given, `per_series` only names the series, and this function turns a chunk
            of those names into their inputs.
    """
    count = len(jax.tree.leaves(per_series)[0])
    devices = (devices or devices_for((shared, per_series)))[:count]
    mesh = Mesh(devices, "series")
    lanes = function.lanes if isinstance(function, Laned) else 1
    size = chunk_size_for(count, entries, devices, chunk_size, lanes)
    program = with_options(over_devices, 1, *_xla_options(entries, len(devices), lanes))
    # In NumPy the inputs are free of the devices that they were put on.
    shared, per_series = jax.tree.map(np.asarray, (shared, per_series))

    def launch(start: int) -> Result:
        # The last chunk is filled with copies of the last series, so that one program serves all
        # chunks. A CPU skips the copies.
        rows = start + np.arange(size)
        is_wanted = rows < count
        source_rows = np.minimum(rows, count - 1)
        chunk = jax.tree.map(lambda leaf: leaf[source_rows], per_series)
        if load is not None:
            chunk = load(chunk)
        with jax.set_mesh(mesh):
            return program(function, shared, chunk, is_wanted)

    running = launch(0)
    for next_start in range(size, count, size):
        # With the next chunk queued, the devices need not wait for the host.
        queued = launch(next_start)
        yield slice(next_start - size, next_start), running
        running = queued
    last_start = (count - 1) // size * size
    yield slice(last_start, count), running


def _xla_options(entries: int, device_count: int, lanes: int) -> list[XlaOption]:
    """Return the options with which to compile the program of a chunk."""
    if not on_cpu():
        return [UNTUNED]
    options: list[XlaOption] = []
    if entries > ROOMY:
        options.append(LEAN)
    if device_count > 1:
        options.append(ONE_CORE)
    if lanes > 1:
        options.append(WIDE)
    return options


def concatenated(
    chunks: Iterator[tuple[slice, PyTree]], count: int, progress: bool | None = False
) -> PyTree:
    """Return the results of `in_chunks` as NumPy arrays of `count` rows.

    Each chunk is copied into its place as it comes, so the results are never held twice.
    """
    gathered = None
    with progress_bar(count, "series", progress) as bar:
        for rows, results in chunks:
            if gathered is None:
                gathered = jax.tree.map(functools.partial(_aligned_empty, count), results)
            pairs = zip(jax.tree.leaves(gathered), jax.tree.leaves(results), strict=True)
            for target, result in pairs:
                _copy_shards(result, target[rows])
            bar.update(rows.stop - rows.start)
    return gathered


def _aligned_empty(count: int, like: Array) -> np.ndarray:
    """Return room for `count` rows like those of this array, which JAX can take over uncopied."""
    size = count * like.nbytes // len(like)
    buffer = np.empty(size + ALIGNMENT, np.uint8)
    start = -buffer.ctypes.data % ALIGNMENT
    return buffer[start : start + size].view(like.dtype).reshape(count, *like.shape[1:])


def _copy_shards(source: Array, target: np.ndarray) -> None:
    """Copy each device's shard into the target, and leave out the rows beyond the target's end.

    To join the shards first would be one more copy.
    """
    for shard in source.addressable_shards:
        place = target[shard.index]
        place[:] = np.asarray(shard.data)[: len(place)]
