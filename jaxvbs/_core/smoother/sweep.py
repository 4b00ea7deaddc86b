"""One sweep of the variational iteration: the body of Table I in Ardeshiri et al. (2015).

For each noise w, which is the process noise or the measurement noise, with the covariance Σ:

    1. q(x) is the smoothed posterior of the system in which w has the covariance E[Σ⁻¹]⁻¹.
    2. q(Σ) is updated from the second moments S_k = E[w_k w_kᵀ] under that q(x).

The disturbance smoother gives S_k without the states themselves. The noise models differ only in
the second step, so nothing here depends on which they are.
"""

from ..noise.base import NoiseModel
from ..noise.smoothed_noise import SmoothedNoise
from .state import Pair, State
from .sweepable import Given, Sweepable, Swept


def sweep(
    problem: Sweepable[Given], state: State, *, search: bool = True
) -> tuple[State, Pair[SmoothedNoise]]:
    """Return the next state, and the smoothed noises that it was updated from.

    A nonlinear model's points of linearisation move towards the smoothed states. Without the line
    `search` they move all the way, which is a whole Gauss-Newton step.
    """
    system = problem.given(state)
    smoothed = problem.smoothed_noises(system)
    updated = with_noises_updated(problem.noises, state, smoothed)
    points = problem.relinearised(state, system, search=search)
    return updated._replace(points=points), smoothed


def with_noises_updated(
    noises: Pair[NoiseModel], state: State, smoothed: Pair[SmoothedNoise]
) -> State:
    """Return the state with the next q(Q) and q(R), and its points unchanged."""
    Q = noises.Q.update(state.Q, smoothed.Q)
    R = noises.R.update(state.R, smoothed.R)
    return state._replace(Q=Q, R=R)


def next_state(problem: Swept, state: State) -> State:
    """Return the state after one sweep."""
    return sweep(problem, state)[0]
