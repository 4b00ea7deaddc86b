"""The command's arguments. Nothing here loads JAX, so mistakes are answered at once."""

import argparse
import itertools
import math
import os
from collections.abc import Callable, Sequence
from importlib.metadata import version
from pathlib import Path
from typing import Any

MODELS = ("local-level", "constant-velocity", "constant-acceleration")
PICTURES = (".png", ".pdf", ".svg")


def parse(argv: Sequence[str] | None) -> argparse.Namespace:
    parser = argparse.ArgumentParser(
        prog="jaxvbs", description="A Kalman smoother for people who do not know their noise."
    )
    parser.add_argument("--version", action=_Version, nargs=0, help="print the version")
    commands = parser.add_subparsers(dest="command", required=True)
    about = "smooth a track in a CSV, TSV or xlsx file"
    smooth = commands.add_parser("smooth", help=about, description=about)
    _add_smooth(
        smooth.add_argument, smooth.add_argument_group("if the file is misread").add_argument
    )
    about = "run the paper's two studies, and draw its figures"
    reproduce = commands.add_parser("reproduce", help=about, description=about)
    _add_reproduce(reproduce.add_argument, reproduce.add_argument_group("many hosts").add_argument)

    arguments = parser.parse_args(argv)
    if arguments.command == "smooth":
        _settle_paths(arguments, smooth.error)
    else:
        _check_hosts(arguments, reproduce.error)
    return arguments


class _Version(argparse.Action):
    def __call__(self, parser: argparse.ArgumentParser, *_: Any, **__: Any) -> None:
        print(f"jaxvbs {version('jaxvbs')}")
        parser.exit()


def _add_smooth(add: Callable, add_format: Callable) -> None:
    add("file", help="the track, or - for standard input")
    add("-o", "--output", help="a .csv or .xlsx file, or - (default: FILE_smoothed.csv)")
    add("--time", metavar="NAME", help="the column of times, or 'none' for evenly spaced rows")
    add("--columns", nargs="+", metavar="NAME", help="the columns to smooth")
    add("--model", choices=MODELS, default=MODELS[1], help="default: %(default)s")
    add("--tune", action="store_true", help="learn how fast the noise drifts (slower)")
    add("--resample", type=_positive(float), metavar="STEP", help="write rows at this time step")
    add("--forecast", type=_positive(float), metavar="TIME", help="go on so long after the end")
    add("--plot", metavar="PICTURE", help=f"draw the result: {', '.join(PICTURES)}")
    add_format("--date-order", choices=("dmy", "mdy", "ymd"), help="of dates like 01/02/03")
    add_format("--decimal", choices=(".", ","), metavar="MARK", help="'.' or ','")
    add_format("--delimiter", type=_delimiter, help="one character, or 'tab'")
    add_format("--encoding", help="such as cp1250 or shift_jis")
    add_format("--sheet", help="of a workbook (default: the first)")


def _add_reproduce(add: Callable, add_host: Callable) -> None:
    add("--runs", type=_positive(int), default=100, help="default: 100; the paper has 5000")
    add("--seed", type=int, default=0, help="default: 0")
    add("-o", "--output", type=Path, default=Path("output"), help="a folder (default: output)")
    add("--store", type=Path, help="a folder for finished runs, to resume from")
    add_host("--coordinator", metavar="HOST:PORT", help="where host 0 listens")
    add_host("--hosts", type=_positive(int), help="how many there are")
    add_host("--host-index", type=int, help="which one this is, from 0")


def _positive(kind: type) -> Callable[[str], Any]:
    def number(text: str) -> Any:
        if not 0 < kind(text) < math.inf:
            raise argparse.ArgumentTypeError(f"must be positive, but is {text}")
        return kind(text)

    return number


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
        piped = arguments.file == "-" or not source.is_file() or source.parts[1:2] == ("dev",)
        arguments.output = "-" if piped else str(source.with_name(f"{source.stem}_smoothed.csv"))
    if arguments.plot and not arguments.plot.lower().endswith(PICTURES):
        fail(f"--plot must end in one of {', '.join(PICTURES)}, but is {arguments.plot!r}")
    if arguments.output.lower().endswith((".xls", ".ods", ".tsv")):
        fail(f"--output is written as CSV or xlsx, so {arguments.output!r} would mislead")
    targets = [Path(name) for name in (arguments.output, arguments.plot) if name not in (None, "-")]
    for target in targets:
        if target.is_dir() or not target.parent.is_dir():
            fail(f"cannot write {str(target)!r}: name a file in a folder that exists")
        if target.is_file() and os.path.samestat(target.stat(), _stat(arguments.file)):
            fail(f"{str(target)!r} is the input, which is never overwritten: name another file")
    if any(a.resolve() == b.resolve() for a, b in itertools.pairwise(targets)):
        fail("--output and --plot name the same file")


def _stat(name: str) -> os.stat_result:
    return os.fstat(0) if name == "-" else os.stat(name)


def _check_hosts(arguments: argparse.Namespace, fail: Callable[[str], Any]) -> None:
    given = [v is not None for v in (arguments.coordinator, arguments.hosts, arguments.host_index)]
    if any(given) and not (all(given) and 0 <= arguments.host_index < arguments.hosts):
        fail("--coordinator, --hosts and a --host-index below --hosts go together")
