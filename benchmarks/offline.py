"""Compiling for an H100 that is not there, and counting what the program would ask of it.

It needs JAX's CUDA plugin and ptxas, which `make gpu-cost` installs, but no GPU and no driver.
"""

import dataclasses
import importlib.util
import math
import os
import re
from pathlib import Path

import jax
from jax.experimental import topologies

# The figures of NVIDIA's H100 SXM, under the names of XLA's description of a device.
H100_BYTES = 84_929_347_584
H100 = """
platform_name: "CUDA" runtime_version { major: 13 } dnn_version_info { major: 9 }
gpu_device_info {
  cuda_compute_capability { major: 9 } core_count: 132 fpus_per_core: 128 clock_rate_ghz: 1.98
  threads_per_warp: 32 threads_per_block_limit: 1024 threads_per_core_limit: 2048
  block_dim_limit_x: 2147483647 block_dim_limit_y: 65535 block_dim_limit_z: 65535
  registers_per_block_limit: 65536 registers_per_core_limit: 65536
  shared_memory_per_block: 49152 shared_memory_per_block_optin: 232448
  shared_memory_per_core: 233472 l2_cache_size: 52428800
  device_memory_size: 84929347584 memory_bandwidth: 3352320000000
}
"""

NO_KERNEL = {
    *("parameter", "constant", "tuple", "get-tuple-element", "bitcast", "opt-barrier"),
    *("copy-done", "async-done", "after-all", "add-dependency"),
}


def h100():
    """The device, to place a program's arguments on."""
    for folder in importlib.util.find_spec("nvidia").submodule_search_locations:
        for ptxas in Path(folder).rglob("ptxas"):
            os.environ["PATH"] = f"{ptxas.parent}{os.pathsep}{os.environ['PATH']}"
    return topologies.get_topology_desc(
        "h100", "cuda", target_config=H100, topology="1x1x1"
    ).devices[0]


def placed(tree, sharding):
    return jax.tree.map(lambda x: jax.ShapeDtypeStruct(x.shape, x.dtype, sharding=sharding), tree)


@dataclasses.dataclass(frozen=True, order=True)
class Cost:
    launches: float = 0
    bytes: float = 0

    def __add__(self, other):
        return Cost(self.launches + other.launches, self.bytes + other.bytes)

    def __mul__(self, factor):
        return Cost(self.launches * factor, self.bytes * factor)


class Counter:
    """Reads a compiled program. Each kernel or copy is a launch, in every turn of its loops.

    Its bytes are those of its operands and results, whatever a cache may hold. Of an array with a
    row for each turn, a turn touches one row. A branch costs what its dearest side does.

    Attributes:
        total: Of the whole program. A loop whose count is not known turns once in it.
        open_turns: Of one turn of each such loop.
    """

    def __init__(self, text):
        self._bodies, self.open_turns = {}, []
        for line in text.splitlines():
            if header := re.match(r"(ENTRY )?%?([\w.-]+) .*\{$", line):
                body = self._bodies["entry" if header[1] else header[2]] = {}
            elif parts := re.match(
                r"\s+(?:ROOT )?%([\w.-]+) = (.+?) ([a-z][a-z-]*)\((.*?)\)(.*)", line
            ):
                body[parts[1]] = parts.groups()[1:]
        self.total = self._cost_of("entry", 1)

    def _cost_of(self, name, turns):
        body, cost = self._bodies[name], Cost()
        for result, kind, operands, attributes in body.values():
            if kind == "while":
                cost += self._cost_of_loop(attributes)
            elif kind in ("call", "conditional"):
                callees = set(re.findall(r"%([\w.-]+)", attributes)) & self._bodies.keys()
                cost += max(self._cost_of(callee, turns) for callee in callees)
            elif kind not in NO_KERNEL:
                read = [body[operand][0] for operand in set(re.findall(r"%([\w.-]+)", operands))]
                cost += Cost(1, sum(_bytes_of(types, turns) for types in [result, *read]))
        return cost

    def _cost_of_loop(self, attributes):
        body = re.search(r"body=%([\w.-]+)", attributes)[1]
        if count := re.search(r'known_trip_count":\{"n":"(\d+)', attributes):
            return self._cost_of(body, int(count[1])) * int(count[1])
        self.open_turns.append(self._cost_of(body, 1))
        return self.open_turns[-1]


def _bytes_of(types, turns):
    total = 0
    for bits, sizes in re.findall(r"[a-z]+(\d*)\[([\d,]*)\]", types):
        shape = [int(size) for size in sizes.split(",") if size]
        # A small count, such as that of the joins, may equal the size of a matrix by chance.
        rows = turns if turns in shape and turns > 7 else 1
        total += int(bits or 8) / 8 * math.prod(shape) / rows
    return total
