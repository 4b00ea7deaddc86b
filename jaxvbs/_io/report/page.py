"""One HTML page that works offline: the path, the series, the noise, and what to make of them."""

import html
import itertools
from pathlib import Path
from typing import Any

import numpy as np
import plotly.graph_objects as go
from plotly.colors import qualitative
from plotly.subplots import make_subplots

from ..._runtime.atomic import atomic_write
from ..files.clock import TimeColumn
from ..tables.names import position_pair
from ..tables.summary import Line
from ..tables.track import Track
from .ellipses import ellipses
from .views import on_one_map, shown_names

MOST_COLUMNS, MOST_POINTS = 12, 20_000
LEVEL, DEVIATIONS = 0.9, 1.645

_PAGE = """<!doctype html>
<html lang="en"><head><meta charset="utf-8">
<meta name="viewport" content="width=device-width, initial-scale=1">
<meta http-equiv="Content-Security-Policy" content="default-src 'none';
  script-src 'unsafe-inline'; style-src 'unsafe-inline'; img-src data: blob:">
<title>{title}</title>
<style>
body {{ font: 16px/1.5 system-ui, sans-serif; max-width: 62rem; margin: auto; padding: 0 1rem }}
th {{ text-align: left; vertical-align: top; padding-right: 1.5rem }}
td, h1 {{ overflow-wrap: anywhere }}
</style></head><body>
<h1>{title}</h1>
<h2>How far to trust it</h2><table>{trust}</table>
<p>Bands and ellipses are meant to hold the truth nine times in ten. Red crosses are measurements
that were largely ignored. Drag to zoom, and double-click to go back. {omitted}</p>
{figures}
<h2>What was chosen and found</h2><table>{found}</table>
</body></html>
"""
_TRUST = "Intervals", "Drift", "Failed"


def write_report(
    tracks: list[Track], lines: list[Line], title: str, clock: TimeColumn, path: str, *, count: int
) -> None:
    """`tracks` are the first of `count`."""
    panels = [(track, i) for track in tracks for i in range(len(track.series.names))]
    figures = {}
    if placed := [track for track in tracks if position_pair(track.series.names)]:
        figures["path"] = _path(placed)
    figures["series"] = _series(panels[:MOST_COLUMNS], clock)
    figures["noise"] = _noise(panels[:MOST_COLUMNS], clock)
    parts: list[str] = []
    for name, figure in figures.items():
        figure.update_layout(
            template="plotly_white", margin={"t": 30, "b": 40}, hovermode="closest"
        )
        options = {"full_html": False, "div_id": name, "config": {"displaylogo": False}}
        parts.append(f"<h2>The {name}</h2>{figure.to_html(include_plotlyjs=not parts, **options)}")
    omitted = f"Only the first {MOST_COLUMNS} columns are drawn. " * (len(panels) > MOST_COLUMNS)
    omitted += f"Only the first {len(tracks)} paths are drawn. " * (count > len(tracks))
    if max(len(track.mean) for track in tracks) > MOST_POINTS:
        omitted += "Long series are thinned."
    page = _PAGE.format(
        title=html.escape(title),
        trust=_rows([line for line in lines if line[0] in _TRUST]),
        found=_rows([line for line in lines if line[0] not in _TRUST]),
        omitted=omitted,
        figures="\n".join(parts),
    )
    with atomic_write(Path(path)) as file:
        file.write(page.encode(errors="replace"))


def _rows(lines: list[Line]) -> str:
    return "".join(
        f"<tr><th>{topic}</th><td>{html.escape(text)}</td></tr>" for topic, text in lines
    )


def _text(name: str) -> str:
    """Plotly reads tags in its labels, and fields in its hover texts."""
    return html.escape(name, quote=False).replace("%{", "%\u200b{")


def _label(panels: list[tuple[Track, int]], track: Track, column: int) -> str:
    return _text(shown_names(track, labelled=panels[0][0] is not panels[-1][0])[column])


def _thinned(count: int) -> slice:
    return slice(None, None, 1 + (count - 1) // MOST_POINTS)


def _times(track: Track, clock: TimeColumn) -> Any:
    times = track.series.times
    return times if clock.start is None else clock.dates(times).tz_localize(None)


def _layers(
    x: Any, measured: Any, outliers: np.ndarray, fitted: tuple[Any, Any], name: str, colour: str
) -> list[go.Scatter]:
    shown, odd = _thinned(len(x)), np.flatnonzero(outliers)[:MOST_POINTS]
    dots, crosses = {"color": "#999", "size": 4}, {"color": "#d62728", "symbol": "x", "size": 7}
    plain = {"mode": "markers", "showlegend": False}
    return [
        go.Scatter(x=x[shown], y=measured[shown], marker=dots, name="measured", **plain),
        go.Scatter(x=x[odd], y=measured[odd], marker=crosses, name="outlier", **plain),
        go.Scatter(
            x=fitted[0][shown], y=fitted[1][shown], mode="lines", line_color=colour, name=name
        ),
    ]


def _area(x: Any, y: Any, colour: str) -> go.Scatter:
    style = {"fill": "toself", "fillcolor": colour, "opacity": 0.25, "line_width": 0}
    return go.Scatter(x=x, y=y, mode="lines", hoverinfo="skip", showlegend=False, **style)


def _path(tracks: list[Track]) -> go.Figure:
    figure = go.Figure(layout={"height": 600})
    for view, colour in zip(on_one_map(tracks), itertools.cycle(qualitative.Dark2), strict=False):
        outlines = ellipses(view.mean, view.cov, LEVEL)
        outlines = np.pad(outlines, [(0, 0), (0, 1), (0, 0)], constant_values=np.nan)
        figure.add_trace(_area(*outlines.reshape(-1, 2).T, colour=colour))  # type: ignore[misc]
        name, (x, y) = _text(view.track.label) or "smoothed", view.fixes.T
        figure.add_traces(_layers(x, y, view.track.outliers, tuple(view.mean.T), name, colour))
    figure.update_xaxes(title=_text(view.names[0]))
    return figure.update_yaxes(title=_text(view.names[1]), scaleanchor="x")


def _series(panels: list[tuple[Track, int]], clock: TimeColumn) -> go.Figure:
    figure = make_subplots(len(panels), shared_xaxes=True, vertical_spacing=0.1 / len(panels))
    for row, (track, i) in enumerate(panels, 1):
        frame, t, colour = track.series.frame, _times(track, clock), qualitative.Dark2[0]
        measured, mean = (frame.to_shown(local)[:, i] for local in (track.series.y, track.mean))
        shown = _thinned(len(t))
        half = DEVIATIONS * np.sqrt(track.cov[:, i, i])
        ends = np.append((mean - half)[shown], (mean + half)[shown][::-1])
        band = _area(np.append(t[shown], t[shown][::-1]), ends, colour)
        layers = _layers(t, measured, track.outliers, (t, mean), "smoothed", colour)
        figure.add_traces([band, *layers], row, 1)
        figure.update_yaxes(title=_label(panels, track, i), row=row)
    return figure.update_layout(height=70 + 230 * len(panels), showlegend=False)


def _noise(panels: list[tuple[Track, int]], clock: TimeColumn) -> go.Figure:
    figure = go.Figure(layout={"height": 320})
    for track, i in panels:
        shown, name = _thinned(len(track.mean)), _label(panels, track, i)
        deviation = np.sqrt(track.noise[shown, i, i])
        figure.add_scatter(x=_times(track, clock)[shown], y=deviation, mode="lines", name=name)
    return figure.update_yaxes(title="the sensor's standard deviation", rangemode="tozero")
