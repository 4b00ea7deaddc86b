"""Measurements that need a process of their own: a first call, peak memory, a count of cores."""

import json
import os
import subprocess
import sys
import tempfile
import time
from pathlib import Path


def in_fresh_process(name, *arguments, cores=None):
    """The probe's seconds, and the process's peak memory in MB."""
    output = subprocess.check_output(
        [sys.executable, __file__, json.dumps([name, arguments, cores])]
    )
    return json.loads(output.splitlines()[-1])


def first_call(who, steps):
    import jax
    import peers
    from common import seconds
    from problems import SWEEPS, learning, problem

    import jaxvbs as vbs

    parts, y = problem(steps=steps)
    noise, iterations = (vbs.Drifting, None) if who == "Drifting" else (vbs.BetaBartlett, SWEEPS)
    model, smooth = learning(parts, noise), vbs.smooth
    theirs = peers.dynamax(parts, y) if who == "dynamax" else None
    call = theirs or (lambda: smooth(model, y[0], iterations=iterations))
    start = time.perf_counter()
    jax.block_until_ready(call())
    return time.perf_counter() - start - seconds(call, repeats=1)


def lengths():
    import common  # noqa: F401
    import jax
    import numpy as np
    from problems import track

    import jaxvbs as vbs

    events, start = [], time.perf_counter()
    jax.monitoring.register_event_duration_secs_listener(lambda *event, **_: events.append(event))
    for rows in np.random.default_rng(0).permutation(np.linspace(100, 5000, 50).astype(int)):
        t, y = track(rows)
        jax.block_until_ready(vbs.smooth(vbs.auto(y, times=t), y))
    return [sum("backend_compile" in name for name, _ in events), time.perf_counter() - start]


def study(runs):
    from common import seconds

    from jaxvbs._studies.paper import fixed_noise

    scenario = fixed_noise()
    return seconds(lambda: scenario.run(runs, progress=False), repeats=2)


def batch(series):
    from common import seconds
    from problems import SWEEPS, learning, problem

    import jaxvbs as vbs

    parts, y = problem(steps=1000, series=series)
    model = learning(parts)
    return seconds(lambda: vbs.smooth_batch(model, y, iterations=SWEEPS, progress=False), budget=20)


def long_series(who, steps):
    import peers
    from common import seconds
    from problems import SWEEPS, learning, problem

    import jaxvbs as vbs

    parts, y = problem(steps=steps)
    if not hasattr(vbs, who):
        return seconds(getattr(peers, who)(parts, y), repeats=1)
    model = learning(parts, getattr(vbs, who))
    limit = {"max_iterations": SWEEPS, "tol": 0} if who == "Drifting" else {"iterations": SWEEPS}
    return seconds(lambda: vbs.smooth(model, y[0], **limit).status, repeats=1)


def command(rows, tracks=1, columns=2):
    """On a CSV file of so many tracks, each of so many rows."""
    import numpy as np
    import pandas as pd
    from problems import track

    from jaxvbs._cli.main import main

    with tempfile.TemporaryDirectory() as folder:
        os.environ["XDG_CACHE_HOME"] = folder
        t, y = track(rows * tracks)
        if columns != 2:
            y = y[:, :1] + np.random.default_rng(0).normal(size=(len(y), columns))
        table = pd.DataFrame(
            y, pd.Index(t, name="t"), [*"xy"] if columns == 2 else [f"v{i}" for i in range(columns)]
        )
        table = table.assign(id=np.arange(len(t)) // rows) if tracks > 1 else table
        table.to_csv(path := f"{folder}/in.csv", float_format="%.3f")
        del t, y, table
        start = time.perf_counter()
        assert main(["smooth", path, *["--by", "id"] * (tracks > 1)]) == 0
        return time.perf_counter() - start


def many_tracks(way, count):
    """The compilations of over a second, and the seconds of all, of files, models and the rest."""
    import common  # noqa: F401
    import jax
    import numpy as np
    import pandas as pd
    from problems import track

    import jaxvbs as vbs
    from jaxvbs._cli import main, smooth
    from jaxvbs._runtime.padding import padded

    events = []
    jax.monitoring.register_event_duration_secs_listener(lambda *event, **_: events.append(event))

    def timed(f, spent):
        def call(*arguments):
            first, start = len(events), time.perf_counter()
            result = f(*arguments)
            compiling = sum(seconds for name, seconds in events[first:] if "/compile/" in name)
            spent.append(time.perf_counter() - start - compiling)
            return result

        return call

    lengths = np.random.default_rng(0).integers(200, 2001, count)
    tracks, files, models, whole = list(map(track, lengths, range(count))), [], [], []
    if way == "batch":
        t, y = (np.stack([padded(part, 2000) for part in own]) for own in zip(*tracks, strict=True))
        built = timed(lambda: [vbs.auto(b, times=a) for a, b in zip(t, y, strict=True)], models)()
        timed(lambda: jax.block_until_ready(vbs.smooth_batch(built, y)), whole)()
    else:
        tables = (pd.DataFrame(np.c_[t, y], columns=[*"txy"]) for t, y in tracks)
        table = pd.concat(tables, keys=range(count), names=["id", None]).droplevel(1)
        smooth._read, smooth._write = timed(smooth._read, files), timed(smooth._write, files)
        with tempfile.TemporaryDirectory() as folder:
            os.environ["XDG_CACHE_HOME"] = folder
            table.round(3).to_csv(path := f"{folder}/in.csv")
            assert timed(main.main, whole)(["smooth", path, "--by", "id"]) == 0
    long = sum(seconds > 1 for name, seconds in events if "backend_compile" in name)
    compiling = sum(seconds for name, seconds in events if "/compile/" in name)
    return [long, compiling, sum(files) or None, sum(models) or None, whole[0] - sum(files)]


if __name__ == "__main__":
    name, arguments, cores = json.loads(sys.argv[1])
    if cores:  # before JAX loads, which is why the probes import it themselves
        os.sched_setaffinity(0, sorted(os.sched_getaffinity(0))[:cores])
    elapsed = globals()[name](*arguments)
    # The kernel's own figure, as `ru_maxrss` starts from the parent's.
    status = Path("/proc/self/status").read_text()
    kibibytes = int(status.partition("VmHWM:")[2].split()[0])
    print(
        json.dumps([*(elapsed if isinstance(elapsed, list) else [elapsed]), kibibytes * 1024 / 1e6])
    )
