"""The ready sensors: what each measures of a state, and a rough place from its measurements."""

import equinox as eqx
import jax
import jax.numpy as jnp
from jaxtyping import Array, Float

from .._core.algebra import dot, inverse, running_median, safe_sqrt
from .._core.tracing import loops
from .column import Column

WIDTH = 7
"""Of the running median that clears a column of outliers before it gives a place."""


class Ranges(eqx.Module):
    """The distance to each anchor, from a target that may stay at a known height."""

    anchors: Float[Array, "anchors dim"]
    height: Float[Array, ""] | None

    @property
    def axes(self) -> int:
        return self.anchors.shape[-1] - (self.height is not None)

    def __call__(self, x: Float[Array, " nx"]) -> Float[Array, " anchors"]:
        return safe_sqrt(self._squares(x[: 2 * self.axes : 2]))

    def _squares(self, place: Float[Array, " axes"]) -> Float[Array, " anchors"]:
        place = place if self.height is None else jnp.append(place, self.height)
        return jnp.sum((self.anchors - place[None]) ** 2, axis=1)

    def locate(self, y: Float[Array, "T anchors"], dt: Array) -> Float[Array, "T axes"]:
        """Differences of squared ranges are linear in the place. Gauss-Newton refines that."""
        centre = self.anchors[:, : self.axes].mean(axis=0)
        spokes = self.anchors[:, : self.axes] - centre[None]
        solve = dot(inverse(dot(spokes.T, spokes)), spokes.T)

        def one(ranges: Array) -> Array:
            def refine(_: int, place: Array) -> Array:
                distances = jnp.sqrt(self._squares(place))
                slope = (place - centre)[None] - spokes
                slope /= jnp.where(distances > 0, distances, 1)[:, None]
                normal = dot(slope.T, slope) + 1e-3 * jnp.eye(self.axes, dtype=y.dtype)
                return place + dot(inverse(normal), slope.T, ranges - distances)

            first = centre + dot(solve, self._squares(centre) - ranges**2) / 2
            return loops.fori_loop(4, refine, first)

        return jax.lax.map(one, steadied(y, dt))


class RangeBearing(eqx.Module):
    """The distance from a sensor, and the angle from the x axis towards the y axis."""

    position: Float[Array, " 2"]

    def __call__(self, x: Float[Array, " nx"]) -> Float[Array, " 2"]:
        offset = x[:4:2] - self.position
        distance = safe_sqrt(jnp.sum(offset**2))
        return jnp.stack([distance, jnp.arctan2(offset[1], jnp.where(distance > 0, offset[0], 1))])

    def locate(self, y: Float[Array, "T 2"], dt: Array) -> Float[Array, "T 2"]:
        bearing = jnp.where(jnp.isnan(y[:, 1]), 0, y[:, 1])
        direction = jnp.stack([jnp.cos(bearing), jnp.sin(bearing)], axis=1)
        parts = jnp.hstack([y[:, :1], jnp.where(jnp.isnan(y[:, 1:]), jnp.nan, direction)])
        distance, direction = jnp.split(steadied(parts, dt), [1], axis=1)
        length = jnp.maximum(safe_sqrt(jnp.sum(direction**2, axis=1, keepdims=True)), 0.1)
        return self.position[None] + distance * direction / length


def steadied(y: Float[Array, "T n"], dt: Array) -> Float[Array, "T n"]:
    """Each column's running median, drawn through its gaps."""
    elapsed = jnp.cumulative_sum(jnp.broadcast_to(dt, len(y) - 1), include_initial=True)

    def one(y: Array) -> Array:
        column = Column.of(y, dt, jnp.ones_like(y))
        medians = running_median(column.values, column.size, WIDTH)
        times = elapsed[jnp.argmax(~jnp.isnan(y))] + jnp.cumsum(column.gaps) * column.period
        before = jnp.maximum(column.latest, 0)
        after = jnp.minimum(column.latest + 1, column.size - 1)
        span = times[after] - times[before]
        fraction = jnp.where(span > 0, (elapsed - times[before]) / jnp.where(span > 0, span, 1), 0)
        return medians[before] + fraction * (medians[after] - medians[before])

    return jax.vmap(one, 1, 1)(y)
