"""A person's questions about a result, answered in plain sentences."""

from collections.abc import Iterator

import numpy as np

from ..._core import Status
from ..tables.digest import Digest
from ..tables.job import Smoothed
from ..tables.names import geographic_pair, listed, without_unit
from ..tables.quantities import amount, counted
from ..tables.summary import by_column, by_track, duration, travel
from ..tables.table import Table

SHOWN = 4
"""Columns whose figures a sentence can hold."""

_DOUBTS = {
    "passes through": "No noise could be told from the motion, so the line just follows the data.",
    "stated accuracy": "The sensor states a far larger error, so the bands may be too narrow.",
    "autocorrelated": "The line misses a pattern in the data, so the bands are too narrow.",
    "misses the data": "The line misses the data. Do not trust it.",
    "too few rows": "There are too few rows to check the result.",
    "smoothness": "You asked for another smoothness than was learned, so the bands are rough.",
    "errors last": "The errors last from row to row, so the bands are only a rough guide.",
}


def answers(table: Table, smoothed: Smoothed, unit: str) -> Iterator[tuple[str, str]]:
    """`unit` is that of the times."""
    digests, tracks = smoothed.digests, by_track(smoothed.digests)
    names = _names(table, [*table.columns])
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
    outliers = counted(sum(one.outliers for one in digests), "measurement")
    yield (
        "How noisy",
        f"A measurement is typically off by {sizes(table, digests, 'noise')}. "
        f"Set aside as outliers: {outliers}.",
    )
    gaps = [gap for one in digests for gap in one.gaps]
    inside = f" In gaps its band widens; the longest is {amount(max(gaps), unit)}." if gaps else ""
    yield (
        "How good",
        f"The smoothed line should be off by about {sizes(table, digests, 'error')}.{inside}",
    )
    troubled = [
        table.tracks[track].label
        for track, own in tracks.items()
        if any(one.troubled for one in own)
    ]
    if len(tracks) == 1:
        trust = doubt(digests) or "The checks found nothing wrong."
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


def doubt(digests: list[Digest]) -> str:
    """The gravest, of one track."""
    if any(one.status not in (Status.CONVERGED, Status.POOR_FIT) for one in digests):
        return "The estimates did not settle. Do not trust them."
    for key, text in _DOUBTS.items():
        if own := [one for one in digests if key in one.verdict]:
            names = [figures.name for one in own for figures in one.columns.values()]
            return (
                text
                if len(own) == len(digests)
                else f"For {listed(names, SHOWN)}: {text[0].lower()}{text[1:]}"
            )
    return ""


def _names(table: Table, columns: list[int]) -> list[str]:
    pair = [columns[i] for i in geographic_pair([table.names[i] for i in columns])]
    return list(
        dict.fromkeys(
            "the position" if i in pair else without_unit(table.names[i]) for i in columns
        )
    )


def sizes(table: Table, digests: list[Digest], figure: str) -> str:
    """Each column's median, in its unit. A position has one for both directions."""
    columns, found = by_column(digests), dict[str, tuple[str, list[float]]]()
    pair = [[*columns][i] for i in geographic_pair([table.names[i] for i in columns])]
    for index, own in columns.items():
        name = "each direction" if index in pair else without_unit(table.names[index])
        found.setdefault(name, (table.units[index], []))[1].extend(getattr(f, figure) for f in own)
    texts = [
        f"{amount(np.median(values), unit, 2)} in {name}" for name, (unit, values) in found.items()
    ]
    return listed(texts, SHOWN)
