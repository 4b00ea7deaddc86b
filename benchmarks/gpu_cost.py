"""What the main programs would ask of an H100, counted with no GPU: make gpu-cost.

Each is the paper's time-varying study in float64, with Q and R learned.
"""

import os

os.environ["JAX_PLATFORMS"] = "cpu"  # so that the plugin looks for no device

import argparse
import functools
import math
import time
import types
from collections.abc import Callable
from typing import NamedTuple

import equinox as eqx
import jax
import numpy as np
from common import report
from jax.sharding import Mesh, NamedSharding, PartitionSpec, SingleDeviceSharding
from offline import H100_BYTES, Cost, Counter, h100, placed

import jaxvbs as vbs
from jaxvbs._core.tracing.device import tracing_for
from jaxvbs._runtime.devices import chunk_size_for, entries_of
from jaxvbs._runtime.programs import UNTUNED
from jaxvbs._runtime.sequential import over_devices
from jaxvbs._studies import paper
from jaxvbs._studies.setup import Setup

SERIES, STEPS, SWEEPS = 5000, 4001, paper.SWEEPS


def model(noise=vbs.Drifting, discount=paper.DISCOUNT):
    return paper.tracking_model(noise(paper.Q0, discount), noise(paper.R0, discount))


def lowered(f, *shapes):
    """As a user's `jit` would, which says nothing of the device until then."""
    arguments = [jax.ShapeDtypeStruct(shape, float) for shape in shapes]
    return jax.jit(f).lower(*placed(arguments, SingleDeviceSharding(h100())))


def batch(series, noise=vbs.Drifting, keep=lambda post: post.mean, **options):
    smooth = functools.partial(vbs.smooth, model(noise), **options)
    return lowered(jax.vmap(lambda y: keep(smooth(y))), (series, STEPS, 2))


def study(series, noise, iterations=SWEEPS):
    """What `run_study` launches for each chunk, from the keys to all built-in measures."""
    truth, mesh = paper.varying_noise().truth, Mesh([h100()], "series")
    setup = Setup(truth, {"ours": model(noise)}, {}, {"ours": iterations}, STEPS, 0)
    setup.check_smoothers()
    with tracing_for(cpu=False):
        program = setup.program(series, None)
    own, shared = eqx.partition((program, np.arange(series)), (False, True))
    arguments = placed((shared, own, np.ones(series, bool)), NamedSharding(mesh, PartitionSpec()))
    with jax.set_mesh(mesh):
        jitted = jax.jit(over_devices, static_argnums=0, compiler_options=dict([UNTUNED]))
        return jitted.lower(program.mapped, *arguments)


def gradient(series):
    """Of a loss on converged runs, in the discount."""

    def loss(discount, y):
        return (vbs.smooth_batch(model(discount=discount), y).mean ** 2).mean()

    return lowered(jax.grad(loss), (), (series, STEPS, 2))


def long(steps):
    tracking = model()
    return lowered(lambda y: vbs.smooth(tracking, y, iterations=SWEEPS).mean, (steps, 2))


class Row(NamedTuple):
    title: str
    lower: Callable  # the program for so many series at once
    series: int = SERIES
    steps: int = STEPS
    chunked: bool = False
    converges: bool = False


fixed = functools.partial(batch, iterations=SWEEPS)
ROWS = {
    "drifting": Row("vmap(smooth), Drifting", fixed),
    "paper": Row("vmap(smooth), BetaBartlett", lambda n: fixed(n, vbs.BetaBartlett)),
    "study": Row("run_study, Drifting", lambda n: study(n, vbs.Drifting), chunked=True),
    "paper_study": Row(
        "run_study, BetaBartlett", lambda n: study(n, vbs.BetaBartlett), chunked=True
    ),
    "converged": Row(
        "run_study, to convergence",
        lambda n: study(n, vbs.Drifting, None),
        chunked=True,
        converges=True,
    ),
    "whole": Row("vmap(smooth), every output", lambda n: fixed(n, keep=lambda post: post)),
    "in_turn": Row("vmap(smooth), parallel=False", lambda n: fixed(n, parallel=False)),
    "gradient": Row("The gradient of a batch", gradient, series=500, converges=True),
    "long": Row("One series", lambda _: long(10**6), series=1, steps=10**6),
}


def chunk_of(row):
    """How many runs `run_study` gives an H100 at once. JAX takes three quarters of its memory."""
    device = types.SimpleNamespace(memory_stats=lambda: {"bytes_limit": 0.75 * H100_BYTES})
    with tracing_for(cpu=False):
        return chunk_size_for(row.series, entries_of(row.steps, 4, 2), [device], None)


def measured(name):
    row = ROWS[name]
    at_once = chunk_of(row) if row.chunked else row.series
    chunks = math.ceil(row.series / at_once)
    start = time.perf_counter()
    program = row.lower(at_once)
    traced = time.perf_counter()
    program = program.compile()
    seconds = traced - start, time.perf_counter() - traced
    counter, memory = Counter(program.as_text()), program.memory_analysis()
    if row.converges:  # the count of sweeps is not known
        sweep = max(counter.open_turns)
    else:  # in turn, they run in two stages whose counts XLA does not know, so two are counted
        uncounted = max(counter.open_turns, default=Cost()) * (SWEEPS - 2)
        sweep = (counter.total + uncounted) * (1 / SWEEPS)
    gigabytes = memory.temp_size_in_bytes / 1e9, memory.output_size_in_bytes / 1e9
    size = f"{chunks} × " * row.chunked + f"{at_once:,} × {row.steps:,}"
    launches, traffic = float(chunks * sweep.launches), sweep.bytes / at_once / row.steps
    return [row.title, size, launches, traffic, *gigabytes, *seconds]


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("rows", nargs="*", help=f"any of: {', '.join(ROWS)}")
    names = parser.parse_args().rows or list(ROWS)
    if unknown := set(names) - set(ROWS):
        parser.error(f"no such row: {', '.join(unknown)}")
    rows = []
    for name in names:
        print(f"Compiling: {name}", flush=True)
        jax.clear_caches()
        rows.append(measured(name))
        print(rows[-1], flush=True)
    header = ["program", "series × steps", "launches a sweep", "bytes a step of a sweep"]
    header += ["GB at work", "GB of results", "s to trace", "s to compile"]
    report(f"Counts for an H100, by JAX {jax.__version__}. Nothing was run.", header, rows)
