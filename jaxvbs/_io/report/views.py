"""What the picture and the page both show of a track, as NumPy arrays that are ready to draw.

A signal is a group of columns that were smoothed together, such as latitude and longitude. A `View`
holds one signal of one track: a `Curve` over time for each column, and a `Place` if two of the
columns are a position. Besides the file's rows it has rows inside the gaps and in the forecast, so
that the band is seen to widen there. A very long series was smoothed in pieces, and its view joins
those that were kept.
"""

import itertools
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
from jaxtyping import Bool, Float, Int

from ..tables.concerns import Concern
from ..tables.earth import Plane
from ..tables.gaps import Gaps, typical_step
from ..tables.names import position_pair, without_unit
from ..tables.table import Table
from ..tables.track import Track
from .ellipses import ellipses

LEVEL = 0.9
"""The probability of the bands and the ellipses. page.html says it in words."""

BAND_DEVIATIONS = 1.645
"""The half-width of a normal interval of probability `LEVEL`, in standard deviations."""

MOST_FILLED_STEPS = 30
"""So many of the longest time steps get rows inside, as a straight band would hide how it widens.

This and the next two trade the detail of the band against the times that must be interpolated.
"""

ROWS_IN_A_STEP = 16
"""The rows that each of those steps gets."""

MOST_FORECAST_ROWS = 200
"""A longer forecast is thinned to so many rows."""

LONG_STEP = 2.5
"""Only a step of more than so many typical ones is filled, so one missing row is passed over."""

TIME_ROUNDING = 1e-6
"""In typical steps. A resampled time may pass the last row's by rounding, and is no forecast."""

RANGE_MARGIN = 0.08
"""The room that is left above and below a curve, as a fraction of its range."""

MAP_RADIUS = 2e6
"""In metres. A flat map holds the tracks that come so near its centre. It distorts farther ones."""


class Curve(NamedTuple):
    """One column over time, at the rows of its view.

    Attributes:
        name: The column's name, without its unit. Latitude and longitude are shown as "north" and
            "east", in metres.
        unit: Its unit, or "".
        measured: The measurements, or NaN where there is none.
        mean: The smoothed values.
        half_width: Half the width of their interval of probability `LEVEL`.
        noise_std: The sensor's standard deviation, or NaN where nothing is known of it.
        in_gap: Whether the row lies in a gap, so that its value is a guess.
        is_unknown: Whether the motion in that gap is unknown, so that the guess is a straight line.
        full_turn: For an angle that wraps, 360 or 2π.
    """

    name: str
    unit: str
    measured: Float[np.ndarray, " rows"]
    mean: Float[np.ndarray, " rows"]
    half_width: Float[np.ndarray, " rows"]
    noise_std: Float[np.ndarray, " rows"]
    in_gap: Bool[np.ndarray, " rows"]
    is_unknown: Bool[np.ndarray, " rows"]
    full_turn: float | None = None

    @property
    def title(self) -> str:
        return f"{self.name} ({self.unit})" if self.unit else self.name

    def limits(self) -> tuple[float, float]:
        """Return the range of values to show.

        It leaves out the band where the motion is unknown, whose width would flatten the rest.
        """
        half_width = np.where(self.is_unknown, 0, np.nan_to_num(self.half_width))
        values = np.concatenate([self.measured, self.mean - half_width, self.mean + half_width])
        least = float(np.nanmin(values))
        most = float(np.nanmax(values))
        margin = RANGE_MARGIN * (most - least) or 1.0
        return least - margin, most + margin

    def wrapping_rows(self) -> Int[np.ndarray, " wraps"]:
        """Return the rows at which an angle has just wrapped, so that its line must be broken."""
        half_turn = self.full_turn / 2 if self.full_turn else np.inf
        return 1 + np.flatnonzero(np.abs(np.diff(self.mean)) > half_turn)


class Place(NamedTuple):
    """Two curves of a view, taken as a position in a plane.

    Attributes:
        east, north: The two curves. For a position that is not on Earth, they are x and y.
        curve_indices: Their places among the view's curves.
        cov: The covariance of the smoothed position, with east first.
        plane: The projection of latitude and longitude to metres, or None if it is not on Earth.
    """

    east: Curve
    north: Curve
    curve_indices: list[int]
    cov: Float[np.ndarray, "rows 2 2"]
    plane: Plane | None

    @property
    def mean(self) -> Float[np.ndarray, "rows 2"]:
        return np.c_[self.east.mean, self.north.mean]

    @property
    def measured(self) -> Float[np.ndarray, "rows 2"]:
        return np.c_[self.east.measured, self.north.measured]

    def outlines(self) -> Float[np.ndarray, "count corners 2"]:
        """Return some ellipses, but none where the motion is unknown: they would cover the path."""
        is_known = ~self.east.is_unknown
        return ellipses(self.mean[is_known], self.cov[is_known], LEVEL)


class View(NamedTuple):
    """One signal of one track, at the file's rows and at others in its gaps and its forecast.

    Attributes:
        track: The fit, or that of the first piece if there are several.
        times: The rows' times, in order.
        end_time: The time of the last of the file's rows. Later rows are the forecast.
        is_outlier: Whether each row was set aside.
        curves: One for each of the signal's columns.
        place: The position, if the signal has one.
        speed: The speed of a position on Earth, if the model has rates.
    """

    track: Track
    times: Float[np.ndarray, " rows"]
    end_time: float
    is_outlier: Bool[np.ndarray, " rows"]
    curves: list[Curve]
    place: Place | None
    speed: Curve | None

    @property
    def in_forecast(self) -> Bool[np.ndarray, " rows"]:
        return self.times > self.end_time

    @property
    def horizon(self) -> float:
        """The duration of the forecast, or 0 if there is none."""
        return self.times[-1] - self.end_time


class MappedPath(NamedTuple):
    """The smoothed path of a view, in the coordinates of a map that it shares with others."""

    view: View
    place: Place
    points: Float[np.ndarray, "rows 2"]


class _ViewRows(NamedTuple):
    """What a view needs of a fit at each row, in the local coordinates of the smoother."""

    times: Float[np.ndarray, " rows"]
    y: Float[np.ndarray, "rows columns"]
    is_outlier: Bool[np.ndarray, " rows"]
    noise_std: Float[np.ndarray, "rows columns"]
    mean: Float[np.ndarray, "rows columns"]
    cov: Float[np.ndarray, "rows columns columns"]
    rates: Float[np.ndarray, "rows columns"]

    def take(self, rows: slice | Int[np.ndarray, " taken"]) -> "_ViewRows":
        return _ViewRows(*(field[rows] for field in self))


_SeriesKey = tuple[int, tuple[int, ...]]
"""What tells series apart: the index of the track, and the signal's columns in the table."""


def views_of(
    table: Table, fits: list[Track], wanted_times: Sequence[np.ndarray], concerns: list[Concern]
) -> list[View]:
    """Return a view of each series. Those that need a look come first, the gravest at the top.

    Args:
        table: What was smoothed.
        fits: Those to show, in the table's order. The pieces of one series follow each other.
        wanted_times: For each track, the times of `--resample` and `--forecast`.
        concerns: The series that need a look, the gravest first.
    """
    views = []
    for (track_index, _), pieces in itertools.groupby(fits, _series_key):
        views.append(_view(table, list(pieces), wanted_times[track_index]))

    ranks: dict[_SeriesKey, int] = {}
    for digest, _ in concerns:
        ranks.setdefault((digest.track, tuple(digest.columns)), len(ranks))
    last_rank = len(ranks)
    return sorted(views, key=lambda view: ranks.get(_series_key(view.track), last_rank))


def _series_key(fit: Track) -> _SeriesKey:
    return fit.index, tuple(fit.series.signal.columns)


def _view(table: Table, pieces: list[Track], wanted_times: np.ndarray) -> View:
    """Return the view of one series, from the fits of its pieces. Most series are one piece."""
    rows_by_piece = [_rows_of_piece(piece, wanted_times) for piece in pieces]
    rows = _concatenated(rows_by_piece)
    times_by_piece = [piece_rows.times for piece_rows in rows_by_piece]
    curves = _curves(table, pieces, times_by_piece, rows)

    first_piece = pieces[0]
    place = _place(first_piece, curves, rows)
    has_rates = first_piece.order > 1
    speed = _speed(place, rows) if place and place.plane and has_rates else None

    last_series = pieces[-1].series
    end_time = last_series.times[last_series.reported_steps][-1]
    return View(first_piece, rows.times, end_time, rows.is_outlier, curves, place, speed)


def _curves(
    table: Table, pieces: list[Track], times_by_piece: list[np.ndarray], rows: _ViewRows
) -> list[Curve]:
    series = pieces[0].series
    frame = series.frame
    names = [without_unit(name) for name in series.names]
    for index, direction in zip(frame.geographic, ("north", "east"), strict=False):
        names[index] = direction
    measured = frame.to_shown(rows.y)
    mean = frame.to_shown(rows.mean)
    half_width = BAND_DEVIATIONS * np.sqrt(np.diagonal(rows.cov, axis1=1, axis2=2))

    curves = []
    for index, table_column in enumerate(series.signal.columns):
        in_gap, is_unknown = _gap_masks(pieces, times_by_piece, index)
        # A gap says nothing of the sensor, unless it is a gap of outliers.
        is_noise_unseen = in_gap & np.isnan(measured[:, index])
        curve = Curve(
            name=names[index],
            unit=table.units[table_column],
            measured=measured[:, index],
            mean=mean[:, index],
            half_width=half_width[:, index],
            noise_std=np.where(is_noise_unseen, np.nan, rows.noise_std[:, index]),
            in_gap=in_gap,
            is_unknown=is_unknown,
        )
        circle = frame.circles.get(index)
        if circle and circle.wraps:
            curve = curve._replace(
                measured=circle.wrapped(curve.measured),
                mean=circle.wrapped(curve.mean),
                full_turn=circle.turn,
            )
        curves.append(curve)
    return curves


def _gap_masks(
    pieces: list[Track], times_by_piece: list[np.ndarray], column: int
) -> tuple[Bool[np.ndarray, " rows"], Bool[np.ndarray, " rows"]]:
    """Return whether each row lies in a gap of this column, and whether its motion is unknown."""
    in_gap = []
    is_unknown = []
    for piece, times in zip(pieces, times_by_piece, strict=True):
        gaps = _gaps_of_column(piece, column)
        in_gap.append(gaps.contain(times))
        is_unknown.append(gaps.leave_unknown(times))
    return np.concatenate(in_gap), np.concatenate(is_unknown)


def _gaps_of_column(fit: Track, column: int) -> Gaps:
    return next(gaps for gaps in fit.gaps if column in gaps.columns)


def _place(fit: Track, curves: list[Curve], rows: _ViewRows) -> Place | None:
    pair = position_pair(fit.series.names)
    if not pair:
        return None
    east, north = pair
    cov = rows.cov[:, pair][:, :, pair]
    return Place(curves[east], curves[north], pair, cov, fit.series.frame.plane)


def _speed(place: Place, rows: _ViewRows) -> Curve:
    """Return the speed as a curve. It has the position's gaps, and no measurements or band."""
    east_rate, north_rate = rows.rates[:, place.curve_indices].T
    speed = np.where(place.east.is_unknown, np.nan, np.hypot(east_rate, north_rate))
    absent = np.full(len(speed), np.nan)
    return place.east._replace(
        name="speed", unit="", measured=absent, mean=speed, half_width=absent, noise_std=absent
    )


# The rows of one piece.


def _rows_of_piece(fit: Track, wanted_times: np.ndarray) -> _ViewRows:
    """Return the file's rows of a piece, and others in its gaps and forecast, in order of time."""
    file_rows = _file_rows(fit)
    added_times = np.append(_times_in_gaps(fit, file_rows.times), _future_times(fit, wanted_times))
    if not len(added_times):
        return file_rows
    rows = _concatenated([file_rows, _interpolated_rows(fit, added_times)])
    return rows.take(np.argsort(rows.times, kind="stable"))


def _concatenated(stretches: list[_ViewRows]) -> _ViewRows:
    fields = zip(*stretches, strict=True)
    return _ViewRows(*(np.concatenate(field) for field in fields))


def _file_rows(fit: Track) -> _ViewRows:
    """Return the rows that a piece was fitted to, without those that overlap its neighbours."""
    series = fit.series
    all_rows = _ViewRows(
        times=series.times,
        y=series.y,
        is_outlier=fit.outliers,
        noise_std=fit.noise_std,
        mean=fit.mean,
        cov=fit.cov,
        rates=np.asarray(fit.states.mean)[:, _rate_entries(fit)],
    )
    return all_rows.take(series.reported_steps)


def _interpolated_rows(fit: Track, times: Float[np.ndarray, " rows"]) -> _ViewRows:
    """Return rows at new times, which have a smoothed value and no measurement."""
    states = fit.states_at(times)
    mean, cov = fit.measured(states)
    absent = np.full(mean.shape, np.nan)
    return _ViewRows(
        times=times,
        y=absent,
        is_outlier=np.zeros(len(times), bool),
        noise_std=absent,
        mean=mean,
        cov=cov,
        rates=np.asarray(states.mean)[:, _rate_entries(fit)],
    )


def _rate_entries(fit: Track) -> slice:
    """Return the entries of the state that hold each column's rate.

    Each column has `order` entries in a row: its value, and then its derivatives. A model without
    rates gives its values here, which only fill the place.
    """
    first = 1 if fit.order > 1 else 0
    return slice(first, None, fit.order)


def _future_times(fit: Track, wanted_times: np.ndarray) -> np.ndarray:
    """Return the times at which to draw the forecast, the latest first."""
    series = fit.series
    last_time = series.times[-1] + TIME_ROUNDING * typical_step(series.times)
    future_times = wanted_times[(wanted_times > last_time) & series.answers_for(wanted_times)]
    stride = 1 + len(future_times) // MOST_FORECAST_ROWS
    return future_times[::-stride]  # counted from the end, so that the end is kept


def _times_in_gaps(fit: Track, row_times: np.ndarray) -> np.ndarray:
    """Return the times between the file's rows at which to add rows.

    The longest steps get several. Any other gap with no row inside gets one in its middle, as only
    a row can mark it as a gap.
    """
    steps = np.diff(row_times)
    longest = np.argsort(-steps)[:MOST_FILLED_STEPS]
    filled = longest[steps[longest] > LONG_STEP * typical_step(row_times)]
    # Chebyshev's spacing crowds the rows at the two ends of a step, where the band bends most.
    angles = np.linspace(0, np.pi, ROWS_IN_A_STEP + 2)[1:-1]
    fractions = (1 - np.cos(angles)) / 2
    filling_times = (row_times[filled, None] + steps[filled, None] * fractions).ravel()

    starts = row_times[:-1]
    ends = row_times[1:]
    middles = starts + steps / 2
    needs_middle = np.zeros(len(steps), bool)
    for gaps in fit.gaps:
        needs_middle |= gaps.contain(middles) & ~gaps.contain(starts) & ~gaps.contain(ends)
    needs_middle[filled] = False
    return np.append(filling_times, middles[needs_middle])


# The map of several views.


def count_places(views: list[View]) -> int:
    """Return how many of the views have a position."""
    return sum(view.place is not None for view in views)


def on_one_map(views: list[View]) -> list[MappedPath]:
    """Return the paths that one map can hold, in its coordinates.

    Each track on Earth was smoothed in a plane around its own centre. The map takes the most
    central of those planes, and leaves out the tracks that stay far from it.
    """
    paths = [MappedPath(view, view.place, view.place.mean) for view in views if view.place]
    planes = [path.place.plane for path in paths if path.place.plane]
    if not planes:
        return paths

    map_plane = _most_central(planes)
    nearby_paths = []
    for view, place, points in paths:
        if place.plane is None:
            continue
        # A plane's coordinates are north and east, and a path's are east and north.
        degrees = place.plane.to_degrees(points[:, ::-1])
        map_points = map_plane.to_metres(degrees)[:, ::-1]
        if np.hypot(*map_points.T).min() < MAP_RADIUS:
            nearby_paths.append(MappedPath(view, place, map_points))
    return nearby_paths


def _most_central(planes: list[Plane]) -> Plane:
    """Return the plane whose centre has the least sum of distances to the others' centres."""
    origin = np.zeros((1, 2))
    centres = np.vstack([plane.to_degrees(origin) for plane in planes])

    def total_distance(plane: Plane) -> float:
        return np.hypot(*plane.to_metres(centres).T).sum()

    return min(planes, key=total_distance)
