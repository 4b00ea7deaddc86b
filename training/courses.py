"""How long and how fast each network trains."""

import functools
import os
from collections.abc import Sequence
from pathlib import Path
from typing import Any

from jaxvbs._models.learned import weights
from jaxvbs._models.learned.causal import Cell
from jaxvbs._models.learned.network import Network

from . import borders, live, smoother
from .descent import Course, train
from .examples import Shape


def _with(shapes: Sequence[Shape], **fields: Any) -> list[Shape]:
    return [shape._replace(**fields) for shape in shapes]


_MIXED = _with(smoother.SHAPES, hard=0.3)
_FRAGILE = _with(live.SHAPES, hard=0.5, kinds=borders.FRAGILE)
_WAKING = _with(live.SHAPES, hard=0.5, kinds={**borders.FRAGILE, borders.waking: 5})
_STILL = _with(
    smoother.SHAPES,
    hard=0.42,
    kinds={**borders.KINDS, borders.stops: 3.5, borders.mixed_fixes: 2.5, borders.totals: 4},
)
_RETURNING = _with(
    live.SHAPES, hard=0.5, kinds={**borders.FRAGILE, borders.waking: 3, borders.returning_noise: 4}
)

COURSES = {
    "network": [
        Course(Network, smoother.loss, _MIXED, 36_000, 3e-3, 15_000),
        # The whole of this change would make the intervals too wide under a brief coloured error.
        Course(
            Network, functools.partial(smoother.loss, coverage=1), _MIXED, 2_500, 3e-4, kept=0.5
        ),
        Course(Network, functools.partial(smoother.loss, coverage=0.5), _STILL, 3_000, 5e-4),
    ],
    "cell": [
        Course(Cell, live.loss, _with(live.SHAPES, hard=0.3), 24_000, 6e-3, 15_000),
        # A tight clip learns fastest, but hides how much the rare disasters cost. The last
        # fifth of this course's change costs much accuracy, and buys little safety.
        Course(Cell, live.loss, _FRAGILE, 9_000, 2.5e-3, clip=30, kept=0.8),
        # That caution also keeps it from filtering for long after a sensor has stuck.
        Course(Cell, live.loss, _WAKING, 2_000, 6e-4, clip=30),
        Course(Cell, live.loss, _RETURNING, 1_500, 6e-4, clip=30),
    ],
}


def run(name: str, seed: int, checkpoints: Path, output: Path) -> None:
    if hasattr(os, "sched_setaffinity"):
        # XLA's threads gain nothing on arrays this small.
        cores = sorted(os.sched_getaffinity(0))
        os.sched_setaffinity(0, [cores[list(COURSES).index(name) % len(cores)]])
    network = None
    for index, course in enumerate(COURSES[name]):
        network = train(course, seed + index, checkpoints / f"{name}-{seed}-{index}.eqx", network)
    assert network is not None
    weights.save(output / f"{name}.npz", network)
