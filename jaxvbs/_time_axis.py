"""Loops over the steps of a series: in turn, or all at once, to a logarithmic depth."""

from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
from jax import lax

from . import _loops as loops

Step = Callable[[Any, Any], tuple[Any, Any]]

parallel = jax.make_user_context(default_value=False)
"""How they are traced. As a context it reaches a user's noise model too, and JAX's caches."""


def each_step(f: Callable[[Any], Any], xs: Any) -> Any:
    """`lax.map`. On a CPU, vectorised small products are slower."""
    return jax.vmap(f)(xs) if parallel.value else lax.map(f, xs)


def scan(
    f: Step, init: Any, xs: Any, carries: Callable[[], Any] | None = None, *, reverse: bool = False
) -> tuple[Any, Any]:
    """`lax.scan`. `carries` finds at once what each step would be handed."""
    if not (parallel.value and (carries or init is None)):
        return loops.scan(f, init, xs, reverse=reverse)
    after, outputs = jax.vmap(f)(carries and carries(), xs)
    return jax.tree.map(lambda leaf: leaf[0 if reverse else -1], after), outputs


def accumulate(
    join: Callable[[Any, Any], Any], first: Any, parts: Any, *, reverse: bool = False
) -> Any:
    """For each step, `first` joined with the parts that a scan passes before it."""

    def led(first: Any, parts: Any) -> Any:
        return jnp.concatenate([first[None], (parts[::-1] if reverse else parts)[:-1]])

    totals = lax.associative_scan(jax.vmap(join), jax.tree.map(led, first, parts))
    return jax.tree.map(lambda leaf: leaf[::-1], totals) if reverse else totals


def decaying_sums(f: Step, init: Any, xs: Any, *, reverse: bool = False) -> tuple[Any, Any]:
    """`lax.scan`, for an f that multiplies each entry of the carry by a factor, and adds to it."""
    zeros, ones = (jax.tree.map(fill, init) for fill in (jnp.zeros_like, jnp.ones_like))

    def terms(x: Any) -> tuple[Any, Any]:
        return jax.jvp(lambda carry: f(carry, x)[0], (zeros,), (ones,))

    def join(before: tuple, after: tuple) -> tuple:
        added = jax.tree.map(lambda a, b, factor: a * factor + b, before[0], *after)
        return added, jax.tree.map(jnp.multiply, before[1], after[1])

    def carries() -> Any:
        return accumulate(join, (init, zeros), jax.vmap(terms)(xs), reverse=reverse)[0]

    return scan(f, init, xs, carries, reverse=reverse)
