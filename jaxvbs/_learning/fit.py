"""The entry point `fit`: a model's parameters θ, by maximum evidence.

    θ̂ = argmax L(θ),    Cov(θ̂) = (-∇² L(θ̂))⁻¹,    L(θ) = Σᵢ log p(yᵢ | build(θ))

This module checks the arguments, flattens the user's pytree of parameters into a vector, and
reports the result. `evidence.py` gives L, and `maximise.py` finds its peak.
"""

import dataclasses
from collections.abc import Callable, Sequence
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax.flatten_util import ravel_pytree
from jaxtyping import Array, ArrayLike, Float, PyTree

from .._core import Model, Status, checks
from .._core.smoother.posterior import describe
from .._runtime.progress import progress_bar
from .evidence import as_series, checked_inputs, each_model, objective_of
from .maximise import FLOAT32, FLOAT64, Maximiser, Peak, Vector

ANOTHER_PEAK = 0.1
"""A start that ends so many nats below the best one is taken to have found another peak.

That is well above the tolerances of the search, also in float32.
"""


@dataclasses.dataclass(frozen=True)
class Fit:
    """The result of `fit`. It prints as a table.

    Attributes:
        params: The parameters with the greatest evidence, shaped like `start`.
        std: The standard errors of the parameters, from the Hessian. An entry is NaN if its
            parameter is on a bound, and infinite if its parameter is not identified.
        cov: The covariance of the parameters, in the order of `jax.flatten_util.ravel_pytree`.
        model: The fitted model, `build(params)`.
        log_evidence: The log evidence at `params`. For a batch, it is the sum over the series.
        status: How the search ended: `CONVERGED`, `ON_BOUND`, `NOT_IDENTIFIED`, or `OUT_OF_SWEEPS`
            if no peak was found.
        evidences: The greatest log evidence reached from each valid start. If these differ, the
            evidence has several peaks.
    """

    params: PyTree
    std: PyTree
    cov: Float[np.ndarray, "p p"]
    model: Any  # a model or a list of them, as `build` returns it
    log_evidence: float
    status: Status
    evidences: tuple[float, ...]

    @property
    def converged(self) -> bool:
        """Whether the search found a regular peak, at which every standard error is valid."""
        return self.status == Status.CONVERGED

    def __repr__(self) -> str:
        ending = "NOT converged" if self.status == Status.OUT_OF_SWEEPS else describe(self.status)
        lines = [f"Fit({ending}, log evidence {self.log_evidence:.6g}"]
        rows = [("parameter", "estimate", "std. error"), *self._rows()]
        width = max(len(name) for name, _, _ in rows)
        lines += [f"{name:<{width}}  {estimate:>12}  {error:>14}" for name, estimate, error in rows]
        if np.nanmin(self.evidences) < self.log_evidence - ANOTHER_PEAK:
            lines.append("Some starts ended lower: there are several peaks.")
        return "\n  ".join(lines) + ")"

    def _rows(self) -> list[tuple[str, str, str]]:
        """Return the name, the estimate and the standard error of each number in `params`."""
        rows = []
        leaves = jax.tree.leaves_with_path(self.params)
        for (path, estimates), errors in zip(leaves, jax.tree.leaves(self.std), strict=True):
            leaf_name = jax.tree_util.keystr(path, simple=True, separator=".") or "params"
            for index in np.ndindex(estimates.shape):
                name = f"{leaf_name}{list(index)}" if index else leaf_name
                rows.append((name, f"{estimates[index]:.6g}", _error_as_text(float(errors[index]))))
        return rows


def _error_as_text(error: float) -> str:
    if np.isnan(error):
        return "on a bound"
    if np.isinf(error):
        return "not identified"
    return f"{error:.4g}"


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
    """Find the parameters that maximise `log_evidence(build(params), y)`, with standard errors.

    The search uses Optax's L-BFGS, and steps back from parameters that give an invalid model. JAX
    cannot trace `fit`, so inside `jit` use `log_evidence` itself.

    Args:
        build: A JAX function that takes the parameters and returns a model, or a list with one
            model for each series.
        start: The initial parameters: a number, an array, or a dict or other pytree of them.
        y: The measurements: one series, as in `smooth`, or a batch of shape (series, T, ny). The
            series of a batch share the parameters, but each has its own learned noise.
        starts: Further initial parameters, each shaped like `start`. The best result is kept.
        bounds: A pair of the lower and the upper bounds, each shaped like `start`. None or an
            infinity leaves a parameter unbounded on that side. None may also stand for a whole
            side.
        steps: The maximum number of L-BFGS steps in one round. If a round does not converge, the
            search restarts with the parameters rescaled by the Hessian, up to five times.
        progress: Whether to show a count of the evaluations. By default it appears on long runs.

    Returns:
        A `Fit` with the estimates, their standard errors, the fitted model and a status.

    Examples:
        >>> def ar1(phi):
        ...     return vbs.Model(A=phi, C=1, m0=0, P0=1, Q=0.3, R=1)
        >>> x, y = vbs.simulate(ar1(0.8), 500, jax.random.key(0))
        >>> fitted = vbs.fit(ar1, 0.5, y)
        >>> fitted.converged and bool(abs(fitted.params - 0.8) < 3 * fitted.std)
        True
    """
    if checks.is_transformed((start, y)):
        raise TypeError("fit cannot be traced. For a batch, pass y of shape (series, T, ny).")
    all_starts = [_as_arrays(params) for params in (start, *starts)]
    first_start = all_starts[0]
    flat_start, unravel = ravel_pytree(first_start)
    if not flat_start.size:
        raise ValueError("start holds no parameter. Give a number, or a dict of numbers.")
    least, greatest = bounds or (None, None)
    lower = _flat_bound(least, first_start, unbounded=-np.inf)
    upper = _flat_bound(greatest, first_start, unbounded=np.inf)

    first_model = build(first_start)
    series = as_series(first_model, checks.as_numbers("y", y))
    batch = list(map(checked_inputs, each_model(first_model, len(series)), series))
    evidence = objective_of(lambda theta: build(unravel(theta)), flat_start, batch)

    points = [_flattened_like(params, first_start, "starts") for params in all_starts]
    is_float64 = flat_start.dtype == batch[0].y.dtype == np.float64
    tolerances = FLOAT64 if is_float64 else FLOAT32
    with progress_bar(None, " evaluations", progress) as bar:

        def evidence_within_bounds(theta: Vector) -> tuple[float, Vector]:
            """Beyond a bound this is NaN, as it is for an invalid model."""
            bar.update()
            if np.all((lower <= theta) & (theta <= upper)):
                return evidence(theta)
            return np.nan, np.full_like(theta, np.nan)

        def is_valid(theta: Vector) -> bool:
            value, gradient = evidence_within_bounds(theta)
            return bool(np.isfinite(value) and np.isfinite(gradient).all())

        valid_points = [point for point in points if is_valid(point)]
        if not valid_points:
            raise ValueError(
                "The evidence or its gradient is not finite at any start. Check that a start lies "
                "within the bounds, and that smooth(build(start), y) converges."
            )
        steps = checks.positive_integer("steps", steps)
        maximiser = Maximiser(evidence_within_bounds, steps, tolerances)
        peaks = [maximiser.maximise(point) for point in valid_points]

    best = max(peaks, key=lambda peak: peak.value)
    params = unravel(jnp.asarray(best.theta, flat_start.dtype))
    std = unravel(jnp.asarray(np.sqrt(np.diag(best.cov)), flat_start.dtype))
    return Fit(
        params=params,
        std=std,
        cov=best.cov,
        model=build(params),
        log_evidence=best.value,
        status=_status_of(best),
        evidences=tuple(peak.value for peak in peaks),
    )


def _status_of(peak: Peak) -> Status:
    if not peak.has_converged:
        return Status.OUT_OF_SWEEPS
    if peak.is_unidentified.any():
        return Status.NOT_IDENTIFIED
    if peak.is_on_bound.any():
        return Status.ON_BOUND
    return Status.CONVERGED


def _as_arrays(params: PyTree) -> PyTree[Array]:
    return jax.tree.map(lambda leaf: checks.as_array("start", leaf), params)


def _flat_bound(bound: PyTree, start: PyTree[Array], *, unbounded: float) -> Vector | float:
    """Return one side of `bounds` as a vector, with `unbounded` in the place of each None."""
    if bound is None:
        return unbounded

    def filled(leaf: ArrayLike | None) -> ArrayLike:
        return unbounded if leaf is None else leaf

    filled_bound = jax.tree.map(filled, bound, is_leaf=lambda leaf: leaf is None)
    return _flattened_like(filled_bound, start, "bounds")


def _flattened_like(tree: PyTree, start: PyTree[Array], name: str) -> Vector:
    """Return the tree as one vector, with each leaf broadcast to the shape that it has in `start`.

    `name` is what an error calls the argument.
    """

    def flattened(start_leaf: Array, leaf: ArrayLike) -> np.ndarray:
        return np.broadcast_to(leaf, start_leaf.shape).ravel()

    try:
        flat_leaves = jax.tree.map(flattened, start, tree)
    except ValueError as error:
        raise ValueError(f"Each of {name} must be shaped like start: {error}") from None
    return np.concatenate(jax.tree.leaves(flat_leaves), dtype=float)
