"""The class of the structural models, which names their states and noises, and their regressors."""

from collections.abc import Iterator
from typing import Self

import equinox as eqx
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, ArrayLike, Bool, Float, PyTree

from ..._core import Known, NoiseModel, checks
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

    def _argument_name(self, field: str) -> str:
        return "regressors" if field == "C" and self.regressors else field

    def _field_from(self, field: str, value: PyTree, steps: int) -> PyTree:
        """Return a field for other steps. For C, the user gives only the regressors' columns."""
        if self._argument_name(field) != "regressors":
            return super()._field_from(field, value, steps)
        X, names = as_regressors(value, steps)
        has_other_names = hasattr(value, "columns") and names != self.regressors
        if X.shape[1] != len(self.regressors) or has_other_names:
            raise ValueError(
                f"regressors must have the columns {self.regressors}, but has {names}."
            )
        constant_columns = self.C[:1, :, : -len(names)].repeat(steps, 0)
        regressor_columns = X.astype(constant_columns.dtype)[:, None]
        return jnp.concatenate([constant_columns, regressor_columns], axis=-1)

    def _rules(self) -> Iterator[checks.Rule]:
        yield from super()._rules()
        if self.harmonic:
            message = "With harmonics, the parts' noises must be independent. Make Q diagonal."
            for noise in elements(self.Q):
                yield checks.Rule(_is_diagonal(noise), message)

    def _discrete(self) -> Self:
        """Return the model with a `Diffusion` in the place of G, if it has harmonics.

        The states of a season's harmonics get independent noises of one variance, where G Q Gᵀ
        would give them all the same noise. The covariance that is meant is Σ_j Q_jj diag(G[:, j]²).
        """
        G = self.G
        if not self.harmonic or G is None or isinstance(G, Diffusion):
            return self
        nx, nw = G.shape
        # The last Gramian of a `Diffusion` is that of the known noise, which is zero here.
        diagonals = jnp.pad(G.T**2, [(0, 1), (0, 0)])
        gramians = diagonals[:, None] * jnp.eye(nx, dtype=G.dtype)[None]
        diagonal_entries = tuple((j, j) for j in range(nw))
        return self._with(G=Diffusion(gramians, diagonal_entries, nw))

    def _lines(self) -> list[str]:
        part_names = ", ".join(name for name, _ in self.parts)
        noise_names = ", ".join(self.noises)
        return [f"parts: {part_names}", f"Q's entries: {noise_names}", *super()._lines()]


def _is_diagonal(noise: NoiseModel) -> bool | Bool[Array, ""]:
    """Return whether the covariance is sure to stay diagonal, whatever is learned."""
    if isinstance(noise, Known):
        cov, xp = checks.namespace_without_gradient(noise.cov)
        is_on_diagonal = np.array(np.eye(cov.shape[-1], dtype=bool), ndmin=cov.ndim)
        return xp.all(is_on_diagonal | (cov == 0))
    blocks = len(set(noise.structure.blocks)) if isinstance(noise, MatrixNoise) else 1
    return blocks == noise.shape[-1]


def as_regressors(regressors: ArrayLike, steps: int) -> tuple[Float[Array, "T k"], tuple[str, ...]]:
    """Return the checked regressors as a matrix, and their names: a DataFrame's, or numbered."""
    check_even("regressors", regressors)
    X = checks.as_numbers("regressors", regressors)
    if X.ndim == 1:
        X = X[:, None]
    if X.ndim != 2 or len(X) != steps or not X.size:
        raise ValueError(
            f"regressors must have shape ({steps}, k) or ({steps},), but has {X.shape}."
        )
    checks.enforce([checks.finite("regressors", X)])
    if hasattr(regressors, "columns"):
        return X, tuple(map(str, regressors.columns))
    return X, tuple(f"regressor {i}" for i in range(X.shape[1]))
