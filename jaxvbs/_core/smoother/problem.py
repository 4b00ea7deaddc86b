"""A model bound to its measurements. `Problem.given` builds the linear system of every sweep."""

from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, Bool, Float

from ..algebra import diagonal, outer, symmetrize
from ..algebra.sizes import MOST_ENTRIES
from ..algebra.sparse import Lines
from ..kalman.diffusion import Diffusion
from ..kalman.disturbances import Disturbance, smooth_disturbances
from ..kalman.filter import Innovation, Moments
from ..kalman.nonlinear import Nonlinearity, Sides, path_of
from ..kalman.states import smooth_states, states_and_costates
from ..kalman.system import Indices, Steps, System, pad_last
from ..kalman.turns import Turns
from ..model.absent_inputs import filled
from ..model.gauss_markov import LastingError, forever
from ..model.model import Model, TimeAxis
from ..model.patterns import Patterns
from ..model.wraps import turns_of
from ..noise.base import NoiseModel, learns
from ..noise.blocks import Blocks
from ..noise.compact import compact, is_compact
from ..noise.composite import elements
from ..noise.drifting import Drifting
from ..noise.known import Known
from ..noise.posterior import NoisePosterior, weighed
from ..noise.smoothed_noise import SmoothedNoise
from ..noise.student_t import has_tails, with_centred_sites
from ..noise.volatility.model import with_intervals
from ..time_loop import SEQUENTIAL, TimeLoop
from ..tracing.device import on_cpu
from ..tracing.lazy import traced_once
from .backend import PLAIN, Backend
from .scale import Scale


class Pair(NamedTuple):
    """One thing for each of the two noises."""

    Q: Any
    R: Any


class State(NamedTuple):
    """What the sweeps change: each noise's state, and where any functions are linearised."""

    Q: Any
    R: Any
    points: Any = None  # `Sides`, for a nonlinear model


def each(f: Callable[..., Any], *pairs: Pair | State) -> Pair:
    """`f` of the parts for Q, and of those for R."""
    return Pair(f(*(pair.Q for pair in pairs)), f(*(pair.R for pair in pairs)))


class Problem(NamedTuple):
    """Every time axis has T steps. Gauss-Markov errors are the system's last states."""

    system: System
    noises: Pair
    observed: Pair
    schedules: Pair
    timescales: Float[Array, "errors ny"]
    y: Float[Array, "T ny"]  # as it was given
    nonlinearity: Nonlinearity | None
    guess: Float[Array, "T nx"] | None
    origin: Float[Array, "T nx"] | None = None  # what to add to the system's states
    scale: Scale | None = None
    Q_factor: Float[Array, ""] | None = None  # on the learned Q, for the last pass alone
    patterns: Patterns | None = None  # of the system, if they are to be used
    patterns_hold: Bool[Array, ""] | None = None  # None if they are sure to
    backend: Backend = PLAIN

    @property
    def informed(self) -> Pair:
        return each(lambda observed: observed.any(axis=1), self.observed)

    @property
    def iterates(self) -> bool:
        return self.nonlinearity is not None or any(learns(n, len(self.y)) for n in self.noises)

    @property
    def is_driven(self) -> bool:
        """Whether its motion is a function of inputs."""
        return self.nonlinearity is not None and self.nonlinearity.inputs.A is not None

    @property
    def is_lazy(self) -> bool:
        """Whether its last pass is traced on demand, and has its gradients in closed form."""
        system = self.system
        return (
            isinstance(system, System)
            and system.loop.lazy
            and not (system.diffuse or system.lines or is_compact(self.noises.R))
        )

    def with_sparse_A(self) -> "Problem":
        if not self.patterns or not self.patterns.A or self.system.P0.size <= MOST_ENTRIES:
            return self
        return self._replace(system=self.system._replace(lines=Lines.of(self.patterns.A)))

    def initial(self) -> State:
        return self.with_first_points(self.nominal_noises())

    def nominal_noises(self) -> State:
        return State(*each(lambda noise: noise.init(len(self.y)), self.noises))

    def with_first_points(self, state: State) -> State:
        """Linearised on the guess, or else by the extended filter under the state's noise."""
        if self.nonlinearity is None:
            return state
        if self.guess is None:
            points = self.nonlinearity.extended_filter(self.linear_part(state)).points
        else:
            guess = jnp.pad(self.guess, [(0, 0), (0, self.timescales.size)])
            points = self.nonlinearity.guessed_points(self.system, guess)
        return state._replace(points=points)

    def encode(self, state: State) -> State:
        noises = each(lambda noise, own: noise.encode(own), self.noises, state)
        return State(*noises, self.scale and self.scale.encode(state.points))

    def decode(self, encoded: State) -> State:
        noises = each(lambda noise, own: noise.decode(own), self.noises, encoded)
        return State(*noises, self.scale and self.scale.decode(encoded.points))

    def covariances(self, state: State) -> Pair:
        return each(lambda noise, own: noise.covariance(own), self.noises, state)

    def linear_part(self, state: State) -> System:
        """The system under the state's noise, without what its nonlinearity add."""
        return self._with_noise(self.covariances(state))

    def _with_noise(self, covariances: Pair) -> System:
        system = self.system.with_noise(*covariances)
        return system.stationary(self.timescales.size) if self.timescales.size else system

    def given(
        self, state: State, covariances: Pair | None = None, means: Pair | None = None
    ) -> System:
        """The linear Gaussian system that the state implies, or its points under other noises."""
        system = self._with_noise(covariances or self.covariances(state))
        if self.nonlinearity is not None:
            system = self.nonlinearity.linear(system, state.points)
            system = system if self.origin is None else system.around(self.origin)
        return system.with_means(
            *means or each(lambda noise, x: noise.noise_mean(x), self.noises, state)
        )

    def has_sites(self, state: State, noises: Pair) -> bool:
        """Whether `without_sites` may differ from `given`."""
        means = each(lambda noise, own: noise.noise_mean(own), self.noises, state)
        return bool(jax.tree.leaves([means, [(own._precisions, own.offset) for own in noises]]))

    def without_sites(self, state: State, noises: Pair) -> System:
        """The system of y itself under the weights of the posteriors. It has the same mean."""
        covariances = each(_under_weights, noises, self.covariances(state))
        return self.given(state, covariances, each(lambda noise: noise.offset, noises))

    @property
    def counts_steps_evenly(self) -> bool:
        """A Student-t weight rests on its step alone, which must not be scaled down for others."""
        return not has_tails(self.noises.Q)

    @staticmethod
    def disturbances(system: System, innovations: Innovation | None = None, *, even: bool) -> Pair:
        return Pair(*smooth_disturbances(system, innovations, even=even))

    def evidence(self, system: System, innovations: Innovation | None = None) -> Pair:
        return self.evidence_from(
            self.disturbances(system, innovations, even=self.counts_steps_evenly)
        )

    def evidence_from(self, disturbances: Pair) -> Pair:
        """A linearisation's error is a noise of its own in the system, so none of it is in this."""
        weight = jnp.ones(len(self.y), self.y.dtype)

        def of(
            noise: NoiseModel, found: Disturbance, observed: Array, schedule: Any
        ) -> SmoothedNoise:
            (r, N), d = found, noise.shape[-1]
            if N.shape[-1] > d:
                r, N = r[:, :d], N[:, :d, :d]
            return SmoothedNoise(r, N, observed, weight, schedule, self.system.loop)

        return each(of, self.noises, disturbances, self.observed, self.schedules)

    def states(
        self, system: System, smooth: Callable[[System], Moments] = smooth_states
    ) -> Moments:
        mean, cov = smooth(system)
        return mean if self.origin is None else mean + self.origin, cov

    def relinearised(self, state: State, system: System, *, search: bool) -> Sides | None:
        """The next points: the smoothed states, or with `search` the best path on the way there."""
        if self.nonlinearity is None:
            return None
        (path, cov), _ = solution = states_and_costates(system)
        path = path if self.origin is None else path + self.origin
        if search:
            inputs = self.nonlinearity, self.system, system, state.points, solution, self.origin
            fractions = Nonlinearity.step_lengths(*lax.stop_gradient(inputs))
            path += (fractions[:, None] - 1) * (path - path_of(state.points))
        return self.nonlinearity.points_on(system, path, cov)

    @property
    def own_noises(self) -> Pair:
        """Without the Gauss-Markov errors."""
        return (
            self.noises._replace(Q=self.noises.Q.parts[0]) if self.timescales.size else self.noises
        )

    def own_evidence(self, evidence: Pair) -> Pair:
        if not self.timescales.size:
            return evidence
        return evidence._replace(Q=next(self.noises.Q.split(evidence.Q)))

    def posteriors(self, state: State, evidence: Pair) -> Pair:
        own = state._replace(Q=state.Q[0]) if self.timescales.size else state
        return each(
            lambda noise, *rest: noise.posterior(*rest),
            self.own_noises,
            own,
            self.own_evidence(evidence),
        )

    def recentred(self, state: State) -> "Problem":
        return self.centred_on(self.first_path(state))

    def first_path(self, state: State) -> Moments | None:
        """A first estimate of the states, where the points or the states are measured from one.

        The states are only in float32, where large coordinates would otherwise add fresh rounding
        noise to every sweep. The lazy last pass does that for itself.
        """
        needs_origin = self.y.dtype == jnp.float32 and (self.iterates or not self.is_lazy)
        if self.nonlinearity is None and not needs_origin:
            return None
        system = lax.stop_gradient(self.given(state))
        return traced_once(smooth_states, system) if self.is_lazy else smooth_states(system)

    def centred_on(self, path: Moments | None) -> "Problem":
        if path is None:
            return self
        mean, cov = path
        if self.nonlinearity is None:
            return self._replace(system=self.system.around(mean), origin=mean)
        origin = mean if mean.dtype == jnp.float32 else None
        return self._replace(origin=origin, scale=Scale.of(mean, cov))


def _under_weights(noise: NoisePosterior, cov: Float[Array, "*T n n"]) -> Float[Array, "*T n n"]:
    if noise._precisions is None:
        return cov
    ratio, d = noise.weights / noise._precisions, noise.mean.shape[-1]
    if cov.shape[-1] > d:
        ratio = jnp.broadcast_to(ratio.reshape(len(ratio), -1), (len(ratio), d))
        ratio = jnp.pad(ratio, [(0, 0), (0, cov.shape[-1] - d)], constant_values=1)
    return weighed(cov, ratio)


def with_patterns_of(problem: Problem, model: Model, stated: Model) -> Problem:
    """The problem, with the zeros and ones of the discrete model that it was assembled from.

    Whether they still hold is checked on the `stated` model, which may be in continuous time.
    """
    patterns = model._patterns
    if is_compact(model.R):  # its sensors already fill the vector lanes
        return problem
    if problem.system.loop.parallel:
        return _with_patterns_for_blocks(problem, patterns)
    if not isinstance(patterns, Patterns) or not on_cpu():
        return problem
    holds = stated._patterns.hold_for(stated)  # type: ignore[union-attr]
    patterns = patterns.with_gauss_markov_errors(problem.timescales.size)
    problem = problem._replace(patterns=patterns, patterns_hold=holds)
    return problem.with_sparse_A() if holds is None else problem


def with_compact_R(model: Model) -> Model:
    """For many sensors. Gauss-Markov errors are states, and sigma points make R dense."""
    if model.lasting or model.sigma_points:
        return model
    return model._with(R=compact(model.R, len(model.m0)))


def _with_patterns_for_blocks(problem: Problem, patterns: Any) -> Problem:
    """An accelerator restates the sweeps even if no entry is known, and uses only what is sure.

    The passes of a diffuse start run under `vmap`, for which the restating has no rule.
    """
    if on_cpu() or problem.system.diffuse:
        return problem
    if not isinstance(patterns, Patterns) or patterns.unsure:
        patterns = Patterns()
    return problem._replace(patterns=patterns.with_gauss_markov_errors(problem.timescales.size))


def fitted_system(
    model: Model, y: Float[Array, "T ny"], Q: Array, R: Array, points: Sides | None
) -> System:
    """The system under exactly these covariances, and linearised at these points."""
    model = with_last_transition(in_steps(model._with(Q=Known(Q), R=Known(R)), y))
    problem = assemble(model, y, Pair(model.Q, model.R), SEQUENTIAL)
    return problem.given(problem.nominal_noises()._replace(points=points))


def in_steps(model: Model, y: Float[Array, "T ny"]) -> Model:
    """The model in y's dtype, with one transition between each two rows of y."""
    return cast(model, y.dtype)._without_spare_inputs(len(y))._discrete()


def with_last_transition(model: Model) -> Model:
    """With a transition out of the last step, so that every time axis has T steps."""

    def extended(leaf: Array, axis: TimeAxis) -> Array:
        if not axis.shorter:
            return leaf
        if axis.rank == 2 and leaf.ndim == 3:
            return pad_last(leaf, jnp.eye(leaf.shape[1], leaf.shape[2], dtype=leaf.dtype))
        return pad_last(leaf, leaf[-1:].sum(axis=0, dtype=leaf.dtype))  # or zero, if T = 1

    return model._with(**model._along_time(extended))


def plain_system(model: Model, y: Float[Array, "T ny"]) -> System:
    """The model's own states and matrices, with no noise yet.

    A function adds to an A or C of zeros, and replaces a G of ones.
    """
    observed: Bool[Array, "T ny"] = ~jnp.isnan(y)
    y = jnp.where(observed, y if model.d is None else y - jnp.atleast_2d(model.d), 0)
    nx = len(model.m0)
    A = jnp.zeros((nx, nx), y.dtype) if callable(model.A) else model.A
    C = jnp.zeros((y.shape[1], nx), y.dtype) if callable(model.C) else model.C
    G = jnp.ones((nx, model.Q.shape[-1]), y.dtype) if callable(model.G) else model.G
    steps = Steps(A, model.b, G, C, y, observed)
    return System(model.m0, symmetrize(model.P0), steps, diffuse=Indices(model.diffuse or ()))


def nonlinearity_of(model: Model, turns: Turns | None = None) -> Nonlinearity:
    """With `turns`, the headings run on through whole turns. Without, they are as A gives them."""
    functions = Sides(*(part if callable(part) else None for part in (model.A, model.C)))
    inputs = Sides(model.A_inputs, model.C_inputs)
    gain = model.G if callable(model.G) else None
    if turns is not None:
        turns = turns.with_more_states(len(model.lasting) * model._sensors)
    return Nonlinearity(
        functions, gain, inputs, len(model.m0), model.angles, model.sigma_points, turns
    )


def timescales_of(model: Model, dtype: Any) -> Float[Array, "errors ny"]:
    stated = [forever(dtype) if e.timescale is None else e.timescale for e in model.lasting]
    ny = model._sensors
    return jnp.array([jnp.broadcast_to(t, ny) for t in stated], dtype).reshape(-1, ny)


def assemble(model: Model, y: Float[Array, "T ny"], noises: Pair, loop: TimeLoop) -> Problem:
    if isinstance(model.G, Diffusion):
        noises = noises._replace(Q=with_centred_sites(noises.Q))
    system, timescales = plain_system(model, y)._replace(loop=loop), timescales_of(model, y.dtype)
    observed = Pair(system.informed_transitions()[:, None], system.steps.observed)
    if model.lasting:
        dt, rates = model._time_steps(y.dtype), 1 / timescales.ravel()
        decays = outer(jnp.append(dt, 0), rates) if dt.ndim else dt * rates
        system = system.with_gauss_markov_errors(decays)
        errors = (_noise_of(error, noises.R, len(y)) for error in model.lasting)
        noises = noises._replace(Q=Blocks(noises.Q, *errors))
    if model.clock is not None:
        noises = with_intervals(noises, model._time_steps(y.dtype))
    schedules = each(lambda noise, seen: noise.precompute(seen, loop), noises, observed)
    nonlinearity = None
    if not model._is_linear:
        with_all_inputs = model._with(C_inputs=filled(model.C_inputs))
        nonlinearity = nonlinearity_of(with_all_inputs, turns_of(model, y.dtype))
    return Problem(system, noises, observed, schedules, timescales, y, nonlinearity, model.guess)


def _noise_of(error: LastingError, R: NoiseModel, steps: int) -> NoiseModel:
    """A Gauss-Markov error's variance. If it is learned, it starts at that of the white noise."""
    ny = R.shape[-1]
    if error.std is not None:
        return Known(jnp.diag(jnp.broadcast_to(error.std**2, ny)))
    firsts = (jnp.array(own.covariance(own.init(steps)), ndmin=3)[0] for own in elements(R))
    white = jnp.concatenate([*map(diagonal, firsts)])
    noise = Drifting(jnp.diag(white), 1.0, structure="diagonal")
    return cast(noise, white.dtype)


def cast(tree: Any, dtype: Any) -> Any:
    """Whole numbers stay whole, as they may be a function's indices."""

    def one(leaf: Any) -> Array:
        inexact = jnp.issubdtype(jnp.result_type(leaf), jnp.inexact)
        return jnp.asarray(leaf, dtype if inexact else None)

    return jax.tree.map(one, tree)
