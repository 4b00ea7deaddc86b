"""The page of `jaxvbs smooth --report`: one HTML file that works offline.

page.html lays it out. This module fills that template with the answers, a table of the tracks and
the command's summary. It also puts in Plotly, the page's own scripts, and the data that they draw.
Names and messages come from the user's file, so all of them are escaped.
"""

import html
import importlib.resources
import string
from pathlib import Path

from plotly.offline import get_plotlyjs

from ..._runtime.atomic import atomic_write
from ..tables.concerns import Concern
from ..tables.digest import Digest
from ..tables.job import Smoothed
from ..tables.quantities import amount
from ..tables.summary import Line, by_track, outlier_count, travel
from ..tables.table import Table
from .answers import NEEDS_A_LOOK, answers, gravest_doubt, typical_noise
from .axis import Axis
from .page_data import TrackJson, page_json, points_per_curve
from .views import View

MOST_TRACKS = 500
"""The rows in the table of tracks. Those that need a look come first, and the rest are counted."""

MOST_FAILURES = 50
"""The series that could not be smoothed and are listed in the details. An answer counts all."""

SCRIPTS = ("hover.js", "zoom.js", "page.js")
"""They are joined into one script. page.js starts the drawing, so it comes last."""


def write_report(
    table: Table,
    smoothed: Smoothed,
    views: list[View],
    concerns: list[Concern],
    axis: Axis,
    summary: list[Line],
    title: str,
    path: str,
) -> None:
    """Write the page to `path`, whole or not at all."""
    digests_by_track = by_track(smoothed.digests)
    reasons_by_track = _reasons_by_track(table, concerns)
    drawn_tracks = {view.track.index for view in views}
    has_several_tracks = len(digests_by_track) > 1

    track_headings = {}
    for track in drawn_tracks:
        about = _about_track(table, digests_by_track[track], reasons_by_track.get(track, ""), axis)
        track_headings[str(track)] = TrackJson(name=table.tracks[track].label, about=about)
    tracks_html = ""
    if has_several_tracks:
        tracks_html = _tracks_html(table, digests_by_track, reasons_by_track, drawn_tracks)
    answered = answers(table, smoothed, views, concerns, axis)

    page = string.Template(_packaged_text("page.html")).substitute(
        title=html.escape(title),
        answers="".join(_answer_html(question, answer) for question, answer in answered),
        tracks=tracks_html,
        remarks=_remarks(smoothed, views),
        details=_details_html(summary, smoothed.failures),
        data=page_json(views, track_headings, axis, with_map=has_several_tracks),
        plotly=get_plotlyjs(),
        script="\n".join(_packaged_text(name) for name in SCRIPTS),
    )
    with atomic_write(Path(path)) as file:
        file.write(page.encode(errors="replace"))  # a file's name need not be valid Unicode


def _packaged_text(name: str) -> str:
    return (importlib.resources.files(__package__) / name).read_text("utf-8")


def _answer_html(question: str, answer: str) -> str:
    style = ' class="look"' if question == NEEDS_A_LOOK else ""
    return f"<dt{style}>{question}</dt><dd{style}>{html.escape(answer)}</dd>"


def _remarks(smoothed: Smoothed, views: list[View]) -> str:
    """Return sentences on what the plots leave out."""
    remarks = []
    undrawn_count = len(smoothed.digests) - len(smoothed.kept)
    if undrawn_count:
        remarks.append(f"{undrawn_count:,} series or pieces are not drawn.")
    most_points = points_per_curve(views)
    if any(len(view.times) > most_points for view in views):
        remarks.append("Long series are thinned.")
    return " ".join(remarks)


def _details_html(summary: list[Line], failures: list[str]) -> str:
    """Return the command's summary and the first failures, as the rows of a table."""
    lines = summary + [("Failed", failure) for failure in failures[:MOST_FAILURES]]
    return "".join(
        f"<tr><th>{html.escape(topic)}</th><td>{html.escape(text)}</td></tr>"
        for topic, text in lines
    )


def _reasons_by_track(table: Table, concerns: list[Concern]) -> dict[int, str]:
    """Return sentences on how each track that needs a look stands out, the gravest track first.

    A track that only failed its own checks has an empty text.
    """
    sentences: dict[int, str] = {}
    for digest, reasons in concerns:
        sentences.setdefault(digest.track, "")
        if not reasons:
            continue
        is_whole_track = digest.label == table.tracks[digest.track].label
        if is_whole_track:
            sentences[digest.track] += f"{reasons[0].upper()}{reasons[1:]}. "
        else:
            sentences[digest.track] += f"{digest.label}: {reasons}. "
    return sentences


def _about_track(table: Table, digests: list[Digest], reasons: str, axis: Axis) -> str:
    """Return the sentences that stand above a track's plots."""
    text = reasons
    distance = travel(digests, axis.clock.unit)
    if distance:
        text += f"{distance}. "
    return text + f"Noise: {typical_noise(table, digests)}. {gravest_doubt(digests)}"


# The table of tracks.


def _tracks_html(
    table: Table,
    digests_by_track: dict[int, list[Digest]],
    reasons_by_track: dict[int, str],
    drawn_tracks: set[int],
) -> str:
    """Return the table: first the tracks that need a look, then those drawn, then the others."""
    sound_tracks = digests_by_track.keys() - reasons_by_track.keys()
    order = [
        *reasons_by_track,
        *sorted(sound_tracks & drawn_tracks),
        *sorted(sound_tracks - drawn_tracks),
    ]
    headings = ["Rows", "Distance", "Noise", "Outliers", "Verdict"]
    if not any(digest.travel for digests in digests_by_track.values() for digest in digests):
        headings.remove("Distance")

    rows = []
    for track in order[:MOST_TRACKS]:
        name = html.escape(table.tracks[track].label)
        if track in drawn_tracks:  # page.js makes the button show that track's plots
            name = f'<button data-track="{track}">{name}</button>'
        texts = _track_texts(table, track, digests_by_track[track], reasons_by_track.get(track, ""))
        # On a narrow screen the headings are hidden, and each cell shows its own `data-head`.
        cells = "".join(
            f'<td data-head="{heading}">{html.escape(texts[heading])}</td>' for heading in headings
        )
        style = ' class="trouble"' if track in reasons_by_track else ""
        rows.append(f"<tr{style}><th>{name}</th>{cells}</tr>")

    header = "".join(f"<th>{heading}</th>" for heading in ["Track", *headings])
    content = f"<thead><tr>{header}</tr></thead><tbody>{''.join(rows)}</tbody>"
    section = f'<h2>The tracks</h2><table id="tracks">{content}</table>'
    if len(order) > MOST_TRACKS:
        section += f"<p>And {len(order) - MOST_TRACKS:,} more.</p>"
    return section


def _track_texts(table: Table, track: int, digests: list[Digest], reasons: str) -> dict[str, str]:
    """Return the text of each cell in a track's row, by its heading."""
    distance = sum(digest.travel.distance for digest in digests if digest.travel)
    verdict = reasons + gravest_doubt(digests, with_remarks=False)
    return {
        "Rows": f"{len(table.tracks[track].rows):,}",
        "Distance": amount(distance, "m"),
        "Noise": typical_noise(table, digests).removesuffix(" in each direction"),
        "Outliers": f"{outlier_count(digests):,}",
        "Verdict": verdict.strip() or "Fine.",
    }
