"""Score `ranges` on real range measurements, against an extended smoother tuned on the truth.

NAME.csv has the columns t, r0, r1, …, x_true and y_true. Row i of NAME_anchors.csv is the place of
the anchor of ri. Among 3-D anchors, the target is at --height.
"""

import argparse
import itertools
from pathlib import Path

import jax
import jax.numpy as jnp
import numpy as np
import pandas as pd
from common import coverage, report, rmse
from dynamax.nonlinear_gaussian_ssm import ParamsNLGSSM, extended_kalman_smoother
from scipy.optimize import least_squares
from scipy.stats import gmean

import jaxvbs as vbs

LEVELS = list(itertools.product(np.geomspace(1e-3, 100, 11), (0.03, 0.1, 0.3, 1)))
"""The intensities of acceleration and the deviations of a range that the peer may choose from."""


def distances(place, anchors, height, xp=np):
    return xp.linalg.norm(xp.append(place, height)[: anchors.shape[1]] - anchors, axis=1)


def extended(t, y, anchors, height, truth):
    """It starts at the true place, and gets the pair of noise levels with the least error."""
    dt = np.diff(t, prepend=t[0])
    inputs, (known,) = np.c_[dt, ~np.isnan(y)], np.nonzero(~np.isnan(truth[:, 0]))
    shapes = np.array([np.kron(np.eye(2), [[h**3 / 3, h**2 / 2], [h**2 / 2, h]]) for h in dt])

    def move(x, u):
        return x.at[::2].add(u[0] * x[1::2])

    def measure(x, u):
        return u[1:] * distances(x[::2], anchors, height, jnp)

    @jax.jit
    def path(intensity, deviation):
        m0, R = jnp.kron(truth[known[0]], np.array([1, 0])), deviation**2 * jnp.eye(len(anchors))
        params = ParamsNLGSSM(m0, jnp.eye(4), move, intensity * shapes, measure, R)
        post = extended_kalman_smoother(params, jnp.nan_to_num(y), inputs=jnp.asarray(inputs))
        return post.smoothed_means[known, ::2]

    return np.nanmin([rmse(path(*levels), truth[known]) for levels in LEVELS])


def fixes(t, y, anchors, height):
    """Each row's least-squares place. A missing range is interpolated."""
    seen = ~np.isnan(y.T)
    filled = np.stack([np.interp(t, t[s], r[s]) for r, s in zip(y.T, seen, strict=True)], 1)
    places = [anchors[:, :2].mean(axis=0) + 0.1]
    for row in filled:
        fit = least_squares(lambda p, row=row: distances(p, anchors, height) - row, places[-1])
        places.append(fit.x)
    return np.array(places[1:])


def measure(path, height):
    table, anchors = pd.read_csv(path.replace("_anchors", "")), pd.read_csv(path).to_numpy()
    t, y = table["t"].to_numpy(), table.filter(regex=r"^r\d+$").to_numpy()
    truth = table[["x_true", "y_true"]].to_numpy()
    known, level = ~np.isnan(truth[:, 0]), height if anchors.shape[1] == 3 else None
    post = vbs.smooth(vbs.ranges(y, anchors, times=t, height=level), y)
    places = fixes(t, y, anchors, height)
    smoothed = vbs.smooth(vbs.auto(places, times=t), places).mean[:, ::2]
    errors = [rmse(mean[known], truth[known]) for mean in (places, smoothed, post.mean[:, ::2])]
    peer = extended(t, y, anchors, height, truth)
    held = coverage([end[known, ::2] for end in post.interval()], truth[known])
    return [*errors, peer, errors[-1] / peer, f"{held:.0%}", vbs.Status(int(post.status)).name]


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("folder", type=Path)
    parser.add_argument("--height", type=float, default=1.0)
    arguments = parser.parse_args()
    if not (paths := sorted(arguments.folder.glob("*_anchors.csv"))):
        parser.error(f"{arguments.folder} holds no file named *_anchors.csv")
    rows = [[p.stem.removesuffix("_anchors"), *measure(str(p), arguments.height)] for p in paths]
    rows.append(["geometric mean", *[None] * 4, gmean([row[5] for row in rows]), None, None])
    header = ["set", "fixes", "auto on the fixes", "ranges", "extended", "ratio", "coverage", "end"]
    report("RMSE of the position", header, rows)


if __name__ == "__main__":
    main()
