"""The results as GPX: in the file that was read, or as a new one."""

from collections.abc import Iterator
from typing import BinaryIO, NamedTuple

import numpy as np
import pandas as pd

from ..tables.job import Smoothed
from ..tables.names import geographic_pair, listed, with_role
from .gpx import SEGMENT, WRITTEN, write_tracks
from .reading import ColumnPlaces, Measurements
from .sheet import Sheet


class GpxOutput(NamedTuple):
    sheet: Sheet
    data: Measurements
    columns: dict[str, int]  # which of the smoothed columns is each of GPX's

    @classmethod
    def of(cls, sheet: Sheet, layout: ColumnPlaces, data: Measurements) -> "GpxOutput":
        names = [sheet.names[i] for i in layout.values]
        positions = geographic_pair(names)
        found = dict(zip(WRITTEN, positions + with_role(names, "height"), strict=False))
        if not positions or len(found) < len(names):
            raise ValueError(
                f"GPX holds a latitude, a longitude and an elevation, but {listed(names)} would be "
                "smoothed. Write a CSV file with -o, or choose with --columns."
            )
        return cls(sheet, data, found)

    def notes(self) -> list[str]:
        start, unread = self.data.clock.start, self.sheet.document is None
        notes = {
            "the times have no zone, so GPX takes them as UTC; if not, give --time-zone": (
                unread and start is not None and not start.tz
            ),
            "the times have no date, so the GPX file has none": unread
            and start is None
            and self.data.time is not None,
        }
        return [note for note, applies in notes.items() if applies]

    def write(
        self, smoothed: Smoothed, wanted: list[np.ndarray], file: BinaryIO, *, resampled: bool
    ) -> None:
        tracks, new = self.data.tracks, self._new_points(smoothed, wanted)
        if (document := self.sheet.document) is None:
            old = (
                self._old_points(smoothed, rows[:0] if resampled else rows) for _, rows in tracks
            )
            whole = (pd.concat([a, b.assign(starts=False)]) for a, b in zip(old, new, strict=True))
            write_tracks(zip((name for name, _ in tracks), whole, strict=True), file)
            return
        document.edit(self._values(smoothed.results))
        for (_, rows), points in zip(tracks, new, strict=True) if smoothed.new is not None else ():
            if points["lat"].notna().any():
                document.add(rows, points, instead=resampled)
        document.write(file)

    def _values(self, results: pd.DataFrame) -> pd.DataFrame:
        return results.iloc[:, list(self.columns.values())].set_axis(list(self.columns), axis=1)

    def _points(self, results: pd.DataFrame, times: np.ndarray, rows: np.ndarray) -> pd.DataFrame:
        """A height that was not smoothed is drawn through these rows."""
        points, clock = self._values(results), self.data.clock
        if "ele" not in points and (heights := with_role(self.sheet.names, "height")):
            raw = pd.to_numeric(self.sheet.cells.iloc[rows, heights[0]], errors="coerce")
            if len(raw := raw.set_axis(self.data.times[rows]).dropna().sort_index()):
                points = points.assign(ele=np.interp(times, raw.index, raw))
        if clock.start is None:
            return points
        dates = clock.dates(times)
        dates = dates.tz_convert("UTC") if dates.tz else dates
        return points.assign(time=[date.isoformat().replace("+00:00", "Z") for date in dates])

    def _old_points(self, smoothed: Smoothed, rows: np.ndarray) -> pd.DataFrame:
        """In the order of time."""
        rows = rows[~np.isnan(self.data.times[rows])]
        rows = rows[np.argsort(self.data.times[rows], kind="stable")]
        points = self._points(smoothed.results.iloc[rows], self.data.times[rows], rows)
        if self.sheet.names.count(SEGMENT) != 1:
            return points.assign(starts=False)
        segments = pd.factorize(self.data.cells[SEGMENT].iloc[rows])[0]
        return points.assign(starts=np.diff(segments, prepend=0) != 0)

    def _new_points(self, smoothed: Smoothed, wanted: list[np.ndarray]) -> Iterator[pd.DataFrame]:
        ends, new = (
            np.cumsum([*map(len, wanted)]),
            smoothed.results if smoothed.new is None else smoothed.new,
        )
        for (_, rows), times, end in zip(self.data.tracks, wanted, ends, strict=True):
            yield self._points(new.iloc[end - len(times) : end], times, rows)
