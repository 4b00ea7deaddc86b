"""A status in words that name the state, the sensor or the variance behind it."""

from collections.abc import Iterator, Sequence

import equinox as eqx
import numpy as np
from jaxtyping import Array, ArrayLike, Bool, Float

from ..noise.posterior import NoisePosterior
from .track_loss import worst_stretch

MOST_NAMED = 4
"""A longer list of entries is cut short."""

RUNAWAY = 1e4
"""A variance that is this far from its nominal one, either way, is said to have run away.

That is a hundred times in its deviation, where a rough guess is wrong by ten.
"""


class Symptoms(eqx.Module):
    """What the last sweep of a nonlinear model still changed, and which sensors it misses.

    Attributes:
        state_moves: Each state's largest move, in its standard deviations.
        Q_changes: The largest change in the log of each variance of Q.
        R_changes: Likewise for R.
        is_missed: The sensors that the fit misses by far more than a naive guess does.
    """

    state_moves: Float[Array, " nx"]
    Q_changes: Float[Array, " nw"]
    R_changes: Float[Array, " ny"]
    is_missed: Bool[Array, " ny"]


def what_moved(symptoms: Symptoms) -> str:
    """The entry that is furthest from rest."""
    moves = np.nan_to_num(np.asarray(symptoms.state_moves), nan=np.inf)
    largest = moves.max()
    sentence = f"x[{moves.argmax()}] still moves by {largest:.2g} standard deviations in a sweep."
    for name, changes in (("Q", symptoms.Q_changes), ("R", symptoms.R_changes)):
        logs = np.nan_to_num(np.asarray(changes))
        if logs.max() > largest:
            largest = logs.max()
            entry = _variance(name, int(logs.argmax()))
            sentence = f"{entry} still changes by {100 * np.expm1(largest):.2g}% in a sweep."
    return sentence


def runaways(name: str, noise: NoisePosterior) -> Iterator[str]:
    """A sentence for each variance that has, at some step, run far from its nominal value."""
    if noise.size_ratio is None or not len(noise.weights):
        return
    variances = np.asarray(noise.variances)
    for i in np.flatnonzero(np.asarray(noise.size_ratio) > 0).tolist():
        column = variances[:, i]
        ratios = column * (float(noise.size_ratio[i]) / column.mean())
        if ratios.max() > RUNAWAY:
            step = ratios.argmax()
        elif ratios.min() < 1 / RUNAWAY:
            step = ratios.argmin()
        else:
            continue
        yield (
            f"{_variance(name, i)} ran away, to a standard deviation of {column[step] ** 0.5:.2g} "
            f"in row {step}. Bound it with within=, or state it."
        )


def what_is_missed(
    symptoms: Symptoms | None, z: Float[Array, "T ny"], observed: Bool[Array, "T ny"]
) -> str:
    """The sensors that a poor fit misses."""
    if symptoms is not None and (stretch := worst_stretch(z, observed)).is_lost:
        first, last = stretch.rows
        return (
            f"The fit misses {_entries('y', stretch.is_missed)} in rows {first} to {last}, by more "
            "than the noise allows. It may have lost the track: try a better m0 or a guess."
        )
    sensors = "y" if symptoms is None else _entries("y", symptoms.is_missed)
    return (
        f"The fit misses {sensors} by far more than a naive forecast does. The model may be too "
        "stiff, or lack a state."
    )


def what_is_undetermined(
    is_open: Bool[ArrayLike, " nx"], parts: Sequence[tuple[str, tuple[int, ...]]]
) -> str:
    """The diffuse states that y leaves open, by the names of their parts if they have any."""
    names = [name for name, states in parts if np.asarray(is_open)[list(states)].any()]
    return (
        f"y cannot determine {', '.join(names) or _entries('x', is_open)}. Those states are NaN, "
        "and the rest hold. Give one of them a prior, or leave it out."
    )


def _variance(name: str, i: int) -> str:
    return f"{name}[{i}, {i}]"


def _entries(name: str, is_named: Bool[ArrayLike, " n"]) -> str:
    indices = np.flatnonzero(is_named)
    listed = ", ".join(f"{name}[{i}]" for i in indices[:MOST_NAMED])
    return listed + f" and {len(indices) - MOST_NAMED} more" * (len(indices) > MOST_NAMED)
