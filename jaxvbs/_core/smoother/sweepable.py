"""What the sweep, the drivers and the start ask of the problem that they solve.

There are two such problems: one series with its model (`problem.py`), and many series that share
a noise (`pooled.py`).
"""

from typing import TYPE_CHECKING, Any, Protocol, Self, TypeVar

from jaxtyping import Array, Bool

from ..kalman.filter import Moments
from ..kalman.nonlinear import Sides
from ..noise.base import NoiseModel
from ..noise.smoothed_noise import SmoothedNoise
from .state import Pair, State

if TYPE_CHECKING:
    from .backend import Backend

Given = TypeVar("Given")
"""What is smoothed in a sweep. For one series, it is a linear Gaussian system."""


class Sweepable(Protocol[Given]):
    """A pytree that holds two noise models, and the data from which they are learned."""

    # What is learned.

    @property
    def noises(self) -> Pair[NoiseModel]:
        """The models of Q and R."""

    @property
    def observed(self) -> Pair[Bool[Array, "T #d"]]:
        """For each noise and step, the entries that a measurement informs."""

    @property
    def iterates(self) -> bool:
        """Whether a sweep can change the state."""

    def with_noises(self, noises: Pair[NoiseModel]) -> Self:
        """Return the same data with other noise models, which have the same schedules."""

    # One sweep.

    def initial(self) -> State:
        """Return the state before the first sweep."""

    def given(self, state: State) -> Given:
        """Return what is smoothed when q(Q) and q(R) are those of the state."""

    def smoothed_noises(self, system: Given, /) -> Pair[SmoothedNoise]:
        """Run the smoother on the result of `given`, and return what it says of each noise."""

    def relinearised(self, state: State, system: Given, /, *, search: bool) -> Sides | None:
        """Return the next state's points of linearisation, or None if it has none."""

    # The coordinates in which the sweeps are extrapolated and tested for convergence.

    def encode(self, state: State) -> State:
        """Return the state in coordinates where every point is valid, and nothing has units."""

    def decode(self, encoded: State) -> State:
        """Return the inverse of `encode`."""

    def first_path(self, state: State) -> Moments | None:
        """Return an estimate of the states x for `centred_on`, or None if none is needed."""

    def centred_on(self, path: Moments | None) -> Self:
        """Return the same problem, with its states and points measured from the path."""

    # How the sweeps are evaluated.

    @property
    def backend(self) -> "Backend[Self]":
        """What evaluates them."""

    @property
    def is_lazy(self) -> bool:
        """Whether the work is traced only when it is compiled, as `tracing/lazy.py` does."""


Swept = TypeVar("Swept", bound=Sweepable[Any])
"""Either kind of problem, for a function that hands on the same kind that it is given."""
