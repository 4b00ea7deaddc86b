"""Figures as a person would say them."""

import numpy as np


def amount(value: float, unit: str = "", digits: int = 3) -> str:
    """To so many digits, and in km or hours where metres or seconds would be many."""
    larger = {"m": ("km", 1000, 1), "s": ("min", 60, 2), "min": ("h", 60, 2), "h": ("days", 24, 2)}
    if unit in larger and abs(value) >= larger[unit][1] * larger[unit][2]:
        return amount(value / larger[unit][1], larger[unit][0], digits)
    rounded = float(f"{value:.{digits}g}")
    text = f"{rounded:,.0f}" if 1000 <= abs(rounded) < 1e9 else f"{rounded:g}"
    return text + unit if unit == "°" else f"{text} {unit}".rstrip()


def counted(count: int, noun: str) -> str:
    return f"{count:,} {noun}{'s' * (count != 1)}"


def pace(distance: float, duration: float, unit: str) -> str:
    """Empty unless the times are seconds."""
    if unit != "s" or not duration or np.isnan(distance):
        return ""
    return f"{amount(distance / duration)} m/s ({amount(3.6 * distance / duration)} km/h)"
