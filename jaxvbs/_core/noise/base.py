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
    """The base class of the noise models, which learn Q or R. Subclass it to write your own.

    The fields hold the parameters, as floating-point arrays. What has been learned so far is the
    noise model's *state*, any pytree of floating-point arrays. Each *sweep*, or iteration of the
    smoother, smooths under `covariance(state)` and then calls `update`. The sweeps repeat until
    the state stops changing. A subclass must define `shape`, `init`, `covariance` and `update`.

    The argument `evidence` of the methods is a `SmoothedNoise`, the posterior of each step's noise
    in the current sweep. Despite its name, it is not the evidence p(y).

    The smoother extrapolates the state between sweeps, and stops when the absolute change is at
    most `tol`. So every value of the state must be valid and free of units: for example, store the
    log of a variance, not the variance. Otherwise, override `encode` and `decode`.

    In these methods Q has as many steps as R. The last step of Q is never *informed*, meaning that
    the measurements say nothing about it, and it is dropped from the result.

    Attributes:
        allows_padding: Whether the noise model works for any number of steps, and uninformed steps
            at the end change nothing. If True, series of many lengths share a compiled program,
            and the convergence test ignores the uninformed steps. A subclass does not inherit
            this promise, and must set it again.
    """

    allows_padding: ClassVar[bool] = False

    @property
    @abc.abstractmethod
    def shape(self) -> tuple[int, ...]:
        """The covariance's shape: (d, d), or (steps, d, d) if a matrix field has a time axis."""

    @abc.abstractmethod
    def init(self, steps: int) -> State:
        """Return the initial state for a series of length `steps`."""

    @abc.abstractmethod
    def covariance(self, state: State) -> Float[Array, "*T d d"]:
        """Return the covariance to smooth with: one matrix, or one for each step.

        In variational Bayes this is the effective covariance E[Σ⁻¹]⁻¹.
        """

    @abc.abstractmethod
    def update(self, state: State, evidence: SmoothedNoise) -> State:
        """Return the next state, of the same shapes and dtypes, given the smoothed noise."""

    def noise_mean(self, state: State) -> Float[Array, "T d"] | None:
        """Return the noise's mean at each step, or None if the mean is zero.

        If there is a mean, the smoothed noise describes the deviation from that mean.
        """
        return None

    def posterior(self, state: State, evidence: SmoothedNoise) -> NoisePosterior:
        """Return the posterior that `smooth` reports as `Q` or `R`.

        The default is `covariance(state)`, with no uncertainty.
        """
        certain = NoisePosterior.certain(self.covariance(state), len(evidence.weight))
        return dataclasses.replace(certain, offset=self.noise_mean(state))

    def encode(self, state: State) -> State:
        """Return the state in the coordinates in which the sweeps are extrapolated.

        Every point must be valid there, and differences must be relative.
        """
        return state

    def decode(self, encoded: State) -> State:
        """Return the state at these coordinates. This is the inverse of `encode`."""
        return encoded

    def precondition(self, encoded: State, updated: State, evidence: SmoothedNoise) -> State | None:
        """Return a correction to add to one sweep's change of the state, or None for no correction.

        Use this where a plain sweep moves the state too little. `encoded` and `updated` are the
        states before and after the sweep. They and the result are in the coordinates of `encode`.
        The correction is used only for Q, and only to speed up a run to convergence.
        """
        return None

    @property
    def size_groups(self) -> tuple[int, ...]:
        """A group label for each entry of the noise. By default all entries form one group.

        A run to convergence first searches for each group's *size*, a constant factor on its
        covariance. An empty tuple skips that search, and the sweeps start from `init`.
        """
        return (0,) * self.shape[-1]

    def with_size(self, factors: Float[Array, " d"]) -> "NoiseModel":
        """Return the noise model with its nominal variances multiplied by `factors`.

        The factors come from the search that `size_groups` describes. By default the nominal value
        stays unchanged, as a prior, and the search only sets the initial state.
        """
        return self

    def precompute(self, observed: Bool[Array, "T #d"], loop: TimeLoop) -> PyTree:
        """Return any values that all sweeps share. They are passed back as `evidence.schedule`."""
        return None

    def has_collapsed(self, encoded: State) -> Bool[Array, ""] | bool:
        """Return whether the covariance has shrunk to nothing in some direction.

        True ends the sweeps with `Status.COLLAPSED`.
        """
        return False

    def from_prior(self, take: Take, steps: int) -> NoiseLaw:
        """Return the noise's distribution at one value of its parameters, with their prior density.

        `log_evidence` needs this method. Call `take(n)` for n unbounded coordinates, and compute
        the parameters from them. `log_evidence` integrates over those coordinates. Coordinates of
        zero should give typical parameters.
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
