"""One constant Q or R, learned from many series, for `smooth_batch(share=)`.

Given the shared noise, the series are independent. So its model sees all their steps, laid end to
end, as one long series. One sweep of that pooled problem is:

    1. Each series is given the shared noise's covariance as a known one. It learns whatever else
       its model learns, by sweeps of its own from the beginning.
    2. The series' smoothed noises are joined, and update the shared noise model.

The drivers repeat this as they do the sweep of one series. The Fisher information on the shared
sizes is the sum of the series'.
"""

import dataclasses
from collections.abc import Callable
from typing import NamedTuple, TypeVar

import equinox as eqx
import jax
import jax.numpy as jnp
from jaxtyping import Array, Bool, Float, PyTree

from .. import checks
from ..domains import edited, map_discounts
from ..kalman.disturbances import Disturbance
from ..kalman.filter import Moments
from ..model.measurements import rules_of_y
from ..model.model import Model
from ..noise.base import NoiseModel, learns
from ..noise.composite import Wrapper
from ..noise.known import Known
from ..noise.posterior import NoisePosterior
from ..noise.smoothed_noise import SmoothedNoise
from .backend import PLAIN, Backend
from .drivers import Outcome, run_count, run_to_convergence
from .information import fisher_matrix, marginal_counts, members_of
from .method import Inputs, as_stated, bind, method_of, posterior_of
from .model_parts import cast
from .posterior import Posterior, Status, invalid_unless
from .problem import Problem
from .state import Pair, State, each, nominal_state, with_noises_decoded, with_noises_encoded

INNER_TOLERANCE = 0.01
"""The tolerance of each series' sweeps, as a fraction of the pooled one. They must be the more
exact, or their error would keep the pooled sweeps from settling."""

INNER_TOLERANCE_IN_FLOAT32 = 0.3
"""Likewise, where rounding leaves less room below the tolerance."""

Result = TypeVar("Result")


def pooled_posterior_of(share: tuple[str, ...], inputs: Inputs) -> Posterior:
    """Return each series' posterior, with the noises that `share` names learned from them all.

    The model and y have a leading axis of series. The shared noise models are the first series'.
    A series with invalid inputs counts as all missing, and gets `Status.INVALID_INPUT`.
    """
    models, y, settings = inputs
    is_valid = jax.vmap(_is_valid)(models, y)
    models = cast(models, y.dtype)
    y = jnp.where(is_valid[:, None, None], y, jnp.nan)
    pooled = _pool(share, Inputs(models, y, settings))
    if settings.iterations is None:
        outcome = run_to_convergence(pooled, settings.tol, settings.max_iterations)
    else:
        outcome = run_count(pooled, settings.iterations)
    return jax.vmap(invalid_unless)(is_valid, _conclude(outcome, settings.tol))


def _is_valid(model: Model, y: Float[Array, "T ny"]) -> Bool[Array, ""]:
    return checks.all_hold([*model._rules(), *rules_of_y(model, y)])


class _SharedNoise(NoiseModel):
    """A shared noise as one series sees it: known, so that it has no state.

    Attributes:
        cov: The covariance to smooth with.
        mean: The noise's mean, if its model has one.
        pooled_posterior: For the last pass, this series' steps of the shared posterior.
    """

    cov: Float[Array, "T d d"]
    mean: Float[Array, "T d"] | None
    pooled_posterior: NoisePosterior | None = None

    @property
    def shape(self) -> tuple[int, ...]:
        return self.cov.shape[-2:]

    def init(self, steps: int) -> None:
        return None

    def covariance(self, state: None) -> Float[Array, "T d d"]:
        return self.cov

    def noise_mean(self, state: None) -> Float[Array, "T d"] | None:
        return self.mean

    def update(self, state: None, smoothed: SmoothedNoise) -> None:
        return None

    def posterior(self, state: None, smoothed: SmoothedNoise) -> NoisePosterior:
        if self.pooled_posterior is None:
            return super().posterior(state, smoothed)
        return self.pooled_posterior


class _SeriesBatch(eqx.Module):
    """The inputs of all series, and the names of the noises that they share.

    The model and y have a leading axis of series.
    """

    inputs: Inputs
    share: tuple[str, ...] = eqx.field(static=True)

    @property
    def count(self) -> int:
        return len(self.inputs.y)

    def map(self, f: Callable[[Inputs], Result], shared: Pair[_SharedNoise]) -> Result:
        """Return `f` of each series' inputs, with its steps of the shared noises in its model."""
        models, y, settings = self.inputs

        def of_series(model: Model, y: Float[Array, "T ny"], shared: Pair[_SharedNoise]) -> Result:
            noises = {name: getattr(shared, name) for name in self.share}
            return f(Inputs(model._with(**noises), y, settings))

        return jax.vmap(of_series)(models, y, shared)

    def split(self, joined: Float[Array, "steps *rest"]) -> Float[Array, "series T *rest"]:
        """Return an array over all steps, end to end, with a row for each series."""
        return joined.reshape(self.count, -1, *joined.shape[1:])


class _Pooled(NamedTuple):
    """The shared noises of many series, as a `Sweepable`. Its steps are theirs, end to end.

    Attributes:
        batch: The series.
        noises: The shared noise models. In the place of one that is not shared stands a `Known`,
            which has no state and no sizes, and which no series is given.
        observed: For each noise and step, the entries that a measurement informs.
        schedules: What each noise model's `precompute` returned.
    """

    batch: _SeriesBatch
    noises: Pair[NoiseModel]
    observed: Pair[Bool[Array, "steps #d"]]
    schedules: Pair[PyTree]

    @property
    def steps(self) -> int:
        return len(self.observed.R)

    @property
    def iterates(self) -> bool:
        return any(learns(noise, self.steps) for noise in self.noises)

    def with_noises(self, noises: Pair[NoiseModel]) -> "_Pooled":
        return self._replace(noises=noises)

    def initial(self) -> State:
        return nominal_state(self.noises, self.steps)

    def given(self, state: State) -> Pair[_SharedNoise]:
        """Return the noises that the state gives the series, with a leading axis of series."""

        def for_series(noise: NoiseModel, noise_state: PyTree) -> _SharedNoise:
            cov = jnp.broadcast_to(noise.covariance(noise_state), (self.steps, *noise.shape))
            return jax.tree.map(self.batch.split, _SharedNoise(cov, noise.noise_mean(noise_state)))

        return each(for_series, self.noises, state)

    def smoothed_noises(
        self, shared: Pair[_SharedNoise], *, with_information: bool = False
    ) -> Pair[SmoothedNoise]:
        """Fit each series under the shared noises, and return their smoothed noises end to end.

        Only the posteriors need `SmoothedNoise.information`, so it is found only on request.
        """
        members = members_of(self.noises, self.steps)
        needs_fisher = with_information and len(members.Q) > 0

        def fit(inputs: Inputs) -> tuple[Pair[Disturbance], Float[Array, "sizes sizes"] | None]:
            outcome: Outcome[Problem] = method_of(inputs.model).learn(inputs)
            problem = outcome.problem
            system = problem.given(outcome.learned)
            smoothed = problem.of_model_noises(problem.smoothed_noises(system))
            disturbances = each(_as_shared_noise_sees, problem.model_noises, smoothed)
            return disturbances, fisher_matrix(system, members) if needs_fisher else None

        def joined(
            disturbance: Disturbance,
            observed: Bool[Array, "steps #d"],
            schedule: PyTree,
            information: Float[Array, " d"] | None,
        ) -> SmoothedNoise:
            r, N = jax.tree.map(lambda leaf: leaf.reshape(-1, *leaf.shape[2:]), disturbance)
            weight = jnp.ones(self.steps, self.batch.inputs.y.dtype)
            return SmoothedNoise(r, N, observed, weight, schedule, information=information)

        disturbances, fishers = self.batch.map(fit, shared)
        counts: Pair[Float[Array, " d"] | None] = Pair(None, None)
        if fishers is not None:
            counts = marginal_counts(fishers.sum(axis=0), members)
        return each(joined, disturbances, self.observed, self.schedules, counts)

    def encode(self, state: State) -> State:
        return with_noises_encoded(self.noises, state)

    def decode(self, encoded: State) -> State:
        return with_noises_decoded(self.noises, encoded)

    # The paths belong to the series, each of which linearises and centres its own.

    def relinearised(self, state: State, shared: Pair[_SharedNoise], *, search: bool) -> None:
        return None

    def first_path(self, state: State) -> None:
        return None

    def centred_on(self, path: Moments | None) -> "_Pooled":
        return self

    # The settings' back end and laziness apply to each series' sweeps, and not to the pooled ones.

    @property
    def backend(self) -> Backend["_Pooled"]:
        return PLAIN

    @property
    def is_lazy(self) -> bool:
        return False


def _as_shared_noise_sees(noise: NoiseModel, smoothed: SmoothedNoise) -> Disturbance:
    """Return r and N of a series' noise, as seen from inside any wrapper around the shared noise.

    A model's method may have put one there, for a stated accuracy.
    """
    if isinstance(noise, Wrapper) and isinstance(noise.noise, _SharedNoise):
        smoothed = noise._inward(None, smoothed)
    return Disturbance(smoothed.r, smoothed.N)


def _pool(share: tuple[str, ...], inputs: Inputs) -> _Pooled:
    """Return the pooled problem of the series along the first axis of the model and y."""
    models, y, settings = inputs
    fraction = INNER_TOLERANCE if y.dtype == jnp.float64 else INNER_TOLERANCE_IN_FLOAT32
    inner_settings = edited(settings, tol=settings.tol * fraction)
    batch = _SeriesBatch(Inputs(models, y, inner_settings), share)
    first_model = jax.tree.map(lambda leaf: leaf[0], models)

    def pooled_noise(name: str) -> NoiseModel:
        noise = getattr(first_model, name)
        if name not in share:
            return Known(jnp.eye(noise.shape[-1], dtype=y.dtype))
        return map_discounts(jnp.ones_like, noise)  # a discount of 1 makes it constant

    noises = Pair(pooled_noise("Q"), pooled_noise("R"))
    steps = y.shape[0] * y.shape[1]
    observed_by_series = jax.vmap(lambda model, y: bind(as_stated(model), y).observed)(models, y)
    observed = jax.tree.map(lambda leaf: leaf.reshape(steps, -1), observed_by_series)
    schedules = each(lambda noise, seen: noise.precompute(seen, settings.loop), noises, observed)
    return _Pooled(batch, noises, observed, schedules)


def _conclude(outcome: Outcome[_Pooled], tol: Float[Array, ""]) -> Posterior:
    """Return each series' posterior under the shared noises that were learned.

    Each reports its steps of their posteriors, and the count of the pooled sweeps. If those
    failed, their status takes the place of every series' own.
    """
    pooled = outcome.problem
    count = pooled.batch.count
    shared = pooled.given(outcome.learned)
    smoothed = pooled.smoothed_noises(shared, with_information=True)
    Q = pooled.noises.Q.posterior(outcome.learned.Q, smoothed.Q)
    R = pooled.noises.R.posterior(outcome.learned.R, smoothed.R)

    def repeated(constant: Array) -> Array:
        return jnp.broadcast_to(constant, (count, *constant.shape))

    def with_posterior(noise: _SharedNoise, posterior: NoisePosterior) -> _SharedNoise:
        return _SharedNoise(
            noise.cov, noise.mean, posterior._map_steps(pooled.batch.split, repeated)
        )

    posteriors = pooled.batch.map(posterior_of, each(with_posterior, shared, Pair(Q, R)))
    failures = {
        Status.COLLAPSED: outcome.collapsed,
        Status.NOT_FINITE: jnp.isnan(outcome.change),
        Status.OUT_OF_SWEEPS: outcome.change > tol,
    }
    status = jnp.select(
        [jnp.broadcast_to(applies, count) for applies in failures.values()],
        [jnp.full(count, jnp.int32(code)) for code in failures],
        posteriors.status,
    )
    iterations = jnp.full(count, outcome.sweeps)
    return dataclasses.replace(posteriors, status=status, iterations=iterations)
