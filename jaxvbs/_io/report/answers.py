"""The sentences of the report: what was done, how noisy the data are, and how far to trust it.

They are for a reader who knows nothing of smoothing. They come from the digests, of which each
holds the few figures of one series' fit. The picture shares those on the series that need a look.
"""

from collections.abc import Callable, Iterator

import numpy as np

from ..._core import Status
from ..tables.concerns import Concern, foremost
from ..tables.digest import Digest, Figures
from ..tables.job import Smoothed
from ..tables.names import geographic_pair, listed, without_unit
from ..tables.quantities import amount, counted
from ..tables.summary import by_column, by_track, duration, outlier_count, travel
from ..tables.table import Table
from ..tables.verdict import Doubt
from .axis import Axis
from .views import View

NEEDS_A_LOOK = "Needs a look"
"""The heading of the first answer, which the page sets in red."""

MOST_LISTED = 4
"""The columns or series that one answer names. Any others are only counted or listed briefly."""

UNEVEN_NOISE = 1.5
"""The report says where the noise was worst only if it rises to so many times its median."""

_DOUBTS = {
    Doubt.PASSES_THROUGH: (
        "No noise could be told from the motion, so the line just follows the data."
    ),
    Doubt.UNSEEN_ERROR: "The sensor states a far larger error, so the bands may be too narrow.",
    Doubt.AUTOCORRELATED: "The line misses a pattern in the data, so the bands are too narrow.",
    Doubt.POOR_FIT: "The line misses the data. Do not trust it.",
    Doubt.FEW_ROWS: "There are too few rows to check the result.",
}
"""Each doubt in plainer words than the summary's. The first that applies is told."""

_REMARKS = {
    Doubt.OTHER_SMOOTHNESS: (
        "You asked for another smoothness than was learned, so the bands are rough."
    ),
    Doubt.LASTING_ERRORS: "The errors last from row to row, so the bands are only a rough guide.",
}
"""The like for doubts that are common in healthy tracks, and so are no reason to look at one."""


def answers(
    table: Table, smoothed: Smoothed, views: list[View], concerns: list[Concern], axis: Axis
) -> Iterator[tuple[str, str]]:
    """Yield the questions at the top of the page, each with its answer, if it has one."""
    digests = smoothed.digests
    time_unit = axis.clock.unit
    answer_by_question = {
        NEEDS_A_LOOK: describe_concerns(concerns, has_several_series=len(digests) > 1),
        "What was done": _what_was_done(table, digests, time_unit),
        "How far": _how_far(digests, time_unit),
        "The forecast": _the_forecast(views, axis),
        "How noisy": _how_noisy(table, digests, axis),
        "How good": _how_good(table, digests, time_unit),
        "How far to trust it": _how_far_to_trust(table, digests, concerns),
        "Not smoothed": _not_smoothed(smoothed.failures),
    }
    for question, answer in answer_by_question.items():
        if answer:
            yield question, answer


# The answers. Each is "" if its question does not arise.


def describe_concerns(concerns: list[Concern], *, has_several_series: bool) -> str:
    """Return the first few series that need a look, each with its reason.

    A lone series that only failed a check is left out, as the answer on trust tells of that.
    """
    named = [concern for concern in foremost(concerns) if has_several_series or concern.reasons]
    sentences = []
    for digest, reasons in named[:MOST_LISTED]:
        explanation = f"{reasons}." if reasons else _uncapitalised(gravest_doubt([digest]))
        sentences.append(f"{digest.label or 'The data'}: {explanation}")
    other_labels = [digest.label for digest, _ in named[MOST_LISTED:]]
    if other_labels:
        sentences.append(f"Also {listed(other_labels)}.")
    return " ".join(sentences)


def _what_was_done(table: Table, digests: list[Digest], time_unit: str) -> str:
    tracks = by_track(digests)
    names = listed(_smoothed_names(table), MOST_LISTED)
    row_count = sum(len(table.tracks[track].rows) for track in tracks)
    if len(tracks) == 1:
        extent = f"over {amount(duration(digests), time_unit)}"
    else:
        extent = f"of {len(tracks):,} tracks"
    answer = f"Smoothed {names} in {counted(row_count, 'row')} {extent}."
    if table.left:
        answer += f" Left as they were: {listed(table.left, MOST_LISTED)}."
    return answer


def _how_far(digests: list[Digest], time_unit: str) -> str:
    distance = travel(digests, time_unit)
    if not distance:
        return ""
    has_several_tracks = len(by_track(digests)) > 1
    return f"{distance}, all tracks together." if has_several_tracks else f"{distance}."


def _the_forecast(views: list[View], axis: Axis) -> str:
    horizon = max(view.horizon for view in views)
    if not horizon:
        return ""
    unit = axis.clock.unit
    length = amount(horizon, unit) if unit else f"{amount(horizon)} in {axis.column}"
    return (
        f"It goes on for {length} after the last row. It is dotted, and shaded "
        "in the plots over time."
    )


def _how_noisy(table: Table, digests: list[Digest], axis: Axis) -> str:
    return (
        f"A measurement is typically off by {typical_noise(table, digests)}. "
        f"{_worst_noise(table, digests, axis)} "
        f"Set aside as outliers: {counted(outlier_count(digests), 'row')}."
    )


def _how_good(table: Table, digests: list[Digest], time_unit: str) -> str:
    answer = f"The smoothed line should be off by about {_typical_error(table, digests)}."
    gap_durations = [gap for digest in digests for gap in digest.gaps]
    if gap_durations:
        longest = amount(max(gap_durations), time_unit)
        answer += f" In a gap it is a dashed guess; the longest is {longest}."
    return answer


def _how_far_to_trust(table: Table, digests: list[Digest], concerns: list[Concern]) -> str:
    if len(by_track(digests)) == 1:
        checks = "The other checks" if concerns else "The checks"
        verdict = gravest_doubt(digests) or f"{checks} found nothing wrong."
    elif concerns:
        labels = dict.fromkeys(table.tracks[digest.track].label for digest, _ in concerns)
        verdict = f"Gave trouble: {listed(list(labels))}. The table says why."
    else:
        verdict = "None of the smoothed tracks gave trouble."
    return f"{verdict} A slow drift of the sensor would not show in the data, and may come on top."


def _not_smoothed(failures: list[str]) -> str:
    if not failures:
        return ""
    if len(failures) == 1:
        return failures[0]
    return f"{failures[0]} So are {len(failures) - 1:,} more."


# Parts of the answers. The table of tracks uses some of them too.


def gravest_doubt(digests: list[Digest], *, with_remarks: bool = True) -> str:
    """Return the gravest reason to doubt the series of one track, or "" if there is none.

    If it applies to only some of the series, the sentence names their columns.
    """
    if any(digest.status not in (Status.CONVERGED, Status.POOR_FIT) for digest in digests):
        return "The estimates did not settle. Do not trust them."
    sentence_by_doubt = (_DOUBTS | _REMARKS) if with_remarks else _DOUBTS
    for doubt, sentence in sentence_by_doubt.items():
        affected = [digest for digest in digests if digest.verdict.doubt is doubt]
        if not affected:
            continue
        if len(affected) == len(digests):
            return sentence
        names = [figures.name for digest in affected for figures in digest.columns.values()]
        return f"For {listed(names, MOST_LISTED)}: {_uncapitalised(sentence)}"
    return ""


def typical_noise(table: Table, digests: list[Digest]) -> str:
    """Return the sensor's standard deviation in each column, as in "3.1 m in each direction"."""
    return _medians_in_words(table, digests, lambda figures: figures.noise)


def _typical_error(table: Table, digests: list[Digest]) -> str:
    """Return the standard deviation of the smoothed values in each column."""
    return _medians_in_words(table, digests, lambda figures: figures.error)


def _medians_in_words(
    table: Table, digests: list[Digest], size_of: Callable[[Figures], float]
) -> str:
    """Return each column's median of a size over the series, with its unit and its name.

    Latitude and longitude are both in metres, and share one median.
    """
    position_columns = _position_columns(table)
    unit_by_name: dict[str, str] = {}
    sizes_by_name: dict[str, list[float]] = {}
    for column, all_figures in by_column(digests).items():
        name = "each direction" if column in position_columns else without_unit(table.names[column])
        unit_by_name.setdefault(name, table.units[column])
        sizes_by_name.setdefault(name, []).extend(size_of(figures) for figures in all_figures)
    phrases = [
        f"{amount(np.median(sizes), unit_by_name[name], digits=2)} in {name}"
        for name, sizes in sizes_by_name.items()
    ]
    return listed(phrases, MOST_LISTED)


def _worst_noise(table: Table, digests: list[Digest], axis: Axis) -> str:
    """Return a sentence on where the noise was worst, or "" if no column has any noise.

    The columns' units differ, so each peak of the noise is taken relative to its column's median.
    """
    usual_noise = {}
    for column, all_figures in by_column(digests).items():
        usual_noise[column] = np.median([figures.noise for figures in all_figures])
    candidates = [
        (digest, column)
        for digest in digests
        for column in digest.columns
        if usual_noise[column] > 0
    ]
    if not candidates:
        return ""

    def relative_peak(candidate: tuple[Digest, int]) -> float:
        digest, column = candidate
        return digest.columns[column].most / usual_noise[column]

    worst_digest, worst_column = max(candidates, key=relative_peak)
    worst_figures = worst_digest.columns[worst_column]
    size = amount(worst_figures.most, table.units[worst_column], digits=2)
    if worst_column not in _position_columns(table) and len(table.columns) > 1:
        size += f" in {without_unit(table.names[worst_column])}"
    if worst_figures.most < UNEVEN_NOISE * usual_noise[worst_column]:
        return f"That is about the same throughout, and at worst {size}."
    track_label = table.tracks[worst_digest.track].label
    for_track = f"for {track_label} " if track_label else ""
    return f"It was worst {for_track}near {axis.in_words(worst_figures.worst_time)}, at {size}."


def _smoothed_names(table: Table) -> list[str]:
    """Return the names of the smoothed columns, with one for both latitude and longitude."""
    position_columns = _position_columns(table)
    names = [
        "the position" if column in position_columns else without_unit(table.names[column])
        for column in table.columns
    ]
    return list(dict.fromkeys(names))


def _position_columns(table: Table) -> list[int]:
    """Return the table's columns of latitude and longitude, or [] if they were not smoothed."""
    smoothed_names = [table.names[column] for column in table.columns]
    return [table.columns[index] for index in geographic_pair(smoothed_names)]


def _uncapitalised(sentence: str) -> str:
    return sentence[:1].lower() + sentence[1:]
