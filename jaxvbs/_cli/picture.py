"""The picture of `jaxvbs smooth --plot`.

From the top, it has the names of the series that need a look, a map if there are positions, and a
row for each of the first few columns: its values over time, and beside them its noise.
"""

import textwrap
from pathlib import Path

import matplotlib.dates
import numpy as np
from matplotlib import colormaps
from matplotlib.axes import Axes
from matplotlib.figure import Figure

from .._io.report import drawing
from .._io.report.answers import NEEDS_A_LOOK, describe_concerns
from .._io.report.axis import Axis
from .._io.report.lines import rows_to_draw, solid_and_dashed
from .._io.report.views import LEVEL, Curve, MappedPath, Place, View, count_places, on_one_map
from .._io.tables.concerns import Concern
from .._runtime.atomic import atomic_write

MOST_CURVES = 6
"""The columns that are drawn. Each makes the picture taller."""

MOST_NAMED_PATHS = 20
"""On a map of more paths, their names would cover each other, so none is written."""

WIDTH_INCHES = 10
ROW_INCHES = 2.2
MARGIN_INCHES = 0.4
DOTS_PER_INCH = 110

MAP_HEIGHT = 2
"""The map is as high as so many rows of curves."""

LEGEND_COLUMNS = 5
"""Enough for one line to hold every kind of mark."""


def draw_tracks(views: list[View], concerns: list[Concern], axis: Axis, path: str) -> None:
    """Draw the picture, and write it in the format that the suffix of `path` names."""
    mapped_paths = on_one_map(views)
    all_curves = [(view, curve) for view in views for curve in view.curves]
    drawn_curves = all_curves[:MOST_CURVES]

    map_heights = [MAP_HEIGHT] if mapped_paths else []
    heights = map_heights + [1] * len(drawn_curves)
    figure = Figure((WIDTH_INCHES, ROW_INCHES * sum(heights) + MARGIN_INCHES), layout="constrained")
    grid = figure.add_gridspec(len(heights), 2, height_ratios=heights, width_ratios=[2.2, 1])

    _write_concerns(figure, concerns, has_several_series=len(views) > 1)
    if len(mapped_paths) == 1:
        view, place, _ = mapped_paths[0]
        _draw_one_path(figure.add_subplot(grid[0, :]), view, place)
    elif mapped_paths:
        far_count = count_places(views) - len(mapped_paths)
        _draw_several_paths(figure.add_subplot(grid[0, :]), mapped_paths, far_count)

    has_several_tracks = len({view.track.index for view in views}) > 1
    first_row = len(map_heights)
    for row, (view, curve) in enumerate(drawn_curves, first_row):
        values_ax = figure.add_subplot(grid[row, 0])
        noise_ax = figure.add_subplot(grid[row, 1])
        _set_time_ticks(values_ax, axis)
        _set_time_ticks(noise_ax, axis)
        times = axis.coordinates(view.times)

        title = f"{view.track.label}\n{curve.title}" if has_several_tracks else curve.title
        drawing.label_axes(values_ax, axis.title, title)
        _draw_values(values_ax, view, curve, times)
        if row == first_row:
            drawing.add_legend(values_ax, LEGEND_COLUMNS)
        _draw_noise(noise_ax, curve, times, values_ax.get_xlim())

    if len(all_curves) > MOST_CURVES:
        figure.supxlabel(
            f"Only the first {MOST_CURVES} series are drawn. --report has more.", size=10
        )
    save(figure, Path(path))


def save(figure: Figure, path: Path) -> None:
    with atomic_write(path) as file:
        figure.savefig(file, format=path.suffix[1:].lower(), dpi=DOTS_PER_INCH)


def _write_concerns(figure: Figure, concerns: list[Concern], *, has_several_series: bool) -> None:
    text = describe_concerns(concerns, has_several_series=has_several_series)
    if text:
        title = textwrap.fill(f"{NEEDS_A_LOOK}. {text}", width=125, max_lines=4)
        figure.suptitle(drawing.literal_text(title), x=0.01, ha="left", size=10, color="#a61b1b")


def _draw_guess(ax: Axes, x: np.ndarray, y: np.ndarray) -> None:
    """Draw the smoothed line where it crosses a gap."""
    ax.plot(x, y, color="#c26a00", linestyle="--", linewidth=1.2, label="a guess")


# The map.


def _draw_one_path(ax: Axes, view: View, place: Place) -> None:
    """Draw a path in full: with its fixes, outliers and ellipses, and its two ends."""
    mean = place.mean
    in_forecast = view.in_forecast
    solid, _ = solid_and_dashed(mean, place.east.in_gap | in_forecast)
    drawing.label_axes(ax, place.east.title, place.north.title)
    drawing.draw_path(ax, place.measured, solid, place.outlines(), view.is_outlier, LEVEL)

    in_past_gap = place.east.in_gap & ~in_forecast
    if in_past_gap.any():
        _, guess = solid_and_dashed(mean, in_past_gap)
        _draw_guess(ax, *guess.T)
    if in_forecast.any():
        _, forecast = solid_and_dashed(mean, in_forecast)
        ax.plot(*forecast.T, ":", color="C0", label="forecast")
    drawing.add_legend(ax, LEGEND_COLUMNS)

    last_row = np.count_nonzero(~in_forecast) - 1
    _mark_point(ax, mean[0], "start", marker="o", text_offset=(-30, 6))
    _mark_point(ax, mean[last_row], "end", marker="s", text_offset=(6, -10))


def _mark_point(
    ax: Axes, point: np.ndarray, text: str, *, marker: str, text_offset: tuple[int, int]
) -> None:
    x, y = point
    ax.plot(x, y, marker, color="k", markersize=5)
    ax.annotate(text, (x, y), xytext=text_offset, textcoords="offset points")


def _draw_several_paths(ax: Axes, mapped_paths: list[MappedPath], far_count: int) -> None:
    """Draw each path as a line in its own colour. `far_count` others did not fit on the map."""
    if mapped_paths[0].place.plane:
        drawing.label_axes(ax, "east (m)", "north (m)")
    else:
        drawing.label_axes(ax, "x", "y")
    ax.set_aspect("equal", "datalim")

    hues = np.linspace(0.05, 0.95, len(mapped_paths))  # the colour map's two ends are dark
    for (view, place, points), hue in zip(mapped_paths, hues, strict=True):
        colour = colormaps["turbo"](hue)
        solid, dashed = solid_and_dashed(points, place.east.in_gap | view.in_forecast)
        ax.plot(*solid.T, "-", color=colour, linewidth=1.2)
        ax.plot(*dashed.T, ":", color=colour, linewidth=1.2)
        if len(mapped_paths) <= MOST_NAMED_PATHS:
            name = drawing.literal_text(view.track.label)
            ax.annotate(name, points[-1], size=8, annotation_clip=True)
    if far_count:
        ax.set_title(f"Left out, as far away: {far_count}", size=10)


# The curves over time. Their `times` are the coordinates on the axis, and may be dates.


def _set_time_ticks(ax: Axes, axis: Axis) -> None:
    if not axis.is_dated:
        return
    locator = matplotlib.dates.AutoDateLocator(minticks=2, maxticks=6)
    ax.xaxis.set_major_locator(locator)
    if axis.is_time_of_day:
        ax.xaxis.set_major_formatter(matplotlib.dates.DateFormatter("%H:%M:%S"))
    else:
        ax.xaxis.set_major_formatter(matplotlib.dates.ConciseDateFormatter(locator))


def _draw_values(ax: Axes, view: View, curve: Curve, times: np.ndarray) -> None:
    """Draw a column's measurements, outliers and smoothed line, and shade its forecast."""
    shown = drawing.thinning(len(times))
    drawing.draw_measurements(ax, times[shown], curve.measured[shown])
    drawing.draw_outliers(ax, times, curve.measured, view.is_outlier)
    _draw_smoothed_line(ax, curve, times)
    if curve.is_unknown.any():
        ax.set_ylim(*curve.limits())
    in_forecast = view.in_forecast
    if in_forecast.any():
        ax.axvspan(times[~in_forecast][-1], times[-1], color="0.93", zorder=0, label="forecast")


def _draw_smoothed_line(ax: Axes, curve: Curve, times: np.ndarray) -> None:
    # Wherever an angle wraps, a row of NaN is put in, which breaks the line and its band.
    breaks = curve.wrapping_rows()
    in_gap = np.insert(curve.in_gap, breaks, curve.in_gap[breaks])
    shown = rows_to_draw(in_gap, drawing.MOST_POINTS)
    shown_times = np.insert(times, breaks, times[breaks])[shown]
    mean = np.insert(curve.mean, breaks, np.nan)[shown]
    half_width = np.insert(curve.half_width, breaks, np.nan)[shown]

    solid, dashed = solid_and_dashed(mean, in_gap[shown])
    label = f"smoothed, {LEVEL:.0%} band"
    drawing.draw_band(ax, shown_times, solid, mean - half_width, mean + half_width, label=label)
    if in_gap.any():
        _draw_guess(ax, shown_times, dashed)


def _draw_noise(
    ax: Axes, curve: Curve, times: np.ndarray, time_limits: tuple[float, float]
) -> None:
    drawing.label_axes(ax, "", f"noise ({curve.unit})" if curve.unit else "noise")
    ax.plot(times, curve.noise_std, linewidth=1.2)
    ax.set_xlim(time_limits)
    top = 1.15 * np.nanmax(curve.noise_std)  # with some room above the line
    ax.set_ylim(0, top or None)  # a range from 0 to 0 would draw a warning
