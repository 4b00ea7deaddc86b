"""Angles that a model's functions wrap, which are found by trying the functions.

A motion that wraps its heading jumps by a whole turn, and no tangent describes a jump. So the
smoother works with a heading that runs on through the turns. The user's functions still see it in
their own range, and so does the result.

The user declares none of this. `Turns.of` turns each state once round, in radians and in degrees,
and watches which values of the functions go round with it.
"""

from collections.abc import Callable
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, ArrayLike, Bool, Float

StateFunction = Callable[[Float[Array, " n"]], Float[Array, " m"]]

PERIODS = 2 * np.pi, 360.0
"""A whole turn, in radians and in degrees."""

TURN_TOLERANCE = 1e-3
"""In turns. Values this close are taken for equal, which leaves room for float32's rounding."""


def whole_turns(
    values: Float[Array, "*T n"], periods: Float[ArrayLike, " n"]
) -> Float[Array, "*T n"]:
    """Return the multiple of its period that is nearest to each value, or 0 if that period is 0."""
    periods = jnp.array(periods, values.dtype, ndmin=values.ndim)
    is_periodic = periods > 0
    counts = jnp.round(values / jnp.where(periods > 0, periods, 1))
    return jnp.where(is_periodic, periods * counts, 0)


def periods_of(angles: tuple[int, ...], sensors: int) -> Float[np.ndarray, " ny"]:
    """Return 2π for the columns of y that are declared as angles, and zero for the rest."""
    return 2 * np.pi * np.isin(np.arange(sensors), angles)


def wrap(values: Float[Array, "*T ny"], angles: tuple[int, ...]) -> Float[Array, "*T ny"]:
    """Return the values, with the columns that are angles brought into [-π, π]."""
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
    def of(cls, move: StateFunction, measure: StateFunction, x: Float[Array, " n"]) -> "Turns":
        """Return the turns that the motion and the measurement function show around the state x.

        Each state is taken through one whole turn, in four quarters. The motion wraps that state if
        its moved value goes round too, but ends where it began. A sensor is an angle if it goes
        round with some state, in either direction, and either it or that state is wrapped.
        """
        n = len(x)
        periods = np.array(PERIODS, x.dtype)[:, None, None]
        quarters = np.linspace(-0.5, 0.5, 5, dtype=x.dtype)[:, None, None, None]
        # The axes are the quarter, the period, the state that turns, and the entry.
        full_turns = periods * np.eye(n, dtype=x.dtype)[None]
        circles = x[None, None, None] + quarters * full_turns[None]

        def values_in_turns(function: StateFunction) -> Float[Array, "5 periods n m"]:
            values = jax.vmap(function)(circles.reshape(-1, n))
            return values.reshape(*circles.shape[:-1], -1) / periods[None]

        # Of each moved state, only the entry that was turned matters.
        moved = jnp.diagonal(values_in_turns(move), axis1=2, axis2=3)
        is_wrapped = _goes_round(moved) & _ends_where_it_began(moved)
        is_never_negative = (moved >= 0).all(axis=0)

        measured = values_in_turns(measure)
        follows_state = _goes_round(measured) | _goes_round(-measured)
        either_wraps = _ends_where_it_began(measured) | is_wrapped[..., None]
        is_angle = (follows_state & either_wraps).any(axis=1)

        def period_where(applies: Bool[Array, "periods m"]) -> Float[Array, " m"]:
            return jnp.where(applies, periods[:, 0], 0).max(axis=0)

        middles = period_where(is_wrapped & is_never_negative) / 2
        return cls(period_where(is_wrapped), middles, period_where(is_angle))

    def with_more_states(self, count: int) -> "Turns":
        """Return the turns with so many states after the others, none of which goes round."""
        states = jnp.pad(self.states, (0, count))
        middles = jnp.pad(self.middles, (0, count))
        return Turns(states, middles, self.sensors)

    def in_range(self, x: Float[Array, "*T n"]) -> Float[Array, "*T n"]:
        """Return the states, with those that the motion wraps brought into its range."""
        return x - whole_turns(x - jnp.array(self.middles, ndmin=x.ndim), self.states)

    def nearest(self, moved: Float[Array, " n"], x: Float[Array, " n"]) -> Float[Array, " n"]:
        """Return the moved state, with whole turns added so that it is within half a turn of x."""
        return moved + whole_turns(x - moved, self.states)


def _goes_round(values: Float[Array, "5 *m"]) -> Bool[Array, "*m"]:
    """Whether five values, in turns, step once round a circle. Whole turns are ignored.

    Each must be a quarter turn on from the one before, to the nearest quarter. The fifth must be
    the first again.
    """
    excess = jnp.diff(values, axis=0) - 1 / 4
    total = values[-1] - values[0]
    steps_by_quarters = (jnp.abs(excess - jnp.round(excess)) < 1 / 8).all(axis=0)
    closes_circle = jnp.abs(total - jnp.round(total)) < TURN_TOLERANCE
    return steps_by_quarters & closes_circle


def _ends_where_it_began(values: Float[Array, "5 *m"]) -> Bool[Array, "*m"]:
    """Whether the fifth value is the first itself, and not a whole turn away from it."""
    return jnp.abs(values[-1] - values[0]) < TURN_TOLERANCE


def unwrapped(
    path: Float[Array, "T n"],
    start: Float[Array, " n"],
    is_visible: Callable[[Float[Array, "T n"]], Bool[Array, ""]],
) -> Float[Array, "T n"]:
    """Return the path without those jumps by whole turns that make no difference to the model.

    Args:
        path: States whose angles may be wrapped.
        start: The state that the first one is to be near.
        is_visible: Says whether the model behaves otherwise if these shifts are added to the path.
            A position may jump by about 2π too, and such a jump must stay.
    """
    increments = jnp.diff(path, axis=0, prepend=start[None])
    unit_vectors = np.eye(len(start), dtype=path.dtype)
    # Each row tries one period on one state.
    candidates = np.concatenate([period * unit_vectors for period in PERIODS])

    def harmless_shifts(periods: Float[Array, " n"]) -> Float[Array, "T n"]:
        shifts = -jnp.cumsum(whole_turns(increments, periods), axis=0)
        return jnp.where(is_visible(shifts), 0, shifts)

    return path + jax.lax.map(harmless_shifts, candidates).sum(axis=0)
