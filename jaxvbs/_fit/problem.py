"""A model bound to its measurements. `Problem.given` builds the linear system of every sweep."""

from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, Bool, Float

from .._algebra import diagonal, outer, symmetrize
from .._kalman.curves import Curves, Sides
from .._kalman.disturbances import Disturbance, smooth_disturbances
from .._kalman.filter import Moments
from .._kalman.states import smooth_states
from .._kalman.system import Steps, System, pad_last
from .._model.lasting import LastingError, forever
from .._model.model import Model
from .._noise.base import NoiseModel
from .._noise.drifting import Drifting
from .._noise.evidence import Evidence
from .._noise.joined import Joined
from .._noise.known import Known
from .._noise.structure import Structure
from .ruler import Ruler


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
    """Everything that varies in time has T steps. Lasting errors are the system's last states."""

    system: System
    noises: Pair
    observed: Pair
    schedules: Pair
    timescales: Float[Array, "errors ny"]
    y: Float[Array, "T ny"]  # as it was given
    curves: Curves | None
    guess: Float[Array, "T nx"] | None
    origin: Float[Array, "T nx"] | None = None  # what to add to the system's states
    ruler: Ruler | None = None
    dial: Float[Array, ""] | None = None  # as in `Model`

    @property
    def informed(self) -> Pair:
        return each(lambda observed: observed.any(axis=1), self.observed)

    @property
    def iterates(self) -> bool:
        states = jax.eval_shape(lambda: [noise.init(len(self.y)) for noise in self.noises])
        return self.curves is not None or bool(jax.tree.leaves(states))

    def initial(self) -> State:
        state = State(*each(lambda noise: noise.init(len(self.y)), self.noises))
        if self.curves is None:
            return state
        if self.guess is None:
            return state._replace(points=self.curves.first_points(self.curved(state)))
        guess = jnp.pad(self.guess, [(0, 0), (0, self.timescales.size)])
        return state._replace(points=self.curves.at(guess, guess))

    def encode(self, state: State) -> State:
        noises = each(lambda noise, own: noise.encode(own), self.noises, state)
        return State(*noises, self.ruler and self.ruler.encode(state.points))

    def decode(self, encoded: State) -> State:
        noises = each(lambda noise, own: noise.decode(own), self.noises, encoded)
        return State(*noises, self.ruler and self.ruler.decode(encoded.points))

    def covariances(self, state: State) -> Pair:
        return each(lambda noise, own: noise.covariance(own), self.noises, state)

    def curved(self, state: State) -> System:
        """The system under the state's noise, without what its curves add."""
        return self._with_noise(self.covariances(state))

    def _with_noise(self, covariances: Pair) -> System:
        system = self.system.with_noise(*covariances)
        return system.stationary(self.timescales.size) if self.timescales.size else system

    def given(self, state: State, covariances: Pair | None = None) -> System:
        """The linear Gaussian system that the state implies, or it and other covariances."""
        system = self._with_noise(covariances or self.covariances(state))
        if self.curves is None:
            return system
        system = self.curves.linear(system, state.points)
        return system if self.origin is None else system.around(self.origin)

    def evidence(self, system: System) -> Pair:
        """A line's error is a noise of its own in the system, so none of it is in this."""
        weight = jnp.ones(len(self.y), self.y.dtype)

        def of(noise: NoiseModel, found: Disturbance, observed: Array, schedule: Any) -> Evidence:
            d = noise.shape[-1]
            return Evidence(found.r[:, :d], found.N[:, :d, :d], observed, weight, schedule)

        found = Pair(*smooth_disturbances(system))
        return each(of, self.noises, found, self.observed, self.schedules)

    def states(self, system: System) -> Moments:
        mean, cov = smooth_states(system)
        return mean if self.origin is None else mean + self.origin, cov

    def relinearised(self, state: State, system: System) -> Sides | None:
        """The next points, from the system that the state gives."""
        if self.curves is None:
            return None
        return self.curves.next_points(self.curved(state), state.points, self.states(system))

    def posteriors(self, state: State, evidence: Pair) -> Pair:
        return each(lambda noise, *own: noise.posterior(*own), self.noises, state, evidence)

    def recentred(self, state: State) -> "Problem":
        """With a first estimate of the path, to measure the points and the states from.

        The states are only in float32, where large coordinates would otherwise add fresh rounding
        noise to every sweep.
        """
        narrow = self.y.dtype == jnp.float32
        if self.curves is None and not narrow:
            return self
        mean, cov = smooth_states(lax.stop_gradient(self.given(state)))
        if self.curves is None:
            return self._replace(system=self.system.around(mean), origin=mean)
        return self._replace(origin=mean if narrow else None, ruler=Ruler.of(mean, cov))


def bind(model: Model, y: Float[Array, "T ny"]) -> Problem:
    """Join a model to its measurements, in their dtype."""
    model = cast(model, y.dtype)
    Q = jax.tree.map(lambda leaf: _pad(leaf) if leaf.shape == model.Q.shape else leaf, model.Q)
    return _assemble(model, y, Pair(*model._adjusted(Q, model.R, y)))._replace(dial=model._dial)


def fitted_system(
    model: Model, y: Float[Array, "T ny"], Q: Array, R: Array, points: Sides | None
) -> System:
    """The system under exactly these covariances, and linearised at these points."""
    problem = _assemble(cast(model, y.dtype), y, Pair(Known(_pad(Q)), Known(R)))
    return problem.given(State(*each(lambda noise: noise.init(len(y)), problem.noises), points))


def plain_system(model: Model, y: Float[Array, "T ny"]) -> System:
    """The model's own states and matrices, with no noise yet. A function's matrix is zero."""
    observed: Bool[Array, "T ny"] = ~jnp.isnan(y)
    y = jnp.where(observed, y if model.d is None else y - jnp.atleast_2d(model.d), 0)
    nx = len(model.m0)
    A = jnp.zeros((nx, nx), y.dtype) if callable(model.A) else _pad(model.A)
    C = jnp.zeros((y.shape[1], nx), y.dtype) if callable(model.C) else model.C
    G = None if model.G is None else _pad(model.G)
    b = None if model.b is None else _pad(model.b, rank=1)
    return System(model.m0, symmetrize(model.P0), Steps(A, b, G, C, y, observed))


def curves_of(model: Model) -> Curves:
    functions = Sides(*(part if callable(part) else None for part in (model.A, model.C)))
    inputs = Sides(model.A_inputs, model.C_inputs)
    return Curves(functions, inputs, len(model.m0), model.angles, model.sigma_points)


def timescales_of(model: Model, dtype: Any) -> Float[Array, "errors ny"]:
    stated = [forever(dtype) if e.timescale is None else e.timescale for e in model.lasting]
    ny = model._sensors
    return jnp.array([jnp.broadcast_to(t, ny) for t in stated], dtype).reshape(-1, ny)


def _assemble(model: Model, y: Float[Array, "T ny"], noises: Pair) -> Problem:
    system, timescales = plain_system(model, y), timescales_of(model, y.dtype)
    observed = Pair(system.informed_transitions()[:, None], system.steps.observed)
    if model.lasting:
        dt, rates = model._time_steps(y.dtype), 1 / timescales.ravel()
        decays = outer(jnp.append(dt, 0), rates) if dt.ndim else dt * rates
        system = system.with_decaying_errors(decays)
        errors = (_noise_of(error, noises.R, len(y)) for error in model.lasting)
        noises = noises._replace(Q=Joined((noises.Q, *errors)))
    schedules = each(lambda noise, seen: noise._schedule(seen.any(axis=1)), noises, observed)
    curves = None if model._is_linear else curves_of(model).padded()
    return Problem(system, noises, observed, schedules, timescales, y, curves, model.guess)


def _noise_of(error: LastingError, R: NoiseModel, steps: int) -> NoiseModel:
    """A lasting error's variance. Where it is learned, it starts at that of the white noise."""
    ny, core = R.shape[-1], R._core
    if error.std is not None:
        return Known(jnp.diag(jnp.broadcast_to(error.std**2, ny)))
    white = diagonal(jnp.array(core.covariance(core.init(steps)), ndmin=3)[0])
    noise = Drifting(jnp.diag(white), 1.0, structure=Structure(tuple(range(ny)), scaled=True))
    return cast(noise, white.dtype)


def cast(tree: Any, dtype: Any) -> Any:
    """Whole numbers stay whole, as they may be a function's indices."""

    def one(leaf: Any) -> Array:
        inexact = jnp.issubdtype(jnp.result_type(leaf), jnp.inexact)
        return jnp.asarray(leaf, dtype if inexact else None)

    return jax.tree.map(one, tree)


def _pad(leaf: Array, rank: int = 2) -> Array:
    """Extend a part with a time axis by a transition out of the last step."""
    if leaf.ndim <= rank:
        return leaf
    filler = np.eye(leaf.shape[1], leaf.shape[-1]) if rank == 2 else np.zeros(leaf.shape[1])
    return pad_last(leaf, jnp.asarray(filler, leaf.dtype))
