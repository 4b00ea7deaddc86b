"""The formats' own rules, and that nothing is lost on the way through."""

import csv
import datetime as dt
import decimal
import io
import os
import signal
import subprocess
import sys
import zipfile
from pathlib import Path

import gpxpy
import hypothesis
import numpy as np
import openpyxl
import pandas as pd
import pyarrow as pa
import pyarrow.parquet as pq
import pytest
import walks
from cases import assert_close
from hypothesis import strategies as st
from lxml import etree
from walks import rms, sentence, walk

import jaxvbs as vbs
from jaxvbs._cli.main import main
from jaxvbs._io.files import reading, writing
from jaxvbs._io.files.limits import Limit
from jaxvbs._io.files.nmea import read_nmea

pytestmark = pytest.mark.usefixtures("optimised")

K = np.arange(600)
WALK, TRUTH = walk()
X = np.sin(K / 50) + np.random.default_rng(0).normal(size=600) / 10


@pytest.mark.slow
def test_nmea_from_a_cold_start(command):
    void = (f"GPRMC,2359{s}.00,V,0000.000,N,00000.000,E,,,050180,,,N" for s in range(40, 60))
    result = command("".join(map(sentence, void)) + walks.nmea(WALK), name="in.nmea")
    assert rms(result, TRUTH) < 2
    assert_close(result["distance"].iloc[-1], 1.4 * 599, 0.02)


@pytest.mark.parametrize(
    "style", ["\\s:r1,c:1717228800*5A\\{}", "2024-06-01 08:00:00 {}", "NMEA,{},1717228"]
)
def test_nmea_among_other_fields(tmp_path, style):
    (path := tmp_path / "log").write_text(
        "\n".join(map(style.format, walks.nmea(WALK[:9]).split()))
    )
    cells = reading.read_sheet(str(path), encoding=None, delimiter=None, sheet=None).cells
    assert_close(cells[["lat", "lon"]], WALK[["lat", "lon"]][:9], 1e-8)


def test_nmea_dates_pauses_and_fixes_that_are_none():
    def gga(time, quality=1, side="N"):
        return sentence(f"GPGGA,{time},4806.0,{side},01136.0,E,{quality},08,0.9,545.4,M,46.9,M,,")

    log = (
        gga("080000") + gga("080001", 6) + gga("080002", 8) + gga("080003", side="") + gga("220000")
    )
    log += gga("110000")
    times = read_nmea(log.encode(), Limit()).cells["time"]
    assert (times / pd.Timedelta(hours=1)).tolist() == [8, 22, 35]
    log = sentence("GPZDA,000000,06,01,1980,,") + log + sentence("GPZDA,110000,02,06,2024,,")
    assert read_nmea(log.encode(), Limit()).cells["time"].iloc[0] == "2024-06-01T08:00:00+00:00"


@pytest.mark.parametrize(
    ("option", "counts"), [("--resample", [100, 100]), ("--forecast", [300, 303])]
)
@pytest.mark.slow
def test_gpx_with_new_times_keeps_the_rest(command, option, counts):
    bounds = '<metadata><bounds minlat="0" minlon="0" maxlat="1" maxlon="1"/></metadata>'
    before = walks.gpx(WALK).replace("<!-- a remark -->", bounds).replace("08:00:07Z", "08:00:07")
    command(before, option, "3", name="in.gpx")
    after = gpxpy.parse(Path("in_smoothed.gpx").read_text(encoding="utf-8"))
    points = [point for segment in after.tracks[0].segments for point in segment.points]
    assert [len(segment.points) for segment in after.tracks[0].segments] == counts
    assert all(abs(point.elevation - 513) < 7 for point in points)  # a sawtooth, which goes on
    assert points[-1].time.utcoffset() == dt.timedelta()
    assert [point.name for point in after.waypoints] == ["a & b"]
    assert (after.bounds.min_latitude, after.bounds.max_latitude) == (
        1.5,
        max(p.latitude for p in points),
    )


def test_a_second_bounds_in_gpx_fits_the_points_too(tmp_path):
    bounds = '<bounds minlat="0" minlon="0" maxlat="1" maxlon="1"/>'
    path = tmp_path / "in.gpx"
    path.write_bytes(walks.gpx(WALK).replace("<!-- a remark -->", 2 * bounds).encode())
    document = reading.read_sheet(str(path), encoding=None, delimiter=None, sheet=None).document
    document.write(written := io.BytesIO())
    first, second = etree.fromstring(written.getvalue()).iter("{*}bounds")
    assert dict(second.attrib) == dict(first.attrib)
    assert_close(float(second.get("maxlat")), WALK["lat"].max(), 1e-6)


def test_nmea_as_gpx_keeps_its_heights(command):
    command(walks.nmea(WALK), "-o", "out.gpx", name="in.nmea")
    points = gpxpy.parse(Path("out.gpx").read_text()).tracks[0].segments[0].points
    assert {point.elevation for point in points} == {545.4}


@pytest.mark.slow
def test_each_gpx_segment_is_on_its_own(command, capsys):
    table, _ = walk(offsets=5000.0 * (K >= 300)[:, None])
    command(walks.gpx(table), "-o", "in_smoothed.csv", name="in.gpx")
    assert_close(pd.read_csv("in_smoothed.csv")["distance"][[299, 599]], 1.4 * 299, 0.03)
    assert "Distance  8" in capsys.readouterr().out


def as_parquet(table):
    pq.write_table(table, content := io.BytesIO())
    return content.getvalue()


@pytest.mark.parametrize("options", [(), ("--forecast", "3e-7")])
def test_parquet_keeps_its_types_and_metadata(command, options):
    times = pd.Timestamp("2024-01-01", tz="Europe/Oslo") + pd.to_timedelta(100 * K + K % 3, "ns")
    ids = pd.array([None, *(2**62 + K[1:])], "Int64")
    table = pa.table(
        pd.DataFrame({"x": (1000 * X).astype(int), "id": ids}, times).astype({"x": "Int64"})
    )
    table = table.append_column(
        "tags", pa.array([[("a", 1)]] * 600, pa.map_(pa.string(), pa.int8()))
    )
    table = table.replace_schema_metadata(table.schema.metadata | {b"origin": b"rig 4"})
    command(as_parquet(table), *options, name="in.parquet")
    result, kept = pq.read_table("in_smoothed.parquet"), table.column_names[1:]
    assert result.select(kept)[:600].equals(pq.read_table("in.parquet").select(kept))
    assert result.schema.metadata[b"origin"] == b"rig 4"
    frame = result.to_pandas()
    assert frame.index[:600].equals(times)
    assert np.abs(frame["x"][:600] - 1000 * np.sin(K / 50)).max() < 100
    assert_close(frame["x_rate"].max(), 1000 / 50 / 1e-7, 0.3)


def test_an_unnamed_index_of_uneven_times_is_the_clock(command):
    times = np.cumsum(np.where(K % 7, 0.1, 3.0))
    command(pd.DataFrame({"level": 2 * times + X / 100}, times).to_parquet(), name="in.parquet")
    result = pd.read_parquet("in_smoothed.parquet")
    assert result.index.tolist() == times.tolist()
    assert_close(result["level_rate"], 2, 0.02)


def test_epoch_nanoseconds_do_not_merge(command):
    result = command(pd.DataFrame({"time": 1_717_228_800_000_000_000 + 50 * K, "x": X}))
    assert_close(result["x_rate"].max(), 1 / 50 / 50e-9, 0.3)


def test_negative_durations(command):
    table = pd.DataFrame({"time": pd.to_timedelta(K - 2, "s"), "x": X})
    result = command(table.to_parquet(), "-o", "in_smoothed.csv", name="in.parquet")
    assert result["time"][:3].tolist() == ["-0:00:02.000000", "-0:00:01.000000", "0:00:00.000000"]
    assert_close(result["x"], command(table.assign(time=K))["x"])


@pytest.mark.parametrize("kind", [pa.date32(), pa.timestamp("ms", "UTC")])
def test_arrow_dates(kind):
    days = np.cumsum(1 + K % 3)
    dates = pd.Series(pd.Timestamp("2020-01-01") + pd.to_timedelta(days, "D"))
    dates = pd.Series(pa.array(dates).cast(kind), dtype=pd.ArrowDtype(kind))
    model = vbs.local_level(X, times=dates, Q=1.0, R=1.0)
    assert_close(np.diff(model.times), 86400 * np.diff(days))


def damaged_workbook(change):
    pd.DataFrame({"t": K, "x": X}).to_excel(book := io.BytesIO(), index=False)
    with zipfile.ZipFile(book) as old, zipfile.ZipFile(content := io.BytesIO(), "w") as new:
        for name in old.namelist():
            new.writestr(name, change(name, old.read(name)))
    return content.getvalue()


@pytest.mark.parametrize(
    "change",
    [
        lambda name, part: part[:5000] if "sheet1" in name else part,
        lambda _, part: part.replace(
            b"schemas.openxmlformats.org/spreadsheetml/2006", b"purl.oclc.org/ooxml/spreadsheetml"
        ).replace(
            b"schemas.openxmlformats.org/officeDocument/2006", b"purl.oclc.org/ooxml/officeDocument"
        ),
    ],
    ids=["truncated", "strict"],
)
def test_an_unsound_workbook_gets_one_line(command, capsys, change):
    command(damaged_workbook(change), name="in.xlsx", status=1)
    (line,) = capsys.readouterr().err.splitlines()
    assert "Save it again" in line


def test_a_stray_note_in_the_last_column(command):
    pd.DataFrame({"t": K, "x": X}).to_excel("wide.xlsx", index=False)
    book = openpyxl.load_workbook("wide.xlsx")
    book.active["XFD9"] = "a note"
    book.save("wide.xlsx")
    result = command(Path("wide.xlsx").read_bytes(), name="in.xlsx")
    assert result.iloc[7, 2] == "a note"
    assert result.shape[1] < 10


def test_a_full_disk_gets_one_line(tmp_path):
    program = """
import resource, signal, sys, numpy, pandas
from jaxvbs._io.files.writing import write_table
signal.signal(signal.SIGXFSZ, signal.SIG_IGN)
resource.setrlimit(resource.RLIMIT_FSIZE, (20_000, 20_000))
try:
    write_table(pandas.DataFrame({"x": numpy.sin(numpy.arange(9000))}), "a.xlsx", from_text=True)
except OSError as error:
    sys.exit(str(error))
"""
    done = subprocess.run(
        [sys.executable, "-B", "-c", program], cwd=tmp_path, capture_output=True, text=True
    )
    (line,) = done.stderr.splitlines()
    assert "could not be written" in line
    assert not list(tmp_path.iterdir())


def test_a_folder_that_cannot_be_written_is_refused_first(command, capsys):
    with pytest.raises(SystemExit):
        command("not even a table", "-o", "/proc/self/out.csv")
    assert "name another folder" in capsys.readouterr().err


def test_termination_leaves_nothing(command, monkeypatch):
    monkeypatch.setattr(writing, "_write_rows", lambda *_: signal.raise_signal(signal.SIGTERM))
    with pytest.raises(SystemExit, match="143"):
        command(pd.DataFrame({"t": K, "x": X}))
    assert os.listdir() == ["in.csv"]


def test_a_small_file_of_many_rows_is_refused_unread(command, capsys, monkeypatch):
    content = as_parquet(pa.table({"x": np.zeros(30_000_000, np.int8)}))
    monkeypatch.delattr(pq.ParquetFile, "iter_batches")
    command(content, name="in.parquet", status=1)
    assert "limit of 10,000,000 cells" in capsys.readouterr().err
    command(WALK, "--resample", "1e-5", status=1)
    assert "--max-cells" in capsys.readouterr().err


def stream(monkeypatch, capfd, content):
    monkeypatch.setattr(sys, "stdin", io.TextIOWrapper(io.BytesIO(content.encode())))
    main(["filter"])
    printed = capfd.readouterr()
    return pd.read_csv(io.StringIO(printed.out)), printed.err


@pytest.mark.usefixtures("command")
@pytest.mark.parametrize(
    ("row", "bad", "lost"),
    [(20, "86420,1", 0), (20, "\0\0\0", 0), (20, "9" * 200_000, 0), (1, "86400,1", 2)],
    ids=["a day ahead", "no text", "endless", "ahead at once"],
)
def test_a_stream_outlasts_a_bad_row(monkeypatch, capfd, row, bad, lost):
    lines = [f"{k + 5000 * (k > 30)},{X[k]}" for k in range(40)]  # with a real pause
    result, errors = stream(monkeypatch, capfd, "\n".join(["t,x", *lines[:row], bad, *lines[row:]]))
    assert len(result) == 40 - lost + bool(lost)
    assert result["t"].iloc[-1] == 5039
    assert f"Row {row + 2 + bool(lost)} " in errors


@pytest.mark.usefixtures("command")
def test_a_stream_passes_midnight(monkeypatch, capfd):
    times = pd.date_range("2024-01-01 23:59:40", periods=40, freq="s").strftime("%T")
    table = pd.DataFrame({"time": times, "x": 2 * K[:40] + X[:40] / 10})
    result, _ = stream(monkeypatch, capfd, table.to_csv(index=False))
    assert result["time"].tolist() == times.tolist()
    assert_close(result["x_rate"][10:], 2, 0.02)


# What is not smoothed comes back exactly. XML, and so a workbook, has no control characters.
TEXT = st.text(
    st.characters(codec="utf-8", exclude_categories=["Cc", "Cn"], include_characters="\n\r\t"),
    max_size=8,
)
SPELLED = st.sampled_from(
    [
        "007",
        "1.50",
        "1e3",
        "=1+1",
        " 5 ",
        "-0",
        "NA",
        "12345678901234567890",
        "0.1234567890123456789",
    ]
)
TYPED = {
    pa.int64(): st.integers(-(2**63), 2**63 - 1),
    pa.float64(): st.floats(allow_nan=False, allow_infinity=False),
    pa.string(): TEXT | SPELLED,
    pa.bool_(): st.booleans(),
    pa.timestamp("us"): st.datetimes(dt.datetime(1950, 1, 1), dt.datetime(2200, 1, 1)),
    pa.decimal128(30, 10): st.decimals(-1e19, 1e19, places=10),
}
ROWS = 8
each_format = pytest.mark.parametrize("suffix", ["csv", "xlsx", "parquet"])
with_fixtures = hypothesis.settings(
    suppress_health_check=[hypothesis.HealthCheck.function_scoped_fixture]
)


def cells_of(suffix, name):
    if suffix == "parquet":
        return pq.read_table("out.parquet")[name].to_pylist()
    if suffix == "csv":
        return [
            row[name]
            for row in csv.DictReader(io.StringIO(Path("out.csv").read_bytes().decode(), ""))
        ]
    columns = openpyxl.load_workbook("out.xlsx").active.iter_cols(values_only=True)
    return next(list(cells) for first, *cells in columns if first == name)


def means(found, cell):
    """Whether it is the same value, which a format may hold as text."""
    if cell in (None, ""):
        return found in (None, "")
    if isinstance(found, str) and not isinstance(cell, str):
        parse = {bool: "True".__eq__, dt.datetime: pd.Timestamp}.get(type(cell), type(cell))
        return parse(found) == cell
    return found == cell


@each_format
@with_fixtures
@hypothesis.given(
    st.lists(TEXT | SPELLED, min_size=ROWS, max_size=ROWS)
    | st.lists(SPELLED, min_size=ROWS, max_size=ROWS)
)
@pytest.mark.slow
def test_text_comes_back(command, suffix, cells):
    table = pd.DataFrame({"t": K[:ROWS], "x": X[:ROWS], "note": cells})
    command(table.to_csv(index=False, quoting=csv.QUOTE_ALL), "-o", f"out.{suffix}", "--by", "none")
    for found, cell in zip(cells_of(suffix, "note"), cells, strict=True):
        assert (
            decimal.Decimal(repr(found)) == decimal.Decimal(cell)
            if isinstance(found, int | float)
            else means(found, cell)
        )


@each_format
@with_fixtures
@hypothesis.given(
    st.fixed_dictionaries(
        {k: st.lists(own | st.none(), min_size=ROWS, max_size=ROWS) for k, own in TYPED.items()}
    )
)
@pytest.mark.slow
def test_typed_cells_come_back(command, suffix, columns):
    table = {"t": K[:ROWS], "x": X[:ROWS]} | {
        str(k): pa.array(cells, k) for k, cells in columns.items()
    }
    command(
        as_parquet(pa.table(table)),
        "-o",
        f"out.{suffix}",
        "--by",
        "none",
        "--time",
        "t",
        name="in.parquet",
    )
    for kind, cells in columns.items():
        for found, cell in zip(cells_of(suffix, str(kind)), cells, strict=True):
            assert means(found, cell) or (suffix == "csv" and found == f"'{cell}"), kind


@with_fixtures
@hypothesis.given(TEXT, st.lists(TEXT | SPELLED, min_size=ROWS, max_size=ROWS))
def test_gpx_comes_back(command, name, cells):
    def without_places(root):
        for point in root.iter("{*}trkpt"):
            point.attrib.clear()
            point.find("{*}ele").text = ""
        return etree.tostring(root)

    root = etree.fromstring(walks.gpx(WALK[:ROWS]).encode())
    for element, text in zip(root.iter("{*}name", "{*}hr"), [name, name, *cells], strict=True):
        element.text = text or None
    command(etree.tostring(root), name="in.gpx")
    assert without_places(etree.parse("in_smoothed.gpx").getroot()) == without_places(root)
