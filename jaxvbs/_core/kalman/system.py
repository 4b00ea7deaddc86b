"""A linear state-space model with its data, in the form that the scans read.

    x[k+1] = A x[k] + b + G w[k],    w[k] ~ N(0, Q),
    y[k]   = C x[k] + v[k],          v[k] ~ N(0, R),    x[0] ~ N(m0, P0).

Step k holds the measurement of x[k], and the transition from x[k] to x[k+1]. `Steps` holds the
arrays of the steps, and `System` adds the prior and the loops over time.
"""

from collections.abc import Callable
from typing import Any, NamedTuple, TypeVar

import jax
import jax.numpy as jnp
from jaxtyping import Array, Bool, Float, Int, PyTree, Shaped

from ..algebra import block_diagonal, diagonal, dot, row_sums, safe_sqrt
from ..algebra.sparse import Lines, Sparse
from ..time_blocks import Spans
from ..time_loop import SEQUENTIAL, TimeLoop
from .diffusion import Diffusion

Carry = TypeVar("Carry")
Output = TypeVar("Output")


@jax.tree_util.register_static
class Indices(tuple[int, ...]):
    """Indices into the state. They are static, so they are known while tracing."""


class Steps(NamedTuple):
    """The arrays of all steps, or inside a scan those of one. The methods are for one step.

    A field is constant, or has a leading axis of T. The transition out of the last step is
    padding, which no measurement sees.

    Attributes:
        A: The transition matrix.
        b: The transition's offset, or None for zero.
        G: The gain of the process noise, a `Diffusion` in its place, or None for the identity.
        C: The measurement matrix.
        y: The measurements less their offset d, with zeros where they are missing.
        observed: Which entries of y are not missing.
        Q: The covariance of w. It is None until `System.with_noise` sets it.
        R: Likewise that of v. It is an array (*T, ny, ny), or for many sensors a `BlockDiagonal`.
    """

    A: Float[Array, "*T nx nx"]
    b: Float[Array, "*T nx"] | None
    G: Float[Array, "*T nx nw"] | Diffusion | None
    C: Float[Array, "*T ny nx"]
    y: Float[Array, "*T ny"]
    observed: Bool[Array, "*T ny"]
    Q: Float[Array, "*T nw nw"] = None  # type: ignore[assignment]
    R: Any = None

    def propagate(self, x: Float[Array, " nx"]) -> Float[Array, " nx"]:
        """Return A x + b."""
        return dot(self.A, x) if self.b is None else dot(self.A, x) + self.b

    def around_entering(self, x: Float[Array, " nx"], x_next: Float[Array, " nx"]) -> "Steps":
        """Return the step for the states' deviations from x and `x_next`.

        This is for a step that first moves and then measures, so y is a measurement of `x_next`.
        """
        y = jnp.where(self.observed, self.y - dot(self.C, x_next), 0)
        return self._replace(b=self.offset_between(x, x_next), y=y)

    def offset_between(
        self, x: Float[Array, " nx"], x_next: Float[Array, " nx"]
    ) -> Float[Array, " nx"]:
        """Return A x + b - x_next, as (A - I) x + b - (x_next - x).

        In that form the large terms of near-identity dynamics cancel before anything is rounded.
        """
        A_less_identity = self.A - jnp.eye(len(x), dtype=x.dtype)
        predicted_change = self._replace(A=A_less_identity).propagate(x)
        return predicted_change - (x_next - x)

    @property
    def gain_matrix(self) -> Float[Array, "*T nx nw"]:
        """G, where it is known to be a matrix."""
        assert self.G is not None
        assert not isinstance(self.G, Diffusion)
        return self.G

    def into_state(self, w: Float[Array, "nw *k"]) -> Float[Array, "nx *k"]:
        """Return G w."""
        return w if self.G is None else dot(self.gain_matrix, w)

    def into_noise(self, r: Float[Array, "nx *k"]) -> Float[Array, "nw *k"]:
        """Return Gᵀ r."""
        return r if self.G is None else dot(self.gain_matrix.T, r)

    def GQGt(self, Q: Float[Array, "nw nw"]) -> Float[Array, "nx nx"]:
        """Return the covariance that the process noise adds to the state."""
        if isinstance(self.G, Diffusion):
            return self.G.covariance(Q)
        return Q if self.G is None else dot(self.G, Q, self.G.T)

    def GtNG(self, N: Float[Array, "nx nx"]) -> Float[Array, "nw nw"]:
        return N if self.G is None else dot(self.gain_matrix.T, N, self.gain_matrix)


_RANKS = {"A": 2, "b": 1, "G": 2, "C": 2, "y": 1, "observed": 1, "Q": 2, "R": 2}
"""The axes that each field of `Steps` has in one step. A further axis is time."""


class System(NamedTuple):
    """A linear Gaussian model, bound to its measurements.

    Attributes:
        m0: The prior mean of the first state.
        P0: Its prior covariance.
        steps: The matrices and measurements of all steps.
        loop: Whether the scans take the steps in turn, or in blocks of time.
        diffuse: The states whose prior is flat, whatever m0 and P0 say. It may be empty or None.
        lines: For a large and sparse A, the rows, columns and diagonals that hold its entries.
    """

    m0: Float[Array, " nx"]
    P0: Float[Array, "nx nx"]
    steps: Steps
    loop: TimeLoop = SEQUENTIAL
    diffuse: Indices | None = None
    lines: Lines | None = None

    def with_noise(self, Q: Float[Array, "*T nw nw"], R: Float[Array, "*T ny ny"]) -> "System":
        return self._replace(steps=self.steps._replace(Q=Q, R=R))

    def with_plain_gain(self) -> "System":
        """Return the system with no `Diffusion`, as the smoothers need G to be a matrix or None.

        A system that has none is returned itself.
        """
        return self.without_gain() if isinstance(self.steps.G, Diffusion) else self

    def without_gain(self) -> "System":
        """Return the same system with a noise in each state, whose covariance is G Q Gᵀ."""
        if self.steps.G is None:
            return self
        Q = self.map(lambda step: step.GQGt(step.Q))
        return self._replace(steps=self.steps._replace(G=None, Q=Q))

    def with_means(self, w: Float[Array, "T _"] | None, v: Float[Array, "T ny"] | None) -> "System":
        """Return the system whose noises have these means: G w adds to b, and v is taken from y.

        None stands for a mean of zero. So do any last entries that w leaves out.
        """
        steps = self.steps
        if v is not None:
            steps = steps._replace(y=jnp.where(steps.observed, steps.y - v, 0))
        if w is not None:
            if isinstance(steps.G, Diffusion):
                raise TypeError("This model's Q cannot have a mean. Give that as an input.")
            left_out = steps.Q.shape[-1] - w.shape[1]
            w = jnp.pad(w, [(0, 0), (0, left_out)])
            Gw = w if steps.G is None else row_sums(jnp.array(steps.G, ndmin=3) * w[:, None])
            steps = steps._replace(b=Gw if steps.b is None else jnp.atleast_2d(steps.b) + Gw)
        return self._replace(steps=steps)

    def with_gauss_markov_errors(self, decays: Float[Array, "*T hidden"]) -> "System":
        """Return the system with more states e, which add to the measurements.

            e[k+1] = exp(-decays) e[k] + √(1 - exp(-2 decays)) w[k]

        Their noise w comes last in Q. With this gain, its variance is their stationary variance.
        The new states come in sets of ny, and each set has one state for each sensor.
        """
        A, b, G, C = self.steps[:4]
        ny, nx = C.shape[-2:]
        hidden = decays.shape[-1]
        dtype = self.m0.dtype
        identity = jnp.array(jnp.eye(hidden, dtype=dtype), ndmin=decays.ndim + 1)
        persistence = jnp.exp(-decays)
        error_gains = safe_sqrt(-jnp.expm1(-2 * decays))
        if isinstance(G, Diffusion):
            G = G.with_more_states(error_gains)
        else:
            state_gain = jnp.eye(nx, dtype=dtype) if G is None else G
            G = block_diagonal(state_gain, error_gains[..., None] * identity)
        errors_to_sensors = jnp.tile(jnp.eye(ny, dtype=dtype), (*C.shape[:-2], 1, hidden // ny))
        steps = self.steps._replace(
            A=block_diagonal(A, persistence[..., None] * identity),
            b=None if b is None else jnp.pad(b, [(0, 0)] * (b.ndim - 1) + [(0, hidden)]),
            G=G,
            C=jnp.concatenate([C, errors_to_sensors], axis=-1),
        )
        m0 = jnp.pad(self.m0, (0, hidden))
        P0 = jnp.pad(self.P0, (0, hidden))
        return self._replace(m0=m0, P0=P0, steps=steps)

    def stationary(self, hidden: int) -> "System":
        """Return the system whose last `hidden` states start with their stationary variance.

        Those states are Gauss-Markov errors, so that variance is the end of the first Q's diagonal.
        """
        first_Q = self.steps.Q if self.steps.Q.ndim == 2 else self.steps.Q[0]
        variances = diagonal(first_Q)
        P0 = block_diagonal(self.P0[:-hidden, :-hidden], jnp.diag(variances[-hidden:]))
        return self._replace(P0=P0)

    @property
    def _time_varying(self) -> dict[str, PyTree]:
        """The fields of `steps` that have a time axis, by name."""
        return {
            name: field
            for name, field in self.steps._asdict().items()
            if field is not None and field.ndim > _RANKS[name]
        }

    def first(self, count: int) -> "System":
        """Return the system of the first `count` steps, or of all if there are fewer."""
        shortened = jax.tree.map(lambda leaf: leaf[:count], self._time_varying)
        return self._replace(steps=self.steps._replace(**shortened))

    def scan(
        self,
        f: Callable[[Carry, Steps, PyTree], tuple[Carry, Output]],
        init: Carry,
        xs: PyTree = None,
        *,
        spans: Spans | None = None,
        reverse: bool = False,
        sparse: bool = False,
    ) -> tuple[Carry, Output]:
        """Return the last carry and the stacked outputs of `f(carry, step, x)`, as `lax.scan` does.

        Constant matrices are handed to each step as they are, and not repeated along time.

        Args:
            f: Takes the carry, one step of the system, and that step's row of `xs`.
            init: The first carry.
            xs: Further inputs, with a leading axis of T.
            spans: With these, the scan can run in blocks of time. Their `extend` takes a span, and
                then the same step and row as f.
            reverse: Whether to start at the last step.
            sparse: Whether f does nothing with A but multiply by it, so that A may be `Sparse`.
        """

        def fed_with_rows(
            function: Callable[[PyTree, Steps, PyTree], PyTree],
        ) -> Callable[[PyTree, PyTree], PyTree]:
            """Return a scan's body, which puts a step together from its rows and the constants."""

            def body(carry: PyTree, rows: tuple[dict[str, PyTree], PyTree]) -> PyTree:
                fields, x = rows
                step = self.steps._replace(**fields)
                if sparse and self.lines is not None:
                    step = step._replace(A=Sparse(step.A, self.lines))  # type: ignore[arg-type]
                return function(carry, step, x)

            return body

        if spans is not None:
            spans = spans._replace(extend=fed_with_rows(spans.extend))
        all_rows = self._time_varying, xs
        return self.loop.scan(fed_with_rows(f), init, all_rows, spans=spans, reverse=reverse)

    def map(self, f: Callable[..., Output], *xs: PyTree) -> Output:
        """Return `f(step, *x)` for each step, stacked, where x holds that step's rows of `xs`."""
        _, outputs = self.scan(lambda _, step, x: (None, f(step, *x)), None, xs)
        return outputs

    def around(self, path: Float[Array, "T nx"]) -> "System":
        """Return the same problem, stated for the state's deviation from `path`."""

        def deviations(
            step: Steps, x: Float[Array, " nx"], x_next: Float[Array, " nx"]
        ) -> tuple[Float[Array, " nx"], Float[Array, " ny"]]:
            y = jnp.where(step.observed, step.y - dot(step.C, x), 0)
            return step.offset_between(x, x_next), y

        b, y = self.map(deviations, path, pad_last(path[1:], path[-1]))
        return self._replace(m0=self.m0 - path[0], steps=self.steps._replace(b=b, y=y))

    def steps_to_last_measurement(self) -> Int[Array, " T"]:
        """Return how far each step lies before the last measured one. Later steps are negative."""
        is_measured = self.steps.observed.any(axis=1)
        index = jnp.arange(len(is_measured))
        return jnp.max(jnp.where(is_measured, index, 0)) - index

    def informed_transitions(self) -> Bool[Array, " T"]:
        """Return which steps have a process noise that can reach a measurement."""
        is_before_last = self.steps_to_last_measurement() > 0
        G = self.steps.G
        if G is None:
            return is_before_last
        adds_noise = G.adds_noise if isinstance(G, Diffusion) else (G != 0).any(axis=(-2, -1))
        return is_before_last & adds_noise


def pad_last(
    transitions: Shaped[Array, "T-1 *shape"], value: Shaped[Array, "*shape"]
) -> Shaped[Array, "T *shape"]:
    """Extend an array over the T - 1 transitions to the T steps, with `value` as its last row."""
    return jnp.concatenate([transitions, value[None]])
