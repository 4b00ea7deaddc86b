"""The entry point `log_evidence`, and the evidence of a batch as an optimiser's objective.

`_core/marginal` computes log p(y). This module checks the inputs and compiles it. For `fit` and
`tune` it gives the sum over a batch of independent series, as a function of some parameters θ:

    L(θ) = Σᵢ log p(yᵢ | build(θ))
"""

import functools
import operator
import warnings
from collections.abc import Callable, Sequence

import equinox as eqx
import jax
import numpy as np
from jaxtyping import Array, ArrayLike, Float

from .._core import (
    Inputs,
    Known,
    Model,
    checks,
    follows_paper,
    warn_of_rounding,
    working_dtype,
)
from .._core.domains import discounts_of
from .._core.marginal.evidence import log_evidence_of
from .._core.model.absent_inputs import absent_inputs_are_unread
from .._runtime.batch import as_models
from .._runtime.padding import padded_inputs
from .._runtime.programs import jit
from .._runtime.smooth import as_run, checked_measurements, settings_for
from .._runtime.structure import with_seen_blocks
from .maximise import LogDensity, Vector

_compiled_evidence = jit(log_evidence_of, static=1)


def log_evidence(model: Model, y: ArrayLike) -> Float[Array, ""]:
    """Return log p(y), with the states, the outlier weights and the learned noise integrated out.

    Use this log evidence to compare models, and to fit or sample their parameters. Do not use
    `Posterior.log_likelihood` for that, because its noise was fitted to the same y. For a nonlinear
    model, the evidence is that of the linearisation about the smoothed states. This function works
    under `jit`, `vmap` and `grad`.

    Args:
        model: Any model except one from `auto`. A noise model of your own must define `from_prior`.
        y: The measurements, of shape (T, ny), or (T,) for one sensor. NaN marks a missing value.

    Returns:
        The log evidence, as a scalar. It is NaN if an input that JAX is tracing is invalid, or if
        the search within the computation fails. Outside JAX's transformations, a NaN comes with a
        warning.

    Examples:
        >>> def level(R):
        ...     return vbs.Model(A=1, C=1, m0=0, P0=100, Q=0.1, R=R)
        >>> y = np.random.default_rng(0).standard_t(2, size=100)
        >>> bool(vbs.log_evidence(level(vbs.StudentT(1.0, 3)), y) > vbs.log_evidence(level(3.0), y))
        True
    """
    inputs = checked_inputs(model, y)
    # With its blocks noted, any other R would get another approximation here than where it is
    # traced, as in `fit`.
    if type(inputs.model.R) is Known:
        inputs = inputs._replace(model=with_seen_blocks(inputs.model))
    if checks.is_transformed(inputs):
        return _compiled_evidence(_may_drift(model), inputs)
    evidence = _compiled_evidence(_may_drift(model), padded_inputs(inputs))
    if np.isnan(evidence):
        warnings.warn(
            "log_evidence is NaN: its search found no peak, its sweeps did not converge, or y "
            "does not determine a diffuse state. See what smooth reports, or try float64.",
            RuntimeWarning,
            stacklevel=2,
        )
    return evidence


def checked_inputs(model: Model, y: ArrayLike) -> Inputs:
    """Return the core's inputs for one series, after checking that it has an evidence."""
    model = as_run(model)
    y = checked_measurements(model, y)
    checks.enforce([absent_inputs_are_unread(model, y)])
    if not follows_paper(model):
        raise TypeError(
            "The network of auto states no density of y. Use a model such as constant_velocity."
        )
    dtype = working_dtype(y, model)
    warn_of_rounding(y, dtype, model)
    return Inputs(model, y.astype(dtype), settings_for(dtype, None))


def as_series(model: Model | Sequence[Model], y: Array) -> list[Array]:
    """Return the series in y. It is a batch if it has three axes, or a model for each series."""
    is_stacked = isinstance(model, Model) and model.m0.ndim > 1
    has_model_for_each = is_stacked or isinstance(model, Sequence)
    is_batch = y.ndim == 3 or (has_model_for_each and y.ndim == 2)
    return list(y) if is_batch else [y]


def each_model(model: Model | Sequence[Model], series: int) -> list[Model]:
    """Return a model for each series, from one for all, a list, or the result of `jax.vmap`."""
    models, has_model_for_each = as_models(model, series)
    if not has_model_for_each:
        return [models] * series
    if isinstance(model, Sequence):
        return list(model)
    return [jax.tree.map(operator.itemgetter(i), models) for i in range(series)]


def _may_drift(model: Model) -> bool:
    """Return False if every discount is known to be 1, as that needs a far smaller program."""
    discounts = discounts_of(model)
    if not checks.is_concrete(discounts):  # they are traced
        return True
    return any(np.any(np.asarray(discount) != 1) for discount in discounts)


def objective_of(
    build: Callable[[Float[Array, " p"]], Model | Sequence[Model]],
    start: Float[Array, " p"],
    batch: list[Inputs],
) -> LogDensity:
    """Return the function from θ to the batch's evidence L(θ) and its gradient, in NumPy.

    It chains three programs. A small one builds the leaves of the model that depend on θ. The large
    one gives the evidence and its gradient in those leaves. Another small one takes that gradient
    back to θ. The large program knows nothing of `build`, so different fits can share it.

    Args:
        build: From θ to a model for all series, or to one for each.
        start: A value of θ, which gives its shape and dtype.
        batch: The checked inputs of each series. Only their y and their settings are used.
    """
    # A trace of `build` shows which leaves depend on θ, as only those are traced. The others cannot
    # be results of a compiled function without becoming traced too, so they are noted on the side.
    noted: dict[str, Model] = {}

    def varying_leaves(theta: Float[Array, " p"]) -> list[Array]:
        models, _ = as_models(build(theta), len(batch))
        varying, fixed = eqx.partition(models, checks.is_traced)
        noted["fixed"] = fixed
        noted["placeholders"] = jax.tree.map(lambda _: np.zeros(()), varying)
        return jax.tree.leaves(varying)

    build_leaves = jax.jit(varying_leaves)
    build_leaves(start)
    fixed = noted["fixed"]
    placeholders = noted["placeholders"]
    varying_structure = jax.tree.structure(placeholders)
    # A discount that depends on θ has a placeholder of 0, and so counts as one that may drift.
    may_drift = _may_drift(eqx.combine(placeholders, fixed))
    y = np.stack([inputs.y for inputs in batch])

    @jax.jit
    def pull_back(theta: Float[Array, " p"], leaf_gradients: list[Array]) -> Float[Array, " p"]:
        _, vjp = jax.vjp(build_leaves, theta)
        (gradient,) = vjp(leaf_gradients)
        return gradient

    def evaluate(point: Vector) -> tuple[float, Vector]:
        theta = point.astype(start.dtype)
        varying = jax.tree.unflatten(varying_structure, build_leaves(theta))
        fixed_inputs = Inputs(fixed, y, batch[0].settings)
        evidence, model_gradient = _batch_evidence(may_drift, varying, fixed_inputs)
        gradient = pull_back(theta, jax.tree.leaves(model_gradient))
        return float(evidence), np.asarray(gradient, float)

    return evaluate


@functools.partial(jit, static=1)
def _batch_evidence(
    may_drift: bool, varying: Model, fixed_inputs: Inputs
) -> tuple[Float[Array, ""], Model]:
    """Return the sum of the series' log evidences, and its gradient in the `varying` leaves.

    `varying` and the model of `fixed_inputs` are the two halves of one model, as from
    `eqx.partition`. The inputs' y has a leading axis of series, and the model may have one.
    """
    fixed, batch_y, settings = fixed_inputs
    has_model_for_each = eqx.combine(varying, fixed).m0.ndim > 1

    @jax.value_and_grad
    def of_series(varying: Model, fixed: Model, y: Float[Array, "T ny"]) -> Float[Array, ""]:
        return log_evidence_of(may_drift, Inputs(eqx.combine(varying, fixed), y, settings))

    if has_model_for_each:  # each model then keeps its own gradient
        each_series = (varying, fixed, batch_y)
        evidences, gradients = jax.lax.map(lambda series: of_series(*series), each_series)
        return evidences.sum(), gradients
    evidences, gradients = jax.lax.map(functools.partial(of_series, varying, fixed), batch_y)
    return evidences.sum(axis=0), jax.tree.map(lambda leaf: leaf.sum(axis=0), gradients)
