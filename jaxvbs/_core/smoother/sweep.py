"""One sweep of the variational iteration: the body of Table I in Ardeshiri et al. (2015)."""

from .problem import Pair, Problem, State


def sweep(problem: Problem, state: State) -> tuple[State, Pair]:
    """Update q(x) given q(Q) and q(R), and then those two, and any linearisation, given q(x).

    It also returns the evidence on each noise.
    """
    Q, R = problem.noises
    system = problem.given(state)
    evidence = problem.evidence(system)
    noises = Q.update(state.Q, evidence.Q), R.update(state.R, evidence.R)
    return State(*noises, problem.relinearised(state, system)), evidence


def next_state(problem: Problem, state: State) -> State:
    return sweep(problem, state)[0]
