"""Plots on your own Matplotlib axes. Each returns the axes, and makes them if none are given."""

from collections.abc import Mapping, Sequence
from typing import Any

import jax.numpy as jnp
import matplotlib.pyplot as plt
import numpy as np
from jaxtyping import ArrayLike
from matplotlib.axes import Axes
from matplotlib.collections import PolyCollection
from matplotlib.ticker import MaxNLocator

from ._core import Model, NoisePosterior, Posterior, States, as_measurements
from ._core.kalman.turns import wrap
from ._core.smoother.diagnostics import LAGS, autocorrelation
from ._io.report.ellipses import ellipses
from ._io.report.lines import thinned
from ._learning.tune import Tuning
from ._studies.scores import TITLES, Study

__all__ = ["noise", "parts", "path", "residuals", "study", "track", "tuning"]

_MOST_POINTS = 20_000


def track(
    model: Model,
    y: ArrayLike,
    posterior: Posterior,
    *,
    column: int = 0,
    times: ArrayLike | None = None,
    level: float = 0.9,
    ax: Axes | None = None,
) -> Axes:
    """One column of y with its smoothed value, the band of that value, and the outliers.

    Args:
        model: The model that was smoothed.
        y: Its measurements.
        posterior: Its result.
        column: Which column of y.
        times: For the horizontal axis. By default the steps.
        level: The probability of the band.
        ax: Where to draw. By default on a new figure.

    Returns:
        The axes.

    Examples:
        >>> model = vbs.Model(A=1, C=1, m0=0, P0=100, Q=0.1, R=1)
        >>> y = np.random.default_rng(0).normal(size=100)
        >>> ax = vbs.plot.track(model, y, vbs.smooth(model, y))
    """
    names = getattr(y, "columns", None)
    label = getattr(y, "name", f"y[{column}]") if names is None else names[column]
    values = np.asarray(as_measurements(y, model._sensors))
    mean, cov = model._measure(posterior.mean, posterior.cov)
    if column in model.angles:  # drawn without the jumps
        mean = jnp.unwrap(mean, axis=0)
        values = np.asarray(mean + wrap(values - mean, model.angles))
    measured, fitted = values[:, column], States(mean, cov)
    ax, t, shown = _time_axes(ax, times, len(measured), label or "y")
    ax.plot(t[shown], measured[shown], ".", label="measured", markersize=3, color="0.6")
    outliers = np.asarray(posterior.R.outliers)
    outliers = outliers[:, column] if outliers.ndim > 1 else outliers
    if outliers.any():
        ax.plot(t[outliers], measured[outliers], "x", markersize=4, color="C3", label="outlier")
    curves = (np.asarray(part)[shown, column] for part in (fitted.mean, *fitted.interval(level)))
    _band(ax, t[shown], *curves, label=f"smoothed, {level:.0%} band")
    return _legend(ax)


def parts(
    posterior: Posterior,
    y: ArrayLike | None = None,
    *,
    times: ArrayLike | None = None,
    level: float = 0.9,
    axes: Sequence[Axes] | None = None,
) -> list[Axes]:
    """Each part of a `structural` model with its band, one above another.

    Args:
        posterior: Its result.
        y: Its measurements, to draw behind the first part.
        times: For the horizontal axis. By default the steps.
        level: The probability of the bands.
        axes: Where to draw, one for each part. By default on a new figure.

    Returns:
        The axes.

    Examples:
        >>> y = np.tile([3.0, -1, -2], 30) + np.random.default_rng(0).normal(10, 0.1, 90)
        >>> axes = vbs.plot.parts(vbs.smooth(vbs.structural(y, seasons=[3]), y), y)
    """
    if not (count := len(posterior.parts)):
        raise ValueError("Only the posterior of a structural model has parts.")
    if axes is None:
        figure = plt.figure(figsize=(7, 1 + 1.4 * count), layout="constrained")
        axes = list(figure.subplots(count, sharex=True, squeeze=False)[:, 0])
    if len(axes) != count:
        raise ValueError(f"axes must hold one for each of the {count} parts, but has {len(axes)}.")
    for ax, (name, part) in zip(axes, posterior.parts.items(), strict=True):
        _, t, shown = _time_axes(ax, times, len(part.mean), name)
        if y is not None and ax is axes[0]:
            values = np.asarray(as_measurements(y, 1))[shown, 0]
            ax.plot(t[shown], values, ".", label="measured", markersize=2, color="0.6")
        curves = (np.asarray(curve)[shown, 0] for curve in (part.mean, *part.interval(level)))
        _band(ax, t[shown], *curves, label=f"smoothed, {level:.0%} band")
        ax.set_xlabel(ax.get_xlabel() * (ax is axes[-1]))
    _legend(axes[0])
    return list(axes)


def path(
    model: Model,
    y: ArrayLike,
    posterior: Posterior,
    *,
    columns: tuple[int, int] = (0, 1),
    level: float = 0.9,
    ax: Axes | None = None,
) -> Axes:
    """Two columns of y as a place: the fixes, the outliers, the path, and some of its ellipses.

    Args:
        model: The model that was smoothed.
        y: Its measurements.
        posterior: Its result.
        columns: The horizontal and the vertical one.
        level: The probability of each ellipse.
        ax: Where to draw. By default on a new figure.

    Returns:
        The axes.

    Examples:
        >>> y = np.random.default_rng(0).normal(size=(100, 2)).cumsum(axis=0)
        >>> model = vbs.local_level(y, Q=np.eye(2), R=np.eye(2))
        >>> ax = vbs.plot.path(model, y, vbs.smooth(model, y))
    """
    names, pair = getattr(y, "columns", None), list(columns)
    labels = [f"y[{i}]" if names is None else names[i] for i in pair]
    fixes = np.asarray(as_measurements(y, model._sensors))[:, pair]
    mean, cov = map(np.asarray, model._measure(posterior.mean, posterior.cov))
    outliers = np.asarray(posterior.R.outliers).reshape(len(mean), -1).any(axis=1)
    outlines = ellipses(mean[:, pair], cov[:, pair][:, :, pair], level)
    return _path(ax, labels, fixes, mean[:, pair], outlines, outliers, level)


def _path(
    ax: Axes | None,
    labels: list[Any],
    fixes: Any,
    mean: Any,
    outlines: Any,
    outliers: Any,
    level: float,
) -> Axes:
    ax, stride = _labelled(ax, *labels), 1 + len(fixes) // _MOST_POINTS
    line_points = mean[thinned(np.isnan(mean[:, 0]), _MOST_POINTS)]
    ax.plot(*fixes[::stride].T, ".", label="measured", markersize=3, color="0.6")
    if outliers.any():
        ax.plot(*fixes[outliers].T, "x", markersize=4, color="C3", label="outlier")
    (line,) = ax.plot(*line_points.T, linewidth=1.2, label=f"smoothed, {level:.0%} ellipses")
    colour = line.get_color()
    ax.add_collection(PolyCollection(list(outlines), color=colour, alpha=0.25, linewidth=0))
    ax.set_aspect("equal", "datalim")
    return _legend(ax)


def noise(
    posterior: NoisePosterior,
    *,
    times: ArrayLike | None = None,
    names: Sequence[str] | None = None,
    level: float = 0.9,
    ax: Axes | None = None,
) -> Axes:
    """The standard deviations of `post.Q` or `post.R` over time, with their intervals.

    For `Volatility`, bars along the bottom show the probability of a jump at each step. A certain
    one reaches a quarter of the height.

    Args:
        posterior: `post.Q` or `post.R`.
        times: For the horizontal axis. By default the steps.
        names: For the legend, one for each entry.
        level: The probability of the band.
        ax: Where to draw. By default on a new figure.

    Returns:
        The axes.

    Examples:
        >>> model = vbs.Model(A=1, C=1, m0=0, P0=100, Q=0.1, R=vbs.Drifting(1.0))
        >>> y = np.random.default_rng(0).normal(size=100)
        >>> ax = vbs.plot.noise(vbs.smooth(model, y).R)
    """
    variance = np.diagonal(np.asarray(posterior.mean), axis1=1, axis2=2)
    ax, t, shown = _time_axes(ax, times, len(variance), "noise standard deviation")
    curves = np.sqrt(np.array([variance, *posterior.interval(level)]))[:, shown]
    for entry, name in enumerate(_names(names, variance.shape[1])):
        _band(ax, t[shown], *curves[..., entry], label=name)
    if posterior.jump_probability is not None:
        probability = np.asarray(posterior.jump_probability).max(axis=1, initial=0)
        likely = np.flatnonzero(probability > 0.01)
        heights, label = probability[likely] / 4, "probability of a jump"
        ax.vlines(t[likely], 0, heights, "0.3", label=label, transform=ax.get_xaxis_transform())
    if curves[0].max() > 20 * curves[0].min() > 0:
        ax.set_yscale("log")
    return _legend(ax)


def residuals(
    posterior: Posterior, *, names: Sequence[str] | None = None, ax: Axes | None = None
) -> Axes:
    """The residuals' autocorrelation. If the model is right, most of it lies in the band.

    Args:
        posterior: The result of `smooth`.
        names: For the legend, one for each entry.
        ax: Where to draw. By default on a new figure.

    Returns:
        The axes.

    Examples:
        >>> model = vbs.Model(A=1, C=1, m0=0, P0=100, Q=0.1, R=1)
        >>> y = np.random.default_rng(0).normal(size=100)
        >>> ax = vbs.plot.residuals(vbs.smooth(model, y))
    """
    ax = _labelled(ax, "lag (measurements)", "residual autocorrelation")
    correlation, error = map(np.asarray, autocorrelation(posterior._residuals, posterior.observed))
    lags, bound = np.arange(1, LAGS + 1), 1.96 * error.max(axis=1)
    for column, name in zip(correlation.T, _names(names, correlation.shape[1]), strict=True):
        ax.plot(lags, column, "o-", markersize=4, label=name)
    ax.fill_between(lags, -bound, bound, color="0.85", label="if white, 95%")
    return _legend(ax)


def tuning(result: Tuning, *, ax: Axes | None = None) -> Axes:
    """The loss at each step of `tune`.

    Args:
        result: Of `tune`.
        ax: Where to draw. By default on a new figure.

    Returns:
        The axes.

    Examples:
        >>> model = vbs.Model(A=1, C=1, m0=0, P0=100, Q=0.1, R=vbs.Drifting(1.0))
        >>> y = np.random.default_rng(0).normal(size=100)
        >>> ax = vbs.plot.tuning(vbs.tune(model, y, steps=3))
    """
    ax = _labelled(ax, "tuning step", "loss")
    ax.plot(result.losses, "o-", markersize=4)
    ax.xaxis.set_major_locator(MaxNLocator(integer=True))
    return ax


def study(
    results: Study | Mapping[float, Study],
    metric: str = "rmse",
    *,
    against: str | None = None,
    level: float = 0.95,
    ax: Axes | None = None,
) -> Axes:
    """Each smoother's mean score over the runs, with its confidence interval.

    A metric that is given for each step is drawn over the steps, and a sweep over its parameter.

    Args:
        results: Of `run_study`. For a sweep, one for each value of the parameter.
        metric: Which. Any further axes of it are averaged.
        against: A smoother whose score is subtracted from the others', run by run.
        level: The probability of the intervals.
        ax: Where to draw. By default on a new figure.

    Returns:
        The axes.

    Examples:
        >>> def level(R):
        ...     return vbs.Model(A=1, C=1, m0=0, P0=1, Q=0.1, R=R)
        >>> smoothers = {"right": level(1), "wrong": level(50)}
        >>> study = vbs.run_study(level(1), smoothers, steps=100, runs=8)
        >>> ax = vbs.plot.study(study, "nees")
    """
    sweep = {0.0: results} if isinstance(results, Study) else dict(sorted(results.items()))
    smoothers = next(iter(sweep.values())).smoothers
    names, labels = [name for name in smoothers if name != against], [*map(_plain, smoothers)]
    label = TITLES.get(metric, metric) + ("" if against is None else f", less that of {against}")
    rank = 1 if isinstance(results, Study) else 0
    means = {
        _plain(name): np.array(
            [one._summary(name, against, metric, level, rank) for one in sweep.values()]
        )
        for name in names
        if any(one._is_defined(name, metric) for one in sweep.values())
    }
    if not means:
        raise ValueError(f"{metric!r} is NaN for every smoother. Give a metric that is defined.")
    if rank and all(values.ndim == 2 for values in means.values()):
        ax = _labelled(ax, label, "")
        mean, lower, upper = np.concatenate(list(means.values())).T
        rows = np.arange(len(means))
        ax.errorbar(mean, rows, xerr=[mean - lower, upper - mean], fmt="o", capsize=3)
        ax.set(yticks=rows, yticklabels=list(means), ylim=(len(rows) - 0.5, -0.5))
        if against is not None:
            ax.axvline(0, color="grey", linewidth=0.8)
        return ax

    ax = _labelled(ax, "step" if rank else "parameter", label)
    for name, values in means.items():
        color = f"C{labels.index(name)}"  # the same in every figure of the study
        if rank:
            _band(ax, np.arange(values.shape[-1]), *values[0], label=name, color=color)
        else:
            mean, lower, upper = values.T
            errors = [mean - lower, upper - mean]
            ax.errorbar(list(sweep), mean, errors, fmt="o-", capsize=3, label=name, color=color)
    if against is not None:
        ax.axhline(0, color="grey", linewidth=0.8)
    return _legend(ax)


def _plain(text: Any) -> str:
    """Users' names are text: no $ starts mathematics, and no _ hides a legend entry."""
    return ("\u200b" if str(text).startswith("_") else "") + str(text).replace("$", r"\$")


def _names(names: Sequence[str] | None, count: int) -> list[str]:
    if names is not None and len(names) != count:
        raise ValueError(f"names must have {count} entries, but has {len(names)}.")
    return [f"entry {i}" for i in range(count)] if names is None else list(map(_plain, names))


def _labelled(ax: Axes | None, x: Any, y: Any) -> Axes:
    ax = ax or plt.subplots(layout="constrained")[1]
    ax.set(xlabel=_plain(x), ylabel=_plain(y))
    return ax


def _time_axes(ax: Axes | None, times: Any, count: int, label: Any) -> tuple[Axes, Any, slice]:
    """Labelled axes, the times, and a stride that keeps long series quick to draw."""
    t = np.arange(count) if times is None else np.asarray(times)
    if len(t) not in (count, count + 1):  # Q has one step fewer
        raise ValueError(f"times has {len(t)} entries, but the posterior has {count} steps.")
    name = "step" if times is None else getattr(times, "name", None) or "time"
    return _labelled(ax, name, label), t[:count], slice(None, None, 1 + count // _MOST_POINTS)


def _band(ax: Axes, t: Any, *curves: Any, label: str, color: str | None = None) -> None:
    middle, lower, upper = curves
    (line,) = ax.plot(t, middle, linewidth=1.2, label=label, color=color)
    ax.fill_between(t, lower, upper, color=line.get_color(), alpha=0.25, linewidth=0)


def _legend(ax: Axes, columns: int = 3) -> Axes:
    # Above the axes it covers no data.
    ax.legend(
        loc="lower left",
        bbox_to_anchor=(0, 1),
        ncols=columns,
        frameon=False,
        borderaxespad=0,
        columnspacing=1,
    )
    return ax
