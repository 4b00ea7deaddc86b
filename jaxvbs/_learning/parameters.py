"""The leaves of a model that `tune` learns, as offsets that may take any value.

Each leaf has a `Domain`, which moves it by an offset without leaving its valid range: a discount by
its logit, for example, and a covariance by a triangular factor. So the optimiser needs no
constraints.
"""

import functools
from collections.abc import Callable

import equinox as eqx
import jax
import jax.numpy as jnp
from jax.typing import DTypeLike
from jaxtyping import Array, PyTree

from .._core import Model, NoiseModel
from .._core.domains import Discount, discounts_of, leaf_domains

Offsets = list[Array]
"""An array for each leaf that is learned, of that leaf's shape. A gradient has this form too."""


class Parameters(eqx.Module):
    """A model, and which of its leaves are learned.

    Attributes:
        model: Where the offsets start from. It may have a leading axis of series, and each of
            those models then moves by the same offsets.
        chosen: The indices of the learned leaves, in `jax.tree.leaves(model)`.
        steps: The length of the series. A discount of 1 starts at a window of about that length.
    """

    model: Model
    chosen: tuple[int, ...] = eqx.field(static=True)
    steps: int = eqx.field(static=True)

    def __init__(self, model: Model, learn: Callable[[Model], PyTree] | None, steps: int) -> None:
        """`learn` picks the leaves, as in `tune`. With None they are the discounts."""
        self.model = model
        self.steps = steps
        leaves, structure = jax.tree.flatten(model)
        if learn is None:
            domains = leaf_domains(model)
            indices = [i for i, domain in enumerate(domains) if isinstance(domain, Discount)]
        else:
            # On a model whose leaves are their own indices, `learn` returns those that it picks.
            numbered_model = jax.tree.unflatten(structure, range(len(leaves)))
            indices = jax.tree.leaves(learn(numbered_model))
        if not indices or not all(isinstance(index, int) for index in indices):
            raise ValueError(
                "There is nothing to tune: only Drifting and BetaBartlett have a discount, and "
                "Volatility learns its own rates. Pick whole leaves of the model, as in "
                "learn=lambda m: m.A."
            )
        differentiable = {index for index in indices if eqx.is_inexact_array(leaves[index])}
        self.chosen = tuple(sorted(differentiable))

    @property
    def has_model_for_each(self) -> bool:
        """Whether the model has a leading axis of series."""
        return self.model.m0.ndim > 1

    def zeros(self, dtype: DTypeLike) -> Offsets:
        """Return the offsets at which the search starts."""
        leaves = jax.tree.leaves(self.model)
        series_axes = 1 if self.has_model_for_each else 0
        return [jnp.zeros(jnp.shape(leaves[index])[series_axes:], dtype) for index in self.chosen]

    def moved(self, offsets: Offsets) -> Model:
        """Return the model with each learned leaf moved by its offset, within its domain."""
        leaves, structure = jax.tree.flatten(self.model)
        domains = leaf_domains(self.model)
        for index, offset in zip(self.chosen, offsets, strict=True):
            leaf = jnp.asarray(leaves[index], offset.dtype)
            move = functools.partial(domains[index]._move, offset=offset, steps=self.steps)
            leaves[index] = jax.vmap(move)(leaf) if self.has_model_for_each else move(leaf)
        return jax.tree.unflatten(structure, leaves)


def discount_of(noise: NoiseModel) -> float:
    """Return a noise model's first discount, or 1 if it has none."""
    discounts = discounts_of(noise)
    return float(discounts[0]) if discounts else 1.0
