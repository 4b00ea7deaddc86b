"""What the picture and the report both show of a track."""

from collections.abc import Iterator
from typing import NamedTuple

import numpy as np

from ..tables.names import position_pair
from ..tables.track import Track


class View(NamedTuple):
    """East and north, or x and y."""

    track: Track
    names: list[str]
    fixes: np.ndarray
    mean: np.ndarray
    cov: np.ndarray


def shown_names(track: Track, *, labelled: bool) -> list[str]:
    names = list(map(str, track.series.names))
    for index, direction in zip(track.series.frame.geographic, ("north", "east"), strict=False):
        names[index] = f"{direction} (m)"
    label = track.label if labelled else ""
    return [name if label in name else f"{label}: {name}" for name in names]


def on_one_map(tracks: list[Track]) -> Iterator[View]:
    """Tracks on the Earth are all drawn on the plane of the first."""
    common = tracks[0].series.frame.plane
    for track in tracks:
        frame, pair = track.series.frame, position_pair(track.series.names)
        if (frame.plane is None) != (common is None):
            continue
        places = [frame.to_shown(local)[:, pair] for local in (track.series.y, track.mean)]
        if common and frame.plane:
            places = [common.to_metres(frame.plane.to_degrees(p[:, ::-1]))[:, ::-1] for p in places]
        cov = track.cov[:, pair][:, :, pair]
        names = [shown_names(track, labelled=False)[i] for i in pair]
        yield View(track, ["x", "y"] if len(tracks) > 1 and not common else names, *places, cov=cov)  # type: ignore[misc]
