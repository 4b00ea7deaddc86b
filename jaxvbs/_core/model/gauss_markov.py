"""Gauss-Markov, or coloured, measurement noise, as extra states (Bar-Shalom et al., 2001).

An error e with the standard deviation σ and the timescale τ adds to one sensor's measurement. Over
a time step dt it moves as an Ornstein-Uhlenbeck process:

    e[k+1] = φ e[k] + √(1 - φ²) w[k],    φ = exp(-dt / τ),    w[k] ~ N(0, σ²).

This module holds the user's statement of such errors. `System` adds their states.
"""

from collections.abc import Mapping, Sequence

import jax.numpy as jnp
import numpy as np
from jax.typing import DTypeLike
from jaxtyping import Array, ArrayLike, Float

from .. import checks
from ..domains import Above, Domain, Parametrised, describe


class LastingError(Parametrised):
    """Gauss-Markov, or coloured, noise in each sensor, with autocorrelation exp(-t / timescale).

    This error adds to the white measurement noise R. With no arguments, its size and timescale are
    both learned, which works only for short-lived errors. Slower errors look like motion, and no
    method can learn them from y. State their size and timescale, so that the intervals allow for
    them.

    Args:
        std: The standard deviation of the error: one number, or one for each sensor. If None, the
            standard deviation is learned.
        timescale: The correlation time, in the unit of the model's `times`, or in steps if the
            model has no times. If both arguments are None, the timescale is learned. If only `std`
            is given, the error is a constant offset.

    Examples:
        >>> model = vbs.Model(A=1, C=1, m0=0, P0=1, Q=0.1, R=1, lasting=vbs.LastingError(2.0, 10.0))
        >>> vbs.smooth(model, np.ones(100)).lasting.mean.shape
        (100, 1)
    """

    std: Float[Array, "*ny"] | None
    timescale: Float[Array, "*ny"] | None

    def __init__(self, std: ArrayLike | None = None, timescale: ArrayLike | None = None) -> None:
        self.std = None if std is None else checks.as_array("std", std)
        self.timescale = None if timescale is None else checks.as_array("timescale", timescale)

    def domains(self) -> Mapping[str, Domain]:
        return {"std": Above(0, inclusive=True), "timescale": Domain.above(0)}

    @property
    def _unstated(self) -> bool:
        """Whether both the size and the timescale are to be learned."""
        return self.std is None and self.timescale is None

    @property
    def _absent(self) -> bool:
        """Whether the error is known to have the size zero.

        `auto` keeps such a place for an error that it did not find, so that all its models stack.
        """
        return self.std is not None and checks.is_concrete(self) and not np.any(self.std)

    def _check_shapes(self, sensors: int) -> None:
        for name, value in (("std", self.std), ("timescale", self.timescale)):
            if value is not None and value.shape not in ((), (1,), (sensors,)):
                raise ValueError(
                    f"A Gauss-Markov error's {name} must be one number, or one for each of the "
                    f"{sensors} sensors, but has shape {value.shape}."
                )

    def __repr__(self) -> str:
        return describe(self)


Lasting = LastingError | Sequence[LastingError] | None


def as_lasting(lasting: Lasting) -> tuple[LastingError, ...]:
    """Return the argument `lasting`, which is None, one error or a list of them, as a tuple."""
    if lasting is None:
        return ()
    errors: Sequence = lasting if isinstance(lasting, list | tuple) else [lasting]
    if not all(isinstance(error, LastingError) for error in errors):
        raise TypeError(
            f"lasting must be a LastingError or a list of them, but is {lasting!r}. "
            "For an error of a known size, write LastingError(std, timescale)."
        )
    return tuple(errors)


def constant_offset_timescale(dtype: DTypeLike) -> float:
    """Return the timescale that stands for a constant offset.

    It is finite, and so is its square, so that derivatives are finite too.
    """
    return float(jnp.finfo(dtype).max) ** 0.5 / 2
