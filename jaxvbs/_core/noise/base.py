"""The extension point: what the sweep asks of a noise model."""

import abc
from typing import Any, ClassVar

import jax
from jaxtyping import Array, Bool, Float

from ..domains import Parametrised, describe
from ..time_loop import TimeLoop
from .evidence import Evidence
from .posterior import NoisePosterior

State = Any
"""A pytree of floating-point arrays."""


class NoiseModel(Parametrised):
    """A way to learn Q or R. Subclass it to write your own; the library's use no more than this.

    Fields hold the parameters, as floating-point arrays. What has been learned so far is a
    *state*, any pytree of floating-point arrays. A sweep smooths with `covariance(state)` and
    then calls `update`, until the state stops changing. Those two, `shape` and `init` are required.

    The sweeps are extrapolated, and stop at an absolute change of `tol`. So every value of the
    state must be valid, and it must have no units: keep the log of a variance, not the variance.
    Or else override `encode` and `decode`.

    Q has as many steps as R here. Its last is never informed, and is dropped from the result.

    Attributes:
        allows_padding: Set it to True if the model works for any count of steps, and uninformed
            steps at the end change nothing. Series of many lengths then share a compiled program,
            and convergence ignores the uninformed steps. A subclass does not inherit the promise.
    """

    allows_padding: ClassVar[bool] = False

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

    @property
    def size_groups(self) -> tuple[int, ...]:
        """A label for each entry. The start fits one factor on the covariance for each label.

        By default all entries share one. With (), the sweeps start from `init`.
        """
        return (0,) * self.shape[-1]

    def with_size(self, factors: Float[Array, " d"]) -> "NoiseModel":
        """The model with its nominal variances multiplied by the `factors` that the start found.

        By default the nominal value is a prior and stays, and only the first state is moved.
        """
        return self

    def precompute(self, observed: Bool[Array, "T #d"], loop: TimeLoop) -> Any:
        """Whatever is the same in every sweep. It comes back as `evidence.schedule`."""
        return None

    def has_collapsed(self, encoded: State) -> Bool[Array, ""] | bool:
        """Whether the covariance has shrunk to nothing in some direction, which ends the sweeps."""
        return False

    def __repr__(self) -> str:
        return describe(self)


def learns(noise: NoiseModel, steps: int) -> bool:
    return bool(jax.tree.leaves(jax.eval_shape(lambda: noise.init(steps))))
