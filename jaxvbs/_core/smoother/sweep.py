"""One sweep of the variational iteration: the body of Table I in Ardeshiri et al. (2015)."""

from .problem import Problem, State


def sweep(problem: Problem, state: State) -> State:
    """Update q(x) given q(Q) and q(R), and then those two, and any linearisation, given q(x)."""
    Q, R = problem.noises
    system = problem.given(state)
    evidence = problem.evidence(system)
    noises = Q.update(state.Q, evidence.Q), R.update(state.R, evidence.R)
    return State(*noises, problem.relinearised(state, system))
