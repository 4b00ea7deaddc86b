"""Many sensors with independent errors, collapsed to one measurement for each state.

What a row of y says of the state is J = Cᵀ R⁻¹ C and h = Cᵀ R⁻¹ y. With J = L Lᵀ, the measurement

    y* = L⁻¹ h = Lᵀ x + v*,    v* ~ N(0, I)

says the same (Jungbacker and Koopman, 2015). The ordinary filter and smoother run on y*. The rest
of the work is a sum over the blocks of R, so it is linear in the sensors.
"""

from typing import NamedTuple, cast

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, Bool, Float, Int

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

UNSEEN_PIVOT_POWER = 1.5
"""A direction that no sensor sees gets a pivot of eps ** UNSEEN_PIVOT_POWER times J's diagonal.

The pivot must be positive, as the row is divided by its root. With a power above 1, the information
that it adds lies below the rounding of J.
"""


def has_many_sensors(system: System) -> bool:
    return isinstance(system.steps.R, BlockDiagonal)


def collapsed(system: System) -> System:
    """Return a system with a dense R, whose states have the same posterior."""
    return Collapse.of(system).collapsed if has_many_sensors(system) else system


class Collapse(NamedTuple):
    """A system whose R is a `BlockDiagonal`, beside its collapsed form.

    Attributes:
        original: The system of the sensors.
        collapsed: The system of y*.
        precision: R⁻¹, with zeros where y is missing.
        inverse_root: L⁻¹.
    """

    original: System
    collapsed: System
    precision: BlockDiagonal
    inverse_root: Float[Array, "T nx nx"]

    @classmethod
    def of(cls, system: System) -> "Collapse":
        steps = system.steps
        nx = len(system.m0)
        precision = restricted_inverse(with_time_axis(steps.R), steps.observed)
        J = _Ct_W_C(steps.C, precision)
        h = _rows_times_matrices(matrix_vector(precision, steps.y), steps.C)

        def factor(information: tuple[Array, Array]) -> tuple[Array, Array, Array]:
            return factor_information(*information, sensors=precision.layout.size)

        Lt, inverse_root, y_star = system.loop.map(factor, (J, h))
        collapsed_steps = steps._replace(
            C=Lt, y=y_star, R=np.eye(nx, dtype=J.dtype), observed=jnp.ones(nx, bool)
        )
        return cls(system, system._replace(steps=collapsed_steps), precision, inverse_root)

    def sensors_disturbance(
        self, r: Float[Array, "T nx"], N: Float[Array, "T nx nx"]
    ) -> tuple[Float[Array, "T ny"], BlockDiagonal]:
        """Return the disturbance (u, D) of the sensors' noise, from the disturbance (r, N) of v*.

        In the directions that the sensors see, the smoothed state has the moments

            m = L⁻ᵀ (y* - r),    P = L⁻ᵀ (I - N) L⁻¹.

        Then u = R⁻¹ (y - C m), and D holds the blocks of R⁻¹ - R⁻¹ C P Cᵀ R⁻¹.
        """

        def smoothed_state(inputs: tuple[Array, Array, Array, Array]) -> tuple[Array, Array]:
            inverse_root, y_star, r, N = inputs
            noise_cov = np.eye(len(N), dtype=N.dtype) - N
            return dot(inverse_root.T, y_star - r), dot(inverse_root.T, noise_cov, inverse_root)

        inputs = self.inverse_root, self.collapsed.steps.y, r, N
        m, P = self.original.loop.map(smoothed_state, inputs)
        steps = self.original.steps
        precision = self.precision
        weighted_CPCt = precision.times(_blocks_of_C_P_Ct(steps.C, P, precision))
        u = matrix_vector(precision, steps.y - _rows_times_matrices(m, steps.C.mT))
        D = precision - weighted_CPCt.times(precision)
        return u, D

    def shares(self, labels: Int[np.ndarray, " ny"], count: int) -> "Shares":
        """Return what each of `count` groups of sensors adds to the collapsed measurement.

        `labels` holds each sensor's group, or `count` for a sensor that is in none. A group
        consists of whole blocks of R.
        """
        steps = self.original.steps
        C = with_time_axis(steps.C)
        # Z = C L⁻ᵀ is the sensors' response to Lᵀ x, and y* is the least-squares estimate of Lᵀ x.
        Z = row_sums(C[:, :, None] * self.inverse_root[:, None])
        weighted_Z = jax.vmap(matrix_vector, (None, 2), 2)(self.precision, Z)
        residuals = steps.y - row_sums(Z * self.collapsed.steps.y[:, None])
        weighted_residuals = matrix_vector(self.precision, residuals)

        def group_sums(terms: Float[Array, "T ny *shape"]) -> Float[Array, "groups T *shape"]:
            return jax.ops.segment_sum(terms.swapaxes(0, 1), labels, count + 1)[:count]

        M = group_sums(outer(Z, weighted_Z))
        return Shares(
            covariance=(M + M.mT) / 2,
            shift=-group_sums(Z * weighted_residuals[..., None]),
            sensors=group_sums(steps.observed.astype(Z.dtype)),
        )


class Shares(NamedTuple):
    """What each group of sensors adds to a collapsed row.

    Attributes:
        covariance: The group's part M of the covariance of v*. The parts of all sensors sum to I.
        shift: The slope of y* in the log of the group's variances.
        sensors: How many of the group's sensors are observed.
    """

    covariance: Float[Array, "groups *T nx nx"]
    shift: Float[Array, "groups *T nx"]
    sensors: Float[Array, "groups *T"]


def factor_information(
    J: Float[Array, "nx nx"], h: Float[Array, " nx"], *, sensors: int
) -> tuple[Float[Array, "nx nx"], Float[Array, "nx nx"], Float[Array, " nx"]]:
    """Return Lᵀ, L⁻¹ and L⁻¹ h, by Cholesky's elimination on the rows of [J, I, h].

    J is singular where the sensors miss a direction, and what is left of a row is then rounding.
    That row becomes a measurement of almost no weight. Its derivatives are kept, as a change in C
    may bring the direction into sight.
    """
    nx = len(h)
    limits = np.finfo(h.dtype)
    # The relative error of a pivot: that of the elimination, and that of a sum over the sensors.
    rounding = (2 * nx + sensors**0.5) * float(limits.eps)
    identity = np.eye(nx, dtype=h.dtype)
    # The three parts stay apart, as only h depends on y, and `vmap` can then share the others.
    remaining_J = J
    remaining_I: Array | np.ndarray = identity
    remaining_h = h
    rows = []
    for k in range(nx):
        J_row = remaining_J[k]
        I_row = remaining_I[k]
        h_entry = remaining_h[k]
        is_unseen = J_row[k] <= rounding * J[k, k]
        least_pivot = lax.stop_gradient(J[k, k]) * limits.eps**UNSEEN_PIVOT_POWER + limits.tiny**0.5
        # An unseen pivot is at its minimum in C, so its computed slope is only rounding. Under a
        # column of zeros the slope is exact, and the pivot is kept for its second derivative.
        unseen_pivot = least_pivot + jnp.where(J[k, k] > 0, 0, J_row[k])
        pivot = jnp.where(is_unseen, unseen_pivot, J_row[k])
        J_row = _zeroed_but_for_derivatives(J_row, is_unseen)
        h_entry = _zeroed_but_for_derivatives(h_entry, is_unseen)
        J_row = jnp.where(np.arange(nx) > k, J_row, pivot * identity[k])

        Lt_row = J_row / jnp.sqrt(pivot)
        inverse_row = I_row / jnp.sqrt(pivot)
        y_entry = h_entry / jnp.sqrt(pivot)
        rows.append((Lt_row, inverse_row, y_entry))
        remaining_J = remaining_J - outer(Lt_row, Lt_row)
        remaining_I = remaining_I - outer(Lt_row, inverse_row)
        remaining_h = remaining_h - Lt_row * y_entry
    Lt_rows, inverse_rows, y_entries = zip(*rows, strict=True)
    return jnp.stack(Lt_rows), jnp.stack(inverse_rows), jnp.stack(y_entries)


def _zeroed_but_for_derivatives(value: Array, condition: Bool[Array, ""]) -> Array:
    """Return zero if the condition holds, and else the value. Both have the value's derivatives."""
    return jnp.where(condition, value - lax.stop_gradient(value), value)


def _rows_times_matrices(
    rows: Float[Array, "T n"], matrices: Float[Array, "*T n m"]
) -> Float[Array, "T m"]:
    """Return each step's row vector times its matrix, which may be the same for all steps."""
    if matrices.ndim == 2:
        return times(rows, matrices)
    return row_sums(rows[:, None] * matrices.mT)


def _grouped_columns(
    C: Float[Array, "*T ny nx"], like: BlockDiagonal
) -> Float[Array, "*T nx blocks width"]:
    """Return the columns of C, each with its entries sorted into the blocks of the sensors."""
    return like.layout.grouped(C.mT)


def _products_of_entries(
    C: Float[Array, "ny nx"], like: BlockDiagonal
) -> Float[Array, "nx*nx blocks*width*width"]:
    """Return C[i, a] C[j, b], with a row for each (a, b), and a column for each (i, j) in a block.

    For a constant C, this turns Cᵀ W C or C P Cᵀ of all steps into one product of two matrices.
    """
    columns = _grouped_columns(C, like)
    return outer(columns[:, None], columns[None]).reshape(len(columns) ** 2, -1)


def _Ct_W_C(C: Float[Array, "*T ny nx"], W: BlockDiagonal) -> Float[Array, "T nx nx"]:
    steps = len(W)
    nx = C.shape[-1]
    if C.ndim == 2:
        entries = times(W.blocks.reshape(steps, -1), _products_of_entries(C, W).T)
        return entries.reshape(steps, nx, nx)
    columns = _grouped_columns(C, W)
    weighted_columns = row_sums(W.blocks[:, None] * columns[..., None, :])
    return times(columns.reshape(steps, nx, -1), weighted_columns.reshape(steps, nx, -1).mT)


def _blocks_of_C_P_Ct(
    C: Float[Array, "*T ny nx"], P: Float[Array, "T nx nx"], like: BlockDiagonal
) -> BlockDiagonal:
    """Return those entries of C P Cᵀ that lie in the blocks of `like`."""
    if C.ndim == 2:
        entries = times(P.reshape(len(P), -1), _products_of_entries(C, like))
        return like.with_blocks(entries.reshape(like.blocks.shape))
    columns = _grouped_columns(C, like)
    states = range(P.shape[-1])
    P_Ct = cast(Array, sum(P[:, :, a, None, None] * columns[:, None, a] for a in states))
    blocks = cast(Array, sum(outer(columns[:, a], P_Ct[:, a]) for a in states))
    return like.with_blocks(blocks)
