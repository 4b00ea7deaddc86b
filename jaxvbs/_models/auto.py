"""The class of the model that `auto` returns, whose noise the learned update sets.

The learned update, in `learned/`, has a motion and a prior of its own, so it would ignore a user's
edits to the model. This class notices such edits, and then has the paper's iteration run instead.
"""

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
    """A constant-velocity model that is smoothed by the learned update, unless it is edited.

    Of Q and R, the learned update reads only the discounts. The constant-velocity model is what
    `simulate` draws from, and what the paper's iteration runs on after an edit.

    Attributes:
        built: m0 and P0 as `auto` built them, or None once an edit of the arrays has been found.
    """

    built: tuple[Array, Array] | None

    @property
    def name(self) -> str:
        return "learned update" if self._is_learned else "constant velocity"

    @property
    def _method(self) -> BoundedMethod:
        return LearnedUpdate() if self._is_learned else BoundedMethod()

    @property
    def _is_learned(self) -> bool:
        """Whether the model still has the form that `auto` gave it. This reads no values."""
        if not self._has_default_noise:
            return False
        has_stated_errors = bool(self.lasting) and all(
            error.std is not None for error in self.lasting
        )
        is_plain = self._is_linear and self.b is None and self.d is None
        return has_stated_errors and is_plain and self.built is not None

    @property
    def _has_default_noise(self) -> bool:
        """Whether Q and R are noise models of the kinds that `auto` builds, with no `within`."""
        is_default_Q = type(self.Q) is Drifting and self.Q.structure.scaled
        is_default_R = (
            type(self.R) is StudentT and type(self.R.noise) is Drifting and self.R.dof is None
        )
        if not (is_default_Q and is_default_R):
            return False
        return all(log_limit(noise) is None for noise in elements((self.Q, self.R)))

    def _as_run(self) -> "AutoModel":
        """Return the model, marked for the paper's iteration if its arrays have been edited.

        A traced model or a batch cannot be told here. `LearnedUpdate.rules` checks those.
        """
        can_tell = self._is_learned and self.m0.ndim == 1 and checks.is_concrete(self)
        if can_tell and not self._unedited().holds:
            return self._with(built=None)
        return self

    def _unedited(self) -> checks.Rule:
        """Return the rule that A, G, m0, P0 and C have the values that `auto` gave them."""
        C = np.kron(np.eye(self._sensors), [1, 0])
        is_unedited = self._same_motion().holds
        current_arrays = self.m0, self.P0, self.C
        built_arrays = *(self.built or ()), C
        for pair in zip(current_arrays, built_arrays, strict=True):
            (current, built), xp = checks.namespace(pair)
            is_unedited &= xp.array_equal(current, built)
        return checks.Rule(is_unedited, _EDITED)

    def _motion(self, dt: Float[Array, "*K"]) -> dict[str, Array]:
        A, G = transition(2, self._sensors, dt, damping=None)
        return {"A": A, "G": G}

    @property
    def _discounts(self) -> tuple[Float[Array, ""], Float[Array, ""]]:
        """The discounts of Q and R, which both have one if `_is_learned`."""
        return self.Q.discount, self.R.discount  # type: ignore[attr-defined]

    def _lines(self) -> list[str]:
        as_run = self._as_run()
        if not as_run._is_learned:
            return KinematicModel._lines(as_run)
        Q_discount, R_discount = map(describe, self._discounts)
        return [
            "learned update: a level, a damped velocity and a Gauss-Markov error for each column",
            "Q and R: set at each step by a trained network, "
            f"with discounts {Q_discount} and {R_discount}",
            *(f"lasting: {error}" for error in self.lasting if not error._absent),
            *self._option_lines(),
        ]
