"""A model's parameters, by maximum evidence."""

import dataclasses
from collections.abc import Callable, Sequence
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax.flatten_util import ravel_pytree
from jaxtyping import ArrayLike, Float, PyTree

from .._core import Model, Status, checks
from .._core.smoother.posterior import describe
from .._runtime.progress import progress_bar
from .evidence import accepted, as_series, each_model, objective_of
from .maximise import Maximiser


@dataclasses.dataclass(frozen=True)
class Fit:
    """The result of `fit`. It prints as a table.

    Attributes:
        params: Those of the greatest evidence, shaped like `start`.
        std: Their standard errors, from the Hessian. NaN on a bound; infinite if not identified.
        cov: Their covariance, in the order of `jax.flatten_util.ravel_pytree`.
        model: `build(params)`.
        log_evidence: At `params`; for a batch, the sum.
        status: `CONVERGED`, `ON_BOUND`, `NOT_IDENTIFIED`, or `OUT_OF_SWEEPS` if it found no peak.
        evidences: The best that each start reached. If they differ, there are several peaks.
    """

    params: PyTree
    std: PyTree
    cov: Float[np.ndarray, "p p"]
    model: Any
    log_evidence: float
    status: Status
    evidences: tuple[float, ...]

    @property
    def converged(self) -> bool:
        """Whether it found a regular peak, at which every standard error holds."""
        return self.status == Status.CONVERGED

    def __repr__(self) -> str:
        ending = "NOT converged" if self.status == Status.OUT_OF_SWEEPS else describe(self.status)
        rows = [("parameter", "estimate", "std. error")]
        for (path, value), std in zip(
            jax.tree.leaves_with_path(self.params), jax.tree.leaves(self.std), strict=True
        ):
            name = jax.tree_util.keystr(path, simple=True, separator=".") or "params"
            for index in np.ndindex(value.shape):
                error = float(std[index])
                shown = (
                    "on a bound"
                    if np.isnan(error)
                    else "not identified"
                    if np.isinf(error)
                    else f"{error:.4g}"
                )
                rows.append((name + str(list(index) or ""), f"{value[index]:.6g}", shown))
        width = max(len(row[0]) for row in rows)
        lines = [f"{name:<{width}}  {value:>12}  {error:>14}" for name, value, error in rows]
        if np.nanmin(self.evidences) < self.log_evidence - 0.1:
            lines.append("Some starts ended lower: there are several peaks.")
        return "\n  ".join([f"Fit({ending}, log evidence {self.log_evidence:.6g}", *lines]) + ")"


def fit(
    build: Callable[[PyTree], Model | Sequence[Model]],
    start: PyTree,
    y: ArrayLike,
    *,
    starts: Sequence[PyTree] = (),
    bounds: tuple[PyTree, PyTree] | None = None,
    steps: int = 100,
    progress: bool | None = None,
) -> Fit:
    """The parameters that maximise `log_evidence(build(params), y)`, with their standard errors.

    It runs Optax's L-BFGS, and steps back from parameters that give an invalid model. It cannot be
    traced; inside `jit`, use `log_evidence` itself.

    Args:
        build: A JAX function from the parameters to a model, or to a list with one for each
            series.
        start: The first parameters: a number, an array, or a dict or any pytree of them.
        y: One series, as in `smooth`, or a batch of shape (series, T, ny). A batch shares the
            parameters, and each of its series has its own learned noise.
        starts: More starts like `start`. The best result is kept.
        bounds: The least and the greatest values, each shaped like `start`. None or an infinity
            leaves a parameter, or all, unbounded on that side.
        steps: The most steps of L-BFGS, before it restarts from the Hessian, up to five times.
        progress: Whether to show a count of the evaluations. By default only on long runs.

    Returns:
        The estimates, their errors, the model and a status.

    Examples:
        >>> def ar1(phi):
        ...     return vbs.Model(A=phi, C=1, m0=0, P0=1, Q=0.3, R=1)
        >>> x, y = vbs.simulate(ar1(0.8), 500, jax.random.key(0))
        >>> found = vbs.fit(ar1, 0.5, y)
        >>> found.converged and bool(abs(found.params - 0.8) < 3 * found.std)
        True
    """
    if checks.is_transformed((start, y)):
        raise TypeError("fit cannot be traced. For a batch, pass y of shape (series, T, ny).")
    first, *others = (_as_parameters(own) for own in (start, *starts))
    x, unravel = ravel_pytree(first)
    if not x.size:
        raise ValueError("start holds no parameter. Give a number, or a dict of numbers.")
    least, greatest = bounds or (None, None)
    lower, upper = _bound(first, least, -np.inf), _bound(first, greatest, np.inf)
    model, y = build(first), checks.as_numbers("y", y)
    series = as_series(model, y)
    batch = list(map(accepted, each_model(model, len(series)), series))
    evidence = objective_of(lambda x: build(unravel(x)), x, batch)

    points = [_like(first, own, "starts") for own in (first, *others)]
    exact = x.dtype == batch[0].y.dtype == np.float64
    with progress_bar(None, " evaluations", progress) as bar:

        def bounded(x: np.ndarray) -> tuple[float, np.ndarray]:
            bar.update()
            return evidence(x) if np.all((lower <= x) & (x <= upper)) else (np.nan, np.nan * x)

        valid = [point for point in points if np.isfinite(np.append(*bounded(point))).all()]
        if not valid:
            raise ValueError(
                "The evidence or its gradient is not finite at any start. Check that a start lies "
                "within the bounds, and that smooth(build(start), y) converges."
            )
        maximiser = Maximiser(bounded, checks.positive_integer("steps", steps), exact)
        peaks = [maximiser.maximise(point) for point in valid]
    best = max(peaks, key=lambda peak: peak.value)
    endings = {
        Status.OUT_OF_SWEEPS: not best.converged,
        Status.NOT_IDENTIFIED: best.open.any(),
        Status.ON_BOUND: best.bounded.any(),
    }
    status = next((code for code, applies in endings.items() if applies), Status.CONVERGED)
    params, std = (unravel(jnp.asarray(v, x.dtype)) for v in (best.x, np.sqrt(np.diag(best.cov))))
    return Fit(
        params, std, best.cov, build(params), best.value, status, tuple(p.value for p in peaks)
    )


def _as_parameters(tree: PyTree) -> PyTree:
    return jax.tree.map(lambda leaf: checks.as_array("start", leaf), tree)


def _bound(first: PyTree, bound: PyTree, absent: float) -> np.ndarray | float:
    if bound is None:
        return absent
    filled = jax.tree.map(lambda x: absent if x is None else x, bound, is_leaf=lambda x: x is None)
    return _like(first, filled, "bounds")


def _like(first: PyTree, tree: PyTree, name: str) -> np.ndarray:
    try:
        whole = jax.tree.map(lambda own, x: np.broadcast_to(x, own.shape).ravel(), first, tree)
    except ValueError as error:
        raise ValueError(f"Each of {name} must be shaped like start: {error}") from None
    return np.concatenate(jax.tree.leaves(whole), dtype=float)
