"""What a column's name says about it, by the table in `conventions.py`."""

import functools
import re
from collections.abc import Callable, Hashable, Sequence
from typing import NamedTuple

from .conventions import PROGRAMS, QUALIFIERS, Program

QUALITIES = "accuracy", "class", "dilution", "confidence", "vertical accuracy"
"""The roles that speak of another column's error. Of several, the first is preferred."""

_AFTER_ANY_STEM = {*QUALITIES, "short confidence", "label", "angle"} - {"class"}
_SPELLED_OUT = {"latitude", "longitude", "id", "identifier", "heading", "yaw", "azimuth", "bearing"}
_ONLY_ALONE = {"n", "no", "row", "sample"}  # after a stem they may be a unit, or a gas

_AXIS = re.compile(r"[xyz]([ _](m|mm|cm|km|px))?")
_PART = re.compile(r"(?:(.*?)(?:[ _.:-]|(?<=[a-z])(?=[W-Z])))?([w-zW-Z])|([w-zW-Z])_?(\d+)")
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
    program: Program | None = None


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
    return Meaning()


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
    """One letter is a confidence only beside the coordinates of a point."""
    points = {stem_key(stem) for name in names if (stem := stem_of(name)) is not None}

    def settled(meaning: Meaning) -> Meaning:
        if meaning.role != "short confidence":
            return meaning
        return meaning._replace(role="confidence") if meaning.stem in points else Meaning()

    return [settled(meaning_of(name)) for name in names]


def with_role(names: Sequence[Hashable], *roles: str) -> list[int]:
    return [index for index, name in enumerate(names) if meaning_of(name).role in roles]


def codes_in(names: Sequence[Hashable]) -> dict[str, list[float]]:
    """For each role, what means "not available" in a table with these columns."""
    keys, codes = [_key(_words(_bare(name))) for name in names], dict[str, list[float]]()
    for program in PROGRAMS.values():
        if any(key.endswith(_key([program.evident_by])) for key in keys):
            for role, own in program.codes.items():
                codes.setdefault(role, []).extend(own)
    return codes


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


def in_seconds(name: Hashable) -> bool:
    return bool(
        re.search(r"(?:^|[ _(\[])(s|secs?|seconds)(?:[)\]]|[ _]elapsed)?$", _text(name).casefold())
    )


def is_date(name: Hashable) -> bool:
    return bool(re.search(r"(\b|_)(date|datum|fecha)", _bare(name)))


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
