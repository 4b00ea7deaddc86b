"""The summary of a smoothed table: what was chosen and what was found, in lines of text.

The command prints it, `smooth_table` puts it into `attrs["summary"]`, and the report shows it. It
is made from the `Digest` of each series, so it needs few of the fits themselves.
"""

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

MOST_LINES = 8
"""A topic gets a line each for at most this many series or columns, so the summary stays short."""

MOST_UNSMOOTHED_NAMES = 16
"""At most this many of the columns that were left as they were are named."""

Line = tuple[str, str]
"""A topic, such as "Noise", and its text."""


def summarise(
    table: Table, smoothed: Smoothed, recipe: Recipe, clock: str, unit: str = ""
) -> Iterator[Line]:
    """Yield the lines of the summary. The series that need a look come first.

    `clock` is the name of the times, and `unit` is their unit if that is known.
    """
    digests = smoothed.digests
    row_counts = [len(table.tracks[track].rows) for track in by_track(digests)]

    yield from _concern_lines(table, digests, unit)
    yield "Time", f"{clock}: {_extent(row_counts, digests, unit)}"
    yield from _column_lines(table, digests)
    yield "Model", _model(smoothed.kept, recipe)
    if len(digests) == 1:
        yield from _learned_lines(smoothed.kept[0], recipe, unit)
    yield from _noise_lines(table, digests)
    yield from _ascent_lines(table, digests)

    outliers = outlier_count(digests)
    yield "Outliers", f"{outliers} ({outliers / sum(row_counts):.1%} of the rows)"
    yield "Gaps", _gaps(digests, unit)
    distance = travel(digests, unit)
    if distance:
        yield "Distance", distance

    yield from _verdict_lines(digests)
    yield "Drift", _drift(recipe)
    distinct_notes = dict.fromkeys(note for digest in digests for note in digest.notes)
    for note in list(distinct_notes)[:MOST_LINES]:
        yield "Note", note


def as_text(lines: Iterable[Line]) -> str:
    return "\n".join(f"{topic:<10}{text}" for topic, text in lines)


def by_track(digests: list[Digest]) -> dict[int, list[Digest]]:
    """Return the digests of each track, by the track's index."""
    tracks = collections.defaultdict(list)
    for digest in digests:
        tracks[digest.track].append(digest)
    return tracks


def by_column(digests: list[Digest]) -> dict[int, list[Figures]]:
    """Return each column's figures from all series, by the column's position in the table."""
    columns = collections.defaultdict(list)
    for digest in digests:
        for index, figures in digest.columns.items():
            columns[index].append(figures)
    return columns


def duration(digests: list[Digest]) -> float:
    """Return the time from the first step to the last, given the digests of one track."""
    start = min(digest.span[0] for digest in digests)
    end = max(digest.span[1] for digest in digests)
    return end - start


def outlier_count(digests: list[Digest]) -> int:
    """Return the count of rows in which any series has an outlier, as `outlier` marks them."""
    return len(np.unique(np.concatenate([digest.outlier_rows for digest in digests])))


def travel(digests: list[Digest], unit: str) -> str:
    """Return how far and how fast the places on Earth went in all, or "" if there are none."""
    travels = [digest.travel for digest in digests if digest.travel]
    return Travel.total(travels).in_words(unit) if travels else ""


def _concern_lines(table: Table, digests: list[Digest], time_unit: str) -> Iterator[Line]:
    """Yield the series that stand out, with the reasons, or else those that fail a check."""
    named = foremost(concerns(table, digests, time_unit))
    labels = [digest.label for digest, _ in named]
    only_failed_checks = bool(named) and not named[0].reasons
    if only_failed_checks:
        if len(digests) > 1:
            yield "Look at", f"{listed(labels)}: see Intervals, below"
        return
    for digest, reasons in named[:MOST_LINES]:
        yield "Look at", f"{digest.label or 'the data'}: {reasons}"
    if len(named) > MOST_LINES:
        yield "Look at", f"also {listed(labels[MOST_LINES:])}"


def _extent(row_counts: list[int], digests: list[Digest], time_unit: str) -> str:
    """Return how long the tracks are, given the count of each one's rows."""
    if len(row_counts) > 1:
        return f"from {min(row_counts)} to {max(row_counts)} rows in a track"
    span = amount(duration(digests), time_unit, digits=4)
    return f"{counted(row_counts[0], 'row')} over {span}"


def _column_lines(table: Table, digests: list[Digest]) -> Iterator[Line]:
    """Yield which columns were smoothed, which were left, and into which series they fell."""
    names = [table.names[i] for i in table.columns]
    remark = ", with the place in metres" if geographic_pair(names) else ""
    yield "Smoothed", listed(names) + remark
    if table.left:
        yield "Left", f"as they were: {listed(table.left, MOST_UNSMOOTHED_NAMES)}"
    if len(digests) > 1:
        labels = [digest.label for digest in digests]
        yield "Series", f"{len(labels)}, each smoothed on its own: {listed(labels)}"


def _model(kept: list[Track], recipe: Recipe) -> str:
    """Return the model's name and options. All series have the same recipe."""
    first = kept[0]
    text = getattr(first.model, "name", "your own")
    if first.smoothness != 1:
        text += f", smoothness {first.smoothness:g}"
    if any(track.series.accuracy is not None for track in kept):
        text += ", with the stated accuracy"
    if recipe.tuned:
        text += ", tuned"
    return text


def _learned_lines(track: Track, recipe: Recipe, time_unit: str) -> Iterator[Line]:
    """Yield the tuned discounts of the only series, and what the learned update found in it."""
    if recipe.tuned:
        Q_discount = discount_of(track.model.Q)
        R_discount = discount_of(track.model.R)
        yield "Tuned", f"discounts: Q {Q_discount:.4f}, R {R_discount:.4f}"

    coloured = track.coloured
    if coloured is None:  # the learned update did not run
        return
    rough_log_odds = track.posterior._findings.report.rough
    for i, name in enumerate(track.series.names):
        is_rough = rough_log_odds[i] > 0
        path = "a rough path, whose rate is only a trend" if is_rough else "a smooth path"
        if coloured.std[i]:
            timescale = amount(coloured.timescale[i], time_unit)
            noise = f"coloured noise of {amount(coloured.std[i])} that lasts {timescale}"
        else:
            noise = "no coloured noise"
        yield "Found", f"{name}: {path}; {noise}"


def _noise_lines(table: Table, digests: list[Digest]) -> Iterator[Line]:
    """Yield each column's noise and remaining error: medians over its series, and the extremes."""
    columns = by_column(digests)
    for index, all_figures in list(columns.items())[:MOST_LINES]:
        name = all_figures[0].name
        unit = table.units[index]
        noise = float(np.median([figures.noise for figures in all_figures]))
        error = float(np.median([figures.error for figures in all_figures]))
        stated = float(np.median([figures.stated for figures in all_figures]))
        least = min(figures.least for figures in all_figures)
        most = max(figures.most for figures in all_figures)

        spread = f"from {amount(least, unit)} to {amount(most, unit)}"
        result = f"after smoothing {amount(error, unit)}"
        yield "Noise", f"{name}: standard deviation {amount(noise, unit)} ({spread}); {result}"
        if not np.isnan(stated):
            comparison = f"stated as {stated:.3g}; the result's deviation is {error:.3g}"
            yield "Accuracy", f"{name}: {comparison}"
    if len(columns) > MOST_LINES:
        unlisted = len(columns) - MOST_LINES
        yield "Noise", f"the other {unlisted} have theirs in the output's _noise_std"


def _ascent_lines(table: Table, digests: list[Digest]) -> Iterator[Line]:
    """Yield the total ascent of each height, if the table has a place on Earth."""
    columns = list(by_column(digests))
    if not geographic_pair([table.names[i] for i in columns]):
        return
    for index in columns:
        ascents = [digest.ascent for digest in digests if index in digest.columns]
        if np.isfinite(ascents).all():  # they are NaN for a column that is no height
            yield "Ascent", f"{table.names[index]}: {amount(sum(ascents), table.units[index])}"


def _gaps(digests: list[Digest], time_unit: str) -> str:
    durations = [gap for digest in digests for gap in digest.gaps]
    longest = f", the longest {amount(max(durations), time_unit)}" if durations else ""
    missing_count = sum(digest.missing for digest in digests)
    return f"{len(durations)}{longest}; {missing_count} missing values"


def _verdict_lines(digests: list[Digest]) -> Iterator[Line]:
    """Yield how the sweeps ended, and how far the intervals hold. The bad verdicts come first."""
    if len(digests) == 1:
        (digest,) = digests
        yield "Fit", f"{describe(digest.status)} after {counted(digest.sweeps, 'sweep')}"
        yield "Intervals", str(digest.verdict)
        return

    status_counts = collections.Counter(digest.status for digest in digests).most_common()
    yield "Fit", ", ".join(f"{count} {describe(status)}" for status, count in status_counts)
    labels_of_verdict = collections.defaultdict(list)
    for digest in sorted(digests, key=lambda digest: not digest.troubled):
        labels_of_verdict[digest.verdict].append(digest.label)
    for verdict, labels in list(labels_of_verdict.items())[:MOST_LINES]:
        subject = "all" if len(labels_of_verdict) == 1 else listed(labels)
        yield "Intervals", f"{subject}: {verdict}"


def _drift(recipe: Recipe) -> str:
    if any(error.std is not None for error in as_lasting(recipe.lasting)):
        return "the intervals include the slow error that was stated"
    return (
        "slow drift of the sensor cannot be learned from the data, and the intervals may be far "
        "too narrow for it; if you know its size, state it (--slow-error, or lasting=)"
    )
