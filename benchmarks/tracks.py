"""Score real series against the raw data, and against what a user would pick instead.

A CSV file has the columns t, x[, y[, z]], x_true…, and sd (or sd_x…) if the sensor states one.
A file's kind is its name up to the first "_". Write KIND=FOLDER to make a folder one kind.
"""

import argparse
import functools
from pathlib import Path

import alternatives
import jax
import numpy as np
import pandas as pd
from common import report
from scipy.stats import gmean, norm

import jaxvbs as vbs
from jaxvbs._runtime.padding import padded, padded_length

STATED = "auto, with sd"


def ours(build, t, y, **options):
    # Padding changes no result, and lets most series share a compiled program.
    rows, length = len(y), padded_length(max(len(y), 8192))
    t, y = padded(t, length), padded(y, length)
    options = {name: padded(np.asarray(value), length) for name, value in options.items()}
    post = vbs.smooth(build(y, times=t, **options), y)
    return np.asarray(post.mean)[:rows, ::2], np.asarray(post.std)[:rows, ::2]


@jax.jit
def _filtered(live, t, y):
    return jax.lax.scan(lambda s, row: live.step(s, row[1], time=row[0]), live.init(), (t, y))[1]


def live(t, y):
    length = padded_length(max(len(y), 8192))
    found = _filtered(vbs.Filter(y.shape[1]), padded(t, length, edge=True), padded(y, length))
    # Until a column has changed once, it has no unit and no deviation.
    return found.mean[: len(y), ::2], np.nan_to_num(found.std[: len(y), ::2], nan=1e-9)


def by_column(method, t, y, **options):
    mean, std = np.full((2, *y.shape), np.nan)
    for i, seen in enumerate(~np.isnan(y.T)):
        mean[seen, i], std[seen, i] = method(t[seen], y[seen, i], **options)
    return mean, std


METHODS = {
    "auto": functools.partial(ours, vbs.auto),
    "constant_velocity": functools.partial(ours, vbs.constant_velocity),
    "Filter": live,
    "statsmodels": functools.partial(by_column, alternatives.maximum_likelihood),
    "spline": functools.partial(by_column, alternatives.spline),
    "whittaker-eilers": functools.partial(by_column, alternatives.whittaker),
}
WINDOWED = {"median": alternatives.running_median, "Savitzky–Golay": alternatives.savitzky_golay}
METHODS |= {
    f"{name} of {window}": functools.partial(by_column, method, window=window)
    for name, method in WINDOWED.items()
    for window in alternatives.WINDOWS
}


def scores(mean, std, y, truth):
    """RMSE over the raw data's, CRPS over their mean absolute error, and the 90% coverage."""
    rows = ~np.isnan(y + truth).any(axis=1)
    error, raw, std = (mean - truth)[rows], (y - truth)[rows], std[rows]
    z = error / std
    crps = std * (z * (2 * norm.cdf(z) - 1) + 2 * norm.pdf(z) - np.pi**-0.5)
    certain = np.isnan(std).all()
    return {
        "RMSE": np.linalg.norm(error) / np.linalg.norm(raw),
        "CRPS": np.mean(np.abs(error) if certain else crps) / np.abs(raw).mean(),
        "coverage": np.nan if certain else np.mean(np.abs(z) < norm.ppf(0.95)),
    }


def measure(kind, path, methods):
    table = pd.read_csv(path)
    axes = [axis for axis in "xyz" if axis in table]
    t, y = table["t"].to_numpy(float), table[axes].to_numpy(float)
    truth = table[[f"{axis}_true" for axis in axes]].to_numpy(float)
    methods = {name: METHODS[name] for name in methods}
    if (sd := table.filter(regex=r"^sd(_?[xyz])?$")).size:
        methods[STATED] = functools.partial(ours, vbs.auto, accuracy=sd.where(sd > 0))
    for name, method in methods.items():
        yield {"kind": kind, "series": path.stem, "method": name} | scores(*method(t, y), y, truth)


def overall(results):
    """Geometric means within each kind, and then over the kinds."""
    means = {"RMSE": gmean, "CRPS": gmean, "coverage": "mean"}
    table = results.groupby(["method", "kind"]).agg(means).groupby("method").agg(means)
    table["worst RMSE"] = results.groupby("method")["RMSE"].max()
    # A windowed filter gets the one window that is best on the truth.
    best = table.groupby(table.index.str.replace(r" of \d+", "", regex=True))["RMSE"].idxmin()
    return table.loc[best].drop(STATED, errors="ignore").sort_values("RMSE")


def show(title, table):
    def cell(value, column):
        if isinstance(value, str) or np.isnan(value):
            return value if isinstance(value, str) else None
        return f"{value:.0%}" if "coverage" in f"{title} {column}" else f"{value:.3f}"

    rows = ([name, *map(cell, row, table.columns)] for name, row in table.iterrows())
    report(title, [table.index.name, *table.columns], rows)


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("folders", nargs="+", metavar="[KIND=]FOLDER")
    parser.add_argument("--only", nargs="+", choices=METHODS, default=METHODS, metavar="METHOD")
    arguments, rows = parser.parse_args(), []
    for kind, _, folder in (word.rpartition("=") for word in arguments.folders):
        if not (paths := sorted(Path(folder).glob("*.csv"))):
            parser.error(f"{folder} holds no CSV file")
        for path in paths:
            rows += measure(kind or path.stem.partition("_")[0], path, arguments.only)
    results = pd.DataFrame(rows)
    summary = overall(results)
    show("Overall, over the raw data's error", summary)

    errors = results.pivot(index="series", columns="method", values="RMSE")
    errors = errors[[*summary.index, *({STATED} & set(errors))]]
    others = errors.filter(regex="^(?!auto|constant_velocity|Filter)").assign(raw=1.0)
    lost = others.min(axis=1) < 0.97 * errors.get("auto", 0)
    show("RMSE over the raw data's", errors.assign(**{"3% better": others.idxmin(axis=1)[lost]}))
    shares = results.pivot_table("coverage", "kind", "method")
    show("90% coverage, by kind", shares)


if __name__ == "__main__":
    main()
