"""`Volatility` in the evidence: each is held at its learned path, and adds one term.

The term is the log of the likelihood's average over all paths, less its log at that one.
"""

from typing import Any

import jax
import jax.numpy as jnp
from jaxtyping import Array, Float, PyTree

from ..algebra import as_dense
from ..noise.base import State
from ..noise.composite import Wrapper, elements, map_elements
from ..noise.known import Known
from ..noise.law import NoiseLaw, Take
from ..noise.smoothed_noise import SmoothedNoise
from ..noise.volatility.model import Volatility
from ..smoother.drivers import Outcome
from ..smoother.problem import each


class HeldPath(Known):
    """The covariances along a learned path, with the term that stands for all other paths."""

    log_average: Float[Array, ""]

    def __init__(self, cov: Float[Array, "*T d d"], log_average: Float[Array, ""]) -> None:
        self.cov = cov
        self.log_average = log_average

    def from_prior(self, take: Take, steps: int) -> NoiseLaw:
        return NoiseLaw(as_dense(self.cov), self.log_average)


class _Holding(Wrapper):
    """Its update is the `HeldPath`. So the models around it pass the evidence on as in a sweep."""

    noise: Volatility

    def update(self, state: State, evidence: SmoothedNoise) -> HeldPath:
        return HeldPath(self.covariance(state), self.noise._log_average(state, evidence))


def held_paths(outcome: Outcome) -> list[HeldPath]:
    """For each `Volatility` in turn, from sweeps that have converged."""
    problem, state = outcome.problem, outcome.learned
    evidence = problem.evidence(problem.given(state))
    noises = map_elements(lambda x: _Holding(x) if isinstance(x, Volatility) else x, problem.noises)
    updated = each(lambda noise, *inputs: noise.update(*inputs), noises, state, evidence)
    nodes = jax.tree.leaves(updated, is_leaf=lambda node: isinstance(node, HeldPath))
    return [node for node in nodes if isinstance(node, HeldPath)]


def nominal_paths(noises: Any) -> list[HeldPath]:
    """In the place of `held_paths`, where only the shapes matter."""
    volatile = (noise for noise in elements(noises) if isinstance(noise, Volatility))
    return [
        HeldPath(
            jnp.eye(noise.shape[-1], dtype=noise.nominal.dtype), jnp.zeros((), noise.nominal.dtype)
        )
        for noise in volatile
    ]


def along_paths(noises: PyTree, paths: list[HeldPath]) -> PyTree:
    """With these in the places of the `Volatility` models."""
    remaining = iter(paths)
    return map_elements(lambda x: next(remaining) if isinstance(x, Volatility) else x, noises)
