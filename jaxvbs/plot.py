"""Matplotlib plots. Each draws on the axes that you give, or on new ones, and returns the axes."""

from collections.abc import Mapping, Sequence

import jax.numpy as jnp
import matplotlib.pyplot as plt
import numpy as np
from jaxtyping import ArrayLike, Float
from matplotlib.axes import Axes
from matplotlib.ticker import MaxNLocator

from ._core import Model, NoisePosterior, Posterior, States, as_measurements
from ._core.kalman.turns import wrap
from ._core.smoother.diagnostics import LAGS, autocorrelation
from ._io.report import drawing
from ._io.report.ellipses import ellipses
from ._learning.tune import Tuning
from ._studies.scores import TITLES, Study

__all__ = ["noise", "parts", "path", "residuals", "study", "track", "tuning"]

_LEAST_JUMP_PROBABILITY = 0.01
"""A less likely jump gets no bar, which would be too low to see."""

_JUMP_BAR_HEIGHT = 0.25
"""The bar of a certain jump, as a fraction of the height of the axes."""

_LOG_SCALE_RATIO = 20
"""Standard deviations that span a larger ratio get a logarithmic axis, so that all can be read."""

_WHITE_DEVIATIONS = 1.96
"""The half-width of a normal interval of 95%, in standard deviations."""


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
    """Draw one column of y over time, with its smoothed value, a credible band and the outliers.

    Args:
        model: The model that was smoothed.
        y: The measurements that were smoothed.
        posterior: The result of `smooth`.
        column: The index of the column of y to draw.
        times: The times for the horizontal axis. The default is the step numbers.
        level: The probability of the band around the smoothed value.
        ax: The axes to draw on. The default is a new figure.

    Returns:
        The axes that were drawn on.

    Examples:
        >>> model = vbs.Model(A=1, C=1, m0=0, P0=100, Q=0.1, R=1)
        >>> y = np.random.default_rng(0).normal(size=100)
        >>> ax = vbs.plot.track(model, y, vbs.smooth(model, y))
    """
    values = np.asarray(as_measurements(y, model._sensors))
    mean, cov = model._measure(posterior.mean, posterior.cov)
    if column in model.angles:
        # An angle is drawn without its jumps, and each measurement within half a turn of it.
        mean = jnp.unwrap(mean, axis=0)
        values = np.asarray(mean + wrap(values - mean, model.angles))
    measured = values[:, column]
    is_outlier = np.asarray(posterior.R.outliers)
    if is_outlier.ndim > 1:  # each sensor has its own
        is_outlier = is_outlier[:, column]

    t = _step_times(times, len(measured))
    ax = _labelled_axes(ax, _time_label(times), _value_label(y, column))
    shown = drawing.thinning(len(t))
    drawing.draw_measurements(ax, t[shown], measured[shown])
    drawing.draw_outliers(ax, t, measured, is_outlier)
    _draw_smoothed(ax, t, States(mean, cov), column, level)
    drawing.add_legend(ax)
    return ax


def parts(
    posterior: Posterior,
    y: ArrayLike | None = None,
    *,
    times: ArrayLike | None = None,
    level: float = 0.9,
    axes: Sequence[Axes] | None = None,
) -> list[Axes]:
    """Draw each part of a `structural` model with its credible band, one above another.

    Args:
        posterior: The result of smoothing a `structural` model.
        y: The measurements. If given, they are drawn behind the first part.
        times: The times for the horizontal axis. The default is the step numbers.
        level: The probability of the bands.
        axes: The axes to draw on, one for each part. The default is a new figure.

    Returns:
        A list of the axes, one for each part.

    Examples:
        >>> y = np.tile([3.0, -1, -2], 30) + np.random.default_rng(0).normal(10, 0.1, 90)
        >>> axes = vbs.plot.parts(vbs.smooth(vbs.structural(y, seasons=[3]), y), y)
    """
    count = len(posterior.parts)
    if not count:
        raise ValueError("Only the posterior of a structural model has parts.")
    if axes is None:
        figure = plt.figure(figsize=(7, 1 + 1.4 * count), layout="constrained")
        axes = list(figure.subplots(count, sharex=True, squeeze=False)[:, 0])
    if len(axes) != count:
        raise ValueError(f"axes must hold one for each of the {count} parts, but has {len(axes)}.")

    for ax, (name, component) in zip(axes, posterior.parts.items(), strict=True):
        t = _step_times(times, len(component.mean))
        time_label = _time_label(times) if ax is axes[-1] else ""
        drawing.label_axes(ax, time_label, name)
        if y is not None and ax is axes[0]:
            measured = np.asarray(as_measurements(y, 1))[:, 0]
            shown = drawing.thinning(len(t))
            drawing.draw_measurements(ax, t[shown], measured[shown], size=2)
        _draw_smoothed(ax, t, component, 0, level)
    drawing.add_legend(axes[0])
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
    """Draw two columns of y as a smoothed path in a plane, with the measurements and outliers.

    Error ellipses are drawn at some evenly spaced steps.

    Args:
        model: The model that was smoothed.
        y: The measurements that were smoothed.
        posterior: The result of `smooth`.
        columns: The indices of the columns of y for the horizontal and the vertical axis.
        level: The probability of each ellipse.
        ax: The axes to draw on. The default is a new figure.

    Returns:
        The axes that were drawn on.

    Examples:
        >>> y = np.random.default_rng(0).normal(size=(100, 2)).cumsum(axis=0)
        >>> model = vbs.local_level(y, Q=np.eye(2), R=np.eye(2))
        >>> ax = vbs.plot.path(model, y, vbs.smooth(model, y))
    """
    pair = list(columns)
    names = getattr(y, "columns", None)
    x_label, y_label = (f"y[{column}]" if names is None else names[column] for column in pair)
    fixes = np.asarray(as_measurements(y, model._sensors))[:, pair]
    signal_mean, signal_cov = model._measure(posterior.mean, posterior.cov)
    mean = np.asarray(signal_mean)[:, pair]
    cov = np.asarray(signal_cov)[:, pair][:, :, pair]
    outliers_by_sensor = np.asarray(posterior.R.outliers).reshape(len(mean), -1)
    is_outlier = np.asarray(outliers_by_sensor.any(axis=1))
    outlines = ellipses(mean, cov, level)

    ax = _labelled_axes(ax, x_label, y_label)
    drawing.draw_path(ax, fixes, mean, outlines, is_outlier, level)
    drawing.add_legend(ax)
    return ax


def noise(
    posterior: NoisePosterior,
    *,
    times: ArrayLike | None = None,
    names: Sequence[str] | None = None,
    level: float = 0.9,
    ax: Axes | None = None,
) -> Axes:
    """Draw the standard deviations of `post.Q` or `post.R` over time, with their intervals.

    For `Volatility`, bars along the bottom show the probability of a jump at each step. A
    probability of 1 reaches a quarter of the height of the axes.

    Args:
        posterior: The posterior of the noise: `post.Q` or `post.R`.
        times: The times for the horizontal axis. The default is the step numbers.
        names: The labels for the legend, one for each entry of the noise.
        level: The probability of the intervals.
        ax: The axes to draw on. The default is a new figure.

    Returns:
        The axes that were drawn on.

    Examples:
        >>> model = vbs.Model(A=1, C=1, m0=0, P0=100, Q=0.1, R=vbs.Drifting(1.0))
        >>> y = np.random.default_rng(0).normal(size=100)
        >>> ax = vbs.plot.noise(vbs.smooth(model, y).R)
    """
    variance = np.diagonal(np.asarray(posterior.mean), axis1=1, axis2=2)
    step_count, entry_count = variance.shape
    t = _step_times(times, step_count)
    ax = _labelled_axes(ax, _time_label(times), "noise standard deviation")
    shown = drawing.thinning(step_count)
    std, lower, upper = np.sqrt(np.array([variance, *posterior.interval(level)]))[:, shown]
    for entry, name in enumerate(_entry_names(names, entry_count)):
        drawing.draw_band(ax, t[shown], std[:, entry], lower[:, entry], upper[:, entry], label=name)
    if posterior.jump_probability is not None:
        _draw_jumps(ax, t, np.asarray(posterior.jump_probability))
    if std.min() > 0 and std.max() > _LOG_SCALE_RATIO * std.min():
        ax.set_yscale("log")
    drawing.add_legend(ax)
    return ax


def _draw_jumps(
    ax: Axes, t: drawing.Coordinates, jump_probability: Float[np.ndarray, "rows entries"]
) -> None:
    """Draw a bar at each step, for the entry of the noise that is likeliest to jump there."""
    probability = jump_probability.max(axis=1, initial=0)
    steps = np.flatnonzero(probability > _LEAST_JUMP_PROBABILITY)
    ax.vlines(
        t[steps],
        0,
        _JUMP_BAR_HEIGHT * probability[steps],
        colors="0.3",
        label="probability of a jump",
        transform=ax.get_xaxis_transform(),  # heights are fractions of the axes
    )


def residuals(
    posterior: Posterior, *, names: Sequence[str] | None = None, ax: Axes | None = None
) -> Axes:
    """Draw the autocorrelation of the residuals, with the 95% band of white noise.

    If the model is right, most of the points lie in the band.

    Args:
        posterior: The result of `smooth`.
        names: The labels for the legend, one for each column of y.
        ax: The axes to draw on. The default is a new figure.

    Returns:
        The axes that were drawn on.

    Examples:
        >>> model = vbs.Model(A=1, C=1, m0=0, P0=100, Q=0.1, R=1)
        >>> y = np.random.default_rng(0).normal(size=100)
        >>> ax = vbs.plot.residuals(vbs.smooth(model, y))
    """
    ax = _labelled_axes(ax, "lag (measurements)", "residual autocorrelation")
    correlation, standard_error = autocorrelation(posterior._residuals, posterior.observed)
    correlation_by_entry = np.asarray(correlation).T
    lags = np.arange(1, LAGS + 1)
    for entry, name in enumerate(_entry_names(names, len(correlation_by_entry))):
        ax.plot(lags, correlation_by_entry[entry], "o-", markersize=4, label=name)
    # One band serves all entries, so it is the widest of theirs.
    bound = _WHITE_DEVIATIONS * np.asarray(standard_error).max(axis=1)
    ax.fill_between(lags, -bound, bound, color="0.85", label="if white, 95%")
    drawing.add_legend(ax)
    return ax


def tuning(result: Tuning, *, ax: Axes | None = None) -> Axes:
    """Draw the loss at each step of `tune`.

    Args:
        result: The result of `tune`.
        ax: The axes to draw on. The default is a new figure.

    Returns:
        The axes that were drawn on.

    Examples:
        >>> model = vbs.Model(A=1, C=1, m0=0, P0=100, Q=0.1, R=vbs.Drifting(1.0))
        >>> y = np.random.default_rng(0).normal(size=100)
        >>> ax = vbs.plot.tuning(vbs.tune(model, y, steps=3))
    """
    ax = _labelled_axes(ax, "tuning step", "loss")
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
    """Draw each smoother's mean score over the runs, with its confidence interval.

    For one study, a metric that has a value at each step is drawn against the step. Several studies
    are drawn against the parameter that varies between them.

    Args:
        results: The result of `run_study`, or a dict from each value of a parameter to its study.
        metric: The name of the metric. Any axes of its scores that are not drawn are averaged.
        against: The name of a smoother whose score is subtracted from the others', run by run.
        level: The confidence level of the intervals.
        ax: The axes to draw on. The default is a new figure.

    Returns:
        The axes that were drawn on.

    Examples:
        >>> def level(R):
        ...     return vbs.Model(A=1, C=1, m0=0, P0=1, Q=0.1, R=R)
        >>> smoothers = {"right": level(1), "wrong": level(50)}
        >>> study = vbs.run_study(level(1), smoothers, steps=100, runs=8)
        >>> ax = vbs.plot.study(study, "nees")
    """
    has_parameter = not isinstance(results, Study)
    study_by_parameter = (
        {0.0: results} if isinstance(results, Study) else dict(sorted(results.items()))
    )
    studies = list(study_by_parameter.values())
    # A single study keeps one axis of its metric, for the steps. Several have no room for it.
    intervals = _score_intervals(
        studies, metric, against, level, kept_axes=0 if has_parameter else 1
    )
    score_label = TITLES.get(metric, metric)
    if against is not None:
        score_label += f", less that of {against}"

    if not has_parameter and all(interval.ndim == 2 for interval in intervals.values()):
        ax = _labelled_axes(ax, score_label, "")
        _draw_score_rows(ax, intervals)
        if against is not None:
            ax.axvline(0, color="grey", linewidth=0.8)
        return ax

    ax = _labelled_axes(ax, "parameter" if has_parameter else "step", score_label)
    smoothers = list(studies[0].smoothers)
    for name, interval in intervals.items():
        label = drawing.literal_text(name)
        color = f"C{smoothers.index(name)}"  # the same in every figure of the study
        if has_parameter:
            mean, lower, upper = interval.T
            errors = [mean - lower, upper - mean]
            parameters = list(study_by_parameter)
            ax.errorbar(parameters, mean, errors, fmt="o-", capsize=3, label=label, color=color)
        else:
            mean, lower, upper = interval[0]
            steps = np.arange(interval.shape[-1])
            drawing.draw_band(ax, steps, mean, lower, upper, label=label, color=color)
    if against is not None:
        ax.axhline(0, color="grey", linewidth=0.8)
    drawing.add_legend(ax)
    return ax


def _score_intervals(
    studies: list[Study], metric: str, against: str | None, level: float, kept_axes: int
) -> dict[str, Float[np.ndarray, "studies 3 *steps"]]:
    """Return each smoother's mean score in each study, and the two ends of its interval.

    The smoother `against` is left out, and so is any whose score is NaN in every study.
    """
    intervals = {}
    for name in studies[0].smoothers:
        if name != against and any(result._is_defined(name, metric) for result in studies):
            means = [result._summary(name, against, metric, level, kept_axes) for result in studies]
            intervals[name] = np.array(means)
    if not intervals:
        raise ValueError(f"{metric!r} is NaN for every smoother. Give a metric that is defined.")
    return intervals


def _draw_score_rows(ax: Axes, intervals: dict[str, Float[np.ndarray, "1 3"]]) -> None:
    """Draw each smoother's score and interval on a row of its own, with the first at the top."""
    mean, lower, upper = np.concatenate(list(intervals.values())).T
    rows = np.arange(len(intervals))
    labels = [drawing.literal_text(name) for name in intervals]
    ax.errorbar(mean, rows, xerr=[mean - lower, upper - mean], fmt="o", capsize=3)
    ax.set(yticks=rows, yticklabels=labels, ylim=(len(rows) - 0.5, -0.5))


# What several of the plots share.


def _labelled_axes(ax: Axes | None, x_label: object, y_label: object) -> Axes:
    """Return the given axes, or else those of a new figure, with these labels."""
    if not ax:
        _, ax = plt.subplots(layout="constrained")
    drawing.label_axes(ax, x_label, y_label)
    return ax


def _step_times(times: ArrayLike | None, step_count: int) -> drawing.Coordinates:
    """Return the time of each step, or its number if no times are given.

    `times` may have one entry too many, as Q has one step fewer than the measurements.
    """
    t = np.arange(step_count) if times is None else np.asarray(times)
    if len(t) not in (step_count, step_count + 1):
        raise ValueError(f"times has {len(t)} entries, but the posterior has {step_count} steps.")
    return t[:step_count]


def _time_label(times: ArrayLike | None) -> object:
    """Return the label of the time axis, which is the name of the times if pandas gives one."""
    if times is None:
        return "step"
    return getattr(times, "name", None) or "time"


def _value_label(y: ArrayLike, column: int) -> object:
    """Return the label of one column of y, which is its name in a DataFrame or a Series."""
    names = getattr(y, "columns", None)
    name = getattr(y, "name", f"y[{column}]") if names is None else names[column]
    return name or "y"


def _entry_names(names: Sequence[str] | None, count: int) -> list[str]:
    """Return the legend's label for each entry of a noise or a residual."""
    if names is None:
        return [f"entry {entry}" for entry in range(count)]
    if len(names) != count:
        raise ValueError(f"names must have {count} entries, but has {len(names)}.")
    return [drawing.literal_text(name) for name in names]


def _draw_smoothed(
    ax: Axes, t: drawing.Coordinates, states: States, entry: int, level: float
) -> None:
    """Draw the mean of one entry over time, with its band."""
    shown = drawing.thinning(len(t))
    mean, lower, upper = (
        np.asarray(curve)[shown, entry] for curve in (states.mean, *states.interval(level))
    )
    drawing.draw_band(ax, t[shown], mean, lower, upper, label=f"smoothed, {level:.0%} band")
