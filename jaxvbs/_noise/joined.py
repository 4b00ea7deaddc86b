"""Independent noises, side by side."""

from collections.abc import Iterator
from typing import Any

import jax.numpy as jnp
from jaxtyping import Array, Bool, Float

from .._algebra import block_diagonal
from .base import NoiseModel, State
from .evidence import Evidence
from .posterior import NoisePosterior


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

    def _schedule(self, informed: Bool[Array, " T"]) -> Any:
        return [part._schedule(informed) for part in self.parts]

    def _relevant(self, encoded: State, informed: Bool[Array, " T"]) -> Any:
        return [part._relevant(own, informed) for part, own in self._with(encoded)]

    def _collapsed(self, encoded: State) -> Bool[Array, ""]:
        return jnp.stack([part._collapsed(own) for part, own in self._with(encoded)]).any()

    def _log_size(self, state: State) -> Any:
        return [part._log_size(own) for part, own in self._with(state)]

    def _propose_size(self, state: State, evidence: Evidence) -> tuple[State, Any]:
        parts = self._with(state, self._split(evidence))
        states, steps = zip(*(part._propose_size(*own) for part, *own in parts), strict=True)
        return list(states), list(steps)

    def _log_prior(self, state: State) -> Float[Array, ""] | float:
        return sum(part._log_prior(own) for part, own in self._with(state))

    def _resize(self, state: State, log_size: Any) -> State:
        return [part._resize(*own) for part, *own in self._with(state, log_size)]

    def _rescaled(self, log_size: Any) -> NoiseModel:
        return Joined(tuple(part._rescaled(own) for part, own in self._with(log_size)))
