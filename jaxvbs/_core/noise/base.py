"""The extension point: what the sweep asks of a noise model."""

import abc
import dataclasses
from typing import Any, ClassVar

import jax
import numpy as np
from jaxtyping import Array, Bool, Float

from ..domains import Parametrised, describe
from ..time_loop import TimeLoop
from .law import NoiseLaw, Take
from .posterior import NoisePosterior
from .smoothed_noise import SmoothedNoise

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
    def update(self, state: State, evidence: SmoothedNoise) -> State:
        """The next state, of the same shapes and dtypes."""

    def noise_mean(self, state: State) -> Float[Array, "T d"] | None:
        """The noise's mean at each step, if that is not zero. The evidence is then on the rest."""
        return None

    def posterior(self, state: State, evidence: SmoothedNoise) -> NoisePosterior:
        """The result, as `post.Q` or `post.R`. By default `covariance`, with no uncertainty."""
        certain = NoisePosterior.certain(self.covariance(state), len(evidence.weight))
        return dataclasses.replace(certain, offset=self.noise_mean(state))

    def encode(self, state: State) -> State:
        """The state in coordinates where every point is valid, and differences are relative."""
        return state

    def decode(self, encoded: State) -> State:
        """The inverse of `encode`."""
        return encoded

    def precondition(self, encoded: State, updated: State, evidence: SmoothedNoise) -> State | None:
        """What to add to the step from `encoded` to `updated`, if it falls short.

        All are encoded states. It only steers a run to convergence, and is asked of Q alone.
        """
        return None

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

    def from_prior(self, take: Take, steps: int) -> NoiseLaw:
        """For `log_evidence`: the noise at one value of its parameters, with their prior density.

        `take(n)` gives n unbounded coordinates, which are integrated out. Zeros should be typical.
        """
        raise TypeError(
            f"{type(self).__name__} states no prior, so the evidence is not defined. Give it a "
            "from_prior method, or use one of the library's noise models."
        )

    def __repr__(self) -> str:
        return describe(self)


def least_size(dtype: Any) -> float:
    """Of the nominal size. Noise-free data would shrink a variance for ever."""
    return float(np.finfo(dtype).eps) ** 1.2


def dtype_of(noise: NoiseModel, state: State) -> np.dtype:
    # Given the bound method itself, JAX would compare the arrays of two models to find its trace.
    return jax.eval_shape(lambda: noise.covariance(state)).dtype


def learns(noise: NoiseModel, steps: int) -> bool:
    return bool(jax.tree.leaves(jax.eval_shape(lambda: noise.init(steps))))


def size_members(noise: NoiseModel, steps: int) -> Bool[np.ndarray, "groups d"]:
    groups = noise.size_groups if learns(noise, steps) else ()
    return np.equal.outer(np.unique(groups), groups).reshape(-1, noise.shape[-1])
