"""The extension point: what the sweep asks of a noise model."""

import abc
from typing import Any

import jax
import jax.numpy as jnp
from jaxtyping import Array, Bool, Float, PyTree

from .._domains import Parametrised, describe
from .evidence import Evidence
from .posterior import NoisePosterior

State = Any
"""A pytree of floating-point arrays."""


class NoiseModel(Parametrised):
    """A way to learn Q or R. Subclass it to write your own.

    Fields hold the parameters, as floating-point arrays. What has been learned so far is a
    *state*, any pytree of floating-point arrays. A sweep smooths with `covariance(state)` and
    then calls `update`, until the state stops changing.

    The sweeps are extrapolated, and stop at an absolute change of `tol`. So every value of the
    state must be valid, and it must have no units: keep the log of a variance, not the variance.
    Or else override `encode` and `decode`.

    Q has as many steps as R here. Its last is never informed, and is dropped from the result.
    """

    @property
    @abc.abstractmethod
    def shape(self) -> tuple[int, ...]:
        """(d, d), or (steps, d, d) if a matrix among the fields has a time axis."""

    @abc.abstractmethod
    def init(self, steps: int) -> State:
        """The state before any data."""

    @abc.abstractmethod
    def covariance(self, state: State) -> Float[Array, "*T d d"]:
        """The covariance to smooth with, for all steps or for each. In Bayes' terms, E[Σ⁻¹]⁻¹."""

    @abc.abstractmethod
    def update(self, state: State, evidence: Evidence) -> State:
        """The next state, of the same shapes and dtypes."""

    def posterior(self, state: State, evidence: Evidence) -> NoisePosterior:
        """The result, as `post.Q` or `post.R`. By default `covariance`, with no uncertainty."""
        return NoisePosterior.certain(self.covariance(state), len(evidence.weight))

    def encode(self, state: State) -> State:
        """The state in coordinates where every point is valid, and differences are relative."""
        return state

    def decode(self, encoded: State) -> State:
        """The inverse of `encode`."""
        return encoded

    def __repr__(self) -> str:
        return describe(self)

    # The rest serves the library's own models. The defaults suit any other.

    @property
    def _learns(self) -> bool:
        return bool(jax.tree.leaves(jax.eval_shape(lambda: self.init(1))))

    @property
    def _core(self) -> "NoiseModel":
        """The model inside all wrappers."""
        return self

    def _schedule(self, informed: Bool[Array, " T"]) -> Any:
        """What depends only on which steps are informed, and so is the same in every sweep."""
        return None

    def _relevant(self, encoded: State, informed: Bool[Array, " T"]) -> PyTree[Bool[Array, "..."]]:
        """The coordinates that affect anything. Leaving out the rest makes padding invisible."""
        return jax.tree.map(lambda leaf: jnp.full(leaf.shape, True), encoded)

    def _collapsed(self, encoded: State) -> Bool[Array, ""]:
        """Whether the covariance has shrunk so far, in some direction, that it means nothing."""
        return jnp.array(False)

    def _log_size(self, state: State) -> PyTree[Float[Array, " sizes"]]:
        """The log of the factors on the nominal value, for a model that learns them."""
        return None

    def _propose_size(self, state: State, evidence: Evidence) -> tuple[State, Any]:
        """During the start: the state, and the step in log size that the evidence asks for."""
        return state, None

    def _log_prior(self, state: State) -> Float[Array, ""] | float:
        """During the start: what the state costs, beside the likelihood that it gives."""
        return 0.0

    def _resize(self, state: State, log_size: Any) -> State:
        """During the start: the state at another size."""
        return state

    def _rescaled(self, log_size: Any) -> "NoiseModel":
        """After the start: the model with its nominal value at another size."""
        return self
