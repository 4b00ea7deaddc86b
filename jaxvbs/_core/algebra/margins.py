"""Margins that keep covariances positive definite in spite of rounding.

A vague prior or a precise sensor can make an n × n covariance singular to working precision. So
its diagonal is raised by the size of its rounding error. With δ = 2 n ε, for the machine epsilon ε,

    lift(P)          = P + δ diag(Pᵢᵢ),
    transform(L, P)  = L P Lᵀ + δ diag(Σⱼ Lᵢⱼ² Pⱼⱼ).

Each margin is relative to its own variance. Unlike a fixed jitter, it does not depend on units.
"""

import functools

import numpy as np

from .products import Matrices, Operator, Square, diagonal, dot, symmetrize


@functools.singledispatch
def lift(cov: Matrices) -> Matrices:
    """Return the covariance with its diagonal raised by its own rounding error."""
    factors = 1 + _relative_margin(cov) * np.eye(len(cov))
    return cov * factors.astype(cov.dtype)


def fortify(cov: Square) -> Square:
    """Return the covariance made exactly symmetric, and then lifted."""
    return lift(symmetrize(cov))


def transform(L: Square | Operator, P: Square) -> Square:
    """Return L P Lᵀ, plus a bound on its rounding error on the diagonal.

    The bound comes from the terms of the product and not from their sum, as rounding error is all
    that is left of a variance whose terms cancel.
    """
    dense_L = L.array() if isinstance(L, Operator) else L
    term_sizes = dot(dense_L**2, diagonal(P))
    margins = (_relative_margin(P) * np.eye(len(P))).astype(P.dtype)
    return dot(L, P, L.T) + term_sizes[None] * margins


def _relative_margin(cov: Square) -> float:
    """Return δ = 2 n ε. A sum of n terms is rounded by up to about n ε, and L P Lᵀ takes two."""
    return 2 * len(cov) * float(np.finfo(cov.dtype).eps)
