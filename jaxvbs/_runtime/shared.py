"""A batch whose covariances are the same for all series, so that they are computed once."""

import math
from typing import Any

import equinox as eqx
import jax
import numpy as np
from jaxtyping import Array, Float

from .._core import Inputs, Known, Model, Posterior, Settings, bind
from .._core.algebra.products import LIBRARY_SUM
from .._core.smoother.conclusion import conclude
from .._core.smoother.drivers import run_count
from .._core.smoother.problem import with_compact_R
from .devices import chunk_size_for, concatenated, in_chunks
from .padding import padded

LEAST_GROUP = 16
"""Each group of series finds the covariances anew. It is as large as one kernel can take."""


class Repeated(np.ndarray):
    """One array for all series, without copies. It becomes a JAX array for what NumPy lacks."""

    def __getattr__(self, name: str) -> Any:
        if name.startswith("_") or not hasattr(jax.Array, name):
            raise AttributeError(name)
        return getattr(jax.device_put(np.asarray(self)), name)

    def __getitem__(self, index: Any) -> Any:
        if any(isinstance(part, jax.Array) for part in jax.tree.leaves(index)):
            return jax.device_put(np.asarray(self))[index]  # which may be traced
        return super().__getitem__(index)

    def __iadd__(self, other: Any) -> Any:  # type: ignore[misc]
        return NotImplemented  # so `P += x` makes a new array, as in JAX

    __isub__ = __imul__ = __itruediv__ = __ipow__ = __imatmul__ = __iadd__

    def block_until_ready(self) -> "Repeated":
        return self

    def __array_wrap__(self, array: Any, context: Any = None, return_scalar: bool = False) -> Any:
        return array[()] if return_scalar else super().__array_wrap__(array, context)


def has_fixed_covariances(model: Model) -> bool:
    """Whether they rest on where y is missing, and not on its values."""
    known = all(type(noise) is Known for noise in (model.Q, model.R))
    return known and model._is_linear and not (model.lasting or model.diffuse)


def shares_covariances(model: Model, y: Any) -> bool:
    if not has_fixed_covariances(model):
        return False
    missing = np.isnan(y := np.asarray(y))
    return bool((missing == missing[0]).all() and not np.isinf(y).any())


def posterior_with_gaps(inputs: Inputs, gaps: Float[Array, "T ny"]) -> Posterior:
    """Of a y with the same gaps as this series. So `vmap` over y finds the covariances once."""
    model, y, settings = inputs
    model = with_compact_R(model)
    problem = bind(model, gaps)
    steps = problem.system.steps._replace(y=bind(model, y).system.steps.y)
    problem = problem._replace(system=problem.system._replace(steps=steps))
    return conclude(run_count(problem, settings.iterations or 1), settings.tol)


def smooth_together(
    model: Model, y: Float[Array, "series T ny"], settings: Settings, devices: list[Any]
) -> Posterior:
    """As NumPy arrays."""
    count, cores = len(y), min(len(y), len(devices))
    most = max(LEAST_GROUP, (LIBRARY_SUM - 1) // model.P0.size)
    size = chunk_size_for(count, 1, devices[:cores], cores * most) // cores
    groups = padded(y, size * math.ceil(count / size), edge=True).reshape(-1, size, *y.shape[1:])
    entries = groups[0].size + y.shape[1] * model.P0.size
    inputs = (model, None, settings), (None, groups, None)
    own, common = concatenated(
        in_chunks(_smooth_group, *inputs, entries, None, devices), len(groups)
    )

    return eqx.combine(
        jax.tree.map(lambda leaf: leaf.reshape(-1, *leaf.shape[2:])[:count], own),
        jax.tree.map(lambda x: np.broadcast_to(x[0], (count, *x.shape[1:])).view(Repeated), common),
    )


def _smooth_group(inputs: tuple[Model, Float[Array, "group T ny"], Settings]) -> tuple:
    """The parts of the posterior that depend on y, and the others."""
    model, y, settings = inputs

    def one(own: Float[Array, "T ny"]) -> tuple[Posterior, Posterior]:
        post = posterior_with_gaps(Inputs(model, own, settings), y[0])
        varying = {id(x) for x in (post.mean, post._residuals, post.log_likelihood, post.status)}
        return eqx.partition(post, lambda leaf: id(leaf) in varying)

    return jax.vmap(one, out_axes=(0, None))(y)
