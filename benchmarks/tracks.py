"""The defaults, and tuning, on real tracks: CSV files with columns t, x, y, x_true, y_true."""

import argparse
from pathlib import Path

import pandas as pd
from common import coverage, report, rmse

import jaxvbs as vbs


def measure(path):
    track = pd.read_csv(path)
    y, truth = track[["x", "y"]].to_numpy(), track[["x_true", "y_true"]].to_numpy()
    model = vbs.constant_velocity(y, times=track["t"])
    post = vbs.smooth(model, y)
    tuned = vbs.tune(model, y, progress=False).model
    errors = (rmse(p, truth) for p in (y, post.mean[:, ::2], vbs.smooth(tuned, y).mean[:, ::2]))
    return [
        path.stem,
        *(f"{error:.3f}" for error in errors),
        f"{tuned.Q.discount:.4f}, {tuned.R.discount:.4f}",
        f"{coverage([end[:, ::2] for end in post.interval()], truth):.0%}",
        "fires" if post.whiteness < 0.01 else "passes",
    ]


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("folder", type=Path)
    paths = sorted(parser.parse_args().folder.glob("*.csv"))
    if not paths:
        parser.error("the folder holds no CSV file")
    header = ["track", "raw", "defaults", "tuned", "discounts of Q, R", "90% coverage", "check"]
    report("RMSE of position, in metres", header, map(measure, paths))
