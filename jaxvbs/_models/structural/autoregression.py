"""The AR part of a structural model: its stationary start, and the estimate of its coefficients.

With the companion matrix A of the coefficients φ, and the variance q of the noise in the first
state, the stationary covariance of the states solves

    P = A P Aᵀ + q e₁ e₁ᵀ

The process is stationary exactly if all its partial autocorrelations κ_j lie within (-1, 1). The
recursion of Levinson and Durbin turns them into the coefficients, one order at a time:

    φ⁽ʲ⁾ = (φ⁽ʲ⁻¹⁾ - κ_j reversed(φ⁽ʲ⁻¹⁾), κ_j)

So the search for the coefficients runs over artanh κ, in which every point is stationary. It finds
the peak of the likelihood under constant Gaussian noise, times weak normal priors.
"""

import functools
from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from jax.typing import DTypeLike
from jaxtyping import Array, ArrayLike, Float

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
"""The prior's standard deviation of each artanh κ. It keeps the κ off ±1."""

FIRST_PARTIAL_START = 0.7
"""The search starts with this artanh κ_1, which is a κ_1 of 0.6, and all else at zero.

With no autocorrelation, the AR part could not be told from the white noise.
"""


class AutoregressionFit(NamedTuple):
    """The AR coefficients, with the sizes of the noise that go with them.

    Attributes:
        coefficients: φ.
        Q_factors: A factor on each variance of the default Q, or a single 1 if Q is known.
        R_factor: The factor on the default R, or 1 if R is known.
    """

    coefficients: Float[Array, " p"]
    Q_factors: Float[Array, " #nw"]
    R_factor: Float[Array, " 1"]


def as_coefficients(given: ArrayLike, dtype: DTypeLike) -> Float[Array, " p"]:
    """Return the coefficients that the user stated, as a vector.

    If they are not stationary they are refused, or under tracing become NaN.
    """
    coefficients = checks.as_numbers("ar", given).reshape(-1).astype(dtype)
    phi, xp = checks.namespace_without_gradient(coefficients)
    is_stationary = True
    while len(phi):  # the recursion of Levinson and Durbin, from the highest order down
        partial = phi[-1]
        is_inside = xp.abs(partial) < 1
        is_stationary &= is_inside
        phi = (phi[:-1] + partial * phi[:-1][::-1]) / xp.where(is_inside, 1 - partial**2, 1)
    message = "ar must be stationary. Let the trend take what wanders."
    checks.enforce([checks.Rule(is_stationary, message)])
    return xp.where(is_stationary, coefficients, np.nan)


def _from_partials(partials: Float[Array, " p"]) -> Float[Array, " p"]:
    """Return the coefficients that have these partial autocorrelations."""
    coefficients = partials[:0]
    for partial in partials:
        coefficients = jnp.append(coefficients - partial * coefficients[::-1], partial)
    return coefficients


def _ar_states(model: StructuralModel) -> slice:
    """Return the states of the AR part, which are the only ones that are not diffuse."""
    states = sorted(set(range(len(model.m0))) - set(model.diffuse or ()))
    return slice(states[0], states[-1] + 1)


def _first_covariance(noise: NoiseModel) -> Float[Array, "d d"]:
    """Return the covariance at the first step, before anything is learned."""
    return jnp.array(noise.covariance(noise.init(1)), ndmin=3)[0]


@jit
def with_stationary_start(
    model: StructuralModel, coefficients: Float[Array | np.ndarray, " p"]
) -> StructuralModel:
    """Return the model with these coefficients in A, and their stationary covariance in P0.

    That covariance is under the first Q. It comes from (I - A ⊗ A) vec P = q vec(e₁ e₁ᵀ).
    """
    A = jnp.asarray(autoregression_of(coefficients).A)
    states = _ar_states(model)
    entry = model.noises.index("ar")
    identity = jnp.eye(A.size, dtype=A.dtype)
    flat_cov = jnp.linalg.solve(identity - jnp.kron(A, A), identity[0])
    unit_cov = symmetrize(flat_cov.reshape(A.shape))
    cov = unit_cov * _first_covariance(model.Q)[entry, entry].astype(A.dtype)
    return model._with(A=model.A.at[states, states].set(A), P0=model.P0.at[states, states].set(cov))


def fit_autoregression(
    model: StructuralModel, default: StructuralModel, y: Float[Array, "T 1"]
) -> AutoregressionFit:
    """Return the likeliest coefficients under constant Gaussian noise, and the sizes of that noise.

    Args:
        model: The model with the user's Q and R. Either stays as it is if it is known and constant.
        default: The same model with the default Q and R, whose sizes are fitted otherwise.
        y: The measurements.
    """
    known_noises = {}
    for name, noise in (("Q", model.Q), ("R", model.R)):
        if type(noise) is Known and noise.cov.ndim == 2:
            known_noises[name] = noise
    # Padding lets many lengths share a program. It is done in NumPy, and regressors fix the length.
    can_pad = not (checks.is_transformed(y) or model.regressors)
    length = padded_length(len(y)) if can_pad else len(y)
    padded_y = y if length == len(y) else padded(y, length)
    fit = _likeliest_fit(tuple(known_noises), default._with(**known_noises), padded_y)
    message = "The AR part has no likeliest value. Lower its order, or state its coefficients."
    checks.enforce([checks.finite("ar", fit.coefficients)._replace(message=message)])
    return fit


@functools.partial(jit, static=1)
def _likeliest_fit(
    known_names: tuple[str, ...], model: StructuralModel, y: Float[Array, "T 1"]
) -> AutoregressionFit:
    """Return the fit at the peak of the posterior density, or NaN if none is found.

    The search is over z: artanh κ, and then the log of a factor on each variance of Q and of R,
    but for a noise that is among `known_names`.
    """
    states = _ar_states(model)
    order = states.stop - states.start
    model = cast(model, y.dtype)
    Q_count = 0 if "Q" in known_names else model.Q.shape[-1]
    R_count = 0 if "R" in known_names else model.R.shape[-1]
    prior_deviations = np.repeat([PARTIAL_DEVIATION, SIZE_DEVIATION], [order, Q_count + R_count])

    def fit_at(z: Float[Array, " n"]) -> AutoregressionFit:
        artanh_partials, Q_logs, R_logs = jnp.split(z, [order, order + Q_count])
        return AutoregressionFit(
            coefficients=_from_partials(jnp.tanh(artanh_partials)),
            Q_factors=jnp.exp(Q_logs) if Q_count else jnp.ones(1, z.dtype),
            R_factor=jnp.exp(R_logs) if R_count else jnp.ones(1, z.dtype),
        )

    def log_density(z: Float[Array, " n"], data: tuple[StructuralModel, Array]) -> Float[Array, ""]:
        # The model and y come as an argument, as `peak_of` stops their gradient during its search.
        nominal_model, measurements = data
        fit = fit_at(z)
        Q = _first_covariance(nominal_model.Q) * fit.Q_factors[None]
        R = _first_covariance(nominal_model.R) * fit.R_factor[None]
        candidate = nominal_model._with(Q=Known(Q), R=Known(R))
        candidate = with_stationary_start(candidate, fit.coefficients)
        # The wide P0 of the other states serves as well as a flat prior, at half the cost.
        problem = bind(candidate._with(diffuse=None), measurements)
        log_prior = standard_normal(z / prior_deviations.astype(z.dtype))
        log_likelihood, _ = likelihood(problem.given(problem.initial()))
        return log_prior + log_likelihood

    start = jnp.zeros(order + Q_count + R_count, y.dtype).at[0].set(FIRST_PARTIAL_START)
    peak, _ = peak_of(log_density, (model, y), start)
    return fit_at(peak)
