"""`NoiseModel`, the interface between a sweep and a way of learning Q or R.

The library's noise models and those of users implement it alike. The functions at the end answer
questions that the smoother has about any noise model.
"""

import abc
import dataclasses
from typing import ClassVar, TypeAlias

import jax
import numpy as np
from jaxtyping import Array, Bool, Float, PyTree

from ..domains import Parametrised, describe
from ..time_loop import TimeLoop
from .law import NoiseLaw, Take
from .posterior import NoisePosterior
from .smoothed_noise import SmoothedNoise

State: TypeAlias = PyTree
"""What a noise model has learned so far: a pytree of floating-point arrays, of its choosing."""

LEAST_SIZE_POWER = 1.2
"""A size stays above the machine's eps to this power: 2e-19 in float64, and 5e-9 in float32.

A higher power forgives a nominal value that is further too large. A lower one stops a variance
sooner on its way down to the rounding errors.
"""


class NoiseModel(Parametrised):
    """A way to learn Q or R. Subclass it to write your own.

    Fields hold the parameters, as floating-point arrays. What has been learned so far is a
    *state*, any pytree of floating-point arrays. A sweep smooths with `covariance(state)` and
    then calls `update`, until the state stops changing. Those two, `shape` and `init` are required.

    The argument `evidence` of the methods is a `SmoothedNoise`: what that sweep says about the
    noise. Despite its name, it is not the evidence p(y).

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
        """Return the state before any data."""

    @abc.abstractmethod
    def covariance(self, state: State) -> Float[Array, "*T d d"]:
        """Return the covariance to smooth with, for all steps or for each.

        In variational Bayes this is the effective covariance E[Σ⁻¹]⁻¹.
        """

    @abc.abstractmethod
    def update(self, state: State, evidence: SmoothedNoise) -> State:
        """Return the next state, of the same shapes and dtypes, given the smoothed noise."""

    def noise_mean(self, state: State) -> Float[Array, "T d"] | None:
        """Return the noise's mean at each step, or None if the mean is zero.

        With a mean, the smoothed noise describes the deviation from that mean.
        """
        return None

    def posterior(self, state: State, evidence: SmoothedNoise) -> NoisePosterior:
        """Return `post.Q` or `post.R`. By default it is `covariance`, with no uncertainty."""
        certain = NoisePosterior.certain(self.covariance(state), len(evidence.weight))
        return dataclasses.replace(certain, offset=self.noise_mean(state))

    def encode(self, state: State) -> State:
        """Return the state in coordinates where all points are valid, and differences relative."""
        return state

    def decode(self, encoded: State) -> State:
        """Return the state at these coordinates. This is the inverse of `encode`."""
        return encoded

    def precondition(self, encoded: State, updated: State, evidence: SmoothedNoise) -> State | None:
        """Return what to add to the step from `encoded` to `updated`, or None to leave the step.

        Use this where a plain sweep falls short. The two states and the result are all encoded.
        The result only steers a run to convergence, and is asked of Q alone.
        """
        return None

    @property
    def size_groups(self) -> tuple[int, ...]:
        """A label for each entry. The start fits one factor on the covariance for each label.

        By default all entries share one. With (), the sweeps start from `init`.
        """
        return (0,) * self.shape[-1]

    def with_size(self, factors: Float[Array, " d"]) -> "NoiseModel":
        """Return the model with its nominal variances multiplied by the start's `factors`.

        By default the nominal value is a prior and stays, and only the first state is moved.
        """
        return self

    def precompute(self, observed: Bool[Array, "T #d"], loop: TimeLoop) -> PyTree:
        """Return whatever is the same in every sweep. It comes back as `evidence.schedule`."""
        return None

    def has_collapsed(self, encoded: State) -> Bool[Array, ""] | bool:
        """Whether the covariance has shrunk to nothing in some direction, which ends the sweeps."""
        return False

    def from_prior(self, take: Take, steps: int) -> NoiseLaw:
        """Return the noise's law at one value of its parameters, with their prior density.

        `log_evidence` needs this. `take(n)` gives n unbounded coordinates, which are integrated
        out. Coordinates of zero should give a typical value.
        """
        raise TypeError(
            f"{type(self).__name__} states no prior, so the evidence is not defined. Give it a "
            "from_prior method, or use one of the library's noise models."
        )

    def __repr__(self) -> str:
        return describe(self)


def least_size(dtype: np.dtype) -> float:
    """Return the floor on a learned variance, as a fraction of the nominal one.

    Without a floor, noise-free data would shrink a variance for ever.
    """
    return float(np.finfo(dtype).eps) ** LEAST_SIZE_POWER


def dtype_of(noise: NoiseModel, state: State) -> np.dtype:
    """Return the dtype of the model's covariance, without computing the covariance."""
    # Given the bound method itself, JAX would compare the arrays of two models to find its trace.
    return jax.eval_shape(lambda: noise.covariance(state)).dtype


def learns(noise: NoiseModel, steps: int) -> bool:
    """Whether the model has anything to learn, that is, whether its state holds any array."""
    state_shapes = jax.eval_shape(lambda: noise.init(steps))
    return bool(jax.tree.leaves(state_shapes))


def size_members(noise: NoiseModel, steps: int) -> Bool[np.ndarray, "groups d"]:
    """Return a mask of the entries in each size group. A model that learns nothing has no group."""
    labels = noise.size_groups if learns(noise, steps) else ()
    return np.equal.outer(np.unique(labels), labels).reshape(-1, noise.shape[-1])
