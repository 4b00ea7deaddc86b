"""One Kalman update under Student-t noises, and the density of its measurement.

A heavy-tailed group of entries has the covariance Σ / u, where the weight u is gamma with a mean of
1 and the shape ν / 2. Given u, the update is the Gaussian one. So

    p(y) = ∫ p(y | u) p(u) du,

which is found by the midpoint rule in log u. After the update, the state is a mixture with one
Gaussian for each node. It is reduced to its mean and covariance (Maybeck, 1982):

    m = E[m(u) | y],    P = E[P(u) | y] + Cov[m(u) | y].

The groups of R are taken in one after another. With heavy tails in Q too, all of that is done for
each node of Q's weight.
"""

import functools
from collections.abc import Callable
from typing import Generic, NamedTuple, TypeVar

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jax.typing import DTypeLike
from jaxtyping import Array, Bool, Float, Shaped

from ..algebra import dot, fortify, outer, restricted_inverse, symmetrize
from ..kalman.filter import Innovation, Moments, log_density, update
from ..kalman.system import Steps
from ..noise.law import NoiseLaw
from ..noise.weights import WeightLikelihood, log_weight_density, quadrature_range, spectral_moments

NODES = 24
"""Of the quadrature over one weight. With `DEPTH`, this gives each step's density some six digits.
It needs so many because its errors add up over the series."""

DEPTH = 14.0
"""The nodes cover the range in which the posterior log-density of log u is within this much of its
peak. exp(-14) is about a millionth."""

Filtered = tuple[Moments, Float[Array, ""]]
"""The moments of the state after a measurement, and the log-density of that measurement."""

Component = TypeVar("Component")


class _Mixture(NamedTuple, Generic[Component]):
    """The result of the quadrature over one weight u."""

    components: Component  # what the update gives at each node, along a leading axis
    probabilities: Float[Array, " nodes"]  # of each node, given the measurement
    log_u: Float[Array, " nodes"]
    log_density: Float[Array, ""]  # of the measurement

    def mean(self, values: Float[Array, "nodes *shape"]) -> Float[Array, "*shape"]:
        probabilities = self.probabilities.reshape(-1, *[1] * (values.ndim - 1))
        return jnp.sum(probabilities * values, axis=0)

    def covariance(self, vectors: Float[Array, "nodes n"]) -> Float[Array, "n n"]:
        centred = vectors - self.mean(vectors)[None]
        return self.mean(outer(centred, centred))


def membership(
    groups: tuple[tuple[int, ...], ...], entry_count: int, dtype: DTypeLike = bool
) -> Shaped[np.ndarray, "groups entries"]:
    """Return a row for each group, which is 1 in the group's entries and 0 elsewhere."""
    entries = np.arange(entry_count)
    rows = [np.isin(entries, group) for group in groups]
    return np.array(rows, dtype).reshape(-1, entry_count)


def add_noise_and_update(moments: Moments, step: Steps, Q: NoiseLaw, R: NoiseLaw) -> Filtered:
    """Add the step's process noise to the state, and take in its measurement.

    If Q has several heavy-tailed groups, their weights are taken in turn. Each but the last is
    integrated out for the density alone, and is then held at its typical value, exp E[log u | y].
    The last one gives the state's mixture.
    """
    m, P = moments

    def update_under(Q_cov: Array) -> Filtered:
        return _update_by_groups((m, fortify(P + step.GQGt(Q_cov))), step, R)

    def update_at_weight(Q_cov: Array, is_member: np.ndarray, u: Array) -> Filtered:
        return update_under(_divided_by_weight(Q_cov, is_member, u))

    Q_cov = step.Q
    # What integrating over the earlier weights adds to the log-density, beside holding them.
    log_correction = jnp.zeros((), step.y.dtype)
    members = membership(Q.heavy, Q_cov.shape[-1])
    for index, (is_member, dof) in enumerate(zip(members, Q.dof, strict=True)):
        spectrum = _process_spectrum(moments, step, Q_cov, is_member)
        update_at = functools.partial(update_at_weight, Q_cov, is_member)
        mixture = _over_weight(update_at, spectrum, dof, has_rivals=bool(R.heavy))
        if index == len(members) - 1:
            means, covs = mixture.components
            filtered = mixture.mean(means), mixture.mean(covs) + mixture.covariance(means)
            return filtered, log_correction + mixture.log_density
        typical_weight = jnp.exp(mixture.mean(mixture.log_u))
        Q_cov = _divided_by_weight(Q_cov, is_member, typical_weight)
        _, held_log_density = update_under(Q_cov)
        log_correction += mixture.log_density - held_log_density
    return update_under(Q_cov)  # Q is Gaussian


def _divided_by_weight(
    cov: Float[Array, "d d"], is_member: Bool[np.ndarray, " d"], u: Float[Array, ""]
) -> Float[Array, "d d"]:
    """Return the covariance of the noise after one group's entries are divided by √u."""
    factors = jnp.where(is_member, lax.rsqrt(u), 1)
    return cov * outer(factors, factors)


def _process_spectrum(
    moments: Moments, step: Steps, Q_cov: Float[Array, "nw nw"], is_member: Bool[np.ndarray, " nw"]
) -> Float[Array, " 4"]:
    """Return the `spectral_moments` of one group's process noise, after a Gaussian update."""
    m, P = moments
    _, innovation = update((m, P + step.GQGt(Q_cov)), step)
    r = dot(step.C.T, innovation.F_inverse, innovation.v)
    N = dot(step.C.T, innovation.F_inverse, step.C)
    # The second term takes away the part of a `Diffusion` that Q does not scale.
    group_cov = step.GQGt(Q_cov * np.outer(is_member, is_member)) - step.GQGt(0 * Q_cov)
    return spectral_moments(r, N, group_cov)


def _update_by_groups(moments: Moments, step: Steps, R: NoiseLaw) -> Filtered:
    """Take in the Gaussian entries of y together, and then each heavy-tailed group in turn."""
    total_log_density = jnp.zeros((), step.y.dtype)
    is_gaussian = ~membership(R.heavy, step.R.shape[-1]).any(axis=0)
    if is_gaussian.any():
        observed = step.observed & is_gaussian
        moments, innovation = update(moments, step._replace(observed=observed))
        total_log_density = log_density(innovation, observed)
    for group, dof in zip(R.heavy, R.dof, strict=True):
        moments, group_log_density = _student_t_update(moments, _only_sensors(step, group), dof)
        total_log_density += group_log_density
    return moments, total_log_density


def _only_sensors(step: Steps, group: tuple[int, ...]) -> Steps:
    """Return the step with only these entries of y."""
    # Index arrays are slow in a scan's body, so neighbouring entries are taken by a slice.
    is_contiguous = np.all(np.diff(group) == 1)
    rows = slice(group[0], group[-1] + 1) if is_contiguous else np.array(group)
    return step._replace(
        C=step.C[rows], y=step.y[rows], observed=step.observed[rows], R=step.R[rows][:, rows]
    )


def _student_t_update(moments: Moments, step: Steps, dof: Float[Array, ""]) -> Filtered:
    """Take in a measurement whose entries share one weight u, and have the scale matrix R.

    With F = C P Cᵀ + R / u, r = F⁻¹ v and N = F⁻¹, the mixture has the moments

        m + P Cᵀ E[r],    P - P Cᵀ E[N] C P + P Cᵀ Cov[r] C P.

    The first two terms of that covariance are those of one Gaussian update, under the covariance
    E[N]⁻¹ E[N / u] R. So the nodes need only r and N, and the one update is in Joseph's form.
    """
    m, P = moments
    CP = dot(step.C, P)
    v = step.y - dot(step.C, m)
    CPCt = dot(CP, step.C.T)

    def at_weight(u: Array) -> tuple[tuple[Array, Array, Array], Array]:
        """Return r, N and N / u, and the log-density of the measurement."""
        F = fortify(CPCt + step.R / u)
        N = restricted_inverse(F, step.observed)
        gaussian_log_density = log_density(Innovation(v, F, N, CP), step.observed)
        return (dot(N, v), N, N / u), gaussian_log_density

    (gaussian_r, gaussian_N, _), _ = at_weight(jnp.ones_like(dof))
    mixture = _over_weight(at_weight, spectral_moments(gaussian_r, gaussian_N, step.R), dof)
    r, N, N_over_u = mixture.components

    effective_F = restricted_inverse(mixture.mean(N), step.observed)
    effective_R = symmetrize(dot(effective_F, mixture.mean(N_over_u), step.R))
    (_, mean_P), _ = update(moments, step._replace(R=effective_R))
    filtered_m = m + dot(CP.T, mixture.mean(r))
    filtered_P = mean_P + dot(CP.T, mixture.covariance(r), CP)
    return (filtered_m, filtered_P), mixture.log_density


def _over_weight(
    at_weight: Callable[[Array], tuple[Component, Array]],
    spectrum: Float[Array, " 4"],
    dof: Float[Array, ""],
    *,
    has_rivals: bool = False,
) -> _Mixture[Component]:
    """Integrate over one weight u, on `NODES` nodes that are evenly spaced in log u.

    Args:
        at_weight: For one u, it returns the mixture's component and log p(y | u).
        spectrum: The `spectral_moments` of the noise at u = 1. They say where the nodes go.
        dof: The degrees of freedom ν.
        has_rivals: Whether the weight of another noise may explain a large error. This weight need
            not be small then, so the nodes reach as high as they would with no error at all.
    """
    likelihood = WeightLikelihood.of(jnp.ones_like(dof), spectrum)
    low, high, _ = quadrature_range(likelihood, dof, DEPTH)
    if has_rivals:
        unsurprised = likelihood._replace(surprise=0 * likelihood.surprise)
        _, high, _ = quadrature_range(unsurprised, dof, DEPTH)
    spacing = (high - low) / NODES
    log_u = low + spacing * (np.arange(NODES) + 0.5).astype(spacing.dtype)

    components, log_likelihoods = jax.vmap(at_weight)(jnp.exp(log_u))
    log_joints = log_likelihoods + log_weight_density(log_u, dof)
    peak = lax.stop_gradient(log_joints.max())
    masses = jnp.exp(log_joints - peak)
    return _Mixture(
        components,
        probabilities=masses / masses.sum(),
        log_u=log_u,
        log_density=peak + jnp.log(masses.sum() * spacing),
    )
