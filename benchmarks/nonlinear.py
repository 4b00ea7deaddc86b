"""The nonlinear smoother on five kinds of made-up model, and its speed on a robot."""

import time

import common
import jax
import navigation
import numpy as np

import jaxvbs as vbs

SEEDS = range(1000, 1100)
"""The method was developed on those below 100."""


def accuracy():
    rows = []
    for name, kind in navigation.KINDS.items():
        for noise, runs in zip(("known", "learned"), navigation.scores(kind, SEEDS), strict=True):
            errors, is_bad = runs.error_over_oracle, runs.is_bad
            costlier = int((runs.cost_over_extended > 1).sum()) if noise == "known" else None
            wolves = f"{runs.is_flagged[~is_bad].sum()} of {(~is_bad).sum()}"
            caught = f"{runs.is_flagged[is_bad].sum()} of {is_bad.sum()}"
            settled = int(runs.has_settled.sum())
            rows.append(
                [name, noise, settled, costlier, np.median(errors), errors.max(), wolves, caught]
            )
    header = ["kind", "noise", "settled", "costlier than extended", "median error", "worst"]
    header += ["good runs flagged", "bad runs flagged"]
    common.report(f"{len(SEEDS)} runs of each, with errors over the oracle's", header, rows)


def speed():
    robot = navigation.robot(landmarks=17, steps=2000)
    run = navigation.simulate(robot, 1)
    extended = common.seconds(lambda: navigation.extended_smoother(robot, run))
    Q, R = (np.diag(np.square(std)) for std in (robot.q, robot.r))
    learned = {
        "Q": vbs.Drifting(Q, structure="diagonal"),
        "R": vbs.Drifting(R, structure="diagonal"),
    }
    rows = []
    for name, noises in {"known": {}, "learned": learned}.items():
        start = time.process_time()
        model = robot.model(run, **noises)
        post = jax.block_until_ready(vbs.smooth(model, run.y))
        first = time.process_time() - start
        sweep = common.seconds(lambda model=model: vbs.smooth(model, run.y)) / int(post.iterations)
        rows.append([name, first, int(post.iterations), sweep / extended])
    header = [
        "noise",
        "first result, s of CPU",
        "sweeps",
        "a sweep over an extended smoother's pass",
    ]
    common.report("A robot with 17 landmarks and 2,000 steps", header, rows)


if __name__ == "__main__":
    common.main(__doc__, [accuracy, speed])
