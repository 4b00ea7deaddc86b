"""The predictive distribution of future measurements, and the `Forecast` that holds it.

In each entry, the error of a predicted measurement is the sum of two independent Student-t parts:
one from the state, and one from the sensor's noise. A part is not Gaussian for two reasons:

- The noise may have heavy tails, with ν degrees of freedom.
- The noise's size is uncertain. A Gaussian whose variance is inverse gamma is a Student-t, with
  twice the shape of the inverse gamma as its dof.

Each is stated as one over its dof, here called `tails` and `doubt`, so that 0 means Gaussian. A
part with the squared scale s has the variance

    s / ((1 - 2 tails) (1 - 2 doubt)),

and for its quantiles it is taken as one Student-t with 1 / dof = tails + doubt. That is a mixture
of Gaussians with the variances s / u, over a gamma weight u. By quadrature over both parts'
weights, with the probabilities p_i and q_j,

    P(error > z) = Σ_ij p_i q_j erfc(z / √(2 (s_state / u_i + s_sensor / u_j))) / 2.

`forecast.py` finds the two parts. This module says what a noise will be after the last row, and
solves that equation for an interval.
"""

from typing import NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jax.scipy.special import erfc, ndtri
from jaxtyping import Array, Float

from ..algebra import diagonal, outer
from ..noise.posterior import LogSize, NoisePosterior, tail_probability
from ..noise.volatility.prior import Rates, moments_ahead
from ..noise.weights import prior_reach
from ..tracing import loops
from .posterior import States

NODES = 32
"""The count of nodes in the quadrature over each log weight. A quantile then has five digits."""

DEPTH = 16.0
"""The nodes cover the range in which the log weight's log-density is within this of its peak."""

NEWTON_STEPS = 10
"""A quantile takes so many steps of Newton's method. A fixed count can be differentiated."""

LEAST_HEAVINESS_POWER = 0.7
"""A Gaussian part is taken as a Student-t whose 1 / dof is eps to this power.

The quadrature divides by 1 / dof. A higher power is closer to the Gaussian, and leaves the nodes'
probabilities fewer digits.
"""

FEWEST_DOF = 3
"""The doubt about a size has at least so many dof, so that a forecast has a variance."""

EXCESS_TO_SCALE = 0.28
"""Where a log size varies more than `FEWEST_DOF` allow, this share of the excess widens the scale.

It is added to the log of the squared scale. A 90% interval is then that of the log-normal size to
7%, for variances up to that after a jump.
"""


class Share(eqx.Module):
    """An independent part of a prediction's error, which in each entry is Student-t.

    Attributes:
        cov: The covariance. It is infinite under tails of two degrees of freedom or fewer.
        scale: The square of each entry's scale.
        heaviness: One over each entry's dof, and so 0 for a Gaussian.
    """

    cov: Float[Array, "*T d d"]
    scale: Float[Array, "*T d"]
    heaviness: Float[Array, "*T d"]

    @classmethod
    def of(
        cls,
        scale: Float[Array, "*T d d"],
        tails: Float[Array, "... d"],
        doubt: Float[Array, "*T d"],
    ) -> "Share":
        """Return the error that has this scale matrix, heavy tails, and an uncertain size.

        `tails` and `doubt` are each one over a dof.
        """
        inflation = jnp.array(_variance_factor(tails), ndmin=doubt.ndim) * _variance_factor(doubt)
        deviation_factors = jnp.sqrt(inflation)
        # A zero stays zero, even where its factor is infinite.
        cov = jnp.where(scale == 0, 0, scale * outer(deviation_factors, deviation_factors))
        return cls(cov, diagonal(scale), heaviness=jnp.array(tails, ndmin=doubt.ndim) + doubt)


def _variance_factor(heaviness: Array) -> Array:
    """Return ν / (ν - 2), a Student-t's variance over its squared scale, given 1 / ν."""
    is_finite = heaviness < 0.5
    return jnp.where(is_finite, 1 / (1 - 2 * jnp.where(is_finite, heaviness, 0)), jnp.inf)


class Outlook(NamedTuple):
    """What Q or R will be after the last row. These are the arguments of `Share.of`.

    Attributes:
        scale: The scale matrix.
        tails: For each entry, one over the dof of the noise's heavy tails.
        doubt: For each entry, one over the dof that the uncertainty of its size amounts to.
    """

    scale: Float[Array, "*steps d d"]
    tails: Float[Array, " d"]
    doubt: Float[Array, "*steps d"]

    @classmethod
    def of(cls, noise: NoisePosterior, elapsed: Float[Array, " steps"]) -> "Outlook":
        """Return the outlook at these times after the last row.

        A noise stays as it was at the last row, and its outlook has no time axis, unless it holds
        a `Volatility`. The size of that goes on drifting and jumping.
        """
        scale = noise.effective[-1]
        zeros = jnp.zeros_like(scale[0])
        dof = noise.entry_dof
        tails = zeros if noise.tail_dof is None else zeros + 1 / noise.tail_dof
        # Under an inverse Wishart, each variance is inverse gamma with the shape (dof - 2d) / 2.
        doubt = zeros if dof is None else 1 / jnp.maximum(dof[-1] - 2 * len(scale), FEWEST_DOF)
        if noise._log_size is None or noise.drift is None:
            return cls(scale, tails, doubt)

        last_size = jax.tree.map(lambda leaf: leaf[-1], noise._log_size)
        is_volatile = last_size.variance > 0  # in `Blocks`, only some entries may be
        median = diagonal(noise.mean[-1]) * jnp.exp(-last_size.below_mean)
        safe_median = jnp.where(is_volatile, median, 1)
        median_over_scale = safe_median / jnp.where(is_volatile, diagonal(scale), 1)
        growth, volatile_doubt = _size_ahead(last_size, noise.drift, elapsed)
        factors = jnp.where(is_volatile[None], jnp.sqrt(median_over_scale[None] * growth), 1)
        future_doubt = jnp.where(is_volatile[None], volatile_doubt, doubt[None])
        return cls(scale[None] * outer(factors, factors), tails, future_doubt)


def _size_ahead(
    last_size: LogSize, drift: Float[Array, " d"], elapsed: Float[Array, " steps"]
) -> tuple[Float[Array, "steps d"], Float[Array, "steps d"]]:
    """Return the Student-t that each future size of a `Volatility` gives rise to.

    The results are its squared scale, over the median variance at the last row, and its 1 / dof.
    They come from the inverse gamma whose log has the mean and the variance of the future log size.
    That log has a variance of about 2 / dof, and its mean lies 1 / dof above the log of the scale.
    """
    transitions = Rates(drift**2, last_size.jump_rate).over(elapsed[:, None])
    mean, variance = moments_ahead(last_size.above_typical, last_size.variance, transitions)
    # Between two bounds, no standard deviation exceeds half of their distance.
    half_range = (last_size.room_below + last_size.room_above) / 2
    variance = jnp.minimum(variance, half_range[None] ** 2)
    inverse_dof = jnp.minimum(variance / 2, 1 / FEWEST_DOF)
    widening = EXCESS_TO_SCALE * (variance - 2 * inverse_dof)
    growth = jnp.exp(mean - last_size.above_typical[None] - inverse_dof + widening)
    return growth, inverse_dof


class Predictive(eqx.Module):
    """The distribution of future measurements, as found in `Forecast.y`.

    The distribution includes the measurement noise, any heavy tails of that noise, and the
    uncertainty about the size of that noise.

    Attributes:
        mean: The mean of the measurements at each step.
    """

    mean: Float[Array, "T ny"]
    _state: Share
    _sensor: Share

    @property
    def _timed_sensor(self) -> Share:
        """The sensor's part with a time axis, of length one if that noise stays as it is."""
        if self._sensor.scale.ndim == self.mean.ndim:
            return self._sensor
        time_axis = self.mean.ndim - 2  # a batch's axes come before it
        return jax.tree.map(lambda leaf: jnp.expand_dims(leaf, time_axis), self._sensor)

    @property
    def cov(self) -> Float[Array, "T ny ny"]:
        """The covariance of the measurements at each step.

        It is infinite if the noise is Student-t with two degrees of freedom or fewer.
        """
        return self._state.cov + self._timed_sensor.cov

    @property
    def std(self) -> Float[Array, "T ny"]:
        """The standard deviation of each measurement at each step."""
        return jnp.sqrt(diagonal(self.cov))

    def interval(self, level: float = 0.9) -> tuple[Float[Array, "T ny"], Float[Array, "T ny"]]:
        """Return the lower and upper ends of a central interval for each measurement.

        `level` is the probability inside the interval. The interval allows for heavy tails, so
        it differs from that of a Gaussian with the standard deviation `std`.
        """
        sensor = self._timed_sensor
        tail = np.array(tail_probability(level), self.mean.dtype)
        half_width = _quantile(self._state, sensor, tail)
        return self.mean - half_width, self.mean + half_width

    def __repr__(self) -> str:
        return f"Predictive(mean of shape {jnp.shape(self.mean)})"


class Forecast(States):
    """The forecast of the states and the measurements after the last row of y.

    Attributes:
        mean: The mean of the states at each step.
        cov: The covariance of the states at each step.
    """

    _y: Predictive | None
    _why_not: str = eqx.field(static=True, default="")  # the error message, where `_y` is None

    @property
    def y(self) -> Predictive:
        """The distribution of the future measurements.

        Reading it raises a `ValueError` if `forecast` lacked something that they depend on.
        """
        if self._y is None:
            raise ValueError(self._why_not)
        return self._y

    def __repr__(self) -> str:
        return f"Forecast(mean of shape {jnp.shape(self.mean)})"


@jax.jit
def _quantile(state: Share, sensor: Share, tail: Float[Array, ""]) -> Float[Array, "*T ny"]:
    """Return the z that the sum of both errors exceeds with the probability `tail`, in each entry.

    Newton's method solves log P(error > z) = log `tail` in log z, where a Student-t's tail is
    nearly straight. It starts from the quantile of a Gaussian with the same scale.
    """

    def quantile_of_entry(entry: list[Float[Array, ""]]) -> Float[Array, ""]:
        state_scale, state_heaviness, sensor_scale, sensor_heaviness = entry
        state_variances, p = _gaussian_mixture(state_scale, state_heaviness)
        sensor_variances, q = _gaussian_mixture(sensor_scale, sensor_heaviness)
        # For each pair of components, P(error > z) is erfc(c z) / 2.
        c = lax.rsqrt(2 * (state_variances[:, None] + sensor_variances[None]))
        probabilities = outer(p, q)

        def newton_step(_: int, z: Float[Array, ""]) -> Float[Array, ""]:
            exceedance = jnp.sum(probabilities * erfc(z * c)) / 2
            # The density of log z, which is minus the slope of the exceedance in log z.
            density = jnp.sum(probabilities * z * c * jnp.exp(-((z * c) ** 2))) / np.pi**0.5
            step = jnp.log(exceedance / tail) * exceedance / density
            return z * jnp.exp(jnp.clip(step, -1, 1))

        gaussian_quantile = -ndtri(tail) * jnp.sqrt(state_scale + sensor_scale)
        return loops.fori_loop(NEWTON_STEPS, newton_step, gaussian_quantile)

    fields = jnp.broadcast_arrays(state.scale, state.heaviness, sensor.scale, sensor.heaviness)
    # One entry at a time, as each takes NODES² components.
    quantiles = lax.map(quantile_of_entry, [field.ravel() for field in fields])
    return quantiles.reshape(fields[0].shape)


def _gaussian_mixture(
    scale: Float[Array, ""], heaviness: Float[Array, ""]
) -> tuple[Float[Array, " nodes"], Float[Array, " nodes"]]:
    """Return the variances and the probabilities of Gaussians that make up a Student-t.

    The Student-t has the squared scale `scale`, and 1 / `heaviness` dof. No data bear on a future
    weight u, so the nodes t = log u span its prior.
    """
    heaviness = jnp.maximum(heaviness, jnp.finfo(scale.dtype).eps ** LEAST_HEAVINESS_POWER)
    left, right = prior_reach(2 * DEPTH * heaviness)
    t = (left + right) * np.linspace(0, 1, NODES, dtype=scale.dtype) - left
    density = jnp.exp((t - jnp.expm1(t)) / (2 * heaviness))  # up to a constant factor
    return scale * jnp.exp(-t), density / density.sum()
