"""The state-space model that users write down."""

from collections.abc import Iterator
from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
from jaxtyping import Array, ArrayLike, Float

from .. import _checks as checks
from .._algebra import dot
from .._noise.base import NoiseModel
from .._noise.known import Known, as_noise_model


class Model(eqx.Module):
    """A linear state-space model whose noise need not be known.

        x[k+1] = A[k] x[k] + b[k] + G[k] w[k],   w[k] ~ N(0, Q[k])
        y[k]   = C[k] x[k] + d[k] + v[k],        v[k] ~ N(0, R[k])

    The prior N(m0, P0) is on the state at the first measurement. A matrix is constant, or has a
    leading time axis of T - 1 (A, b, G, Q) or T (C, d, R). A number is a 1 × 1 matrix.
    Q and R are noise models, such as `Drifting`, or arrays if they are known.
    """

    A: Float[Array, "*K nx nx"]
    C: Float[Array, "*T ny nx"]
    m0: Float[Array, " nx"]
    P0: Float[Array, "nx nx"]
    Q: NoiseModel
    R: NoiseModel
    b: Float[Array, "*K nx"] | None
    d: Float[Array, "*T ny"] | None
    G: Float[Array, "*K nx nw"] | None

    def __init__(
        self,
        *,
        A: ArrayLike,
        C: ArrayLike,
        m0: ArrayLike,
        P0: ArrayLike,
        Q: NoiseModel | ArrayLike,
        R: NoiseModel | ArrayLike,
        b: ArrayLike | None = None,
        d: ArrayLike | None = None,
        G: ArrayLike | None = None,
    ) -> None:
        self.A, self.C = checks.as_square("A", A), checks.as_matrix("C", C)
        self.m0, self.P0 = _as_vector("m0", m0), checks.as_square("P0", P0)
        self.Q, self.R = as_noise_model("Q", Q), as_noise_model("R", R)
        self.b = None if b is None else _as_vector("b", b)
        self.d = None if d is None else _as_vector("d", d)
        self.G = None if G is None else checks.as_matrix("G", G)
        self._check_shapes()
        checks.enforce(self._rules())

    def _check_shapes(self, steps: int | None = None) -> None:
        """Check the sizes, and with `steps` the lengths of the time axes."""
        nx, ny = self.A.shape[-1], self.C.shape[-2]
        nw = nx if self.G is None else self.G.shape[-1]
        states, sensors = f"A has {nx} states", f"C has {ny} rows"
        # Each part's shape, the reason for it, and how much shorter than y its time axis is.
        expected = {
            "m0": ((nx,), states, None),
            "P0": ((nx, nx), states, None),
            "A": ((nx, nx), "it is square", 1),
            "b": ((nx,), states, 1),
            "G": ((nx, nw), states, 1),
            "Q": ((nw, nw), states if self.G is None else f"G has {nw} columns", 1),
            "C": ((ny, nx), states, 0),
            "d": ((ny,), sensors, 0),
            "R": ((ny, ny), sensors, 0),
        }
        for name, (shape, reason, shorter) in expected.items():
            part = getattr(self, name)
            if part is None or part.shape == shape:
                continue
            if shorter is None or part.shape[1:] != shape:
                timed = "" if shorter is None else ", with or without a leading time axis"
                raise ValueError(
                    f"{name} must have shape {shape}{timed}, as {reason}, but has {part.shape}."
                )
            if steps is not None and part.shape[0] != steps - shorter:
                raise ValueError(
                    f"{name} has a time axis of length {part.shape[0]}, but the {steps} steps of "
                    f"y need {steps - shorter}: one for each {'transition' if shorter else 'step'}."
                )

    def _rules(self) -> Iterator[checks.Rule]:
        for name in ("A", "C", "m0", "b", "d", "G"):
            if getattr(self, name) is not None:
                yield checks.finite(name, getattr(self, name))
        yield from checks.covariance("P0", self.P0)
        for name, noise in (("Q", self.Q), ("R", self.R)):
            yield from (r._replace(message=f"In {name}, {r.message}") for r in noise._rules())
        sensor = getattr(self.R, "noise", self.R)
        if isinstance(sensor, Known):
            remedy = "Give an exact sensor a tiny variance."
            yield from checks.covariance("R", sensor.cov, definite=remedy)

    def _measure(
        self, mean: Float[Array, "T nx"], cov: Float[Array, "T nx nx"]
    ) -> tuple[Float[Array, "T ny"], Float[Array, "T ny ny"]]:
        """The mean and covariance of C x + d."""
        C = jnp.broadcast_to(self.C.astype(mean.dtype), (len(mean), *self.C.shape[-2:]))
        mean, cov = jax.vmap(dot)(C, mean), jax.vmap(dot)(C, cov, C.mT)
        return mean if self.d is None else mean + jnp.atleast_2d(self.d).astype(mean.dtype), cov

    def __repr__(self) -> str:
        if not all(eqx.is_array(leaf) for leaf in jax.tree.leaves(self)):
            return eqx.tree_pformat(self)
        batch = f"batch of {self.m0.shape[:-1]}, " if self.m0.ndim > 1 else ""
        return (
            f"{type(self).__name__}({batch}states: {self.A.shape[-1]}, sensors: {self.C.shape[-2]}"
            f"\n  Q: {_describe(self.Q)}\n  R: {_describe(self.R)})"
        )


def _as_vector(name: str, value: Any) -> Array:
    array = checks.as_array(name, value)
    with jax.ensure_compile_time_eval():
        return array if array.ndim else array[None]


def _describe(part: Any) -> str:
    if isinstance(part, NoiseModel):
        fields = (f"{k}={_describe(v)}" for k, v in vars(part).items() if v is not None)
        return f"{type(part).__name__}({', '.join(fields)})"
    if not eqx.is_array(part):
        return repr(part)
    if part.size == 1 and not checks.is_traced(part):
        return f"{part.item():.4g}"
    return f"<{' × '.join(map(str, part.shape)) or 'traced'}>"
