"""Smoothing a batch whose series all have the same covariances, without repeating that work.

In a linear model with known noise, the covariances and the gains of the Kalman smoother depend on
where y is missing, but not on its values. So series with the same gaps differ only in their means,
residuals, log-likelihoods and statuses. This is `Route.COMMON_COVARIANCES`.

No second smoother is needed for it. `vmap` computes once whatever does not depend on its batched
argument, so it is enough to take the gaps from a series that is not batched.
"""

import math
from types import NotImplementedType
from typing import Any, Self

import equinox as eqx
import jax
import numpy as np
from jaxtyping import Array, Float

from .._core import Inputs, Known, Model, Posterior, Settings, bind
from .._core.algebra.products import LIBRARY_SUM
from .._core.smoother.conclusion import conclude
from .._core.smoother.drivers import run_count
from .._core.smoother.model_parts import with_compact_R
from .devices import chunk_size_for, concatenated, in_chunks
from .padding import padded

LEAST_GROUP = 16
"""The series that a group may hold even if that takes its scans out of one kernel.

Each group finds the covariances anew, so a smaller one would share too little of the work.
"""


class Repeated(np.ndarray):
    """One array for all series, as a read-only view with no copies.

    The other arrays of a posterior are JAX's. So for whatever NumPy lacks, such as `.at` or a
    traced index, this one turns into a JAX array.
    """

    def __getattr__(self, name: str) -> Any:
        if name.startswith("_") or not hasattr(jax.Array, name):
            raise AttributeError(name)
        return getattr(jax.device_put(np.asarray(self)), name)

    def __getitem__(self, index: Any) -> Any:
        if any(isinstance(leaf, jax.Array) for leaf in jax.tree.leaves(index)):
            return jax.device_put(np.asarray(self))[index]  # the index may be traced
        return super().__getitem__(index)

    def __iadd__(self, other: object) -> NotImplementedType:  # type: ignore[misc]
        return NotImplemented  # so `P += x` makes a new array, as in JAX

    __isub__ = __imul__ = __itruediv__ = __ipow__ = __imatmul__ = __iadd__

    def block_until_ready(self) -> Self:
        return self

    def __array_wrap__(
        self, array: np.ndarray, context: Any = None, return_scalar: bool = False
    ) -> Any:
        # Without this, a reduction such as `.sum()` would give an array of this class.
        return array[()] if return_scalar else super().__array_wrap__(array, context)


def has_fixed_covariances(model: Model) -> bool:
    """Return whether the posterior's covariances depend only on where y is missing."""
    has_known_noise = type(model.Q) is Known and type(model.R) is Known
    return has_known_noise and model._is_linear and not (model.lasting or model.diffuse)


def shares_covariances(model: Model, y: Float[Array, "series T ny"]) -> bool:
    """Return whether all series of a concrete batch have the same covariances under one model.

    An infinity in y rules that out, as its series must get a status of its own.
    """
    if not has_fixed_covariances(model):
        return False
    values = np.asarray(y)
    is_missing = np.isnan(values)
    return bool((is_missing == is_missing[0]).all() and not np.isinf(values).any())


def posterior_with_gaps(inputs: Inputs, gaps: Float[Array, "T ny"]) -> Posterior:
    """Return the posterior of a y that is missing exactly where the series `gaps` is.

    Only the measured values are taken from y, and all else from `gaps`. So a `vmap` over y alone
    finds the covariances once.
    """
    model, y, settings = inputs
    model = with_compact_R(model)
    problem = bind(model, gaps)
    measured_values = bind(model, y).system.steps.y
    steps = problem.system.steps._replace(y=measured_values)
    problem = problem._replace(system=problem.system._replace(steps=steps))
    outcome = run_count(problem, settings.iterations or 1)  # known noise needs only one sweep
    return conclude(outcome, settings.tol)


def smooth_together(
    model: Model, y: Float[Array, "series T ny"], settings: Settings, devices: list[jax.Device]
) -> Posterior:
    """Return the posteriors of a batch that passes `shares_covariances`, as NumPy arrays.

    The series run in groups, which are spread over the devices. The arrays that all series have in
    common are `Repeated`.
    """
    count, steps, ny = y.shape
    group_size = _group_size(count, model, devices)
    group_count = math.ceil(count / group_size)
    groups = padded(y, group_count * group_size, edge=True).reshape(-1, group_size, steps, ny)
    entries = group_size * steps * ny + steps * model.P0.size  # a group's y, and its one P
    shared = (model, None, settings)
    per_group = (None, groups, None)
    chunks = in_chunks(_smooth_group, shared, per_group, entries, devices=devices)
    individual, common = concatenated(chunks, group_count)

    def ungrouped(leaf: np.ndarray) -> np.ndarray:
        return leaf.reshape(-1, *leaf.shape[2:])[:count]

    def repeated(leaf: np.ndarray) -> Repeated:
        return np.broadcast_to(leaf[0], (count, *leaf.shape[1:])).view(Repeated)

    return eqx.combine(jax.tree.map(ungrouped, individual), jax.tree.map(repeated, common))


def _group_size(count: int, model: Model, devices: list[jax.Device]) -> int:
    """Return the size of nearly equal groups, each as large as one kernel can take.

    From `LIBRARY_SUM` entries on, XLA hands a sum to a library, and the scan is no longer one
    kernel. A product of a matrix with the states of a group has nx² terms for each series.
    """
    cores = min(count, len(devices))
    largest = max(LEAST_GROUP, (LIBRARY_SUM - 1) // model.P0.size)
    return chunk_size_for(count, 1, devices[:cores], cores * largest) // cores


def _smooth_group(
    inputs: tuple[Model, Float[Array, "group T ny"], Settings],
) -> tuple[Posterior, Posterior]:
    """Return the arrays of a group's posteriors that depend on y, and the others once."""
    model, group, settings = inputs

    def smooth_series(y: Float[Array, "T ny"]) -> tuple[Posterior, Posterior]:
        posterior = posterior_with_gaps(Inputs(model, y, settings), gaps=group[0])
        individual = (
            posterior.mean,
            posterior._residuals,
            posterior.log_likelihood,
            posterior.status,
        )
        return eqx.partition(posterior, lambda leaf: any(leaf is array for array in individual))

    return jax.vmap(smooth_series, out_axes=(0, None))(group)
