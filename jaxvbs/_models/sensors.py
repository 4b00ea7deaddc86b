"""The sensors of the ready nonlinear models, each of which stands in the place of C.

The state is (x, vx, y, vy, …), so the place p is in its even entries. The sensors measure

    Ranges          |a_i - p|, for each anchor a_i
    RangeBearing    |p - s|, and the angle of p - s, for a sensor at s

Each can also `locate` the target roughly in every row, from y alone. That gives the first sweep a
path to linearise about.
"""

import equinox as eqx
import jax
import jax.numpy as jnp
from jaxtyping import Array, Float

from .._core.algebra import dot, inverse, running_median, safe_sqrt
from .._core.tracing import loops
from .column import Column

MEDIAN_WIDTH = 7
"""The width of the running median before `locate`. It removes up to three outliers in a row."""

REFINEMENTS = 4
"""The Gauss-Newton steps of `Ranges.locate`. The place is only a start, so a few will do."""

RIDGE = 1e-3
"""What those steps add to the diagonal of Jᵀ J, to keep it invertible.

The rows of J are directions, so it has no unit. A larger value would shorten the steps.
"""

LEAST_LENGTH = 0.1
"""The least length that a median of unit vectors is divided by. Opposite bearings cancel."""


class Ranges(eqx.Module):
    """The distance to each anchor, from a target that may stay at a known height."""

    anchors: Float[Array, "anchors dim"]
    height: Float[Array, ""] | None

    @property
    def axes(self) -> int:
        """The count of the target's coordinates that are unknown."""
        dimensions = self.anchors.shape[-1]
        return dimensions if self.height is None else dimensions - 1

    def __call__(self, x: Float[Array, " nx"]) -> Float[Array, " anchors"]:
        return safe_sqrt(self._squared_ranges(x[: 2 * self.axes : 2]))

    def _squared_ranges(self, place: Float[Array, " axes"]) -> Float[Array, " anchors"]:
        point = place if self.height is None else jnp.append(place, self.height)
        return jnp.sum((self.anchors - point[None]) ** 2, axis=1)

    def locate(
        self, y: Float[Array, "T anchors"], dt: Float[Array, " T-1"]
    ) -> Float[Array, "T axes"]:
        """Return a rough place for each row, by multilateration.

        With the anchors' centre c, and their offsets s_i from it, the squared ranges obey

            ρ_i(c)² - ρ_i(p)² = 2 s_iᵀ (p - c) - |p - c|²

        The last term is the same for all anchors, and the offsets sum to zero, so it drops out of
        the linear least-squares solution for p. Gauss-Newton on the ranges then refines that.
        """
        centre = self.anchors[:, : self.axes].mean(axis=0)
        offsets = self.anchors[:, : self.axes] - centre[None]
        pseudoinverse = dot(inverse(dot(offsets.T, offsets)), offsets.T)

        def place_from(ranges: Float[Array, " anchors"]) -> Float[Array, " axes"]:
            def refine(_: int, place: Float[Array, " axes"]) -> Float[Array, " axes"]:
                predicted = jnp.sqrt(self._squared_ranges(place))
                from_anchors = (place - centre)[None] - offsets
                J = from_anchors / jnp.where(predicted > 0, predicted, 1)[:, None]
                normal_matrix = dot(J.T, J) + RIDGE * jnp.eye(self.axes, dtype=y.dtype)
                return place + dot(inverse(normal_matrix), J.T, ranges - predicted)

            linear_place = centre + dot(pseudoinverse, self._squared_ranges(centre) - ranges**2) / 2
            return loops.fori_loop(REFINEMENTS, refine, linear_place)

        return jax.lax.map(place_from, median_filtered(y, dt))


class RangeBearing(eqx.Module):
    """The distance from a sensor, and the angle from the x axis towards the y axis."""

    position: Float[Array, " 2"]

    def __call__(self, x: Float[Array, " nx"]) -> Float[Array, " 2"]:
        offset = x[:4:2] - self.position
        distance = safe_sqrt(jnp.sum(offset**2))
        # At the sensor itself the bearing is taken as zero, so that its derivative is finite.
        bearing = jnp.arctan2(offset[1], jnp.where(distance > 0, offset[0], 1))
        return jnp.stack([distance, bearing])

    def locate(self, y: Float[Array, "T 2"], dt: Float[Array, " T-1"]) -> Float[Array, "T 2"]:
        """Return a rough place for each row.

        The bearing is filtered as a unit vector, which does not jump where the angle wraps.
        """
        bearing = jnp.where(jnp.isnan(y[:, 1]), 0, y[:, 1])
        unit_vector = jnp.stack([jnp.cos(bearing), jnp.sin(bearing)], axis=1)
        columns = jnp.hstack([y[:, :1], jnp.where(jnp.isnan(y[:, 1:]), jnp.nan, unit_vector)])
        distance, direction = jnp.split(median_filtered(columns, dt), [1], axis=1)
        length = jnp.maximum(safe_sqrt(jnp.sum(direction**2, axis=1, keepdims=True)), LEAST_LENGTH)
        return self.position[None] + distance * direction / length


def median_filtered(y: Float[Array, "T n"], dt: Float[Array, " T-1"]) -> Float[Array, "T n"]:
    """Return each column's running median, with its missing rows filled in.

    A gap is interpolated linearly in time. Rows before the first value, or after the last, take
    the nearest median.
    """
    elapsed = jnp.cumulative_sum(dt, include_initial=True)

    def filter_column(values: Float[Array, " T"]) -> Float[Array, " T"]:
        column = Column.of(values, dt, jnp.ones_like(values))
        medians = running_median(column.values, column.size, MEDIAN_WIDTH)
        first_time = elapsed[jnp.argmax(~jnp.isnan(values))]
        times = first_time + jnp.cumsum(column.gaps) * column.period
        # For each row, these are the indices of the measurements on its two sides.
        before = jnp.maximum(column.latest, 0)
        after = jnp.minimum(column.latest + 1, column.size - 1)
        span = times[after] - times[before]
        fraction = jnp.where(span > 0, (elapsed - times[before]) / jnp.where(span > 0, span, 1), 0)
        return medians[before] + fraction * (medians[after] - medians[before])

    return jax.vmap(filter_column, in_axes=1, out_axes=1)(y)
