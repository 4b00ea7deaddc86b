"""The result of smoothing."""

import enum

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jax.scipy.special import gammaincc, ndtri
from jaxtyping import Array, Bool, Float, Int

from .._algebra import diagonal
from .._checks import is_traced
from .._noise.posterior import NoisePosterior, tail_probability

LAGS = 10
WHITE_ENOUGH = 0.01
"""Residuals fail the check of the fit when `Posterior.whiteness` is below this."""


class Status(enum.IntEnum):
    """How a series ended. `Posterior.status` holds these values."""

    CONVERGED = 0
    OUT_OF_SWEEPS = 1
    """The last sweep still changed the noise by more than `tol`."""
    COLLAPSED = 2
    """A learned covariance shrank to nothing in some direction."""
    NOT_FINITE = 3
    """The arithmetic overflowed or broke down."""
    INVALID_INPUT = 4
    """A traced input broke a rule that raises on concrete ones. The outputs are NaN."""


def describe(status: int) -> str:
    return Status(status).name.lower().replace("_", " ")


class States(eqx.Module):
    """A Gaussian state at each of several times."""

    mean: Float[Array, "T nx"]
    cov: Float[Array, "T nx nx"]

    @property
    def std(self) -> Float[Array, "T nx"]:
        return jnp.sqrt(diagonal(self.cov))

    def interval(self, level: float = 0.9) -> tuple[Float[Array, "T nx"], Float[Array, "T nx"]]:
        """The lower and upper ends of a central interval for each entry of the state."""
        half_width = -ndtri(jnp.asarray(tail_probability(level), self.mean.dtype)) * self.std
        return self.mean - half_width, self.mean + half_width


class Posterior(States):
    """The states and the noise, given the measurements.

    Attributes:
        mean, cov: The smoothed states.
        Q, R: The noise at each of the T - 1 transitions and the T steps.
        log_likelihood: Of y, given the learned noise. That noise has seen y, so this is no guide
            to a discount; `tune` is.
        iterations: The count of sweeps, those of the start included.
        status: A value of `Status`.
        observed: Which entries of y were not missing.
    """

    Q: NoisePosterior
    R: NoisePosterior
    log_likelihood: Float[Array, ""]
    iterations: Int[Array, ""]
    status: Int[Array, ""]
    observed: Bool[Array, "T ny"]
    _residuals: Float[Array, "T ny"]

    @property
    def converged(self) -> Bool[Array, ""]:
        return self.status == Status.CONVERGED

    @property
    def residuals(self) -> Float[Array, "T ny"]:
        """The standardised one-step prediction errors: white N(0, 1) if the model is right.

        NaN where y is missing.
        """
        return jnp.where(self.observed, self._residuals, jnp.nan)

    @property
    def whiteness(self) -> Float[Array, ""]:
        """The p-value of a portmanteau test that the residuals are white, over ten lags.

        Below 0.01 the model misses something, most often autocorrelated sensor errors, and the
        intervals are too narrow.
        """
        return _whiteness(self._residuals)

    def __repr__(self) -> str:
        if is_traced(self) or not all(map(eqx.is_array, jax.tree.leaves(self))):
            return eqx.tree_pformat(self)
        *batch, steps, nx = self.mean.shape
        size = f"{steps} steps, {nx} state{'s' * (nx > 1)}"
        if batch:
            counts = zip(*np.unique(np.asarray(self.status), return_counts=True), strict=True)
            ends = ", ".join(f"{count} {describe(status)}" for status, count in counts)
            return f"Posterior({' × '.join(map(str, batch))} series of {size}: {ends})"
        white = self.whiteness >= WHITE_ENOUGH
        verdict = "white" if white else "NOT white: the intervals are too narrow"
        return (
            f"Posterior({size}: {describe(int(self.status))} after {self.iterations} sweeps\n"
            f"  Q: {_summary(self.Q)}\n  R: {_summary(self.R)}\n"
            f"  log-likelihood {self.log_likelihood:.6g}, residuals {verdict})"
        )


@jax.jit
def autocorrelation(z: Float[Array, "*batch T ny"]) -> tuple[Float[Array, "lags *batch ny"], ...]:
    """The residuals' autocorrelation, and its standard error if they are white.

    The error comes from each lag's own products, so it allows for gaps and uneven variances.
    """
    products = [z[..., lag:, :] * z[..., :-lag, :] for lag in range(1, LAGS + 1)]
    energy = jnp.maximum((z**2).sum(axis=-2), jnp.finfo(z.dtype).tiny)
    sums = jnp.stack([product.sum(axis=-2) / energy for product in products])
    return sums, jnp.stack([jnp.linalg.norm(product, axis=-2) / energy for product in products])


@jax.jit
def _whiteness(z: Float[Array, "*batch T ny"]) -> Float[Array, "*batch"]:
    correlation, error = autocorrelation(z)
    statistic = ((correlation / jnp.where(error > 0, error, 1)) ** 2).sum(axis=(0, -1))
    terms = (error > 0).sum(axis=(0, -1), dtype=z.dtype)
    return gammaincc(jnp.maximum(terms, 1) / 2, statistic / 2)


def _summary(noise: NoisePosterior) -> str:
    if not len(noise.mean):
        return "no transitions"
    variances = np.median(np.diagonal(np.asarray(noise.mean), axis1=1, axis2=2), axis=0)
    shown = ", ".join(f"{v:.3g}" for v in variances[:6]) + ", …" * (len(variances) > 6)
    if noise.tail_dof is None:
        return f"median variances {shown}"
    return (
        f"median variances {shown}; tail dof {noise.tail_dof:.3g}, {noise.outliers.sum()} outliers"
    )
