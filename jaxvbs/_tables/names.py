"""What a column's name says about it."""

import re
from collections.abc import Hashable, Sequence

_TIME = re.compile(
    r"(t|ts|secs?|seconds|ms|millis|epoch|unix|utc|elapsed|year|zeit|datum|temps|tiempo|fecha"
    r"|date|datetime|(gps|unix|epoch|utc|elapsed|local)?[ _]?time[ _]?(stamp)?)"
    r"([ _](s|secs?|seconds|ms|us|ns|min|h|utc))?"
)
_LATITUDE = re.compile(r"(gps[ _]?)?lat(itude)?([ _](deg|degrees|dd))?")
_LONGITUDE = re.compile(r"(gps[ _]?)?(lon|lng|long|longitude)([ _](deg|degrees|dd))?")
_AXIS = re.compile(r"[xyz]([ _](m|mm|cm|km|px))?")
_LABEL = re.compile(r"|id|index|idx|row|no|n|#|frame|sample|unnamed: \d+|.*[ _]id")


def _bare(name: Hashable) -> str:
    """In lower case, and without a unit in brackets."""
    return re.sub(r"\s*[(\[].*[)\]]$", "", str(name).strip().casefold())


def _matching(pattern: re.Pattern, names: Sequence[Hashable]) -> list[int]:
    return [index for index, name in enumerate(names) if pattern.fullmatch(_bare(name))]


def time_columns(names: Sequence[Hashable]) -> list[int]:
    return _matching(_TIME, names)


def geographic_pair(names: Sequence[Hashable]) -> list[int]:
    """The positions of latitude and longitude, or nothing."""
    pair = _matching(_LATITUDE, names)[:1] + _matching(_LONGITUDE, names)[:1]
    return pair if len(pair) == 2 else []


def value_columns(names: Sequence[Hashable], numeric: Sequence[int]) -> list[int]:
    """The coordinates, if any are named as such. Else the numeric columns that are no labels."""
    coordinates = sorted(geographic_pair(names)) or _matching(_AXIS, names)
    others = set(_matching(_LABEL, names) + time_columns(names))
    return coordinates or [index for index in numeric if index not in others]


def find_column(names: Sequence[Hashable], wanted: Hashable) -> int:
    """The position of a column, by its exact name or else in any letter case."""
    for form in (lambda name: name, lambda name: str(name).strip().casefold(), _bare):
        found = [index for index, name in enumerate(names) if form(name) == form(wanted)]
        if len(found) == 1:
            return found[0]
        if found:
            raise ValueError(f"{len(found)} columns are named {wanted!r}. Rename all but one.")
    raise ValueError(f"No column is named {wanted!r}. There are: {', '.join(map(str, names))}.")
