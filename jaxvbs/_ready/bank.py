"""The likelihood of one column under many small models at once.

Each is a damped velocity, measured with a lasting and a white error. The three states are written
out as scalars, so that the models fill the vector lanes.
"""

from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, Bool, Float

from .. import _loops as loops
from .._model.dynamics import damped

NOISE_SHARES = np.append(1 / (1 + 10 ** np.arange(-8.5, 2.6, 0.5)), 1e-7)
"""Of the variance that one step adds, the share that is error, not motion. The last is none."""

VAGUE = 1e3
"""A variance that says nothing, and yet cancels safely in float32."""


class Series(NamedTuple):
    """Interleaved series, each filtered on its own. Time is in periods, and y in roughnesses."""

    values: Float[Array, "n series"]
    gaps: Float[Array, "n series"]  # since the measurement before
    white: Float[Array, "n series"]  # the relative variance of the white error
    outlying: Float[Array, "n series"]  # a variance that is added to it
    leaping: Float[Array, "n series"]  # a variance that is added to the states before
    counted: Bool[Array, "n series"]
    slope: Float[Array, ""]  # at the start, where the value is zero


class Candidate(NamedTuple):
    damping: Float[Array, "*models"]
    timescale: Float[Array, "*models"]
    lasting: Float[Array, "*models"]  # the share of the error's variance


class Fit(NamedTuple):
    candidate: Candidate
    intensity: Float[Array, "*fits"]
    variance: Float[Array, "*fits"]  # of the error
    terms: Float[Array, "*fits n"]  # of the log-likelihood


def best_fits(
    series: Series, candidates: Candidate, groups: Bool[np.ndarray, "fits models shares"]
) -> Fit:
    """The likeliest member of each group. The overall scale is found in closed form."""
    shares = jnp.asarray(NOISE_SHARES, series.values.dtype)
    count = jnp.maximum(series.counted.sum(dtype=shares.dtype), 1)

    def scale_of(squares: Array) -> Array:
        return jnp.maximum(squares / count, 1e-6)  # noise-free data would give zero

    (logs, squares), _ = _filter(
        *lax.stop_gradient((series, candidates)), shares[None], searching=True
    )
    loss = logs + count * jnp.log(scale_of(squares)) + squares / scale_of(squares)
    # The timescales thin out as they grow, so this makes every one equally likely.
    loss -= 2 * jnp.log(lax.stop_gradient(candidates.timescale))[:, None]
    best = jnp.nanargmin(jnp.where(groups, loss[None], jnp.inf).reshape(len(groups), -1), axis=1)
    model, share = jnp.divmod(best, len(shares))

    # Only the winners are filtered again, for each step's term and for derivatives.
    winners = jax.tree.map(lambda leaf: leaf[model], candidates)
    (_, squares), (logs, steps) = _filter(series, winners, shares[share, None])
    scale = scale_of(squares[:, 0])
    logs, steps = (terms.reshape(-1, len(groups)).T for terms in (logs, steps))
    terms = logs + (
        steps / scale[:, None] + jnp.log(scale)[:, None] * series.counted.reshape(1, -1)
    )
    intensity = _intensity(winners.damping, shares[share], series.values.shape[1])
    return Fit(winners, scale * intensity, scale * shares[share], -terms / 2)


def _intensity(damping: Array, share: Array, stride: int) -> Array:
    return (1 - share) / (3 * stride**3 * damped(damping * stride)[2][0])


def _filter(
    series: Series,
    candidates: Candidate,
    shares: Float[Array, "#models shares"],
    *,
    searching: bool = False,
) -> tuple:
    """log F and v² / F of the innovations: their sums, and each step's."""
    damping, timescale, lasting = (leaf[None, :, None] for leaf in candidates)
    stride, shares = series.values.shape[1], shares[None]
    q = _intensity(damping, shares, stride)
    white, slow = shares * (1 - lasting), shares * lasting

    def advance(carry: tuple, step: tuple) -> tuple[tuple, tuple]:
        (x, v, e), (xx, xv, vv, xe, ve, ee), (logs, squares) = carry
        y, dt, relative, outlying, leaping, counted = (leaf[:, None, None] for leaf in step)
        kept, reach, unit = damped(damping * dt)
        motion = (
            kept,
            reach * dt,
            jnp.exp(-dt / timescale),
            dt**3 * unit[0],
            dt**2 * unit[1],
            dt * unit[2],
        )
        # Or XLA would compute these again for every share and every entry.
        kept, reach, decay, *added = lax.optimization_barrier(motion)
        x, v, e = x + reach * v, kept * v, decay * e
        xx += reach * (2 * xv + reach * vv) + q * added[0] + leaping
        xv = kept * (xv + reach * vv) + q * added[1]
        vv = kept**2 * vv + q * added[2] + leaping / stride**2
        xe, ve = decay * (xe + reach * ve), decay * kept * ve
        ee = decay**2 * ee + (1 - decay**2) * slow

        r, kx, kv, ke = white * relative + outlying, xx + xe, xv + ve, xe + ee
        F, error = kx + ke + r, y - x - e
        inverse = 1 / F
        pull = error * inverse
        # Only the single-precision logarithm is vectorised, and it will do for a search.
        log = jnp.log(F.astype(jnp.float32)).astype(F.dtype) if searching else jnp.log(F)
        terms = jnp.where(counted, log, 0), jnp.where(counted, error * pull, 0)
        # The position's entries are arranged not to cancel after a long gap.
        covariance = (
            (xx * (ee + r) - xe * xe) * inverse,
            (xv * (ke + r) - ve * kx) * inverse,
            jnp.maximum(vv - kv * (kv * inverse), 0),
            (xe * (xe + r) - xx * ee) * inverse,
            ve - kv * (ke * inverse),
            ee - ke * (ke * inverse),
        )
        mean = x + kx * pull, v + kv * pull, e + ke * pull
        return (mean, covariance, (logs + terms[0], squares + terms[1])), terms

    zero = jnp.zeros((stride, *slow.shape[1:]), slow.dtype)
    covariance = zero + VAGUE, zero, zero + VAGUE / stride**2, zero, zero, zero + slow
    start = (zero, zero + series.slope, zero), covariance, (zero, zero)
    steps = tuple(series[:-1])
    if searching:  # no derivative is needed, so it can stop at the last measurement
        counts = series.counted.any(axis=1) * jnp.arange(1, len(series.counted) + 1)

        def at(k: Array, carry: tuple) -> tuple:
            return advance(carry, tuple(leaf[k] for leaf in steps))[0]

        (*_, totals), terms = loops.fori_loop(counts.max(), at, start), None
    else:
        (*_, totals), terms = loops.scan(advance, start, steps)
    return tuple(total.sum(axis=0) for total in totals), terms
