"""One step of the live filter for a model: predict, weigh the measurement, update, and learn.

It is a Kalman filter whose Q and R have sizes that are learned (`noises.py`). Each row takes these
steps, in which v is the innovation and F its covariance.

1. A nonlinear model is linearised about the latest estimate.
2. The banks find the sizes of any `Volatility` from this row (`bank.py`).
3. If R is `StudentT`, a row of d entries gets the weight

       ω = (ν + d) / (ν + vᵀ F⁻¹ v),

   or each sensor gets its own. Only an outlier, whose weight is below ω₀ = 1/3, is discounted: R is
   widened until F is (ω₀ / ω)² times as large. A dof ν that is not given takes one scoring step.
4. After too many outliers on end the track counts as lost. The predicted covariance is then widened
   in the place of R, so that the filter starts again from the measurement.
5. The state is updated, and so are its slopes in the sizes of any `Drifting`. Those sizes take one
   step of the recursive prediction-error method (`prediction_error.py`).
"""

import functools
from typing import Literal, NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
from jaxtyping import Array, Bool, Float

from .._core.algebra import Matrices, block_diagonal, diagonal, dot, rescaled, safe_sqrt
from .._core.kalman.filter import (
    Innovation,
    Moments,
    log_density,
    predict,
    standardised,
    update,
)
from .._core.kalman.nonlinear import Nonlinearity
from .._core.kalman.system import Steps
from .._core.marginal.slopes import value_and_slopes
from .._core.noise.posterior import OUTLIER_WEIGHT
from .._core.noise.student_t import START_DOF, learned_dof, tail_of, tail_score
from .bank import Banks, Hypotheses
from .many_sensors import (
    information_layout,
    innovation_in_blocks,
    update_collapsed,
    update_with_derivatives,
)
from .noises import SizedNoise
from .prediction_error import (
    SizeDerivatives,
    Sizes,
    catch_up,
    gauss_newton_step,
    score_and_information,
    sum_errors,
)

FIRST_ROWS = 6
"""If both Q and R are `Drifting`, their overall size is unknown in this many first rows. An outlier
there is taken to say that all the sizes are larger."""

OUTLIERS_UNTIL_LOST = 10
"""After this many outliers on end, the track counts as lost. More would ride out a longer burst of
outliers, and would follow a real shift later."""

RESTART_WIDTH = 100
"""When the track is lost, each sensor's prediction gains at least this many times its squared error
as variance. The error is then at most a tenth of a deviation, and the state moves to meet it."""

TAIL_DISCOUNT = 0.998
"""A learned dof rests on some 500 rows, as a tail shows only in rare ones."""

LONGEST_TAIL_STEP = 0.3
"""How far one row may move logit(3 / ν). A longer step would learn faster, but would let a single
outlier count for more."""

TAIL_LIMIT = 3
"""logit(3 / ν) stays within this of zero, which keeps a learned ν between 3.15 and 63."""

LEAST_START_DOF = 3.1
"""A history's dof is raised to this, as logit(3 / ν) is finite only above 3."""

Tails = Literal["row", "sensor"]
"""What each Student-t weight belongs to."""


class Belief(NamedTuple):
    """All that the tracker carries from row to row. It is part of the stored state.

    Attributes:
        moments: Of the state, after the last measurement.
        slopes: Of those moments in the discounted log sizes, along a leading axis.
        sizes: The discounted sizes, which are those of any `Drifting`.
        tail: logit(3 / ν) for a learned dof ν, and the information on that.
        streak: How many outliers have come on end.
        youth: How many of the `FIRST_ROWS` are still to come.
        lag: Each sensor's discounted sum of errors, from `sum_errors`. It shows that the filter
            lags behind that sensor, and has nothing to do with `Filter`'s argument `lag`.
        hypotheses: On the banked sizes, which are those of any `Volatility`.
    """

    moments: Moments
    slopes: Moments
    sizes: Sizes
    tail: Float[Array, " 2"]
    streak: Float[Array, ""]
    youth: Float[Array, ""]
    lag: Float[Array, " ny"]
    hypotheses: Hypotheses | None


class StepTaken(NamedTuple):
    """What one row was filtered with.

    Attributes:
        step: The transition to the measurement, and the measurement, as a smoother that looks back
            needs them. It is linear, and its noises hold any widening.
        Q: The process noise under the current sizes, with no widening.
        R: Likewise for the measurement noise.
        weights: The Student-t weight of the row, or of each sensor.
    """

    step: Steps
    Q: Matrices
    R: Matrices
    weights: Float[Array, " #ny"]


class _TrackCheck(NamedTuple):
    """Whether the track is lost at this row, and what the filter then does about it."""

    is_seen: Bool[Array, ""]  # whether the row measured anything
    is_early: Bool[Array, ""]  # whether it is one of the `FIRST_ROWS`
    streak: Float[Array, ""]  # of outliers on end, with this row
    is_lost: Bool[Array, ""]
    inflation: Float[Array, ""]  # 1 / ω for the row's least weight if it is lost, and else 1
    added_cov: Float[Array, "nx nx"]  # to the predicted covariance. It is zero unless it is lost.


class Tracker(eqx.Module):
    """What is constant about a model's noise in the live filter.

    Attributes:
        Q: The process noise.
        R: The measurement noise, or its scale matrix if it has heavy tails.
        banks: The banks of filters, if either is `Volatility`.
        lasting: The variances of any Gauss-Markov errors, which are the last states.
        dof: That of R's tails if it is given, and else None.
        gaussian: As in `StudentT`: it is 1 where a ready model has found that no tails are wanted.
        tails: What each Student-t weight belongs to, or None if R is Gaussian.
    """

    Q: SizedNoise
    R: SizedNoise
    banks: Banks | None
    lasting: Float[Array, " hidden"]
    dof: Float[Array, ""] | None
    gaussian: Float[Array, ""] | None
    tails: Tails | None = eqx.field(static=True)

    @property
    def has_many_sensors(self) -> bool:
        """Whether R is held in blocks, for the update of `many_sensors.py`."""
        return self.R.layout is not None

    def start(self, moments: Moments, dof: Float[Array, ""] | None, *, has_history: bool) -> Belief:
        """Return the belief before the first row, from these moments and any history's dof."""
        dtype = moments[0].dtype
        Q_count = self.Q.discounted_count
        R_count = self.R.discounted_count
        size_count = Q_count + R_count

        slopes = jax.tree.map(lambda moment: jnp.zeros((size_count, *moment.shape), dtype), moments)
        start_dof = jnp.asarray(START_DOF if dof is None else dof, dtype)
        tail = tail_of(jnp.maximum(start_dof, LEAST_START_DOF))
        zero = jnp.zeros((), dtype)
        error_sums = jnp.zeros(self.R.reference.shape[-1], dtype)

        layout = None
        if self.has_many_sensors and size_count:
            layout = information_layout(Q_count, R_count)
        sizes = Sizes.start(size_count, dtype, layout)

        is_overall_size_unknown = not has_history and Q_count > 0 and R_count > 0
        first_rows = zero + (FIRST_ROWS if is_overall_size_unknown else 0)
        hypotheses = None
        if self.banks is not None:
            hypotheses = self.banks.start(moments, has_history=has_history)
        return Belief(
            moments,
            slopes,
            sizes,
            tail=jnp.stack([tail, zero]),
            streak=zero,
            youth=first_rows,
            lag=error_sums,
            hypotheses=hypotheses,
        )

    def advance(
        self,
        belief: Belief,
        step: Steps,
        nonlinearity: Nonlinearity,
        is_first: Bool[Array, ""],
        dt: Float[Array, ""],
    ) -> tuple[Belief, StepTaken]:
        """Return the belief after one more row, and what that row was filtered with.

        Args:
            belief: That after the last row.
            step: The transition to this row, and its measurement. It has no noise yet.
            nonlinearity: The functions that add to that transition and that measurement.
            is_first: The first row starts from the prior, with no transition.
            dt: The time since the last row.
        """
        Q, R = self._covariances(belief.sizes.log, banked=False)
        step = step._replace(Q=block_diagonal(Q, jnp.diag(self.lasting)), R=R)
        step = self._linearised(belief, step, nonlinearity, is_first)

        hypotheses = belief.hypotheses
        if self.banks is not None and hypotheses is not None:
            filter_step = functools.partial(self._step_of_bank_filter, step, belief.tail)
            elapsed = jnp.where(is_first, 0, dt)
            hypotheses = self.banks.advance(hypotheses, filter_step, elapsed, step.observed.any())
            step = self._with_banked_noise(step, hypotheses.log_sizes)
            banked = self._covariances(hypotheses.log_sizes, banked=True)
            Q, R = jax.tree.map(jnp.add, (Q, R), banked)

        predicted = predict(belief.moments, step)
        if self.has_many_sensors:
            innovation = innovation_in_blocks(predicted, step)
        else:
            _, innovation = update(predicted, step)
        weights, tail = self._weights_and_tail(belief.tail, innovation, step.observed)
        track = _check_track(belief, predicted, step, innovation, weights)
        # A lost track starts again from the measurement, which is then no outlier.
        step = _discounting_outliers(step, innovation, jnp.where(track.is_lost, 1, weights))

        moments, derivatives = self._update(belief, step, track.added_cov, innovation, weights)
        if derivatives is not None:
            belief = self._with_sizes_learned(belief, derivatives, track, innovation, step.observed)
        if hypotheses is not None:
            # The banks hold the state then. They take the update above only to start again from it.
            hypotheses = hypotheses.restarted_if(track.is_lost, moments)
            moments = hypotheses.mixture()
        belief = belief._replace(
            moments=moments,
            tail=tail,
            streak=jnp.where(track.is_lost, 0, track.streak),
            youth=belief.youth - (track.is_seen & track.is_early),
            hypotheses=hypotheses,
        )

        # To a smoother that looks back, what a lost track adds to the covariance is process noise.
        step = step._replace(G=None, Q=step.GQGt(step.Q) + track.added_cov)
        return belief, StepTaken(step, Q, R, weights)

    # The step's matrices.

    def _covariances(
        self, log_sizes: Float[Array, " sizes"], *, banked: bool
    ) -> tuple[Matrices, Matrices]:
        """Return Q and R under the `banked` log sizes, or else under the discounted ones.

        A noise whose sizes are of the other kind is zero.
        """
        Q_count = self.Q.banked_count if banked else self.Q.discounted_count
        Q_log_sizes, R_log_sizes = jnp.split(log_sizes, [Q_count])
        Q = self.Q.covariance(Q_log_sizes, banked=banked)
        R = self.R.covariance(R_log_sizes, banked=banked)
        return Q, R

    def _with_banked_noise(self, step: Steps, log_sizes: Float[Array, " banked"]) -> Steps:
        """Return the step with the noise of any `Volatility` added, under these log sizes."""
        Q, R = self._covariances(log_sizes, banked=True)
        return _with_more_Q(step, Q)._replace(R=step.R + R)

    def _linearised(
        self, belief: Belief, step: Steps, nonlinearity: Nonlinearity, is_first: Bool[Array, ""]
    ) -> Steps:
        """Linearise the motion about the filtered state, and y about the predicted one."""
        inputs = nonlinearity.inputs
        step = nonlinearity.transition(step, inputs, nonlinearity.point(belief.moments))
        step = _without_transition_if(is_first, step)
        if not nonlinearity.has_nonlinear_measurement:
            return step
        # The banks have not seen this row yet, so the prediction takes their sizes from the last.
        with_all_noise = step
        if belief.hypotheses is not None:
            with_all_noise = self._with_banked_noise(step, belief.hypotheses.log_sizes)
        predicted = predict(belief.moments, with_all_noise)
        return nonlinearity.measurement(step, inputs, nonlinearity.point(predicted))

    # The discounted sizes.

    def _update(
        self,
        belief: Belief,
        step: Steps,
        added_cov: Float[Array, "nx nx"],
        innovation: Innovation,
        weights: Float[Array, " #ny"],
    ) -> tuple[Moments, SizeDerivatives | None]:
        """Return the filtered state, and the step's derivatives if any sizes are discounted."""
        log_sizes = belief.sizes.log
        learns_sizes = len(log_sizes) > 0
        Q_count = self.Q.discounted_count
        Q, R = self._covariances(log_sizes, banked=False)

        # The step holds Q and R already, among other noises. These two functions add the change in
        # them, which is zero at the current sizes, but has the slopes that are wanted.
        def predict_at(log_sizes: Array, moments: Moments) -> Moments:
            Q_change = self.Q.covariance(log_sizes[:Q_count], banked=False) - Q
            m, P = predict(moments, _with_more_Q(step, Q_change))
            return m, P + added_cov

        def update_at(log_sizes: Array, moments: Moments) -> tuple[Moments, Innovation]:
            R_change = self._covariances(log_sizes, banked=False)[1] - R
            return update(predict_at(log_sizes, moments), step._replace(R=step.R + R_change))

        if self.has_many_sensors:
            if not learns_sizes:
                return update_collapsed(predict_at(log_sizes, belief.moments), step), None
            # Only the prediction is differentiated here. The update's slopes have a closed form.
            _, slopes = value_and_slopes(
                predict_at, log_sizes[:Q_count], belief.moments, belief.slopes
            )
            predicted = predict_at(log_sizes, belief.moments)
            return update_with_derivatives(predicted, slopes, step, R, self.R.blocks, weights)

        filtered, _ = update_at(log_sizes, belief.moments)
        if not learns_sizes:
            return filtered, None
        _, (slopes, innovation_slopes) = value_and_slopes(
            update_at, log_sizes, belief.moments, belief.slopes
        )
        Q_effects = diagonal(innovation_slopes.F[:Q_count])
        score, information = score_and_information(innovation, innovation_slopes, weights)
        return filtered, SizeDerivatives(slopes, score, information, Q_effects)

    def _with_sizes_learned(
        self,
        belief: Belief,
        derivatives: SizeDerivatives,
        track: _TrackCheck,
        innovation: Innovation,
        observed: Bool[Array, " ny"],
    ) -> Belief:
        """Return the belief with the discounted sizes, slopes and error sums after this row."""
        old = belief.sizes
        discount = jnp.concatenate([self.Q.discount, self.R.discount])
        stepped = gauss_newton_step(old, derivatives, discount)
        error_sums = belief.lag
        if self.Q.discounted_count:
            error_sums, is_behind = sum_errors(error_sums, innovation, observed)
            stepped = catch_up(old, stepped, is_behind, derivatives.Q_effects)

        # An outlier in the first rows multiplies all the sizes, in the place of their step. An
        # empty row has no step either, and its inflation is 1.
        inflated = old._replace(
            log=old.log + jnp.where(track.is_early, jnp.log(track.inflation), 0)
        )
        takes_step = track.is_seen & ~(track.is_lost & track.is_early)
        sizes = jax.tree.map(functools.partial(jnp.where, takes_step), stepped, inflated)

        limits = jnp.hstack([noise.limits for noise in (self.Q, self.R) if not noise.banked_count])
        sizes = sizes._replace(log=jnp.clip(sizes.log, *limits))
        # A state that starts again no longer depends on the earlier gains.
        slopes = jax.tree.map(lambda slope: jnp.where(track.is_lost, 0, slope), derivatives.slopes)
        return belief._replace(sizes=sizes, slopes=slopes, lag=error_sums)

    # The banked sizes.

    def _step_of_bank_filter(
        self,
        step: Steps,
        tail: Float[Array, " 2"],
        log_sizes: Float[Array, " banked"],
        moments: Moments,
    ) -> tuple[Moments, Float[Array, ""]]:
        """Return the next filtered state under these banked sizes, and the row's log-density.

        Under heavy tails that is a Student-t's with the scale matrix F, up to a constant that all
        the filters share.
        """
        step = self._with_banked_noise(step, log_sizes)
        predicted = predict(moments, step)
        filtered, innovation = update(predicted, step)
        if self.tails is None:
            return filtered, log_density(innovation, step.observed)

        distances, d = self._distances_and_counts(innovation, step.observed)
        dof = self._current_dof(tail)
        if self.tails == "sensor":
            log_peak = -jnp.sum(d * jnp.log(diagonal(innovation.F))) / 2
        else:
            log_peak, _ = standardised(innovation, step.observed)
        weights = (dof + d) / (dof + distances)
        filtered, _ = update(predicted, _discounting_outliers(step, innovation, weights))
        return filtered, log_peak - jnp.sum((dof + d) * jnp.log1p(distances / dof)) / 2

    # The heavy tails of R.

    def _current_dof(self, tail: Float[Array, " 2"]) -> Float[Array, ""]:
        return learned_dof(tail[0], self.gaussian) if self.dof is None else self.dof

    def _distances_and_counts(
        self, innovation: Innovation, observed: Bool[Array, " ny"]
    ) -> tuple[Float[Array, " #ny"], Float[Array, " #ny"]]:
        """Return, for each Student-t weight, vᵀ F⁻¹ v and the count d of its observed entries."""
        v = jnp.where(observed, innovation.v, 0)
        counts = observed.astype(innovation.v.dtype)
        if self.tails == "sensor":
            return v**2 / diagonal(innovation.F), counts
        return jnp.sum(v * dot(innovation.F_inverse, v), keepdims=True), counts.sum()[None]

    def _weights_and_tail(
        self, tail: Float[Array, " 2"], innovation: Innovation, observed: Bool[Array, " ny"]
    ) -> tuple[Float[Array, " #ny"], Float[Array, " 2"]]:
        """Return the Student-t weights of this prediction error, and `Belief.tail` after it."""
        if self.tails is None:
            return jnp.ones(1, tail.dtype), tail
        distances, d = self._distances_and_counts(innovation, observed)
        dof = self._current_dof(tail)
        if self.dof is None:
            tail = _tail_after_row(tail, distances, d, observed)
        return (dof + d) / (dof + distances), tail


def _tail_after_row(
    tail: Float[Array, " 2"],
    distances: Float[Array, " #ny"],
    d: Float[Array, " #ny"],
    observed: Bool[Array, " ny"],
) -> Float[Array, " 2"]:
    """Return logit(3 / ν) and the information on it, after one discounted Fisher scoring step."""
    score, information = tail_score(tail[0], distances, d)
    information += jnp.where(observed.any(), TAIL_DISCOUNT, 1) * tail[1]
    # One unit more of information calms the first steps.
    moved = tail[0] + jnp.clip(score / (information + 1), -LONGEST_TAIL_STEP, LONGEST_TAIL_STEP)
    return jnp.stack([jnp.clip(moved, -TAIL_LIMIT, TAIL_LIMIT), information])


def _discounting_outliers(
    step: Steps, innovation: Innovation, weights: Float[Array, " #ny"]
) -> Steps:
    """Return the step with R widened, such that an outlier's F is (ω₀ / ω)² times as large.

    Weights above ω₀ change nothing, as a prediction error is also large when the state is unsure.
    """
    excess = jnp.maximum(OUTLIER_WEIGHT / weights, 1) ** 2 - 1
    factors = jnp.broadcast_to(safe_sqrt(excess), step.y.shape)
    return step._replace(R=step.R + rescaled(innovation.F, factors))


def _check_track(
    belief: Belief,
    predicted: Moments,
    step: Steps,
    innovation: Innovation,
    weights: Float[Array, " #ny"],
) -> _TrackCheck:
    """Count the outliers on end, and find out whether the track is lost.

    A row is an outlier if all its observed entries are. An empty row leaves the count as it is. In
    the `FIRST_ROWS`, one outlier is enough.
    """
    is_outlier = jnp.all((weights < OUTLIER_WEIGHT) | ~step.observed)
    is_seen = step.observed.any()
    streak = jnp.where(is_seen, jnp.where(is_outlier, belief.streak + 1, 0), belief.streak)
    is_early = belief.youth > 0
    is_lost = streak >= jnp.where(is_early, 1, OUTLIERS_UNTIL_LOST)

    # The whole predicted covariance is inflated, and the measured states may shift beyond that.
    _, P = predicted
    inflation = jnp.where(is_lost, 1 / jnp.min(weights), 1)
    shift_variances = jnp.where(is_lost, _level_shift_variances(P, step, innovation), 0)
    added_cov = (inflation - 1) * P + jnp.diag(shift_variances)
    return _TrackCheck(is_seen, is_early, streak, is_lost, inflation, added_cov)


def _level_shift_variances(
    P: Float[Array, "nx nx"], step: Steps, innovation: Innovation
) -> Float[Array, " nx"]:
    """Return variances for the states that the sensors see directly, under which v is small.

    Sensor i asks that its states' variances be multiplied by RESTART_WIDTH vᵢ² / Σⱼ Cᵢⱼ² Pⱼⱼ. Each
    state takes the greatest factor that a sensor of it asks for.
    """
    variances = diagonal(P)
    contributions = step.C**2 * variances[None]  # of each state, to each prediction's variance
    totals = contributions.sum(axis=1)
    factors = RESTART_WIDTH * innovation.v**2 / jnp.where(totals > 0, totals, 1)
    factors = jnp.where(step.observed, factors, 0)
    return variances * jnp.max(jnp.where(contributions > 0, factors[:, None], 0), axis=0)


def _with_more_Q(step: Steps, Q: Float[Array, "nw nw"]) -> Steps:
    """Return the step with Q added to the model's process noise.

    That comes first in `step.Q`. The Gauss-Markov errors and a linearisation error follow it.
    """
    return step._replace(Q=step.Q.at[: len(Q), : len(Q)].add(Q))


def _without_transition_if(is_still: Bool[Array, ""], step: Steps) -> Steps:
    """Return the step with A = I, b = 0 and G = 0 if `is_still`, and else as it is."""
    identity = jnp.eye(len(step.A), dtype=step.A.dtype)
    G = identity if step.G is None else step.G
    return step._replace(
        A=jnp.where(is_still, identity, step.A),
        b=None if step.b is None else jnp.where(is_still, 0, step.b),
        G=jax.tree.map(lambda leaf: jnp.where(is_still, 0, leaf), G),
    )
