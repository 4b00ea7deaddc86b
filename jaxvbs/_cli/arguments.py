"""Parsing and checking the command's arguments.

Nothing here may load JAX or pandas, so that `--help` and mistakes are answered at once. The output
paths are checked here too, so that a long run does not end at a file that cannot be written.
"""

import argparse
import itertools
import math
import os
import tempfile
import zoneinfo
from collections.abc import Callable, Sequence
from importlib.metadata import version
from pathlib import Path

from .._io.files.formats import default_output, split_name
from .._io.files.limits import MAX_CELLS
from .._runtime.atomic import is_stream

MODELS = ("auto", "local-level", "constant-velocity", "damped-velocity", "constant-acceleration")
"""The choices of `--model`. With an underscore for the hyphen, each names a ready model."""

PICTURE_SUFFIXES = (".png", ".pdf", ".svg")

UNWRITTEN_SUFFIXES = (".xls", ".ods", ".tsv", ".nmea", ".kml", ".zst", ".fit", ".tcx")
"""Known formats that the command cannot write. Any suffix that it does not know gets CSV."""

MAX_LAG = 10_000
"""The largest `--lag`, in rows. The filter's state grows with the lag."""


def parse(argv: Sequence[str] | None) -> argparse.Namespace:
    """Return the checked arguments, or print a message and exit with the status 2."""
    parser = argparse.ArgumentParser(
        prog="jaxvbs", description="A Kalman smoother for people who do not know their noise."
    )
    parser.add_argument("--version", action=_PrintVersion, nargs=0, help="print the version")
    commands = parser.add_subparsers(dest="command", required=True)

    def add_command(name: str, summary: str) -> argparse.ArgumentParser:
        return commands.add_parser(name, help=summary, description=summary)

    smooth_parser = add_command(
        "smooth", "smooth the tracks in a CSV, xlsx, Parquet, GPX, NMEA, FIT or TCX file"
    )
    filter_parser = add_command(
        "filter", "filter rows from standard input, and write each result as soon as it is known"
    )
    reproduce_parser = add_command("reproduce", "run the paper's two studies, and draw its figures")
    _add_smooth_options(smooth_parser)
    _add_filter_options(filter_parser)
    _add_reproduce_options(reproduce_parser)

    arguments = parser.parse_args(argv)
    if arguments.command == "smooth":
        _check_smooth(arguments, smooth_parser)
    elif arguments.command == "filter":
        _check_filter(arguments, filter_parser)
    else:
        _check_reproduce(arguments, reproduce_parser)
    return arguments


class _PrintVersion(argparse.Action):
    """Like argparse's "version" action, but it looks the version up only when that is asked for."""

    def __call__(self, parser: argparse.ArgumentParser, *_: object, **__: object) -> None:
        print(f"jaxvbs {version('jaxvbs')}")
        parser.exit()


# The options of each subcommand.


def _add_smooth_options(parser: argparse.ArgumentParser) -> None:
    format_group = parser.add_argument_group("if the file is misread")
    parser.add_argument("file", help="the track, or - for standard input")
    parser.add_argument(
        "-o", "--output", help="a .csv, .xlsx, .parquet or .gpx file, or - (default: FILE_smoothed)"
    )
    _add_reading_options(parser, format_group)
    parser.add_argument(
        "--by",
        nargs="+",
        default=[],
        metavar="NAME",
        help="the columns that tell tracks apart, or 'none' if all rows are one track",
    )
    parser.add_argument(
        "--angles",
        nargs="+",
        default=[],
        metavar="NAME",
        help="columns that wrap, besides those named like a heading",
    )
    _add_model_options(parser)
    _add_result_options(parser)
    _add_file_options(format_group)


def _add_reading_options(
    parser: argparse.ArgumentParser, format_group: argparse._ArgumentGroup
) -> None:
    """Add the options that `smooth` and `filter` share."""
    parser.add_argument(
        "--time",
        metavar="NAME",
        help="the column of times, its parts as in Y,M,D, or 'none' for evenly spaced rows",
    )
    parser.add_argument("--columns", nargs="+", metavar="NAME", help="the columns to smooth")
    format_group.add_argument(
        "--date-order", choices=("dmy", "mdy", "ymd"), help="of dates like 01/02/03"
    )
    format_group.add_argument("--decimal", choices=(".", ","), metavar="MARK", help="'.' or ','")
    format_group.add_argument("--delimiter", type=_delimiter, help="one character, or 'tab'")
    format_group.add_argument("--encoding", help="such as cp1250 or shift_jis")


def _add_model_options(parser: argparse.ArgumentParser) -> None:
    parser.add_argument("--model", choices=MODELS, default=MODELS[0], help="default: %(default)s")
    parser.add_argument(
        "--accuracy",
        nargs="+",
        default=[],
        metavar="NAME",
        help="the column that states each row's accuracy, one for each smoothed column, or 'none'",
    )
    parser.add_argument(
        "--slow-error",
        nargs="+",
        type=_positive(float),
        metavar=("SIZE", "TIME"),
        help="the standard deviation of a slow error that you know of, and how long it lasts",
    )
    parser.add_argument(
        "--smoothness",
        type=_positive(float),
        default=1.0,
        metavar="FACTOR",
        help="smooth over so many times the span that was learned (default: 1)",
    )
    parser.add_argument(
        "--tune", action="store_true", help="learn how fast the noise drifts (slower)"
    )


def _add_result_options(parser: argparse.ArgumentParser) -> None:
    parser.add_argument(
        "--resample", type=_positive(float), metavar="STEP", help="write rows at this time step"
    )
    parser.add_argument(
        "--forecast", type=_positive(float), metavar="TIME", help="go on so long after the end"
    )
    parser.add_argument(
        "--max-gap",
        type=_gap,
        metavar="TIME",
        help="leave resampled points empty inside longer gaps (default: 100 typical steps)",
    )
    parser.add_argument(
        "--report", metavar="PAGE", help="write an interactive .html page that works offline"
    )
    parser.add_argument(
        "--plot", metavar="PICTURE", help=f"draw the result: {', '.join(PICTURE_SUFFIXES)}"
    )


def _add_file_options(format_group: argparse._ArgumentGroup) -> None:
    """Add the options for reading that only `smooth` has."""
    format_group.add_argument(
        "--missing",
        nargs="+",
        default=[],
        metavar="CODE",
        help="what means missing, besides empty cells and plain codes such as -999",
    )
    format_group.add_argument(
        "--time-zone",
        type=_zone,
        metavar="ZONE",
        help="of dates that state none, such as Europe/Oslo",
    )
    format_group.add_argument(
        "--max-cells",
        type=_positive(int),
        default=MAX_CELLS,
        metavar="COUNT",
        help="how large a file may be (default: %(default)s)",
    )
    format_group.add_argument("--sheet", help="of a workbook (default: the first)")


def _add_filter_options(parser: argparse.ArgumentParser) -> None:
    format_group = parser.add_argument_group("if rows are misread")
    _add_reading_options(parser, format_group)
    parser.add_argument(
        "--lag",
        type=int,
        default=0,
        metavar="ROWS",
        help="wait for so many later rows, and smooth with them (default: 0)",
    )


def _add_reproduce_options(parser: argparse.ArgumentParser) -> None:
    parser.add_argument(
        "--runs", type=_positive(int), default=100, help="default: 100; the paper has 5000"
    )
    parser.add_argument("--seed", type=int, default=0, help="default: 0")
    parser.add_argument(
        "-o", "--output", type=Path, default=Path("output"), help="a folder (default: output)"
    )
    parser.add_argument("--store", type=Path, help="a folder for finished runs, to resume from")
    parser.add_argument(
        "--parallel", choices=["blocks"], help="run in blocks of time, as a GPU does by default"
    )
    host_group = parser.add_argument_group("many hosts")
    host_group.add_argument("--coordinator", metavar="HOST:PORT", help="where host 0 listens")
    host_group.add_argument("--hosts", type=_positive(int), help="how many there are")
    host_group.add_argument("--host-index", type=int, help="which one this is, from 0")


# The parsers of single values. If one raises a ValueError, argparse puts its name in the message.


def _positive(convert: Callable[[str], float]) -> Callable[[str], float]:
    """Return a parser of finite, positive numbers. `convert` is `int` or `float`."""

    def number(text: str) -> float:
        value = convert(text)
        if not 0 < value < math.inf:
            raise argparse.ArgumentTypeError(f"must be positive, but is {text}")
        return value

    return number


def _gap(text: str) -> float:
    try:
        return math.inf if text == "inf" else _positive(float)(text)
    except ValueError:
        raise argparse.ArgumentTypeError(f"must be a number or inf, not {text!r}") from None


def _zone(text: str) -> str:
    try:
        return zoneinfo.ZoneInfo(text).key
    except (zoneinfo.ZoneInfoNotFoundError, ValueError, OSError):
        raise argparse.ArgumentTypeError(f"must be a zone like Europe/Oslo, not {text!r}") from None


def _delimiter(text: str) -> str:
    if text in ("tab", r"\t"):
        return "\t"
    if len(text) != 1:
        raise argparse.ArgumentTypeError(f"must be one character or 'tab', but is {text!r}")
    return text


# The checks that argparse cannot make. `parser.error` prints the subcommand's usage, and exits.


def _check_smooth(arguments: argparse.Namespace, parser: argparse.ArgumentParser) -> None:
    """Check the arguments of `smooth`, and set `arguments.output` if it was not given."""
    if len(arguments.slow_error or ()) > 2:
        parser.error("--slow-error takes a size, and at most a time after it")
    if arguments.max_gap and not arguments.resample:
        parser.error("--max-gap goes with --resample")

    source = Path(arguments.file)
    if arguments.file != "-" and (not source.exists() or source.is_dir()):
        parser.error(f"there is no file {arguments.file!r}")
    if arguments.output is None:
        is_piped = arguments.file == "-" or is_stream(source)
        arguments.output = "-" if is_piped else default_output(source)
    _check_suffixes(arguments, parser)
    _check_targets(arguments, parser)


def _check_suffixes(arguments: argparse.Namespace, parser: argparse.ArgumentParser) -> None:
    """Refuse a name that promises another format than would be written under it."""
    if arguments.plot and not arguments.plot.lower().endswith(PICTURE_SUFFIXES):
        allowed = ", ".join(PICTURE_SUFFIXES)
        parser.error(f"--plot must end in one of {allowed}, but is {arguments.plot!r}")
    if arguments.report and not arguments.report.lower().endswith((".html", ".htm")):
        parser.error(f"--report must end in .html, but is {arguments.report!r}")
    _, suffix, compression = split_name(arguments.output)
    if suffix in UNWRITTEN_SUFFIXES:
        parser.error(
            f"--output is CSV, xlsx, Parquet or GPX, so {arguments.output!r} would mislead"
        )
    if compression and suffix in (".xlsx", ".parquet"):
        parser.error(f"{suffix} is compressed already: leave out {compression}")


def _check_targets(arguments: argparse.Namespace, parser: argparse.ArgumentParser) -> None:
    """Refuse an output that cannot be written, or would replace the input or another output."""
    names = (arguments.output, arguments.plot, arguments.report)
    targets = [Path(name) for name in names if name not in (None, "-")]
    for target in targets:
        quoted = repr(str(target))
        if target.is_dir() or not target.parent.is_dir():
            parser.error(f"cannot write {quoted}: name a file in a folder that exists")
        if not is_stream(target):
            reason = _why_unwritable(target.resolve().parent)
            if reason:
                parser.error(f"cannot write {quoted}: {reason}; name another folder")
        if target.is_file() and _is_the_input(target, arguments.file):
            parser.error(f"{quoted} is the input, which is never overwritten: name another file")
    for first, second in itertools.combinations(targets, 2):
        if first.resolve() == second.resolve():
            parser.error("two of --output, --plot and --report name the same file")


def _why_unwritable(folder: Path) -> str | None:
    """Return the system's reason why no file can be made in the folder, or None if one can."""
    try:
        tempfile.TemporaryFile(dir=folder).close()
    except OSError as error:
        return error.strerror
    return None


def _is_the_input(target: Path, input_name: str) -> bool:
    """Return whether they are one file, even through a link or a redirected standard input."""
    input_stat = os.fstat(0) if input_name == "-" else os.stat(input_name)
    return os.path.samestat(target.stat(), input_stat)


def _check_filter(arguments: argparse.Namespace, parser: argparse.ArgumentParser) -> None:
    if not 0 <= arguments.lag <= MAX_LAG:
        parser.error(f"--lag must be from 0 to {MAX_LAG}, but is {arguments.lag}")


def _check_reproduce(arguments: argparse.Namespace, parser: argparse.ArgumentParser) -> None:
    host_options = (arguments.coordinator, arguments.hosts, arguments.host_index)
    if all(option is None for option in host_options):
        return
    if None in host_options or not 0 <= arguments.host_index < arguments.hosts:
        parser.error("--coordinator, --hosts and a --host-index below --hosts go together")
