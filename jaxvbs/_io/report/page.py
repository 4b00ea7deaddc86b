"""One HTML page that works offline. `page.html` lays it out, and `SCRIPTS` draw its data."""

import html
import importlib.resources
import string
from collections.abc import Iterable
from pathlib import Path
from typing import Any

import numpy as np
import orjson
from plotly.offline import get_plotlyjs

from ..._runtime.atomic import atomic_write
from ..tables.concerns import Concern
from ..tables.digest import Digest
from ..tables.job import Smoothed
from ..tables.quantities import amount
from ..tables.summary import Line, by_track, outlier_count, travel
from ..tables.table import Table
from .answers import LOOK, answers, doubt, sizes
from .axis import Axis
from .lines import thinned
from .views import Curve, View, on_one_map

MOST_POINTS, ALL_POINTS = 10_000, 300_000
"""Of one curve, and of all together. Longer ones are thinned, but keep their outliers."""

MOST_TRACKS = 500
"""In the table. Those that need a look come first."""

SCRIPTS = "hover.js", "zoom.js", "page.js"


def write_report(
    table: Table,
    smoothed: Smoothed,
    views: list[View],
    concerning: list[Concern],
    axis: Axis,
    lines: list[Line],
    title: str,
    path: str,
) -> None:
    tracks, drawn = by_track(smoothed.digests), {view.track.index for view in views}
    most = min(MOST_POINTS, ALL_POINTS // sum(len(view.curves) for view in views))
    mapped = on_one_map(views) if len(tracks) > 1 else []
    reasons = _reasons_by_track(table, concerning)
    data = {
        "axis": {"name": _label(axis.name), "dated": axis.dated, "ofDay": axis.of_day},
        "tracks": {
            str(i): {
                "name": table.tracks[i].label,
                "about": _about(table, tracks[i], reasons.get(i, ""), axis),
            }
            for i in drawn
        },
        "views": [_view(view, axis, most) for view in views],
        "map": [_mapped(view, path) for view, path in mapped],
        "far": sum(bool(view.place) for view in views) - len(mapped),
    }
    omitted = len(smoothed.digests) - len(smoothed.kept)
    remarks = [f"{omitted:,} series or pieces are not drawn."] * bool(omitted)
    remarks += ["Long series are thinned."] * any(len(view.times) > most for view in views)
    files = importlib.resources.files(__package__)
    page = string.Template((files / "page.html").read_text("utf-8")).substitute(
        title=html.escape(title),
        answers="".join(
            _answer(*pair) for pair in answers(table, smoothed, views, concerning, axis)
        ),
        tracks=_tracks(table, tracks, drawn, reasons) if len(tracks) > 1 else "",
        remarks=" ".join(remarks),
        details="".join(
            _row(line) for line in [*lines, *(("Failed", f) for f in smoothed.failures[:50])]
        ),
        data=orjson.dumps(data, _as_list).decode().replace("<", r"\u003c"),
        plotly=get_plotlyjs(),
        script="\n".join((files / name).read_text("utf-8") for name in SCRIPTS),
    )
    with atomic_write(Path(path)) as file:
        file.write(page.encode(errors="replace"))


def _as_list(array: Any) -> Any:
    return array.tolist()


def _label(text: str) -> str:
    """Plotly reads tags in its labels, and fields in its hover texts."""
    return html.escape(text, quote=False).replace("%{", "%\u200b{")


def _row(cells: Iterable[str]) -> str:
    first, *rest = map(html.escape, cells)
    return f"<tr><th>{first}</th>{''.join(f'<td>{cell}</td>' for cell in rest)}</tr>"


def _answer(question: str, answer: str) -> str:
    style = ' class="look"' * (question == LOOK)
    return f"<dt{style}>{question}</dt><dd{style}>{html.escape(answer)}</dd>"


def _reasons_by_track(table: Table, concerning: list[Concern]) -> dict[int, str]:
    """For each track that needs a look, the gravest first, sentences on how it stands out."""
    sentences: dict[int, str] = {}
    for one, reasons in concerning:
        sentences.setdefault(one.track, "")
        if reasons and one.label != table.tracks[one.track].label:
            sentences[one.track] += f"{one.label}: {reasons}. "
        elif reasons:
            sentences[one.track] += f"{reasons[0].upper()}{reasons[1:]}. "
    return sentences


def _about(table: Table, digests: list[Digest], reasons: str, axis: Axis) -> str:
    distance = travel(digests, axis.clock.unit)
    noise = sizes(table, digests, "noise")
    return reasons + f"{distance}. " * bool(distance) + f"Noise: {noise}. {doubt(digests)}"


def _tracks(
    table: Table, tracks: dict[int, list[Digest]], drawn: set[int], reasons: dict[int, str]
) -> str:
    others = sorted(tracks.keys() - reasons.keys(), key=lambda i: (i not in drawn, i))
    order = [*reasons, *others]
    placed = any(one.travel for digests in tracks.values() for one in digests)
    heads = ["Track", "Rows", *["Distance"] * placed, "Noise", "Outliers", "Verdict"]
    rows = []
    for index in order[:MOST_TRACKS]:
        own, (name, members) = tracks[index], table.tracks[index]
        distance = amount(sum(one.travel.distance for one in own if one.travel), "m")
        verdict = reasons.get(index, "") + doubt(own, remarks=False)
        cells = (
            f"{len(members):,}",
            *[distance] * placed,
            sizes(table, own, "noise").removesuffix(" in each direction"),
            f"{outlier_count(own):,}",
            verdict.strip() or "Fine.",
        )
        label = html.escape(name)
        label = f'<button data-track="{index}">{label}</button>' if index in drawn else label
        texts = (
            f'<td data-head="{h}">{html.escape(c)}</td>'
            for h, c in zip(heads[1:], cells, strict=True)
        )
        trouble = ' class="trouble"' * (index in reasons)
        rows.append(f"<tr{trouble}><th>{label}</th>{''.join(texts)}</tr>")
    more = f"<p>And {len(order) - MOST_TRACKS:,} more.</p>" * (len(order) > MOST_TRACKS)
    head = "".join(f"<th>{text}</th>" for text in heads)
    body = f"<thead><tr>{head}</tr></thead><tbody>{''.join(rows)}</tbody>"
    return f'<h2>The tracks</h2><table id="tracks">{body}</table>{more}'


def _mapped(view: View, path: np.ndarray) -> dict[str, Any]:
    assert view.place
    in_gap = view.place.east.in_gap
    shown = thinned(in_gap, 500)
    return {
        "track": view.track.index,
        "name": _label(view.track.label),
        "path": path[shown].T,
        "guesses": np.flatnonzero((in_gap | (view.times > view.end))[shown]),
    }


def _view(view: View, axis: Axis, most: int) -> dict[str, Any]:
    shown = np.any([thinned(curve.in_gap, most) for curve in view.curves], axis=0)
    shown[np.flatnonzero(view.outliers)[:most]] = True
    shown[np.flatnonzero(np.isnan(view.curves[0].noise))[-most:]] = (
        True  # in gaps, and the forecast
    )
    shown[view.times == view.end] = True

    def times(values: Any) -> Any:
        return axis.shown(values).astype(np.int64) / 1000 if axis.dated else values

    def curve(own: Curve) -> dict[str, Any]:
        size = np.nanmedian(own.half) if np.isfinite(own.half).any() else np.nanmax(own.mean) / 30
        digits = int(np.clip(2 - np.floor(np.log10(size)), 0, 300)) if size > 0 else 6
        parts = {
            k: getattr(own, k)[shown].round(digits + 1)
            for k in ("measured", "mean", "half", "noise")
        }
        return parts | {
            "title": own.title,
            "name": _label(own.name),
            "unit": _label(own.unit),
            "turn": own.turn,
            "gaps": np.flatnonzero(own.in_gap[shown]),
            "limits": own.limits() if own.unknown.any() else None,
            "digits": min(digits, 15),
        }

    speed = view.speed and view.speed._replace(
        unit="m/s" if axis.clock.unit == "s" else "m for each unit of time"
    )
    data = {
        "track": view.track.index,
        "name": view.track.label,
        "times": times(view.times[shown]),
        "end": times(np.array(view.end)),
        "outliers": np.flatnonzero(view.outliers[shown]),
        "curves": [*map(curve, view.curves)],
        "speed": speed and curve(speed),
    }
    if not (place := view.place):
        return data
    data["axes"] = [[id(own) for own in view.curves].index(id(own)) for own in place[:2]]
    data["ellipses"] = place.outlines().round(9)
    if place.plane:
        for key, part in (("degrees", "mean"), ("measuredDegrees", "measured")):
            data[key] = place.plane.to_degrees(place.points(part)[shown, ::-1]).round(6)
    return data
