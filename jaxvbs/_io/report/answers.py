"""A person's questions about a result, answered in plain sentences."""

from collections.abc import Iterator

import numpy as np

from ..._core import Status
from ..tables.concerns import Concern, foremost
from ..tables.digest import Digest
from ..tables.job import Smoothed
from ..tables.names import geographic_pair, listed, without_unit
from ..tables.quantities import amount, counted
from ..tables.summary import by_column, by_track, duration, outlier_count, travel
from ..tables.table import Table
from .axis import Axis
from .views import View

SHOWN = 4
"""Columns whose figures a sentence can hold."""

LOOK = "Needs a look"

UNEVEN = 1.5
"""The noise has a worst place if it rises to so many times its median."""

_DOUBTS = {
    "passes through": "No noise could be told from the motion, so the line just follows the data.",
    "stated accuracy": "The sensor states a far larger error, so the bands may be too narrow.",
    "autocorrelated": "The line misses a pattern in the data, so the bands are too narrow.",
    "misses the data": "The line misses the data. Do not trust it.",
    "too few rows": "There are too few rows to check the result.",
}

_REMARKS = {
    "smoothness": "You asked for another smoothness than was learned, so the bands are rough.",
    "errors last": "The errors last from row to row, so the bands are only a rough guide.",
}
"""These are common in healthy tracks, so they are no reason to look at one."""


def answers(
    table: Table, smoothed: Smoothed, views: list[View], concerning: list[Concern], axis: Axis
) -> Iterator[tuple[str, str]]:
    """Each question with its answer."""
    unit = axis.clock.unit
    if text := needs_a_look(concerning, several=len(smoothed.digests) > 1):
        yield LOOK, text
    digests, tracks = smoothed.digests, by_track(smoothed.digests)
    names = _names(table)
    rows = counted(sum(len(table.tracks[track].rows) for track in tracks), "row")
    span = (
        f" over {amount(duration(digests), unit)}"
        if len(tracks) == 1
        else f" of {len(tracks):,} tracks"
    )
    left = f" Left as they were: {listed(table.left, SHOWN)}." if table.left else ""
    yield "What was done", f"Smoothed {listed(names, SHOWN)} in {rows}{span}.{left}"
    if text := travel(digests, unit):
        yield "How far", f"{text}{', all tracks together' * (len(tracks) > 1)}."
    if horizon := max(view.horizon for view in views):
        length = amount(horizon, unit) if unit else f"{amount(horizon)} in {axis.column}"
        yield (
            "The forecast",
            f"It goes on for {length} after the last row. It is dotted, and shaded "
            "in the plots over time.",
        )
    yield (
        "How noisy",
        f"A measurement is typically off by {sizes(table, digests, 'noise')}. "
        f"{_worst_noise(table, digests, axis)} "
        f"Set aside as outliers: {counted(outlier_count(digests), 'row')}.",
    )
    gaps = [gap for one in digests for gap in one.gaps]
    inside = ""
    if gaps:
        inside = f" In a gap it is a dashed guess; the longest is {amount(max(gaps), unit)}."
    yield (
        "How good",
        f"The smoothed line should be off by about {sizes(table, digests, 'error')}.{inside}",
    )
    troubled = list(dict.fromkeys(table.tracks[one.track].label for one, _ in concerning))
    if len(tracks) == 1:
        sound = "The other checks" if concerning else "The checks"
        trust = doubt(digests) or f"{sound} found nothing wrong."
    else:
        trust = (
            f"Gave trouble: {listed(troubled)}. The table says why."
            if troubled
            else "None of the smoothed tracks gave trouble."
        )
    drift = "A slow drift of the sensor would not show in the data, and may come on top."
    yield "How far to trust it", f"{trust} {drift}"
    if failures := smoothed.failures:
        more = f" So are {len(failures) - 1:,} more." * (len(failures) > 1)
        yield "Not smoothed", failures[0] + more


def needs_a_look(concerning: list[Concern], *, several: bool) -> str:
    """The first few series with their reasons. A lone one's failed check is told elsewhere."""
    named = [concern for concern in foremost(concerning) if several or concern.reasons]
    sentences = []
    for one, reasons in named[:SHOWN]:
        why = f"{reasons}." if reasons else _lowered(doubt([one]))
        sentences.append(f"{one.label or 'The data'}: {why}")
    if rest := named[SHOWN:]:
        sentences.append(f"Also {listed([one.label for one, _ in rest])}.")
    return " ".join(sentences)


def _lowered(sentence: str) -> str:
    return sentence[:1].lower() + sentence[1:]


def _worst_noise(table: Table, digests: list[Digest], axis: Axis) -> str:
    """Where the noise was largest beside its column's median, as the columns' units differ."""
    usual = {i: np.median([f.noise for f in all_]) for i, all_ in by_column(digests).items()}
    peaks = [(one, index) for one in digests for index in one.columns if usual[index] > 0]
    if not peaks:
        return ""
    one, index = max(peaks, key=lambda peak: peak[0].columns[peak[1]].most / usual[peak[1]])
    figures = one.columns[index]
    size = amount(figures.most, table.units[index], 2)
    if index not in _place(table) and len(table.columns) > 1:
        size += f" in {without_unit(table.names[index])}"
    if figures.most < UNEVEN * usual[index]:
        return f"That is about the same throughout, and at worst {size}."
    track = table.tracks[one.track].label
    where = f"for {track} " if track else ""
    return f"It was worst {where}near {axis.moment(figures.worst_time)}, at {size}."


def _place(table: Table) -> list[int]:
    """The columns of latitude and longitude, if they are smoothed."""
    return [table.columns[i] for i in geographic_pair([table.names[i] for i in table.columns])]


def doubt(digests: list[Digest], *, remarks: bool = True) -> str:
    """The gravest, of one track."""
    if any(one.status not in (Status.CONVERGED, Status.POOR_FIT) for one in digests):
        return "The estimates did not settle. Do not trust them."
    for key, text in (_DOUBTS | _REMARKS if remarks else _DOUBTS).items():
        if own := [one for one in digests if key in one.verdict]:
            names = [figures.name for one in own for figures in one.columns.values()]
            return (
                text
                if len(own) == len(digests)
                else f"For {listed(names, SHOWN)}: {_lowered(text)}"
            )
    return ""


def _names(table: Table) -> list[str]:
    pair = _place(table)
    names = ("the position" if i in pair else without_unit(table.names[i]) for i in table.columns)
    return list(dict.fromkeys(names))


def sizes(table: Table, digests: list[Digest], figure: str) -> str:
    """Each column's median, in its unit. A position has one for both directions."""
    columns, found = by_column(digests), dict[str, tuple[str, list[float]]]()
    pair = _place(table)
    for index, own in columns.items():
        name = "each direction" if index in pair else without_unit(table.names[index])
        found.setdefault(name, (table.units[index], []))[1].extend(getattr(f, figure) for f in own)
    texts = [
        f"{amount(np.median(values), unit, 2)} in {name}" for name, (unit, values) in found.items()
    ]
    return listed(texts, SHOWN)
