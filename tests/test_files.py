"""Files as people save them give the clean file's times and values, or a clear message."""

import datetime as dt

import numpy as np
import openpyxl
import pytest

from jaxvbs._files import reading

TIMES = [0, 0.5, 1.25, 2, 3]
VALUES = np.array([[1.5, -2.25], [2.5, 0.125], [3, 1.5], [4.75, 1234.5], [5.5, 7]])
BODY = "".join(f"{t},{x},{y}\n" for t, (x, y) in zip(TIMES, VALUES, strict=True))
CLEAN = "t,x,y\n" + BODY
EUROPEAN = CLEAN.replace(",", ";").replace(".", ",")
NOTED = CLEAN.replace("\n", ",café; à\n")


@pytest.fixture
def read(tmp_path):
    def read(content, *, encoding=None, delimiter=None, sheet=None, **options):
        path = tmp_path / "track"
        if isinstance(content, openpyxl.Workbook):
            content.save(path)
        else:
            path.write_bytes(content if isinstance(content, bytes) else content.encode())
        cells = reading.read_sheet(str(path), encoding=encoding, delimiter=delimiter, sheet=sheet)
        defaults = dict.fromkeys(("time", "columns", "decimal", "date_order"))
        return reading.measurements(cells, **defaults | options)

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


def test_one_column_of_decimal_commas_against_two_of_whole_numbers(read):
    assert read("level\n1,5\n2,25\n").values.tolist() == [[1.5], [2.25]]
    assert read("t,level\n1,5\n2,25\n").values.tolist() == [[5], [25]]


def test_compact_dates_are_not_numbers(read):
    assert read("date,x\n20240131,1\n20240201,2\n").times.tolist() == [0, 86400]


def test_a_file_past_the_limit_is_refused_unread(tmp_path):
    with (tmp_path / "huge.csv").open("wb") as file:
        file.truncate(reading.MAX_BYTES + 1)
    with pytest.raises(ValueError, match="limit of 500 MB"):
        reading.read_sheet(file.name, encoding=None, delimiter=None, sheet=None)
