"""The marks that `jaxvbs.plot` and the command's picture both draw, on given Matplotlib axes."""

import numpy as np
from jaxtyping import Bool, Float, Shaped
from matplotlib.axes import Axes
from matplotlib.collections import PolyCollection

from .lines import rows_to_draw

MOST_POINTS = 20_000
"""A longer series is thinned to about so many points, which keeps it quick to draw."""

Coordinates = Shaped[np.ndarray, " rows"]
"""Positions along one axis, which are numbers or dates."""


def thinning(row_count: int) -> slice:
    """Return the slice that takes at most `MOST_POINTS` evenly spaced rows."""
    return slice(None, None, 1 + row_count // MOST_POINTS)


def literal_text(name: object) -> str:
    """Return a user's name for something, escaped so that Matplotlib shows it as it is.

    A dollar sign would start mathematics. A leading underscore would hide a legend's entry, so a
    space of no width goes before it.
    """
    text = str(name).replace("$", r"\$")
    return "\u200b" + text if text.startswith("_") else text


def label_axes(ax: Axes, x_label: object, y_label: object) -> None:
    ax.set(xlabel=literal_text(x_label), ylabel=literal_text(y_label))


def add_legend(ax: Axes, columns: int = 3) -> None:
    """Put the legend above the axes, where it covers no data."""
    ax.legend(
        loc="lower left",
        bbox_to_anchor=(0, 1),
        ncols=columns,
        frameon=False,
        borderaxespad=0,
        columnspacing=1,
    )


def draw_measurements(ax: Axes, x: Coordinates, y: Coordinates, size: float = 3) -> None:
    ax.plot(x, y, ".", label="measured", markersize=size, color="0.6")


def draw_outliers(
    ax: Axes, x: Coordinates, y: Coordinates, is_outlier: Bool[np.ndarray, " rows"]
) -> None:
    """Cross out the outliers among these points. If there are none, the legend gets no entry."""
    if is_outlier.any():
        ax.plot(x[is_outlier], y[is_outlier], "x", markersize=4, color="C3", label="outlier")


def draw_band(
    ax: Axes,
    x: Coordinates,
    middle: Float[np.ndarray, " rows"],
    lower: Float[np.ndarray, " rows"],
    upper: Float[np.ndarray, " rows"],
    *,
    label: str,
    color: str | None = None,
) -> None:
    """Draw a line, and shade its interval in the same colour."""
    (line,) = ax.plot(x, middle, linewidth=1.2, label=label, color=color)
    ax.fill_between(x, lower, upper, color=line.get_color(), alpha=0.25, linewidth=0)


def draw_path(
    ax: Axes,
    fixes: Float[np.ndarray, "rows 2"],
    mean: Float[np.ndarray, "rows 2"],
    outlines: Float[np.ndarray, "count corners 2"],
    is_outlier: Bool[np.ndarray, " rows"],
    level: float,
) -> None:
    """Draw measured positions, the smoothed path and its ellipses, to one scale on both axes.

    The path is broken where `mean` is NaN. `level` is the ellipses' probability, for the legend.
    """
    shown_fixes = fixes[thinning(len(fixes))]
    draw_measurements(ax, shown_fixes[:, 0], shown_fixes[:, 1])
    draw_outliers(ax, fixes[:, 0], fixes[:, 1], is_outlier)

    shown_mean = mean[rows_to_draw(np.isnan(mean[:, 0]), MOST_POINTS)]
    (line,) = ax.plot(*shown_mean.T, linewidth=1.2, label=f"smoothed, {level:.0%} ellipses")
    colour = line.get_color()
    ax.add_collection(PolyCollection(list(outlines), color=colour, alpha=0.25, linewidth=0))
    ax.set_aspect("equal", "datalim")
