"""The posterior under the learned update: one last pass for each column, in the user's units.

The pass smooths the states (x, v, e) of `system.py` under the noise that the sweeps found. Each
Gauss-Markov error that the user stated adds one more state. The result then becomes a `Posterior`
of the same form as the paper's iteration gives:

- The states are x and v of each column. Their covariance is widened as the network's report says,
  and the columns are independent.
- Q and R are inverse Wisharts that have about the reported medians and spreads.
- e and the stated errors are the posterior's Gauss-Markov errors.
"""

import functools
from typing import TYPE_CHECKING, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Float, PRNGKeyArray

from ..._core import SEQUENTIAL, LastingError, NoisePosterior, Posterior, Status, TimeLoop, cast
from ..._core.algebra import block_diagonal, diagonal, outer, safe_sqrt, side_by_side
from ..._core.kalman.filter import Moments
from ..._core.kalman.likelihood import likelihood
from ..._core.kalman.states import sample_deviations, smooth_states
from ..._core.kalman.system import System
from ..._core.smoother.conclusion import Row
from ..._core.smoother.model_parts import timescales_of
from ..._core.smoother.posterior import LastingPosterior
from .layers import row_weights
from .network import SWEEPS
from .sweeps import Findings, final_system
from .system import VAGUE

if TYPE_CHECKING:
    from ..auto import AutoModel

FAINT_FRACTION = 0.1
"""This fraction of R is taken off the coloured error's variance before that is reported.

The network cannot say that a coloured error is absent. For an absent one, it says less than this.
"""

LEARNED_STATES = 3
"""x, v and e. The stated errors come after them."""


class ColumnSmoother(NamedTuple):
    """All that the last pass needs. Its methods are for one column, and are called under `vmap`.

    Attributes:
        findings: What the sweeps found.
        observed: Which rows have a measurement.
        dt: The time from each row to the next, in the unit of the times.
        stds: The deviation of each Gauss-Markov error that was stated, in the unit of y.
        timescales: Their timescales, in the unit of the times.
        smoothness: The factor on the span that is smoothed over.
        loop: How to loop over time.
    """

    findings: Findings
    observed: Bool[Array, "*ny T"]
    dt: Float[Array, "*ny T-1"]
    stds: Float[Array, "*ny errors"]
    timescales: Float[Array, "*ny errors"]
    smoothness: Float[Array, "*ny"]
    loop: TimeLoop = SEQUENTIAL

    @classmethod
    def for_each_column(
        cls,
        model: "AutoModel",
        findings: Findings,
        observed: Bool[Array, "T ny"],
        dt: Float[Array, "*K"],
    ) -> "ColumnSmoother":
        """Return the smoothers of all columns, along a leading axis."""
        steps, ny = observed.shape
        dtype = findings.origin.dtype
        all_stds = [jnp.broadcast_to(jnp.asarray(error.std), ny) for error in model.lasting]
        # The model's first error only keeps a place for e, so it is left out.
        stds = jnp.array(all_stds, dtype)[1:].T
        timescales = timescales_of(model, dtype)[1:].T
        dt_by_column = jnp.broadcast_to(dt, (ny, steps - 1))
        smoothness = jnp.full(ny, model.smoothness, dtype)
        return cls(findings, observed.T, dt_by_column, stds, timescales, smoothness)

    def states(self) -> tuple[Float[Array, "T n"], Float[Array, "T n n"], Float[Array, " T"]]:
        """Return the states' means and widened covariances, in the user's units.

        The third result is the variance of their sum in y, which is x plus the errors.
        """
        mean, cov, widened_cov = self._moments()
        units = self._units
        C = 1 - np.eye(len(units), dtype=mean.dtype)[1]  # It measures every state but v.
        measured_variance = jnp.sum(cov * np.outer(C, C)[None], axis=(1, 2)) * units[0] ** 2
        users_mean = (mean * units[None]).at[:, 0].add(self.findings.origin)
        return users_mean, widened_cov * outer(units, units)[None], measured_variance

    def likelihood(self) -> tuple[Float[Array, ""], Float[Array, " T"]]:
        """Return the log-likelihood of the column in the unit of y, and its standardised residuals.

        Both are under the noise as it was learned, whatever smoothness was asked for.
        """
        unitless, residuals = likelihood(self._system(smoothness=1.0))
        count = self.observed.sum(dtype=residuals.dtype)
        return unitless - count * jnp.log(self.findings.roughness), residuals[:, 0]

    def deviations(self, keys: PRNGKeyArray) -> Float[Array, "samples T 2"]:
        """Return a sample of the path of x and v, less its mean, for each key.

        The samples have the widened variances. The smoother's paths are scaled to all of those but
        the slow error's, and that error is drawn once for each path.
        """
        log_slow = self.findings.report.slow
        path_keys, error_keys = jax.vmap(jax.random.split, out_axes=1)(keys)
        paths = sample_deviations(self._system(self.smoothness), path_keys)[..., :2]
        draw_normal = functools.partial(jax.random.normal, dtype=paths.dtype)
        slow_draws = jax.vmap(draw_normal)(error_keys)

        _, cov, widened_cov = self._moments()
        variances = diagonal(cov)[:, :2]
        widened_variances = diagonal(widened_cov)[:, :2]
        without_slow = widened_variances.at[:, 0].add(-jnp.exp(log_slow))
        paths *= safe_sqrt(without_slow / variances)[None]
        slow_errors = outer(slow_draws, jnp.exp(log_slow / 2))
        return paths.at[..., 0].add(slow_errors) * self._units[None, None, :2]

    @property
    def _units(self) -> Float[Array, " n"]:
        """The unit of each state: the roughness, and for v the roughness over the period."""
        ones = jnp.ones(LEARNED_STATES + len(self.stds), self.dt.dtype)
        return self.findings.roughness * ones.at[1].set(1 / self.findings.period)

    def _system(self, smoothness: Float[Array, ""] | float) -> System:
        """Return the column's system at this smoothness, with the stated errors."""
        learned = self.findings.noise
        noise = learned._replace(
            # Data that show no noise would not be smoothed, whatever smoothness was asked for. So
            # above a smoothness of 1, part of their roughness counts as noise.
            white=jnp.maximum(learned.white, 1 - smoothness**-2),
            # For motion of order n, the span goes as the intensity to the power -1 / 2n.
            level=learned.level / smoothness**2,
            velocity=learned.velocity / smoothness**4,
        )
        system = final_system(self.findings._replace(noise=noise), self.dt, self.observed)
        system = system._replace(loop=self.loop)
        return self._with_stated_errors(system) if len(self.stds) else system

    def _with_stated_errors(self, system: System) -> System:
        variances = (self.stds / self.findings.roughness) ** 2
        Q = block_diagonal(system.steps.Q, jnp.diag(variances))
        # The prior of x must stay vague beside these errors too.
        system = system._replace(P0=system.P0.at[0, 0].add(VAGUE * variances.sum()))
        decays = outer(jnp.append(self.dt, 0), 1 / self.timescales)
        system = system.with_gauss_markov_errors(decays)
        return system.with_noise(Q, system.steps.R).stationary(len(variances))

    def _moments(self) -> tuple[Float[Array, "T n"], Float[Array, "T n n"], Float[Array, "T n n"]]:
        """Return the smoother's means, covariances and widened covariances, with no units."""
        mean, cov = smooth_states(self._system(self.smoothness))
        if not len(self.stds):
            return mean, cov, self.findings.report.widened(cov)
        # The network widens only what it knows of, and not what the stated errors add. So a second
        # pass finds what it would add without them.
        without_stated = self._replace(stds=self.stds[:0], timescales=self.timescales[:0])
        _, plain_cov, widened_plain_cov = without_stated._moments()
        widening = widened_plain_cov - plain_cov
        return mean, cov, cov.at[:, :LEARNED_STATES, :LEARNED_STATES].add(widening)


def conclude(
    model: "AutoModel",
    observed: Bool[Array, "T ny"],
    findings: Findings,
    loop: TimeLoop,
    last: Row = -1,
) -> Posterior:
    """Return the posterior, from each column's findings.

    `last` is the last row before any padding.
    """
    dtype = findings.origin.dtype
    model = cast(model, dtype)
    findings = _with_prior_if_empty(findings, model, has_values=observed.any(axis=0))
    smoothers = ColumnSmoother.for_each_column(model, findings, observed, model._time_steps(dtype))
    smoothers = smoothers._replace(loop=loop)
    means, covs, measured_variances = jax.vmap(ColumnSmoother.states)(smoothers)
    log_likelihoods, residuals = jax.vmap(ColumnSmoother.likelihood)(smoothers)
    mean, cov = positions_and_velocities(means, covs)
    Q, R = _noise_posteriors(findings, observed)

    stated_errors = map(LastingError, smoothers.stds.T, smoothers.timescales.T)
    lasting = LastingPosterior(
        mean=means[..., 2:].sum(axis=-1).T,
        errors=(_coloured_error(findings, observed), *stated_errors),
        _measured_cov=_diagonal_matrices(measured_variances.T),
        _last=_in_order_of_model(means[:, last], covs[:, last]),
    )

    results = mean, cov, Q.mean, R.mean, log_likelihoods
    is_finite = jnp.stack([jnp.isfinite(result).all() for result in results]).all()
    status = jnp.where(is_finite, jnp.int32(Status.CONVERGED), jnp.int32(Status.NOT_FINITE))
    return Posterior(
        mean=mean,
        cov=cov,
        Q=Q,
        R=R,
        log_likelihood=log_likelihoods.sum(),
        iterations=jnp.int32(SWEEPS),
        status=status,
        observed=observed,
        _residuals=residuals.T,
        lasting=lasting,
        _findings=findings,
    )


def positions_and_velocities(
    means: Float[Array, "ny T n"], covs: Float[Array, "ny T n n"]
) -> Moments:
    """Return the moments of the model's states (x, vx, y, vy, …), from those of each column."""
    return side_by_side(means[..., :2], covs[..., :2, :2])


def _with_prior_if_empty(
    findings: Findings, model: "AutoModel", has_values: Bool[Array, " ny"]
) -> Findings:
    """Return the findings, in which an empty column has its origin and unit from m0 and P0."""
    return findings._replace(
        origin=jnp.where(has_values[:, None], findings.origin, model.m0[::2, None]),
        roughness=jnp.where(has_values, findings.roughness, safe_sqrt(jnp.diag(model.P0)[::2])),
    )


def _in_order_of_model(means: Float[Array, "ny n"], covs: Float[Array, "ny n n"]) -> Moments:
    """Return one row's joint moments, ordered as in any model with Gauss-Markov errors.

    x and v of all columns come first, and then each error for all columns.
    """
    mean, cov = side_by_side(means, covs)
    places = np.arange(means.size).reshape(means.shape)
    order = np.append(places[:, :2], places[:, 2:].T)
    return mean[order], cov[order][:, order]


def _diagonal_matrices(variances: Float[Array, "T d"]) -> Float[Array, "T d d"]:
    return variances[:, None] * np.eye(variances.shape[1], dtype=variances.dtype)[None]


def _noise_posteriors(
    findings: Findings, observed: Bool[Array, "T ny"]
) -> tuple[NoisePosterior, NoisePosterior]:
    """Return Q and R in the user's units, from the network's report on each column.

    A posterior has one dof for each step and one for its tails, so those are pooled over columns.
    """
    report = findings.report
    # Q is the intensity of a white acceleration, whose unit is length² / time³. The model has an
    # entry for x and one for v, and both get it.
    root_of_Q_unit = findings.roughness / findings.period**1.5
    Q_medians = (jnp.exp(report.Q.T) * root_of_Q_unit[None] ** 2).repeat(2, axis=1)
    R_medians = jnp.exp(report.R.T) * findings.roughness[None] ** 2
    spreads = jnp.exp(report.spreads).mean(axis=0)
    weights = row_weights(report.outlier.T, observed)
    tail_dof = 2 / jnp.mean(jax.nn.sigmoid(report.tail))
    Q = _inverse_wishart(Q_medians[:-1], spreads[:-1, 0])
    R = _inverse_wishart(R_medians, spreads[:, 1], weights, tail_dof)
    return Q, R


def _inverse_wishart(
    medians: Float[Array, "T d"],
    spread: Float[Array, " T"],
    weights: Float[Array, " T"] | None = None,
    tail_dof: Float[Array, ""] | None = None,
) -> NoisePosterior:
    """Return the posterior whose variances have about these medians, and logs of this variance.

    Each variance is inverse gamma. With the shape a and the scale b,

        variance of its log ≈ 1 / (a - 1/2),    median ≈ b / (a - 1/3),    mean = b / (a - 1).

    The shape is kept smoothly above 1.5, so that the mean exists.
    """
    shape = jnp.sqrt((1 / spread + 0.5) ** 2 + 2)
    median = _diagonal_matrices(medians)
    mean = median * ((shape - 1 / 3) / (shape - 1))[:, None, None]
    if weights is None:
        weights = jnp.ones_like(shape)
    dof = 2 * (shape + medians.shape[1])
    return NoisePosterior(mean=mean, effective=median, dof=dof, weights=weights, tail_dof=tail_dof)


def _coloured_error(findings: Findings, observed: Bool[Array, "T ny"]) -> LastingError:
    """Return the Gauss-Markov error that the network found. Its size is zero if it is faint."""
    report = findings.report
    count = jnp.maximum(observed.sum(axis=0), 1).astype(findings.origin.dtype)
    typical_R = jnp.exp(jnp.where(observed, report.R.T, 0).sum(axis=0) / count)
    variance = jnp.maximum(jnp.exp(report.lasting) - FAINT_FRACTION * typical_R, 0)
    std = safe_sqrt(variance) * findings.roughness
    return LastingError(std, jnp.exp(report.timescale) * findings.period)
