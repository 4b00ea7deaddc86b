"""Checks of a fit that need no truth. Their lags count measurements, not rows.

If the model is right, the standardised one-step prediction errors z are white. The test of that is
the portmanteau test of Box and Pierce (1970), made robust to uneven variances as by Lobato,
Nankervis and Savin (2001). It sums over the sensors and the lags l:

    χ² = Σ (Σ_k z[k] z[k-l])² / Σ_k (z[k] z[k-l])²

`volatility_is_left` looks for runs in the sizes of z instead, and `missed_sensors` compares the
fit with a naive forecast.
"""

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jax.scipy.special import gammaincc
from jaxtyping import Array, Bool, Float, Shaped

from ..time_blocks import Spans
from ..time_loop import TimeLoop

LAGS = 10
"""The usual count for a series without a season (Hyndman and Athanasopoulos, 2021)."""

RUN_LAGS = 30
"""Runs in the residuals' sizes are sought over so many lags, about half of the default window."""

RUN_STANDARD_ERRORS = 2.5
"""The correlation between those sizes passes so many by chance in under 1% of series."""

NOTABLE_RUNS = 0.02
"""A smaller correlation between the residuals' sizes is harmless, however significant. This one
leaves the variances wrong by about a third."""

FAR = 3
"""A fit is poor if it misses half a sensor's values by so many of a naive guess's mean errors."""

MOST_NAIVE_GAIN = 100
"""The line through the last two values counts as at most so many times better than the last value.
It predicts noise-free data exactly, which is no reason to complain of the fit."""

WORSE_THAN_CONSTANT = 2**0.5
"""In a sensor's standard deviations. No signal has half of its values further from its mean."""

FEWEST_MEASUREMENTS = 20
"""Fewer than this cannot show a poor fit."""


@jax.jit
def whiteness(
    z: Float[Array, "*batch T ny"], observed: Bool[Array, "*batch T ny"]
) -> Float[Array, "*batch"]:
    """Return the p-value of χ², with a degree of freedom for each lag and sensor that has data."""
    correlation, error = autocorrelation(z, observed)
    chi_squared = ((correlation / jnp.where(error > 0, error, 1)) ** 2).sum(axis=(0, -1))
    dof = (error > 0).sum(axis=(0, -1), dtype=z.dtype)
    return gammaincc(jnp.maximum(dof, 1) / 2, chi_squared / 2)


@jax.jit
def autocorrelation(
    z: Float[Array, "*batch T ny"], observed: Bool[Array, "*batch T ny"]
) -> tuple[Float[Array, "lags *batch ny"], Float[Array, "lags *batch ny"]]:
    """Return the residuals' autocorrelation, and its standard error if they are white.

    The error comes from each lag's own products, so it allows for uneven variances.
    """
    z = _without_gaps(z, observed)
    products = [z[..., lag:, :] * z[..., :-lag, :] for lag in range(1, LAGS + 1)]
    energy = jnp.maximum((z**2).sum(axis=-2), jnp.finfo(z.dtype).tiny)
    correlation = jnp.stack([product.sum(axis=-2) / energy for product in products])
    error = jnp.stack([jnp.linalg.norm(product, axis=-2) / energy for product in products])
    return correlation, error


def _without_gaps(
    values: Float[Array, "*batch T ny"], observed: Bool[Array, "*batch T ny"]
) -> Float[Array, "*batch T ny"]:
    """Return each column with its observed entries first, and zeros after them."""
    order = jnp.argsort(~observed, axis=-2, stable=True)
    return jnp.take_along_axis(jnp.where(observed, values, 0), order, axis=-2)


def volatility_is_left(z: Float[np.ndarray, "T ny"], observed: Bool[np.ndarray, "T ny"]) -> bool:
    """Whether the residuals' sizes come in runs, as when the noise changes faster than its model.

    The ranks of |z| are correlated at each lag, as McLeod and Li (1983) do with the squares. Ranks
    are blind to outliers. With no runs, the mean correlation over the lags of n measurements has
    the variance 1 / (lags n).
    """
    for column, is_observed in zip(z.T, observed.T, strict=True):
        n = is_observed.sum()
        if n < 2 * RUN_LAGS:
            continue
        centred_ranks = np.abs(column[is_observed]).argsort().argsort() - (n - 1) / 2
        products = (centred_ranks[lag:] @ centred_ranks[:-lag] for lag in range(1, RUN_LAGS + 1))
        correlation = sum(products) / RUN_LAGS / (centred_ranks @ centred_ranks)
        if correlation > max(RUN_STANDARD_ERRORS / np.sqrt(RUN_LAGS * n), NOTABLE_RUNS):
            return True
    return False


def missed_sensors(
    y: Float[Array, "T ny"],
    errors: Float[Array, "T ny"],
    loop: TimeLoop,
    *,
    is_driven: bool = False,
) -> Bool[Array, " ny"]:
    """Return the sensors where the fit, which has seen each value, is far worse than a naive guess.

    The guess is the last value, or the line through the last two, whichever is better. Their
    errors are the first and the second differences of y.

    Args:
        y: The measurements, with NaN where they are missing.
        errors: y less the fit.
        loop: How to loop over time.
        is_driven: Whether the motion is a function of inputs. A sensor may then be only a rough
            reference, as an accelerometer is for the direction of gravity. So the fit must also be
            worse than a constant.
    """
    y = lax.stop_gradient(y)

    def absolute_sum(terms: Shaped[Array, "T ny"]) -> Float[Array, " ny"]:
        """Return the sum over time, without NaN. Of flags, that is their count."""
        terms = terms.astype(y.dtype)
        return jnp.where(jnp.isnan(terms), 0, jnp.abs(terms)).sum(axis=0)

    first_differences = _differences(y, loop)
    observed = ~jnp.isnan(y)
    count = absolute_sum(observed)
    error_of_last = absolute_sum(first_differences) / jnp.maximum(count - 1, 1)
    error_of_line = absolute_sum(_differences(first_differences, loop)) / jnp.maximum(count - 2, 1)
    naive_error = jnp.clip(error_of_line, error_of_last / MOST_NAIVE_GAIN, error_of_last)

    allowed = FAR * naive_error
    if is_driven:
        allowed = jnp.maximum(allowed, WORSE_THAN_CONSTANT * jnp.nanstd(y, axis=0))
    misses = absolute_sum(observed & (jnp.abs(errors) > allowed[None]))
    return (2 * misses > count) & (count >= FEWEST_MEASUREMENTS) & (error_of_last > 0)


def _differences(values: Float[Array, "T ny"], loop: TimeLoop) -> Float[Array, "T ny"]:
    """Return each value less the last one before it in its column that is not NaN."""

    def latest(earlier: Float[Array, " ny"], later: Float[Array, " ny"]) -> Float[Array, " ny"]:
        return jnp.where(jnp.isnan(later), earlier, later)

    def step(last: Float[Array, " ny"], row: Float[Array, " ny"]) -> tuple[Array, Array]:
        return latest(last, row), row - last

    # A block of time is summed up by its latest values, so the span is the carry itself.
    none_yet = np.full(values.shape[1], np.nan, values.dtype)
    spans = Spans(none_yet, none_yet, latest, latest, lambda last: last)
    return loop.scan(step, none_yet, values, spans=spans)[1]
