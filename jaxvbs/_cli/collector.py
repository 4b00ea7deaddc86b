"""Sparing the garbage collector's time."""

import contextlib
import gc
from collections.abc import Iterator


@contextlib.contextmanager
def uncollected() -> Iterator[None]:
    """For what makes very many objects and no garbage, as imports and reading a file do."""
    enabled = gc.isenabled()
    gc.disable()
    try:
        yield
    finally:
        gc.freeze()
        gc.unfreeze()  # which leaves them in the oldest generation, where it seldom looks
        if enabled:
            gc.enable()
