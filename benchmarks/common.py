"""What the benchmarks share. Importing this sets JAX up."""

import argparse
import platform
import sys
import time
from pathlib import Path

import jax
import numpy as np

import jaxvbs as vbs
from jaxvbs._studies.scores import markdown_table

sys.path.append(str(Path(__file__).parents[1] / "tests"))  # for its made-up signals
vbs.configure_cpu()
jax.config.update("jax_enable_x64", True)


def seconds(f, repeats=5, budget=3.0):
    """The best time of a call, after one that compiles. Slow calls are repeated less."""
    times = []
    for _ in range(repeats + 1):
        start = time.perf_counter()
        jax.block_until_ready(f())
        times.append(time.perf_counter() - start)
        if sum(times[1:]) > budget:
            break
    return min(times[1:])


def rmse(estimate, truth):
    """Of the error's length, for each series."""
    return np.sqrt(np.mean(np.sum((np.asarray(estimate) - np.asarray(truth)) ** 2, -1), -1))


def coverage(interval, truth):
    lower, upper = interval
    return float(np.mean((lower <= truth) & (truth <= upper)))


def simulate_runs(truth, steps, runs, seed=0):
    keys = jax.random.split(jax.random.key(seed), runs)
    return map(np.asarray, jax.vmap(lambda key: vbs.simulate(truth, steps, key))(keys))


def in_dtype(tree, dtype):
    return jax.tree.map(lambda leaf: leaf.astype(dtype), tree)


def report(title, header, rows):
    def cell(value):
        if isinstance(value, float):
            return f"{value:,.0f}" if abs(value) >= 100 else f"{value:.3g}"
        return "" if value is None else str(value)

    table = markdown_table([list(map(cell, row)) for row in [header, *rows]])
    print(f"\n## {title}\n\n{table}", flush=True)


def main(description, sections):
    """Run the sections that the command line names, or all."""
    named = {section.__name__: section for section in sections}
    parser = argparse.ArgumentParser(description=description)
    parser.add_argument("sections", nargs="*", help=f"any of: {', '.join(named)}")
    chosen = parser.parse_args().sections or list(named)
    if unknown := set(chosen) - set(named):
        parser.error(f"no such section: {', '.join(unknown)}")
    devices = f"{jax.local_device_count()} × {jax.default_backend()}"
    print(f"Python {platform.python_version()}, JAX {jax.__version__}, {devices}")
    for name in chosen:
        named[name]()
