"""`jaxvbs smooth`."""

import argparse
import sys

import numpy as np
import pandas as pd

from .._files.reading import Measurements, measurements, read_sheet
from .._files.writing import check_capacity, write_table
from .._smoother import ready
from .._tables.summary import summarise
from .._tables.track import Track, merged
from .runtime import start_jax, working

MAX_NEW_ROWS = 10_000_000


def run(arguments: argparse.Namespace) -> None:
    with working("reading"):
        sheet = read_sheet(
            arguments.file,
            encoding=arguments.encoding,
            delimiter=arguments.delimiter,
            sheet=arguments.sheet,
        )
        data = measurements(
            sheet,
            time=arguments.time,
            columns=arguments.columns,
            decimal=arguments.decimal,
            date_order=arguments.date_order,
        )
    new_times = _new_times(data.times, arguments.resample, arguments.forecast)
    check_capacity(
        arguments.output, len(new_times) + (0 if arguments.resample else len(data.times))
    )

    start_jax()
    with working("smoothing"):
        names = [sheet.names[i] for i in data.columns]
        model = getattr(ready, arguments.model.replace("-", "_"))
        track = Track(names, data.values, data.times, model, tuned=arguments.tune)
    with working("writing"):
        table = _output(data, track, new_times, resampled=bool(arguments.resample))
        write_table(table, arguments.output, from_text=sheet.delimiter is not None)
        clock = "row number" if data.time is None else sheet.names[data.time]
        if arguments.plot:
            from .figures import draw_track  # Matplotlib takes a while to load

            draw_track(track, clock, data.clock.unit, arguments.plot)

    taken_as = "" if data.clock.kind == "numbers" else f" ({data.clock.kind})"
    more = [("Note", note) for note in sheet.notes]
    more += [("Wrote", name) for name in (arguments.output, arguments.plot) if name and name != "-"]
    summary = summarise(track, clock + taken_as, data.clock.unit, more)
    stream = sys.stderr if arguments.output in ("-", "/dev/stdout") else sys.stdout
    encoding = stream.encoding or "utf-8"
    print(summary.encode(encoding, "replace").decode(encoding), file=stream)


def _new_times(times: np.ndarray, step: float | None, horizon: float | None) -> np.ndarray:
    """The whole grid when resampling; otherwise the times of the forecast, if any."""
    known = np.unique(times[~np.isnan(times)])
    if len(known) < 2 or not (step or horizon):
        return known[:0]
    end = known[-1] + (horizon or 0)
    if step is None:
        step = min(float(np.median(np.diff(known))), end - known[-1])
        start = known[-1] + step
    else:
        start = known[0]
    count = np.floor((end - start) / step + 1e-6) + 1
    if count > MAX_NEW_ROWS:
        raise ValueError(
            f"That would be {count:.3g} new rows, and the limit is {MAX_NEW_ROWS:,}. "
            "Use a longer --resample step or a shorter --forecast."
        )
    return start + step * np.arange(count)


def _output(
    data: Measurements, track: Track, times: np.ndarray, *, resampled: bool
) -> pd.DataFrame:
    if not len(times):
        return merged(data.cells, track.table(), data.columns)
    new, spelled = track.table_at(times), data.clock.spell(times)
    if resampled:  # the other columns have no values at these times
        name = "row" if data.time is None else data.cells.columns[data.time]
        new.insert(0, name, spelled, allow_duplicates=True)
        return new
    future = np.full((len(times), data.cells.shape[1]), "", object)
    if data.time is not None:
        future[:, data.time] = spelled
    cells = pd.DataFrame(np.vstack([data.cells, future]), columns=data.cells.columns, dtype=object)
    results = track.table()
    new["outlier"] = pd.array([None] * len(new), "boolean")
    return merged(cells, pd.concat([results, new]), data.columns)
