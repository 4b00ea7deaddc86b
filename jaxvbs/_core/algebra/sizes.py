"""The sizes at which one way to compute gives way to another.

XLA compiles a scan into one CPU kernel only if its body calls no library, so small matrices
are handled with elementwise operations and large ones with BLAS and LAPACK.
`benchmarks/speed.py crossover` measures where the two meet.
"""

import jax
from jaxtyping import Array

from ..device import on_cpu

CROSSOVER = 32 if jax.__version_info__ < (0, 11) else 28
"""The largest dimension that a CPU multiplies and inverts without a library.

On JAX 0.10 a call of the library costs more.
"""

UNROLLED = 12
"""The largest dimension that is handled without an inner loop or a library."""

ELIMINATED = 40
"""The largest matrix whose general inverse a CPU finds without a library."""


def is_small(*arrays: Array, limit: int | None = None) -> bool:
    # On an accelerator, each turn of an inner loop would be a launch.
    limit = (limit or CROSSOVER) if on_cpu() else UNROLLED
    return all(size <= limit for array in arrays for size in array.shape)
