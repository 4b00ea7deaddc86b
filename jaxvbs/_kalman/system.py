"""A state-space model with its data, in the form that the scans read."""

from collections.abc import Callable
from typing import Any, NamedTuple

import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, Bool, Float

from .._algebra import dot


class Steps(NamedTuple):
    """What each step needs. A field is constant, or has a leading axis of T.

    The transition out of the last step is padding, which no measurement sees.
    """

    A: Float[Array, "*T nx nx"]
    b: Float[Array, "*T nx"] | None
    G: Float[Array, "*T nx nw"] | None
    C: Float[Array, "*T ny nx"]
    y: Float[Array, "*T ny"]  # less the offset, and zero where missing
    observed: Bool[Array, "*T ny"]
    Q: Any = None
    R: Any = None

    def propagate(self, x: Float[Array, " nx"]) -> Float[Array, " nx"]:
        return dot(self.A, x) if self.b is None else dot(self.A, x) + self.b

    def into_state(self, w: Float[Array, "nw *k"]) -> Float[Array, "nx *k"]:
        return w if self.G is None else dot(self.G, w)

    def into_noise(self, r: Float[Array, "nx *k"]) -> Float[Array, "nw *k"]:
        return r if self.G is None else dot(self.G.T, r)

    def spread(self, Q: Float[Array, "nw nw"]) -> Float[Array, "nx nx"]:
        """G Q Gᵀ."""
        return Q if self.G is None else dot(self.G, Q, self.G.T)

    def gather(self, N: Float[Array, "nx nx"]) -> Float[Array, "nw nw"]:
        """Gᵀ N G."""
        return N if self.G is None else dot(self.G.T, N, self.G)


_RANKS = {"A": 2, "b": 1, "G": 2, "C": 2, "y": 1, "observed": 1, "Q": 2, "R": 2}


class System(NamedTuple):
    m0: Float[Array, " nx"]
    P0: Float[Array, "nx nx"]
    steps: Steps

    def with_noise(self, Q: Float[Array, "*T nw nw"], R: Float[Array, "*T ny ny"]) -> "System":
        return self._replace(steps=self.steps._replace(Q=Q, R=R))

    def scan(
        self,
        f: Callable[[Any, Steps, Any], tuple[Any, Any]],
        init: Any,
        xs: Any = None,
        *,
        reverse: bool = False,
    ) -> tuple[Any, Any]:
        """`lax.scan` of `f(carry, step, x)`, which leaves the constant matrices unexpanded."""
        varying = {
            name: value
            for name, value in self.steps._asdict().items()
            if value is not None and value.ndim > _RANKS[name]
        }

        def body(carry: Any, inputs: Any) -> tuple[Any, Any]:
            return f(carry, self.steps._replace(**inputs[0]), inputs[1])

        return lax.scan(body, init, (varying, xs), reverse=reverse)

    def around(self, path: Float[Array, "T nx"]) -> "System":
        """The same problem, for the state's deviation from `path`."""

        def deviate(_: None, step: Steps, pair: tuple[Array, Array]) -> tuple[None, Any]:
            x, following = pair
            # Near-identity dynamics lose no digits when the large terms cancel first.
            change = step._replace(A=step.A - jnp.eye(len(x), dtype=x.dtype)).propagate(x)
            y = jnp.where(step.observed, step.y - dot(step.C, x), 0)
            return None, (change - (following - x), y)

        _, (b, y) = self.scan(deviate, None, (path, pad_last(path[1:], path[-1])))
        return System(self.m0 - path[0], self.P0, self.steps._replace(b=b, y=y))

    def informed_transitions(self) -> Bool[Array, " T"]:
        """The steps whose process noise can reach a measurement."""
        seen = self.steps.observed.any(axis=1)
        index = jnp.arange(len(seen))
        before_last = index < jnp.max(jnp.where(seen, index, 0))
        if self.steps.G is None:
            return before_last
        return before_last & (self.steps.G != 0).any(axis=(-2, -1))


def pad_last(transitions: Array, value: Array) -> Array:
    """Extend an array over the T - 1 transitions to the T steps."""
    return jnp.concatenate([transitions, value[None]])
