"""The likelihood of y under heavy tails and drifting noise, as a product of one-step predictions:

    log p(y) = Σ_k log p(y_k | y_1, …, y_{k-1}).

Each prediction is a proper density that has seen only the past. The noises' fixed parameters are
given, as a `NoiseLaw` for each of Q and R. `tails.py` integrates out each step's Student-t weights,
and reduces the state to one Gaussian again. So the result is exact only for Gaussian noises that do
not drift.

A group of d entries that drifts has its covariance multiplied by exp(h), where the log size h takes
a random walk from zero. The log sizes follow a Gaussian filter of their own, with the covariance V,
on each step's score s = ∂ log p(y_k | the past) / ∂h (Ljung and Söderström, 1983):

    h ← h + asinh(V s)
    c = s / √(1 + s² / d)
    V ← V - V c cᵀ V / (1 + cᵀ V c) + diag(the variance of a step of each walk)

The asinh and the line for c act on each entry. The score counts the effect of h through the state's
moments too (`slopes.py`). Each prediction uses the current estimate of h as if it were known, so V
only sets how far h moves.
"""

import functools
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, Float

from ..algebra import dot, outer
from ..kalman.filter import Moments
from ..kalman.system import Steps, System
from ..noise.law import NoiseLaw
from .slopes import value_and_slopes
from .tails import Filtered, add_noise_and_update, membership

# For a gradient, storing the values at every quadrature node takes longer than finding them again.
_checkpointed = functools.partial(jax.checkpoint, prevent_cse=False)


class _DriftCarry(NamedTuple):
    """What the filter carries from step to step when sizes drift. Q's sizes precede R's."""

    moments: Moments
    slopes: Moments  # of the moments in each log size, along a leading axis
    log_sizes: Float[Array, " sizes"]  # h
    V: Float[Array, "sizes sizes"]


def log_likelihood(system: System, Q: NoiseLaw, R: NoiseLaw, *, drifts: bool) -> Float[Array, ""]:
    """Return log p(y), with the states and Student-t weights integrated out, and the drift tracked.

    Args:
        system: The model and its data. Its Q and R must already be the `cov` of the two laws.
        Q: The law of the process noise, for its heavy-tailed and its drifting groups.
        R: Likewise for the measurement noise.
        drifts: If False, the sizes stay constant, which needs a far smaller program.
    """
    system = _with_entering_noise(system)
    # No transition leads to the first step, so no process noise enters it.
    noise_factors = (jnp.arange(len(system.steps.y)) > 0).astype(system.m0.dtype)
    if drifts and len(Q.drift) + len(R.drift) > 0:
        return _log_densities_with_drift(system, noise_factors, Q, R).sum()

    def advance(moments: Moments, step: Steps, noise_factor: Array) -> Filtered:
        return _advance(moments, step, noise_factor, Q, R)

    _, log_densities = system.scan(_checkpointed(advance), (system.m0, system.P0), noise_factors)
    return log_densities.sum()


def _with_entering_noise(system: System) -> System:
    """Return the system in which each step holds the G and Q of the transition before it.

    A transition's Student-t weight first shows in the measurement that follows it, so the two
    must be in one step.
    """

    def delayed(leaf: Array) -> Array:
        return jnp.roll(leaf, 1, 0)

    steps = system.steps
    if steps.G is not None and steps.G.ndim > 2:
        steps = steps._replace(G=jax.tree.map(delayed, steps.G))
    if steps.Q.ndim > 2:
        steps = steps._replace(Q=jax.tree.map(delayed, steps.Q))
    return system._replace(steps=steps)


def _advance(
    moments: Moments, step: Steps, noise_factor: Float[Array, ""], Q: NoiseLaw, R: NoiseLaw
) -> Filtered:
    """Return the moments of A x + b after this step's measurement, and that one's log-density.

    The given moments lack the process noise that enters this step, and the returned ones lack that
    of the next. The noise is added here, times `noise_factor`, which is 0 at the first step and 1
    after it.
    """
    # The factor goes on G too, as a `Diffusion` in G's place adds a covariance even if Q is zero.
    G = jax.tree.map(lambda leaf: noise_factor * leaf, step.G)
    step = step._replace(G=G, Q=noise_factor * step.Q)
    (m, P), log_density = add_noise_and_update(moments, step, Q, R)
    return (step.propagate(m), dot(step.A, P, step.A.T)), log_density


def _log_densities_with_drift(
    system: System, noise_factors: Float[Array, " T"], Q: NoiseLaw, R: NoiseLaw
) -> Float[Array, " T"]:
    """Return each step's log-density, under log sizes that follow the steps before it."""
    dtype = system.m0.dtype
    Q_members = membership(Q.drifting, system.steps.Q.shape[-1], dtype)
    R_members = membership(R.drifting, system.steps.R.shape[-1], dtype)
    entry_counts = np.concatenate([Q_members.sum(axis=1), R_members.sum(axis=1)])

    def advance(carry: _DriftCarry, step: Steps, noise_factor: Array) -> tuple[_DriftCarry, Array]:
        def advance_at(log_sizes: Array, moments: Moments) -> Filtered:
            Q_log_sizes, R_log_sizes = jnp.split(log_sizes, [len(Q.drift)])
            Q_factors = _deviation_factors(Q_members, Q_log_sizes)
            R_factors = _deviation_factors(R_members, R_log_sizes)
            resized = step._replace(
                Q=step.Q * outer(Q_factors, Q_factors), R=step.R * outer(R_factors, R_factors)
            )
            return _advance(moments, resized, noise_factor, Q, R)

        (moments, log_density), (slopes, score) = value_and_slopes(
            advance_at, carry.log_sizes, carry.moments, carry.slopes
        )
        log_sizes, V = _update_log_sizes(carry.log_sizes, carry.V, score, entry_counts)

        # The walk of a group of sensors stands still while none of them is measured.
        Q_walks = jnp.ones(len(Q.drift), bool)
        R_walks = (R_members * step.observed[None]).any(axis=1)
        # A law's `drift` holds the variance of a step of each of its walks.
        V += jnp.diag(jnp.append(Q_walks, R_walks) * jnp.stack([*Q.drift, *R.drift]))
        return _DriftCarry(moments, slopes, log_sizes, V), log_density

    size_count = len(Q.drift) + len(R.drift)
    zeros = jnp.zeros(size_count, dtype)
    prior = system.m0, system.P0
    no_slopes = jax.tree.map(lambda moment: jnp.zeros((size_count, *moment.shape), dtype), prior)
    start = _DriftCarry(prior, no_slopes, log_sizes=zeros, V=outer(zeros, zeros))
    _, log_densities = system.scan(_checkpointed(advance), start, noise_factors)
    return log_densities


def _deviation_factors(
    members: Float[np.ndarray, "groups d"], log_sizes: Float[Array, " groups"]
) -> Float[Array, " d"]:
    """Return the factor on each entry's standard deviation: exp(h / 2), or 1 outside all groups."""
    return jnp.exp(jnp.sum(members * log_sizes[:, None], axis=0) / 2)


def _update_log_sizes(
    log_sizes: Float[Array, " sizes"],
    V: Float[Array, "sizes sizes"],
    score: Float[Array, " sizes"],
    entry_counts: Float[np.ndarray, " sizes"],
) -> tuple[Float[Array, " sizes"], Float[Array, "sizes sizes"]]:
    """Return the mean and the covariance of the log sizes, after a measurement with this score."""
    # The step is compressed, as it is a variance, and not its log, that grows linearly with a
    # squared error.
    log_sizes += jnp.arcsinh(dot(V, score))
    # The score's square stands for the information. It is capped, or a size that is far too small
    # would seem well known, and could not catch up.
    capped_score = score * lax.rsqrt(1 + score**2 / entry_counts)
    direction = dot(V, capped_score)
    V -= outer(direction, direction) / (1 + jnp.sum(direction * capped_score))
    return log_sizes, V
