"""Times as devices write them give the clean table's, or a refusal that names the cause."""

import io

import numpy as np
import pandas as pd
import pytest
import signals
from cases import assert_close, rmse
from prepared import prepared, values_of

import jaxvbs as vbs
from jaxvbs._io.tables import frame_clock, misreading, splitting
from jaxvbs._io.tables.series import Series

K = np.arange(600)
TRUTH = 10 + 3 * np.sin(K / 30)
LEVEL = (TRUTH + 0.1 * np.random.default_rng(0).normal(size=600)).round(3)
HOURS = pd.date_range("2023-12-31 23:00", periods=600, freq="h")


def spelled(dates, **styles):
    return pd.DataFrame({name: dates.strftime(style) for name, style in styles.items()})


def until_24(dates):
    """A day ends at 24:00."""
    earlier = dates - pd.Timedelta("1s")
    return earlier.floor("D"), (dates - earlier.floor("D")) // pd.Timedelta("1min")


def campbell(dates):
    days, minutes = until_24(dates)
    clock = minutes // 60 * 100 + minutes % 60
    return pd.DataFrame({"Year": days.year, "Day": days.day_of_year, "HHMM": clock})


def ending_at_24(dates):
    days, minutes = until_24(dates)
    clock = [f"{minute // 60:02}:{minute % 60:02}" for minute in minutes]
    return spelled(days, Date="%m/%d/%Y").assign(Time=clock)


STYLES = {
    "a buoy": {"#YY": "%Y", "MM": "%m", "DD": "%d", "hh": "%H", "mm": "%M"},
    "years of two digits": {"YY": "%y", "MM": "%m", "DD": "%d", "hh": "%H", "mm": "%M"},
    "the day first": {"Tag": "%d", "Monat": "%m", "Jahr": "%Y", "Stunde": "%H", "Minute": "%M"},
    "unknown names": {"vuosi": "%Y", "kk": "%m", "pv": "%d", "tunti": "%H", "minuutti": "%M"},
    "a day of the year": {"year": "%Y", "doy": "%j", "hour": "%H", "min": "%M", "sec": "%S"},
    "parts and a time of day": {"year": "%Y", "month": "%m", "day": "%d", "time": "%H:%M"},
    "a date and parts": {"dteday": "%F", "hr": "%H", "min": "%M"},
    "digits in two columns": {"DATE": "%Y%m%d", "TIME": "%H%M%S"},
    "digits in one": {"TIMESTAMP_START": "%Y%m%d%H%M"},
    "Datum and Zeit": {"Datum": "%d.%m.%Y", "Zeit": "%H:%M:%S"},
    "dots, from the year": {"Date": "%Y.%m.%d", "Time": "%H:%M"},
    "dots in the time of day": {"Date": "%d/%m/%Y", "Time": "%H.%M.%S"},
    "dots throughout": {"aika": "%d.%m.%Y %H.%M.%S"},
    "the order in the header": {"Date (mm/dd/yy)": "%m/%d/%y", "Time": "%H:%M"},
    "the time first": {"Date": "%H:%M:%S %d-%b-%Y"},
    "twelve hours": {"Date Time, GMT-05:00": "%m/%d/%y %I:%M:%S %p"},
}
WRITERS = {
    name: lambda dates, styles=styles: spelled(dates, **styles) for name, styles in STYLES.items()
} | {"Campbell's arrays": campbell, "24:00": ending_at_24}


def times_in_pandas(data, time=None):
    return frame_clock.frame_clock(data, time, [], splitting.tracks_in(data.iloc[:, :0])).times


@pytest.mark.parametrize("write", WRITERS.values(), ids=WRITERS)
def test_one_time_for_a_file_and_for_pandas(tmp_path, write):
    text = write(HOURS).assign(level=LEVEL).to_csv(index=False, sep=";")
    table, _ = prepared(tmp_path, text)
    assert table.times.tolist() == (3600 * K).tolist()
    assert list(values_of(table)) == ["level"]
    assert times_in_pandas(pd.read_csv(io.StringIO(text), sep=";")).tolist() == table.times.tolist()


@pytest.mark.slow
def test_a_buoys_year_is_not_its_time(command):
    head = "#YY  MM DD hh mm  WTMP VIS\n#yr  mo dy hr mn  degC nmi\n"
    rows = [
        f"{date:%Y %m %d %H} 50  {level} MM\n" for date, level in zip(HOURS, LEVEL, strict=True)
    ]
    rows[7] = rows[7].replace(str(LEVEL[7]), "MM")
    result = command(head + "".join(rows), "--forecast", "3600")
    assert rmse(result["WTMP"][:600], TRUTH) < 0.05
    assert result["MM"][:600].tolist() == HOURS.month.tolist()
    assert result.iloc[-1, :5].tolist() == [2024, 1, 25, 23, 50]


@pytest.mark.parametrize("style", ["%d.%m.%Y", "%Y.%m.%d"])
@pytest.mark.parametrize("kind", ["csv", "xlsx"])
def test_dates_with_dots_and_no_time_of_day(tmp_path, style, kind):
    data = spelled(pd.date_range("2024-01-03", periods=5), Datum=style).assign(level=LEVEL[:5])
    data.to_excel(book := io.BytesIO(), index=False)
    table, _ = prepared(tmp_path, data if kind == "csv" else book.getvalue())
    assert table.times.tolist() == (86400 * K[:5]).tolist()


def test_the_order_of_a_date_shows_at_midnight_or_not_at_all(tmp_path):
    for style in ("%d/%m/%y %H:%M", "%m/%d/%y %H:%M"):
        data = spelled(HOURS[30:100], when=style).assign(level=LEVEL[:70])
        assert prepared(tmp_path, data)[0].times.tolist() == (3600 * K[:70]).tolist()
        with pytest.raises(ValueError, match="--date-order"):
            prepared(tmp_path, data[HOURS[30:100].hour < 12])


@pytest.mark.parametrize(
    ("name", "start"),
    [("TimeUS", 4e8), ("time_boot_ms", 4e8), ("Time [ns]", 4e11), ("Zeit in min", 0), ("t/h", 0)],
)
def test_a_unit_in_the_header_rules_out_the_epoch(tmp_path, name, start):
    data = pd.DataFrame({"level": LEVEL, name: int(start) + 1000 * K})
    assert np.diff(prepared(tmp_path, data)[0].times).tolist() == [1000] * 599
    assert np.diff(times_in_pandas(data)).tolist() == [1000] * 599


@pytest.mark.parametrize(
    "styles",
    [
        {"UTC": "%H%M%S.%f"},
        {"time": "%H:%M:%S:{ms}"},
        {"time": "%F %T", "ms": "{ms}"},
        {"hour": "%H", "minute": "%M", "second": "%S.%f"},
    ],
    ids=str,
)
def test_fractions_of_a_second(tmp_path, styles):
    dates = pd.date_range("2024-01-01 12:59", periods=600, freq="250ms")
    columns = {
        name: [date.strftime(style.format(ms=f"{date:%f}"[:3])) for date in dates]
        for name, style in styles.items()
    }
    times = prepared(tmp_path, pd.DataFrame(columns | {"level": LEVEL}))[0].times
    assert_close(times - times[0], K / 4)


def test_what_is_named_like_a_part_may_be_a_signal(tmp_path):
    days = spelled(pd.date_range("2024-01-01", periods=600), year="%Y", month="%m", day="%d")
    data = days.assign(level=LEVEL, min=LEVEL.astype(int), mm=(7 * K) % 11)
    table, _ = prepared(tmp_path, data)
    assert table.times.tolist() == (86400 * K).tolist()
    assert list(values_of(table)) == ["level", "min", "mm"]


def test_parts_can_be_named(tmp_path):
    data = spelled(HOURS, d="%H", c="%d", b="%m", a="%Y").assign(level=LEVEL)
    assert prepared(tmp_path, data, "--time", "a,b,c,d")[0].times.tolist() == (3600 * K).tolist()
    assert times_in_pandas(data, ["a", "b", "c", "d"]).tolist() == (3600 * K).tolist()
    with pytest.raises(ValueError, match="'a' is no finer part"):
        prepared(tmp_path, data.assign(b=2024), "--time", "b,a")


def test_an_index_of_text_or_of_parts_is_the_time():
    data = pd.DataFrame({"level": LEVEL})
    parts = pd.MultiIndex.from_arrays([HOURS.date, HOURS.hour], names=["date", "hour"])
    for index in (HOURS.astype(str), parts):
        assert times_in_pandas(data.set_axis(index)).tolist() == (3600 * K).tolist()


@pytest.mark.slow
def test_a_clock_that_starts_again(command, capsys):
    data = pd.DataFrame({"millis": 100 * (K % 350), "level": LEVEL})
    result = command(data, "--forecast", "200")
    assert rmse(result["level"][:600], TRUTH) < 0.05
    assert result["millis"][600:].tolist() == [25000, 25100]
    assert "the clock goes back at row 352" in capsys.readouterr().out
    assert_close(vbs.smooth_table(data)["level"], result["level"][:600], 1e-6)


@pytest.mark.parametrize(
    "rows",
    [np.r_[K[::2], K[1::2]], np.r_[:400, 300:600], np.r_[300:600, :300], K[::-1], K ^ 1],
    ids=["two sensors", "an overlap", "two blocks", "newest first", "swapped pairs"],
)
def test_more_of_one_recording_is_no_restart(tmp_path, rows):
    table, _ = prepared(tmp_path, pd.DataFrame({"t": rows, "level": LEVEL[rows]}))
    assert len(table.tracks) == 1


def test_a_stray_stamp_is_no_restart(tmp_path):
    times = np.where(K == 100, 0, np.where(K == 300, 10**6, K))
    assert len(prepared(tmp_path, pd.DataFrame({"t": times, "level": LEVEL}))[0].tracks) == 1


@pytest.mark.slow
def test_a_misread_time_is_never_written(command, capsys):
    assert command(pd.DataFrame({"t": K % 300, "level": LEVEL}), "--by", "none", status=1) is None
    message = capsys.readouterr().err
    assert "misses 'level' by" in message
    assert "runs backwards" in message
    years = pd.DataFrame({"year": HOURS.year, "level": LEVEL})
    assert command(years, status=1) is None
    assert "mostly repeats: up to 599 rows" in capsys.readouterr().err
    with pytest.raises(ValueError, match=r"mostly repeats.*time="):
        vbs.smooth_table(years)
    assert rmse(vbs.smooth_table(years, time="none")["level"], TRUTH) < 0.05


def test_depths_at_each_time_are_tracks(tmp_path):
    data = pd.DataFrame({"t": K // 3, "depth": 10 * (K % 3), "temperature": LEVEL - 3 * (K % 3)})
    with pytest.raises(ValueError, match="--by depth"):
        prepared(tmp_path, data)


def test_the_check_passes_the_truth_of_every_made_up_signal_and_not_a_shifted_one():
    def check(y, result):
        misreading.check_result(["y"], K, 1.0 * K, y[:, None], result[:, None])

    for _, truth, y in signals.suite(0):
        check(y, truth)
    with pytest.raises(ValueError, match="may be misread"):
        check(LEVEL, TRUTH + 5)


def test_the_check_passes_a_ramp_through_rounded_values():
    ramp = np.arange(30_000)[:, None] / 1000
    steps = np.arange(len(ramp))
    assert misreading.check_result(["y"], steps, 1.0 * steps, ramp.round(), ramp) is None


def as_smoothed(table):
    """All that a result depends on: for each recording, its rows, their times and their values."""
    (signal,) = table.signals
    for _, rows in table.tracks:
        series = Series(signal, table.names, table.numbers, table.times, rows)
        yield series.rows, series.times - series.times[0], table.numbers[table.columns[0]]


def with_broken_header(rng, data):
    lines = data.to_csv(index=False, sep=(mark := rng.choice([";", "\t"]))).splitlines()
    fault = rng.choice(["none", "title", "marker", "count", "tag"])
    if fault == "title":
        lines.insert(0, "Plot Title: pond 7")
    elif fault == "marker":
        lines[0] = "# " + lines[0]
    elif fault == "count":
        lines = [
            f"{k or '#'}{mark}{line}{mark}{'' if k else 'End'}" for k, line in enumerate(lines)
        ]
    elif fault == "tag":
        lines = [f"$COL{mark}LOG{mark}{lines[0]}", "$DATA", *(f"$LOG{mark}{x}" for x in lines[1:])]
    return "\n".join(lines)


@pytest.mark.parametrize("seed", range(30))
def test_a_broken_table_gives_the_clean_ones_result_or_names_the_cause(tmp_path, seed):
    rng = np.random.default_rng(seed)
    count, step = rng.integers(120, 300), rng.choice([600, 1800, 3600, 3 * 3600])
    start = pd.Timestamp("2001-01-01") + pd.Timedelta(days=rng.integers(9000))
    rows = np.arange(count)
    seconds, recordings = step * rows, [rows]
    fault = rng.choice(["spelling", "spelling", "newest first", "restart", "no time of day"])
    if fault == "restart":
        recordings = np.split(rows, [rng.integers(40, count - 40)])
        seconds = step * np.concatenate([part - part[0] for part in recordings])
    dates = start + pd.to_timedelta(seconds, "s")
    write = WRITERS[rng.choice(list(WRITERS))]
    data = spelled(dates, date="%F") if fault == "no time of day" else write(dates)
    data = data.assign(level=LEVEL[:count])
    text = with_broken_header(rng, data[::-1] if fault == "newest first" else data)

    days = dates.normalize().nunique()
    if fault == "no time of day" and days < 5:
        with pytest.raises(ValueError, match=r"(mostly repeats|different times).*--time"):
            list(as_smoothed(prepared(tmp_path, text)[0]))
        return
    try:
        table, _ = prepared(tmp_path, text)
    except ValueError as error:
        if days > 1 or "--date-order" not in str(error):  # one day's date may be ambiguous
            raise
        return
    assert list(values_of(table)) == ["level"]
    for (order, times, values), part in zip(as_smoothed(table), recordings, strict=True):
        assert values[order].tolist() == LEVEL[part].tolist()
        assert_close(times / step, part - part[0])
