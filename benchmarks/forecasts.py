"""Forecasts of structural models beside statsmodels: the figures of docs/structural.md."""

import time
import warnings

import jax
import numpy as np
from common import main, report
from scipy.stats import norm
from statsmodels.datasets import co2, elnino, nile
from statsmodels.tsa.statespace.structural import UnobservedComponents

import jaxvbs as vbs

LEVELS = np.arange(1, 40, 2) / 40
TRENDS = {1: "llevel", 2: "lltrend"}


def real_series():
    """Each with its model and its horizon."""
    monthly = co2.load().data["co2"].resample("MS").mean().to_numpy()
    sea = elnino.load().data.drop(columns="YEAR").to_numpy().ravel()
    return {
        "Nile": (nile.load().data["volume"].to_numpy(), {"trend": 1}, 5),
        "CO₂": (monthly, {"trend": 2, "seasons": [12]}, 12),
        "El Niño": (sea, {"trend": 1, "seasons": [12]}, 12),
        "El Niño, AR(2)": (sea, {"trend": 1, "seasons": [12], "ar": 2}, 12),
    }


def made_series(kind, seed):
    rng, steps = np.random.default_rng(seed), 400
    size = np.ones(steps)
    if kind == "changing volatility":
        size = np.exp(np.sin(np.arange(steps) / 50 + rng.uniform(0, 7)))
    noise = rng.normal(size=steps)
    if kind == "outliers":
        noise += 10 * rng.normal(size=steps) * (rng.random(steps) < 0.05)
    level = np.cumsum(0.3 * size * rng.normal(size=steps))
    return (
        level + np.resize(rng.normal(size=4), steps) + size * noise,
        {"trend": 1, "seasons": [4]},
        4,
    )


def ours(y, parts, horizon):
    model = vbs.structural(y, **parts)
    post = vbs.smooth(model, y)
    future = jax.block_until_ready(vbs.forecast(model, post, horizon).y)
    return lambda level: np.hstack(future.interval(level)).T if post.converged else np.nan


def theirs(y, parts, horizon):
    (season,) = parts.get("seasons", [None])
    model = UnobservedComponents(
        y, TRENDS[parts["trend"]], seasonal=season, autoregressive=parts.get("ar")
    )
    with warnings.catch_warnings(action="ignore"):
        future = model.fit(disp=False).get_forecast(horizon)
    return lambda level: future.predicted_mean + np.outer(norm.interval(level), future.se_mean)


def crps(interval, truth):
    """Twice the mean pinball loss of 40 quantiles."""
    errors = truth - np.array([interval(level) for level in LEVELS])
    p = (1 + np.outer(LEVELS, [-1, 1])[..., None]) / 2
    return 2 * np.nanmean(np.maximum(p * errors, (p - 1) * errors))


def rolling(y, parts, horizon, origins):
    """For each method and origin in the second half: the CRPS, the coverage and the seconds."""
    found = []
    for end in np.linspace(len(y) // 2, len(y) - horizon, origins).astype(int):
        for method in (ours, theirs):
            start = time.perf_counter()
            interval, truth = method(y[:end], parts, horizon), y[end : end + horizon]
            seconds, (lower, upper) = time.perf_counter() - start, interval(0.9)
            found.append(
                [crps(interval, truth), np.mean((lower < truth) & (truth < upper)), seconds]
            )
    return np.reshape(found, (origins, 2, 3)).swapaxes(0, 1)


def _row(name, found):
    (score, held, _), seconds = found.mean(axis=1).T, np.median(found[..., 2], axis=1)
    return [
        name,
        *score,
        f"{score[0] / score[1]:.3f}",
        *(f"{x:.0%}" for x in held),
        seconds[1] / seconds[0],
    ]


_HEADER = ["", "CRPS", "statsmodels", "ratio", "90% holds", "statsmodels", "times as fast"]


def real():
    rows = [_row(name, rolling(*case, origins=30)) for name, case in real_series().items()]
    report("30 rolling origins", _HEADER, rows)


def simulated():
    rows = []
    for kind in ("constant Gaussian noise", "outliers", "changing volatility"):
        runs = [rolling(*made_series(kind, seed), origins=10) for seed in range(12)]
        ratios = [run[0, :, 0].sum() / run[1, :, 0].sum() for run in runs]
        rows.append([*_row(kind, np.concatenate(runs, axis=1)), f"{max(ratios):.3f}"])
    report("12 series, with 10 origins each", [*_HEADER, "worst series"], rows)


if __name__ == "__main__":
    main(__doc__, [real, simulated])
