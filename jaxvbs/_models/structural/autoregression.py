"""The AR part: its stationary law, and its coefficients by maximum likelihood."""

import functools
from typing import Any

import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from ..._core import Known, NoiseModel, bind, cast, checks
from ..._core.algebra import symmetrize
from ..._core.kalman.likelihood import likelihood
from ..._core.marginal.integral import peak_of
from ..._core.noise.law import SIZE_DEVIATION, standard_normal
from ..._runtime.padding import padded, padded_length
from ..._runtime.programs import jit
from .components import autoregression_of
from .model import StructuralModel

PARTIAL_DEVIATION = 1.5
"""Of the prior on the inverse tanh of each partial autocorrelation. It keeps them off ±1."""


def as_coefficients(given: Any, dtype: Any) -> Float[Array, " p"]:
    """If they are not stationary they are refused, or under tracing are NaN."""
    coefficients = checks.as_numbers("ar", given).reshape(-1).astype(dtype)
    (rest, xp), holds = checks.inspectable(coefficients), True
    while len(rest):  # the recursion of Levinson and Durbin, backwards
        holds &= (inside := xp.abs(partial := rest[-1]) < 1)
        rest = (rest[:-1] + partial * rest[:-1][::-1]) / xp.where(inside, 1 - partial**2, 1)
    checks.enforce([checks.Rule(holds, "ar must be stationary. Let the trend take what wanders.")])
    return xp.where(holds, coefficients, np.nan)


def _from_partials(partials: Float[Array, " p"]) -> Float[Array, " p"]:
    coefficients = partials[:0]
    for partial in partials:
        coefficients = jnp.append(coefficients - partial * coefficients[::-1], partial)
    return coefficients


def _states(model: StructuralModel) -> slice:
    own = sorted(set(range(len(model.m0))) - set(model.diffuse or ()))
    return slice(own[0], own[-1] + 1)


def _first_covariance(noise: NoiseModel) -> Float[Array, "d d"]:
    return jnp.array(noise.covariance(noise.init(1)), ndmin=3)[0]


@jit
def with_stationary_start(model: StructuralModel, coefficients: Array) -> StructuralModel:
    """With these coefficients, and their states' stationary law under the first Q."""
    A, own, index = autoregression_of(coefficients).A, _states(model), model.noises.index("ar")
    units = jnp.eye(A.size, dtype=A.dtype)
    cov = symmetrize(jnp.linalg.solve(units - jnp.kron(A, A), units[0]).reshape(A.shape))
    cov *= _first_covariance(model.Q)[index, index].astype(A.dtype)
    return model._with(A=model.A.at[own, own].set(A), P0=model.P0.at[own, own].set(cov))


def estimated(
    model: StructuralModel, default: StructuralModel, y: Float[Array, "T 1"]
) -> tuple[Float[Array, " p"], ...]:
    """The likeliest coefficients under constant Gaussian noise, and factors on the default Q and R.

    A noise that `model` knows stays as it is.
    """
    length = len(y) if checks.is_transformed(y) or model.regressors else padded_length(len(y))
    noises = {name: getattr(model, name) for name in "QR"}
    known = {name: own for name, own in noises.items() if type(own) is Known and own.cov.ndim == 2}
    found = _estimated(
        tuple(known), default._with(**known), y if length == len(y) else padded(y, length)
    )
    message = "The AR part has no likeliest value. Lower its order, or state its coefficients."
    checks.enforce([checks.finite("ar", found[0])._replace(message=message)])
    return found


@functools.partial(jit, static=1)
def _estimated(known: tuple[str, ...], model: StructuralModel, y: Array) -> tuple[Array, ...]:
    own, model = _states(model), cast(model, y.dtype)
    order = own.stop - own.start
    counts = [getattr(model, name).shape[-1] * (name not in known) for name in "QR"]

    def parameters(z: Array) -> tuple[Array, ...]:
        partials, *logs = jnp.split(z, [order, order + counts[0]])
        factors = (jnp.exp(log) if len(log) else jnp.ones(1, z.dtype) for log in logs)
        return _from_partials(jnp.tanh(partials)), *factors

    def height(z: Array, data: tuple[StructuralModel, Array]) -> Array:
        (model, y), (coefficients, q, r) = data, parameters(z)
        Q, R = _first_covariance(model.Q) * q[None], _first_covariance(model.R) * r[None]
        model = with_stationary_start(model._with(Q=Known(Q), R=Known(R)), coefficients)
        # The wide P0 of the other states serves as well as a flat prior, at half the cost.
        problem = bind(model._with(diffuse=None), y)
        deviations = np.repeat([PARTIAL_DEVIATION, SIZE_DEVIATION], [order, sum(counts)])
        prior = standard_normal(z / deviations.astype(z.dtype))
        return prior + likelihood(problem.given(problem.initial()))[0]

    start = jnp.zeros(order + sum(counts), y.dtype).at[0].set(0.7)
    return parameters(peak_of(height, (model, y), start)[0])
