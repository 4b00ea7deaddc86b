"""The fit of a table, in words."""

import collections
from collections.abc import Iterable, Iterator

import numpy as np

from ..._core import as_lasting
from ..._core.smoother.posterior import describe
from ..._learning.parameters import discount_of
from .concerns import concerns, foremost
from .digest import Digest, Figures
from .fitting import Recipe
from .job import Smoothed
from .names import geographic_pair, listed
from .quantities import amount, counted
from .table import Table
from .track import Track
from .travel import Travel

LISTED = 8

Line = tuple[str, str]


def as_text(lines: Iterable[Line]) -> str:
    return "\n".join(f"{topic:<10}{text}" for topic, text in lines)


def by_track(digests: list[Digest]) -> dict[int, list[Digest]]:
    tracks = collections.defaultdict(list)
    for one in digests:
        tracks[one.track].append(one)
    return tracks


def by_column(digests: list[Digest]) -> dict[int, list[Figures]]:
    columns = collections.defaultdict(list)
    for one in digests:
        for index, figures in one.columns.items():
            columns[index].append(figures)
    return columns


def duration(digests: list[Digest]) -> float:
    """Of one track."""
    return max(one.span[1] for one in digests) - min(one.span[0] for one in digests)


def summarise(
    table: Table, smoothed: Smoothed, recipe: Recipe, clock: str, unit: str = ""
) -> Iterator[Line]:
    """`clock` names the times, and `unit` is theirs if it is known."""
    digests, tracks = smoothed.digests, by_track(smoothed.digests)
    rows = [len(table.tracks[track].rows) for track in tracks]
    yield from _to_look_at(table, digests, unit)
    if len(tracks) == 1:
        yield (
            "Time",
            f"{clock}: {counted(rows[0], 'row')} over {amount(duration(digests), unit, 4)}",
        )
    else:
        yield "Time", f"{clock}: from {min(rows)} to {max(rows)} rows in a track"
    names = [table.names[i] for i in table.columns]
    yield "Smoothed", listed(names) + ", with the place in metres" * bool(geographic_pair(names))
    if table.left:
        yield "Left", f"as they were: {listed(table.left, 2 * LISTED)}"
    if len(digests) > 1:
        labels = [one.label for one in digests]
        yield "Series", f"{len(labels)}, each smoothed on its own: {listed(labels)}"
    yield from _model(smoothed.kept, recipe, unit, alone=len(digests) == 1)
    yield from _noise(table, digests)
    outliers = outlier_count(digests)
    yield "Outliers", f"{outliers} ({outliers / sum(rows):.1%} of the rows)"
    gaps = [gap for one in digests for gap in one.gaps]
    longest = f", the longest {amount(max(gaps), unit)}" if gaps else ""
    yield "Gaps", f"{len(gaps)}{longest}; {sum(one.missing for one in digests)} missing values"
    if text := travel(digests, unit):
        yield "Distance", text
    yield from _verdicts(digests)
    yield "Drift", _drift(recipe)
    notes = dict.fromkeys(note for one in digests for note in one.notes)
    yield from (("Note", note) for note in list(notes)[:LISTED])


def outlier_count(digests: list[Digest]) -> int:
    """The rows in which any series has an outlier, as the output's `outlier` marks them."""
    return len(np.unique(np.concatenate([one.outlier_rows for one in digests])))


def travel(digests: list[Digest], unit: str) -> str:
    """How far and how fast, if they are places on Earth."""
    parts = [one.travel for one in digests if one.travel]
    return Travel.total(parts).in_words(unit) if parts else ""


def _to_look_at(table: Table, digests: list[Digest], unit: str) -> Iterator[Line]:
    named = foremost(concerns(table, digests, unit))
    if named and not named[0].reasons:
        if len(digests) > 1:
            yield "Look at", f"{listed([one.label for one, _ in named])}: see Intervals, below"
        return
    for one, reasons in named[:LISTED]:
        yield "Look at", f"{one.label or 'the data'}: {reasons}"
    if rest := named[LISTED:]:
        yield "Look at", f"also {listed([one.label for one, _ in rest])}"


def _model(kept: list[Track], recipe: Recipe, unit: str, *, alone: bool) -> Iterator[Line]:
    track = kept[0]
    asked = f", smoothness {track.smoothness:g}" if track.smoothness != 1 else ""
    asked += ", with the stated accuracy" * any(t.series.accuracy is not None for t in kept)
    yield "Model", getattr(track.model, "name", "your own") + asked + ", tuned" * recipe.tuned
    if not alone:
        return
    if recipe.tuned:
        Q, R = (discount_of(noise) for noise in (track.model.Q, track.model.R))
        yield "Tuned", f"discounts: Q {Q:.4f}, R {R:.4f}"
    if (found := track.posterior._findings) is None:
        return
    for i, name in enumerate(track.series.names):
        rough = found.report.rough[i] > 0
        path = "a rough path, whose rate is only a trend" if rough else "a smooth path"
        std, span = amount(track.coloured.std[i]), amount(track.coloured.timescale[i], unit)
        coloured = f"coloured noise of {std} that lasts {span}"
        yield (
            "Found",
            f"{name}: {path}; {coloured if track.coloured.std[i] else 'no coloured noise'}",
        )


def _noise(table: Table, digests: list[Digest]) -> Iterator[Line]:
    columns = by_column(digests)
    for index, own in list(columns.items())[:LISTED]:
        (name, *_), noise, least, most, _, error, stated = zip(*own, strict=True)
        unit, (noise, error, stated) = table.units[index], np.median([noise, error, stated], axis=1)
        spread = f"from {amount(min(least), unit)} to {amount(max(most), unit)}"
        result = f"after smoothing {amount(error, unit)}"
        yield "Noise", f"{name}: standard deviation {amount(noise, unit)} ({spread}); {result}"
        if not np.isnan(stated):
            yield (
                "Accuracy",
                f"{name}: stated as {stated:.3g}; the result's deviation is {error:.3g}",
            )
    if len(columns) > LISTED:
        yield "Noise", f"the other {len(columns) - LISTED} have theirs in the output's _noise_std"
    for index in columns if geographic_pair([table.names[i] for i in columns]) else ():
        if np.isfinite(rises := [one.ascent for one in digests if index in one.columns]).all():
            yield "Ascent", f"{table.names[index]}: {amount(sum(rises), table.units[index])}"


def _verdicts(digests: list[Digest]) -> Iterator[Line]:
    if len(digests) == 1:
        yield "Fit", f"{describe(digests[0].status)} after {digests[0].sweeps} sweeps"
        yield "Intervals", digests[0].verdict
        return
    ends = collections.Counter(one.status for one in digests).most_common()
    yield "Fit", ", ".join(f"{count} {describe(status)}" for status, count in ends)
    verdicts = collections.defaultdict(list)
    for one in sorted(digests, key=lambda one: not one.troubled):
        verdicts[one.verdict].append(one.label)
    for text, own in list(verdicts.items())[:LISTED]:
        yield "Intervals", f"{'all' if len(verdicts) == 1 else listed(own)}: {text}"


def _drift(recipe: Recipe) -> str:
    if any(error.std is not None for error in as_lasting(recipe.lasting)):
        return "the intervals include the slow error that was stated"
    return (
        "slow drift of the sensor cannot be learned from the data, and the intervals may be far "
        "too narrow for it; if you know its size, state it (--slow-error, or lasting=)"
    )
