"""The ready nonlinear models: `ranges`, `range_bearing` and `coordinated_turn`.

Each is a motion from `dynamics.py`, a constant velocity or a coordinated turn, seen directly or
through a sensor from `sensors.py`. The sweeps linearise about a path, so they need a fair start.
The sensor locates the target roughly in each row, and all else follows from that rough path:

    m0, P0       the vague prior of `priors.py`
    guess        the path, with velocities from its differences
    nominal Q    the mean over the axes of the path's roughness², over period³
    nominal R    the roughness² of each column of y

`column.py` defines the roughness and the period.
"""

import functools
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, ArrayLike, Float

from .._core import Clock, Drifting, Lasting, Model, Structure, StudentT, checks
from .._core.algebra import block_diagonal
from .._core.kalman.turns import wrap
from .._runtime.programs import jit
from .._runtime.sequential import on_mesh_of_inputs
from .builders import Q_DISCOUNT, R_DISCOUNT, Noise, accept_series
from .column import Column
from .dynamics import transition, turn
from .priors import openings, position_matrix, vague_prior
from .ready import ReadyModel
from .sensors import RangeBearing, Ranges, median_filtered

Sensor = Ranges | RangeBearing | None
"""What measures the target. With None, y holds its x and y."""

TURN_DEVIATION = 0.3
"""The prior's standard deviation of the turn in one period, in radians."""

TURN_DRIFT_DIVISOR = 30
"""Under the nominal Q, the turn rate wanders in one period by its prior deviation over this.

It is only a start, as the sweeps learn that intensity.
"""

LEAST_SHARE_OF_ROWS = 0.25
"""The least factor on the default R's window of 50 values, so each sensor keeps a dozen."""

VELOCITY_ROWS = 4
"""A velocity is guessed over so many rows on each side. More rows cut the noise, but blur turns."""

LARGEST_BEARING = 7
"""A little over a whole turn, in radians. Larger bearings are likely to be in degrees."""

BEARING_QUANTILE = 0.9
"""The quantile of the bearings' sizes that is held to `LARGEST_BEARING`, so that outliers pass."""

LEAST_SPREAD = 1e-6
"""The anchors count as flat if their least singular value is below this fraction of the largest."""


class TrackingModel(ReadyModel):
    """Constant velocity or a coordinated turn, seen through a sensor."""

    def _motion(self, dt: Float[Array, "*K"]) -> dict[str, Array]:
        return _motion_fields(self.m0.shape[-1], dt)

    def _started_from(self, y: Float[Array, "T ny"]) -> "TrackingModel":
        sensor = self.C if callable(self.C) else None
        is_turning = callable(self.A)
        start = _start_from_data(is_turning, self.angles, sensor, y, self._time_steps(y.dtype))
        return self._with(m0=start.m0, P0=start.P0, guess=start.guess)


def ranges(
    y: ArrayLike,
    anchors: ArrayLike,
    *,
    times: ArrayLike | None = None,
    height: ArrayLike | None = None,
    turning: bool = False,
    Q: Noise = None,
    R: Noise = None,
    lasting: Lasting = None,
    sigma_points: bool = False,
) -> Model:
    """Build a model of a target that is located by its distances to fixed anchors.

    The states are (x, vx, y, vy), or (x, vx, y, vy, z, vz) in three dimensions. The anchors are
    kept in `model.C.anchors`, where `jax.grad` and `tune` can reach them.

    Args:
        y: The ranges, of shape (T, anchors). NaN marks a missing value, so a row may hold a
            single range.
        anchors: The positions of the anchors, of shape (anchors, 2) or (anchors, 3).
        times: The time of each row, as in `auto`.
        height: The target's known z, with 3-D anchors. Only x and y are then estimated.
        turning: Whether the target moves as in `coordinated_turn`, rather than at a constant
            velocity. The turn rate is then the last state.
        Q: The process noise. The default learns one drifting intensity that all axes share.
        R: The measurement noise. The default drifts and has heavy tails, separately for each
            column of y.
        lasting: Gauss-Markov errors in y, as in `Model`.
        sigma_points: Whether to linearise by sigma points, as in `Model`.

    Returns:
        A nonlinear model, which is first linearised about a rough path found from y.

    Examples:
        >>> anchors = np.array([[0.0, 0], [10, 0], [0, 10]])
        >>> path = np.linspace([2, 2], [8, 5], 100)
        >>> y = np.linalg.norm(path[:, None] - anchors, axis=2)
        >>> y += np.random.default_rng(0).normal(0, 0.1, y.shape)
        >>> np.round(vbs.smooth(vbs.ranges(y, anchors), y).mean[-1, ::2]).tolist()
        [8.0, 5.0]
    """
    anchors = checks.as_array("anchors", anchors)
    if height is None:
        allowed_shapes = [(2,), (3,)]
        expected = "(anchors, 2) or (anchors, 3)"
    else:
        allowed_shapes = [(3,)]
        expected = "(anchors, 3) with height"
    if anchors.shape[1:] not in allowed_shapes:
        raise ValueError(f"anchors must have shape {expected}, but has {anchors.shape}.")
    sensor = Ranges(anchors, None if height is None else checks.as_scalar("height", height))
    checks.enforce([checks.finite("anchors", anchors), _spans_the_space(sensor)])
    return _tracking_model(
        sensor, y, len(anchors), times, turning, Q, R, lasting=lasting, sigma_points=sigma_points
    )


def range_bearing(
    y: ArrayLike,
    position: ArrayLike | tuple[float, float] = (0.0, 0.0),
    *,
    times: ArrayLike | None = None,
    turning: bool = False,
    Q: Noise = None,
    R: Noise = None,
    lasting: Lasting = None,
    sigma_points: bool = False,
) -> Model:
    """Build a model of a target whose range and bearing are measured from one place, as by a radar.

    The states are (x, vx, y, vy).

    Args:
        y: The measurements, of shape (T, 2): the range, and the bearing in radians from the x axis
            towards the y axis.
        position: The sensor's x and y coordinates.
        times: The time of each row, as in `auto`.
        turning: Whether the target turns, as in `ranges`.
        Q: The process noise, as in `ranges`.
        R: The measurement noise, as in `ranges`.
        lasting: Gauss-Markov errors in y, as in `Model`.
        sigma_points: Whether to linearise by sigma points, as in `Model`.

    Returns:
        A nonlinear model, which is first linearised about a rough path found from y.

    Examples:
        >>> y = np.c_[np.linspace(10, 20, 50), np.full(50, np.pi / 2)]
        >>> round(float(vbs.range_bearing(y).m0[2]))
        10
    """
    position = checks.as_array("position", position)
    if position.shape != (2,):
        raise ValueError(f"position must be (x, y), but has shape {position.shape}.")
    sensor = RangeBearing(position)
    return _tracking_model(
        sensor, y, 2, times, turning, Q, R, lasting=lasting, sigma_points=sigma_points, angles=(1,)
    )


def coordinated_turn(
    y: ArrayLike,
    *,
    times: ArrayLike | None = None,
    Q: Noise = None,
    R: Noise = None,
    lasting: Lasting = None,
    sigma_points: bool = False,
) -> Model:
    """Build a model of a target whose velocity turns at a rate ω, which takes a random walk.

    The states are (x, vx, y, vy, ω).

    Args:
        y: The measured x and y coordinates, of shape (T, 2).
        times: The time of each row, as in `auto`.
        Q: The process noise, as in `ranges`. ω has an intensity of its own.
        R: The measurement noise. The default drifts, and has heavy tails with one weight per row.
        lasting: Gauss-Markov errors in y, as in `Model`.
        sigma_points: Whether to linearise by sigma points, as in `Model`.

    Returns:
        A nonlinear model, which is first linearised about a rough path found from y.

    Examples:
        >>> angle = np.linspace(0, 3, 50)
        >>> vbs.coordinated_turn(np.c_[np.cos(angle), np.sin(angle)]).m0.shape
        (5,)
    """
    return _tracking_model(
        None, y, 2, times, True, Q, R, lasting=lasting, sigma_points=sigma_points
    )


@on_mesh_of_inputs
def _tracking_model(
    sensor: Sensor,
    y: ArrayLike,
    columns: int,
    times: ArrayLike | None,
    is_turning: bool,
    Q: Noise,
    R: Noise,
    *,
    lasting: Lasting,
    sigma_points: bool,
    angles: tuple[int, ...] = (),
) -> TrackingModel:
    """Return the model of a target that this sensor measures in so many `columns` of y."""
    y, clock, dt = accept_series(y, times)
    if y.shape[1] != columns:
        raise ValueError(f"y must have {columns} columns, one for each sensor, but is {y.shape}.")
    if is_turning and isinstance(sensor, Ranges) and sensor.axes != 2:
        raise ValueError("A turn lies in a plane. Give the target's height, or 2-D anchors.")
    if angles:
        _check_radians(y)

    sensor = jax.tree.map(lambda leaf: leaf.astype(y.dtype), sensor)
    start = _start_from_data(is_turning, angles, sensor, y, dt)
    if Q is None:
        Q = _default_Q(start.intensities, is_turning=is_turning)
    if R is None:
        R = _default_R(start.variances, y, per_sensor=sensor is not None)

    motion: dict[str, object] = {}
    if is_turning:
        motion["A"] = turn
        dt = jnp.broadcast_to(dt, len(y) - 1)  # it is the input of `turn`, so it needs a time axis
        if clock is None:
            clock = Clock(np.arange(len(y), dtype=float))
    motion.update(_motion_fields(len(start.m0), dt))
    return TrackingModel.from_fields(
        clock,
        {},
        **motion,
        C=start.C if sensor is None else sensor,
        m0=start.m0,
        P0=start.P0,
        Q=Q,
        R=R,
        guess=start.guess,
        lasting=lasting,
        sigma_points=sigma_points,
        angles=angles,
    )


def _motion_fields(states: int, dt: Float[Array, "*K"]) -> dict[str, Array]:
    """Return the fields of the model that depend on the time steps.

    An odd count of states ends in a turn rate, which takes a random walk. A is then the function
    `turn`, which gets dt as its input.
    """
    A, G = transition(order=2, axes=states // 2, dt=dt, damping=None)
    if states % 2 == 0:
        return {"A": A, "G": G}
    _, turn_rate_G = transition(order=1, axes=1, dt=dt, damping=None)
    return {"A_inputs": dt, "G": block_diagonal(G, turn_rate_G)}


def _default_Q(intensities: Float[Array, " nx"], *, is_turning: bool) -> Drifting:
    """Return a Q that learns one drifting intensity for all axes, and another for a turn rate."""
    blocks = [0] * len(intensities)
    if is_turning:
        blocks[-1] = 1
    structure = Structure(tuple(blocks), scaled=True)
    return Drifting(jnp.diag(intensities), Q_DISCOUNT, structure=structure)


def _default_R(
    variances: Float[Array, " ny"], y: Float[Array, "T ny"], *, per_sensor: bool
) -> StudentT:
    """Return a heavy-tailed R, in which each sensor's variance drifts on its own.

    `Drifting` counts each sensor's time in its own measurements. But a blocked path lasts for a
    stretch of the track, also where the sensors take turns. So the window and the prior's strength
    are scaled by the share of the rows in which a sensor has a value.
    """
    columns = y.shape[1]
    values, xp = checks.namespace_without_gradient(y)
    is_present = ~xp.isnan(values)
    share_of_rows = is_present.sum() / (columns * is_present.any(axis=1).sum())
    share_of_rows = xp.maximum(share_of_rows, LEAST_SHARE_OF_ROWS).astype(y.dtype)
    scale = Drifting(
        jnp.diag(variances),
        R_DISCOUNT ** (1 / share_of_rows),
        strength=share_of_rows,
        structure=Structure(tuple(range(columns)), scaled=True),
    )
    return StudentT(scale, per_sensor=per_sensor)


class _TrackStart(NamedTuple):
    """What a tracking model takes from y.

    Attributes:
        C: The matrix that measures the positions, for a model with no sensor.
        m0: The prior mean.
        P0: The prior covariance.
        guess: The path for the first sweep to linearise about.
        variances: The diagonal of the nominal R.
        intensities: The diagonal of the nominal Q.
    """

    C: Float[Array | np.ndarray, "axes nx"]
    m0: Float[Array, " nx"]
    P0: Float[Array, "nx nx"]
    guess: Float[Array, "T nx"]
    variances: Float[Array, " ny"]
    intensities: Float[Array, " nx"]


@functools.partial(jit, static=2)
def _start_from_data(
    is_turning: bool,
    angles: tuple[int, ...],
    sensor: Sensor,
    y: Float[Array, "T ny"],
    dt: Float[Array, "*K"],
) -> _TrackStart:
    """Return the prior, a guess of the path, and the nominal Q and R, from one compiled program."""
    dt = jnp.broadcast_to(dt, len(y) - 1)
    path = median_filtered(y, dt) if sensor is None else sensor.locate(y, dt)
    is_empty_row = jnp.isnan(y).all(axis=1, keepdims=True)
    fixes = jnp.where(is_empty_row, jnp.nan, path)

    # Q starts high, with all of the path's roughness taken for motion. From below, the measurement
    # noise could take up the motion.
    path_roughness, periods = _roughness_and_period(fixes, dt)
    period, *_ = periods  # the axes are missing in the same rows
    intensity = (jnp.sqrt(jnp.mean(path_roughness**2)) / period**1.5) ** 2

    m0, P0 = vague_prior(2, openings(fixes, dt))
    C: Array | np.ndarray = position_matrix(2, path.shape[1], path.dtype)
    guess = jnp.stack([path, _velocities(path, dt)], axis=-1).reshape(len(y), -1)
    if sensor is not None and angles:
        # A bearing that wraps would look rough. So it is unwrapped about that of the guessed path.
        bearings = jax.vmap(sensor)(guess).at[:, 0].set(0)
        y = jnp.unwrap(bearings, axis=0) + wrap(y - bearings, angles)
    intensities = jnp.full(len(m0), intensity)

    if is_turning:
        rate_deviation = TURN_DEVIATION / period
        C = jnp.pad(C, [(0, 0), (0, 1)])
        m0 = jnp.pad(m0, [(0, 1)])
        guess = jnp.pad(guess, [(0, 0), (0, 1)])
        P0 = block_diagonal(P0, rate_deviation[None, None] ** 2)
        rate_intensity = (rate_deviation / TURN_DRIFT_DIVISOR) ** 2 / period
        intensities = jnp.append(intensities, rate_intensity)

    y_roughness, _ = _roughness_and_period(y, dt)
    return _TrackStart(C, m0, P0, guess, y_roughness**2, intensities)


def _roughness_and_period(
    table: Float[Array, "T n"], dt: Float[Array, " T-1"]
) -> tuple[Float[Array, " n"], Float[Array, " n"]]:
    """Return each column's roughness, and the median time between its values."""

    def of_column(values: Float[Array, " T"]) -> tuple[Array, Array]:
        column = Column.of(values, dt, jnp.ones_like(values))
        return column.roughness(), column.period

    return jax.vmap(of_column, in_axes=1)(table)


def _velocities(path: Float[Array, "T axes"], dt: Float[Array, " T-1"]) -> Float[Array, "T axes"]:
    """Return central differences of the path, or zero where no time passes between their ends."""
    elapsed = jnp.cumulative_sum(dt, include_initial=True)
    rows = np.arange(len(path))
    first = np.maximum(rows - VELOCITY_ROWS, 0)
    last = np.minimum(rows + VELOCITY_ROWS, len(path) - 1)
    span = elapsed[last] - elapsed[first]
    return (path[last] - path[first]) / jnp.where(span > 0, span, jnp.inf)[:, None]


def _check_radians(y: Float[Array, "T 2"]) -> None:
    """Refuse bearings, in the second column, that seem to be in degrees."""
    values, xp = checks.namespace_without_gradient(y)
    large_bearing = xp.nanquantile(xp.abs(values[:, 1]), BEARING_QUANTILE)
    message = "The bearings in y exceed a whole turn. Give them in radians."
    checks.enforce([checks.Rule(large_bearing <= LARGEST_BEARING, message)])


def _spans_the_space(sensor: Ranges) -> checks.Rule:
    """Return the rule that the anchors do not all lie in one line, or in 3-D in one plane."""
    anchors, xp = checks.namespace_without_gradient(sensor.anchors)
    places = anchors[:, : sensor.axes]
    spreads = xp.linalg.svd(places - places.mean(axis=0, keepdims=True), compute_uv=False)
    if sensor.axes == 2:
        flat = "one line"
        remedy = "Add an anchor off it"
    else:
        flat = "one plane"
        remedy = "Add an anchor off it, or give the target's height"
    message = (
        f"The anchors lie in {flat}, so a place cannot be told from its mirror image. {remedy}."
    )
    has_enough_anchors = len(places) > sensor.axes
    return checks.Rule(has_enough_anchors and spreads[-1] > LEAST_SPREAD * spreads[0], message)
