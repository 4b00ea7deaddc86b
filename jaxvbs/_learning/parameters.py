"""The leaves of a model that are tuned, as offsets that can take any value."""

import functools
from collections.abc import Callable
from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
from jaxtyping import Array

from .._core import Model, NoiseModel
from .._core.domains import Discount, discounts_of, leaf_domains


class Parameters(eqx.Module):
    """A model, and which of its leaves move. Zero offsets give the model back.

    The model may have a leading axis of series. Each of them then moves by the same offsets.
    """

    model: Model
    chosen: tuple[int, ...] = eqx.field(static=True)
    steps: int = eqx.field(static=True)

    def __init__(self, model: Model, learn: Callable[[Model], Any] | None, steps: int) -> None:
        self.model, self.steps = model, steps
        leaves, structure = jax.tree.flatten(model)
        numbered = jax.tree.unflatten(structure, range(len(leaves)))
        discounts = [i for i, d in enumerate(leaf_domains(model)) if isinstance(d, Discount)]
        chosen = discounts if learn is None else jax.tree.leaves(learn(numbered))
        if not chosen or not all(isinstance(index, int) for index in chosen):
            raise ValueError(
                "There is nothing to tune: only Drifting and BetaBartlett have a discount, and "
                "Volatility learns its own rates. Pick whole leaves of the model, as in "
                "learn=lambda m: m.A."
            )
        self.chosen = tuple(sorted({i for i in chosen if eqx.is_inexact_array(leaves[i])}))

    @property
    def one_each(self) -> bool:
        return self.model.m0.ndim > 1

    def zeros(self, dtype: Any) -> list[Array]:
        leaves = jax.tree.leaves(self.model)
        return [
            jnp.zeros(jnp.shape(leaves[index])[self.one_each :], dtype) for index in self.chosen
        ]

    def moved(self, offsets: list[Array]) -> Model:
        leaves, structure = jax.tree.flatten(self.model)
        domains = leaf_domains(self.model)
        for index, offset in zip(self.chosen, offsets, strict=True):
            leaf = jnp.asarray(leaves[index], offset.dtype)
            move = functools.partial(domains[index]._move, offset=offset, steps=self.steps)
            leaves[index] = jax.vmap(move)(leaf) if self.one_each else move(leaf)
        return jax.tree.unflatten(structure, leaves)


def discount_of(noise: NoiseModel) -> float:
    """Its first discount, or 1 if it has none."""
    return next(map(float, discounts_of(noise)), 1.0)
