"""The posterior under the learned update: one last pass for each column, in the user's units."""

import functools
from typing import Any, NamedTuple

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
from ..._core.smoother.posterior import LastingPosterior
from ..._core.smoother.problem import timescales_of
from .layers import weight_of
from .network import SWEEPS
from .sweeps import Findings, final_system
from .system import VAGUE

FAINT = 0.1
"""Of R. The network cannot say that a coloured error is absent, and says less than this."""


class Columns(NamedTuple):
    """Each field has a leading axis of columns. The methods are for one."""

    found: Findings
    observed: Bool[Array, "*ny T"]
    dt: Float[Array, "*ny T-1"]
    stds: Float[Array, "*ny errors"]  # of the Gauss-Markov errors that were stated
    timescales: Float[Array, "*ny errors"]
    smoothness: Float[Array, "*ny"]
    loop: TimeLoop = SEQUENTIAL

    @classmethod
    def of(cls, model: Any, found: Findings, observed: Array, dt: Array) -> "Columns":
        (steps, ny), dtype = observed.shape, found.origin.dtype
        stds = jnp.array([jnp.broadcast_to(jnp.asarray(e.std), ny) for e in model.lasting], dtype)
        stated = stds[1:].T, timescales_of(model, dtype)[1:].T
        dt, smoothness = (
            jnp.broadcast_to(dt, (ny, steps - 1)),
            jnp.full(ny, model.smoothness, dtype),
        )
        return cls(found, observed.T, dt, *stated, smoothness)

    @property
    def units(self) -> Float[Array, " n"]:
        """Of x, v, the coloured error and the stated ones."""
        ones = jnp.ones(3 + len(self.stds), self.dt.dtype)
        return self.found.roughness * ones.at[1].set(1 / self.found.period)

    def system(self, smoothness: Any) -> System:
        noise = self.found.noise
        noise = noise._replace(
            # Asked to smooth what shows no noise, the roughness has to stand in for it.
            white=jnp.maximum(noise.white, 1 - smoothness**-2),
            level=noise.level / smoothness**2,
            velocity=noise.velocity / smoothness**4,
        )
        system = final_system(self.found._replace(noise=noise), self.dt, self.observed)
        system = system._replace(loop=self.loop)
        if not len(self.stds):
            return system
        variances = (self.stds / self.found.roughness) ** 2
        Q = block_diagonal(system.steps.Q, jnp.diag(variances))
        system = system._replace(P0=system.P0.at[0, 0].add(VAGUE * variances.sum()))
        system = system.with_gauss_markov_errors(outer(jnp.append(self.dt, 0), 1 / self.timescales))
        return system.with_noise(Q, system.steps.R).stationary(len(variances))

    def moments(self) -> tuple[Array, Array, Array]:
        """The smoother's means and covariances, and the covariances that are reported."""
        mean, cov = smooth_states(self.system(self.smoothness))
        if not len(self.stds):
            return mean, cov, self.found.report.widened(cov)
        # The network widens only what it knows of, and not what stated errors add.
        unstated = self._replace(stds=self.stds[:0], timescales=self.timescales[:0])
        _, own, widened = unstated.moments()
        return mean, cov, cov.at[:, :3, :3].add(widened - own)

    def states(self) -> tuple[Array, Array, Float[Array, " T"]]:
        """Their means and covariances, and the variance of their sum in y."""
        (mean, cov, widened), units = self.moments(), self.units
        C = 1 - np.eye(len(units), dtype=mean.dtype)[1]
        measured = jnp.sum(cov * np.outer(C, C)[None], axis=(1, 2)) * units[0] ** 2
        mean = (mean * units[None]).at[:, 0].add(self.found.origin)
        return mean, widened * outer(units, units)[None], measured

    def likelihood(self) -> tuple[Float[Array, ""], Float[Array, " T"]]:
        total, z = likelihood(self.system(1.0))
        return total - self.observed.sum(dtype=z.dtype) * jnp.log(self.found.roughness), z[:, 0]

    def deviations(self, keys: PRNGKeyArray) -> Float[Array, "samples T 2"]:
        """The slow error is drawn once for each path."""
        report, (of_paths, of_errors) = self.found.report, jax.vmap(jax.random.split, 0, 1)(keys)
        paths = sample_deviations(self.system(self.smoothness), of_paths)[..., :2]
        errors = jax.vmap(functools.partial(jax.random.normal, dtype=paths.dtype))(of_errors)
        own, widened = (diagonal(cov)[:, :2] for cov in self.moments()[1:])
        paths *= safe_sqrt(widened.at[:, 0].add(-jnp.exp(report.slow)) / own)[None]
        return (
            paths.at[..., 0].add(outer(errors, jnp.exp(report.slow / 2)))
            * self.units[None, None, :2]
        )


def conclude(
    model: Any, observed: Bool[Array, "T ny"], found: Findings, loop: TimeLoop, last: Any = -1
) -> Posterior:
    model = cast(model, dtype := found.origin.dtype)
    found = _with_prior(found, model, observed.any(axis=0))
    columns = Columns.of(model, found, observed, model._time_steps(dtype))._replace(loop=loop)
    means, covs, measured = jax.vmap(Columns.states)(columns)
    terms, residuals = jax.vmap(Columns.likelihood)(columns)
    mean, cov = side_by_side(means[..., :2], covs[..., :2, :2])
    Q, R = _noises(found, observed)

    stated = map(LastingError, columns.stds.T, columns.timescales.T)
    lasting = LastingPosterior(
        means[..., 2:].sum(axis=-1).T,
        (_coloured_error(found, observed), *stated),
        _diagonals(measured.T),
        _joint(means[:, last], covs[:, last]),
    )
    finite = jnp.stack([jnp.isfinite(x).all() for x in (mean, cov, Q.mean, R.mean, terms)]).all()
    status = jnp.where(finite, jnp.int32(Status.CONVERGED), jnp.int32(Status.NOT_FINITE))
    fitted = terms.sum(), jnp.int32(SWEEPS), status, observed, residuals.T, lasting
    return Posterior(mean, cov, Q, R, *fitted, _findings=found)


def _with_prior(found: Findings, model: Any, measured: Bool[Array, " ny"]) -> Findings:
    """A column with no value has no origin or unit but the model's."""
    return found._replace(
        origin=jnp.where(measured[:, None], found.origin, model.m0[::2, None]),
        roughness=jnp.where(measured, found.roughness, safe_sqrt(jnp.diag(model.P0)[::2])),
    )


def _joint(means: Float[Array, "ny n"], covs: Float[Array, "ny n n"]) -> Moments:
    """In the order of any model with such errors: all states, and then each error's columns."""
    mean, cov = side_by_side(means, covs)
    places = np.arange(means.size).reshape(means.shape)
    order = np.append(places[:, :2], places[:, 2:].T)
    return mean[order], cov[order][:, order]


def _diagonals(variances: Float[Array, "T d"]) -> Float[Array, "T d d"]:
    return variances[:, None] * np.eye(variances.shape[1], dtype=variances.dtype)[None]


def _noises(found: Findings, observed: Bool[Array, "T ny"]) -> tuple[NoisePosterior, ...]:
    report, rate = found.report, found.roughness / found.period**1.5
    Q = (jnp.exp(report.Q.T) * rate[None] ** 2).repeat(2, axis=1)
    R = jnp.exp(report.R.T) * found.roughness[None] ** 2
    spreads = jnp.exp(report.spreads).mean(axis=0)
    weights = weight_of(report.outlier.T, observed)
    dof = 2 / jnp.mean(jax.nn.sigmoid(report.tail))
    return _noise(Q[:-1], spreads[:-1, 0]), _noise(R, spreads[:, 1], weights, dof)


def _noise(
    medians: Float[Array, "T d"], spread: Array, weights: Any = None, tail_dof: Any = None
) -> NoisePosterior:
    """The inverse Wishart whose variances have about these medians, and this variance of logs."""
    shape, median = jnp.sqrt((1 / spread + 0.5) ** 2 + 2), _diagonals(medians)
    mean = median * ((shape - 1 / 3) / (shape - 1))[:, None, None]
    weights = jnp.ones_like(shape) if weights is None else weights
    return NoisePosterior(mean, median, 2 * (shape + medians.shape[1]), weights, tail_dof)


def _coloured_error(found: Findings, observed: Bool[Array, "T ny"]) -> LastingError:
    count = jnp.maximum(observed.sum(axis=0), 1).astype(found.origin.dtype)
    white = jnp.exp(jnp.where(observed, found.report.R.T, 0).sum(axis=0) / count)
    std = safe_sqrt(jnp.maximum(jnp.exp(found.report.lasting) - FAINT * white, 0))
    return LastingError(std * found.roughness, jnp.exp(found.report.timescale) * found.period)
