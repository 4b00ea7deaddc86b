"""The data that the report's scripts draw, as JSON.

The dictionaries below state its form. page.js, hover.js and zoom.js read their keys by name. An
array becomes a list, in which NaN is null. Long series are thinned and values are rounded, to keep
the page small. A "row" in this data is an index into the thinned arrays.
"""

import html
from typing import NotRequired, TypedDict

import numpy as np
import orjson
from jaxtyping import Bool, Float, Int

from .axis import Axis
from .lines import rows_to_draw
from .views import Curve, MappedPath, Place, View, count_places, on_one_map

MOST_CURVE_POINTS = 10_000
"""A longer curve is thinned to about so many points, but keeps its outliers.

This and the next two trade detail against the size of the page and the time that it takes to draw.
"""

MOST_PAGE_POINTS = 300_000
"""All curves together have about so many points at most."""

MOST_MAP_POINTS = 500
"""The points of each path on the map of all tracks."""

DEGREE_DECIMALS = 6
"""A millionth of a degree is at most 11 cm."""

ELLIPSE_DECIMALS = 9
"""The corners of the ellipses are rounded to so many decimals, whatever their unit."""

SPEED_PRECISION = 30
"""The speed has no band, so it is rounded as if that were its largest value divided by this."""

DEFAULT_DECIMALS = 6
"""For a curve that gives no scale to round by."""

MOST_DECIMALS = 300
"""NumPy rounds by multiplying with a power of ten, which must stay within float64."""

MOST_HOVER_DECIMALS = 15
"""About the digits that a float64 holds."""


class AxisJson(TypedDict):
    name: str
    dated: bool  # whether times are milliseconds since 1970, to be shown as dates
    ofDay: bool  # whether only their time of day is shown


class TrackJson(TypedDict):
    name: str
    about: str  # the sentences under its heading


class CurveJson(TypedDict):
    measured: Float[np.ndarray, " rows"]
    mean: Float[np.ndarray, " rows"]
    half: Float[np.ndarray, " rows"]  # the half-width of the band
    noise: Float[np.ndarray, " rows"]
    title: str
    name: str
    unit: str
    turn: float | None  # at which an angle wraps
    gaps: Int[np.ndarray, " guesses"]  # the rows that lie in a gap
    limits: tuple[float, float] | None  # the range to show, if not all of the band
    digits: int  # the hover text has one decimal fewer


class ViewJson(TypedDict):
    track: int
    name: str
    times: Float[np.ndarray, " rows"]
    end: Float[np.ndarray, ""]  # the time after which the forecast starts
    outliers: Int[np.ndarray, " outliers"]  # their rows
    curves: list[CurveJson]
    speed: CurveJson | None
    # For a position: the places of east and north among the curves, and the ellipses' outlines.
    axes: NotRequired[list[int]]
    ellipses: NotRequired[Float[np.ndarray, "count corners 2"]]
    # For a position on Earth: its smoothed and its measured latitude and longitude.
    degrees: NotRequired[Float[np.ndarray, "rows 2"]]
    measuredDegrees: NotRequired[Float[np.ndarray, "rows 2"]]


class PathJson(TypedDict):
    track: int
    name: str
    path: Float[np.ndarray, "2 rows"]
    guesses: Int[np.ndarray, " guesses"]  # the rows that lie in a gap or in the forecast


class PageJson(TypedDict):
    axis: AxisJson
    tracks: dict[str, TrackJson]  # those that are drawn, by their index
    views: list[ViewJson]
    map: list[PathJson]
    far: int  # the count of the paths that are not on the map


def points_per_curve(views: list[View]) -> int:
    """Return the count of points to which each curve of the page is thinned."""
    curve_count = sum(len(view.curves) for view in views)
    return min(MOST_CURVE_POINTS, MOST_PAGE_POINTS // curve_count)


def page_json(
    views: list[View], tracks: dict[str, TrackJson], axis: Axis, *, with_map: bool
) -> str:
    """Return the page's data, as JSON that can stand inside a <script> element."""
    most_points = points_per_curve(views)
    mapped_paths = on_one_map(views) if with_map else []
    data = PageJson(
        axis=AxisJson(
            name=_plotly_text(axis.title), dated=axis.is_dated, ofDay=axis.is_time_of_day
        ),
        tracks=tracks,
        views=[_view_json(view, axis, most_points) for view in views],
        map=[_path_json(path) for path in mapped_paths],
        far=count_places(views) - len(mapped_paths),
    )
    text = orjson.dumps(data, default=_as_python).decode()
    return text.replace("<", r"\u003c")  # or a "</script>" in a name would end the element


def _as_python(value: np.ndarray | np.generic) -> object:
    return value.tolist()


def _plotly_text(text: str) -> str:
    """Return the text, escaped so that Plotly shows it as it is.

    Plotly reads HTML tags in its labels, and fields such as %{x} in its hover texts.
    """
    return html.escape(text, quote=False).replace("%{", "%\u200b{")


def _path_json(mapped_path: MappedPath) -> PathJson:
    view, place, points = mapped_path
    is_shown = rows_to_draw(place.east.in_gap, MOST_MAP_POINTS)
    is_guess = place.east.in_gap | view.in_forecast
    return PathJson(
        track=view.track.index,
        name=_plotly_text(view.track.label),
        path=points[is_shown].T,
        guesses=np.flatnonzero(is_guess[is_shown]),
    )


def _view_json(view: View, axis: Axis, most_points: int) -> ViewJson:
    is_shown = _shown_rows(view, most_points)
    speed = None
    if view.speed is not None:
        speed_unit = "m/s" if axis.clock.unit == "s" else "m for each unit of time"
        speed = _curve_json(view.speed._replace(unit=speed_unit), is_shown)
    data = ViewJson(
        track=view.track.index,
        name=view.track.label,
        times=_script_times(view.times[is_shown], axis),
        end=_script_times(np.array(view.end_time), axis),
        outliers=np.flatnonzero(view.is_outlier[is_shown]),
        curves=[_curve_json(curve, is_shown) for curve in view.curves],
        speed=speed,
    )
    if view.place is not None:
        _add_place(data, view.place, is_shown)
    return data


def _add_place(data: ViewJson, place: Place, is_shown: Bool[np.ndarray, " rows"]) -> None:
    data["axes"] = place.curve_indices
    data["ellipses"] = place.outlines().round(ELLIPSE_DECIMALS)
    if place.plane is not None:  # which takes north first
        smoothed_degrees = place.plane.to_degrees(place.mean[is_shown, ::-1])
        measured_degrees = place.plane.to_degrees(place.measured[is_shown, ::-1])
        data["degrees"] = smoothed_degrees.round(DEGREE_DECIMALS)
        data["measuredDegrees"] = measured_degrees.round(DEGREE_DECIMALS)


def _shown_rows(view: View, most_points: int) -> Bool[np.ndarray, " rows"]:
    """Return a mask of the rows that the page gets.

    It thins the curves. But it keeps up to `most_points` outliers, and as many rows in the gaps and
    the forecast. It also keeps the last of the file's rows, which the script looks up by its time.
    """
    is_shown = np.any([rows_to_draw(curve.in_gap, most_points) for curve in view.curves], axis=0)
    outlier_rows = np.flatnonzero(view.is_outlier)
    is_shown[outlier_rows[:most_points]] = True
    gap_and_forecast_rows = np.flatnonzero(np.isnan(view.curves[0].noise_std))
    is_shown[gap_and_forecast_rows[-most_points:]] = True
    is_shown[view.times == view.end_time] = True
    return is_shown


def _script_times(times: Float[np.ndarray, "*rows"], axis: Axis) -> Float[np.ndarray, "*rows"]:
    """Return times as the script takes them: dates are JavaScript's milliseconds since 1970."""
    if not axis.is_dated:
        return times
    microseconds = axis.coordinates(times).astype(np.int64)
    return microseconds / 1000


def _curve_json(curve: Curve, is_shown: Bool[np.ndarray, " rows"]) -> CurveJson:
    decimals = _decimals(curve)

    def thinned_and_rounded(values: Float[np.ndarray, " rows"]) -> Float[np.ndarray, " shown"]:
        return values[is_shown].round(decimals + 1)

    return CurveJson(
        measured=thinned_and_rounded(curve.measured),
        mean=thinned_and_rounded(curve.mean),
        half=thinned_and_rounded(curve.half_width),
        noise=thinned_and_rounded(curve.noise_std),
        title=curve.title,
        name=_plotly_text(curve.name),
        unit=_plotly_text(curve.unit),
        turn=curve.full_turn,
        gaps=np.flatnonzero(curve.in_gap[is_shown]),
        limits=curve.limits() if curve.is_unknown.any() else None,
        digits=min(decimals, MOST_HOVER_DECIMALS),
    )


def _decimals(curve: Curve) -> int:
    """Return the decimals that give the typical half-width of the band three significant digits."""
    if np.isfinite(curve.half_width).any():
        uncertainty = np.nanmedian(curve.half_width)
    else:
        uncertainty = np.nanmax(curve.mean) / SPEED_PRECISION
    if not uncertainty > 0:  # it may be NaN
        return DEFAULT_DECIMALS
    leading_power = np.floor(np.log10(uncertainty))
    return int(np.clip(2 - leading_power, 0, MOST_DECIMALS))
