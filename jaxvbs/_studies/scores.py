"""The paper's error measures, and a study's table of them."""

import dataclasses
from typing import Any

import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from .._core import Known, Model, Posterior, Status
from .._core.algebra import flat
from .._core.kalman.nonlinear import wrap
from .simulate import known_covariances

MEASURES = ("rmse", "E_R", "E_Q", "iterations", "status")


def score(
    truth: Model, x: Float[Array, "T nx"], model: Model, posterior: Posterior
) -> Float[Array, " measures"]:
    """One run's `MEASURES`. The RMSE is that of C x + d, so the states may differ in kind."""
    actual, _ = truth._measure(x, jnp.zeros((*x.shape, x.shape[1]), x.dtype))
    estimate, _ = model._measure(posterior.mean, posterior.cov)
    rmse = jnp.sqrt(jnp.sum(flat(wrap(estimate - actual, truth.angles)) ** 2) / len(x))
    Q, R = known_covariances(truth)
    # Under another gain Q has another meaning, so it is compared as it enters the state.
    E_Q = _matrix_error(model.Q, _GQGt(model, posterior.Q.mean), _GQGt(truth, Q))
    E_R = _matrix_error(model.R, posterior.R.mean, R)
    return jnp.array([rmse, E_R, E_Q, posterior.iterations, posterior.status], x.dtype)


def _GQGt(model: Model, Q: Array) -> Array:
    G = model.G
    return Q if G is None else jnp.einsum("...ij,...jk,...lk->...il", G, Q, G, precision="highest")


def _matrix_error(noise: Any, estimate: Array, actual: Array) -> Any:
    if isinstance(noise, Known) or estimate.shape[-1] != actual.shape[-1]:
        return jnp.nan
    return jnp.mean(flat(estimate - jnp.array(actual, ndmin=3)) ** 2) ** 0.25


@dataclasses.dataclass(frozen=True)
class Study:
    """Every run's scores: `study["name"]["rmse"]` is an array over the runs.

    The measures are "rmse", "E_R", "E_Q", "iterations" and "status". E_R and E_Q are the fourth
    root of the mean squared error of the entries, and NaN for noise that is not learned.
    """

    smoothers: tuple[str, ...]
    scores: Float[np.ndarray, "runs smoothers measures"]

    def __getitem__(self, smoother: str) -> dict[str, np.ndarray]:
        if smoother not in self.smoothers:
            raise KeyError(f"No smoother is named {smoother!r}. There are {self.smoothers}.")
        return dict(zip(MEASURES, self.scores[:, self.smoothers.index(smoother)].T, strict=True))

    def __repr__(self) -> str:
        rows = [[f"{len(self.scores)} runs", "RMSE", "E_R", "E_Q", "median sweeps", "converged"]]
        for name in self.smoothers:
            rmse, E_R, E_Q, iterations, status = self[name].values()
            ending = f"{np.median(iterations):.0f}", f"{np.mean(status == Status.CONVERGED):.1%}"
            rows.append([name, *map(mean_and_spread, (rmse, E_R, E_Q)), *ending])
        return markdown_table(rows)


def mean_and_spread(values: np.ndarray) -> str:
    if np.isnan(values).all():
        return ""
    style = ".3f" if 0.1 <= values.mean() < 1000 else ".3g"
    return f"{values.mean():{style}} ± {values.std():{style}}"


def markdown_table(rows: list[list[str]]) -> str:
    widths = [max(map(len, column)) for column in zip(*rows, strict=True)]
    rows = [rows[0], ["-" * width for width in widths], *rows[1:]]
    return "\n".join(f"| {' | '.join(map(str.ljust, row, widths))} |" for row in rows)
