"""A state-space model with its data, in the form that the scans read."""

from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jaxtyping import Array, Bool, Float, Int

from ..algebra import block_diagonal, diagonal, dot, row_sums, safe_sqrt
from ..algebra.sparse import Lines, Sparse
from ..time_blocks import Spans
from ..time_loop import SEQUENTIAL, TimeLoop
from .diffusion import Diffusion


@jax.tree_util.register_static
class Indices(tuple[int, ...]):
    """Entries of the state, as known while tracing."""


class Steps(NamedTuple):
    """What each step needs. A field is constant, or has a leading axis of T.

    The transition out of the last step is padding, which no measurement sees.
    """

    A: Float[Array, "*T nx nx"]
    b: Float[Array, "*T nx"] | None
    G: Any  # Float[Array, "*T nx nw"], a `Diffusion`, or None for the identity
    C: Float[Array, "*T ny nx"]
    y: Float[Array, "*T ny"]  # less the offset, and zero where missing
    observed: Bool[Array, "*T ny"]
    Q: Any = None
    R: Any = None

    def propagate(self, x: Float[Array, " nx"]) -> Float[Array, " nx"]:
        return dot(self.A, x) if self.b is None else dot(self.A, x) + self.b

    def around_entering(self, x: Float[Array, " nx"], following: Float[Array, " nx"]) -> "Steps":
        """A step that first moves and then measures, for the deviations from these two states."""
        y = jnp.where(self.observed, self.y - dot(self.C, following), 0)
        return self._replace(b=self.offset_between(x, following), y=y)

    def offset_between(self, x: Array, following: Array) -> Float[Array, " nx"]:
        """A x + b - following. The large terms of near-identity dynamics cancel first."""
        change = self._replace(A=self.A - jnp.eye(len(x), dtype=x.dtype)).propagate(x)
        return change - (following - x)

    def into_state(self, w: Float[Array, "nw *k"]) -> Float[Array, "nx *k"]:
        return w if self.G is None else dot(self.G, w)

    def into_noise(self, r: Float[Array, "nx *k"]) -> Float[Array, "nw *k"]:
        return r if self.G is None else dot(self.G.T, r)

    def GQGt(self, Q: Float[Array, "nw nw"]) -> Float[Array, "nx nx"]:
        if isinstance(self.G, Diffusion):
            return self.G.covariance(Q)
        return Q if self.G is None else dot(self.G, Q, self.G.T)

    def GtNG(self, N: Float[Array, "nx nx"]) -> Float[Array, "nw nw"]:
        return N if self.G is None else dot(self.G.T, N, self.G)


_RANKS = {"A": 2, "b": 1, "G": 2, "C": 2, "y": 1, "observed": 1, "Q": 2, "R": 2}


class System(NamedTuple):
    m0: Float[Array, " nx"]
    P0: Float[Array, "nx nx"]
    steps: Steps
    loop: TimeLoop = SEQUENTIAL
    diffuse: Any = None  # the `Indices` of the states whose prior is flat
    lines: Lines | None = None  # those of a large A, if it is zero elsewhere

    def with_noise(self, Q: Float[Array, "*T nw nw"], R: Float[Array, "*T ny ny"]) -> "System":
        return self._replace(steps=self.steps._replace(Q=Q, R=R))

    def with_plain_gain(self) -> "System":
        """A `Diffusion` becomes a noise in each state, as the smoothers need a gain."""
        return self.without_gain() if isinstance(self.steps.G, Diffusion) else self

    def without_gain(self) -> "System":
        """With G Q Gᵀ as a noise in each state."""
        if self.steps.G is None:
            return self
        Q = self.map(lambda step: step.GQGt(step.Q))
        return self._replace(steps=self.steps._replace(G=None, Q=Q))

    def with_means(self, w: Float[Array, "T _"] | None, v: Float[Array, "T ny"] | None) -> "System":
        """With noises whose means are not zero. That of w may leave out its last entries."""
        steps = self.steps
        if v is not None:
            steps = steps._replace(y=jnp.where(steps.observed, steps.y - v, 0))
        if w is not None:
            if isinstance(steps.G, Diffusion):
                raise TypeError("This model's Q cannot have a mean. Give that as an input.")
            w = jnp.pad(w, [(0, 0), (0, steps.Q.shape[-1] - w.shape[1])])
            b = w if steps.G is None else row_sums(jnp.array(steps.G, ndmin=3) * w[:, None])
            steps = steps._replace(b=b if steps.b is None else jnp.atleast_2d(steps.b) + b)
        return self._replace(steps=steps)

    def with_gauss_markov_errors(self, decays: Float[Array, "*T hidden"]) -> "System":
        """More states, which add to the measurements, and shrink by exp(-decays) in each step.

        Their process noise comes last in Q, and is their stationary variance.
        """
        A, b, G, C = self.steps[:4]
        (ny, nx), hidden, dtype = C.shape[-2:], decays.shape[-1], self.m0.dtype
        identity = jnp.array(jnp.eye(hidden, dtype=dtype), ndmin=decays.ndim + 1)
        kept, renewed = jnp.exp(-decays), safe_sqrt(-jnp.expm1(-2 * decays))
        if isinstance(G, Diffusion):
            G = G.beside(renewed)
        else:
            G = jnp.eye(nx, dtype=dtype) if G is None else G
            G = block_diagonal(G, renewed[..., None] * identity)
        sums = jnp.tile(jnp.eye(ny, dtype=dtype), (*C.shape[:-2], 1, hidden // ny))
        steps = self.steps._replace(
            A=block_diagonal(A, kept[..., None] * identity),
            b=None if b is None else jnp.pad(b, [(0, 0)] * (b.ndim - 1) + [(0, hidden)]),
            G=G,
            C=jnp.concatenate([C, sums], axis=-1),
        )
        m0, P0 = (jnp.pad(part, (0, hidden)) for part in (self.m0, self.P0))
        return self._replace(m0=m0, P0=P0, steps=steps)

    def stationary(self, hidden: int) -> "System":
        """The system with the prior of its Gauss-Markov errors set to their variance in Q."""
        variances = diagonal(self.steps.Q if self.steps.Q.ndim == 2 else self.steps.Q[0])
        return self._replace(
            P0=block_diagonal(self.P0[:-hidden, :-hidden], jnp.diag(variances[-hidden:]))
        )

    @property
    def _varying(self) -> dict[str, Any]:
        """The fields of `steps` that have a time axis."""
        fields = self.steps._asdict().items()
        return {name: x for name, x in fields if x is not None and x.ndim > _RANKS[name]}

    def first(self, count: int) -> "System":
        """Only its first steps, or all if there are fewer."""
        cut = jax.tree.map(lambda x: x[:count], self._varying)
        return self._replace(steps=self.steps._replace(**cut))

    def scan(
        self,
        f: Callable[[Any, Steps, Any], tuple[Any, Any]],
        init: Any,
        xs: Any = None,
        *,
        spans: Spans | None = None,
        reverse: bool = False,
        sparse: bool = False,
    ) -> tuple[Any, Any]:
        """`lax.scan` of `f(carry, step, x)`, which leaves the constant matrices unexpanded.

        With `spans`, whose `extend` takes the same arguments as f, it can run in blocks of time.
        With `sparse`, f only multiplies by A.
        """

        def on_inputs(g: Callable[[Any, Steps, Any], Any]) -> Callable[[Any, tuple], Any]:
            def body(carry: Any, inputs: tuple) -> Any:
                step = self.steps._replace(**inputs[0])
                if sparse and self.lines is not None:
                    step = step._replace(A=Sparse(step.A, self.lines))  # type: ignore[arg-type]
                return g(carry, step, inputs[1])

            return body

        spans = spans and spans._replace(extend=on_inputs(spans.extend))
        return self.loop.scan(on_inputs(f), init, (self._varying, xs), spans=spans, reverse=reverse)

    def map(self, f: Callable[..., Any], *xs: Any) -> Any:
        """`f(step, *x)` for each step."""
        return self.scan(lambda _, step, x: (None, f(step, *x)), None, xs)[1]

    def around(self, path: Float[Array, "T nx"]) -> "System":
        """The same problem, for the state's deviation from `path`."""

        def deviate(step: Steps, x: Array, following: Array) -> tuple[Array, Array]:
            y = jnp.where(step.observed, step.y - dot(step.C, x), 0)
            return step.offset_between(x, following), y

        b, y = self.map(deviate, path, pad_last(path[1:], path[-1]))
        return self._replace(m0=self.m0 - path[0], steps=self.steps._replace(b=b, y=y))

    def steps_to_last_measurement(self) -> Int[Array, " T"]:
        """How many steps later it comes. After it, that is negative."""
        seen = self.steps.observed.any(axis=1)
        index = jnp.arange(len(seen))
        return jnp.max(jnp.where(seen, index, 0)) - index

    def informed_transitions(self) -> Bool[Array, " T"]:
        """The steps whose process noise can reach a measurement."""
        before_last = self.steps_to_last_measurement() > 0
        if (G := self.steps.G) is None:
            return before_last
        return before_last & (G.enters if isinstance(G, Diffusion) else (G != 0).any(axis=(-2, -1)))


def pad_last(transitions: Array, value: Array) -> Array:
    """Extend an array over the T - 1 transitions to the T steps."""
    return jnp.concatenate([transitions, value[None]])
