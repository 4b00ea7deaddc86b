"""`Volatility` in the evidence: each is held at its learned path, and adds one term.

Let h⁰ be the path of log sizes that the sweeps have converged to. Then

    log p(y) = log p(y | h⁰) + log ∫ p(h) p(y | h) / p(y | h⁰) dh.

The first term is the evidence under known covariances. The second is the log of the likelihood's
average over all paths, less its log at h⁰, and `Volatility._log_average` approximates it.
"""

import jax
import jax.numpy as jnp
from jaxtyping import Array, Float, PyTree

from ..algebra import as_dense
from ..noise.base import NoiseModel, State
from ..noise.composite import Wrapper, elements, map_elements
from ..noise.known import Known
from ..noise.law import NoiseLaw, Take
from ..noise.smoothed_noise import SmoothedNoise
from ..noise.volatility.model import Volatility
from ..smoother.drivers import Outcome
from ..smoother.state import each


class HeldPath(Known):
    """The covariances along a learned path, with the term that stands for all other paths.

    It takes no coordinate of the integral, and its term enters the evidence as its log prior.
    """

    log_average: Float[Array, ""]

    def __init__(self, cov: Float[Array, "*T d d"], log_average: Float[Array, ""]) -> None:
        self.cov = cov
        self.log_average = log_average

    def from_prior(self, take: Take, steps: int) -> NoiseLaw:
        return NoiseLaw(as_dense(self.cov), self.log_average)


class _PathRecorder(Wrapper):
    """A `Volatility` whose update returns its `HeldPath`, in the place of its next state.

    The models around it, such as `StudentT`, then hand it the smoothed noise just as in a sweep.
    """

    noise: Volatility

    def update(self, state: State, smoothed: SmoothedNoise) -> HeldPath:
        return HeldPath(self.covariance(state), self.noise._log_average(state, smoothed))


def held_paths(outcome: Outcome) -> list[HeldPath]:
    """Return the path of each `Volatility` in Q and then in R, from sweeps that have converged."""

    def with_recorder(noise: NoiseModel) -> NoiseModel:
        return _PathRecorder(noise) if isinstance(noise, Volatility) else noise

    def update(noise: NoiseModel, state: State, smoothed: SmoothedNoise) -> State:
        return noise.update(state, smoothed)

    problem = outcome.problem
    smoothed_noises = problem.smoothed_noises(problem.given(outcome.learned))
    recorders = map_elements(with_recorder, problem.noises)
    updated = each(update, recorders, outcome.learned, smoothed_noises)
    nodes = jax.tree.leaves(updated, is_leaf=lambda node: isinstance(node, HeldPath))
    return [node for node in nodes if isinstance(node, HeldPath)]


def placeholder_paths(noises: PyTree[NoiseModel]) -> list[HeldPath]:
    """Return a stand-in for each `Volatility`'s path, for use where only the shapes matter."""
    paths = []
    for noise in elements(noises):
        if isinstance(noise, Volatility):
            dtype = noise.nominal.dtype
            paths.append(HeldPath(jnp.eye(noise.shape[-1], dtype=dtype), jnp.zeros((), dtype)))
    return paths


def along_paths(noises: PyTree[NoiseModel], paths: list[HeldPath]) -> PyTree[NoiseModel]:
    """Return the noise models with these paths, in turn, in the places of each `Volatility`."""
    remaining = iter(paths)

    def held(noise: NoiseModel) -> NoiseModel:
        return next(remaining) if isinstance(noise, Volatility) else noise

    return map_elements(held, noises)
