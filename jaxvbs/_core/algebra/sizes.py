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
"""The largest dimension that is handled without an inner loop or a library.

Unrolled code runs faster than a loop, but its time to compile grows with the dimension.
"""

MOST_ENTRIES = 81
"""The most entries of a matrix whose known zeros and ones are used entry by entry.

In a larger matrix, it gains more to fill the vector lanes with whole rows.
"""

ELIMINATED = 40
"""The largest dimension at which a CPU finds a general inverse without a library."""


_little_code = jax.make_user_context(False)


def little_code() -> contextlib.AbstractContextManager[None]:
    """Return a context in which small matrices are factored by loops or by the library.

    They are otherwise unrolled. In this context a step takes about twice as long, and compiles in
    half the time.
    """
    return _little_code(True)


def unrolls() -> bool:
    """Return whether small factorisations are unrolled, as they are outside `little_code`."""
    return not _little_code.value


def is_small(*arrays: Array, limit: int | None = None) -> bool:
    """Return whether all these arrays are small enough to be handled without a library.

    On a CPU no dimension may exceed `limit`, which is `CROSSOVER` by default. On an accelerator
    none may exceed `UNROLLED`, as each turn of an inner loop would launch a kernel.
    """
    largest = (limit or CROSSOVER) if on_cpu() else UNROLLED
    return all(size <= largest for array in arrays for size in array.shape)
