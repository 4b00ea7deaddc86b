"""What a column's name says about it, by the table in `conventions.py`."""

import functools
import re
from collections.abc import Callable, Hashable, Sequence
from typing import NamedTuple

from .conventions import CALENDAR, PROGRAMS, QUALIFIERS, TIME_UNITS, Convention

QUALITIES = "accuracy", "class", "dilution", "confidence", "vertical accuracy"
"""The roles that speak of another column's error. Of several, the first is preferred."""

_AFTER_ANY_STEM = {*QUALITIES, "short confidence", "label", "angle"} - {"class"}
_SPELLED_OUT = {"latitude", "longitude", "id", "identifier", "heading", "yaw", "azimuth", "bearing"}
# After a stem they may be a unit, or a gas.
_ONLY_ALONE = {"n", "no", "row", "sample", "month", "day", "hour", "minute", "weekday", "doy"}

_AXIS = re.compile(r"[xyz]([ _](m|mm|cm|km|px))?")
_PART = re.compile(r"(?:(.*?)(?:[ _.:-]|(?<=[a-z])(?=[W-Z])))?([w-zW-Z])|([w-zW-Z])_?(\d+)")
_AXES = (
    ("x", "y", "z"),
    ("east(?:ing)?", "north(?:ing)?", "up|down"),
    tuple(
        rf"(?:\b|(?<=_)|(?-i:(?<=[a-z])(?=[A-Z]))){axis}(?![a-z])" for axis in ("e", "n", "[ud]")
    ),
)
_BRACKETS = re.compile(r"\s*[(\[](.*)[)\]]$")
_WORD = re.compile(r"[A-Z]+(?![a-z])|[A-Z]?[a-z]+|\d+|[^\W\d_a-zA-Z]+")
_LENGTH = re.compile(r"|[kcmµμun]?m|met(er|re)s?|px|pixels?|ft|feet|in|mi")
_DEGREES = re.compile(r"°?\s*[cfk]|deg ?[cf]|celsius|kelvin")
_UNIT_WORD = re.compile(
    r"[ _](s|secs?|seconds|[mun]s|min|h|utc|deg|degrees|dd|rad|radians|[kcm]?m|meters|ft|px|knots"
    r"|[hk]?Pa|m?V|m?A|k?W|degC|mbar|bar|ppm|rpm|kg)$"
)


def _key(words: Sequence[str]) -> str:
    return "".join(words).replace(" ", "")


def spellings(listing: str) -> set[str]:
    """The names between its commas, without their spaces."""
    return {_key([name]) for name in listing.split(",")}


_TIME_UNITS = {word: unit for unit, words in TIME_UNITS.items() for word in spellings(words)}
_ROLES = {
    _key([name]): (role, program)
    for program in PROGRAMS.values()
    for role, names in program.names.items()
    for name in names.split(",")
}
_QUALIFIED = re.compile(f"({'|'.join(sorted(QUALIFIERS - {'h'}, key=len, reverse=True))})+")


class Meaning(NamedTuple):
    role: str = ""
    stem: str = ""  # what it speaks of, as `stem_key` gives it
    program: Convention | None = None


def _text(name: Hashable) -> str:
    """Under several header rows, the last that is filled says what a column is."""
    if isinstance(name, tuple):
        name = next((level for level in name[::-1] if level != ""), "")
    return str(name).strip()


def _bare(name: Hashable) -> str:
    """In lower case, and without a unit in brackets."""
    return _BRACKETS.sub("", _text(name).casefold())


def _words(text: str) -> list[str]:
    return [word.casefold() for word in _WORD.findall(text)]


def stem_key(stem: Hashable) -> str:
    levels = stem if isinstance(stem, tuple) else [stem]
    return _key([w for level in levels for w in _words(str(level)) if w not in QUALIFIERS])


@functools.lru_cache(maxsize=2**16)
def meaning_of(name: Hashable) -> Meaning:
    text = _BRACKETS.sub("", _text(name))
    above = stem_key(name[:-1]) if isinstance(name, tuple) and name[-1] != "" else ""
    if not _words(text) or re.fullmatch(r"(?i)unnamed: \d+", text):
        return Meaning("label")
    for words in (_words(text), _words(_UNIT_WORD.sub("", text))):
        numbered = len(words) > 1 and words[-1].isdigit()
        for own, number in [(words, ""), (words[:-1], words[-1] if numbered else "")][
            : 1 + numbered
        ]:
            if (found := _ending(own)).role and (not number or found.role in _AFTER_ANY_STEM):
                return found._replace(stem=above + found.stem + number)
    return Meaning("time", above) if _is_time_with_unit(_words(text)) else Meaning()


def _is_time_with_unit(words: list[str]) -> bool:
    """As in `TimeUS`, `time_boot_ms`, `Zeit in min` and `t/s`."""
    if len(words) < 2 or words[-1] not in _TIME_UNITS:
        return False
    between = set(words[1:-1]) - {"in", "boot", "since", "start", "elapsed", "time", "stamp"}
    return _ending(words[:1]).role == "time" and not between


def _ending(words: list[str]) -> Meaning:
    """By the longest name that the words end in."""
    for cut in range(len(words)):
        key, stem = _key(words[cut:]), _key([w for w in words[:cut] if w not in QUALIFIERS])
        if key not in _ROLES and (run := _QUALIFIED.match(key)):  # with no separator at all
            key = key[run.end() :]
        role, program = _ROLES.get(key, ("", None))
        free = (role in _AFTER_ANY_STEM and key not in _ONLY_ALONE) or key in _SPELLED_OUT
        if role and (free or not stem):
            return Meaning(role, stem, program)
    return Meaning()


def meanings(names: Sequence[Hashable]) -> list[Meaning]:
    """Those of the columns of one table.

    One letter is a confidence only beside the coordinates of a point, and an aircraft's `track` is
    its heading.
    """
    homonyms = {k: role for program in _evident(names) for k, role in program.homonyms.items()}
    points = {stem_key(stem) for name in names if (stem := stem_of(name)) is not None}

    def settled(name: Hashable) -> Meaning:
        meaning = meaning_of(name)
        if _bare(name) in homonyms:
            return meaning._replace(role=homonyms[_bare(name)])
        if meaning.role != "short confidence":
            return meaning
        return meaning._replace(role="confidence") if meaning.stem in points else Meaning()

    return [settled(name) for name in names]


def with_role(names: Sequence[Hashable], *roles: str) -> list[int]:
    return [index for index, name in enumerate(names) if meaning_of(name).role in roles]


def _evident(names: Sequence[Hashable]) -> list[Convention]:
    """The programs that may have written a table with these columns."""
    keys = [_key(_words(_bare(name))) for name in names]
    signs = ((program, tuple(spellings(program.evident_by))) for program in PROGRAMS.values())
    return [program for program, endings in signs if any(key.endswith(endings) for key in keys)]


def codes_in(names: Sequence[Hashable]) -> dict[str, list[float]]:
    """For each role, what means "not available" in a table with these columns."""
    codes: dict[str, list[float]] = {}
    for program in _evident(names):
        for role, numbers in program.codes.items():
            codes.setdefault(role, []).extend(numbers)
    return codes


def words_in(names: Sequence[Hashable]) -> frozenset[str]:
    """What stands in the place of a number in a table with these columns."""
    return frozenset().union(*(program.words for program in _evident(names)))


def stem_before(name: Hashable, endings: set[str]) -> str | None:
    """The `stem_key` of what comes before one of these spellings, or None if it ends in none."""
    words = _words(_bare_in_its_case(name))
    above = name[:-1] if isinstance(name, tuple) and name[-1] != "" else ()
    cuts = (cut for cut in range(len(words)) if _key(words[cut:]) in endings)
    return next((stem_key((*above, *words[:cut])) for cut in cuts), None)


def _bare_in_its_case(name: Hashable) -> str:
    return _BRACKETS.sub("", _text(name))


def unit_of(name: Hashable) -> str:
    """As the name spells it."""
    match = _BRACKETS.search(_text(name)) or _UNIT_WORD.search(_text(name))
    return match[1].strip() if match else ""


def without_unit(name: Hashable) -> str:
    return (_BRACKETS if _BRACKETS.search(_text(name)) else _UNIT_WORD).sub(
        "", _text(name)
    ) or _text(name)


def suffixed(name: Hashable, suffix: str) -> Hashable:
    if not isinstance(name, tuple):
        return f"{name}_{suffix}"
    last = max((i for i, level in enumerate(name) if level != ""), default=0)
    return (*name[:last], f"{name[last]}_{suffix}", *name[last + 1 :])


def time_columns(names: Sequence[Hashable], *, dated: bool = False) -> list[int]:
    """Those named like a time. If the table is `dated` anyway, T is a temperature."""
    return [
        index
        for index in with_role(names, "time", "fix time")
        if not _DEGREES.fullmatch(unit_of(names[index]).casefold())
        and not (dated and _BRACKETS.sub("", _text(names[index])) == "T")
    ]


def choose_clock(
    names: Sequence[Hashable], dated: list[int], free: list[int], distinct: Callable[[int], int]
) -> int | None:
    """Among the `free` columns, the fixes' own, or that with the most `distinct` times.

    Dates win a tie. A count of frames serves if there is nothing else.
    """
    own = with_role(names, "fix time") if geographic_pair(names) else []
    named = [i for i in time_columns(names, dated=bool(dated)) if i in free]
    candidates = [i for i in own if i in free] or sorted(
        dated, key=lambda i: i not in named
    ) + named
    frames = [i for i in with_role(names, "frame") if i in free and distinct(i) > 1]
    return max(candidates or frames, key=distinct, default=None)


def geographic_pair(names: Sequence[Hashable]) -> list[int]:
    """The positions of latitude and longitude, or nothing. The plainest names win."""
    latitudes, longitudes = (
        sorted(with_role(names, role), key=lambda i: len(_words(_bare(names[i]))))
        for role in ("latitude", "longitude")
    )
    pairs = ([a, b] for a in latitudes for b in longitudes)
    return next((p for p in pairs if len({meaning_of(names[i]).stem for i in p}) == 1), [])


def axis_columns(names: Sequence[Hashable]) -> list[int]:
    """Those named x, y or z, unless their unit is no length."""
    plain = (i for i, name in enumerate(names) if _AXIS.fullmatch(_bare(name)))
    return [i for i in plain if _LENGTH.fullmatch(unit_of(names[i]).casefold())]


@functools.lru_cache(maxsize=2**16)
def part_of(name: Hashable) -> tuple[Hashable, str] | None:
    """The stem and the axis of a coordinate such as nose_x; None for other columns."""
    if _AXIS.fullmatch(bare := _bare(name)):
        return (*name[:-1], "") if isinstance(name, tuple) else "", bare[0]
    if isinstance(name, tuple) or not (match := _PART.fullmatch(_BRACKETS.sub("", _text(name)))):
        return None
    return match[1] or match[4] or "", (match[2] or match[3]).casefold()


def stem_of(name: Hashable) -> Hashable | None:
    """What the coordinates of one point share, as nose_x and nose_y do."""
    part = part_of(name)
    return None if part is None or part[1] == "w" else part[0]


def siblings(names: Sequence[Hashable]) -> list[list[int]]:
    """The sets of columns whose names differ only in an axis, such as ax and ay, or velN and velE.

    Each holds the first two axes at least, so a name that merely ends in x joins none.
    """
    sets = []
    for axes in _AXES:
        by_rest: dict[tuple[str, str], dict[int, int]] = {}
        for index, name in enumerate(names):
            text = "/".join(map(str, name)) if isinstance(name, tuple) else str(name)
            for match in re.finditer("|".join(f"({axis})" for axis in axes), text, re.IGNORECASE):
                rest = text[: match.start()].casefold(), text[match.end() :].casefold()
                by_rest.setdefault(rest, {})[match.lastindex or 0] = index
        sets += [sorted(by_axis.values()) for by_axis in by_rest.values() if {1, 2} <= set(by_axis)]
    return sets


def position_pair(names: Sequence[Hashable]) -> list[int]:
    """The positions of east and north, or of x and y, or nothing."""
    axes = [part and part[1] for part in map(part_of, names)]
    planar = [axes.index(axis) for axis in "xy" if axis in axes]
    return geographic_pair(names)[::-1] or (planar if len(planar) == 2 else [])


def quaternion_columns(names: Sequence[Hashable]) -> dict[Hashable, list[int]]:
    """Sets of four that are named like a quaternion's parts, by their stem."""
    found: dict[Hashable, list[int]] = {}
    for index, name in enumerate(names):
        short = re.fullmatch(r"(.*?(?:q|quat|quaternion))[ _.-]?[w-z0-4]", _bare(name))
        if part := short or part_of(name):
            found.setdefault(_text(name)[: len(short[1])] if short else part[0], []).append(index)
    return {stem: columns for stem, columns in found.items() if len(columns) == 4}


def time_unit(name: Hashable) -> str:
    """The unit that a clock's name states, as a key of `TIME_UNITS`, or else nothing."""
    bracketed = _words(unit_of(name))[:1]  # the first word of "days since 1950"
    words = [word for word in _words(_bare_in_its_case(name)) if word != "elapsed"]
    if re.search(r"(?i)\b(h+|m+):(m+|s+)|\bd+[-/.]m", _text(name)):  # a layout, such as h:mm:ss
        return ""
    last = re.findall(r"[µμ]s$", _text(name)) or words[-1:]
    return next((_TIME_UNITS[word] for word in bracketed + last if word in _TIME_UNITS), "")


def calendar_parts(name: Hashable) -> list[str]:
    """The parts of a time that it may name, as keys of `CALENDAR`."""
    key = re.sub(r"[\W_]", "", _bare(name))
    key = re.sub(r"^(utc|gps|local)(?=...)|(?<=...)(utc|local|rtm)$", "", key)
    return [part for part, listing in CALENDAR.items() if key in spellings(listing)]


def is_clock(name: Hashable) -> bool:
    """Whether any of its words is that for a time, as in `Date Time, GMT+01:00`."""
    return any(_ending([word]).role == "time" for word in _words(_text(name)))


def is_date(name: Hashable) -> bool:
    return bool(re.search(r"(\b|_)(date|datum|fecha|y{2,4}mmdd|ddmmyy)", _bare(name)))


def find_column(names: Sequence[Hashable], wanted: Hashable) -> int:
    """The position of a column, by its exact name or else in any letter case."""
    for form in (lambda name: name, lambda name: str(name).strip().casefold(), _bare):
        found = [index for index, name in enumerate(names) if form(name) == form(wanted)]
        if len(found) == 1:
            return found[0]
        if found:
            raise ValueError(f"{len(found)} columns are named {wanted!r}. Rename all but one.")
    raise ValueError(f"No column is named {wanted!r}. There are: {listed(names, 40)}.")


def listed(names: Sequence[Hashable], most: int = 8) -> str:
    more = f" and {len(names) - most} more" if len(names) > most else ""
    return ("; " if any("," in str(n) for n in names) else ", ").join(map(str, names[:most])) + more
