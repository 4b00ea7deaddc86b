"""The sizes at which one way to compute gives way to another.

XLA compiles a scan into one CPU kernel only if its body calls no library, so small matrices
are handled with elementwise operations and large ones with BLAS and LAPACK.
`benchmarks/speed.py crossover` measures where the two meet.
"""

import contextlib

import jax
from jaxtyping import Array

from ..tracing.device import on_cpu

CROSSOVER = 32 if jax.__version_info__ < (0, 11) else 28
"""The largest dimension that a CPU multiplies and inverts without a library.

On JAX 0.10 a call of the library costs more.
"""

UNROLLED = 12
"""The largest dimension that is handled without an inner loop or a library."""

MOST_ENTRIES = 81
"""The most entries of a small matrix, whose zeros and ones are best used one by one.

In a larger one, the vector lanes gain more on whole rows.
"""

ELIMINATED = 40
"""The largest matrix whose general inverse a CPU finds without a library."""


_little_code = jax.make_user_context(False)


def little_code() -> contextlib.AbstractContextManager:
    """A context in which small matrices are factored by loops or by the library, and not unrolled.

    A step then takes about twice as long, and compiles in half the time.
    """
    return _little_code(True)


def unrolls() -> bool:
    return not _little_code.value


def is_small(*arrays: Array, limit: int | None = None) -> bool:
    # On an accelerator, each turn of an inner loop would be a launch.
    limit = (limit or CROSSOVER) if on_cpu() else UNROLLED
    return all(size <= limit for array in arrays for size in array.shape)
