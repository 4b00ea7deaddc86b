"""Angles that a model's functions wrap, which are found by trying the functions.

A motion that wraps its heading jumps by a whole turn, and no tangent describes a jump. So the
smoother works with a heading that runs on through the turns. The user's functions still see it in
their own range, and so does the result.
"""

from collections.abc import Callable
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, ArrayLike, Bool, Float

Map = Callable[[Float[Array, " n"]], Float[Array, " m"]]

PERIODS = 2 * np.pi, 360.0
"""A whole turn, in radians and in degrees."""

EXACT = 1e-3
"""In turns. Values this close are taken for equal, which leaves room for float32's rounding."""


def whole_turns(
    values: Float[Array, "*T n"], periods: Float[ArrayLike, " n"]
) -> Float[Array, "*T n"]:
    """The multiple of its period that is nearest to each value. A period of zero gives zero."""
    periods = jnp.array(periods, values.dtype, ndmin=values.ndim)
    return jnp.where(
        periods > 0, periods * jnp.round(values / jnp.where(periods > 0, periods, 1)), 0
    )


def periods_of(angles: tuple[int, ...], sensors: int) -> Float[np.ndarray, " ny"]:
    """2π for the columns of y that are declared as angles, and zero for the rest."""
    return 2 * np.pi * np.isin(np.arange(sensors), angles)


def wrap(values: Float[Array, "*T ny"], angles: tuple[int, ...]) -> Float[Array, "*T ny"]:
    """The columns that are angles, brought into [-π, π]."""
    if not angles:
        return values
    return values - whole_turns(values, periods_of(angles, values.shape[-1]))


class Turns(NamedTuple):
    """Which states and sensors go round. A period of zero means that the entry does not.

    Attributes:
        states: The period of each state that the motion wraps.
        middles: The middle of the range that it wraps that state into: zero, or half a period.
        sensors: The period of each sensor that wraps, or that shows such a state.
    """

    states: Float[Array, " n"]
    middles: Float[Array, " n"]
    sensors: Float[Array, " ny"]

    @classmethod
    def of(cls, move: Map, measure: Map, x: Float[Array, " n"]) -> "Turns":
        """Found by taking each state in turn once round, from x, in four quarters."""
        periods = np.array(PERIODS, x.dtype)[:, None, None]
        quarters = np.linspace(-0.5, 0.5, 5, dtype=x.dtype)[:, None, None, None]
        # The axes are the quarter, the period, the state that turns, and the entry.
        circles = (
            x[None, None, None] + quarters * (periods * np.eye(len(x), dtype=x.dtype)[None])[None]
        )

        def in_turns(f: Map) -> Float[Array, "5 periods n m"]:
            values = jax.vmap(f)(circles.reshape(-1, len(x)))
            return values.reshape(*circles.shape[:-1], -1) / periods[None]

        moved = jnp.diagonal(in_turns(move), axis1=2, axis2=3)
        is_wrapped = _goes_round(moved) & _returns(moved)
        is_positive = (moved >= 0).all(axis=0)
        seen = in_turns(measure)
        follows = _goes_round(seen) | _goes_round(-seen)
        is_angle = (follows & (_returns(seen) | is_wrapped[..., None])).any(axis=1)

        def period_where(applies: Bool[Array, "periods m"]) -> Float[Array, " m"]:
            return jnp.where(applies, periods[:, 0], 0).max(axis=0)

        middles = period_where(is_wrapped & is_positive) / 2
        return cls(period_where(is_wrapped), middles, period_where(is_angle))

    def with_more_states(self, count: int) -> "Turns":
        """With so many states after the others, none of which goes round."""
        states = jnp.pad(self.states, (0, count))
        return Turns(states, jnp.pad(self.middles, (0, count)), self.sensors)

    def in_range(self, x: Float[Array, "*T n"]) -> Float[Array, "*T n"]:
        """The states, with those that the motion wraps brought into its range."""
        return x - whole_turns(x - jnp.array(self.middles, ndmin=x.ndim), self.states)

    def nearest(self, moved: Float[Array, " n"], x: Float[Array, " n"]) -> Float[Array, " n"]:
        """The moved state, with whole turns added so that it lies within half a turn of x."""
        return moved + whole_turns(x - moved, self.states)


def _goes_round(turns: Float[Array, "5 *m"]) -> Bool[Array, "*m"]:
    """Whether each value is about a quarter turn on from the last, and the fifth is the first."""
    excess, total = jnp.diff(turns, axis=0) - 1 / 4, turns[-1] - turns[0]
    by_quarters = (jnp.abs(excess - jnp.round(excess)) < 1 / 8).all(axis=0)
    return by_quarters & (jnp.abs(total - jnp.round(total)) < EXACT)


def _returns(turns: Float[Array, "5 *m"]) -> Bool[Array, "*m"]:
    return jnp.abs(turns[-1] - turns[0]) < EXACT


def unwrapped(
    path: Float[Array, "T n"],
    start: Float[Array, " n"],
    shows: Callable[[Float[Array, "T n"]], Bool[Array, ""]],
) -> Float[Array, "T n"]:
    """The path, without those jumps by whole turns that the model cannot see.

    `shows(shifts)` says whether the model behaves otherwise if these are added to the path.
    """
    steps = jnp.diff(path, axis=0, prepend=start[None])
    units = np.eye(len(start), dtype=path.dtype)
    periods = np.concatenate([period * units for period in PERIODS])

    def harmless_shifts(periods: Float[Array, " n"]) -> Float[Array, "T n"]:
        shifts = -jnp.cumsum(whole_turns(steps, periods), axis=0)
        return jnp.where(shows(shifts), 0, shifts)

    return path + jax.lax.map(harmless_shifts, periods).sum(axis=0)
