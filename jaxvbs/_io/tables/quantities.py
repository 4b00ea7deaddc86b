"""Numbers with their units, as a person would say them, for the summary and the report."""

from typing import NamedTuple

import numpy as np


class _LargerUnit(NamedTuple):
    name: str
    size: int  # in the smaller unit
    fewest: int  # it is used from this many on: "90 s", but "2 min"


_LARGER_UNITS = {
    "m": _LargerUnit("km", size=1000, fewest=1),
    "s": _LargerUnit("min", size=60, fewest=2),
    "min": _LargerUnit("h", size=60, fewest=2),
    "h": _LargerUnit("days", size=24, fewest=2),
}

_KM_PER_HOUR = 3.6
"""One metre a second, in km/h."""


def amount(value: float, unit: str = "", digits: int = 3) -> str:
    """Return a value to so many significant digits, such as "1.23 km" for 1234 m.

    Many metres or seconds are given in a larger unit. Numbers from a thousand to a billion get
    separators, and no exponent.
    """
    larger = _LARGER_UNITS.get(unit)
    if larger is not None and abs(value) >= larger.size * larger.fewest:
        return amount(value / larger.size, larger.name, digits)
    rounded = float(f"{value:.{digits}g}")
    number = f"{rounded:,.0f}" if 1000 <= abs(rounded) < 1e9 else f"{rounded:g}"
    return number + unit if unit == "°" else f"{number} {unit}".rstrip()


def counted(count: int, noun: str) -> str:
    """Return a phrase such as "1 row" or "1,200 rows"."""
    plural_ending = "" if count == 1 else "s"
    return f"{count:,} {noun}{plural_ending}"


def mean_speed(metres: float, duration: float, time_unit: str) -> str:
    """Return the speed in m/s and km/h, or "" if it is unknown or the times are not seconds."""
    if time_unit != "s" or not duration or np.isnan(metres):
        return ""
    return f"{amount(metres / duration)} m/s ({amount(_KM_PER_HOUR * metres / duration)} km/h)"
