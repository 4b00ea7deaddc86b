"""Write the results of `jaxvbs smooth` as GPX: into the GPX file that was read, or as a new one.

This module turns the results into tables of points, and `gpx.py` turns those into XML.
"""

from collections.abc import Iterator
from typing import BinaryIO, NamedTuple

import numpy as np
import pandas as pd
from jaxtyping import Int

from ..tables.job import Smoothed
from ..tables.names import geographic_pair, listed, with_role
from .clock import Times
from .gpx import COORDINATES, SEGMENT, Document, write_tracks
from .reading import ColumnPlaces, Measurements
from .sheet import Sheet


class GpxOutput(NamedTuple):
    """The input whose results go to GPX. It is built before smoothing, to refuse a misfit early."""

    sheet: Sheet
    data: Measurements
    columns: dict[str, int]  # the position of lat, lon and any ele among the smoothed columns

    @classmethod
    def of(cls, sheet: Sheet, layout: ColumnPlaces, data: Measurements) -> "GpxOutput":
        """Return the output, or raise unless the values are a place and at most one height."""
        names = [sheet.names[i] for i in layout.values]
        place = geographic_pair(names)
        columns = dict(zip(COORDINATES, place + with_role(names, "height"), strict=False))
        if not place or len(columns) < len(names):
            raise ValueError(
                f"GPX holds a latitude, a longitude and an elevation, but {listed(names)} would be "
                "smoothed. Write a CSV file with -o, or choose with --columns."
            )
        return cls(sheet, data, columns)

    def notes(self) -> list[str]:
        """Return what the user should know about the times in a new file."""
        if self.sheet.document is not None:
            return []
        start = self.data.clock.start
        if start is not None and not start.tz:
            return ["the times have no zone, so GPX takes them as UTC; if not, give --time-zone"]
        if start is None and self.data.time is not None:
            return ["the times have no date, so the GPX file has none"]
        return []

    def write(
        self, smoothed: Smoothed, wanted: list[Times], file: BinaryIO, *, resampled: bool
    ) -> None:
        """Write the results. `wanted` holds each track's new times.

        The points at those times follow the input's, or replace them if the tracks are `resampled`.
        """
        document = self.sheet.document
        if document is None:
            write_tracks(self._whole_tracks(smoothed, wanted, resampled), file)
        else:
            self._edit(document, smoothed, wanted, resampled)
            document.write(file)

    def _whole_tracks(
        self, smoothed: Smoothed, wanted: list[Times], resampled: bool
    ) -> Iterator[tuple[str, pd.DataFrame]]:
        """Yield each track's name and all its points, for a new file."""
        new_by_track = self._new_points(smoothed, wanted)
        for (name, rows), new_points in zip(self.data.tracks, new_by_track, strict=True):
            kept_rows = rows[:0] if resampled else rows
            old_points = self._old_points(smoothed, kept_rows)
            yield name, pd.concat([old_points, new_points.assign(starts_segment=False)])

    def _edit(
        self, document: Document, smoothed: Smoothed, wanted: list[Times], resampled: bool
    ) -> None:
        document.set_coordinates(self._coordinates(smoothed.results))
        if smoothed.new is None:
            return
        new_by_track = self._new_points(smoothed, wanted)
        for (_, rows), new_points in zip(self.data.tracks, new_by_track, strict=True):
            if new_points["lat"].notna().any():
                document.add_points(rows, new_points, replace=resampled)

    def _old_points(self, smoothed: Smoothed, rows: Int[np.ndarray, " rows"]) -> pd.DataFrame:
        """Return the points at those of the input's rows that have a time, in the order of time.

        If the input has a column `segment`, each change in it starts a segment.
        """
        times = self.data.times
        timed_rows = rows[~np.isnan(times[rows])]
        ordered_rows = timed_rows[np.argsort(times[timed_rows], kind="stable")]
        results = smoothed.results.iloc[ordered_rows]
        points = self._points(results, times[ordered_rows], ordered_rows)
        if self.sheet.names.count(SEGMENT) != 1:
            return points.assign(starts_segment=False)
        segment_codes, _ = pd.factorize(self.data.cells[SEGMENT].iloc[ordered_rows])
        return points.assign(starts_segment=np.diff(segment_codes, prepend=0) != 0)

    def _new_points(self, smoothed: Smoothed, wanted: list[Times]) -> Iterator[pd.DataFrame]:
        """Yield each track's points at its `wanted` times."""
        # If no time is wanted, empty slices of the input's results give the right columns.
        results = smoothed.results if smoothed.new is None else smoothed.new
        ends = np.cumsum([len(times) for times in wanted])
        for (_, rows), times, end in zip(self.data.tracks, wanted, ends, strict=True):
            yield self._points(results.iloc[end - len(times) : end], times, rows)

    def _points(
        self, results: pd.DataFrame, times: Times, rows: Int[np.ndarray, " rows"]
    ) -> pd.DataFrame:
        """Return the results at these times as points, with a `time` if the clock has dates.

        A height that was not smoothed is interpolated between its values in the input's `rows`.
        """
        points = self._coordinates(results)
        if "ele" not in points:
            heights = self._measured_heights(rows)
            if len(heights):
                points = points.assign(ele=np.interp(times, heights.index, heights))
        clock = self.data.clock
        if clock.start is None:
            return points
        dates = clock.dates(times)
        if dates.tz:
            dates = dates.tz_convert("UTC")
        return points.assign(time=[date.isoformat().replace("+00:00", "Z") for date in dates])

    def _coordinates(self, results: pd.DataFrame) -> pd.DataFrame:
        """Return the smoothed columns that GPX holds, under its names."""
        return results.iloc[:, list(self.columns.values())].set_axis(list(self.columns), axis=1)

    def _measured_heights(self, rows: Int[np.ndarray, " rows"]) -> pd.Series:
        """Return any heights in these rows of the input, indexed and sorted by their time."""
        height_columns = with_role(self.sheet.names, "height")
        if not height_columns:
            return pd.Series(dtype=float)
        heights = pd.to_numeric(self.sheet.cells.iloc[rows, height_columns[0]], errors="coerce")
        return heights.set_axis(self.data.times[rows]).dropna().sort_index()
