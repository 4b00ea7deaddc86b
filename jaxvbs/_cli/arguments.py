"""The command's arguments. Nothing here loads JAX, so mistakes are answered at once."""

import argparse
import itertools
import math
import os
import tempfile
import zoneinfo
from collections.abc import Callable, Sequence
from importlib.metadata import version
from pathlib import Path
from typing import Any

from .._io.files.formats import default_output, split_name
from .._io.files.limits import MAX_CELLS
from .._runtime.atomic import is_stream

MODELS = ("auto", "local-level", "constant-velocity", "damped-velocity", "constant-acceleration")
PICTURES = (".png", ".pdf", ".svg")
MAX_LAG = 10_000


def parse(argv: Sequence[str] | None) -> argparse.Namespace:
    parser = argparse.ArgumentParser(
        prog="jaxvbs", description="A Kalman smoother for people who do not know their noise."
    )
    parser.add_argument("--version", action=_Version, nargs=0, help="print the version")
    commands = parser.add_subparsers(dest="command", required=True)
    about = "smooth the tracks in a CSV, xlsx, Parquet, GPX, NMEA, FIT or TCX file"
    smooth = commands.add_parser("smooth", help=about, description=about)
    _add_smooth(
        smooth.add_argument, smooth.add_argument_group("if the file is misread").add_argument
    )
    about = "filter rows from standard input, and write each result as soon as it is known"
    live = commands.add_parser("filter", help=about, description=about)
    _add_filter(live.add_argument, live.add_argument_group("if rows are misread").add_argument)
    about = "run the paper's two studies, and draw its figures"
    reproduce = commands.add_parser("reproduce", help=about, description=about)
    _add_reproduce(reproduce.add_argument, reproduce.add_argument_group("many hosts").add_argument)

    arguments = parser.parse_args(argv)
    if arguments.command == "smooth":
        if len(arguments.slow_error or ()) > 2:
            smooth.error("--slow-error takes a size, and at most a time after it")
        if arguments.max_gap and not arguments.resample:
            smooth.error("--max-gap goes with --resample")
        _settle_paths(arguments, smooth.error)
    elif arguments.command == "filter":
        if not 0 <= arguments.lag <= MAX_LAG:
            live.error(f"--lag must be from 0 to {MAX_LAG}, but is {arguments.lag}")
    else:
        _check_hosts(arguments, reproduce.error)
    return arguments


class _Version(argparse.Action):
    def __call__(self, parser: argparse.ArgumentParser, *_: Any, **__: Any) -> None:
        print(f"jaxvbs {version('jaxvbs')}")
        parser.exit()


def _add_smooth(add: Callable, add_format: Callable) -> None:
    add("file", help="the track, or - for standard input")
    add(
        "-o", "--output", help="a .csv, .xlsx, .parquet or .gpx file, or - (default: FILE_smoothed)"
    )
    _add_columns(add, add_format)
    about = "the columns that tell tracks apart, or 'none' if all rows are one track"
    add("--by", nargs="+", default=[], metavar="NAME", help=about)
    about = "columns that wrap, besides those named like a heading"
    add("--angles", nargs="+", default=[], metavar="NAME", help=about)
    add("--model", choices=MODELS, default=MODELS[0], help="default: %(default)s")
    about = "the column that states each row's accuracy, one for each smoothed column, or 'none'"
    add("--accuracy", nargs="+", default=[], metavar="NAME", help=about)
    about = "the standard deviation of a slow error that you know of, and how long it lasts"
    add("--slow-error", nargs="+", type=_positive(float), metavar=("SIZE", "TIME"), help=about)
    about = "smooth over so many times the span that was learned (default: 1)"
    add("--smoothness", type=_positive(float), default=1.0, metavar="FACTOR", help=about)
    add("--tune", action="store_true", help="learn how fast the noise drifts (slower)")
    add("--resample", type=_positive(float), metavar="STEP", help="write rows at this time step")
    add("--forecast", type=_positive(float), metavar="TIME", help="go on so long after the end")
    about = "leave resampled points empty inside longer gaps (default: 100 typical steps)"
    add("--max-gap", type=_gap, metavar="TIME", help=about)
    add("--report", metavar="PAGE", help="write an interactive .html page that works offline")
    add("--plot", metavar="PICTURE", help=f"draw the result: {', '.join(PICTURES)}")
    about = "what means missing, besides empty cells and plain codes such as -999"
    add_format("--missing", nargs="+", default=[], metavar="CODE", help=about)
    about = "of dates that state none, such as Europe/Oslo"
    add_format("--time-zone", type=_zone, metavar="ZONE", help=about)
    about = "how large a file may be (default: %(default)s)"
    add_format("--max-cells", type=_positive(int), default=MAX_CELLS, metavar="COUNT", help=about)
    add_format("--sheet", help="of a workbook (default: the first)")


def _add_filter(add: Callable, add_format: Callable) -> None:
    _add_columns(add, add_format)
    about = "wait for so many later rows, and smooth with them (default: 0)"
    add("--lag", type=int, default=0, metavar="ROWS", help=about)


def _add_columns(add: Callable, add_format: Callable) -> None:
    about = "the column of times, its parts as in Y,M,D, or 'none' for evenly spaced rows"
    add("--time", metavar="NAME", help=about)
    add("--columns", nargs="+", metavar="NAME", help="the columns to smooth")
    add_format("--date-order", choices=("dmy", "mdy", "ymd"), help="of dates like 01/02/03")
    add_format("--decimal", choices=(".", ","), metavar="MARK", help="'.' or ','")
    add_format("--delimiter", type=_delimiter, help="one character, or 'tab'")
    add_format("--encoding", help="such as cp1250 or shift_jis")


def _add_reproduce(add: Callable, add_host: Callable) -> None:
    add("--runs", type=_positive(int), default=100, help="default: 100; the paper has 5000")
    add("--seed", type=int, default=0, help="default: 0")
    add("-o", "--output", type=Path, default=Path("output"), help="a folder (default: output)")
    add("--store", type=Path, help="a folder for finished runs, to resume from")
    add("--parallel", choices=["blocks"], help="run in blocks of time, as a GPU does by default")
    add_host("--coordinator", metavar="HOST:PORT", help="where host 0 listens")
    add_host("--hosts", type=_positive(int), help="how many there are")
    add_host("--host-index", type=int, help="which one this is, from 0")


def _positive(kind: type) -> Callable[[str], Any]:
    def number(text: str) -> Any:
        if not 0 < kind(text) < math.inf:
            raise argparse.ArgumentTypeError(f"must be positive, but is {text}")
        return kind(text)

    return number


def _gap(text: str) -> float:
    return math.inf if text == "inf" else _positive(float)(text)


def _zone(text: str) -> str:
    try:
        return zoneinfo.ZoneInfo(text).key
    except (zoneinfo.ZoneInfoNotFoundError, ValueError, OSError):
        raise argparse.ArgumentTypeError(f"must be a zone like Europe/Oslo, not {text!r}") from None


def _delimiter(text: str) -> str:
    text = "\t" if text in ("tab", r"\t") else text
    if len(text) != 1:
        raise argparse.ArgumentTypeError(f"must be one character or 'tab', but is {text!r}")
    return text


def _settle_paths(arguments: argparse.Namespace, fail: Callable[[str], Any]) -> None:
    source = Path(arguments.file)
    if arguments.file != "-" and (not source.exists() or source.is_dir()):
        fail(f"there is no file {arguments.file!r}")
    if arguments.output is None:
        piped = arguments.file == "-" or is_stream(source)
        arguments.output = "-" if piped else default_output(source)
    if arguments.plot and not arguments.plot.lower().endswith(PICTURES):
        fail(f"--plot must end in one of {', '.join(PICTURES)}, but is {arguments.plot!r}")
    if arguments.report and not arguments.report.lower().endswith((".html", ".htm")):
        fail(f"--report must end in .html, but is {arguments.report!r}")
    _, suffix, packing = split_name(arguments.output)
    if suffix in (".xls", ".ods", ".tsv", ".nmea", ".kml", ".zst", ".fit", ".tcx"):
        fail(f"--output is CSV, xlsx, Parquet or GPX, so {arguments.output!r} would mislead")
    if packing and suffix in (".xlsx", ".parquet"):
        fail(f"{suffix} is compressed already: leave out {packing}")
    names = arguments.output, arguments.plot, arguments.report
    targets = [Path(name) for name in names if name not in (None, "-")]
    for target in targets:
        if target.is_dir() or not target.parent.is_dir():
            fail(f"cannot write {str(target)!r}: name a file in a folder that exists")
        if not is_stream(target) and (error := _cannot_create(target.resolve().parent)):
            fail(f"cannot write {str(target)!r}: {error}; name another folder")
        if target.is_file() and os.path.samestat(target.stat(), _stat(arguments.file)):
            fail(f"{str(target)!r} is the input, which is never overwritten: name another file")
    if any(a.resolve() == b.resolve() for a, b in itertools.combinations(targets, 2)):
        fail("two of --output, --plot and --report name the same file")


def _cannot_create(folder: Path) -> str | None:
    try:
        tempfile.TemporaryFile(dir=folder).close()
    except OSError as error:
        return error.strerror
    return None


def _stat(name: str) -> os.stat_result:
    return os.fstat(0) if name == "-" else os.stat(name)


def _check_hosts(arguments: argparse.Namespace, fail: Callable[[str], Any]) -> None:
    given = [v is not None for v in (arguments.coordinator, arguments.hosts, arguments.host_index)]
    if any(given) and not (all(given) and 0 <= arguments.host_index < arguments.hosts):
        fail("--coordinator, --hosts and a --host-index below --hosts go together")
