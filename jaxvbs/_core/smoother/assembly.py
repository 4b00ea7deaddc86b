"""Building a `Problem` from a model in discrete time and its measurements, for `Method.bind`."""

import jax.numpy as jnp
from jaxtyping import Array, Float

from ..algebra import diagonal, outer
from ..kalman.diffusion import Diffusion
from ..model.absent_inputs import filled
from ..model.gauss_markov import LastingError
from ..model.model import Model
from ..model.patterns import Hint, Patterns
from ..model.wraps import turns_of
from ..noise.base import NoiseModel
from ..noise.blocks import Blocks
from ..noise.compact import is_compact
from ..noise.composite import elements
from ..noise.drifting import Drifting
from ..noise.known import Known
from ..noise.student_t import with_centred_sites
from ..noise.volatility.model import with_intervals
from ..time_loop import TimeLoop
from ..tracing.device import on_cpu
from .model_parts import cast, nonlinearity_of, plain_system, timescales_of
from .problem import Problem
from .state import Pair, each


def assemble(
    model: Model, y: Float[Array, "T ny"], noises: Pair[NoiseModel], loop: TimeLoop
) -> Problem:
    """Return the problem of fitting y with these noise models, in the place of the model's.

    The model is in y's dtype, and each of its time axes has T steps.
    """
    if isinstance(model.G, Diffusion):  # it has no gain through which a mean could enter
        noises = noises._replace(Q=with_centred_sites(noises.Q))
    system = plain_system(model, y)._replace(loop=loop)
    timescales = timescales_of(model, y.dtype)
    observed = Pair(system.informed_transitions()[:, None], system.steps.observed)

    if model.lasting:
        dt = model._time_steps(y.dtype)
        rates = 1 / timescales.ravel()
        decays = outer(jnp.append(dt, 0), rates) if dt.ndim else dt * rates
        system = system.with_gauss_markov_errors(decays)
        variances = [_variance_model(error, noises.R, len(y)) for error in model.lasting]
        noises = noises._replace(Q=Blocks(noises.Q, *variances))
    if model.clock is not None:
        noises = with_intervals(noises, model._time_steps(y.dtype))
    schedules = each(lambda noise, seen: noise.precompute(seen, loop), noises, observed)

    nonlinearity = None
    if not model._is_linear:
        with_all_inputs = model._with(C_inputs=filled(model.C_inputs))
        nonlinearity = nonlinearity_of(with_all_inputs, turns_of(model, y.dtype))
    return Problem(system, noises, observed, schedules, timescales, y, nonlinearity, model.guess)


def _variance_model(error: LastingError, R: NoiseModel, steps: int) -> NoiseModel:
    """Return the noise model of a Gauss-Markov error's variance in each sensor.

    If that is learned, it is constant in time, and starts at the variance of the white noise R.
    """
    if error.std is not None:
        return Known(jnp.diag(jnp.broadcast_to(error.std**2, R.shape[-1])))

    def first_variances(noise: NoiseModel) -> Float[Array, " d"]:
        nominal = noise.covariance(noise.init(steps))
        return diagonal(jnp.array(nominal, ndmin=3)[0])

    white = jnp.concatenate([first_variances(block) for block in elements(R)])
    constant = Drifting(jnp.diag(white), discount=1.0, structure="diagonal")
    return cast(constant, white.dtype)


def with_patterns_of(problem: Problem, discrete: Model, stated: Model) -> Problem:
    """Return the problem with the zeros and ones of the `discrete` model that it was built from.

    Whether they still hold is checked on the `stated` model, which may be in continuous time.
    """
    patterns = discrete._patterns
    if is_compact(discrete.R):  # its sensors already fill the vector lanes
        return problem
    if problem.system.loop.parallel:
        return _with_patterns_for_blocks(problem, patterns)
    if not isinstance(patterns, Patterns) or not on_cpu():
        return problem
    assert isinstance(stated._patterns, Patterns)
    patterns_hold = stated._patterns.hold_for(stated)
    patterns = patterns.with_gauss_markov_errors(problem.error_states)
    problem = problem._replace(patterns=patterns, patterns_hold=patterns_hold)
    return problem.with_sparse_A() if patterns_hold is None else problem


def _with_patterns_for_blocks(problem: Problem, patterns: Patterns | Hint) -> Problem:
    """`with_patterns_of`, for a problem that runs in blocks of time.

    On an accelerator, a back end restates the sweeps even if no entry is known, so the problem
    then gets empty patterns. Only patterns that are sure to hold are used. A diffuse start gets
    none: its passes run under `vmap`, for which the back end has no rule.
    """
    if on_cpu() or problem.system.diffuse:
        return problem
    if not isinstance(patterns, Patterns) or patterns.unsure:
        patterns = Patterns()
    return problem._replace(patterns=patterns.with_gauss_markov_errors(problem.error_states))
