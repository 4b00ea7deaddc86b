"""The class of the structural models."""

from collections.abc import Iterator
from typing import Any, Self

import equinox as eqx
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from ..._core import Known, checks
from ..._core.kalman.diffusion import Diffusion
from ..._core.noise.composite import elements
from ..._core.noise.matrix import MatrixNoise
from ..._runtime.index import check_even
from ..ready import ReadyModel


class StructuralModel(ReadyModel):
    """A sum of components. The coefficients of any regressors are its last states.

    Attributes:
        parts: The name of each part, with the states that sum to it.
        noises: The part that each variance of Q drives.
        regressors: Their names.
        harmonic: Whether a column of G stands for an independent noise in each of its states.
    """

    parts: tuple[tuple[str, tuple[int, ...]], ...] = eqx.field(static=True)
    noises: tuple[str, ...] = eqx.field(static=True)
    regressors: tuple[str, ...] = eqx.field(static=True)
    harmonic: bool = eqx.field(static=True)

    @property
    def _parts(self) -> tuple[tuple[str, tuple[int, ...]], ...]:
        return self.parts

    def _named(self, field: str) -> str:
        return "regressors" if field == "C" and self.regressors else field

    def _field_from(self, field: str, value: Any, steps: int) -> Any:
        if self._named(field) != "regressors":
            return super()._field_from(field, value, steps)
        X, names = as_regressors(value, steps)
        if X.shape[1] != len(self.regressors) or (_is_named(value) and names != self.regressors):
            raise ValueError(
                f"regressors must have the columns {self.regressors}, but has {names}."
            )
        own = self.C[:1, :, : -len(names)]
        return jnp.concatenate([own.repeat(steps, 0), X.astype(own.dtype)[:, None]], axis=-1)

    def _rules(self) -> Iterator[checks.Rule]:
        yield from super()._rules()
        if self.harmonic:
            message = "With harmonics, the parts' noises must be independent. Make Q diagonal."
            yield from (checks.Rule(_is_diagonal(noise), message) for noise in elements(self.Q))

    def _discrete(self) -> Self:
        if not self.harmonic or isinstance(G := self.G, Diffusion) or G is None:
            return self
        nx, nw = G.shape
        gramians = jnp.pad(G.T**2, [(0, 1), (0, 0)])[:, None] * jnp.eye(nx, dtype=G.dtype)[None]
        return self._with(G=Diffusion(gramians, tuple((i, i) for i in range(nw)), nw))

    def _lines(self) -> list[str]:
        parts = f"parts: {', '.join(name for name, _ in self.parts)}"
        return [parts, f"Q's entries: {', '.join(self.noises)}", *super()._lines()]


def _is_diagonal(noise: Any) -> Any:
    if isinstance(noise, Known):
        cov, xp = checks.inspectable(noise.cov)
        return xp.all(np.array(np.eye(cov.shape[-1], dtype=bool), ndmin=cov.ndim) | (cov == 0))
    return (
        len(set(noise.structure.blocks if isinstance(noise, MatrixNoise) else [0]))
        == noise.shape[-1]
    )


def _is_named(regressors: Any) -> bool:
    return hasattr(regressors, "columns")


def as_regressors(regressors: Any, steps: int) -> tuple[Float[Array, "T k"], tuple[str, ...]]:
    """With their names, which are those of a pandas object's columns."""
    check_even("regressors", regressors)
    X = checks.as_numbers("regressors", regressors)
    X = X[:, None] if X.ndim == 1 else X
    if X.ndim != 2 or len(X) != steps or not X.size:
        raise ValueError(
            f"regressors must have shape ({steps}, k) or ({steps},), but has {X.shape}."
        )
    checks.enforce([checks.finite("regressors", X)])
    if _is_named(regressors):
        return X, tuple(map(str, regressors.columns))
    return X, tuple(f"regressor {i}" for i in range(X.shape[1]))
