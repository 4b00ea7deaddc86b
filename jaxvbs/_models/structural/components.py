"""The components of a structural model, each as a small state-space model."""

import math
from collections.abc import Sequence
from typing import Any, NamedTuple

import numpy as np

from ..._core import checks
from ..._core.algebra import block_diagonal

LONGEST_TABLE = 60
"""A whole period up to this has an effect for each of its steps. A longer one has harmonics."""

HARMONICS = 6
"""By default, as in a year's twelve months."""


class Component(NamedTuple):
    """Each column of G is one variance. Its states get independent noises of that variance."""

    A: Any
    C: Any  # a row, or one for each step
    sizes: Any  # of each state, in typical changes of y
    shares: Any  # a first guess of each variance, in squared typical changes
    G: np.ndarray
    parts: Sequence[tuple[str, tuple[int, ...]]]  # each name, with the states whose sum it is
    noises: tuple[str, ...]
    diffuse: bool = True


def _driven_by_one(name: str, A: Any, C: np.ndarray, gain: np.ndarray, share: float) -> Component:
    parts = [(name, tuple(np.flatnonzero(C).tolist()))]
    return Component(A, C, np.ones(len(C)), np.array([share]), gain[:, None], parts, (name,))


def trend_of(order: int) -> Component:
    names, identity = ("level", "slope")[:order], np.eye(order)
    parts, shares = [(name, (i,)) for i, name in enumerate(names)], np.array([0.1, 1e-4][:order])
    A = identity + np.eye(order, k=1)
    return Component(A, identity[0], np.ones(order), shares, identity, parts, names)


def seasons_of(seasons: Sequence[Any]) -> list[Component]:
    """Shortest first. A longer one leaves out the frequencies that a shorter one has."""
    found: list[Component] = []
    taken = [0.0]
    for period, harmonics in sorted(map(_as_season, seasons), key=lambda season: season[0]):
        name, most = f"season {period:g}", int(period // 2)
        table = not found and harmonics is None and period == int(period) <= LONGEST_TABLE
        count = most if table else harmonics or min(most, HARMONICS)
        frequencies = [j / period for j in range(1, count + 1)]
        frequencies = [f for f in frequencies if not np.isclose(f, taken, 1e-9, 0).any()]
        if not frequencies:
            raise ValueError(f"The {name} adds nothing to the shorter ones. Leave it out.")
        found.append(_table(name, int(period)) if table else _harmonics(name, frequencies))
        taken += frequencies
    return found


def longest_period(seasons: Sequence[Any]) -> int:
    """In whole steps, or 1 if there is no season."""
    return round(max((_as_season(season)[0] for season in seasons), default=1))


def _as_season(season: Any) -> tuple[float, int | None]:
    period, harmonics = season if isinstance(season, tuple | list) else (season, None)
    if not isinstance(period, int | float | np.number) or not 2 <= period < math.inf:
        raise ValueError(
            f"A season's period must be a number of 2 steps or more, but is {period!r}."
        )
    if harmonics is not None and checks.positive_integer("harmonics", harmonics) > period / 2:
        raise ValueError(f"A period of {period:g} has at most {int(period / 2)} harmonics.")
    return float(period), harmonics


def _companion(row: Any) -> Any:
    """The first state is this sum of the states, and each other takes the one before."""
    row, xp = checks.namespace(row)
    return xp.vstack([row[None], np.eye(len(row) - 1, len(row), dtype=row.dtype)])


def _table(name: str, period: int) -> Component:
    """The effects of the last steps, which over a whole period sum to a noise."""
    first = np.eye(period - 1)[0]
    return _driven_by_one(name, _companion(-np.ones(period - 1)), first, first, 0.01)


def _harmonics(name: str, frequencies: list[float]) -> Component:
    """A turning pair of states for each. At half a turn a step, one state is all there is."""
    size = 2 * len(frequencies) - (frequencies[-1] == 0.5)
    angles = 2 * np.pi * np.array(frequencies)
    turns = np.array([[np.cos(angles), np.sin(angles)], [-np.sin(angles), np.cos(angles)]])
    A = block_diagonal(*turns.transpose(2, 0, 1))[:size, :size]
    return _driven_by_one(name, A, 1.0 - np.arange(size) % 2, np.ones(size), 1e-3)


def autoregression_of(coefficients: Any) -> Component:
    """Its states are its last values."""
    first = np.eye(len(coefficients))[0]
    return _driven_by_one("ar", _companion(coefficients), first, first, 0.3)._replace(diffuse=False)


def regression_of(X: Any, names: Sequence[str], drifting: Sequence[int]) -> Component:
    """Its states are the coefficients."""
    (X, xp), identity = checks.namespace(X), np.eye(len(names))
    squares = xp.mean(X**2, axis=0)
    sizes, own = xp.where(squares > 0, squares, 1) ** -0.5, np.array(drifting, int)
    parts, noises = [(name, (i,)) for i, name in enumerate(names)], tuple(names[i] for i in own)
    return Component(identity, X, sizes, 0.01 * sizes[own] ** 2, identity[:, own], parts, noises)
