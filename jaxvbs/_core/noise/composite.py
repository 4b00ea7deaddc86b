"""Noise models that are built from others."""

from collections.abc import Callable, Iterator
from typing import Any

import jax
import jax.numpy as jnp
from jaxtyping import Array, Bool, Float

from ..algebra import block_diagonal
from ..time_loop import TimeLoop
from .base import NoiseModel, State
from .evidence import Evidence
from .posterior import NoisePosterior


class Wrapper(NoiseModel):
    """Changes the covariance of the model inside, and leaves the learning to it."""

    noise: NoiseModel

    def _outward(self, cov: Float[Array, "*T d d"]) -> Float[Array, "*T d d"]:
        """The covariance to smooth with, given that of the model inside."""
        return cov

    def _inward(self, state: State, evidence: Evidence) -> Evidence:
        """The evidence as the model inside sees it."""
        return evidence

    @property
    def shape(self) -> tuple[int, ...]:
        return self.noise.shape

    def init(self, steps: int) -> State:
        return self.noise.init(steps)

    def covariance(self, state: State) -> Float[Array, "*T d d"]:
        return self._outward(self.noise.covariance(state))

    def update(self, state: State, evidence: Evidence) -> State:
        return self.noise.update(state, self._inward(state, evidence))

    def posterior(self, state: State, evidence: Evidence) -> NoisePosterior:
        return self.noise.posterior(state, self._inward(state, evidence))

    def encode(self, state: State) -> State:
        return self.noise.encode(state)

    def decode(self, encoded: State) -> State:
        return self.noise.decode(encoded)

    def precompute(self, observed: Bool[Array, "T #d"], loop: TimeLoop) -> Any:
        return self.noise.precompute(observed, loop)

    def has_collapsed(self, encoded: State) -> Bool[Array, ""] | bool:
        return self.noise.has_collapsed(encoded)


class Joined(NoiseModel):
    """A block-diagonal covariance, each block with its own model. The first gives the posterior."""

    parts: tuple[NoiseModel, ...]

    def _with(self, *values: Any) -> Iterator[tuple]:
        return zip(self.parts, *values, strict=True)

    def _split(self, evidence: Evidence) -> Iterator[Evidence]:
        start = 0
        for part, schedule in self._with(evidence.schedule):
            own = slice(start, start := start + part.shape[-1])
            r, N = evidence.r[:, own], evidence.N[:, own, own]
            yield evidence._replace(r=r, N=N, schedule=schedule)

    @property
    def shape(self) -> tuple[int, ...]:
        return (sum(part.shape[-1] for part in self.parts),) * 2

    def init(self, steps: int) -> State:
        return [part.init(steps) for part in self.parts]

    def covariance(self, state: State) -> Float[Array, "*T d d"]:
        return block_diagonal(*(part.covariance(own) for part, own in self._with(state)))

    def update(self, state: State, evidence: Evidence) -> State:
        return [part.update(*own) for part, *own in self._with(state, self._split(evidence))]

    def posterior(self, state: State, evidence: Evidence) -> NoisePosterior:
        return self.parts[0].posterior(state[0], next(self._split(evidence)))

    def encode(self, state: State) -> State:
        return [part.encode(own) for part, own in self._with(state)]

    def decode(self, encoded: State) -> State:
        return [part.decode(own) for part, own in self._with(encoded)]

    def precompute(self, observed: Bool[Array, "T #d"], loop: TimeLoop) -> Any:
        return [part.precompute(observed, loop) for part in self.parts]

    def has_collapsed(self, encoded: State) -> Bool[Array, ""]:
        return jnp.array([part.has_collapsed(own) for part, own in self._with(encoded)]).any()


def is_elementary(node: Any) -> bool:
    return isinstance(node, NoiseModel) and not isinstance(node, Wrapper | Joined)


def elements(noise: Any) -> list[NoiseModel]:
    """The models inside all wrappers and blocks, in the order of their states."""
    return [*filter(is_elementary, jax.tree.leaves(noise, is_leaf=is_elementary))]


def map_elements(f: Callable[[Any], NoiseModel], noise: Any) -> Any:
    return jax.tree.map(lambda x: f(x) if is_elementary(x) else x, noise, is_leaf=is_elementary)


def allows_padding(noise: Any) -> bool:
    return all(vars(type(element)).get("allows_padding") for element in elements(noise))
