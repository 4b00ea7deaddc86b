"""Noise models that are built from others, and functions that reach the models inside.

A noise model is a tree. `Blocks`, `StudentT` and other wrappers are its inner nodes, and its leaves
are the *elementary* models, such as `Known` and `Drifting`. The functions here take one noise
model, or any pytree of them, such as Q and R together.
"""

import dataclasses
from collections.abc import Callable
from typing import TypeGuard

import jax
from jaxtyping import Array, Bool, Float, PyTree

from ..time_loop import TimeLoop
from .base import NoiseModel, State
from .law import NoiseLaw, Take
from .posterior import NoisePosterior
from .smoothed_noise import SmoothedNoise


class Composite(NoiseModel):
    """A noise model that holds others in its fields.

    The start's search for sizes and the rule on padding apply to the models inside.
    """


class Wrapper(Composite):
    """A noise model that changes the covariance of one model inside, which does the learning.

    Every method passes through to that model. A subclass overrides `_outward` to change the
    covariance, and `_inward` to restate the smoothed noise to match.
    """

    noise: NoiseModel

    def _outward(self, cov: Float[Array, "*T d d"]) -> Float[Array, "*T d d"]:
        """Return the covariance to smooth with, given that of the model inside."""
        return cov

    def _inward(self, state: State, smoothed: SmoothedNoise) -> SmoothedNoise:
        """Return the smoothed noise as the model inside should see it."""
        return smoothed

    @property
    def shape(self) -> tuple[int, ...]:
        return self.noise.shape

    def init(self, steps: int) -> State:
        return self.noise.init(steps)

    def covariance(self, state: State) -> Float[Array, "*T d d"]:
        return self._outward(self.noise.covariance(state))

    def noise_mean(self, state: State) -> Float[Array, "T d"] | None:
        return self.noise.noise_mean(state)

    def update(self, state: State, evidence: SmoothedNoise) -> State:
        return self.noise.update(state, self._inward(state, evidence))

    def posterior(self, state: State, evidence: SmoothedNoise) -> NoisePosterior:
        return self.noise.posterior(state, self._inward(state, evidence))

    def encode(self, state: State) -> State:
        return self.noise.encode(state)

    def decode(self, encoded: State) -> State:
        return self.noise.decode(encoded)

    def precompute(self, observed: Bool[Array, "T #d"], loop: TimeLoop) -> PyTree:
        return self.noise.precompute(observed, loop)

    def has_collapsed(self, encoded: State) -> Bool[Array, ""] | bool:
        return self.noise.has_collapsed(encoded)

    def from_prior(self, take: Take, steps: int) -> NoiseLaw:
        law = self.noise.from_prior(take, steps)
        return dataclasses.replace(law, cov=self._outward(law.cov))


def _is_elementary(node: object) -> TypeGuard[NoiseModel]:
    return isinstance(node, NoiseModel) and not isinstance(node, Composite)


def elements(noise: PyTree) -> list[NoiseModel]:
    """Return the elementary models inside all wrappers and blocks, in the order of their states."""
    leaves = jax.tree.leaves(noise, is_leaf=_is_elementary)
    return [leaf for leaf in leaves if _is_elementary(leaf)]


def map_elements(replace: Callable[[NoiseModel], NoiseModel], noise: PyTree) -> PyTree:
    """Return the same tree, with `replace(model)` in the place of each elementary model."""

    def replace_if_elementary(leaf: object) -> object:
        return replace(leaf) if _is_elementary(leaf) else leaf

    return jax.tree.map(replace_if_elementary, noise, is_leaf=_is_elementary)


def is_built_in(noise: PyTree) -> bool:
    """Whether the class of every noise model in the tree is the library's, and none a user's."""
    if isinstance(noise, NoiseModel) and not type(noise).__module__.startswith("jaxvbs."):
        return False
    # This flattens one level. An array has no level below it, and is returned as its own child.
    children = jax.tree.leaves(noise, is_leaf=lambda node: node is not noise)
    return all(is_built_in(child) for child in children if child is not noise)


def allows_padding(noise: PyTree) -> bool:
    """Whether the class of every elementary model sets `allows_padding`, and not by inheritance."""
    return all(vars(type(element)).get("allows_padding") for element in elements(noise))
