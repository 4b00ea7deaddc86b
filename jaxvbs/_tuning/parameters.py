"""The leaves of a model that are tuned, as offsets that can take any value."""

from collections.abc import Callable
from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
from jax.scipy.special import logit
from jaxtyping import Array

from .._algebra import diagonal, semidefinite_root, symmetrize
from .._noise.beta_bartlett import BetaBartlett
from .._smoother.model import Model

_COVARIANCES = ("P0", "cov", "nominal", "initial")


class Parameters(eqx.Module):
    """A model, and which of its leaves move. Zero offsets give the model back."""

    model: Model
    chosen: tuple[int, ...] = eqx.field(static=True)
    steps: int = eqx.field(static=True)

    def __init__(self, model: Model, learn: Callable[[Model], Any] | None, steps: int) -> None:
        self.model, self.steps = model, steps
        leaves, structure = jax.tree.flatten(model)
        numbered = jax.tree.unflatten(structure, range(len(leaves)))
        chosen = jax.tree.leaves((learn or _discounts)(numbered))
        if not chosen or not all(isinstance(index, int) for index in chosen):
            raise ValueError(
                "There is nothing to tune. Use a noise model with a discount, such as Drifting, "
                "or pick whole leaves of the model, as in learn=lambda m: (m.A, m.R.discount)."
            )
        self.chosen = tuple(sorted(set(chosen)))

    def zeros(self, dtype: Any) -> list[Array]:
        leaves = jax.tree.leaves(self.model)
        return [jnp.zeros(jnp.shape(leaves[index]), dtype) for index in self.chosen]

    def moved(self, offsets: list[Array]) -> Model:
        named, structure = jax.tree.flatten_with_path(self.model)
        leaves = [leaf for _, leaf in named]
        for index, offset in zip(self.chosen, offsets, strict=True):
            path, leaf = named[index]
            leaves[index] = self._move([key.name for key in path], leaf, offset)
        return jax.tree.unflatten(structure, leaves)

    def _move(self, path: list[str], leaf: Array, offset: Array) -> Array:
        leaf = jnp.asarray(leaf, offset.dtype)
        if path[-1] == "discount":
            # A discount of 1 starts where its window is as long as the series, to feel a slope.
            start = jnp.where(leaf == 1, 1 - 1 / (self.steps + 10), leaf)
            return jax.nn.sigmoid(logit(start) + offset)
        if path[-1] in ("strength", "dof"):
            owner = self.model
            for name in path[:-1]:
                owner = getattr(owner, name)
            least = owner._least_dof if isinstance(owner, BetaBartlett) else 0
            return least + (leaf - least) * jnp.exp(offset)
        if path[-1] in _COVARIANCES:
            identity = jnp.broadcast_to(jnp.eye(leaf.shape[-1], dtype=leaf.dtype), leaf.shape)
            factor = jnp.tril(offset, -1) + identity * jnp.exp(diagonal(offset))[..., None]
            root = jnp.matmul(semidefinite_root(leaf), factor, precision="highest")
            return symmetrize(jnp.matmul(root, root.mT, precision="highest"))
        return leaf + offset * _stride(leaf)


def _stride(leaf: Array) -> Array:
    """A unit offset is a large step for a discount, so it is a tenth of a free leaf's size."""
    size = jnp.max(jnp.abs(leaf))
    return jnp.where(size > 0, size, 1) / 10


def _discounts(model: Model) -> list[Any]:
    return [getattr(noise, "discount", None) for noise in (model.Q, model.R)]
