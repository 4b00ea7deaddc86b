"""The evidence: its entry point, and as the objective of an optimiser."""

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
from .._runtime.smooth import accept, as_run, settings_for
from .._runtime.structure import with_seen_blocks
from .maximise import Objective

_evidence = jit(log_evidence_of, 1)


def log_evidence(model: Model, y: ArrayLike) -> Float[Array, ""]:
    """log p(y), with the states, the outlier weights and the learned noise integrated out.

    It is the number by which to compare models, and to fit or sample their parameters.
    `Posterior.log_likelihood` is not, as its noise has seen y. It works under `jit`, `vmap` and
    `grad`. For a nonlinear model it is that of the linearisation about the smoothed states.

    Args:
        model: Any but that of `auto`. A noise model of your own needs `from_prior`.
        y: Shape (T, ny), or (T,) for one sensor. NaN means missing.

    Returns:
        One number. It is NaN if a traced input breaks a rule, or if its search fails. A direct
        call then warns.

    Examples:
        >>> def level(R):
        ...     return vbs.Model(A=1, C=1, m0=0, P0=100, Q=0.1, R=R)
        >>> y = np.random.default_rng(0).standard_t(2, size=100)
        >>> bool(vbs.log_evidence(level(vbs.StudentT(1.0, 3)), y) > vbs.log_evidence(level(3.0), y))
        True
    """
    inputs = accepted(model, y)
    # Any other R would get another approximation here than where it is traced, as in `fit`.
    if type(inputs.model.R) is Known:
        inputs = inputs._replace(model=with_seen_blocks(inputs.model))
    if checks.is_transformed(inputs):
        return _evidence(_may_drift(model), inputs)
    value = _evidence(_may_drift(model), padded_inputs(inputs))
    if np.isnan(value):
        warnings.warn(
            "log_evidence is NaN: its search found no peak, its sweeps did not converge, or y "
            "does not determine a diffuse state. See what smooth reports, or try float64.",
            RuntimeWarning,
            stacklevel=2,
        )
    return value


def accepted(model: Model, y: ArrayLike) -> Inputs:
    y = accept(model := as_run(model), y)
    checks.enforce([absent_inputs_are_unread(model, y)])
    if not follows_paper(model):
        raise TypeError(
            "The network of auto states no density of y. Use a model such as constant_velocity."
        )
    dtype = working_dtype(y, model)
    warn_of_rounding(y, dtype, model)
    return Inputs(model, y.astype(dtype), settings_for(dtype, None))


def as_series(model: Model | Sequence[Model], y: Array) -> list[Array]:
    """y is a batch if it has three axes, or if there is a model for each series."""
    one_each = isinstance(model, Sequence) or (isinstance(model, Model) and model.m0.ndim > 1)
    return list(y) if y.ndim == 3 or (one_each and y.ndim == 2) else [y]


def each_model(model: Model | Sequence[Model], series: int) -> list[Model]:
    """One for each series, from one for all, a list, or the result of `jax.vmap`."""
    models, one_each = as_models(model, series)
    if not one_each:
        return [models] * series
    if isinstance(model, Sequence):
        return list(model)
    return [jax.tree.map(operator.itemgetter(i), models) for i in range(series)]


def _may_drift(model: Model) -> bool:
    """Constant noise needs a far smaller program, where that is known while tracing."""
    discounts = discounts_of(model)
    return not (
        checks.is_printable(discounts) and all(np.all(np.asarray(x) == 1) for x in discounts)
    )


def objective_of(
    build: Callable[[Array], Model | Sequence[Model]], x: Array, batch: list[Inputs]
) -> Objective:
    """A batch's evidence and its gradient. The large program knows no `build`, so fits share it."""
    traced: list[Model] = []

    def moving(x: Array) -> list[Array]:
        moved, fixed = eqx.partition(as_models(build(x), len(batch))[0], checks.is_traced)
        traced[:] = [fixed, jax.tree.map(lambda _: 0, moved)]
        return jax.tree.leaves(moved)

    forward = jax.jit(moving)
    forward(x)
    (fixed, outline), y = traced, np.stack([inputs.y for inputs in batch])
    backward = jax.jit(lambda x, slopes: jax.vjp(forward, x)[1](slopes)[0])
    drifts = _may_drift(eqx.combine(jax.tree.map(lambda _: np.zeros(()), outline), fixed))

    def evaluate(at: np.ndarray) -> tuple[float, np.ndarray]:
        moved = jax.tree.unflatten(jax.tree.structure(outline), forward(at := at.astype(x.dtype)))
        value, slopes = _total(drifts, moved, Inputs(fixed, y, batch[0].settings))
        return float(value), np.asarray(backward(at, jax.tree.leaves(slopes)), float)

    return evaluate


@functools.partial(jit, static=1)
def _total(drifts: bool, moved: Model, rest: Inputs) -> tuple[Array, Model]:
    """Of a batch, with its gradient in the part of the model that is `moved`."""
    one_each = eqx.combine(moved, rest.model).m0.ndim > 1

    @jax.value_and_grad
    def one(moved: Model, fixed: Model, y: Array) -> Array:
        return log_evidence_of(drifts, Inputs(eqx.combine(moved, fixed), y, rest.settings))

    if one_each:
        values, slopes = jax.lax.map(lambda series: one(*series), (moved, rest.model, rest.y))
        return values.sum(), slopes
    found = jax.lax.map(functools.partial(one, moved, rest.model), rest.y)
    return jax.tree.map(lambda leaf: leaf.sum(axis=0), found)
