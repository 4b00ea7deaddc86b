"""Files as people save them give the clean file's times and values, or a clear message."""

import datetime as dt
import gzip
import lzma
from types import SimpleNamespace

import numpy as np
import openpyxl
import pandas as pd
import pytest
import walks

from jaxvbs._io.files import decoding, limits, reading, sheet, stream, writing

TIMES = [0, 0.5, 1.25, 2, 3]
VALUES = np.array([[1.5, -2.25], [2.5, 0.125], [3, 1.5], [4.75, 1234.5], [5.5, 7]])
BODY = "".join(f"{t},{x},{y}\n" for t, (x, y) in zip(TIMES, VALUES, strict=True))
CLEAN = "t,x,y\n" + BODY
EUROPEAN = CLEAN.replace(",", ";").replace(".", ",")
NOTED = CLEAN.replace("\n", ",café; à\n")


@pytest.fixture
def read(tmp_path):
    def read(content, *, encoding=None, delimiter=None, sheet=None, by=(), **options):
        path = tmp_path / "track"
        if isinstance(content, openpyxl.Workbook):
            content.save(path)
        else:
            path.write_bytes(content if isinstance(content, bytes) else content.encode())
        given = {"encoding": encoding, "delimiter": delimiter, "sheet": sheet}
        cells = reading.read_sheet(str(path), **given, max_cells=options.pop("max_cells", 10**7))
        layout = reading.choose_columns(
            cells, *(options.pop(k, None) for k in ("time", "columns")), by=by
        )
        return reading.measurements(
            cells, layout, **{"decimal": None, "date_order": None} | options
        )

    return read


def with_times(times, header="time"):
    rows = (f"{t},{x},{y}\n" for t, (x, y) in zip(times, VALUES, strict=True))
    return f"{header},x,y\n" + "".join(rows)


def dated(style, start=dt.datetime(2024, 1, 31, 23, 59, 59), **options):
    return with_times((f"{start + dt.timedelta(seconds=t):{style}}" for t in TIMES), **options)


def workbook(rows):
    book = openpyxl.Workbook()
    for row in rows:
        book.active.append(row)
    return book


SAME = {
    "clean": CLEAN,
    **{
        name: NOTED.encode(name) for name in ("utf-8-sig", "utf-16", "utf-16-be", "cp1252", "cp850")
    },
    **{
        f"delimiter {mark!r}": CLEAN.replace(",", mark)
        for mark in (";", "\t", " ", "   ", ", ", "|")
    },
    "decimal commas": EUROPEAN,
    "decimal commas and tabs": EUROPEAN.replace(";", "\t"),
    "decimal commas and spaces": EUROPEAN.replace(";", " "),
    "decimal commas, quoted": '"' + EUROPEAN.replace(";", '","').replace("\n", '"\n"')[:-1],
    "decimal commas, no header": EUROPEAN.partition("\n")[2],
    "thousands": CLEAN.replace("1234.5", '"1,234.5"'),
    "thousands with decimal commas": EUROPEAN.replace("1234", "1.234"),
    "a minus sign": CLEAN.replace("-", "−"),
    "CRLF": CLEAN.replace("\n", "\r\n"),
    "CR": CLEAN.replace("\n", "\r"),
    "no last line end": CLEAN.strip(),
    "a title": "Run 7, 2024-01-31\n\n" + CLEAN,
    "a padded title": "Run,7,\n,,\n" + CLEAN,
    "a title and no header": "My track\n" + BODY,
    "Excel's hint": "sep=;\n" + EUROPEAN,
    "comments": "# logger 2\n" + CLEAN + "# the end\n",
    "NumPy's header": "# " + CLEAN.replace(",", " "),
    "no header": BODY,
    "empty rows": CLEAN.replace("\n", "\n\n,,\n"),
    "trailing delimiters": CLEAN.replace("\n", ",\n"),
    "capitals and units": "Time (s),X [m],Y [m]\n" + BODY,
    "unknown names": "when,east,north\n" + BODY,
    "an index column": "".join(f"{i or ''},{line}\n" for i, line in enumerate(CLEAN.split())),
    "a row of units": "t,x,y\ns,m,m\n" + BODY,
    "units under unknown names": "when,east,north\n[s],[furlong],[furlong]\n" + BODY,
    "a unit in each cell": "t,x,y\n"
    + "".join(f"{t:.2f} s,{x}m,{y} m\n" for t, (x, y) in zip(TIMES, VALUES, strict=True)),
    "spreadsheet dates": with_times((45658.5 + t / 86400 for t in TIMES), header="Date"),
    "gzip": gzip.compress(CLEAN.encode("utf-16")),
    "epoch seconds": with_times(1.7e9 + t for t in TIMES),
    "epoch milliseconds": with_times(int(1.7e12 + 1e3 * t) for t in TIMES),
    "epoch nanoseconds": with_times(int(1.7e18 + 1e9 * t) for t in TIMES),
    **{
        style: dated(style)
        for style in (
            "%Y-%m-%d %H:%M:%S.%f",
            "%Y-%m-%dT%H:%M:%S.%fZ",
            "%Y-%m-%dT%H:%M:%S.%f+05:30",
            "%Y-%m-%d %H:%M:%S.%f UTC",
            "%Y/%m/%d %H:%M:%S.%f",
            "%Y%m%dT%H%M%S.%f",
            "%d.%m.%Y %H:%M:%S.%f",
            "%d/%m/%Y %H:%M:%S.%f",
            "%m/%d/%y %I:%M:%S.%f %p",
            "%d %b %Y %H:%M:%S.%f",
            '"%B %d, %Y %H:%M:%S.%f"',
        )
    },
    "a date and a time": dated("%Y-%m-%d,%H:%M:%S.%f", header="date,time"),
    "times of day": dated("%H:%M:%S.%f", dt.datetime(2024, 1, 1, 12, 59, 59)),
    "a change of zone": dated("%FT%T.%f+00:00").replace("00:00:02.000000+00", "01:00:02.000000+01"),
    "xlsx": workbook([["My track"], [], ["t", "x", "y"], *np.c_[TIMES, VALUES].tolist()]),
    "xlsx with dates": workbook(
        [dt.datetime(2024, 1, 2) + dt.timedelta(seconds=t), *row]
        for t, row in zip(TIMES, VALUES, strict=True)
    ),
}


@pytest.mark.parametrize("content", SAME.values(), ids=SAME)
def test_it_reads_as_the_clean_file(read, content):
    data = read(content)
    np.testing.assert_allclose(data.times - data.times[0], TIMES, atol=1e-6)
    np.testing.assert_array_equal(data.values, VALUES)


@pytest.mark.parametrize("blank", ["", " ", "NA", "n/a", "NaN", "null", "#N/A"])
@pytest.mark.parametrize("header", ["t,x,y\n", ""])
def test_missing_cells(read, header, blank):
    data = read(header + BODY.replace("-2.25", blank))
    np.testing.assert_array_equal(data.values, np.where(VALUES == -2.25, np.nan, VALUES))


REFUSED = {
    r"Row 3, column 'x': '2.5m' is not a number": CLEAN.replace("2.5,", "2.5m,"),
    r"Row 2, column 'y': 'inf' is not a number": CLEAN.replace("-2.25", "inf"),
    r"Row 2, column 't': 'start' is not a number": CLEAN.replace("\n0,", "\nstart,"),
    r"Row 7, column 't': 't' is not a number": CLEAN + CLEAN,
    r"Row 4 has 4 cells": CLEAN.replace("1.25", "1,25"),
    r"Row 2 has 2 cells": CLEAN.replace("1.5,-", "-").replace(",", " "),
    r"Row 3 is not valid CSV": CLEAN.replace("0.5", '"0.5'),
    r"names 3 columns, but the rows have 6": "t,x,y\n" + "0,5,1,5,2,5\n" * 3,
    r"--date-order dmy or --date-order mdy": dated("%d/%m/%Y %T", dt.datetime(2024, 2, 1)),
    r"Row 6, column 'time'.* no date": dated("%d/%m/%Y").replace("01/02/2024,5", "02/13/2024,5"),
    r"Row 2, column 'time'.* is not a time": dated("%FT%T").replace("01-31", "02-31", 1),
    r"in having a zone": dated("%FT%T").replace(":02,", ":02Z,"),
    r"Write its offset": dated("%F %T CET"),
    r"past midnight": dated("%T"),
    r"'1,234' may have a decimal comma.*--decimal": "t\tx\n0\t1,234\n1\t2,345\n",
    r"Give --time column1": "2,5.5\n1,6.5\n3,7.5\n",
    r"no rows of numbers": "t,x,y\n",
    r"not text": b"\x89PNG\0\1\2\3\4\5",
    r"workbook is damaged": b"PK\x03\x04",
    r"old or encrypted workbook": b"\xd0\xcf\x11\xe0",
}


@pytest.mark.parametrize(("message", "content"), REFUSED.items(), ids=range(len(REFUSED)))
def test_the_message_names_the_cause(read, message, content):
    with pytest.raises(ValueError, match=message):
        read(content)


def test_options_settle_what_is_ambiguous(read):
    days = "date,x\n01/02/2024,1\n01/03/2024,2\n"
    assert [read(days, date_order=order).times[1] / 86400 for order in ("dmy", "mdy")] == [29, 1]
    assert [read("x\ty\n1,234\t1\n", decimal=mark).values[0, 0] for mark in ".,"] == [1234, 1.234]
    assert read("t,x,ж\n0,1,2\n".encode("cp1251"), encoding="cp1251").cells.columns[2] == "ж"
    assert read(CLEAN, time="none").times.tolist() == [0, 1, 2, 3, 4]
    assert read(CLEAN, time="X", columns=["T"]).values[:, 0].tolist() == TIMES
    with pytest.raises(ValueError, match=r"No column is named 'z'\. There are: t, x, y"):
        read(CLEAN, columns=["z"])


def test_a_bad_time_after_an_ambiguous_date_is_named_by_its_column(read):
    with pytest.raises(ValueError, match="Row 3, column 'when': '01/02/2024 10:75' is not a time"):
        read("when,x\n01/02/2024 10:00,1\n01/02/2024 10:75,2\n", time="when")


def test_a_ragged_file_with_no_typical_row_names_a_row(read):
    with pytest.raises(ValueError, match="Row 1 has 4 cells, but the table has 2 columns"):
        read("1,2,3,a\n1,2,3,a,b\n1,2,3,a,b,c\n1,a\n1,2\n", delimiter=",")


@pytest.mark.parametrize("header", ["t,°,°C", "t,µm,m/s²", "t,±x,€"])
@pytest.mark.parametrize("rows", [2, 5, 20])
def test_a_short_table_that_is_rich_in_symbols_is_utf_8(header, rows):
    content = header + "".join(f"\n{k},{k}.5°,−3°" for k in range(rows))
    assert decoding.guess_encoding(content.encode()) == "utf_8"


@pytest.mark.parametrize("encoding", ["utf-8", "utf-16-le", "utf-32-be"])
@pytest.mark.parametrize("is_given", [False, True])
def test_no_encoding_leaves_its_mark_in_a_name(read, encoding, is_given):
    data = read(f"\ufeff{CLEAN}".encode(encoding), encoding=encoding if is_given else None)
    assert list(data.cells) == ["t", "x", "y"]


def bursts_by_byte(content, encoding):
    """Return the lines of a stream that gives one byte a read, and the bytes still unread."""
    unread = (bytes([byte]) for byte in content)
    return stream.bursts(SimpleNamespace(read1=lambda _: next(unread, b"")), encoding), unread


@pytest.mark.parametrize(("written", "encoding"), [("utf-8-sig", None), ("utf-16", "utf-16")])
def test_a_stream_yields_a_line_at_once_in_any_encoding(written, encoding):
    lines, unread = bursts_by_byte("t,°C\r\n0,1\r\n".encode(written), encoding)
    assert next(lines) == [(1, "t,°C")]
    assert next(lines) == [(2, "0,1")]
    assert b"\n" in list(unread)


@pytest.mark.parametrize("repeats", [1, 50])
def test_a_stream_in_another_encoding_asks_for_it(repeats):
    lines, _ = bursts_by_byte((CLEAN * repeats).encode("utf-16"), None)
    with pytest.raises(ValueError, match="give --encoding"):
        stream.opening(lines, None)


def test_one_column_of_decimal_commas_against_two_of_whole_numbers(read):
    assert read("level\n1,5\n2,25\n").values.tolist() == [[1.5], [2.25]]
    assert read("t,level\n1,5\n2,25\n").values.tolist() == [[5], [25]]


def test_compact_dates_are_not_numbers(read):
    assert read("date,x\n20240131,1\n20240201,2\n").times.tolist() == [0, 86400]


def test_a_file_past_the_limit_is_refused_unread(tmp_path):
    with (tmp_path / "huge.csv").open("wb") as file:
        file.truncate(limits.MAX_CELLS * limits.BYTES_PER_CELL + 1)
    with pytest.raises(ValueError, match="limit of 500 MB"):
        reading.read_sheet(file.name, encoding=None, delimiter=None, sheet=None)


def test_a_workbook_with_a_date_and_a_time_over_several_days(read):
    rows = [[dt.datetime(2024, 1, 1 + k // 2), dt.time(6 + 12 * (k % 2)), k / 2] for k in range(5)]
    assert read(workbook([["date", "time", "x"], *rows])).times.tolist() == [
        *range(0, 216000, 43200)
    ]


def test_a_workbook_with_durations_of_more_than_a_day(read):
    rows = [[dt.timedelta(hours=hours), 1.5] for hours in (1, 23, 24, 49)]
    assert (read(workbook([["time", "x"], *rows])).times / 3600).tolist() == [1, 23, 24, 49]


def test_a_numeric_cell_is_never_parsed_again(read):
    data = read(workbook([["t", "x", "y"], [0, 1.125, "0,5"], [1, 2.125, "0,25"]]))
    assert data.values.tolist() == [[1.125, 0.5], [2.125, 0.25]]


@pytest.mark.parametrize(
    ("dates", "days"),
    [(("1600-01-01", "2000-01-01"), 146097), (("31/12/68", "13/01/69"), 13)],
    ids=["before 1678", "from 68 to 69"],
)
def test_dates_stay_in_order(read, dates, days):
    text = "date,x\n{},1\n{},2\n".format(*dates)
    assert read(text, date_order="dmy").times.tolist() == [0, days * 86400]


def test_missing_rows_of_one_column_stay(read):
    np.testing.assert_array_equal(
        read('x\n1.5\n""\n""\n2.5\n').values.T, [[1.5, np.nan, np.nan, 2.5]]
    )


def test_errors_of_a_spreadsheet_are_missing_with_a_note(read):
    data = read(CLEAN.replace("-2.25", "#DIV/0!").replace("4.75", "#VALUE!"))
    assert np.isnan(data.values).sum() == 2
    assert data.notes == ["2 cells with errors such as #DIV/0! were taken as missing"]


@pytest.mark.parametrize("order", [1, -1])
@pytest.mark.parametrize("step", ["10min", "1h"])
def test_local_times_through_the_autumn_change(read, step, order):
    times = pd.date_range("2024-10-26 22:00", periods=40, freq=step, tz="UTC")[::order]
    local = times.tz_convert("Europe/Oslo").tz_localize(None)
    table = pd.DataFrame({"id": ["a", "b"] * 40, "time": local.repeat(2), "x": 1.5})
    data = read(table.to_csv(index=False), time_zone="Europe/Oslo", by=["id"])
    assert (data.clock.dates(data.times) == times.repeat(2)).all()


def test_summer_time_in_2040(read):
    data = read("time,x\n2040-01-01 12:00,1\n2040-07-01 12:00,2\n", time_zone="Europe/Oslo")
    assert data.times[1] % 86400 == 23 * 3600


def test_local_times_that_cannot_be_placed_are_refused(read):
    with pytest.raises(ValueError, match=r"Row 3.*never came in Europe/Oslo"):
        read("time,x\n2024-03-31 01:30,1\n2024-03-31 02:30,2\n", time_zone="Europe/Oslo")
    times = pd.date_range("2024-10-26 22:00", periods=40, freq="10min", tz="UTC")
    local = times.tz_convert("Europe/Oslo").tz_localize(None).sort_values()
    with pytest.raises(ValueError, match="came twice"):
        read(pd.DataFrame({"time": local, "x": 1.5}).to_csv(), time_zone="Europe/Oslo")


WALK = walks.walk(origin=(-33.9, -70.6))[0][:5].assign(
    time=pd.date_range("2024-01-31 23:59:58", periods=5, freq="s", tz="UTC")
)
GPX, NMEA = walks.gpx(WALK, cuts=[2]), walks.nmea(WALK)
WALKS = {
    "GPX": GPX,
    "GPX with a mark and CRLF": GPX.replace("\n", "\r\n").encode("utf-8-sig"),
    "GPX in UTF-16": GPX.replace("UTF-8", "UTF-16").encode("utf-16"),
    "GPX in Latin-1": GPX.replace("UTF-8", "ISO-8859-1").encode("latin-1"),
    "GPX 1.0, after a blank line": "\n" + GPX.replace("1/1", "1/0").replace('"1.1"', '"1.0"'),
    "GPX with an offset": GPX.replace("2024-02-01T00:00:02Z", "2024-02-01T01:00:02.000+01:00"),
    "GPX in gzip": gzip.compress(GPX.encode()),
    "NMEA": NMEA,
    "NMEA among binary data": NMEA.encode().replace(b"\n", b"\n\xb5b\0\x81\xe2"),
    "NMEA without dates": walks.nmea(WALK, ["GGA"]),
    "NMEA with damage": "5.3,M*47\n" + NMEA + NMEA[:40] + "\n" + NMEA[:80].replace("08", "09"),
    "Parquet": WALK.to_parquet(),
    "Parquet with an index": WALK.set_index("time").to_parquet(),
}


@pytest.mark.parametrize("content", WALKS.values(), ids=WALKS)
def test_it_reads_as_the_walk(read, content):
    data = read(content)
    assert (data.times - data.times[0]).tolist() == [0, 1, 2, 3, 4]
    np.testing.assert_allclose(data.values[:, :2], WALK[["lat", "lon"]], atol=1e-7, rtol=0)


@pytest.mark.parametrize(
    ("content", "message"),
    [
        (GPX[:-20], "not sound XML"),
        (GPX.encode("cp1252"), "give --encoding"),
        (GPX.replace("<gpx", '<!DOCTYPE gpx [<!ENTITY a "b">]><gpx'), "entities are never read"),
        ('<?xml version="1.0"?><kml/>', "<kml>, not <gpx>"),
        ('<gpx><wpt lat="1" lon="2"/></gpx>', "no track points"),
        (gzip.compress(CLEAN.encode())[:-9], "is damaged"),
        (WALKS["Parquet"][:-9], "Parquet file is damaged"),
    ],
    ids=range(7),
)
def test_other_formats_name_their_faults(read, content, message):
    with pytest.raises(ValueError, match=message):
        read(content)


def test_nmea_heeds_the_encoding(read):
    assert read(NMEA.encode("utf-16"), encoding="utf-16").cells.equals(read(NMEA).cells)


def test_an_unknown_encoding_is_named(read):
    for content in (CLEAN, GPX, NMEA):
        with pytest.raises(ValueError, match="There is no encoding 'morse'"):
            read(content, encoding="morse")
    with pytest.raises(ValueError, match="There is no encoding 'morse'"):
        next(bursts_by_byte(CLEAN.encode(), "morse")[0])


def test_the_limit_counts_what_a_file_expands_to(read):
    zeros = pd.DataFrame({"t": np.zeros(50_000), "x": 0.0})
    text = zeros.to_csv(index=False).encode()
    wordy = pd.DataFrame({"t": np.zeros(500), "x": "a" * 1000})
    for content in (
        gzip.compress(text),
        lzma.compress(text),
        zeros.to_parquet(),
        wordy.to_parquet(),
        text[:20_000],
        walks.gpx(walks.walk()[0][:200]).encode(),
    ):
        assert len(content) < 50_000
        with pytest.raises(ValueError, match=r"more than the limit.*--max-cells"):
            read(content, max_cells=2000)


def test_serial_dates_show_by_their_whole_seconds(read):
    days = [f"{45658.5 + k / 86400:.10f}" for k in range(5)]
    assert read(with_times(days)).times.tolist() == [0, 1, 2, 3, 4]
    assert read(with_times(45658.5 + t for t in TIMES)).clock.kind == "numbers"


def test_a_long_file_is_read_to_its_end_by_the_same_rules(read):
    count = 2 * sheet.BATCH + 7
    rows = [f"{i},{i % 7},{i % 5}\n" for i in range(count)]
    rows[-3:] = ["# a comment\n", ",,\n", f"{count},1\n"]
    data = read("t,x,y\n" + "".join(rows))
    assert data.times.tolist() == [*range(count - 3), count]
    np.testing.assert_array_equal(
        data.values[-2:], [[(count - 4) % 7, (count - 4) % 5], [1, np.nan]]
    )
    with pytest.raises(ValueError, match=f"Row {count + 2} has 4 cells"):
        read("t,x,y\n" + "".join(rows) + "1,2,3,4\n")


def test_written_numbers_read_back_exactly(tmp_path, monkeypatch):
    monkeypatch.setattr(writing, "CELLS", 8)
    numbers = [1 / 3, -1e-7, 5e-324, 1e300, np.nan, 0.1 + 0.2, np.inf]
    table = pd.DataFrame({"x": numbers, "note": 'a,"b"\nc'}, index=[3, 3, 9, 1, 0, 5, 4])
    writing.write_table(table, str(tmp_path / "out.csv"), from_text=True)
    back = pd.read_csv(tmp_path / "out.csv", dtype=object)
    np.testing.assert_array_equal(back["x"].astype(float), numbers)
    assert back["note"].tolist() == table["note"].tolist()
