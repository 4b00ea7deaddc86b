"""Simulate the series on which the networks are trained, together with their truth.

A *track* has one or more columns that are measured at the same times. Each column is

    y_k = x_k + s_k (e_k + g_k)

where x is the true signal (see `signals`), s is the scale of the noise, e is a noise of about unit
size, and g is a gross error that is 0 in most rows (see `errors`). Some columns are then rounded,
get stuck, or lose rows. `borders` has the hard cases. Time is counted in typical steps.

Training approaches the Bayes estimator for these series, so the probabilities and ranges in these
modules are the networks' prior. They are design choices: a wider range covers more kinds of data,
but leaves less of the training for each. To mend a failure on real data, add that kind of series
here, in `signals` or in `errors`, and train again.

The shipped weights can be reproduced only while a seed gives the same series. Every call of a
generator therefore matters, as does their order, even where the value drawn goes unused.
"""

from typing import Generic, NamedTuple, TypeVar

import numpy as np
from scipy.interpolate import CubicSpline

from . import borders, errors, signals
from .draws import Draws, Mask, Values, low_pass

POINTS_PER_STEP = 2
"""The number of points of a signal's grid in one typical step between measurements."""

_OUTLIER_THRESHOLD = 4
"""The size, in units of the noise, above which a textbook or hard case labels an outlier."""

_SENSOR_OUTLIER_THRESHOLD = 4.5
"""The same threshold for the noise of a sensor or a radio fix, apart from its gross errors."""

_LONGEST_BURST = 45
"""The most rows in a burst of gross errors beside a smooth signal."""

_LONGEST_ROUGH_BURST = 6.1
"""The same limit beside a rough signal, from which a longer burst could not be told."""

_FEWEST_MEASUREMENTS = 3
"""The number of measurements that every column keeps. A second difference needs three."""

Rows = TypeVar("Rows")
"""The type of a sample's arrays, which is NumPy's here and JAX's in the losses."""


class Sample(NamedTuple, Generic[Rows]):
    """The measurements of a column, and the truth against which the losses score a network.

    Each field has the shape (rows,), or (columns, rows) in a batch. A truth is NaN where it is
    not defined, and in the padding.

    Attributes:
        t: The times, which never decrease.
        y: The measurements, with NaN where one is missing.
        accuracy: The relative size of the noise as the sensor states it, or 1 if it states none.
        x: The true signal plus the sensor's slow drift, as nothing can tell the two apart.
        drift: That slow drift.
        rate: The derivative of the signal, without the drift.
        R: The variance of the white noise, or its squared scale if it is a Student's t.
        Q: The intensity of the white acceleration that has the same effect over one step as the
            process noise. Only a random walk and a constant-velocity model define it.
        outlier: 1 where the measurement is an outlier, and 0 elsewhere.
        tail: 2 / dof of the white noise, in every row. It is 0 for Gaussian noise.
        lasting: The variance of the coloured noise, not counting the slow drift.
        timescale: The correlation time of the coloured noise, in every row.
    """

    t: Rows
    y: Rows
    accuracy: Rows
    x: Rows
    drift: Rows
    rate: Rows
    R: Rows
    Q: Rows
    outlier: Rows
    tail: Rows
    lasting: Rows
    timescale: Rows


Column = Sample[Values]


def batch(
    seed: tuple[int, ...],
    widths: tuple[int, ...],
    rows: int,
    least: int,
    hard: float = 0,
    kinds: borders.Kinds = borders.KINDS,
) -> Sample[np.ndarray]:
    """Return the columns of several tracks, stacked along a leading axis.

    Args:
        seed: The seed of all the random numbers.
        widths: The number of columns of each track.
        rows: The number of rows. Most tracks fill them all, and the others are padded at the end.
        least: The fewest rows that a track may have.
        hard: The probability that a track is a hard case, which ordinary draws hold too seldom.
        kinds: The kinds of hard case to draw from.
    """
    draws = Draws(np.random.PCG64(seed))
    columns: list[Column] = []
    for width in widths:
        n = rows if draws.chance(0.7) else round(draws.log_uniform(least, rows))
        is_hard = hard > 0 and draws.chance(hard)
        track = _track(draws, width, n, kinds if is_hard else None)
        columns.extend(_padded(column, rows) for column in track)
    return Sample(*np.swapaxes(columns, 0, 1))


def _padded(column: Column, rows: int) -> Column:
    """Return the column extended to `rows` by empty rows, in which no time passes."""
    count = rows - len(column.t)
    padding = Sample(*(np.full(count, np.nan) for _ in column))
    padding = padding._replace(t=np.full(count, column.t[-1]), accuracy=np.ones(count))
    return Sample(*(np.append(field, end) for field, end in zip(column, padding, strict=True)))


def _track(draws: Draws, width: int, n: int, hard_kinds: borders.Kinds | None) -> list[Column]:
    """Return the `width` columns of one track of n rows.

    The columns share their times, and mostly also their gaps and their kind. Some tracks are
    reversed in time, so that a peak, for example, may also build up slowly and end at once.
    """
    t = _times(draws, n)
    is_missing_in_track = _missing_rows(draws, n)
    direction = -1 if draws.chance(0.3) else 1
    are_related = draws.chance(0.8)
    track_seed = int(draws.integers(2**63))
    pause = _pause(draws, n)
    recorded_t = t if hard_kinds else t + pause

    columns = []
    for index in range(width):
        # Related columns get equal copies of `shared`. The batch's generator serves as `private`.
        shared = Draws(np.random.PCG64([track_seed, 0 if are_related else index]))
        if hard_kinds:
            column = _hard_case(shared, draws, t, hard_kinds)
        elif shared.chance(0.2):
            # Here the model is exact, so the state must go on moving during a pause.
            column = _textbook(shared, draws, recorded_t)
        elif shared.chance(0.22):
            column = _radio_fix(shared, draws, t)
        else:
            column = _sensor(shared, draws, t)
        is_missing = is_missing_in_track if draws.chance(0.9) else _missing_rows(draws, n)
        column = column._replace(
            t=direction * recorded_t,
            y=np.where(is_missing, np.nan, column.y),
            rate=direction * column.rate,
        )
        columns.append(Sample(*(field[::direction] for field in column)))
    return columns


def _times(draws: Draws, n: int) -> Values:
    """Return n times from 0, with a typical step of 1. Some may repeat, or follow a long step."""
    steps = np.ones(n)
    match draws.pick({"even": 6, "jittered": 1, "dropped": 1.3, "random": 1.2, "passes": 0.5}):
        case "jittered":
            steps = draws.lognormal(0, draws.log_uniform(0.01, 0.4), n)
        case "dropped":  # an even rate, from which runs of samples are lost
            follows_loss = draws.random(n) < draws.log_uniform(0.005, 0.4)
            mean_run = draws.log_uniform(1, 8)
            steps += follows_loss * draws.geometric(1 / mean_run, n)
        case "random":
            steps = draws.gamma(draws.log_uniform(0.5, 5), size=n)
        case "passes":  # very uneven, as are the passes of satellites
            steps = np.minimum(draws.lognormal(0, draws.uniform(0.7, 1.5), n), 40)
    steps /= np.median(steps)
    if draws.chance(0.06):
        # The first two times always differ.
        is_repeated = draws.random(n - 2) < draws.log_uniform(0.01, 0.5)
        steps[2:][is_repeated] = 0
    if draws.chance(0.1):
        long_step = draws.integers(n)
        steps[long_step] += draws.log_uniform(5, 200)
    return np.cumsum(steps) - steps[0]


def _pause(draws: Draws, n: int) -> Values:
    """Return the delay of each row if the recording stops once for very long. Mostly it is 0."""
    is_after_pause = np.arange(n) > draws.integers(n)
    has_pause = draws.chance(0.03)
    duration = draws.log_uniform(1e2, 1e5)
    return np.where(is_after_pause & has_pause, duration, 0.0)


def _missing_rows(draws: Draws, n: int) -> Mask:
    """Return the rows that have no measurement: scattered ones, gaps, both or none."""
    uniforms = draws.random(n)
    has_scattered_losses = draws.chance(0.15)
    loss_probability = draws.log_uniform(0.01, 0.3)
    is_missing = (uniforms < loss_probability) & has_scattered_losses
    if draws.chance(0.4):
        gap_count = draws.integers(1, 4)
        starts = list(draws.integers(n, size=gap_count))
        # One more gap starts in the last nine rows or, more often, harmlessly beyond the end.
        starts.append(n - draws.integers(-20, 10))
        for start in starts:
            length = round(draws.log_uniform(1, 1 + min(n / 8, 60)))
            is_missing[start : start + length] = True
    if n - is_missing.sum() < _FEWEST_MEASUREMENTS:
        return np.zeros(n, bool)
    return is_missing


def _column(
    *,
    t: Values,
    y: Values,
    x: Values,
    rate: Values,
    noise: errors.UnitNoise,
    noise_scale: Values,
    is_outlier: Mask,
    accuracy: Values | None = None,
    drift: Values | None = None,
    Q: Values | None = None,
) -> Column:
    """Return a column, with the truth about its noise derived from `noise` and `noise_scale`.

    By default the sensor states no accuracy and does not drift, and Q is not defined.
    """
    n = len(t)
    coloured_fraction = max(1 - noise.white_fraction, errors.ABSENT_FRACTION)
    return Sample(
        t=t,
        y=y,
        accuracy=np.ones(n) if accuracy is None else accuracy,
        x=x,
        drift=0 * x if drift is None else drift,
        rate=rate,
        R=noise_scale**2 * noise.white_fraction,
        Q=np.full(n, np.nan) if Q is None else Q,
        outlier=is_outlier.astype(float),
        tail=np.full(n, 2 / noise.dof),
        lasting=noise_scale**2 * coloured_fraction,
        timescale=np.full(n, noise.timescale),
    )


def _gaussian_or_plain_noise(shared: Draws, private: Draws, t: Values) -> errors.UnitNoise:
    """Return white Gaussian noise in half of the calls, and any plain noise in the others."""
    gaussian = errors.gaussian_noise(private, len(t))
    return errors.plain_noise(shared, private, t) if shared.chance(0.5) else gaussian


def _hard_case(shared: Draws, private: Draws, t: Values, kinds: borders.Kinds) -> Column:
    """Return a column of one of the `kinds`, or a hard variant of a textbook model or radio fix."""
    if shared.chance(0.17):
        return _textbook(shared, private, t, has_lasting_error=True)
    if shared.chance(0.2):
        return _radio_fix(shared, private, t, is_blocked=True)

    draw_case = shared.pick(kinds)
    case = draw_case(shared, private, t)
    default_noise = _gaussian_or_plain_noise(shared, private, t)
    noise = default_noise if case.noise is None else case.noise
    ones = np.ones(len(t))
    noise_scale = case.noise_scale * ones
    column = _column(
        t=t,
        y=case.x + noise_scale * noise.values + case.gross_errors,
        x=case.x,
        rate=case.rate * ones,
        noise=noise,
        noise_scale=noise_scale,
        is_outlier=np.abs(noise.values + case.gross_errors / noise_scale) > _OUTLIER_THRESHOLD,
        accuracy=case.accuracy * ones,
    )
    _freeze(column, case.frozen)
    return column


def _freeze(column: Column, rows: slice) -> None:
    """Hold the measurement and the truth at the first measurement of `rows`, in place."""
    held_value = column.y[rows][:1].copy()  # a slice, because `rows` may be empty
    column.y[rows] = held_value
    column.x[rows] = held_value
    column.drift[rows] = 0 * held_value
    column.rate[rows] = np.nan
    column.R[rows] = np.nan
    column.outlier[rows] = 0


def _textbook(
    shared: Draws, private: Draws, t: Values, *, has_lasting_error: bool = False
) -> Column:
    """Return a random walk or a constant-velocity model, drawn exactly, under noise of one kind.

    With `has_lasting_error`, the path is smooth, and the error is correlated for so long that it
    looks like motion.
    """
    n = len(t)
    dt = np.diff(t, prepend=t[0])
    is_walk = shared.chance(0.35)
    shocks = private.normal(size=(2, n))
    is_varying = shared.chance(0.25)
    q = _process_intensity(shared, n, is_walk=is_walk, is_varying=is_varying)
    if has_lasting_error:
        is_walk = False
        is_varying = False
        q = np.full(n, shared.log_uniform(2e-5, 5e-2))

    if is_walk:
        x = np.cumsum(np.sqrt(q * dt) * shocks[0])
        rate = np.full(n, np.nan)
        # Over a unit step, a white acceleration of intensity Q adds the variance Q / 3 to x.
        Q = 3 * q
    else:
        rate_change = np.sqrt(q * dt) * shocks[0]
        initial_rate = private.normal() * np.sqrt(q[0]) * shared.log_uniform(1, 100)
        rate = np.cumsum(rate_change) + initial_rate
        # Given the rates at its two ends, the mean rate over a step has the variance q dt / 12.
        mean_rate = rate - rate_change / 2 + np.sqrt(q * dt / 12) * shocks[1]
        x = np.cumsum(dt * mean_rate)
        Q = q

    # Coloured noise is drawn on an even grid, which a very long pause would make too large.
    noise_t = np.cumsum(np.minimum(dt, 100))
    noise = _gaussian_or_plain_noise(shared, private, noise_t)
    if has_lasting_error:
        noise = errors.gauss_markov_noise(private, noise_t, shared.log_uniform(4, 18))
    noise_scale = np.ones(n)
    if is_varying and shared.chance(0.7):
        noise_scale = errors.varying_scale(shared, n)
    return _column(
        t=t,
        y=x + noise_scale * noise.values,
        x=x,
        rate=rate,
        noise=noise,
        noise_scale=noise_scale,
        is_outlier=np.abs(noise.values) > _OUTLIER_THRESHOLD,
        Q=Q,
    )


def _process_intensity(shared: Draws, n: int, *, is_walk: bool, is_varying: bool) -> Values:
    """Return the intensity q of the white noise that drives a random walk or a velocity."""
    typical = shared.log_uniform(3e-4, 30) if is_walk else shared.log_uniform(1e-6, 10)
    if shared.chance(0.3 if is_walk else 0.12):  # a signal far above its measurement noise
        typical *= shared.log_uniform(1, 1e5)
    log_spread = shared.uniform(0, 1.5)
    variation = shared.matern(n, shared.log_uniform(40, 300), 2.5)
    return typical * np.exp(log_spread * variation) if is_varying else np.full(n, typical)


def _radio_fix(shared: Draws, private: Draws, t: Values, *, is_blocked: bool = False) -> Column:
    """Return frequent fixes of a vehicle or a walker, whose errors are large in some places.

    With `is_blocked`, the direct radio path is lost for a while, in which the fixes jump to a
    false place and stay there.
    """
    n = len(t)
    path = _vehicle_path(shared, private, t[-1])
    x = path(t)
    noise = errors.multipath_noise(shared, private, t)

    # The noise is typically above the second differences of the path, and below its extent.
    rms_acceleration = np.sqrt(np.mean(path(t, 2) ** 2))
    lowest_level = rms_acceleration * 2 + 1e-3 * x.std() + 1e-9
    highest_level = max(lowest_level, 0.15 * x.std())
    noise_level = private.lognormal(0, 0.4) * shared.log_uniform(lowest_level, highest_level)
    log_spread = shared.uniform(0.3, 1.3)
    variation = shared.matern(n, shared.log_uniform(15, 400), 1)
    noise_scale = noise_level * np.exp(log_spread * variation)

    gross_errors = np.zeros(n)
    is_outlier = np.abs(noise.values) > _SENSOR_OUTLIER_THRESHOLD
    if shared.chance(0.75):
        gross_errors, is_gross = errors.gross_errors(shared, private, n, _LONGEST_BURST)
        is_outlier |= is_gross
    if is_blocked and n > 100:
        start = shared.integers(5, n - 50)
        blocked = slice(start, start + shared.integers(12, _LONGEST_BURST + 1))
        offset = noise_level * shared.log_uniform(10, 100) * private.normal()
        gross_errors[blocked] += offset / noise_scale[blocked]
        is_outlier |= np.abs(gross_errors) > errors.GROSS_THRESHOLD

    drift_scale = np.sqrt(noise_level * noise_scale) * shared.log_uniform(0.5, 6)
    drift = drift_scale * errors.slow_drift(shared, private, t)
    return _column(
        t=t,
        y=x + drift + noise_scale * (noise.values + gross_errors),
        x=x + drift,
        rate=path(t, 1),
        noise=noise,
        noise_scale=noise_scale,
        is_outlier=is_outlier,
        drift=drift,
    )


def _vehicle_path(shared: Draws, private: Draws, duration: float) -> CubicSpline:
    """Return a smooth signal as a function of time, slowed down so that it is densely sampled."""
    kind = shared.pick({signals.travelling: 2, signals.manoeuvring: 2.5, signals.periodic: 1.5})
    slowdown = shared.log_uniform(1, 2.5 if kind is signals.manoeuvring else 8)
    points = int(duration * POINTS_PER_STEP / slowdown) + 5
    signal = kind(shared, private, points, POINTS_PER_STEP)
    return CubicSpline(np.arange(points) * slowdown / POINTS_PER_STEP, signal.values)


class _SampledSignal(NamedTuple):
    """A signal at the times of the rows. The two flags are those of `signals.Signal`."""

    kind: signals.SignalKind
    x: Values
    rate: Values
    is_smooth: bool
    is_positive: bool


def _sampled_signal(shared: Draws, private: Draws, t: Values) -> _SampledSignal:
    """Return a signal of any kind, or a sum of two, with a standard deviation of about 1."""
    kind = shared.pick(signals.KINDS)
    points = int(t[-1] * POINTS_PER_STEP) + 3
    signal = kind(shared, private, points, POINTS_PER_STEP)
    grid_x = signal.values / (signal.values.std() or 1)
    is_smooth = signal.is_smooth
    if not signal.is_positive and shared.chance(0.12):
        second_kind = shared.pick(signals.KINDS)
        second = second_kind(shared, private, points, POINTS_PER_STEP)
        grid_x = grid_x + shared.log_uniform(0.03, 1) * second.values / (second.values.std() or 1)
        is_smooth = is_smooth and second.is_smooth

    grid_t = np.arange(points) / POINTS_PER_STEP
    x = np.interp(t, grid_t, grid_x)
    rate = np.full(len(t), np.nan)
    if is_smooth:
        rate = np.interp(t, grid_t, np.gradient(grid_x) * POINTS_PER_STEP)
    return _SampledSignal(kind, x, rate, is_smooth, signal.is_positive)


def _sensor(shared: Draws, private: Draws, t: Values) -> Column:
    """Return any signal, under a laboratory's plain noise or a field sensor's many faults."""
    n = len(t)
    signal = _sampled_signal(shared, private, t)
    is_natural = signal.kind in signals.NATURAL
    is_rain = signal.kind is signals.showery
    is_in_field = shared.chance(0.9 if is_natural else 0.55)

    draw_noise = errors.field_noise if is_in_field else errors.plain_noise
    noise = draw_noise(shared, private, t)
    noise_level = _noise_level(shared, signal, is_in_field=is_in_field) * private.lognormal(0, 0.3)
    noise_scale = _noise_scale(shared, signal, noise_level, is_in_field=is_in_field)
    noise_values = noise.values
    accuracy = np.ones(n)
    if shared.chance(0.12):
        accuracy, true_accuracy, is_correlated = _stated_accuracy(shared, n)
        noise_scale = noise_scale * true_accuracy
        noise_values = np.where(is_correlated, low_pass(noise.values, 10) * 3, noise.values)

    gross_errors, is_gross = _sensor_faults(shared, private, signal, is_in_field=is_in_field)
    is_outlier = (np.abs(noise.values) > _SENSOR_OUTLIER_THRESHOLD) | is_gross

    x = signal.x
    rate = signal.rate
    drift = np.zeros(n)
    if is_in_field and not is_rain and shared.chance(0.9 if noise.is_coloured else 0.5):
        drift_scale = noise_level * shared.log_uniform(0.4, 1.5 if is_natural else 8)
        drift = drift_scale * errors.slow_drift(shared, private, t)
        x = x + drift
    if not signal.is_positive and shared.chance(0.15):  # a linear trend
        slope = noise_level * private.normal() * shared.log_uniform(0.01, 10)
        x = x + slope * t
        rate = rate + slope

    y = x + noise_scale * (noise_values + gross_errors)
    if is_rain and is_in_field:  # a gauge never reads below 0, and reads 0 while it is dry
        y = np.maximum(y, 0) * (x > 0)
    column = _column(
        t=t,
        y=y,
        x=x,
        rate=rate,
        noise=noise,
        noise_scale=noise_scale,
        is_outlier=is_outlier,
        accuracy=accuracy,
        drift=drift,
    )
    if shared.chance(0.08):
        column = _rounded(shared, column, noise_level)
    if shared.chance(0.08):
        column = _stalled(shared, column, noise_level)
    return column


def _noise_level(shared: Draws, signal: _SampledSignal, *, is_in_field: bool) -> float:
    """Return the typical size of a sensor's noise.

    It is drawn relative to the signal's largest jump, to its second differences, or to its
    standard deviation, which is about 1.
    """
    if signal.kind in (signals.terraced, signals.darting) and shared.chance(0.5):
        # At this level the single jumps only just show.
        largest_jump = float(np.abs(np.diff(signal.x)).max() + 1e-3)
        lowest_ratio = 0.005 if signal.kind is signals.darting else 0.08
        return largest_jump * shared.log_uniform(lowest_ratio, 0.35)
    if not is_in_field:
        return shared.log_uniform(3e-4, 1.5)
    if signal.kind is signals.showery:
        return shared.log_uniform(0.03, 0.25)
    if signal.kind in signals.NATURAL:
        return shared.log_uniform(0.07, 0.7)
    if shared.chance(0.55):
        return shared.log_uniform(0.004, 0.8)
    rms_second_difference = np.sqrt(np.mean(np.diff(signal.x, 2) ** 2))
    return float(np.clip(rms_second_difference * shared.log_uniform(0.05, 30), 1e-4, 1))


def _noise_scale(
    shared: Draws, signal: _SampledSignal, noise_level: float, *, is_in_field: bool
) -> Values:
    """Return the size of a sensor's noise in each row. It may vary, and grow with the signal."""
    n = len(signal.x)
    is_rain = signal.kind is signals.showery
    scale = np.full(n, noise_level)
    if shared.chance(0.5 if is_in_field else 0.1):
        scale *= errors.varying_scale(shared, n)
    if is_in_field and signal.is_positive and shared.chance(0.95 if is_rain else 0.7):
        floor = 0 if is_rain else shared.log_uniform(0.02, 1)
        relative_amount = np.abs(signal.x) / (np.abs(signal.x).mean() + 1e-9)
        # The exponent ranges from that of counting noise to that of a proportional error.
        exponent = shared.uniform(0.5, 1)
        scale *= (relative_amount + floor) ** exponent + 1e-4
    return scale


def _stated_accuracy(shared: Draws, n: int) -> tuple[Values, Values, Mask]:
    """Return the accuracy that a sensor states, the true one, and where its errors are correlated.

    Both accuracies are factors on the size of the noise. The stated one may exaggerate the
    variation of the true one, and follows it only roughly. The correlated rows are spells of poor
    fixes, which agree with each other better than their accuracy suggests.
    """
    variation = shared.gauss_markov(n, shared.log_uniform(0.3, 30))
    log_stated = variation * shared.log_uniform(0.1, 1.3)
    has_poor_spells = shared.chance(0.35)
    obstruction = shared.piecewise_constant(n, shared.log_uniform(2, 30))
    is_poor = (obstruction > shared.uniform(0, 1.5)) & has_poor_spells
    log_stated += is_poor * shared.uniform(1, 5)
    log_stated -= np.median(log_stated)

    exponent = min(shared.uniform(0.3, 1.8), 1)
    log_true = log_stated * exponent + shared.uniform(0, 0.4) * shared.normal(size=n)
    is_correlated = is_poor & shared.chance(0.5)
    return np.exp(log_stated), np.exp(log_true), is_correlated


def _sensor_faults(
    shared: Draws, private: Draws, signal: _SampledSignal, *, is_in_field: bool
) -> tuple[Values, Mask]:
    """Return a sensor's gross errors, if it has any, and the rows in which they are outliers."""
    n = len(signal.x)
    if signal.kind in signals.NATURAL:
        probability = 0.04
    else:
        probability = (0.45 if is_in_field else 0.25) * (1 if signal.is_smooth else 0.4)
    if signal.kind is signals.showery or not shared.chance(probability):
        return np.zeros(n), np.zeros(n, bool)
    longest = _LONGEST_BURST if signal.is_smooth else _LONGEST_ROUGH_BURST
    return errors.gross_errors(shared, private, n, longest)


def _rounded(shared: Draws, column: Column, noise_level: float) -> Column:
    """Return the column with y rounded to a resolution Δ, which adds Δ² / 12 to R."""
    if shared.chance(0.7):
        resolution = noise_level * shared.log_uniform(0.5, 4)
    else:  # relative to the signal, whose standard deviation is about 1
        resolution = shared.log_uniform(0.03, 0.4)
    return column._replace(
        y=np.round(column.y / resolution) * resolution, R=column.R + resolution**2 / 12
    )


def _stalled(shared: Draws, column: Column, noise_level: float) -> Column:
    """Return the column with measurements that repeat exactly, and so have no R.

    Either single fixes are written again, or the sensor sticks for whole spells, or the machine
    that it measures is switched off. Only the last of these changes the true signal.
    """
    n = len(column.y)
    spell_levels = shared.piecewise_constant(n, shared.log_uniform(8, 120))
    is_in_spell = spell_levels > shared.uniform(0.3, 1.3)
    cause = shared.pick({"written again": 2, "stuck": 1, "switched off": 2})
    if cause == "switched off":
        drop = max(noise_level * shared.log_uniform(8, 300), 2 * column.x.std())
        off_level = np.median(column.x) - drop
        return column._replace(
            y=np.where(is_in_spell, off_level, column.y),
            x=np.where(is_in_spell, off_level, column.x),
            rate=np.full(n, np.nan),
            R=np.where(is_in_spell, np.nan, column.R),
            outlier=np.where(is_in_spell, 0.0, column.outlier),
        )

    is_repeat = is_in_spell if cause == "stuck" else shared.random(n) < shared.uniform(0.05, 0.6)
    last_fresh_row = np.maximum.accumulate(np.where(is_repeat, 0, np.arange(n)))
    return column._replace(
        y=column.y[last_fresh_row],
        R=np.where(is_repeat, np.nan, column.R),
        outlier=column.outlier[last_fresh_row],
    )
