"""A noise model around another."""

from collections.abc import Iterator
from typing import Any

import equinox as eqx
from jaxtyping import Array, Bool, Float

from .._checks import Rule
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

    @property
    def _core(self) -> NoiseModel:
        return self.noise._core

    def _rules(self) -> Iterator[Rule]:
        yield from self.noise._rules()
        yield from super()._rules()

    def _schedule(self, informed: Bool[Array, " T"]) -> Any:
        return self.noise._schedule(informed)

    def _relevant(self, encoded: State, informed: Bool[Array, " T"]) -> Any:
        return self.noise._relevant(encoded, informed)

    def _collapsed(self, encoded: State) -> Bool[Array, ""]:
        return self.noise._collapsed(encoded)

    def _log_size(self, state: State) -> Any:
        return self.noise._log_size(state)

    def _propose_size(self, state: State, evidence: Evidence) -> tuple[State, Any]:
        return self.noise._propose_size(state, self._inward(state, evidence))

    def _log_prior(self, state: State) -> Float[Array, ""] | float:
        return self.noise._log_prior(state)

    def _resize(self, state: State, log_size: Any) -> State:
        return self.noise._resize(state, log_size)

    def _rescaled(self, log_size: Any) -> NoiseModel:
        return eqx.tree_at(lambda wrapper: wrapper.noise, self, self.noise._rescaled(log_size))
