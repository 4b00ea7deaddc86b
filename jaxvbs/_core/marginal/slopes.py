"""One step of a filter's sensitivity to the sizes of its noises, by forward-mode differentiation.

Let h hold the log sizes, and x = (m, P) the filter's moments before the step. The moments depend on
h through all earlier steps, so the filter carries their slopes ∂x/∂hᵢ. A result g(h, x) of the
step then has the slopes

    dg/dhᵢ = ∂g/∂hᵢ + (∂g/∂x) ∂x/∂hᵢ.

The filter of the evidence (`filter.py`) and the live filter both learn their sizes from these.

`kalman/sensitivity.py` has the same derivative in closed form, and is the cheaper where it applies:
to a whole Gaussian filter that has already run, under fixed sizes. Here the sizes change after each
step, and the step may be any function, such as one that integrates over Student-t weights.
"""

import functools
from collections.abc import Callable
from typing import TypeVar

import jax
import jax.numpy as jnp
from jaxtyping import Array, Float

from ..kalman.filter import Moments

Result = TypeVar("Result")


def value_and_slopes(
    step: Callable[[Array, Moments], Result],
    log_sizes: Float[Array, " read"],
    moments: Moments,
    slopes: Moments,
) -> tuple[Result, Result]:
    """Return `step(log_sizes, moments)`, and its slope in each log size along a leading axis.

    Args:
        step: The function g above.
        log_sizes: Those that `step` reads. They may be only the first of the sizes, and the others
            then reach its result through the moments alone.
        moments: The mean and covariance before the step.
        slopes: Of those moments, with a leading axis over all the sizes.
    """
    size_directions = jnp.eye(len(slopes[0]), len(log_sizes), dtype=log_sizes.dtype)
    differentiate = functools.partial(jax.jvp, step, (log_sizes, moments))
    # The value is the same for every direction, so it gets no axis and is computed once.
    return jax.vmap(differentiate, out_axes=(None, 0))((size_directions, slopes))
