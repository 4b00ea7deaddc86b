"""The state that a sweep changes, and the pairs in which Q and R are handled alike."""

from collections.abc import Callable
from typing import Generic, NamedTuple, TypeVar

from jaxtyping import PyTree

from ..kalman.nonlinear import Sides
from ..noise.base import NoiseModel

Item_co = TypeVar("Item_co", covariant=True)
Result = TypeVar("Result")


class Pair(NamedTuple, Generic[Item_co]):
    """A value for the process noise, and one for the measurement noise."""

    Q: Item_co
    R: Item_co


class State(NamedTuple):
    """What the sweeps change. The states x are no part of it, as each sweep finds them anew.

    Attributes:
        Q: The state of Q's noise model, which stands for q(Q).
        R: Likewise for R.
        points: Where a nonlinear model's functions are linearised.
    """

    Q: PyTree
    R: PyTree
    points: Sides | None = None


def each(f: Callable[..., Result], *pairs: Pair[object] | State) -> Pair[Result]:
    """Return `f` of the arguments' values for Q, and `f` of their values for R."""
    for_Q = f(*(pair.Q for pair in pairs))
    for_R = f(*(pair.R for pair in pairs))
    return Pair(for_Q, for_R)


def nominal_state(noises: Pair[NoiseModel], steps: int) -> State:
    """Return the noise models' states before any data, with no points."""
    return State(noises.Q.init(steps), noises.R.init(steps))


def with_noises_encoded(noises: Pair[NoiseModel], state: State) -> State:
    """Return the state with `NoiseModel.encode` applied to Q and R, and its points unchanged."""
    return state._replace(Q=noises.Q.encode(state.Q), R=noises.R.encode(state.R))


def with_noises_decoded(noises: Pair[NoiseModel], encoded: State) -> State:
    """Return the inverse of `with_noises_encoded`."""
    return encoded._replace(Q=noises.Q.decode(encoded.Q), R=noises.R.decode(encoded.R))
