"""What a column's name says about it."""

import re
from collections.abc import Callable, Hashable, Sequence

_TIME = re.compile(
    r"(t|ts|secs?|seconds|ms|millis|epoch|unix|utc|elapsed|year|zeit|datum|temps|tiempo|fecha"
    r"|date|datetime|(gps|unix|epoch|utc|elapsed|local)?[ _]?time[ _]?(stamp)?)"
    r"([ _](s|secs?|seconds|ms|us|ns|min|h|utc))?"
)
_LATITUDE = re.compile(r"(gps[ _]?)?lat(itude)?([ _](deg|degrees|dd))?")
_LONGITUDE = re.compile(r"(gps[ _]?)?(lon|lng|long|longitude)([ _](deg|degrees|dd))?")
_AXIS = re.compile(r"[xyz]([ _](m|mm|cm|km|px))?")
_LABEL = re.compile(r"|id|index|idx|row|no|n|#|frame|sample|unnamed: \d+|.*[ _]id")
_IDENTITY = re.compile(
    r"(.*[ _.-])?(id|identifier)|(track|trip|animal|individual|subject|tag|device|vehicle|object"
    r"|particle|user|ship|bird|fish)([ _.-]?(id|name|no|number))?|mmsi"
)
_ANGLE = re.compile(
    r"((true|mag(netic)?|compass|gps|wind)[ _]?)?(heading|hdg|bearing|course|cog|azimuth|yaw"
    r"|dir(ection)?)([ _](deg|degrees|rad|radians))?|wdir|compass"
)
_PART = re.compile(r"(?:(.*)[ _.-])?[xyz]|[xyz]_?(\d+)")
_QUALITY = re.compile(
    r"(?:(.*?)[ _.-])??(?:(?P<likelihood>likelihood|confidence)|(?:(?:horizontal|gps|location|h)"
    r"[ _-]?)?accuracy|h_?acc|eph|(?:gps[ _:-]?)?hdop|error[ _-]?radius)(?:_m)?"
)

_BRACKETS = re.compile(r"\s*[(\[](.*)[)\]]$")
_LENGTH = re.compile(r"|[kcmµμun]?m|met(er|re)s?|px|pixels?|ft|feet|in|mi")
_DEGREES = re.compile(r"°?\s*[cfk]|deg ?[cf]|celsius|kelvin")


def _text(name: Hashable) -> str:
    """Under several header rows, the last that is filled says what a column is."""
    if isinstance(name, tuple):
        name = next((level for level in name[::-1] if level != ""), "")
    return str(name).strip()


def _bare(name: Hashable) -> str:
    """In lower case, and without a unit in brackets."""
    return _BRACKETS.sub("", _text(name).casefold())


def unit_of(name: Hashable) -> str:
    text = _text(name).casefold()
    match = _BRACKETS.search(text) or re.search(r"[ _](deg|degrees|rad|radians)$", text)
    return match[1].strip() if match else ""


def suffixed(name: Hashable, suffix: str) -> Hashable:
    if not isinstance(name, tuple):
        return f"{name}_{suffix}"
    last = max((i for i, level in enumerate(name) if level != ""), default=0)
    return (*name[:last], f"{name[last]}_{suffix}", *name[last + 1 :])


def _matching(pattern: re.Pattern, names: Sequence[Hashable]) -> list[int]:
    return [index for index, name in enumerate(names) if pattern.fullmatch(_bare(name))]


def time_columns(names: Sequence[Hashable], *, dated: bool = False) -> list[int]:
    """Those named like a time. If the table is `dated` anyway, T is a temperature."""
    return [
        index
        for index in _matching(_TIME, names)
        if not _DEGREES.fullmatch(unit_of(names[index]))
        and not (dated and _BRACKETS.sub("", _text(names[index])) == "T")
    ]


def choose_clock(
    names: Sequence[Hashable], dated: list[int], free: list[int], distinct: Callable[[int], int]
) -> int | None:
    """Among the `free` columns, that with the most `distinct` times. Dates win a tie."""
    named = [i for i in time_columns(names, dated=bool(dated)) if i in free]
    candidates = sorted(dated, key=lambda i: i not in named) + named
    return max(candidates, key=distinct, default=None)


def geographic_pair(names: Sequence[Hashable]) -> list[int]:
    """The positions of latitude and longitude, or nothing."""
    pair = _matching(_LATITUDE, names)[:1] + _matching(_LONGITUDE, names)[:1]
    return pair if len(pair) == 2 else []


def value_columns(
    names: Sequence[Hashable], numeric: Sequence[int], *, dated: bool = False
) -> list[int]:
    """The coordinates, if any are named as such. Else the numeric columns that are no labels."""
    axes = [i for i in _matching(_AXIS, names) if _LENGTH.fullmatch(unit_of(names[i]))]
    others = set(_matching(_LABEL, names) + time_columns(names, dated=dated))
    plain = [i for i in numeric if i not in others]
    measured = [i for i in plain if not quality_of(names[i])] or plain
    return sorted(geographic_pair(names)) or axes or measured


def position_pair(names: Sequence[Hashable]) -> list[int]:
    """The positions of east and north, or of x and y, or nothing."""
    axes = [
        re.sub(r"^.*[ _.-](?=[xy]$)|[ _]?\d+$| ?_?(m|mm|cm|km|px)$", "", _bare(n)) for n in names
    ]
    planar = [axes.index(axis) for axis in "xy" if axis in axes]
    return geographic_pair(names)[::-1] or (planar if len(planar) == 2 else [])


def stem_of(name: Hashable) -> Hashable | None:
    """What the coordinates of one point share, as nose_x and nose_y do; None for other columns."""
    if isinstance(name, tuple):
        return (*name[:-1], "") if _AXIS.fullmatch(_bare(name[-1])) else None
    if _AXIS.fullmatch(_bare(name)):
        return ""
    match = _PART.fullmatch(_bare(name))
    return _text(name)[slice(*match.span(match.lastindex or 0))] if match else None


def quality_of(name: Hashable) -> tuple[Hashable, str] | None:
    """The stem that a column speaks of, and whether it is an accuracy or a likelihood."""
    if not (match := _QUALITY.fullmatch(_bare(name))):
        return None
    nested = isinstance(name, tuple) and name[-1] != ""
    stem = (*name[:-1], "") if nested else _text(name)[: len(match[1] or "")]  # type: ignore[index]
    return stem, "likelihood" if match["likelihood"] else "accuracy"


def elevation_column(names: Sequence[Hashable]) -> list[int]:
    return _matching(re.compile(r"ele(vation)?|alt(itude)?"), names)[:1]


def is_angle(name: Hashable) -> bool:
    return bool(_ANGLE.fullmatch(_bare(name)))


def is_identity(name: Hashable) -> bool:
    return bool(_IDENTITY.fullmatch(_bare(name)))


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
    raise ValueError(f"No column is named {wanted!r}. There are: {', '.join(map(str, names))}.")
