"""Which series need a look: by their own checks, and beside the same columns of the other tracks.

A fit can be sound and its data useless. Random fixes are just a very noisy sensor to the smoother,
and only the other tracks show that the sensor should be a thousand times better.

Each series has a few figures, such as its noise and its share of outliers. They are compared over
the tracks on a logarithmic scale. With z = log(figure + floor), its median m over the tracks, and
its robust standard deviation s = 1.48 median |z − m|, a figure stands out if

    excess = exp(|z − m| − max(log harmless, 3 s)) > 1.

The floor and the harmless factor belong to the figure's `Measure`. The summary, the picture and the
report name these series first. `docs/command.md` lists the limits for users.
"""

import collections
import math
import statistics
from collections.abc import Iterable, Iterator
from typing import NamedTuple

from .digest import Digest
from .names import geographic_pair, without_unit
from .quantities import amount
from .table import Table

DEVIATIONS = 3
"""A figure stands out only beyond so many robust deviations of the tracks' logarithms of it, so
that tracks which all differ from each other are not named."""

MAD_TO_STD = 1.48
"""A Gaussian's standard deviation, divided by its median absolute deviation."""

FEWEST_ROWS = 5
"""A share of outliers or of missing values that comes to fewer rows than this may be chance."""

MANY_OUTLIERS = 0.15
"""A larger share of outliers than this needs a look, whatever the other tracks have."""

SMALLEST_FIGURE = 1e-100
"""It stands in for a figure of zero, such as a stuck sensor's noise, which has no logarithm."""

SPELLED_DIGITS = 2
"""The significant digits of a figure in a reason."""


class Measure(NamedTuple):
    """A kind of figure by which series are compared, and how far it may differ harmlessly.

    Attributes:
        template: The reason in words, with the fields `figure` and, for one column, `in_column`.
        higher: The factor by which a figure may exceed the usual one.
        lower: The factor by which it may fall short of the usual one.
        floor: It is added to both figures before their ratio is taken, as a share is often zero.
    """

    template: str
    higher: float
    lower: float = math.inf
    floor: float = 0.0


NOISE = Measure("its noise{in_column} is {figure}", higher=3, lower=30)
PEAK_NOISE = Measure("its noise{in_column} reaches {figure}", higher=10)
OUTLIERS = Measure("{figure} of its measurements are outliers", higher=3, floor=0.02)
MISSING = Measure("{figure} of its values are missing", higher=3, floor=0.03)
IN_GAPS = Measure("{figure} of its time lies in gaps", higher=3, floor=0.05)
SPEED = Measure("it covers {figure}", higher=5, lower=10)

CONSEQUENCES = ((NOISE, PEAK_NOISE), (NOISE, SPEED), (MISSING, IN_GAPS), (OUTLIERS, IN_GAPS))
"""Pairs of a cause and its effect. Where the cause stands out, the effect is not mentioned."""

Subject = int | tuple[int, ...]
"""What a figure describes, by position in the table: one column, or all those of a signal."""


class Oddity(NamedTuple):
    """A figure in which one series stands out.

    Attributes:
        measure: What kind of figure it is.
        subject: The column or the signal that it describes.
        figure: Its value in this series.
        usual: Its value in the median track, or NaN if it stands out without a comparison.
        excess: The factor by which it lies beyond what is harmless, which is above 1.
    """

    measure: Measure
    subject: Subject
    figure: float
    usual: float
    excess: float


class Concern(NamedTuple):
    """A series that needs a look.

    Attributes:
        digest: The series' figures.
        reasons: How it differs from what is usual. It is empty if only its own checks failed.
    """

    digest: Digest
    reasons: str


class Peers:
    """What is usual for each figure among these series. A lone track has no usual figures."""

    def __init__(self, digests: Iterable[Digest]) -> None:
        logarithms: dict[tuple[Measure, Subject], list[float]] = collections.defaultdict(list)
        tracks = set()
        for digest in digests:
            tracks.add(digest.track)
            for measure, subject, figure in _figures(digest):
                logarithms[measure, subject].append(_logarithm(measure, figure))
        self._median_and_deviation: dict[tuple[Measure, Subject], tuple[float, float]] = {}
        if len(tracks) > 1:
            for key, values in logarithms.items():
                self._median_and_deviation[key] = _median_and_deviation(values)

    def oddities(self, digest: Digest) -> list[Oddity]:
        """Return the figures in which this series stands out, the gravest first."""
        oddities = []
        for measure, subject, figure in _figures(digest):
            usual, excess = self._compare(measure, subject, figure)
            if measure in (OUTLIERS, MISSING) and figure * digest.rows < FEWEST_ROWS:
                continue
            if measure is OUTLIERS and excess <= 1:  # there may still be too many
                usual = math.nan
                excess = figure / MANY_OUTLIERS
            if excess > 1:
                oddities.append(Oddity(measure, subject, figure, usual, excess))
        return sorted(oddities, key=lambda oddity: -oddity.excess)

    def _compare(self, measure: Measure, subject: Subject, figure: float) -> tuple[float, float]:
        """Return the usual figure and this one's excess, or NaN and 0 if nothing is usual."""
        if (measure, subject) not in self._median_and_deviation:
            return math.nan, 0.0
        median, deviation = self._median_and_deviation[measure, subject]
        offset = _logarithm(measure, figure) - median
        harmless_factor = measure.higher if offset > 0 else measure.lower
        allowed_offset = max(math.log(harmless_factor), DEVIATIONS * deviation)
        usual = max(math.exp(median) - measure.floor, 0.0)
        return usual, math.exp(abs(offset) - allowed_offset)


def concerns(table: Table, digests: list[Digest], unit: str) -> list[Concern]:
    """Return the series that need a look. `unit` is that of the times.

    Those that stand out come first, by their largest excess. Those that only fail their own checks
    follow, in their given order.
    """
    peers = Peers(digests)
    standing_out = []
    only_troubled = []
    for digest in digests:
        oddities = peers.oddities(digest)
        if oddities:
            concern = Concern(digest, _reasons(table, oddities, unit))
            standing_out.append((oddities[0].excess, concern))
        elif digest.troubled:
            only_troubled.append(Concern(digest, reasons=""))
    standing_out.sort(key=lambda excess_and_concern: -excess_and_concern[0])
    return [concern for _, concern in standing_out] + only_troubled


def foremost(concerning: list[Concern]) -> list[Concern]:
    """Return the series that stand out, or if none does, those that fail their own checks."""
    return [concern for concern in concerning if concern.reasons] or concerning


def _figures(digest: Digest) -> Iterator[tuple[Measure, Subject, float]]:
    """Yield each figure by which a series is compared, after its measure and its subject."""
    for column, figures in digest.columns.items():
        yield NOISE, column, figures.noise
        yield PEAK_NOISE, column, figures.most
    signal = tuple(digest.columns)
    yield OUTLIERS, signal, len(digest.outlier_rows) / max(digest.measured_rows, 1)
    yield MISSING, signal, digest.missing / (digest.rows * len(signal))
    first_time, last_time = digest.span
    duration = last_time - first_time
    if duration:
        # The gaps of different columns may overlap, and so add up to more than the duration.
        yield IN_GAPS, signal, min(sum(digest.gaps) / duration, 1)
    if digest.travel and digest.travel.duration:
        yield SPEED, signal, digest.travel.distance / digest.travel.duration


def _logarithm(measure: Measure, figure: float) -> float:
    return math.log(max(figure + measure.floor, SMALLEST_FIGURE))


def _median_and_deviation(values: list[float]) -> tuple[float, float]:
    """Return the lower median, and a robust standard deviation about it.

    The lower median takes the better of two tracks for the usual one.
    """
    median = statistics.median_low(values)
    absolute_deviation = statistics.median_low(abs(value - median) for value in values)
    return median, MAD_TO_STD * absolute_deviation


def _reasons(table: Table, oddities: list[Oddity], time_unit: str) -> str:
    """Return the gravest oddity of each measure in words, but none that follows from another.

    The oddities must be sorted, with the gravest first.
    """
    gravest: dict[Measure, Oddity] = {}
    for oddity in oddities:
        gravest.setdefault(oddity.measure, oddity)
    for cause, effect in CONSEQUENCES:
        if cause in gravest:
            gravest.pop(effect, None)
    return "; ".join(_in_words(table, oddity, time_unit) for oddity in gravest.values())


def _in_words(table: Table, oddity: Oddity, time_unit: str) -> str:
    """Return a reason such as "its noise in depth is 40 m, where 2 m is usual"."""

    def spelled(figure: float) -> str:
        if isinstance(oddity.subject, int):  # a noise, in its column's unit
            return amount(figure, table.units[oddity.subject], SPELLED_DIGITS)
        if oddity.measure is not SPEED:
            return f"{figure:.0%}"
        if time_unit == "s":
            return f"{amount(3600 * figure, 'm', SPELLED_DIGITS)} an hour"
        return f"{amount(figure, 'm', SPELLED_DIGITS)} in a unit of time"

    in_column = _in_column(table, oddity.subject)
    reason = oddity.measure.template.format(in_column=in_column, figure=spelled(oddity.figure))
    if math.isnan(oddity.usual):
        return reason
    return f"{reason}, where {spelled(oddity.usual)} is usual"


def _in_column(table: Table, subject: Subject) -> str:
    """Return words such as " in depth", or none for a whole signal, a latitude or a longitude."""
    if not isinstance(subject, int):
        return ""
    place = geographic_pair([table.names[i] for i in table.columns])
    if table.columns.index(subject) in place:
        return ""
    return f" in {without_unit(table.names[subject])}"
