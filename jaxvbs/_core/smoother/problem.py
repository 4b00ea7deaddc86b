"""One series, bound to its model: what a sweep smooths.

Under the state of the sweeps, the model becomes a linear Gaussian system,

    x[k+1] = A[k] x[k] + b[k] + G[k] w[k],   w[k] ~ N(mean of w, E[Q[k]⁻¹]⁻¹)
    y[k]   = C[k] x[k] + d[k] + v[k],        v[k] ~ N(mean of v, E[R[k]⁻¹]⁻¹)

which `Problem.given` builds. A nonlinear model's functions are linearised at the state's points.
The noises' means are zero unless their models give one, as `StudentT` does for the Gaussian *site*
that stands in for each step. `Problem.smoothed_noises` then runs the disturbance smoother.

`assembly.py` builds a `Problem` from a `Model`.
"""

from collections.abc import Callable
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, Bool, Float, PyTree

from ..algebra.sizes import MOST_ENTRIES
from ..algebra.sparse import Lines
from ..kalman.disturbances import Disturbance, smooth_disturbances
from ..kalman.filter import Innovation, Moments
from ..kalman.nonlinear import Nonlinearity, Sides, path_of
from ..kalman.states import smooth_states, states_and_costates
from ..kalman.system import System
from ..model.patterns import Patterns
from ..noise.base import NoiseModel, learns
from ..noise.blocks import Blocks
from ..noise.compact import is_compact
from ..noise.posterior import NoisePosterior, divided_by_weights
from ..noise.smoothed_noise import SmoothedNoise
from ..noise.student_t import has_tails
from ..tracing.lazy import traced_once
from .backend import PLAIN, Backend
from .scale import Scale
from .state import Pair, State, each, nominal_state, with_noises_decoded, with_noises_encoded


class Problem(NamedTuple):
    """A model and its measurements, as a `Sweepable`.

    Every time axis has T steps, so the last transition is padding. Gauss-Markov errors are the
    system's last states, and their variances are the last blocks of Q.

    Attributes:
        system: The matrices and the measurements, with no Q and R yet.
        noises: The models of Q and R.
        observed: For each noise and step, the entries that a measurement informs.
        schedules: What each noise model's `precompute` returned.
        timescales: Of the Gauss-Markov errors. Its size is the count of their states.
        y: The measurements as they were given, with NaN where they are missing.
        nonlinearity: The model's functions, or None if it is linear.
        guess: The user's rough path, at which those are first linearised.
        origin: What to add to the system's states, if they are deviations from a first path.
        scale: The units of the encoded points of linearisation.
        Q_factor: A factor on the learned Q, for the last pass alone.
        patterns: The zeros and ones of the system's matrices, if they are to be used.
        patterns_hold: Whether the matrices do have those patterns, or None if they are sure to.
        backend: What evaluates the sweeps.
    """

    system: System
    noises: Pair[NoiseModel]
    observed: Pair[Bool[Array, "T #d"]]
    schedules: Pair[PyTree]
    timescales: Float[Array, "errors ny"]
    y: Float[Array, "T ny"]
    nonlinearity: Nonlinearity | None
    guess: Float[Array, "T nx"] | None
    origin: Float[Array, "T nx"] | None = None
    scale: Scale | None = None
    Q_factor: Float[Array, ""] | None = None
    patterns: Patterns | None = None
    patterns_hold: Bool[Array, ""] | None = None
    backend: Backend["Problem"] = PLAIN

    @property
    def error_states(self) -> int:
        """How many of the system's states are Gauss-Markov errors."""
        return self.timescales.size

    @property
    def iterates(self) -> bool:
        """Whether a sweep can change the state: a function is linearised, or a noise is learned."""
        if self.nonlinearity is not None:
            return True
        return any(learns(noise, len(self.y)) for noise in self.noises)

    @property
    def is_driven(self) -> bool:
        """Whether the motion is a function of inputs."""
        return self.nonlinearity is not None and self.nonlinearity.inputs.A is not None

    @property
    def is_lazy(self) -> bool:
        """Whether the last pass is traced on demand, and has its gradients in closed form."""
        system = self.system
        return system.loop.lazy and not (
            system.diffuse or system.lines or is_compact(self.noises.R)
        )

    def with_noises(self, noises: Pair[NoiseModel]) -> "Problem":
        return self._replace(noises=noises)

    def with_sparse_A(self) -> "Problem":
        """Return the problem in which products with a large A skip the zeros of its pattern."""
        if not self.patterns or not self.patterns.A or self.system.P0.size <= MOST_ENTRIES:
            return self
        return self._replace(system=self.system._replace(lines=Lines.of(self.patterns.A)))

    # The first state.

    def initial(self) -> State:
        """Return the state before the first sweep."""
        return self.with_first_points(self.nominal_noises())

    def nominal_noises(self) -> State:
        """Return the noise models' states before any data, with no points."""
        return nominal_state(self.noises, len(self.y))

    def with_first_points(self, state: State) -> State:
        """Return the state with its points on the guess, or else on an extended filter's path.

        That filter runs under the state's noises.
        """
        if self.nonlinearity is None:
            return state
        if self.guess is None:
            points = self.nonlinearity.extended_filter(self.linear_part(state)).points
        else:
            guess = jnp.pad(self.guess, [(0, 0), (0, self.error_states)])
            points = self.nonlinearity.guessed_points(self.system, guess)
        return state._replace(points=points)

    # From a state to its linear system.

    def given(
        self,
        state: State,
        covariances: Pair[Float[Array, "*T d d"]] | None = None,
        means: Pair[Float[Array, "T d"] | None] | None = None,
    ) -> System:
        """Return the linear Gaussian system that the state implies.

        Any `covariances` and `means` take the place of those of the state's noises.
        """
        if covariances is None:
            covariances = self.covariances(state)
        system = self._with_covariances(covariances)
        if self.nonlinearity is not None:
            assert state.points is not None
            system = self.nonlinearity.linear(system, state.points)
            if self.origin is not None:  # `centred_on` has done this for a linear system
                system = system.around(self.origin)
        if means is None:
            means = self._noise_means(state)
        return system.with_means(*means)

    def covariances(self, state: State) -> Pair[Float[Array, "*T d d"]]:
        """Return each noise's effective covariance, E[Σ⁻¹]⁻¹."""
        return Pair(self.noises.Q.covariance(state.Q), self.noises.R.covariance(state.R))

    def linear_part(self, state: State) -> System:
        """Return the system under the state's covariances, without what any functions add."""
        return self._with_covariances(self.covariances(state))

    def _with_covariances(self, covariances: Pair[Float[Array, "*T d d"]]) -> System:
        system = self.system.with_noise(*covariances)
        return system.stationary(self.error_states) if self.error_states else system

    def _noise_means(self, state: State) -> Pair[Float[Array, "T d"] | None]:
        return Pair(self.noises.Q.noise_mean(state.Q), self.noises.R.noise_mean(state.R))

    def has_sites(self, state: State, posteriors: Pair[NoisePosterior]) -> bool:
        """Whether `without_sites` may differ from `given`."""
        means = self._noise_means(state)
        reported = [(posterior._precisions, posterior.offset) for posterior in posteriors]
        return bool(jax.tree.leaves([means, reported]))

    def without_sites(self, state: State, posteriors: Pair[NoisePosterior]) -> System:
        """Return the system whose noises have the posteriors' weights, in the place of any sites.

        It has the same smoothed mean. A site's mean shifts the data, so only this system gives a
        likelihood and residuals of y itself.
        """
        covariances = each(_under_weights, posteriors, self.covariances(state))
        return self.given(state, covariances, Pair(posteriors.Q.offset, posteriors.R.offset))

    # Smoothing that system.

    def smoothed_noises(
        self, system: System, innovations: Innovation | None = None
    ) -> Pair[SmoothedNoise]:
        """Run the disturbance smoother, and return what it says of each noise.

        If the filter's `innovations` are at hand, only the backward pass is left to run.
        """
        disturbances = disturbances_of(system, innovations, even=self.counts_steps_evenly)
        return self.as_smoothed_noises(disturbances)

    @property
    def counts_steps_evenly(self) -> bool:
        """Whether the smoother may scale down all steps of a `Diffusion` by the same factor.

        A Student-t weight rests on its step alone, which must not be scaled down for others.
        """
        return not has_tails(self.noises.Q)

    def as_smoothed_noises(self, disturbances: Pair[Disturbance]) -> Pair[SmoothedNoise]:
        """Return the smoother's r and N in the form that the noise models read.

        A linearisation's error is a further noise in the system, after the entries of Q. It is
        cut off here, so that it is not learned.
        """
        weight = jnp.ones(len(self.y), self.y.dtype)

        def for_noise(
            noise: NoiseModel,
            disturbance: Disturbance,
            observed: Bool[Array, "T #d"],
            schedule: PyTree,
        ) -> SmoothedNoise:
            r, N = disturbance
            d = noise.shape[-1]
            if N.shape[-1] > d:
                r = r[:, :d]
                N = N[:, :d, :d]
            return SmoothedNoise(r, N, observed, weight, schedule, self.system.loop)

        return each(for_noise, self.noises, disturbances, self.observed, self.schedules)

    def states(
        self, system: System, smooth: Callable[[System], Moments] = smooth_states
    ) -> Moments:
        """Return the smoothed states of a system from `given`, with any origin added back."""
        mean, cov = smooth(system)
        return self._plus_origin(mean), cov

    def _plus_origin(self, mean: Float[Array, "T n"]) -> Float[Array, "T n"]:
        return mean if self.origin is None else mean + self.origin

    def relinearised(self, state: State, system: System, *, search: bool) -> Sides | None:
        """Return the next points of linearisation, or None for a linear model.

        They are the smoothed states, which is a Gauss-Newton step. With the line `search`, each
        point moves only the fraction of that way which gives the least cost.
        """
        if self.nonlinearity is None:
            return None
        assert state.points is not None
        solution = states_and_costates(system)
        (mean, cov), _ = solution
        path = self._plus_origin(mean)
        if search:
            inputs = self.nonlinearity, self.system, system, state.points, solution, self.origin
            fractions = Nonlinearity.step_lengths(*lax.stop_gradient(inputs))
            path += (fractions[:, None] - 1) * (path - path_of(state.points))
        return self.nonlinearity.points_on(system, path, cov)

    # The noises as the user's model has them, without the Gauss-Markov errors' blocks of Q.

    @property
    def model_noises(self) -> Pair[NoiseModel]:
        """The models of Q and R, without those of the Gauss-Markov errors."""
        if not self.error_states:
            return self.noises
        assert isinstance(self.noises.Q, Blocks)
        return self.noises._replace(Q=self.noises.Q.parts[0])

    def of_model_noises(self, smoothed: Pair[SmoothedNoise]) -> Pair[SmoothedNoise]:
        """Return the entries of the smoothed noises that belong to `model_noises`."""
        if not self.error_states:
            return smoothed
        assert isinstance(self.noises.Q, Blocks)
        return smoothed._replace(Q=next(self.noises.Q.split(smoothed.Q)))

    def posteriors(self, state: State, smoothed: Pair[SmoothedNoise]) -> Pair[NoisePosterior]:
        """Return the posteriors of `model_noises`. That of Q still has T steps."""
        Q, R = self.model_noises
        state_of_Q = state.Q[0] if self.error_states else state.Q
        smoothed = self.of_model_noises(smoothed)
        return Pair(Q.posterior(state_of_Q, smoothed.Q), R.posterior(state.R, smoothed.R))

    # The coordinates of the sweeps.

    def encode(self, state: State) -> State:
        """Return the state in coordinates where every point is valid, and nothing has units."""
        encoded = with_noises_encoded(self.noises, state)
        if self.scale is None or state.points is None:
            return encoded._replace(points=None)
        return encoded._replace(points=self.scale.encode(state.points))

    def decode(self, encoded: State) -> State:
        """Return the inverse of `encode`."""
        state = with_noises_decoded(self.noises, encoded)
        if self.scale is None or encoded.points is None:
            return state._replace(points=None)
        return state._replace(points=self.scale.decode(encoded.points))

    def first_path(self, state: State) -> Moments | None:
        """Return a first estimate of the states for `centred_on`, or None if none is needed.

        A nonlinear model needs one as the scale of its points. In float32 the states are measured
        from one too, as large coordinates would add fresh rounding noise to every sweep. The lazy
        last pass does that for itself, so it needs none unless there are sweeps before it.
        """
        needs_origin = self.y.dtype == jnp.float32 and (self.iterates or not self.is_lazy)
        if self.nonlinearity is None and not needs_origin:
            return None
        system = lax.stop_gradient(self.given(state))
        return traced_once(smooth_states, system) if self.is_lazy else smooth_states(system)

    def centred_on(self, path: Moments | None) -> "Problem":
        """Return the same problem, with its states and points measured from `first_path`."""
        if path is None:
            return self
        mean, cov = path
        if self.nonlinearity is None:
            return self._replace(system=self.system.around(mean), origin=mean)
        origin = mean if mean.dtype == jnp.float32 else None
        return self._replace(origin=origin, scale=Scale.of(mean, cov))


def disturbances_of(
    system: System, innovations: Innovation | None = None, *, even: bool
) -> Pair[Disturbance]:
    """`smooth_disturbances`, as a pair."""
    return Pair(*smooth_disturbances(system, innovations, even=even))


def _under_weights(
    posterior: NoisePosterior, cov: Float[Array, "*T n n"]
) -> Float[Array, "*T n n"]:
    """Return the scale matrix over the weights, from `cov`, which is it over the sites' precisions.

    Any entries of Gauss-Markov errors, which follow the posterior's, stay as they are.
    """
    if posterior._precisions is None:
        return cov
    ratio = posterior.weights / posterior._precisions
    d = posterior.mean.shape[-1]
    if cov.shape[-1] > d:
        ratio = jnp.broadcast_to(ratio.reshape(len(ratio), -1), (len(ratio), d))
        ratio = jnp.pad(ratio, [(0, 0), (0, cov.shape[-1] - d)], constant_values=1)
    return divided_by_weights(cov, ratio)
