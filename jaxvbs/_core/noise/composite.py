"""Noise models that are built from others."""

import dataclasses
from collections.abc import Callable
from typing import Any

import jax
from jaxtyping import Array, Bool, Float

from ..time_loop import TimeLoop
from .base import NoiseModel, State
from .law import NoiseLaw, Take
from .posterior import NoisePosterior
from .smoothed_noise import SmoothedNoise


class Composite(NoiseModel):
    """The start and the padding look through it, at the models in its fields."""


class Wrapper(Composite):
    """Changes the covariance of the model inside, and leaves the learning to it."""

    noise: NoiseModel

    def _outward(self, cov: Float[Array, "*T d d"]) -> Float[Array, "*T d d"]:
        """The covariance to smooth with, given that of the model inside."""
        return cov

    def _inward(self, state: State, evidence: SmoothedNoise) -> SmoothedNoise:
        """The evidence as the model inside sees it."""
        return evidence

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

    def precompute(self, observed: Bool[Array, "T #d"], loop: TimeLoop) -> Any:
        return self.noise.precompute(observed, loop)

    def has_collapsed(self, encoded: State) -> Bool[Array, ""] | bool:
        return self.noise.has_collapsed(encoded)

    def from_prior(self, take: Take, steps: int) -> NoiseLaw:
        law = self.noise.from_prior(take, steps)
        return dataclasses.replace(law, cov=self._outward(law.cov))


def is_elementary(node: Any) -> bool:
    return isinstance(node, NoiseModel) and not isinstance(node, Composite)


def elements(noise: Any) -> list[NoiseModel]:
    """The models inside all wrappers and blocks, in the order of their states."""
    return [*filter(is_elementary, jax.tree.leaves(noise, is_leaf=is_elementary))]


def map_elements(f: Callable[[Any], NoiseModel], noise: Any) -> Any:
    return jax.tree.map(lambda x: f(x) if is_elementary(x) else x, noise, is_leaf=is_elementary)


def is_built_in(noise: Any) -> bool:
    """Whether no noise model in it is a user's own, or a subclass of the user's."""
    if isinstance(noise, NoiseModel) and not type(noise).__module__.startswith("jaxvbs."):
        return False
    children = jax.tree.leaves(noise, is_leaf=lambda node: node is not noise)
    return all(is_built_in(child) for child in children if child is not noise)


def allows_padding(noise: Any) -> bool:
    return all(vars(type(element)).get("allows_padding") for element in elements(noise))
