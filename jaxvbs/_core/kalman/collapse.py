"""Many sensors with independent errors, collapsed to one measurement for each state.

What a row of y says of the state is J = Cᵀ R⁻¹ C and h = Cᵀ R⁻¹ y. With J = L Lᵀ, the measurement

    y* = L⁻¹ h = Lᵀ x + v*,    v* ~ N(0, I)

says the same (Jungbacker and Koopman, 2015). The ordinary filter and smoother run on y*. The rest
of the work is a sum over the blocks of R, so it is linear in the sensors.
"""

import functools
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, Float

from ..algebra import (
    BlockDiagonal,
    dot,
    matrix_vector,
    outer,
    restricted_inverse,
    row_sums,
    times,
    with_time_axis,
)
from .system import System


class Collapse(NamedTuple):
    """A system whose R is a `BlockDiagonal`, beside its collapsed form.

    Attributes:
        original: The system of the sensors.
        collapsed: That of y*.
        precision: R⁻¹, with zeros where y is missing.
        inverse_root: L⁻¹.
    """

    original: System
    collapsed: System
    precision: BlockDiagonal
    inverse_root: Float[Array, "T nx nx"]

    @classmethod
    def of(cls, system: System) -> "Collapse":
        steps, nx = system.steps, len(system.m0)
        precision = restricted_inverse(with_time_axis(steps.R), steps.observed)
        J = _to_states(steps.C, precision)
        h = _times_each(matrix_vector(precision, steps.y), steps.C)
        factor = functools.partial(factor_information, sensors=precision.layout.size)
        C, inverse_root, y = system.loop.map(lambda information: factor(*information), (J, h))
        steps = steps._replace(C=C, y=y, R=np.eye(nx, dtype=J.dtype), observed=jnp.ones(nx, bool))
        return cls(system, system._replace(steps=steps), precision, inverse_root)

    def sensors_disturbance(
        self, r: Float[Array, "T nx"], N: Float[Array, "T nx nx"]
    ) -> tuple[Float[Array, "T ny"], BlockDiagonal]:
        """The smoothed disturbance of the sensors, from that of y*.

        The smoothed state has the mean m = L⁻ᵀ (y* - r), and P = L⁻ᵀ (I - N) L⁻¹ in the directions
        that the sensors see. The results are R⁻¹ (y - C m), and the blocks of
        R⁻¹ - R⁻¹ C P Cᵀ R⁻¹.
        """

        def state(inputs: tuple[Array, ...]) -> tuple[Array, Array]:
            inverse_root, y, r, N = inputs
            left = np.eye(len(N), dtype=N.dtype) - N
            return dot(inverse_root.T, y - r), dot(inverse_root.T, left, inverse_root)

        inputs = self.inverse_root, self.collapsed.steps.y, r, N
        m, P = self.original.loop.map(state, inputs)
        precision = self.precision
        explained = precision.times(_to_sensors(self.original.steps.C, P, precision))
        return self._weighted_errors(m), precision - explained.times(precision)

    def _weighted_errors(self, m: Float[Array, "T nx"]) -> Float[Array, "T ny"]:
        """R⁻¹ (y - C m)."""
        steps = self.original.steps
        predicted = _times_each(m, steps.C.mT)
        return matrix_vector(self.precision, steps.y - predicted)

    def shares(self, labels: np.ndarray, count: int) -> "Shares":
        """Of groups of sensors, which are whole blocks. The label `count` stands for no group."""
        steps = self.original.steps
        C = with_time_axis(steps.C)
        # Z = C L⁻ᵀ is the sensors' response to Lᵀ x, and y* alone gives the least-squares state.
        Z = row_sums(C[:, :, None] * self.inverse_root[:, None])
        weighted = jax.vmap(matrix_vector, (None, 2), 2)(self.precision, Z)
        errors = steps.y - row_sums(Z * self.collapsed.steps.y[:, None])
        pulls = matrix_vector(self.precision, errors)

        def pooled(terms: Array) -> Array:
            return jax.ops.segment_sum(terms.swapaxes(0, 1), labels, count + 1)[:count]

        covariance = pooled(outer(Z, weighted))
        return Shares(
            covariance=(covariance + covariance.mT) / 2,
            shift=-pooled(Z * pulls[..., None]),
            sensors=pooled(steps.observed.astype(Z.dtype)),
        )


class Shares(NamedTuple):
    """What each group of sensors adds to a collapsed row.

    Attributes:
        covariance: Its part M of the covariance of v*. The parts of all sensors add up to I.
        shift: The slope of y* in the log of the group's variances.
        sensors: How many of it are observed.
    """

    covariance: Float[Array, "groups *T nx nx"]
    shift: Float[Array, "groups *T nx"]
    sensors: Float[Array, "groups *T"]


def has_many_sensors(system: System) -> bool:
    return isinstance(system.steps.R, BlockDiagonal)


def collapsed(system: System) -> System:
    """A system with the same states, and a dense R."""
    return Collapse.of(system).collapsed if has_many_sensors(system) else system


def factor_information(
    J: Float[Array, "nx nx"], h: Float[Array, " nx"], *, sensors: int
) -> tuple[Array, Array, Array]:
    """Lᵀ, L⁻¹ and L⁻¹ h, by Cholesky's elimination on the rows of [J, I, h].

    J is singular where the sensors miss a direction, and what is left of a row is then rounding.
    It becomes a measurement of almost no weight. Its derivatives are kept, as a change in C may
    bring that direction into sight.
    """
    n, limits = len(h), np.finfo(h.dtype)
    rounding = (2 * n + sensors**0.5) * float(limits.eps)  # of a sum over the sensors
    identity = np.eye(n, dtype=h.dtype)
    # The parts stay apart, as only h depends on y, and `vmap` can then share the others.
    rest: tuple = J, identity, h
    rows = []
    for k in range(n):
        row, of_identity, of_h = (part[k] for part in rest)
        is_unseen = row[k] <= rounding * J[k, k]
        # An unseen pivot is at its minimum in C, so its computed slope is only rounding. Under a
        # column of zeros that is exact, and is kept for the second derivative.
        least = lax.stop_gradient(J[k, k]) * limits.eps**1.5 + limits.tiny**0.5
        pivot = jnp.where(is_unseen, least + jnp.where(J[k, k] > 0, 0, row[k]), row[k])
        row, of_h = (jnp.where(is_unseen, x - lax.stop_gradient(x), x) for x in (row, of_h))
        row = jnp.where(np.arange(n) > k, row, pivot * identity[k])
        rows.append([x / jnp.sqrt(pivot) for x in (row, of_identity, of_h)])
        column, of_identity, of_h = rows[k]
        rest = (
            rest[0] - outer(column, column),
            rest[1] - outer(column, of_identity),
            rest[2] - column * of_h,
        )
    root, inverse_root, y = map(jnp.stack, zip(*rows, strict=True))
    return root, inverse_root, y


def _times_each(rows: Float[Array, "T n"], matrices: Float[Array, "*T n m"]) -> Float[Array, "T m"]:
    if matrices.ndim == 2:
        return times(rows, matrices)
    return row_sums(rows[:, None] * matrices.mT)


def _grouped_columns(C: Float[Array, "*T ny nx"], like: BlockDiagonal) -> Array:
    """Of shape (*T, nx, blocks, width)."""
    return like.layout.grouped(C.mT)


def _pairs_of_rows(C: Float[Array, "ny nx"], like: BlockDiagonal) -> Array:
    """C[i, a] C[j, b], with a row for each (a, b), and a column for each (i, j) in a block."""
    columns = _grouped_columns(C, like)
    return outer(columns[:, None], columns[None]).reshape(len(columns) ** 2, -1)


def _to_states(C: Float[Array, "*T ny nx"], W: BlockDiagonal) -> Float[Array, "T nx nx"]:
    """Cᵀ W C. For a constant C, that of all steps is one product of two matrices."""
    steps, nx = len(W), C.shape[-1]
    if C.ndim == 2:
        return times(W.blocks.reshape(steps, -1), _pairs_of_rows(C, W).T).reshape(steps, nx, nx)
    columns = _grouped_columns(C, W)
    weighted = row_sums(W.blocks[:, None] * columns[..., None, :])
    return times(columns.reshape(steps, nx, -1), weighted.reshape(steps, nx, -1).mT)


def _to_sensors(
    C: Float[Array, "*T ny nx"], P: Float[Array, "T nx nx"], like: BlockDiagonal
) -> BlockDiagonal:
    """The blocks of C P Cᵀ."""
    if C.ndim == 2:
        entries = times(P.reshape(len(P), -1), _pairs_of_rows(C, like))
        return like.having(entries.reshape(like.blocks.shape))
    columns = _grouped_columns(C, like)
    states = range(P.shape[-1])
    weighted: Any = sum(P[:, :, a, None, None] * columns[:, None, a] for a in states)
    blocks: Any = sum(outer(columns[:, a], weighted[:, a]) for a in states)
    return like.having(blocks)
