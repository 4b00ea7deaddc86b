"""Inputs of C that are NaN where y is missing, such as the place of a landmark out of sight.

Such a NaN is allowed if no measured value depends on it. This module checks that, and replaces the
NaN by a harmless number before the function C is linearised.
"""

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, Bool, Float, PyTree

from .. import checks
from ..kalman.nonlinear import evaluate
from .model import Model


def filled(inputs: PyTree[Array]) -> PyTree[Array]:
    """Return the inputs with each NaN replaced by its entry's mean over time, or else by 1.

    No measurement reads those values, but a NaN would still reach every derivative.
    """

    def fill(leaf: Array) -> Array:
        if not jnp.issubdtype(leaf.dtype, jnp.floating):
            return leaf
        typical = jnp.nan_to_num(jnp.nanmean(leaf, axis=0, keepdims=True), nan=1)
        return jnp.where(jnp.isnan(leaf), lax.stop_gradient(typical), leaf)

    return jax.tree.map(fill, inputs)


def absent_inputs_are_unread(model: Model, y: Float[Array, "T ny"]) -> checks.Rule:
    """Return the rule that no measured entry of y depends on a NaN in `C_inputs`."""
    message = (
        "C_inputs holds NaN in row {}, and a value of y in that row depends on it. Give that "
        "input, or mark the value as missing with NaN."
    )
    leaves = jax.tree.leaves(model.C_inputs)
    may_hold_nan = checks.is_traced(leaves) or any(np.isnan(leaf).any() for leaf in leaves)
    if not may_hold_nan:
        return checks.Rule(True, message)
    if checks.is_transformed((model, y)):
        return checks.Rule(lambda: _rows_that_are_sound(model, y).all(), message)
    return checks.every(_rows_that_are_sound(model, y), message)


@jax.jit
def _rows_that_are_sound(model: Model, y: Float[Array, "T ny"]) -> Bool[Array, " T"]:
    """Return, for each row, whether filled inputs give the same C(m0) where y is measured."""
    model = lax.stop_gradient(model)._as_built()
    measure = jax.vmap(lambda inputs: evaluate(model.C, model.m0, inputs))
    as_given = measure(model.C_inputs)
    as_filled = measure(filled(model.C_inputs))
    is_same = jnp.isclose(as_given, as_filled, atol=0, equal_nan=True)
    return (is_same | jnp.isnan(y)).all(axis=1)
