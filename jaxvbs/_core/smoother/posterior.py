"""The results that users get: the `Posterior` with its `Status`, and the states of the queries.

`conclusion.py` fills a posterior in. The properties here read it, and check the fit on demand.
"""

import dataclasses
import enum

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jax.scipy.special import ndtri
from jaxtyping import Array, Bool, Float, Int, PyTree

from ..algebra import diagonal
from ..checks import is_concrete
from ..kalman.filter import Moments
from ..kalman.nonlinear import Sides
from ..model.gauss_markov import LastingError, constant_offset_timescale
from ..noise.posterior import NoisePosterior, tail_probability
from .diagnosis import (
    MOST_NAMED,
    Symptoms,
    runaways,
    what_is_missed,
    what_is_undetermined,
    what_moved,
)
from .diagnostics import autocorrelation, volatility_is_left, whiteness

WHITE_ENOUGH = 0.01
"""Residuals pass the check of the fit if the p-value `Posterior.whiteness` is at least this."""

NOTABLE = 0.2
"""They also pass if no lag's autocorrelation is above this. In a long series, even a harmless one
is significant."""


class Status(enum.IntEnum):
    """How the smoothing of a series ended. `Posterior.status` holds one of these values."""

    CONVERGED = 0
    """The last sweep changed the noise by at most `tol`."""
    OUT_OF_SWEEPS = 1
    """The last sweep still changed the noise by more than `tol`."""
    COLLAPSED = 2
    """A learned covariance shrank to nothing in some direction."""
    NOT_FINITE = 3
    """The arithmetic overflowed or broke down."""
    INVALID_INPUT = 4
    """An input was invalid, but could not raise an error because it was traced or was part of a
    batch. The outputs are NaN."""
    POOR_FIT = 5
    """The sweeps settled, but on states that miss the data, or that have lost the track."""
    DIVERGED = 6
    """The states of a nonlinear model did not settle. After more than 20 sweeps they still moved
    by over a standard deviation, or they broke down sooner."""
    ON_BOUND = 7
    """The evidence is greatest at the edge of a parameter's range. Only `fit` gives this status."""
    NOT_IDENTIFIED = 8
    """The measurements do not determine some diffuse state, some parameter of `fit`, or some
    combination of them."""


_GENERAL_DIAGNOSES = {
    Status.OUT_OF_SWEEPS: "The noise was still changing.",
    Status.COLLAPSED: "A learned covariance shrank to nothing. Bound it with within=, or state it.",
    Status.NOT_FINITE: "The arithmetic broke down. Check the units, or use float64.",
}
"""What `Posterior.diagnosis` says where it finds no state or variance to name."""


def describe(status: int) -> str:
    """Return a status in words, such as "out of sweeps"."""
    return Status(status).name.lower().replace("_", " ")


class States(eqx.Module):
    """The Gaussian distribution of the state at each of several times.

    Attributes:
        mean: The mean of the state at each time.
        cov: The covariance of the state at each time.
    """

    mean: Float[Array, "T nx"]
    cov: Float[Array, "T nx nx"]

    @property
    def std(self) -> Float[Array, "T nx"]:
        """The standard deviation of each entry of the state, at each time."""
        return jnp.sqrt(diagonal(self.cov))

    def interval(self, level: float = 0.9) -> tuple[Float[Array, "T nx"], Float[Array, "T nx"]]:
        """Return the lower and upper ends of a central interval for each entry of the state.

        `level` is the probability inside the interval.
        """
        tail = jnp.asarray(tail_probability(level), self.mean.dtype)
        half_width = -ndtri(tail) * self.std
        return self.mean - half_width, self.mean + half_width

    def __repr__(self) -> str:
        return f"States(mean of shape {jnp.shape(self.mean)})"


class StateMoments(eqx.Module):
    """The filtered and predicted states and the lag-one covariances, as `moments` returns them.

    Attributes:
        filtered: The state x[k], given y up to and including step k.
        predicted: The state x[k], given y before step k. The first of these is the prior.
        lag_one: The covariance Cov(x[k+1], x[k]), given all of y.
    """

    filtered: States
    predicted: States
    lag_one: Float[Array, "T-1 nx nx"]


class LastingPosterior(eqx.Module):
    """The estimates of a model's Gauss-Markov errors, as found in `Posterior.lasting`.

    Attributes:
        mean: The posterior mean of the sum of the errors, for each step and sensor.
        errors: A `LastingError` for each error, with its stated or learned size and timescale for
            each sensor.
    """

    mean: Float[Array, "T ny"]
    errors: tuple[LastingError, ...]
    _measured_cov: Float[Array, "T ny ny"]  # of C x and the errors together
    _last: Moments  # of the last state and errors together


class Posterior(States):
    """The posterior of the states and the noise given the measurements, as `smooth` returns it.

    Attributes:
        mean: The means of the smoothed states.
        cov: The covariances of the smoothed states.
        Q: The posterior of the process noise's covariance, at each of the T - 1 transitions.
        R: The posterior of the measurement noise's covariance, at each of the T steps.
        log_likelihood: The log-likelihood of y under the learned noise. That noise was fitted to
            y, so this number favours any flexible noise model. Compare models by `log_evidence`.
        iterations: The number of sweeps that ran, including those of the initial search for the
            size of the noise.
        status: How the smoothing ended, as a value of `Status`.
        observed: A mask that is True where y was not missing.
        lasting: The estimates of the Gauss-Markov errors, or None if the model has none.
    """

    Q: NoisePosterior
    R: NoisePosterior
    log_likelihood: Float[Array, ""]
    iterations: Int[Array, ""]
    status: Int[Array, ""]
    observed: Bool[Array, "T ny"]
    _residuals: Float[Array, "T ny"]
    lasting: LastingPosterior | None = None
    _points: Sides | None = None  # where a nonlinear model was linearised
    _findings: PyTree = None  # what a method other than the paper's keeps for later queries
    _symptoms: Symptoms | None = None  # of a nonlinear model
    # The names of a model's parts, each with the indices of the states that add up to it.
    _parts: tuple[tuple[str, tuple[int, ...]], ...] = eqx.field(static=True, default=())

    @property
    def parts(self) -> dict[str, States]:
        """The components of a `structural` model by name, such as the level and each season.

        Each component is a `States` with one column.
        """
        return {name: self._sum_of_states(indices) for name, indices in self._parts}

    def _sum_of_states(self, indices: tuple[int, ...]) -> States:
        mean = self.mean[..., np.array(indices)].sum(axis=-1, keepdims=True)
        cov = self.cov[..., *np.ix_(indices, indices)].sum(axis=(-2, -1), keepdims=True)
        return States(mean, cov)

    @property
    def converged(self) -> Bool[Array, ""]:
        """Whether the status is `Status.CONVERGED`."""
        return self.status == Status.CONVERGED

    @property
    def diagnosis(self) -> str:
        """A text that says which state, sensor or variance caused the status, and what to try.

        The text is empty after convergence. It is available only for a single series, and outside
        JAX's transformations.
        """
        if not is_concrete(self) or self.status.ndim:
            raise TypeError("A diagnosis is of one series, outside jit. Index a batch first.")
        status = Status(int(self.status))
        if status == Status.CONVERGED:
            return ""
        if status == Status.INVALID_INPUT:
            return "Call smooth on this series outside jit, and its error will name the input."
        if status == Status.NOT_IDENTIFIED:
            return what_is_undetermined(np.isinf(diagonal(self.cov[0])), self._parts)
        sentences = [*runaways("Q", self.Q), *runaways("R", self.R)][:MOST_NAMED]
        if status == Status.POOR_FIT:
            sentences.append(what_is_missed(self._symptoms, self._residuals, self.observed))
        elif self._symptoms is not None:
            sentences.append(what_moved(self._symptoms))
        return " ".join(sentences) or _GENERAL_DIAGNOSES[status]

    @property
    def residuals(self) -> Float[Array, "T ny"]:
        """The standardised one-step prediction errors, which are NaN where y is missing.

        If the model is right, they are white and distributed as N(0, 1).
        """
        return jnp.where(self.observed, self._residuals, jnp.nan)

    @property
    def whiteness(self) -> Float[Array, ""]:
        """The p-value of a portmanteau test, over ten lags, that the residuals are white.

        A value below 0.01 means that the model misses something, most often autocorrelated sensor
        errors. If the autocorrelation is also large, the intervals are too narrow, and the printed
        posterior says so. `auto` need not pass this test, because its noise is trained to give
        accurate smoothed states.
        """
        return whiteness(self._residuals, self.observed)

    @property
    def _autocorrelated(self) -> bool:
        """Whether the residuals' autocorrelation is both significant and large enough to matter."""
        if self.whiteness >= WHITE_ENOUGH:
            return False
        correlation, _ = autocorrelation(self._residuals, self.observed)
        return bool(np.abs(correlation).max() > NOTABLE)

    @property
    def _outruns_its_window(self) -> bool:
        """Whether a noise that is learned over a window changes faster than the window follows."""
        # A posterior with a dof was learned, and only that of a `Volatility` has a drift.
        has_window = any(
            noise.dof is not None and noise.drift is None for noise in (self.Q, self.R)
        )
        if self._findings is not None or not has_window:
            return False
        return volatility_is_left(np.asarray(self._residuals), np.asarray(self.observed))

    def __repr__(self) -> str:
        if not is_concrete(self):
            return eqx.tree_pformat(self)
        *batch, steps, nx = self.mean.shape
        size = f"{steps} steps, {nx} {'states' if nx > 1 else 'state'}"
        if batch:
            series = " × ".join(map(str, batch))
            statuses, counts = np.unique(np.asarray(self.status), return_counts=True)
            endings = ", ".join(
                f"{count} {describe(status)}"
                for status, count in zip(statuses, counts, strict=True)
            )
            return f"Posterior({series} series of {size}: {endings})"
        sweeps = f"{self.iterations} {'sweep' if self.iterations == 1 else 'sweeps'}"
        heading = f"{size}: {describe(int(self.status))} after {sweeps}"
        return "Posterior({})".format("\n  ".join([heading, *self._printed_lines()]))

    def _printed_lines(self) -> list[str]:
        """Return the printout of one series, below its heading."""
        lines = [f"Q: {self.Q._summary()}", f"R: {self.R._summary()}"]
        if self.lasting is not None:
            errors = [error for error in self.lasting.errors if not error._absent]
            lines += [f"lasting: {_summary_of_error(error)}" for error in errors]
        lines.append(f"log-likelihood {self.log_likelihood:.6g}, {self._verdict()}")
        can_name_a_cause = self._symptoms is not None or self.status == Status.NOT_IDENTIFIED
        if can_name_a_cause and self.status != Status.CONVERGED:
            lines.append(self.diagnosis)
        if self._outruns_its_window:
            lines.append(
                "the noise changes FASTER than its window follows, so its intervals are too "
                "narrow: use Volatility"
            )
        return lines

    def _verdict(self) -> str:
        """Return the result of the check of the fit, in words."""
        if self._findings is not None:
            return "noise set by the learned update"
        if self._autocorrelated:
            return "residuals NOT white: the intervals are too narrow"
        return "residuals white" if self.whiteness >= WHITE_ENOUGH else "residuals nearly white"


def invalid_unless(valid: Bool[Array, ""], posterior: Posterior) -> Posterior:
    """Return the posterior if `valid`, and otherwise as NaN, with `Status.INVALID_INPUT`.

    The NaN comes by a factor and not by a selection, so that the derivatives are NaN too.
    """
    factor = jnp.where(valid, 1, jnp.nan).astype(posterior.mean.dtype)
    marked = jax.tree.map(
        lambda leaf: leaf * factor if eqx.is_inexact_array(leaf) else leaf, posterior
    )
    status = jnp.where(valid, marked.status, jnp.int32(Status.INVALID_INPUT))
    return dataclasses.replace(marked, status=status)


def _summary_of_error(error: LastingError) -> str:
    """Return a Gauss-Markov error's size and timescale in each sensor, for the printout."""
    timescales = np.asarray(error.timescale)
    sensors = []
    for std, timescale in zip(np.asarray(error.std), timescales, strict=True):
        is_constant = timescale >= constant_offset_timescale(timescales.dtype) / 2
        duration = "ever" if is_constant else f"{timescale:.3g}"
        sensors.append(f"{std:.3g} for {duration}")
    return f"standard deviations {', '.join(sensors)}"
