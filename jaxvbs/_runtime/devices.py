"""Many series, in chunks, on the user's devices or else on all."""

import functools
import math
from collections.abc import Callable, Iterator
from typing import Any

import jax
import numpy as np
from jax.sharding import Mesh

from .._core import checks
from .._core.tracing.device import on_cpu
from .programs import LEAN, ONE_CORE, UNTUNED, WIDE, with_options
from .progress import progress_bar
from .sequential import Laned, divided

CPU_CHUNK = 2**21
"""Entries of the state covariances in one core's part of a chunk. Memory grows with them."""

ACCELERATOR_CHUNK = 2**29
"""The most for an accelerator, whatever its memory: 11 million steps of four states and two
sensors. That fills it, so more would only make a study store its results less often."""

BYTES_AN_ENTRY = 64
"""The memory that a chunk may need for each entry, in a run to convergence in float64."""

ROOMY = 2**18
"""Up to so many entries in a series, memory is no concern. Saving it halves the lanes' speed."""

ALIGNMENT = 64


def devices_for(inputs: Any = None) -> list[Any]:
    """Those of the mesh that is set, or that the inputs were put on, or the default, or all."""
    if not (mesh := jax.sharding.get_mesh()).empty:
        return mesh.local_devices
    placed = (x for x in jax.tree.leaves(inputs) if isinstance(x, jax.Array) and x.committed)
    if devices := {device for x in placed for device in x.sharding.addressable_devices}:
        return sorted(devices, key=lambda device: device.id)
    default = jax.config.jax_default_device  # type: ignore[attr-defined]
    return [default] if isinstance(default, jax.Device) else jax.local_devices(backend=default)


def entries_of(steps: int, nx: int, ny: int, *, outputs: bool = False) -> int:
    """The size of one series, in entries of its covariances. Its `outputs` may be kept too."""
    if on_cpu():  # it works on few series at once
        return steps * nx**2 * (4 if outputs else 1)  # P, and three forms of Q
    return steps * (nx + ny + 1) ** 2


def chunk_size_for(
    count: int, entries: int, devices: list[Any], requested: int | None, group: int = 1
) -> int:
    """A multiple of the count of devices that splits `count` series into nearly equal chunks.

    By default each device's part fits its memory, and holds whole groups.
    """
    unit = len(devices)
    if requested is None:
        unit *= min(group, math.ceil(count / len(devices)))
        requested = unit * max(1, min(map(_room_in, devices)) // entries // group)
    chunks = math.ceil(count / checks.positive_integer("chunk_size", requested))
    return unit * math.ceil(count / chunks / unit)


def series_at_once(count: int, entries: int, devices: list[Any], requested: int | None) -> int:
    """How many series a program is made for: on an accelerator its part of a chunk, or else all."""
    devices = devices[:count]
    return count if on_cpu() else chunk_size_for(count, entries, devices, requested) // len(devices)


def _room_in(device: Any) -> int:
    """For so many entries. An accelerator may hold the next chunk's results too."""
    if on_cpu():
        return CPU_CHUNK
    memory = device.memory_stats() or {"bytes_limit": 2**33}  # not every back end tells
    return min(ACCELERATOR_CHUNK, int(0.7 * memory["bytes_limit"]) // BYTES_AN_ENTRY)


def in_chunks(
    f: Callable[[Any], Any],
    shared: Any,
    own: Any,
    entries: int,
    chunk_size: int | None = None,
    devices: list[Any] | None = None,
    load: Callable[[Any], Any] | None = None,
) -> Iterator[tuple[slice, Any]]:
    """Map `f` over the series, each of so many `entries`: each chunk's rows, and its results.

    Those are still on the devices, and the last may have spare rows. With `load`, `own` only
    names the series, and that function gives what a chunk of them stands for.
    """
    count = len(jax.tree.leaves(own)[0])
    devices = (devices or devices_for((shared, own)))[:count]
    group, mesh = f.lanes if isinstance(f, Laned) else 1, Mesh(devices, "series")
    size = chunk_size_for(count, entries, devices, chunk_size, group)
    wanted = {LEAN: entries > ROOMY, ONE_CORE: len(devices) > 1, WIDE: group > 1}
    program = with_options(divided, 1, *(filter(wanted.get, wanted) if on_cpu() else [UNTUNED]))
    shared, own = jax.tree.map(np.asarray, (shared, own))  # frees them from their devices

    def launch(start: int) -> Any:
        # The last chunk is filled with series that are skipped, so that one program serves all.
        rows = start + np.arange(size)
        chunk = jax.tree.map(lambda leaf: leaf[np.minimum(rows, count - 1)], own)
        chunk = chunk if load is None else load(chunk)
        with jax.set_mesh(mesh):
            return program(f, shared, chunk, rows < count)

    running = launch(0)
    for start in range(0, count, size):
        # With the next chunk queued, the devices need not wait for the host.
        queued = launch(start + size) if start + size < count else None
        yield slice(start, min(start + size, count)), running
        running = queued


def stack_for(count: int, part: Any) -> np.ndarray:
    """Room for so many rows like a part's, aligned so that JAX can take it over without a copy."""
    room = np.empty(count * part.nbytes // len(part) + ALIGNMENT, np.uint8)
    start = -room.ctypes.data % ALIGNMENT
    return room[start : start - ALIGNMENT].view(part.dtype).reshape(count, *part.shape[1:])


def concatenated(
    chunks: Iterator[tuple[slice, Any]], count: int, progress: bool | None = False
) -> Any:
    """The chunks' results as whole arrays, without ever holding them twice."""
    whole = None
    with progress_bar(count, "series", progress) as bar:
        for rows, part in chunks:
            if whole is None:
                whole = jax.tree.map(functools.partial(stack_for, count), part)
            for target, leaf in zip(jax.tree.leaves(whole), jax.tree.leaves(part), strict=True):
                for shard in leaf.addressable_shards:  # as to join them first is one more copy
                    place = target[rows][shard.index]
                    place[:] = np.asarray(shard.data)[: len(place)]
            bar.update(rows.stop - rows.start)
    return whole
