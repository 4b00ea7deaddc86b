"""Which series need a look: by their own checks, and beside the same columns of the other tracks.

A fit can be sound and its data useless. Random fixes are just a very noisy sensor to the smoother,
and only the other tracks show that the sensor should be a thousand times better.
"""

import collections
import math
import statistics
from collections.abc import Hashable, Iterable, Iterator
from typing import NamedTuple

from .digest import Digest
from .names import geographic_pair, without_unit
from .quantities import amount
from .table import Table

SCATTER = 3
"""A figure stands out only beyond so many robust deviations of the tracks' logarithms of it, so
that tracks which all differ from each other are not named."""

FEWEST_ROWS = 5
"""A share of fewer rows than this is chance."""

MANY_OUTLIERS = 0.15
"""Such a share of the measurements needs a look, whatever the other tracks have."""


class Measure(NamedTuple):
    """A figure by which series are compared, and the factors by which it may differ harmlessly."""

    words: str  # with a place for the figure
    higher: float
    lower: float = math.inf
    floor: float = 0.0  # is added to both sides of the ratio, as a share is often zero


NOISE = Measure("its noise{of} is {figure}", higher=3, lower=30)
PEAK_NOISE = Measure("its noise{of} reaches {figure}", higher=10)
OUTLIERS = Measure("{figure} of its measurements are outliers", higher=3, floor=0.02)
MISSING = Measure("{figure} of its values are missing", higher=3, floor=0.03)
IN_GAPS = Measure("{figure} of its time lies in gaps", higher=3, floor=0.05)
SPEED = Measure("it covers {figure}", higher=5, lower=10)

CONSEQUENCES = (NOISE, PEAK_NOISE), (NOISE, SPEED), (MISSING, IN_GAPS), (OUTLIERS, IN_GAPS)
"""Where the first of a pair stands out, the second goes without saying."""

Key = tuple[Measure, Hashable]
"""A measure, and the columns that it is of."""


class Oddity(NamedTuple):
    key: Key
    figure: float
    usual: float
    excess: float  # the factor by which it lies beyond what is harmless


class Concern(NamedTuple):
    digest: Digest
    reasons: str  # how it differs from what is usual; empty if only its own checks failed


class Peers:
    """What is usual for each figure among these series."""

    def __init__(self, digests: Iterable[Digest]) -> None:
        logarithms = collections.defaultdict(list)
        tracks = set()
        for one in digests:
            tracks.add(one.track)
            for key, figure in _figures(one):
                logarithms[key].append(_logarithm(key[0], figure))
        self._usual: dict[Key, tuple[float, float]] = {}
        for key, values in logarithms.items() if len(tracks) > 1 else ():
            # The lower median takes the better of two tracks for the usual one.
            middle = statistics.median_low(values)
            deviation = 1.48 * statistics.median_low(abs(value - middle) for value in values)
            self._usual[key] = middle, SCATTER * deviation

    def oddities(self, one: Digest) -> list[Oddity]:
        """The figures in which this series stands out, the gravest first."""
        oddities = []
        for key, figure in _figures(one):
            measure = key[0]
            usual, excess = self._compare(key, figure)
            if measure in (OUTLIERS, MISSING) and figure * one.rows < FEWEST_ROWS:
                continue
            if measure is OUTLIERS and excess <= 1:
                usual = math.nan
                excess = figure / MANY_OUTLIERS
            if excess > 1:
                oddities.append(Oddity(key, figure, usual, excess))
        return sorted(oddities, key=lambda oddity: -oddity.excess)

    def _compare(self, key: Key, figure: float) -> tuple[float, float]:
        """The usual figure, and how many times this one lies beyond what is harmless."""
        if key not in self._usual:
            return math.nan, 0.0
        measure = key[0]
        middle, scatter = self._usual[key]
        offset = _logarithm(measure, figure) - middle
        harmless = math.log(measure.higher if offset > 0 else measure.lower)
        usual = max(math.exp(middle) - measure.floor, 0.0)
        return usual, math.exp(abs(offset) - max(harmless, scatter))


def concerns(table: Table, digests: list[Digest], unit: str) -> list[Concern]:
    """The series that need a look. Those that stand out most come first.

    `unit` is that of the times.
    """
    peers = Peers(digests)
    judged = [(one, peers.oddities(one)) for one in digests]
    judged = [(one, oddities) for one, oddities in judged if oddities or one.troubled]
    judged.sort(key=lambda pair: -pair[1][0].excess if pair[1] else 0)
    return [Concern(one, _reasons(table, oddities, unit)) for one, oddities in judged]


def foremost(concerning: list[Concern]) -> list[Concern]:
    """Those to name first: the ones that stand out, or if none does, those that fail a check."""
    return [concern for concern in concerning if concern.reasons] or concerning


def _logarithm(measure: Measure, figure: float) -> float:
    return math.log(max(figure + measure.floor, 1e-100))


def _figures(one: Digest) -> Iterator[tuple[Key, float]]:
    for index, figures in one.columns.items():
        yield (NOISE, index), figures.noise
        yield (PEAK_NOISE, index), figures.most
    signal = tuple(one.columns)
    yield (OUTLIERS, signal), len(one.outlier_rows) / max(one.measured_rows, 1)
    yield (MISSING, signal), one.missing / (one.rows * len(signal))
    if duration := one.span[1] - one.span[0]:
        yield (IN_GAPS, signal), min(sum(one.gaps) / duration, 1)
    if one.travel and one.travel.duration:
        yield (SPEED, signal), one.travel.distance / one.travel.duration


def _reasons(table: Table, oddities: list[Oddity], unit: str) -> str:
    """The gravest oddity of each kind, but none that only follows from another."""
    gravest: dict[Measure, Oddity] = {}
    for oddity in oddities:
        gravest.setdefault(oddity.key[0], oddity)
    for cause, effect in CONSEQUENCES:
        if cause in gravest:
            gravest.pop(effect, None)
    return "; ".join(_in_words(table, oddity, unit) for oddity in gravest.values())


def _in_words(table: Table, oddity: Oddity, time_unit: str) -> str:
    measure, column = oddity.key

    def spelled(figure: float) -> str:
        if isinstance(column, int):
            return amount(figure, table.units[column], 2)
        if measure is not SPEED:
            return f"{figure:.0%}"
        if time_unit == "s":
            return f"{amount(3600 * figure, 'm', 2)} an hour"
        return f"{amount(figure, 'm', 2)} in a unit of time"

    of_column = ""
    if isinstance(column, int):
        place = geographic_pair([table.names[i] for i in table.columns])
        if table.columns.index(column) not in place:
            of_column = f" in {without_unit(table.names[column])}"
    text = measure.words.format(of=of_column, figure=spelled(oddity.figure))
    return text if math.isnan(oddity.usual) else f"{text}, where {spelled(oddity.usual)} is usual"
