"""Many series, in chunks, on the user's devices or else on all."""

import functools
import math
from collections.abc import Callable, Iterator
from typing import Any

import jax
import numpy as np
from jax.sharding import Mesh

from .._core import checks
from .programs import LEAN, ONE_CORE, WIDE, with_options
from .progress import progress_bar
from .sequential import Laned, divided

CPU_CHUNK = 2**21
ACCELERATOR_CHUNK = 2**26
"""Entries of the state covariances in one device's part of a chunk. Memory grows with them."""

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


def chunk_size_for(
    count: int, entries: int, devices: int, requested: int | None, group: int = 1
) -> int:
    """A multiple of `devices` that splits `count` series into nearly equal chunks.

    By default each device's part also holds whole groups.
    """
    unit = devices
    if requested is None:
        budget = CPU_CHUNK if jax.default_backend() == "cpu" else ACCELERATOR_CHUNK
        unit *= min(group, math.ceil(count / devices))
        requested = unit * max(1, budget // entries // group)
    chunks = math.ceil(count / checks.positive_integer("chunk_size", requested))
    return unit * math.ceil(count / chunks / unit)


def in_chunks(
    f: Callable[[Any], Any],
    shared: Any,
    own: Any,
    entries: int,
    chunk_size: int | None = None,
    devices: list[Any] | None = None,
) -> Iterator[tuple[slice, Any]]:
    """Map `f` over the series, each of so many `entries`: each chunk's rows, and its results.

    Those are still on the devices, and the last may have spare rows.
    """
    count = len(jax.tree.leaves(own)[0])
    devices = (devices or devices_for((shared, own)))[:count]
    group, mesh = f.lanes if isinstance(f, Laned) else 1, Mesh(devices, "series")
    size = chunk_size_for(count, entries, len(devices), chunk_size, group)
    wanted = {LEAN: entries > ROOMY, ONE_CORE: len(devices) > 1, WIDE: group > 1}
    program = with_options(divided, 1, *filter(wanted.get, wanted))
    shared, own = jax.tree.map(np.asarray, (shared, own))  # frees them from their devices

    def launch(start: int) -> Any:
        # The last chunk is filled with series that are skipped, so that one program serves all.
        rows = start + np.arange(size)
        chunk = jax.tree.map(lambda leaf: leaf[np.minimum(rows, count - 1)], own)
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
