"""This tree beside an earlier commit: python benchmarks/against.py COMMIT [JOB ...].

Each round compiles in two fresh processes, which then take short turns at the call, so that both
meet the same load on the machine. Each figure is the best of all. The job `reproduce` takes long,
and runs only if it is named.
"""

import argparse
import contextlib
import json
import os
import subprocess
import sys
import tempfile
import time
from pathlib import Path

import numpy as np
from common import report
from jobs import JOBS

HERE = Path(__file__).resolve().parent
TURNS = 10


@contextlib.contextmanager
def started(tree, *words, **pipes):
    with tempfile.TemporaryDirectory() as cache:
        environment = os.environ | {"PYTHONPATH": str(tree), "XDG_CACHE_HOME": cache}
        environment.pop("JAX_COMPILATION_CACHE_DIR", None)
        environment["XLA_FLAGS"] = ""  # each tree sets its own
        command = [sys.executable, *map(str, words)]
        with subprocess.Popen(command, env=environment, cwd=cache, text=True, **pipes) as process:
            yield process
    if process.returncode:
        raise subprocess.CalledProcessError(process.returncode, command)


def in_turns(trees, name):
    """For each tree, the time of a call and of its compilation."""

    def turn(process):
        print(file=process.stdin, flush=True)
        return json.loads(process.stdout.readline())

    pipes, processes = {"stdin": subprocess.PIPE, "stdout": subprocess.PIPE}, []
    with contextlib.ExitStack() as stack:
        for tree in trees:
            processes.append(stack.enter_context(started(tree, HERE / "jobs.py", name, **pipes)))
            turn(processes[-1])
        return np.min([[*map(turn, processes)] for _ in range(TURNS)], axis=0)


def compare(trees, names, rounds):
    rows = []
    for name in names:
        found = np.min([in_turns(trees, name) for _ in range(rounds)], axis=0)
        (then, now), (before, after) = found.T.tolist()
        rows.append([name, JOBS[name][0], then, now, then / now, before, after, before / after])
    header = ["job", "unit", "then", "now", "speed-up", "s to compile, then", "now", "speed-up"]
    report("Beside the earlier commit", header, rows)


def reproduce(trees, runs):
    times = []
    for tree in trees:
        start = time.perf_counter()
        with started(tree, "-m", "jaxvbs", "reproduce", "--runs", runs) as process:
            process.wait()
        times.append(time.perf_counter() - start)
    header = ["then", "now", "speed-up"]
    report(f"Seconds to reproduce {runs:,} runs", header, [[*times, times[0] / times[1]]])


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("commit")
    parser.add_argument("jobs", nargs="*", help=f"any of: {', '.join(JOBS)}, reproduce")
    parser.add_argument("--rounds", type=int, default=3)
    parser.add_argument("--runs", type=int, default=5000, help="of reproduce")
    arguments = parser.parse_args()
    if unknown := set(arguments.jobs) - {*JOBS, "reproduce"}:
        parser.error(f"no such job: {', '.join(unknown)}")
    with tempfile.TemporaryDirectory() as earlier:
        archive = subprocess.check_output(["git", "archive", arguments.commit], cwd=HERE.parent)
        subprocess.run(["tar", "-x", "-C", earlier], input=archive, check=True)
        trees = earlier, HERE.parent
        if names := [name for name in arguments.jobs or JOBS if name in JOBS]:
            compare(trees, names, arguments.rounds)
        if "reproduce" in arguments.jobs:
            reproduce(trees, arguments.runs)
