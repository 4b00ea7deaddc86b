"""A track's fit, in words."""

from collections.abc import Iterable, Iterator

import numpy as np

from .._smoother.posterior import WHITE_ENOUGH, describe
from .track import Track

MODELS = ("local level", "constant velocity", "constant acceleration")
GAP = 5
"""A gap is a pause of more than so many typical time steps."""

FEW_STEPS = 30


def summarise(
    track: Track, clock: str, unit: str = "", more: Iterable[tuple[str, str]] = ()
) -> str:
    """`clock` names the times, `unit` is theirs if it is known, and `more` adds lines."""
    return "\n".join(f"{topic:<10}{text}" for topic, text in [*_lines(track, clock, unit), *more])


def _lines(track: Track, clock: str, unit: str) -> Iterator[tuple[str, str]]:
    post, unit = track.posterior, f" {unit}".rstrip()
    in_metres = ", smoothed in metres" if track.frame.geographic else ""
    yield "Time", f"{clock}: {len(track.rows)} rows over {np.ptp(track.times):.6g}{unit}"
    yield "Values", f"{', '.join(map(str, track.names))}{in_metres}"
    yield "Model", MODELS[track.model.order - 1]

    if track.tuned:
        Q, R = (getattr(noise, "discount", 1) for noise in (track.model.Q, track.model.R))
        yield "Tuned", f"discounts: Q {Q:.4f}, R {R:.4f}"

    noise = np.sqrt(np.diagonal(np.asarray(post.R.mean), axis1=1, axis2=2))
    for name, column in zip(track.names, noise.T, strict=True):
        spread = f"from {column.min():.3g} to {column.max():.3g}"
        yield "Noise", f"{name}: standard deviation {np.median(column):.3g} ({spread})"
    outliers = np.count_nonzero(post.R.outliers)
    yield "Outliers", f"{outliers} ({outliers / len(track.rows):.1%} of the rows)"

    steps = np.diff(np.unique(track.times[~np.isnan(track.y).all(axis=1)]))
    gaps = steps[steps > GAP * np.median(steps)] if len(steps) else steps
    longest = f", the longest {gaps.max():.4g}{unit}" if len(gaps) else ""
    yield "Gaps", f"{len(gaps)}{longest}; {np.count_nonzero(np.isnan(track.y))} missing values"
    yield "Fit", f"{describe(int(post.status))} after {post.iterations} sweeps"
    yield "Intervals", _verdict(track)
    yield from (("Note", note) for note in _notes(track))


def _verdict(track: Track) -> str:
    if not track.posterior.converged:
        return "do not trust them: the noise estimates did not converge"
    if track.posterior.whiteness < WHITE_ENOUGH:
        return "too narrow, do not trust them: the residuals are autocorrelated, not white"
    if len(track.rows) < FEW_STEPS:
        return "rough: there are too few rows to check the fit"
    return "can be trusted as far as the data tell: the residuals are white"


def _notes(track: Track) -> Iterator[str]:
    if untimed := track.row_count - len(track.rows):
        yield f"{untimed} rows have no time, and get no result"
    if (np.diff(track.rows) < 0).any():
        yield "the rows are out of order: they were smoothed by time, and keep their places"
    if np.mean(np.diff(track.times) == 0) > 0.25:
        yield "many times repeat: if these are several tracks, smooth each on its own"
