"""The loop of gradient steps that `tune` runs, for a loss that is costly and may fail.

Each step evaluates the loss and its gradient once, so there is no line search. Where either is not
finite, the next trial lies halfway back to the best point so far. The default optimiser is Rprop
(Riedmiller and Braun, 1993), which uses only the gradient's signs and so needs no learning rate.
"""

from collections.abc import Callable

import jax
import jax.numpy as jnp
import numpy as np
import optax
from jaxtyping import Array, Float

from .._runtime.progress import progress_bar
from .parameters import Offsets

LossAndGradient = Callable[[Offsets], tuple[float | Float[Array, ""], Offsets]]

SETTLED = 0.003
"""Rprop stops when a step promises less than this fraction of the losses' range so far.

A smaller fraction gives a slightly lower loss, for more evaluations.
"""

FIRST_STRIDE = 1
"""The length of Rprop's first step in each entry. The domains make a unit offset a large step."""

LONGEST_STRIDE = 2
"""A bound on that length, so that a long slope does not end in a wide overshoot."""

STRIDE_GROWTH = 1.2
"""The factor on a stride while the slope keeps its sign. It is the default of `optax.rprop`."""

STRIDE_SHRINKAGE = 0.5
"""The factor when the slope has changed its sign. It is that default too."""


def sign_descent() -> optax.GradientTransformation:
    """Return Rprop: each entry steps against its slope's sign, by a stride of its own.

    The optimiser's state is the last step. `optax.rprop` applies each step one evaluation late,
    which wastes half of the evaluations here.
    """

    def init(offsets: Offsets) -> Offsets:
        return jax.tree.map(jnp.zeros_like, offsets)

    def next_step(slope: Array, last_step: Array) -> Array:
        last_stride = jnp.abs(last_step)
        is_still_downhill = slope * last_step < 0
        stride = last_stride * jnp.where(is_still_downhill, STRIDE_GROWTH, STRIDE_SHRINKAGE)
        downhill = -jnp.sign(slope)
        is_first = last_step == 0
        return downhill * jnp.where(is_first, FIRST_STRIDE, jnp.minimum(stride, LONGEST_STRIDE))

    def update(
        gradient: Offsets, last_step: Offsets, params: Offsets | None = None
    ) -> tuple[Offsets, Offsets]:
        step = jax.tree.map(next_step, gradient, last_step)
        return step, step

    return optax.GradientTransformation(init, update)


def minimise(
    objective: LossAndGradient,
    offsets: Offsets,
    optimizer: optax.GradientTransformation | None,
    steps: int,
    progress: bool | None,
) -> tuple[Offsets, Float[np.ndarray, " steps"]]:
    """Return the best offsets that were tried, and every loss: NaN where the objective failed.

    The search starts at `offsets`. The user's optimiser takes all `steps`. With None, Rprop runs
    until it has settled.
    """
    transform = optax.with_extra_args_support(optimizer or sign_descent())
    state = transform.init(offsets)
    best_offsets = offsets
    losses: list[float] = []
    with progress_bar(steps, "step", progress) as bar:
        for _ in range(steps):
            loss, gradient = objective(offsets)
            bar.set_postfix(loss=float(loss), refresh=False)
            bar.update()

            is_finite = np.isfinite(loss) and all(np.isfinite(leaf).all() for leaf in gradient)
            if not is_finite:
                if not losses:
                    raise ValueError(
                        "The loss or its gradient is not finite at the start. Check that "
                        "smooth(model, y) converges, or pass iterations= for a fixed count."
                    )
                losses.append(np.nan)
                offsets = _halfway(offsets, best_offsets)
                continue

            losses.append(float(loss))
            if losses[-1] == np.nanmin(losses):
                best_offsets = offsets
            step, state = transform.update(gradient, state, offsets, value=loss)
            promised_gain = -optax.tree.vdot(gradient, step)  # to first order
            loss_range = np.nanmax(losses) - np.nanmin(losses)
            if optimizer is None and promised_gain <= SETTLED * loss_range:
                break
            offsets = optax.apply_updates(offsets, step)
    return best_offsets, np.array(losses)


def _halfway(start: Offsets, end: Offsets) -> Offsets:
    return [(a + b) / 2 for a, b in zip(start, end, strict=True)]
