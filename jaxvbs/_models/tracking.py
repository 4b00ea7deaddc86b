"""The ready nonlinear models, which find their start in the data."""

import functools
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, ArrayLike, Float

from .._core import Clock, Drifting, Lasting, Model, Structure, StudentT, checks
from .._core.algebra import block_diagonal
from .._core.kalman.turns import wrap
from .._runtime.programs import jit
from .._runtime.sequential import on_mesh_of_inputs
from .builders import Noise, accept_series
from .column import Column
from .dynamics import transition, turn
from .learned.sweeps import DISCOUNTS
from .priors import openings, prior
from .ready import ReadyModel
from .sensors import RangeBearing, Ranges, steadied

TURN = 0.3
"""The prior's standard deviation of the turn in one period, in radians."""


class TrackingModel(ReadyModel):
    """Constant velocity or a coordinated turn, seen through a sensor."""

    def _motion(self, dt: Float[Array, "*K"]) -> dict[str, Array]:
        return _motion(self.m0.shape[-1], dt)

    def _started_from(self, y: Float[Array, "T ny"]) -> "TrackingModel":
        sensor, dt = self.C if callable(self.C) else None, self._time_steps(y.dtype)
        start, *_ = _start(callable(self.A), self.angles, sensor, y, dt)
        return self._with(**{name: start[name] for name in ("m0", "P0", "guess")})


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
    """A target seen by its distances to anchors. The states are (x, vx, y, vy[, z, vz]).

    The anchors are at `model.C.anchors`, for `jax.grad` and `tune`.

    Args:
        y: Shape (T, anchors). NaN means missing, so a row may hold a single range.
        anchors: Their places, of shape (anchors, 2) or (anchors, 3).
        times: As in `auto`.
        height: The target's known z among 3-D anchors, which leaves x and y to find.
        turning: Move as in `coordinated_turn`, and not at a constant velocity.
        Q: Replaces the default, which learns one drifting intensity for all axes.
        R: Replaces the default, which drifts and has heavy tails for each sensor apart.
        lasting: As in `Model`.
        sigma_points: As in `Model`.

    Returns:
        A nonlinear model, which starts from a rough path found in y.

    Examples:
        >>> anchors = np.array([[0.0, 0], [10, 0], [0, 10]])
        >>> path = np.linspace([2, 2], [8, 5], 100)
        >>> y = np.linalg.norm(path[:, None] - anchors, axis=2)
        >>> y += np.random.default_rng(0).normal(0, 0.1, y.shape)
        >>> np.round(vbs.smooth(vbs.ranges(y, anchors), y).mean[-1, ::2]).tolist()
        [8.0, 5.0]
    """
    anchors = checks.as_array("anchors", anchors)
    if anchors.shape[1:] not in ([(2,), (3,)] if height is None else [(3,)]):
        expected = "(anchors, 2) or (anchors, 3)" if height is None else "(anchors, 3) with height"
        raise ValueError(f"anchors must have shape {expected}, but has {anchors.shape}.")
    sensor = Ranges(anchors, None if height is None else checks.as_scalar("height", height))
    checks.enforce([checks.finite("anchors", anchors), _spans_the_space(sensor)])
    options = {"lasting": lasting, "sigma_points": sigma_points}
    return _tracking(sensor, y, len(anchors), times, turning, Q, R, **options)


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
    """A target seen from one place, as by a radar. The states are (x, vx, y, vy).

    Args:
        y: Shape (T, 2): the range, and the bearing in radians from the x axis towards the y axis.
        position: The sensor's x and y.
        times: As in `auto`.
        turning: As in `ranges`.
        Q: As in `ranges`.
        R: As in `ranges`.
        lasting: As in `Model`.
        sigma_points: As in `Model`.

    Returns:
        A nonlinear model, which starts from a rough path found in y.

    Examples:
        >>> y = np.c_[np.linspace(10, 20, 50), np.full(50, np.pi / 2)]
        >>> round(float(vbs.range_bearing(y).m0[2]))
        10
    """
    position = checks.as_array("position", position)
    if position.shape != (2,):
        raise ValueError(f"position must be (x, y), but has shape {position.shape}.")
    options = {"lasting": lasting, "sigma_points": sigma_points, "angles": (1,)}
    return _tracking(RangeBearing(position), y, 2, times, turning, Q, R, **options)


def coordinated_turn(
    y: ArrayLike,
    *,
    times: ArrayLike | None = None,
    Q: Noise = None,
    R: Noise = None,
    lasting: Lasting = None,
    sigma_points: bool = False,
) -> Model:
    """A target whose velocity turns at a rate ω that wanders. The states are (x, vx, y, vy, ω).

    Args:
        y: Shape (T, 2): its measured x and y.
        times: As in `auto`.
        Q: As in `ranges`.
        R: As in `ranges`.
        lasting: As in `Model`.
        sigma_points: As in `Model`.

    Returns:
        A nonlinear model, which starts from a rough path found in y.

    Examples:
        >>> angle = np.linspace(0, 3, 50)
        >>> vbs.coordinated_turn(np.c_[np.cos(angle), np.sin(angle)]).m0.shape
        (5,)
    """
    return _tracking(None, y, 2, times, True, Q, R, lasting=lasting, sigma_points=sigma_points)


@on_mesh_of_inputs
def _tracking(
    sensor: Ranges | RangeBearing | None,
    y: Any,
    columns: int,
    times: Any,
    turning: bool,
    Q: Noise,
    R: Noise,
    **options: Any,
) -> TrackingModel:
    y, clock, dt = accept_series(y, times)
    if y.shape[1] != columns:
        raise ValueError(f"y must have {columns} columns, one for each sensor, but is {y.shape}.")
    if turning and isinstance(sensor, Ranges) and sensor.axes != 2:
        raise ValueError("A turn lies in a plane. Give the target's height, or 2-D anchors.")
    angles = options.get("angles", ())
    if angles:
        values, xp = checks.inspectable(y)
        message = "The bearings in y exceed a whole turn. Give them in radians."
        checks.enforce([checks.Rule(xp.nanquantile(xp.abs(values[:, 1]), 0.9) <= 7, message)])
    sensor = jax.tree.map(lambda leaf: leaf.astype(y.dtype), sensor)
    parts, variances, intensities = _start(turning, angles, sensor, y, dt)
    if Q is None:
        blocks = Structure((0,) * (len(intensities) - turning) + (1,) * turning, scaled=True)
        Q = Drifting(jnp.diag(intensities), DISCOUNTS[0], structure=blocks)
    if R is None:
        apart = Structure(tuple(range(columns)), scaled=True)
        # A blocked path lasts a stretch of the track, so the window and the prior count rows, also
        # where the sensors take turns. Each keeps a dozen values at least.
        values, xp = checks.inspectable(y)
        seen = ~xp.isnan(values)
        rate = xp.maximum(seen.sum() / (columns * seen.any(axis=1).sum()), 0.25).astype(y.dtype)
        scale = Drifting(
            jnp.diag(variances), DISCOUNTS[1] ** (1 / rate), strength=rate, structure=apart
        )
        R = StudentT(scale, per_sensor=sensor is not None)
    if turning:  # its inputs need a time axis
        dt, parts["A"] = jnp.broadcast_to(dt, len(y) - 1), turn
        clock = Clock(np.arange(len(y), dtype=float)) if clock is None else clock
    parts |= _motion(len(intensities), dt) | ({} if sensor is None else {"C": sensor})
    return TrackingModel.of(clock, {}, **parts, Q=Q, R=R, **options)


def _motion(states: int, dt: Float[Array, "*K"]) -> dict[str, Array]:
    A, G = transition(2, states // 2, dt, None)
    if states % 2 == 0:
        return {"A": A, "G": G}
    return {"A_inputs": dt, "G": block_diagonal(G, transition(1, 1, dt, None)[1])}


@functools.partial(jit, static=2)
def _start(
    turning: bool, angles: tuple[int, ...], sensor: Any, y: Float[Array, "T ny"], dt: Array
) -> tuple[dict[str, Any], Float[Array, " ny"], Float[Array, " nx"]]:
    """The prior and a guess of the path, and first values for R and Q."""
    path = steadied(y, dt) if sensor is None else sensor.locate(y, dt)
    fixes = jnp.where(jnp.isnan(y).all(axis=1, keepdims=True), jnp.nan, path)

    def rough(y: Array) -> tuple[Array, Array]:
        column = Column.of(y, dt, jnp.ones_like(y))
        return column.roughness(), column.period

    # Q starts high. From below, the noise could take up the motion.
    bends, (period, *_) = jax.vmap(rough, 1)(fixes)
    intensity = (jnp.sqrt(jnp.mean(bends**2)) / period**1.5) ** 2
    parts = prior(2, openings(fixes, dt))
    parts["guess"] = jnp.stack([path, _velocities(path, dt)], axis=-1).reshape(len(y), -1)
    if angles:  # taken about the path's own, so that they do not jump
        bearing = jax.vmap(sensor)(parts["guess"]).at[:, 0].set(0)
        y = jnp.unwrap(bearing, axis=0) + wrap(y - bearing, angles)
    intensities = jnp.full(len(parts["m0"]), intensity)
    if turning:
        rate = TURN / period
        grown = {k: jnp.pad(v, [(0, 0)] * (v.ndim - 1) + [(0, 1)]) for k, v in parts.items()}
        parts = grown | {"P0": block_diagonal(parts["P0"], rate[None, None] ** 2)}
        intensities = jnp.append(intensities, (rate / 30) ** 2 / period)
    return parts, jax.vmap(rough, 1)(y)[0] ** 2, intensities


def _velocities(path: Float[Array, "T axes"], dt: Array) -> Float[Array, "T axes"]:
    elapsed = jnp.cumulative_sum(jnp.broadcast_to(dt, len(path) - 1), include_initial=True)
    first, last = (np.clip(np.arange(len(path)) + side, 0, len(path) - 1) for side in (-4, 4))
    span = elapsed[last] - elapsed[first]
    return (path[last] - path[first]) / jnp.where(span > 0, span, jnp.inf)[:, None]


def _spans_the_space(sensor: Ranges) -> checks.Rule:
    places, xp = checks.inspectable(sensor.anchors)
    places = places[:, : sensor.axes]
    spread = xp.linalg.svd(places - places.mean(axis=0, keepdims=True), compute_uv=False)
    flat = "one line" if sensor.axes == 2 else "one plane"
    remedy = "Add an anchor off it" + ", or give the target's height" * (sensor.axes == 3)
    message = (
        f"The anchors lie in {flat}, so a place cannot be told from its mirror image. {remedy}."
    )
    return checks.Rule(len(places) > sensor.axes and spread[-1] > 1e-6 * spread[0], message)
