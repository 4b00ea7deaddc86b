"""This tree beside an earlier commit: python benchmarks/against.py COMMIT [JOB ...].

The two take turns, each in fresh processes, and each figure is the best of the rounds. The job
`reproduce` takes long, and runs only if it is named.
"""

import argparse
import json
import os
import subprocess
import sys
import tempfile
import time
from pathlib import Path

from common import report
from jobs import JOBS

HERE = Path(__file__).resolve().parent


def output(tree, *words):
    with tempfile.TemporaryDirectory() as cache:
        environment = os.environ | {"PYTHONPATH": str(tree), "XDG_CACHE_HOME": cache}
        environment.pop("JAX_COMPILATION_CACHE_DIR", None)
        environment["XLA_FLAGS"] = ""  # each tree sets its own
        command = [sys.executable, *map(str, words)]
        return subprocess.check_output(command, env=environment, cwd=cache, text=True)


def compare(trees, names, rounds):
    rows = []
    for name in names:
        found = [
            [json.loads(output(tree, HERE / "jobs.py", name)) for tree in trees]
            for _ in range(rounds)
        ]
        (then, now), (before, after) = (
            [min(own[tree][part] for own in found) for tree in range(2)] for part in range(2)
        )
        rows.append([name, JOBS[name][0], then, now, then / now, before, after, before / after])
    header = ["job", "unit", "then", "now", "speed-up", "s to compile, then", "now", "speed-up"]
    report("Beside the earlier commit", header, rows)


def reproduce(trees, runs):
    times = []
    for tree in trees:
        start = time.perf_counter()
        print(output(tree, "-m", "jaxvbs", "reproduce", "--runs", runs), flush=True)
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
