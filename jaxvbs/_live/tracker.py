"""One step of the live filter: predict, weigh the measurement, update, and learn."""

import functools
from collections.abc import Callable
from typing import Any, NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
from jaxtyping import Array, Float

from .._core.algebra import block_diagonal, diagonal, dot, rescaled, safe_sqrt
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
from .._core.noise.posterior import OUTLIER_WEIGHT
from .._core.noise.student_t import START_DOF, learned_dof, tail_of, tail_score
from .bank import Banks, Hypotheses
from .many_sensors import (
    information_layout,
    innovation_in_blocks,
    update_and_learn,
    update_collapsed,
)
from .noises import Sized
from .prediction_error import Lesson, Sizes, catch_up, improve, score, trailing

YOUTH = 6
"""In so many first rows the overall size is unknown, and an outlier says that it is larger."""

PATIENCE = 10
"""After so many outliers on end the track counts as lost, and starts again from the measurement."""

TAIL_DISCOUNT = 0.998
"""The dof rests on some 500 rows, as a tail shows only in rare ones."""


class Belief(NamedTuple):
    moments: Moments  # after the last measurement
    slopes: Moments  # their derivatives in the log sizes, along a leading axis
    sizes: Sizes
    tail: Float[Array, " 2"]  # its value, and the information on it
    streak: Float[Array, ""]  # of outliers
    youth: Float[Array, ""]  # the rows that are left of it
    lag: Float[Array, " ny"]  # see `trailing`
    hypotheses: Hypotheses | None  # on the sizes of any `Volatility`


class Taken(NamedTuple):
    """What a step used."""

    step: Steps  # linear: the transition to the measurement, and the measurement
    Q: Float[Array, "nw nw"]
    R: Float[Array, "ny ny"]
    weights: Float[Array, " #ny"]


class Tracker(eqx.Module):
    Q: Sized
    R: Sized
    banks: Banks | None
    lasting: Float[Array, " hidden"]  # the variances of the Gauss-Markov errors
    dof: Float[Array, ""] | None  # if it is given
    gaussian: Float[Array, ""] | None  # as in `StudentT`
    tails: str | None = eqx.field(static=True)  # "row", "sensor", or None for Gaussian noise

    def start(self, moments: Moments, dof: Any, *, fresh: bool) -> Belief:
        dtype, counts = moments[0].dtype, (len(self.Q.discount), len(self.R.discount))
        slopes = jax.tree.map(lambda x: jnp.zeros((sum(counts), *x.shape), dtype), moments)
        tail = tail_of(jnp.maximum(jnp.asarray(START_DOF if dof is None else dof, dtype), 3.1))
        zero, lag = jnp.zeros((), dtype), jnp.zeros(self.R.shape.shape[-1], dtype)
        layout = information_layout(*counts) if self.R.layout and sum(counts) else None
        sizes = Sizes.start(sum(counts), dtype, layout)
        youth = zero + YOUTH * (fresh and all(counts))
        hypotheses = None if self.banks is None else self.banks.start(moments, fresh=fresh)
        return Belief(moments, slopes, sizes, jnp.stack([tail, zero]), zero, youth, lag, hypotheses)

    def noises(self, log_sizes: Array, *, banked: bool = False) -> tuple[Array, Array]:
        """Q and R under the discounted sizes, or under the bank's. The other kind is zero."""
        Q_sizes, R_sizes = jnp.split(
            log_sizes, [self.Q.banked_count if banked else len(self.Q.discount)]
        )
        return self.Q.covariance(Q_sizes, banked=banked), self.R.covariance(R_sizes, banked=banked)

    def _with_banked(self, step: Steps, log_sizes: Array) -> Steps:
        Q, R = self.noises(log_sizes, banked=True)
        return step._replace(Q=step.Q.at[: len(Q), : len(Q)].add(Q), R=step.R + R)

    def advance(
        self, belief: Belief, step: Steps, nonlinearity: Nonlinearity, first: Array, dt: Array
    ) -> tuple[Belief, Taken]:
        """`step` has no noise yet. The `first` one starts from the prior, with no transition."""
        inputs, (Q, R) = nonlinearity.inputs, self.noises(belief.sizes.log)
        step = step._replace(Q=block_diagonal(Q, jnp.diag(self.lasting)), R=R)
        step = nonlinearity.transition(step, inputs, nonlinearity.point(belief.moments))
        step, hypotheses = _standing_still(step, first), belief.hypotheses
        if nonlinearity.bends_measurement:
            latest = step if hypotheses is None else self._with_banked(step, hypotheses.log_sizes)
            point = nonlinearity.point(predict(belief.moments, latest))
            step = nonlinearity.measurement(step, inputs, point)
        shown = Q, R
        if self.banks is not None and hypotheses is not None:
            one_filter = functools.partial(self._one_of_the_bank, step, belief.tail)
            elapsed = jnp.where(first, 0, dt)
            hypotheses = self.banks.advance(hypotheses, one_filter, elapsed, step.observed.any())
            step = self._with_banked(step, hypotheses.log_sizes)
            shown = jax.tree.map(jnp.add, shown, self.noises(hypotheses.log_sizes, banked=True))
        expected = predict(belief.moments, step)
        many = self.R.layout is not None
        innovation = innovation_in_blocks(expected, step) if many else update(expected, step)[1]
        weights, tail = self._weigh(belief.tail, innovation, step.observed)

        outlying = jnp.all((weights < OUTLIER_WEIGHT) | ~step.observed)
        seen = step.observed.any()
        streak = jnp.where(seen, jnp.where(outlying, belief.streak + 1, 0), belief.streak)
        young = belief.youth > 0
        lost = streak >= jnp.where(young, 1, PATIENCE)
        doubt = jnp.where(lost, 1 / jnp.min(weights), 1)
        shift = jnp.where(lost, _level_shift(expected[1], step, innovation), 0)
        loosening = (doubt - 1) * expected[1] + jnp.diag(shift)
        step = _with_outliers(step, innovation, jnp.where(lost, 1, weights))

        moments, lesson = self._updated(belief, step, loosening, innovation, weights)
        sizes, slopes, lag = belief.sizes, belief.slopes, belief.lag
        if lesson is not None:
            discount = jnp.concatenate([self.Q.discount, self.R.discount])
            improved, slopes = improve(sizes, lesson, discount), lesson.slopes
            if len(self.Q.discount):
                lag, behind = trailing(lag, innovation, step.observed)
                improved = catch_up(sizes, improved, behind, lesson.effects)
            sizes = sizes._replace(log=sizes.log + jnp.where(young, jnp.log(doubt), 0))
            sizes = jax.tree.map(
                functools.partial(jnp.where, seen & ~(lost & young)), improved, sizes
            )
            limits = jnp.hstack(
                [noise.limits for noise in (self.Q, self.R) if not noise.banked_count]
            )
            sizes = sizes._replace(log=jnp.clip(sizes.log, *limits))
            slopes = jax.tree.map(lambda x: jnp.where(lost, 0, x), slopes)
        if hypotheses is not None:
            hypotheses = hypotheses.restarted(moments, lost)
            moments = hypotheses.mixture()
        streak, youth = jnp.where(lost, 0, streak), belief.youth - (seen & young)
        belief = Belief(moments, slopes, sizes, tail, streak, youth, lag, hypotheses)
        # To a smoother that looks back, the doubt is process noise.
        step = step._replace(G=None, Q=step.GQGt(step.Q) + loosening)
        return belief, Taken(step, *shown, weights)

    def _updated(
        self, belief: Belief, step: Steps, loosening: Array, innovation: Innovation, weights: Array
    ) -> tuple[Moments, Lesson | None]:
        """The filtered state, and what the row teaches of the sizes, if any are learned."""
        at = belief.sizes.log, belief.moments
        (Q, R), count = self.noises(belief.sizes.log), len(belief.sizes.log)

        def predicted(log_sizes: Array, moments: Moments) -> Moments:
            change = self.Q.covariance(log_sizes[: len(self.Q.discount)], banked=False) - Q
            m, P = predict(moments, step._replace(Q=step.Q.at[: len(Q), : len(Q)].add(change)))
            return m, P + loosening

        def filtered(log_sizes: Array, moments: Moments) -> tuple[Moments, Innovation]:
            change = self.noises(log_sizes)[1] - R
            return update(predicted(log_sizes, moments), step._replace(R=step.R + change))

        def slopes_of(f: Callable[[Array, Moments], Any], sizes: int) -> Any:
            """In each log size, of an f that reads only the first so many."""

            def along(*tangents: Any) -> Any:
                return jax.jvp(f, (belief.sizes.log[:sizes], belief.moments), tangents)[1]

            return jax.vmap(along)(jnp.eye(count, sizes, dtype=Q.dtype), belief.slopes)

        processes = len(self.Q.discount)
        if self.R.layout is not None and not count:
            return update_collapsed(predicted(*at), step), None
        if self.R.layout is not None:
            slopes = slopes_of(predicted, processes)
            return update_and_learn(predicted(*at), slopes, step, R, self.R.blocks, weights)
        moments, _ = filtered(*at)
        if not count:
            return moments, None
        slopes, changes = slopes_of(filtered, count)
        effects = diagonal(changes.F[:processes])
        return moments, Lesson(slopes, *score(innovation, changes, weights), effects)

    def _one_of_the_bank(
        self, step: Steps, tail: Array, log_sizes: Array, moments: Moments
    ) -> tuple[Moments, Float[Array, ""]]:
        """The next filtered state under these sizes, and the log-density of the measurement."""
        step = self._with_banked(step, log_sizes)
        expected = predict(moments, step)
        moments, innovation = update(expected, step)
        if self.tails is None:
            return moments, log_density(innovation, step.observed)
        distance, d = self._distances(innovation, step.observed)
        dof = self._dof(tail)
        if self.tails == "sensor":
            peak = -jnp.sum(d * jnp.log(diagonal(innovation.F))) / 2
        else:
            peak, _ = standardised(innovation, step.observed)
        moments, _ = update(
            expected, _with_outliers(step, innovation, (dof + d) / (dof + distance))
        )
        return moments, peak - jnp.sum((dof + d) * jnp.log1p(distance / dof)) / 2

    def _dof(self, tail: Array) -> Array:
        return learned_dof(tail[0], self.gaussian) if self.dof is None else self.dof

    def _distances(self, innovation: Innovation, observed: Array) -> tuple[Array, Array]:
        """For each Student-t weight: its squared standardised error, and its count of entries."""
        v, d = jnp.where(observed, innovation.v, 0), observed.astype(innovation.v.dtype)
        if self.tails == "sensor":
            return v**2 / diagonal(innovation.F), d
        return jnp.sum(v * dot(innovation.F_inverse, v), keepdims=True), d.sum()[None]

    def _weigh(self, tail: Array, innovation: Innovation, observed: Array) -> tuple[Array, Array]:
        """The Student-t weights of a prediction error, and the tail after it."""
        if self.tails is None:
            return jnp.ones(1, tail.dtype), tail
        distance, d = self._distances(innovation, observed)
        dof = self._dof(tail)
        if self.dof is None:
            slope, information = tail_score(tail[0], distance, d)
            information += jnp.where(observed.any(), TAIL_DISCOUNT, 1) * tail[1]
            moved = tail[0] + jnp.clip(slope / (information + 1), -0.3, 0.3)
            tail = jnp.stack([jnp.clip(moved, -3, 3), information])
        return (dof + d) / (dof + distance), tail


def _with_outliers(step: Steps, innovation: Innovation, weights: Float[Array, " #ny"]) -> Steps:
    """Only outliers lose weight: a prediction error is also large when the state is unsure."""
    excess = jnp.maximum(OUTLIER_WEIGHT / weights, 1) ** 2 - 1
    inflation = jnp.broadcast_to(safe_sqrt(excess), step.y.shape)
    return step._replace(R=step.R + rescaled(innovation.F, inflation))


def _level_shift(P: Float[Array, "n n"], step: Steps, innovation: Innovation) -> Float[Array, " n"]:
    """Variances for the states that the sensors see directly, under which the error is small."""
    variances = diagonal(P)
    fractions = step.C**2 * variances[None]
    totals = fractions.sum(axis=1)
    factors = jnp.where(step.observed, 100 * innovation.v**2 / jnp.where(totals > 0, totals, 1), 0)
    return variances * jnp.max(jnp.where(fractions > 0, factors[:, None], 0), axis=0)


def _standing_still(step: Steps, still: Array) -> Steps:
    identity = jnp.eye(len(step.A), dtype=step.A.dtype)
    return step._replace(
        A=jnp.where(still, identity, step.A),
        b=None if step.b is None else jnp.where(still, 0, step.b),
        G=jax.tree.map(lambda G: jnp.where(still, 0, G), identity if step.G is None else step.G),
    )
