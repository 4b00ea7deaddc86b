"""How long and how fast each network trains."""

import os
from pathlib import Path

from jaxvbs._learned import weights
from jaxvbs._learned.causal import Cell
from jaxvbs._learned.network import Network

from . import live, smoother
from .descent import Course, train

COURSES = {
    "network": Course(Network, smoother.loss, smoother.SHAPES, steps=36_000, rate=3e-3),
    "cell": Course(Cell, live.loss, live.SHAPES, steps=24_000, rate=6e-3),
}


def run(name: str, seed: int, checkpoints: Path, output: Path) -> None:
    if hasattr(os, "sched_setaffinity"):
        # XLA's threads gain nothing on arrays this small.
        cores = sorted(os.sched_getaffinity(0))
        os.sched_setaffinity(0, [cores[list(COURSES).index(name) % len(cores)]])
    network = train(COURSES[name], seed, checkpoints / f"{name}-{seed}.eqx")
    weights.save(output / f"{name}.npz", network)
