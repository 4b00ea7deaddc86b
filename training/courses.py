"""The stages, or *courses*, in which each network is trained, and the function that runs them.

A network's first course is long, and starts from random weights. Each later one is shorter, starts
from the result of the one before, and mends a weakness of that result by another loss, a looser
clip or other hard cases.

The numbers here are the recipe of the weights that ship. More steps trade time for accuracy, and
more hard cases trade accuracy on ordinary series for a better worst case.
"""

import functools
import os
from collections.abc import Sequence
from pathlib import Path

from jaxvbs._models.learned import weights
from jaxvbs._models.learned.causal import Cell
from jaxvbs._models.learned.network import Network

from . import borders, live, smoother
from .descent import Course, train
from .examples import Shape


def _with_hard_cases(shapes: Sequence[Shape], fraction: float, kinds: borders.Kinds) -> list[Shape]:
    """Return the shapes, with this fraction of their tracks drawn as hard cases of these kinds."""
    return [shape._replace(hard=fraction, kinds=kinds) for shape in shapes]


# The kinds of hard case in the later courses, each with its relative frequency.
_WITH_STOPS_FIXES_AND_TOTALS: borders.Kinds = {
    **borders.KINDS,
    borders.stops: 3.5,
    borders.mixed_fixes: 2.5,
    borders.totals: 4,
}
_WITH_WAKING: borders.Kinds = {**borders.FRAGILE, borders.waking: 5}
_WITH_RETURNING_NOISE: borders.Kinds = {
    **borders.FRAGILE,
    borders.waking: 3,
    borders.returning_noise: 4,
}

_LOOSE_CLIP = 30
"""A tight clip of the gradient learns fastest, but hides how much the rare disasters cost."""

_NETWORK_COURSES = [
    Course(
        kind=Network,
        loss=smoother.loss,
        shapes=_with_hard_cases(smoother.SHAPES, 0.3, borders.KINDS),
        steps=36_000,
        rate=3e-3,
        hard_from=15_000,
    ),
    # Widen the intervals, which the proper scores alone leave narrow where a slow error may hide.
    # The whole of this change would make them too wide under a brief coloured error.
    Course(
        kind=Network,
        loss=functools.partial(smoother.loss, coverage=1),
        shapes=_with_hard_cases(smoother.SHAPES, 0.3, borders.KINDS),
        steps=2_500,
        rate=3e-4,
        kept=0.5,
    ),
    # Add stops with wandering fixes, precise fixes among poor ones, and totals that are reset.
    Course(
        kind=Network,
        loss=functools.partial(smoother.loss, coverage=0.5),
        shapes=_with_hard_cases(smoother.SHAPES, 0.42, _WITH_STOPS_FIXES_AND_TOTALS),
        steps=3_000,
        rate=5e-4,
    ),
]

_CELL_COURSES = [
    Course(
        kind=Cell,
        loss=live.loss,
        shapes=_with_hard_cases(live.SHAPES, 0.3, borders.KINDS),
        steps=24_000,
        rate=6e-3,
        hard_from=15_000,
    ),
    # Make the filter cautious, so that it does not smooth a clean walk or set aside a real peak.
    # The last fifth of this change costs much accuracy, and buys little safety.
    Course(
        kind=Cell,
        loss=live.loss,
        shapes=_with_hard_cases(live.SHAPES, 0.5, borders.FRAGILE),
        steps=9_000,
        rate=2.5e-3,
        clip=_LOOSE_CLIP,
        kept=0.8,
    ),
    # That caution also keeps the cell from filtering for long after a sensor has stuck. So add
    # sensors that stick and then work again.
    Course(
        kind=Cell,
        loss=live.loss,
        shapes=_with_hard_cases(live.SHAPES, 0.5, _WITH_WAKING),
        steps=2_000,
        rate=6e-4,
        clip=_LOOSE_CLIP,
    ),
    # Add noise that returns after a clean stretch.
    Course(
        kind=Cell,
        loss=live.loss,
        shapes=_with_hard_cases(live.SHAPES, 0.5, _WITH_RETURNING_NOISE),
        steps=1_500,
        rate=6e-4,
        clip=_LOOSE_CLIP,
    ),
]

COURSES: dict[str, Sequence[Course]] = {"network": _NETWORK_COURSES, "cell": _CELL_COURSES}
"""Each network's courses in their order, under the name of its archive of weights."""


def train_and_save(name: str, seed: int, checkpoints: Path, output: Path) -> None:
    """Take the named network through all its courses, and write its weights into `output`.

    Each course has a seed of its own, and so fresh examples. It also has its own file in the
    folder `checkpoints`, from which it resumes.
    """
    _pin_to_core(list(COURSES).index(name))
    network = None
    for index, course in enumerate(COURSES[name]):
        checkpoint = checkpoints / f"{name}-{seed}-{index}.eqx"
        network = train(course, seed + index, checkpoint, start=network)
    assert network is not None
    weights.save(output / f"{name}.npz", network)


def _pin_to_core(index: int) -> None:
    """Keep this process on one core, if the system can. XLA's threads gain nothing at this size."""
    if hasattr(os, "sched_setaffinity"):
        cores = sorted(os.sched_getaffinity(0))
        os.sched_setaffinity(0, [cores[index % len(cores)]])
