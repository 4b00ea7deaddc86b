"""The model that `auto` returns, whose noise the learned update sets."""

from typing import Any

import numpy as np
from jaxtyping import Array, Float

from .._core import Drifting, StudentT, checks
from .._core.domains import describe
from .._core.noise.bounds import log_limit
from .._core.noise.composite import elements
from .bounded_method import BoundedMethod
from .dynamics import transition
from .kinematic import KinematicModel
from .learned.method import LearnedUpdate

_EDITED = (
    "The learned update finds its own motion and prior, so it cannot use an edited A, G, C, m0 "
    "or P0. Edit the model of constant_velocity or damped_velocity."
)


class AutoModel(KinematicModel):
    """Of Q and R, the learned update reads only the discounts.

    The other fields state a constant-velocity model. It is what `simulate` draws from, and what
    the paper's iteration runs on if the model is edited.
    """

    built: tuple[Array, Array] | None  # m0 and P0 as they were; None once anything is edited

    @property
    def name(self) -> str:
        return "learned update" if self._is_learned else "constant velocity"

    @property
    def _method(self) -> BoundedMethod:
        return LearnedUpdate() if self._is_learned else BoundedMethod()

    @property
    def _is_learned(self) -> bool:
        Q, R = self.Q, self.R
        noises = type(Q) is Drifting and Q.structure.scaled and type(R) is StudentT
        noises = noises and isinstance(R, StudentT) and type(R.noise) is Drifting and R.dof is None
        noises = noises and all(log_limit(noise) is None for noise in elements((Q, R)))
        stated = bool(self.lasting) and all(error.std is not None for error in self.lasting)
        plain = self._is_linear and self.b is None and self.d is None
        return noises and stated and plain and self.built is not None

    def _as_run(self) -> "AutoModel":
        known = self._is_learned and self.m0.ndim == 1 and checks.is_printable(self)
        return self._with(built=None) if known and not self._unedited().holds else self

    def _unedited(self) -> checks.Rule:
        C = np.kron(np.eye(self._sensors), [1, 0])
        holds: Any = self._same_motion().holds
        for now, then in zip((self.m0, self.P0, self.C), (*(self.built or ()), C), strict=True):
            (now, then), xp = checks.namespace((now, then))
            holds &= xp.array_equal(now, then)
        return checks.Rule(holds, _EDITED)

    def _motion(self, dt: Float[Array, "*K"]) -> dict[str, Array]:
        return dict(zip("AG", transition(2, self._sensors, dt, None), strict=True))

    @property
    def _discounts(self) -> tuple[Array, Array]:
        return self.Q.discount, self.R.discount  # type: ignore[attr-defined]

    def _lines(self) -> list[str]:
        if not (run := self._as_run())._is_learned:
            return KinematicModel._lines(run)
        Q, R = map(describe, self._discounts)
        return [
            "learned update: a level, a damped velocity and a Gauss-Markov error for each column",
            f"Q and R: set at each step by a trained network, with discounts {Q} and {R}",
            *(f"lasting: {error}" for error in self.lasting if not error._absent),
            *self._option_lines(),
        ]
