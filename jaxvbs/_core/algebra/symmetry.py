"""A mark, in a traced program, that tells a back end that a matrix is symmetric.

The mark is a call of a jitted identity function. It computes nothing, but it shows in the jaxpr
under the function's name.
"""

import jax
from jaxtyping import Array, Float


@jax.jit
def _jaxvbs_symmetric(matrix: Float[Array, "*shape"]) -> Float[Array, "*shape"]:
    return matrix


SYMMETRIC_MARK = "_jaxvbs_symmetric"
"""The name of the call by which a back end knows a symmetric matrix."""


def symmetric(matrix: Float[Array, "*shape"]) -> Float[Array, "*shape"]:
    """Return the matrix unchanged. A back end may then read or compute only its upper triangle."""
    return _jaxvbs_symmetric(matrix)
