"""The few lengths that series are padded to, as each length needs a program of its own."""

import math
from typing import Any

import numpy as np

SHARED = (512, 2048, 8192, 32768)
"""One compilation takes as long as smoothing ten times the longest, so they lie far apart."""


def rounded_up(length: int) -> int:
    """A power of two, or for a long series a multiple of the longest shared length."""
    if length > SHARED[-1]:
        return SHARED[-1] * math.ceil(length / SHARED[-1])
    return max(64, 2 ** math.ceil(math.log2(length)))


def shared_length(length: int) -> int:
    """For a series of a length that is not likely to come again. One that is round stays."""
    if length == rounded_up(length):
        return length
    return next((shared for shared in SHARED if shared >= length), rounded_up(length))


def padded(array: Any, length: int, *, edge: bool = False) -> np.ndarray:
    """With rows of NaN, or copies of the last."""
    array = np.asarray(array)
    margins = [(0, length - len(array))] + [(0, 0)] * (array.ndim - 1)
    return (
        np.pad(array, margins, "edge") if edge else np.pad(array, margins, constant_values=np.nan)
    )
