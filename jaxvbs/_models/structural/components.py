"""The components of a structural model, each as a small state-space model (Harvey, 1989).

    trend         level[k+1] = level[k] + slope[k] + w,    slope[k+1] = slope[k] + w'
    season        γ[k+1] = -(γ[k] + … + γ[k-s+2]) + w,     for a whole period s
    harmonic      a pair of states that turns through 2π j / s in each step, with noise in each
    AR part       a[k+1] = φ_1 a[k] + … + φ_p a[k-p+1] + w
    regression    β[k+1] = β[k], or β[k] + w if it drifts; it adds X[k] β[k] to y

`builder.py` adds them up.
"""

import math
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
from jaxtyping import Array, Float

from ..._core import checks
from ..._core.algebra import block_diagonal

Season = float | tuple[float, int]
"""A season as the user gives it: a period, or a period with its count of harmonics."""

LONGEST_TABLE = 60
"""A whole period up to this has an effect for each of its steps. A longer one has harmonics."""

HARMONICS = 6
"""The most harmonics of a season by default. A year of twelve months has so many."""

SAME_FREQUENCY = 1e-9
"""Frequencies within this relative difference are equal but for rounding."""

# The nominal variance of each noise, in squared typical changes of y. These are only first guesses,
# as the sweeps learn each variance.
LEVEL_VARIANCE = 0.1
SLOPE_VARIANCE = 1e-4
TABLE_VARIANCE = 0.01
HARMONIC_VARIANCE = 1e-3
AR_VARIANCE = 0.3
REGRESSION_VARIANCE = 0.01  # of a coefficient, times the mean square of its regressor


class Component(NamedTuple):
    """One term of the sum that gives y.

    Attributes:
        A: The transition matrix of its states.
        C: The row that gives its term from its states, or one such row for each step.
        state_scales: The size of each state, in typical changes of y. The prior is scaled by it.
        variances: The nominal variance of each noise, in squared typical changes of y.
        G: A column for each variance. The states that it marks get independent noises of that
            variance.
        parts: The name of each part that is reported, with the states whose sum it is.
        noises: The name of each variance.
        is_diffuse: Whether nothing is known of its states at the start.
    """

    A: Float[Array | np.ndarray, "n n"]
    C: Float[Array | np.ndarray, "*T n"]
    state_scales: Float[Array | np.ndarray, " n"]
    variances: Float[Array | np.ndarray, " noises"]
    G: Float[np.ndarray, "n noises"]
    parts: Sequence[tuple[str, tuple[int, ...]]]
    noises: tuple[str, ...]
    is_diffuse: bool = True


def trend_of(order: int) -> Component:
    """Return a level, and with an order of 2 a slope too."""
    names = ("level", "slope")[:order]
    identity = np.eye(order)
    return Component(
        A=identity + np.eye(order, k=1),
        C=identity[0],
        state_scales=np.ones(order),
        variances=np.array([LEVEL_VARIANCE, SLOPE_VARIANCE][:order]),
        G=identity,
        parts=[(name, (state,)) for state, name in enumerate(names)],
        noises=names,
    )


def seasons_of(seasons: Sequence[Season]) -> list[Component]:
    """Return a component for each season, with the shortest first.

    A longer season leaves out the frequencies that a shorter one has, as y could not tell the two
    apart. So only the shortest can be a table of effects, which has all of its frequencies.
    """
    components: list[Component] = []
    taken_frequencies = [0.0]
    for period, harmonics in sorted(map(_as_season, seasons), key=lambda season: season[0]):
        name = f"season {period:g}"
        is_shortest = not components
        fits_a_table = period.is_integer() and period <= LONGEST_TABLE
        is_table = is_shortest and harmonics is None and fits_a_table
        most_harmonics = int(period // 2)
        if is_table:
            count = most_harmonics
        elif harmonics is None:
            count = min(most_harmonics, HARMONICS)
        else:
            count = harmonics

        frequencies = []
        for harmonic in range(1, count + 1):
            frequency = harmonic / period
            if not np.isclose(frequency, taken_frequencies, rtol=SAME_FREQUENCY, atol=0).any():
                frequencies.append(frequency)
        if not frequencies:
            raise ValueError(f"The {name} adds nothing to the shorter ones. Leave it out.")
        components.append(_table(name, int(period)) if is_table else _harmonics(name, frequencies))
        taken_frequencies += frequencies
    return components


def longest_period(seasons: Sequence[Season]) -> int:
    """Return the longest period in whole steps, or 1 if there is no season."""
    periods = [period for period, _ in map(_as_season, seasons)]
    return round(max(periods, default=1))


def _as_season(season: Season) -> tuple[float, int | None]:
    """Return the checked period, and the count of harmonics if that was stated."""
    period, harmonics = season if isinstance(season, tuple | list) else (season, None)
    if not isinstance(period, int | float | np.number) or not 2 <= period < math.inf:
        raise ValueError(
            f"A season's period must be a number of 2 steps or more, but is {period!r}."
        )
    if harmonics is not None and checks.positive_integer("harmonics", harmonics) > period / 2:
        raise ValueError(f"A period of {period:g} has at most {int(period / 2)} harmonics.")
    return float(period), harmonics


def _table(name: str, period: int) -> Component:
    """Return a season with an effect for each step. Over a period, the effects sum to a noise.

    The states are the last period - 1 effects, with the latest first.
    """
    first_state = np.eye(period - 1)[0]
    A = _companion(-np.ones(period - 1))
    return _with_one_variance(name, A, C=first_state, gain=first_state, variance=TABLE_VARIANCE)


def _harmonics(name: str, frequencies: list[float]) -> Component:
    """Return a season with a turning pair of states for each frequency, in turns for each step.

    The first of each pair adds to y. At half a turn in a step, the second would never reach the
    first, so it is left out.
    """
    states = 2 * len(frequencies)
    if frequencies[-1] == 0.5:
        states -= 1
    angles = 2 * np.pi * np.array(frequencies)
    rotations = np.array([[np.cos(angles), np.sin(angles)], [-np.sin(angles), np.cos(angles)]])
    A = block_diagonal(*rotations.transpose(2, 0, 1))[:states, :states]
    first_of_each_pair = 1.0 - np.arange(states) % 2
    return _with_one_variance(
        name, A, C=first_of_each_pair, gain=np.ones(states), variance=HARMONIC_VARIANCE
    )


def autoregression_of(coefficients: Float[Array | np.ndarray, " p"]) -> Component:
    """Return an AR part, whose states are its last p values. It is stationary, so not diffuse."""
    first_state = np.eye(len(coefficients))[0]
    A = _companion(coefficients)
    component = _with_one_variance("ar", A, C=first_state, gain=first_state, variance=AR_VARIANCE)
    return component._replace(is_diffuse=False)


def regression_of(
    X: Float[Array, "T k"], names: Sequence[str], drifting: Sequence[int]
) -> Component:
    """Return a regression whose states are its coefficients. The `drifting` ones get noise."""
    X, xp = checks.namespace(X)
    identity = np.eye(len(names))
    mean_squares = xp.mean(X**2, axis=0)
    state_scales = xp.where(mean_squares > 0, mean_squares, 1) ** -0.5
    drifting_states = np.array(drifting, int)
    return Component(
        A=identity,
        C=X,
        state_scales=state_scales,
        variances=REGRESSION_VARIANCE * state_scales[drifting_states] ** 2,
        G=identity[:, drifting_states],
        parts=[(name, (state,)) for state, name in enumerate(names)],
        noises=tuple(names[state] for state in drifting),
    )


def _with_one_variance(
    name: str,
    A: Float[Array | np.ndarray, "n n"],
    C: Float[np.ndarray, " n"],
    gain: Float[np.ndarray, " n"],
    variance: float,
) -> Component:
    """Return a component with one variance and one reported part, which both have this name."""
    measured_states = tuple(np.flatnonzero(C).tolist())
    return Component(
        A=A,
        C=C,
        state_scales=np.ones(len(C)),
        variances=np.array([variance]),
        G=gain[:, None],
        parts=[(name, measured_states)],
        noises=(name,),
    )


def _companion(first_row: Float[Array | np.ndarray, " n"]) -> Float[Array, "n n"]:
    """Return the companion matrix: this row on top, and below it each state moves down by one."""
    first_row, xp = checks.namespace(first_row)
    states = len(first_row)
    return xp.vstack([first_row[None], np.eye(states - 1, states, dtype=first_row.dtype)])
