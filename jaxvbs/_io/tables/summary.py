"""The fit of a table, in words."""

import collections
from collections.abc import Hashable, Iterable, Iterator, Sequence
from typing import NamedTuple

import numpy as np

from ..._core import as_lasting
from ..._core.smoother.posterior import describe
from ..._learning.parameters import discount_of
from .fitting import Recipe
from .track import Track
from .verdict import stated_accuracy, verdict

GAP = 5
"""A gap is a pause of more than so many typical time steps."""

LISTED = 8

Line = tuple[str, str]


class Digest(NamedTuple):
    """What the summary of many fits needs of each."""

    label: str
    status: int
    rows: int
    outliers: int
    noise: float
    verdict: str
    notes: list[str]


def digest(track: Track) -> Digest:
    outliers = track.outliers[track.series.own]
    counts = int(track.posterior.status), len(outliers), int(outliers.sum())
    noise = float(np.median(track.noise_std))
    return Digest(track.label, *counts, noise, verdict(track), list(_notes(track)))


def as_text(lines: Iterable[Line]) -> str:
    return "\n".join(f"{topic:<10}{text}" for topic, text in lines)


def summarise(
    kept: list[Track], digests: list[Digest], recipe: Recipe, clock: str, unit: str = ""
) -> Iterator[Line]:
    """`clock` names the times, and `unit` is theirs if it is known."""
    if len(digests) == 1:
        yield from _of_one(kept[0], recipe, clock, f" {unit}".rstrip())
    else:
        yield from _of_many(digests, recipe, clock)
    yield "Drift", _drift(recipe)
    notes = dict.fromkeys(note for one in digests for note in one.notes)
    yield from (("Note", note) for note in list(notes)[:LISTED])


def listed(names: Sequence[Hashable]) -> str:
    more = f" and {len(names) - LISTED} more" if len(names) > LISTED else ""
    return ("; " if any("," in str(n) for n in names) else ", ").join(
        map(str, names[:LISTED])
    ) + more


def _of_one(track: Track, recipe: Recipe, clock: str, unit: str) -> Iterator[Line]:
    model, post, series = track.model, track.posterior, track.series
    in_metres = ", smoothed in metres" if series.frame.geographic else ""
    yield "Time", f"{clock}: {len(series.rows)} rows over {np.ptp(series.times):.6g}{unit}"
    yield "Values", f"{', '.join(map(str, series.names))}{in_metres}"
    asked = f", smoothness {track.smoothness:g}" if track.smoothness != 1 else ""
    asked += ", with the stated accuracy" * (series.accuracy is not None)
    yield "Model", getattr(model, "name", "your own") + asked
    yield from (("Found", text) for text in _found(track, unit))
    if recipe.tuned:
        yield "Tuned", f"discounts: Q {discount_of(model.Q):.4f}, R {discount_of(model.R):.4f}"

    for name, column in zip(series.names, track.noise_std.T, strict=True):
        spread = f"from {column.min():.3g} to {column.max():.3g}"
        yield "Noise", f"{name}: standard deviation {np.median(column):.3g} ({spread})"
    stds = np.sqrt(np.median(np.diagonal(track.cov, axis1=1, axis2=2), axis=0))
    for name, stated, std in zip(series.names, stated_accuracy(track), stds, strict=True):
        if not np.isnan(stated):
            yield "Accuracy", f"{name}: stated as {stated:.3g}; the result's deviation is {std:.3g}"
    yield "Outliers", f"{track.outliers.sum()} ({track.outliers.mean():.1%} of the rows)"

    steps = np.diff(np.unique(series.times[~np.isnan(series.y).all(axis=1)]))
    gaps = steps[steps > GAP * np.median(steps)] if len(steps) else steps
    longest = f", the longest {gaps.max():.4g}{unit}" if len(gaps) else ""
    yield "Gaps", f"{len(gaps)}{longest}; {np.count_nonzero(np.isnan(series.y))} missing values"
    yield "Fit", f"{describe(int(post.status))} after {post.iterations} sweeps"
    yield "Intervals", verdict(track)


def _of_many(digests: list[Digest], recipe: Recipe, clock: str) -> Iterator[Line]:
    labels, statuses, rows, outliers, noises, *_ = zip(*digests, strict=True)
    yield "Time", f"{clock}: from {min(rows)} to {max(rows)} rows in a series"
    yield "Series", f"{len(labels)}, each smoothed on its own: {listed(labels)}"
    yield "Model", getattr(recipe.build, "__name__", "your own") + ", tuned" * recipe.tuned
    spread = f"from {min(noises):.3g} to {max(noises):.3g}"
    yield "Noise", f"standard deviation {np.median(noises):.3g} ({spread} between the series)"
    yield "Outliers", f"{sum(outliers)} ({sum(outliers) / sum(rows):.1%} of the rows)"
    ends = collections.Counter(statuses).most_common()
    yield "Fit", ", ".join(f"{count} {describe(status)}" for status, count in ends)
    verdicts = collections.defaultdict(list)
    for one in digests:
        verdicts[one.verdict].append(one.label)
    for text, own in list(verdicts.items())[:LISTED]:
        yield "Intervals", f"{'all' if len(verdicts) == 1 else listed(own)}: {text}"


def _found(track: Track, unit: str) -> Iterator[str]:
    """What the learned update found in each column, beside white noise."""
    if (found := track.posterior._findings) is None:
        return
    error = track.coloured
    for i, name in enumerate(track.series.names):
        path = (
            "a rough path, whose rate is only a trend"
            if found.report.rough[i] > 0
            else "a smooth path"
        )
        coloured = f"coloured noise of {error.std[i]:.3g} that lasts {error.timescale[i]:.3g}{unit}"
        yield f"{name}: {path}; {coloured if error.std[i] else 'no coloured noise'}"


def _drift(recipe: Recipe) -> str:
    if any(error.std is not None for error in as_lasting(recipe.lasting)):
        return "the intervals include the slow error that was stated"
    return (
        "slow drift of the sensor cannot be learned from the data, and the intervals may be far "
        "too narrow for it; if you know its size, state it (--slow-error, or lasting=)"
    )


def _notes(track: Track) -> Iterator[str]:
    series = track.series
    if series.is_piece:
        yield "a very long series is smoothed in overlapping pieces; pictures show the first ones"
    if untimed := series.row_count - len(series.rows):
        yield f"{untimed} rows have no time, and get no result"
    if (np.diff(series.rows) < 0).any():
        yield (
            "the rows are out of order: they were smoothed by time, and keep their places; "
            "if the clocks went back, give --time-zone"
        )
    if np.mean(np.diff(series.times) == 0) > 0.25:
        yield "many times repeat: if these are several tracks, tell them apart (--by, or by=)"
    for index, circle in series.frame.circles.items():
        if circle.wraps:
            yield f"{series.names[index]} was taken as an angle that wraps at {circle.turn:.4g}"
