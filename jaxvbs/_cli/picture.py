"""The picture of `--plot`."""

import textwrap
from pathlib import Path
from typing import Any

import matplotlib.dates
import numpy as np
from matplotlib import colormaps
from matplotlib.axes import Axes
from matplotlib.figure import Figure

from .. import plot
from .._io.report.answers import LOOK, needs_a_look
from .._io.report.axis import Axis
from .._io.report.lines import solid_and_dashed, thinned
from .._io.report.views import LEVEL, Curve, Place, View, on_one_map
from .._io.tables.concerns import Concern
from .._runtime.atomic import atomic_write

MOST_CURVES = 6

GUESS: dict[str, Any] = {
    "color": "#c26a00",
    "linestyle": "--",
    "linewidth": 1.2,
    "label": "a guess",
}


def draw_tracks(views: list[View], concerning: list[Concern], axis: Axis, path: str) -> None:
    """The paths, if there are any, and the first columns, each beside its noise."""
    panels = [(view, curve) for view in views for curve in view.curves]
    mapped, several = on_one_map(views), len({view.track.index for view in views}) > 1
    heights = [2] * bool(mapped) + [1] * len(panels[:MOST_CURVES])
    figure = Figure((10, 2.2 * sum(heights) + 0.4), layout="constrained")
    grid = figure.add_gridspec(len(heights), 2, height_ratios=heights, width_ratios=[2.2, 1])
    if text := needs_a_look(concerning, several=len(views) > 1):
        title = textwrap.fill(f"{LOOK}. {text}", 125, max_lines=4)
        figure.suptitle(plot._plain(title), x=0.01, ha="left", size=10, color="#a61b1b")
    if len(mapped) == 1 and (place := mapped[0][0].place):
        _path(figure.add_subplot(grid[0, :]), mapped[0][0], place)
    elif mapped:
        _paths(figure.add_subplot(grid[0, :]), mapped, sum(bool(view.place) for view in views))
    for row, (view, curve) in enumerate(panels[:MOST_CURVES], bool(mapped)):
        title = f"{view.track.label}\n" * several + curve.title
        series, noise = (_timed(figure.add_subplot(grid[row, i]), axis) for i in range(2))
        _series(plot._labelled(series, axis.name, title), view, curve, axis.shown(view.times))
        if row == bool(mapped):
            plot._legend(series, columns=5)
        label = "noise" + f" ({curve.unit})" * bool(curve.unit)
        plot._labelled(noise, "", label).plot(axis.shown(view.times), curve.noise, linewidth=1.2)
        noise.set_xlim(series.get_xlim())
        noise.set_ylim(0, 1.15 * np.nanmax(curve.noise) or None)
    if len(panels) > MOST_CURVES:
        figure.supxlabel(
            f"Only the first {MOST_CURVES} series are drawn. --report has more.", size=10
        )
    save(figure, Path(path))


def _timed(ax: Axes, axis: Axis) -> Axes:
    if axis.dated:
        ax.xaxis.set_major_locator(
            ticks := matplotlib.dates.AutoDateLocator(minticks=2, maxticks=6)
        )
        ax.xaxis.set_major_formatter(
            matplotlib.dates.DateFormatter("%H:%M:%S")
            if axis.of_day
            else matplotlib.dates.ConciseDateFormatter(ticks)
        )
    return ax


def _path(ax: Axes, view: View, place: Place) -> None:
    mean, titles = place.points("mean"), [place.east.title, place.north.title]
    future = view.times > view.end
    solid, _ = solid_and_dashed(mean, place.east.in_gap | future)
    plot._path(ax, titles, place.points("measured"), solid, place.outlines(), view.outliers, LEVEL)
    if (in_gap := place.east.in_gap & ~future).any():
        ax.plot(*solid_and_dashed(mean, in_gap)[1].T, **GUESS)
    if future.any():
        ax.plot(*solid_and_dashed(mean, future)[1].T, ":", color="C0", label="forecast")
    plot._legend(ax, columns=5)
    for name, row, marker in (("start", 0, "o"), ("end", np.sum(view.times <= view.end) - 1, "s")):
        ax.plot(*mean[row], marker, color="k", markersize=5)
        ax.annotate(
            name, mean[row], xytext=(-30, 6) if row == 0 else (6, -10), textcoords="offset points"
        )


def _paths(ax: Axes, mapped: list[tuple[View, np.ndarray]], count: int) -> None:
    on_earth = mapped[0][0].place and mapped[0][0].place.plane
    plot._labelled(ax, *(("east (m)", "north (m)") if on_earth else "xy")).set_aspect(
        "equal", "datalim"
    )
    for (view, path), hue in zip(mapped, np.linspace(0.05, 0.95, len(mapped)), strict=True):
        assert view.place
        solid, dashed = solid_and_dashed(path, view.place.east.in_gap | (view.times > view.end))
        for points, style in ((solid, "-"), (dashed, ":")):
            ax.plot(*points.T, style, color=colormaps["turbo"](hue), linewidth=1.2)
        if len(mapped) <= 20:
            ax.annotate(plot._plain(view.track.label), path[-1], size=8, annotation_clip=True)
    if count > len(mapped):
        ax.set_title(f"Left out, as far away: {count - len(mapped)}", size=10)


def _series(ax: Axes, view: View, curve: Curve, times: Any) -> None:
    thin = slice(None, None, 1 + len(times) // plot._MOST_POINTS)
    ax.plot(times[thin], curve.measured[thin], ".", label="measured", markersize=3, color="0.6")
    if view.outliers.any():
        ax.plot(
            times[view.outliers],
            curve.measured[view.outliers],
            "x",
            markersize=4,
            color="C3",
            label="outlier",
        )
    _smoothed_line(ax, curve, times)
    if curve.unknown.any():
        ax.set_ylim(*curve.limits())
    if (future := view.times > view.end).any():
        ax.axvspan(times[~future][-1], times[-1], color="0.93", zorder=0, label="forecast")


def _smoothed_line(ax: Axes, curve: Curve, times: np.ndarray) -> None:
    breaks = curve.wraps()
    in_gap = np.insert(curve.in_gap, breaks, curve.in_gap[breaks])
    shown = thinned(in_gap, plot._MOST_POINTS)
    mean, half = (np.insert(part, breaks, np.nan)[shown] for part in (curve.mean, curve.half))
    times = np.insert(times, breaks, times[breaks])[shown]
    solid, dashed = solid_and_dashed(mean, in_gap[shown])
    plot._band(ax, times, solid, mean - half, mean + half, label=f"smoothed, {LEVEL:.0%} band")
    if in_gap.any():
        ax.plot(times, dashed, **GUESS)


def save(figure: Figure, path: Path) -> None:
    with atomic_write(path) as file:
        figure.savefig(file, format=path.suffix[1:].lower(), dpi=110)
