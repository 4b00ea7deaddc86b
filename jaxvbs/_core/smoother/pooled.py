"""One constant Q or R, learned from many series.

The shared noise model sees all their steps as one series. Whatever else a model learns is found
for each series anew in each of its sweeps.
"""

import dataclasses
from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
from jaxtyping import Array, Float

from .. import checks
from ..domains import edited, map_discounts
from ..model.measurements import rules_of_y
from ..noise.base import NoiseModel
from ..noise.composite import Wrapper
from ..noise.known import Known
from ..noise.posterior import NoisePosterior
from ..noise.smoothed_noise import SmoothedNoise
from .drivers import Outcome, run_count, run_to_convergence
from .information import fisher_matrix, marginal_counts, members_of
from .method import Inputs, as_stated, bind, method_of, posterior_of
from .posterior import Posterior, Status, invalid_unless
from .problem import Pair, Problem, State, cast, each


class _SharedNoise(NoiseModel):
    """A shared noise, as one series sees it."""

    cov: Float[Array, "T d d"]
    mean: Float[Array, "T d"] | None
    found: NoisePosterior | None = None

    @property
    def shape(self) -> tuple[int, ...]:
        return self.cov.shape[-2:]

    def init(self, steps: int) -> None:
        return None

    def covariance(self, state: None) -> Float[Array, "T d d"]:
        return self.cov

    def noise_mean(self, state: None) -> Float[Array, "T d"] | None:
        return self.mean

    def update(self, state: None, evidence: SmoothedNoise) -> None:
        return None

    def posterior(self, state: None, evidence: SmoothedNoise) -> NoisePosterior:
        return self.found or super().posterior(state, evidence)


class _Series(eqx.Module):
    """The model and y have a leading axis of series."""

    inputs: Inputs
    share: tuple[str, ...] = eqx.field(static=True)

    def map(self, f: Any, noises: Pair) -> Any:
        """`f` of each series' inputs, with these noises in the place of the shared ones."""
        model, y, settings = self.inputs

        def one(model: Any, y: Array, noises: Pair) -> Any:
            return f(
                Inputs(model._with(**{k: getattr(noises, k) for k in self.share}), y, settings)
            )

        return jax.vmap(one)(model, y, noises)


class _Pooled(Problem):
    """Its `system` is a `_Series`. A noise that is not shared is a known one that is not read."""

    def given(self, state: State, *_: Any) -> Any:
        series: Any = self.system

        def of(noise: NoiseModel, own: Any) -> _SharedNoise:
            cov = jnp.broadcast_to(noise.covariance(own), (len(self.y), *noise.shape))
            given = _SharedNoise(cov, noise.noise_mean(own))
            return jax.tree.map(lambda x: x.reshape(len(series.inputs.y), -1, *x.shape[1:]), given)

        return each(of, self.noises, state)

    def evidence(self, system: Any, _: Any = None, *, last: bool = False) -> Pair:
        series: Any = self.system
        members = members_of(self.noises, len(self.y))

        def of_series(inputs: Inputs) -> tuple:
            problem, _, state, *_ = method_of(inputs.model).learn(inputs)
            found = problem.own_evidence(problem.evidence(own := problem.given(state)))
            seen = each(_inside_wrappers, problem.own_noises, found)
            return seen, fisher_matrix(own, members) if last and len(members.Q) else None

        def joined(found: tuple, observed: Array, schedule: Any, count: Any) -> SmoothedNoise:
            r, N = jax.tree.map(lambda x: x.reshape(-1, *x.shape[2:]), found)
            return SmoothedNoise(r, N, observed, jnp.ones_like(self.y), schedule, information=count)

        found, fisher = series.map(of_series, system)
        counts = (
            Pair(None, None) if fisher is None else marginal_counts(fisher.sum(axis=0), members)
        )
        return each(joined, found, self.observed, self.schedules, counts)

    def first_path(self, state: State) -> None:
        return None


def _inside_wrappers(noise: NoiseModel, evidence: SmoothedNoise) -> tuple[Array, Array]:
    """A ready model may have put a stated accuracy around the shared noise."""
    if isinstance(noise, Wrapper) and isinstance(noise.noise, _SharedNoise):
        evidence = noise._inward(None, evidence)
    return evidence.r, evidence.N


def pooled_posterior_of(share: tuple[str, ...], inputs: Inputs) -> Posterior:
    """The model and y have a leading axis of series. The shared noise is that of the first."""
    models, y, settings = inputs
    valid = jax.vmap(lambda m, y: checks.all_hold([*m._rules(), *rules_of_y(m, y)]))(models, y)
    models, y = cast(models, y.dtype), jnp.where(valid[:, None, None], y, jnp.nan)
    # The series' own sweeps must be the more exact.
    inner = edited(settings, tol=settings.tol * (0.01 if y.dtype == jnp.float64 else 0.3))
    series, first = _Series(Inputs(models, y, inner), share), jax.tree.map(lambda x: x[0], models)

    def constant(name: str) -> NoiseModel:
        if name not in share:
            return Known(jnp.eye(getattr(first, name).shape[-1], dtype=y.dtype))
        return map_discounts(jnp.ones_like, getattr(first, name))

    noises, steps = Pair(*map(constant, "QR")), jnp.zeros(y.shape[0] * y.shape[1], y.dtype)
    observed = jax.vmap(lambda model, y: bind(as_stated(model), y).observed)(models, y)
    observed = jax.tree.map(lambda x: x.reshape(len(steps), -1), observed)
    schedules = each(lambda noise, seen: noise.precompute(seen, settings.loop), noises, observed)
    pooled: Any = _Pooled(series, noises, observed, schedules, steps[:0], steps, None, None)  # type: ignore[arg-type]
    if settings.iterations is None:
        outcome = run_to_convergence(pooled, settings.tol, settings.max_iterations)
    else:
        outcome = run_count(pooled, settings.iterations)
    return jax.vmap(invalid_unless)(valid, _concluded(outcome, settings.tol))


def _concluded(outcome: Outcome, tol: Array) -> Posterior:
    pooled: Any = outcome.problem
    given, count = pooled.given(outcome.learned), len(pooled.system.inputs.y)

    def with_posterior(own: _SharedNoise, found: NoisePosterior) -> _SharedNoise:
        found = found._map_steps(
            lambda x: x.reshape(count, -1, *x.shape[1:]),
            lambda x: jnp.broadcast_to(x, (count, *x.shape)),
        )
        return _SharedNoise(own.cov, own.mean, found)

    found = pooled.posteriors(outcome.learned, pooled.evidence(given, last=True))
    posterior = pooled.system.map(posterior_of, each(with_posterior, given, found))
    endings = outcome.collapsed, jnp.isnan(outcome.change), outcome.change > tol
    codes = [*map(jnp.int32, (Status.COLLAPSED, Status.NOT_FINITE, Status.OUT_OF_SWEEPS))]
    status = jnp.select(
        [jnp.broadcast_to(x, count) for x in endings],
        [jnp.full(count, c) for c in codes],
        posterior.status,
    )
    return dataclasses.replace(posterior, status=status, iterations=jnp.full(count, outcome.sweeps))
