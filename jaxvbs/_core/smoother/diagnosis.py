"""The sentences of `Posterior.diagnosis`, which name the state, sensor or variance behind a status.

They are built on the host, from concrete values.
"""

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

That is a hundred times in its standard deviation, where a rough guess is wrong by ten.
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
    """Return a sentence on the state or the variance that the last sweep changed most."""
    moves = np.nan_to_num(np.asarray(symptoms.state_moves), nan=np.inf)
    largest = moves.max()
    sentence = f"x[{moves.argmax()}] still moves by {largest:.2g} standard deviations in a sweep."
    for name, changes in (("Q", symptoms.Q_changes), ("R", symptoms.R_changes)):
        log_changes = np.nan_to_num(np.asarray(changes))
        if log_changes.max() > largest:
            largest = log_changes.max()
            entry = _diagonal_entry(name, int(log_changes.argmax()))
            sentence = f"{entry} still changes by {100 * np.expm1(largest):.2g}% in a sweep."
    return sentence


def runaways(name: str, noise: NoisePosterior) -> Iterator[str]:
    """Yield a sentence for each variance that has, at some step, run far from its nominal value."""
    if noise.size_ratio is None or not len(noise.weights):
        return
    variances = np.asarray(noise.variances)
    for i in np.flatnonzero(np.asarray(noise.size_ratio) > 0).tolist():
        variance = variances[:, i]
        # The posterior keeps no nominal value, only the mean ratio to it.
        over_nominal = variance * (float(noise.size_ratio[i]) / variance.mean())
        if over_nominal.max() > RUNAWAY:
            row = over_nominal.argmax()
        elif over_nominal.min() < 1 / RUNAWAY:
            row = over_nominal.argmin()
        else:
            continue
        std = variance[row] ** 0.5
        yield (
            f"{_diagonal_entry(name, i)} ran away, to a standard deviation of {std:.2g} "
            f"in row {row}. Bound it with within=, or state it."
        )


def what_is_missed(
    symptoms: Symptoms | None, residuals: Float[Array, "T ny"], observed: Bool[Array, "T ny"]
) -> str:
    """Return the sentences for a poor fit. Only a nonlinear model's can name sensors and rows."""
    sensors = "y"
    if symptoms is not None:
        stretch = worst_stretch(residuals, observed)
        if stretch.is_lost:
            first, last = stretch.rows
            return (
                f"The fit misses {_entries('y', stretch.is_missed)} in rows {first} to {last}, by "
                "more than the noise allows. It may have lost the track: try a better m0 or a "
                "guess."
            )
        sensors = _entries("y", symptoms.is_missed)
    return (
        f"The fit misses {sensors} by far more than a naive forecast does. The model may be too "
        "stiff, or lack a state."
    )


def what_is_undetermined(
    is_open: Bool[ArrayLike, " nx"], parts: Sequence[tuple[str, tuple[int, ...]]]
) -> str:
    """Return the sentences on the diffuse states that y leaves open, or on their named parts."""
    names = [name for name, states in parts if np.asarray(is_open)[list(states)].any()]
    listed = ", ".join(names) or _entries("x", is_open)
    if not listed:  # only the likelihood has found the start singular
        return "y hardly determines some diffuse states. Give one of them a prior, or leave it out."
    return (
        f"y cannot determine {listed}. Those states are NaN, "
        "and the rest hold. Give one of them a prior, or leave it out."
    )


def _diagonal_entry(name: str, i: int) -> str:
    return f"{name}[{i}, {i}]"


def _entries(name: str, is_named: Bool[ArrayLike, " n"]) -> str:
    """Return a list such as "y[0], y[2]"."""
    indices = np.flatnonzero(is_named)
    listed = ", ".join(f"{name}[{i}]" for i in indices[:MOST_NAMED])
    if len(indices) > MOST_NAMED:
        return f"{listed} and {len(indices) - MOST_NAMED} more"
    return listed
