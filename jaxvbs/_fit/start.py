"""The start: find the size of each noise, however wrong its nominal value.

From a noise that is far too small the sweeps crawl, and acceleration is drawn to that plateau.
So the sizes are fitted first, as constants, by steps that grow while they keep their direction.
"""

import math
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import lax
from jax.flatten_util import ravel_pytree
from jaxtyping import Array, Bool, Float, Int

from .. import _loops as loops
from .problem import Pair, Problem, State, each

MAX_SWEEPS = 40
CLOSE_ENOUGH = 0.05
"""In log size. The accelerated sweeps do the rest."""

HOLD = 3
"""Q may not grow in the first sweeps, or it would explain outliers before R could flag them."""


class Start(NamedTuple):
    problem: Problem
    state: State
    sweeps: Int[Array, ""]


class _Search(NamedTuple):
    state: State
    log_size: Float[Array, " sizes"]
    step: Float[Array, " sizes"]
    gain: Float[Array, " sizes"]
    sweeps: Int[Array, ""]
    done: Bool[Array, ""]


def find_sizes(problem: Problem, max_sweeps: Int[Array, ""]) -> Start:
    """The problem with its nominal values moved to the sizes found, and the state to go on from."""
    fixed = lax.stop_gradient(problem)
    noises, state = fixed.noises, fixed.initial()
    log_sizes = each(lambda noise, own: noise._log_size(own), noises, state)
    none = jnp.zeros((), jnp.int32)
    if not jax.tree.leaves(log_sizes):
        return Start(problem, state, none)
    log_size, unravel = ravel_pytree(log_sizes)
    of_process = jnp.arange(len(log_size)) < sum(map(len, jax.tree.leaves(log_sizes.Q)))
    # Noise-free data would shrink the sizes without end.
    least = 1.2 * jnp.log(jnp.finfo(log_size.dtype).eps)

    def improve(search: _Search) -> _Search:
        system = fixed.given(search.state)
        evidence = fixed.evidence(system)
        proposals = each(
            lambda noise, *own: noise._propose_size(*own), noises, search.state, evidence
        )
        states, asked = zip(*proposals, strict=True)
        state = State(*states, fixed.relinearised(search.state, system))
        step = jnp.nan_to_num(ravel_pytree(asked)[0])
        held = of_process & (step > CLOSE_ENOUGH) & (search.sweeps < HOLD)
        step = jnp.where(held, 0, step)
        gain = jnp.where(step * search.step > 0, 2 * search.gain, 1)
        reach = 1.5 * (1 + search.sweeps).astype(step.dtype)
        log_size = jnp.maximum(search.log_size + jnp.clip(gain * step, -reach, reach), least)
        done = jnp.max(jnp.abs(log_size - search.log_size)) < CLOSE_ENOUGH
        done &= ~held.any()
        state = _resized(noises, state, unravel(log_size))
        return _Search(state, log_size, step, gain, search.sweeps + 1, done)

    def unfinished(search: _Search) -> Array:
        return ~search.done & (search.sweeps < jnp.minimum(MAX_SWEEPS, max_sweeps))

    zeros = jnp.zeros_like(log_size)
    search = _Search(state, log_size, zeros, zeros + 1, none, jnp.array(False))
    search = loops.while_loop(unfinished, improve, search)

    # A whole power of ten is locally constant in the data, so derivatives need not see the search.
    decades = jnp.round(search.log_size / math.log(10)) * math.log(10)
    moved = each(lambda noise, own: noise._rescaled(own), problem.noises, unravel(decades))
    state = _resized(lax.stop_gradient(moved), search.state, unravel(search.log_size - decades))
    return Start(problem._replace(noises=moved), state, search.sweeps)


def _resized(noises: Pair, state: State, log_sizes: Pair) -> State:
    resized = each(lambda noise, *own: noise._resize(*own), noises, state, log_sizes)
    return State(*resized, state.points)
