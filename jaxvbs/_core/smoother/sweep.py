"""One sweep of the variational iteration: the body of Table I in Ardeshiri et al. (2015)."""

from ..kalman.system import System
from .problem import Pair, Problem, State


def sweep(problem: Problem, state: State, *, search: bool = True) -> tuple[State, Pair]:
    """Update q(x) given q(Q) and q(R), and then those two, and any linearisation, given q(x).

    It also returns the evidence on each noise. Without the line `search`, a nonlinear model takes
    a whole Gauss-Newton step.
    """
    system = problem.given(state)
    noises, evidence = updated_noises(problem, state, system)
    return State(*noises, problem.relinearised(state, system, search=search)), evidence


def updated_noises(problem: Problem, state: State, system: System) -> tuple[Pair, Pair]:
    """The next q(Q) and q(R), from the state's linear system, and the evidence on each."""
    Q, R = problem.noises
    evidence = problem.evidence(system)
    return Pair(Q.update(state.Q, evidence.Q), R.update(state.R, evidence.R)), evidence


def next_state(problem: Problem, state: State) -> State:
    return sweep(problem, state)[0]
