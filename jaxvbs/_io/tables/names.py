"""What a column's name says about it: its role, its unit, and which columns it belongs with.

The readers of files and `smooth_table` both choose their columns by these functions. The names
that are known are listed in `conventions.py`. Four terms recur:

    key     A name's words in lower case, with nothing between them. `Frame_ID`, `frameId` and
            `frame id` all have the key "frameid".
    role    What a column holds, such as "time", "latitude" or "accuracy".
    stem    What a name speaks of: "nose" in `nose_x` and in `nose_likelihood`.
    level   One row of a header that has several. Such a column's name is a tuple of its levels.

A qualifier, such as "gps" in `gps_lat`, changes no meaning and is no part of a stem. Columns are
given by their positions among the names.
"""

import functools
import re
from collections.abc import Callable, Hashable, Sequence
from typing import NamedTuple

from .conventions import CALENDAR, PROGRAMS, QUALIFIERS, TIME_UNITS, Convention

QUALITIES = ("accuracy", "class", "dilution", "confidence", "vertical accuracy")
"""The roles that speak of another column's error. Of several, the first is preferred."""

_ROLES_AFTER_A_STEM = {*QUALITIES, "short confidence", "label", "angle"} - {"class"}
"""The roles that hold after any stem, as in `nose_score`. Others need the whole name."""

_KEYS_AFTER_A_STEM = {
    "latitude",
    "longitude",
    "id",
    "identifier",
    "heading",
    "yaw",
    "azimuth",
    "bearing",
}
"""Keys that are plain enough to hold after any stem, whatever their role."""

_KEYS_ONLY_ALONE = {"n", "no", "row", "sample", "month", "day", "hour", "minute", "weekday", "doy"}
"""Keys that never hold after a stem, where they may be a unit (`mm_day`) or a gas (`air_NO`)."""

_WORDS_BEFORE_A_TIME_UNIT = {"in", "boot", "since", "start", "elapsed", "time", "stamp"}
"""What may stand between the word for a time and its unit."""

_CACHED_NAMES = 2**16
"""The results for this many names are cached, as a wide table asks about each name many times."""

# One word of snake_case, camelCase or plain text: capitals, a word, digits, or other letters.
_WORD = re.compile(r"[A-Z]+(?![a-z])|[A-Z]?[a-z]+|\d+|[^\W\d_a-zA-Z]+")

# A unit at the end of a name, as in `depth (m)` and `depth_m`. Group 1 is the unit.
_UNIT_IN_BRACKETS = re.compile(r"\s*[(\[](.*)[)\]]$")
_UNIT_AS_SUFFIX = re.compile(
    r"[ _](s|secs?|seconds|[mun]s|min|h|utc|deg|degrees|dd|rad|radians|[kcm]?m|meters|ft|px|knots"
    r"|[hk]?Pa|m?V|m?A|k?W|degC|mbar|bar|ppm|rpm|kg)$"
)
_LENGTH_OR_NO_UNIT = re.compile(r"|[kcmµμun]?m|met(er|re)s?|px|pixels?|ft|feet|in|mi")
_TEMPERATURE_UNIT = re.compile(r"°?\s*[cfk]|deg ?[cf]|celsius|kelvin")

# `x`, or `x_mm`.
_LONE_AXIS = re.compile(r"[xyz]([ _](m|mm|cm|km|px))?")
_COORDINATE = re.compile(
    # `nose_x`, `noseX`, or the axis alone
    r"(?:(?P<stem>.*?)(?:[ _.:-]|(?<=[a-z])(?=[W-Z])))?(?P<last_axis>[w-zW-Z])"
    # `x1`, or `x_1`
    r"|(?P<first_axis>[w-zW-Z])_?(?P<number>\d+)"
)
_QUATERNION_ENTRY = re.compile(r"(?P<stem>.*?(?:q|quat|quaternion))[ _.-]?[w-z0-4]")

_WORD_START = r"(?:\b|(?<=_)|(?-i:(?<=[a-z])(?=[A-Z])))"
_AXIS_SYSTEMS = (
    ("x", "y", "z"),
    ("east(?:ing)?", "north(?:ing)?", "up|down"),
    tuple(rf"{_WORD_START}{letter}(?![a-z])" for letter in ("e", "n", "[ud]")),  # as in `velN`
)
"""For each way to name three axes, the pattern of each axis."""

# A layout of a time or a date, such as h:mm:ss or dd.mm.yyyy.
_TIME_LAYOUT = re.compile(r"(?i)\b(h+|m+):(m+|s+)|\bd+[-/.]m")

# Qualifiers with no separator, as in `gpslat`. The lone "h" would match too many first letters.
_LONGEST_QUALIFIERS_FIRST = sorted(QUALIFIERS - {"h"}, key=len, reverse=True)
_RUN_OF_QUALIFIERS = re.compile(f"({'|'.join(_LONGEST_QUALIFIERS_FIRST)})+")


# The text of a name, and its words.


def _text(name: Hashable) -> str:
    """Return the name as text. Of several levels, the last that is filled says what a column is."""
    if isinstance(name, tuple):
        name = next((level for level in reversed(name) if level != ""), "")
    return str(name).strip()


def _upper_levels(name: Hashable) -> tuple[Hashable, ...]:
    """Return the levels above the last, if that is filled. They belong to the name's stem."""
    return name[:-1] if isinstance(name, tuple) and name[-1] != "" else ()


def _without_brackets(name: Hashable) -> str:
    return _UNIT_IN_BRACKETS.sub("", _text(name))


def _folded(name: Hashable) -> str:
    """Return the name in lower case, and without a unit in brackets."""
    return _UNIT_IN_BRACKETS.sub("", _text(name).casefold())


def _words(text: str) -> list[str]:
    return [word.casefold() for word in _WORD.findall(text)]


def _key(words: Sequence[str]) -> str:
    return "".join(words).replace(" ", "")


def _key_without_qualifiers(words: Sequence[str]) -> str:
    return _key([word for word in words if word not in QUALIFIERS])


def spellings(listing: str) -> set[str]:
    """Return the keys of the names in a listing, which has commas between them."""
    return {_key([name]) for name in listing.split(",")}


def stem_key(stem: Hashable) -> str:
    """Return the key by which stems are compared: that of all their words but the qualifiers."""
    levels = stem if isinstance(stem, tuple) else [stem]
    return _key_without_qualifiers([word for level in levels for word in _words(str(level))])


def stem_before(name: Hashable, endings: set[str]) -> str | None:
    """Return the `stem_key` of what precedes one of these keys, or None if no key ends the name."""
    words = _words(_without_brackets(name))
    for cut in range(len(words)):
        if _key(words[cut:]) in endings:
            return stem_key((*_upper_levels(name), *words[:cut]))
    return None


# Roles.

_ROLE_AND_PROGRAM_OF_KEY = {
    _key([name]): (role, program)
    for program in PROGRAMS.values()
    for role, listing in program.names.items()
    for name in listing.split(",")
}

_TIME_UNIT_OF_WORD = {
    word: unit for unit, listing in TIME_UNITS.items() for word in spellings(listing)
}


class Meaning(NamedTuple):
    """What a name says about its column. Every field is empty for a name that is not known."""

    role: str = ""
    stem: str = ""  # what the column speaks of, as `stem_key` gives it
    program: Convention | None = None  # the convention that lists the name


@functools.lru_cache(maxsize=_CACHED_NAMES)
def meaning_of(name: Hashable) -> Meaning:
    """Return what a name means by itself. `meanings` also heeds the table's other names."""
    text = _without_brackets(name)
    upper_stem = stem_key(_upper_levels(name))
    has_no_name = not _words(text) or re.fullmatch(r"(?i)unnamed: \d+", text)
    if has_no_name:  # mostly an index that pandas wrote
        return Meaning("label")

    for words in (_words(text), _words(_UNIT_AS_SUFFIX.sub("", text))):
        meaning = _meaning_of_ending(words)
        if meaning.role:
            return meaning._replace(stem=upper_stem + meaning.stem)
        if len(words) > 1 and words[-1].isdigit():
            # A number after the role is part of the stem: `score_1` speaks of `x1` and `y1`.
            meaning = _meaning_of_ending(words[:-1])
            if meaning.role in _ROLES_AFTER_A_STEM:
                return meaning._replace(stem=upper_stem + meaning.stem + words[-1])
    return Meaning("time", upper_stem) if _is_time_with_unit(_words(text)) else Meaning()


def _meaning_of_ending(words: list[str]) -> Meaning:
    """Return the meaning of the longest known name that ends the words, and may follow the rest."""
    for cut in range(len(words)):
        stem = _key_without_qualifiers(words[:cut])
        key = _key(words[cut:])
        if key not in _ROLE_AND_PROGRAM_OF_KEY:
            qualifiers = _RUN_OF_QUALIFIERS.match(key)
            if qualifiers:
                key = key[qualifiers.end() :]
        role, program = _ROLE_AND_PROGRAM_OF_KEY.get(key, ("", None))
        if role and (not stem or _may_follow_a_stem(key, role)):
            return Meaning(role, stem, program)
    return Meaning()


def _may_follow_a_stem(key: str, role: str) -> bool:
    if key in _KEYS_AFTER_A_STEM:
        return True
    return role in _ROLES_AFTER_A_STEM and key not in _KEYS_ONLY_ALONE


def _is_time_with_unit(words: list[str]) -> bool:
    """Whether the words are like those of `TimeUS`, `time_boot_ms`, `Zeit in min` and `t/s`."""
    if len(words) < 2 or words[-1] not in _TIME_UNIT_OF_WORD:
        return False
    return _is_word_for_time(words[0]) and set(words[1:-1]) <= _WORDS_BEFORE_A_TIME_UNIT


def _is_word_for_time(word: str) -> bool:
    return _meaning_of_ending([word]).role == "time"


def meanings(names: Sequence[Hashable]) -> list[Meaning]:
    """Return the meaning of each column of one table, in the light of the others.

    A single letter, as in `nose_c`, is a confidence only beside the coordinates of that point. And
    a name may have another sense in one program's tables: an aircraft's `track` is its heading.
    """
    homonyms: dict[str, str] = {}
    for program in _possible_programs(names):
        homonyms.update(program.homonyms)
    point_stems = {stem_key(stem) for stem in map(stem_of, names) if stem is not None}

    def meaning_in_this_table(name: Hashable) -> Meaning:
        meaning = meaning_of(name)
        if _folded(name) in homonyms:
            return meaning._replace(role=homonyms[_folded(name)])
        if meaning.role != "short confidence":
            return meaning
        return meaning._replace(role="confidence") if meaning.stem in point_stems else Meaning()

    return [meaning_in_this_table(name) for name in names]


def with_role(names: Sequence[Hashable], *roles: str) -> list[int]:
    """Return the columns whose names, each by itself, have one of these roles."""
    return [index for index, name in enumerate(names) if meaning_of(name).role in roles]


# The program that wrote the table.


def _possible_programs(names: Sequence[Hashable]) -> list[Convention]:
    """Return the programs that may have written a table with these columns.

    Some name must end in one that the program is `evident_by`. A program that lists none has the
    empty ending, and so is always possible.
    """
    keys = [_key(_words(_folded(name))) for name in names]
    programs = []
    for program in PROGRAMS.values():
        endings = tuple(spellings(program.evident_by))
        if any(key.endswith(endings) for key in keys):
            programs.append(program)
    return programs


def codes_in(names: Sequence[Hashable]) -> dict[str, list[float]]:
    """Return, by role, the numbers that mean "not available" in a table with these columns."""
    codes: dict[str, list[float]] = {}
    for program in _possible_programs(names):
        for role, numbers in program.codes.items():
            codes.setdefault(role, []).extend(numbers)
    return codes


def words_in(names: Sequence[Hashable]) -> frozenset[str]:
    """Return the words that may stand in the place of a number in a table with these columns."""
    return frozenset().union(*(program.words for program in _possible_programs(names)))


# Units.


def unit_of(name: Hashable) -> str:
    """Return the unit that ends a name, as it is spelled there, or "" if there is none."""
    text = _text(name)
    match = _UNIT_IN_BRACKETS.search(text) or _UNIT_AS_SUFFIX.search(text)
    return match[1].strip() if match else ""


def without_unit(name: Hashable) -> str:
    """Return the name without its unit, unless that would leave nothing."""
    text = _text(name)
    unit_pattern = _UNIT_IN_BRACKETS if _UNIT_IN_BRACKETS.search(text) else _UNIT_AS_SUFFIX
    return unit_pattern.sub("", text) or text


# Times.


def time_columns(names: Sequence[Hashable], *, dated: bool = False) -> list[int]:
    """Return the columns that are named like a time. `dated` says that the table has dates.

    `T` is a temperature if its unit says so, or if the table has dates anyway.
    """

    def is_temperature(name: Hashable) -> bool:
        if _TEMPERATURE_UNIT.fullmatch(unit_of(name).casefold()):
            return True
        return dated and _without_brackets(name) == "T"

    return [i for i in with_role(names, "time", "fix time") if not is_temperature(names[i])]


def choose_clock(
    names: Sequence[Hashable], dated: list[int], free: list[int], distinct: Callable[[int], int]
) -> int | None:
    """Return the column that is the best time, or None if there is none.

    For places, the time of the fix comes before any other, such as that of the logging. Otherwise
    the column with the most distinct times is best. Dates win a tie, and first those that are named
    like a time. A count of frames serves if there is nothing else.

    Args:
        names: The names of all columns.
        dated: The free columns that hold dates.
        free: The columns that have no other use.
        distinct: Gives the count of distinct times in a column.
    """
    fix_times = with_role(names, "fix time") if geographic_pair(names) else []
    named = [i for i in time_columns(names, dated=bool(dated)) if i in free]
    frames = [i for i in with_role(names, "frame") if i in free and distinct(i) > 1]

    candidates = [i for i in fix_times if i in free]
    if not candidates:
        dated_with_named_first = sorted(dated, key=lambda i: i not in named)
        candidates = dated_with_named_first + named
    return max(candidates or frames, key=distinct, default=None)


def time_unit(name: Hashable) -> str:
    """Return the unit that a time's name states, as a key of `TIME_UNITS`, or else ""."""
    text = _text(name)
    if _TIME_LAYOUT.search(text):
        return ""
    first_word_of_unit = _words(unit_of(name))[:1]  # "days" in "days since 1950"
    words = [word for word in _words(_without_brackets(name)) if word != "elapsed"]
    last_word = re.findall(r"[µμ]s$", text) or words[-1:]  # `_words` would part µ from s
    for word in first_word_of_unit + last_word:
        if word in _TIME_UNIT_OF_WORD:
            return _TIME_UNIT_OF_WORD[word]
    return ""


def calendar_parts(name: Hashable) -> list[str]:
    """Return the parts of a time that a name may stand for, as keys of `CALENDAR`.

    There may be several: `mm` is a month or a minute. A zone, as in `utc_hour`, is ignored.
    """
    key = re.sub(r"[\W_]", "", _folded(name))
    key = re.sub(r"^(utc|gps|local)(?=...)|(?<=...)(utc|local|rtm)$", "", key)
    return [part for part, listing in CALENDAR.items() if key in spellings(listing)]


def is_clock(name: Hashable) -> bool:
    """Whether any word of the name is one for a time, as in `Date Time, GMT+01:00`."""
    return any(_is_word_for_time(word) for word in _words(_text(name)))


def is_date(name: Hashable) -> bool:
    """Whether some word of the name begins like a date, or like its layout in digits."""
    return bool(re.search(r"(\b|_)(date|datum|fecha|y{2,4}mmdd|ddmmyy)", _folded(name)))


# Coordinates.


def geographic_pair(names: Sequence[Hashable]) -> list[int]:
    """Return the columns of a latitude and a longitude with the same stem, in that order, or [].

    Of several pairs, that with the fewest words in its names wins.
    """

    def word_count(index: int) -> int:
        return len(_words(_folded(names[index])))

    latitudes = sorted(with_role(names, "latitude"), key=word_count)
    longitudes = sorted(with_role(names, "longitude"), key=word_count)
    for latitude in latitudes:
        for longitude in longitudes:
            if meaning_of(names[latitude]).stem == meaning_of(names[longitude]).stem:
                return [latitude, longitude]
    return []


def position_pair(names: Sequence[Hashable]) -> list[int]:
    """Return the columns of longitude and latitude, or else of the first x and y, or []."""
    geographic = geographic_pair(names)
    if geographic:
        return geographic[::-1]
    axes = [coordinate.axis if coordinate else None for coordinate in map(_coordinate_of, names)]
    return [axes.index("x"), axes.index("y")] if "x" in axes and "y" in axes else []


def axis_columns(names: Sequence[Hashable]) -> list[int]:
    """Return the columns that are named x, y or z, unless they have a unit that is no length."""
    axes = [i for i, name in enumerate(names) if _LONE_AXIS.fullmatch(_folded(name))]
    return [i for i in axes if _LENGTH_OR_NO_UNIT.fullmatch(unit_of(names[i]).casefold())]


class _NamedCoordinate(NamedTuple):
    stem: Hashable  # as the name spells it
    axis: str  # "w", "x", "y" or "z"


@functools.lru_cache(maxsize=_CACHED_NAMES)
def _coordinate_of(name: Hashable) -> _NamedCoordinate | None:
    """Return the stem and the axis of a name such as `nose_x`, or None for any other name."""
    folded = _folded(name)
    if _LONE_AXIS.fullmatch(folded):
        stem = (*name[:-1], "") if isinstance(name, tuple) else ""
        return _NamedCoordinate(stem, folded[0])
    if isinstance(name, tuple):
        return None
    match = _COORDINATE.fullmatch(_without_brackets(name))
    if not match:
        return None
    axis = match["last_axis"] or match["first_axis"]
    return _NamedCoordinate(match["stem"] or match["number"] or "", axis.casefold())


def stem_of(name: Hashable) -> Hashable | None:
    """Return the stem of a point's coordinate, such as "nose" for `nose_x`, or else None."""
    coordinate = _coordinate_of(name)
    if coordinate is None or coordinate.axis == "w":  # only a quaternion has a w
        return None
    return coordinate.stem


def siblings(names: Sequence[Hashable]) -> list[list[int]]:
    """Return the sets of columns whose names differ only in an axis, as ax, ay or velN, velE do.

    Each set holds the first two axes at least, so a name that merely ends in x joins none.
    """
    sets = []
    for axes in _AXIS_SYSTEMS:
        any_axis = "|".join(f"({axis})" for axis in axes)  # the axes are the groups 1, 2 and 3
        # For the text before and after an axis, the column that has each axis between them.
        families: dict[tuple[str, str], dict[int, int]] = {}
        for index, name in enumerate(names):
            text = "/".join(map(str, name)) if isinstance(name, tuple) else str(name)
            for match in re.finditer(any_axis, text, re.IGNORECASE):
                before = text[: match.start()].casefold()
                after = text[match.end() :].casefold()
                family = families.setdefault((before, after), {})
                family[match.lastindex or 0] = index
        sets += [
            sorted(family.values()) for family in families.values() if 1 in family and 2 in family
        ]
    return sets


def quaternion_columns(names: Sequence[Hashable]) -> dict[Hashable, list[int]]:
    """Return, by stem, the sets of four columns that are named like a quaternion's entries.

    Those are names such as `qx` and `quat_0`, and the coordinates of any one stem.
    """
    columns_of_stem: dict[Hashable, list[int]] = {}
    for index, name in enumerate(names):
        match = _QUATERNION_ENTRY.fullmatch(_folded(name))
        coordinate = _coordinate_of(name)
        if match:
            stem_as_spelled = _text(name)[: len(match["stem"])]
            columns_of_stem.setdefault(stem_as_spelled, []).append(index)
        elif coordinate:
            columns_of_stem.setdefault(coordinate.stem, []).append(index)
    return {stem: columns for stem, columns in columns_of_stem.items() if len(columns) == 4}


# Names from the user, and for the user.


def find_column(names: Sequence[Hashable], wanted: Hashable) -> int:
    """Return the column with this name: exactly, or else in any letter case, or without its unit.

    Raises:
        ValueError: If no column has the name, or several do.
    """
    forms: list[Callable[[Hashable], Hashable]] = [
        lambda name: name,
        lambda name: str(name).strip().casefold(),
        _folded,
    ]
    for form in forms:
        matches = [index for index, name in enumerate(names) if form(name) == form(wanted)]
        if len(matches) == 1:
            return matches[0]
        if matches:
            raise ValueError(f"{len(matches)} columns are named {wanted!r}. Rename all but one.")
    raise ValueError(f"No column is named {wanted!r}. There are: {listed(names, most=40)}.")


def suffixed(name: Hashable, suffix: str) -> Hashable:
    """Return a name such as `x_std`. Of several levels, the last that is filled gets the suffix."""
    if not isinstance(name, tuple):
        return f"{name}_{suffix}"
    last = max((i for i, level in enumerate(name) if level != ""), default=0)
    return (*name[:last], f"{name[last]}_{suffix}", *name[last + 1 :])


def listed(names: Sequence[Hashable], most: int = 8) -> str:
    """Return the first names as one phrase, such as "a, b and 3 more"."""
    separator = "; " if any("," in str(name) for name in names) else ", "
    phrase = separator.join(map(str, names[:most]))
    return f"{phrase} and {len(names) - most} more" if len(names) > most else phrase
