"""Checks of a fit that need no truth. Their lags count measurements, not rows.

The test of whiteness is that of Box and Pierce (1970), made robust to uneven variances as by
Lobato, Nankervis and Savin (2001).
"""

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jax.scipy.special import gammaincc
from jaxtyping import Array, Bool, Float

from ..time_blocks import Spans
from ..time_loop import TimeLoop

LAGS = 10
"""The usual count for a series without a season (Hyndman and Athanasopoulos, 2021)."""

FAR = 3
"""A fit is poor if it misses half a sensor's values by so many of a naive guess's mean errors."""

WORSE_THAN_CONSTANT = 2**0.5
"""In a sensor's standard deviations. No signal has half of its values further from its mean."""

ENOUGH = 20
"""Fewer measurements than this cannot show a poor fit."""

RUN_LAGS, SURE = 30, 2.5
"""Runs in the residuals' sizes are sought over so many lags, about half of the default window. So
many standard errors are passed by chance in under 1% of series."""

NOTABLE_RUNS = 0.02
"""A smaller correlation between the residuals' sizes is harmless, however significant. This one
leaves the variances wrong by about a third."""


def _packed(values: Float[Array, "*batch T ny"], observed: Array) -> Float[Array, "*batch T ny"]:
    """Each column with its observed entries first, and zeros after them."""
    order = jnp.argsort(~observed, axis=-2, stable=True)
    return jnp.take_along_axis(jnp.where(observed, values, 0), order, axis=-2)


def missed_sensors(
    y: Float[Array, "T ny"],
    errors: Float[Array, "T ny"],
    loop: TimeLoop,
    *,
    is_driven: bool = False,
) -> Bool[Array, " ny"]:
    """The sensors where the fit, which has seen each value, is far worse than a guess that has not.

    The guess is the last value, or the line through the last two, whichever is better. If the
    motion `is_driven` by inputs, a sensor may be only a rough reference, as an accelerometer is for
    the direction of gravity. The fit must then also be worse than a constant.
    """

    def differences(values: Array) -> Array:
        """Of each value from the one before it. NaN is passed over."""

        def latest(earlier: Array, later: Array) -> Array:
            return jnp.where(jnp.isnan(later), earlier, later)

        def step(last: Array, row: Array) -> tuple[Array, Array]:
            return latest(last, row), row - last

        none = np.full(y.shape[1], np.nan, y.dtype)
        spans = Spans(none, none, latest, latest, lambda last: last)
        return loop.scan(step, none, values, spans=spans)[1]

    def total(terms: Array) -> Array:
        terms = terms.astype(y.dtype)
        return jnp.where(jnp.isnan(terms), 0, jnp.abs(terms)).sum(axis=0)

    y = lax.stop_gradient(y)
    first, count = differences(y), total(observed := ~jnp.isnan(y))
    step = total(first) / jnp.maximum(count - 1, 1)
    # Noise-free data is predicted exactly, which is no reason to complain.
    naive = jnp.clip(total(differences(first)) / jnp.maximum(count - 2, 1), step / 100, step)
    allowed = FAR * naive
    if is_driven:
        allowed = jnp.maximum(allowed, WORSE_THAN_CONSTANT * jnp.nanstd(y, axis=0))
    far = total(observed & (jnp.abs(errors) > allowed[None]))
    return (2 * far > count) & (count >= ENOUGH) & (step > 0)


@jax.jit
def autocorrelation(
    z: Float[Array, "*batch T ny"], observed: Bool[Array, "*batch T ny"]
) -> tuple[Float[Array, "lags *batch ny"], ...]:
    """The residuals' autocorrelation, and its standard error if they are white.

    The error comes from each lag's own products, so it allows for uneven variances.
    """
    z = _packed(z, observed)
    products = [z[..., lag:, :] * z[..., :-lag, :] for lag in range(1, LAGS + 1)]
    energy = jnp.maximum((z**2).sum(axis=-2), jnp.finfo(z.dtype).tiny)
    sums = jnp.stack([product.sum(axis=-2) / energy for product in products])
    return sums, jnp.stack([jnp.linalg.norm(product, axis=-2) / energy for product in products])


def volatility_is_left(z: Float[np.ndarray, "T ny"], observed: Bool[np.ndarray, "T ny"]) -> bool:
    """Whether the residuals' sizes come in runs, as when the noise changes faster than its model.

    The ranks of |z| are correlated at each lag, as McLeod and Li (1983) do with the squares. Ranks
    are blind to outliers. With nothing left, the mean correlation has the variance 1 / (lags n).
    """
    for column, seen in zip(z.T, observed.T, strict=True):
        if (count := seen.sum()) < 2 * RUN_LAGS:
            continue
        ranks = np.abs(column[seen]).argsort().argsort() - (count - 1) / 2
        products = (ranks[lag:] @ ranks[:-lag] for lag in range(1, RUN_LAGS + 1))
        correlation = sum(products) / RUN_LAGS / (ranks @ ranks)
        if correlation > max(SURE / np.sqrt(RUN_LAGS * count), NOTABLE_RUNS):
            return True
    return False


@jax.jit
def whiteness(z: Float[Array, "*batch T ny"], observed: Array) -> Float[Array, "*batch"]:
    correlation, error = autocorrelation(z, observed)
    statistic = ((correlation / jnp.where(error > 0, error, 1)) ** 2).sum(axis=(0, -1))
    terms = (error > 0).sum(axis=(0, -1), dtype=z.dtype)
    return gammaincc(jnp.maximum(terms, 1) / 2, statistic / 2)
