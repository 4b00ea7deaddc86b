"""Loops over the steps of a series: in turn, or all at once, to a logarithmic depth.

The parallel form is an associative scan (Blelloch, 1990).
"""

import dataclasses
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
from jax import lax

from . import loops

Step = Callable[[Any, Any], tuple[Any, Any]]


@jax.tree_util.register_static
@dataclasses.dataclass(frozen=True)
class TimeLoop:
    """How to loop over time. A noise model that uses `evidence.loop` obeys `smooth(parallel=)`.

    Attributes:
        parallel: Whether all steps run at once.
    """

    parallel: bool = False

    def map(self, f: Callable[[Any], Any], xs: Any) -> Any:
        """`lax.map`. On a CPU, vectorised small products are slower."""
        return jax.vmap(f)(xs) if self.parallel else lax.map(f, xs)

    def scan(
        self, f: Step, init: Any, xs: Any, carries: Callable | None = None, *, reverse: bool = False
    ) -> tuple[Any, Any]:
        """`lax.scan`. It is parallel if `carries()` finds at once what each step is handed."""
        if not (self.parallel and (carries or init is None)):
            return loops.scan(f, init, xs, reverse=reverse)
        after, outputs = jax.vmap(f)(carries and carries(), xs)
        return jax.tree.map(lambda leaf: leaf[0 if reverse else -1], after), outputs

    def discounted_sums(self, f: Step, init: Any, xs: Any, *, reverse: bool = False) -> tuple:
        """`lax.scan`, for an f that multiplies each entry of the carry by a factor, and adds."""
        zeros, ones = (jax.tree.map(fill, init) for fill in (jnp.zeros_like, jnp.ones_like))

        def terms(x: Any) -> tuple[Any, Any]:
            return jax.jvp(lambda carry: f(carry, x)[0], (zeros,), (ones,))

        def join(before: tuple, after: tuple) -> tuple:
            added = jax.tree.map(lambda a, b, factor: a * factor + b, before[0], *after)
            return added, jax.tree.map(jnp.multiply, before[1], after[1])

        def carries() -> Any:
            return accumulate(join, (init, zeros), jax.vmap(terms)(xs), reverse=reverse)[0]

        return self.scan(f, init, xs, carries, reverse=reverse)


SEQUENTIAL = TimeLoop()


def accumulate(
    join: Callable[[Any, Any], Any], first: Any, parts: Any, *, reverse: bool = False
) -> Any:
    """For each step, `first` joined with the parts that a scan passes before it."""

    def led(first: Any, parts: Any) -> Any:
        return jnp.concatenate([first[None], (parts[::-1] if reverse else parts)[:-1]])

    totals = lax.associative_scan(jax.vmap(join), jax.tree.map(led, first, parts))
    return jax.tree.map(lambda leaf: leaf[::-1], totals) if reverse else totals
