"""Keeping covariances positive definite in spite of rounding."""

import functools

import numpy as np

from .products import Matrices, Operator, Square, diagonal, dot, symmetrize


@functools.singledispatch
def lift(a: Matrices) -> Matrices:
    """Raise the diagonal by its own rounding error.

    The margin is relative, so it has no units. It keeps a covariance positive definite when
    a vague prior makes it singular to working precision.
    """
    return a * (1 + _margin(a) * np.eye(len(a))).astype(a.dtype)


def fortify(a: Square) -> Square:
    return lift(symmetrize(a))


def transform(L: Square | Operator, P: Square) -> Square:
    """L P Lᵀ, plus a bound on its rounding error, which is all that is left if L cancels P."""
    bound = dot((L.array() if isinstance(L, Operator) else L) ** 2, diagonal(P))
    return dot(L, P, L.T) + bound[None] * (_margin(P) * np.eye(len(P))).astype(P.dtype)


def _margin(a: Square) -> float:
    return 2 * len(a) * float(np.finfo(a.dtype).eps)
