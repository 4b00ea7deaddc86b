"""The optimisation loop, for an objective that is costly and may fail."""

from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
import optax
from jaxtyping import Array, Float

from .._runtime.progress import progress_bar

Objective = Callable[[list[Array]], tuple[Any, list[Array]]]

SETTLED = 0.003
"""The default stops when a step promises less than this fraction of the losses' range so far."""


def sign_descent() -> optax.GradientTransformation:
    """Rprop (Riedmiller and Braun, 1993): an entry's stride halves when its slope changes sign.

    `optax.rprop` applies each step one evaluation late, which wastes half of them here.
    """

    def init(offsets: Any) -> Any:
        return jax.tree.map(jnp.zeros_like, offsets)

    def next_step(slope: Array, last: Array) -> Array:
        stride = jnp.abs(last) * jnp.where(slope * last < 0, 1.2, 0.5)
        return -jnp.sign(slope) * jnp.where(last == 0, 1, jnp.minimum(stride, 2))

    def update(slopes: Any, last: Any, params: Any = None) -> tuple[Any, Any]:
        step = jax.tree.map(next_step, slopes, last)
        return step, step

    return optax.GradientTransformation(init, update)


def minimise(
    objective: Objective,
    offsets: list[Array],
    optimizer: optax.GradientTransformation | None,
    steps: int,
    progress: bool | None,
) -> tuple[list[Array], Float[np.ndarray, " steps"]]:
    """The best offsets that were tried, and every loss: NaN where the objective failed."""
    transform = optax.with_extra_args_support(optimizer or sign_descent())
    state, best = transform.init(offsets), offsets
    losses: list[float] = []
    with progress_bar(steps, "step", progress) as bar:
        for _ in range(steps):
            loss, slopes = objective(offsets)
            bar.set_postfix(loss=float(loss), refresh=False)
            bar.update()
            if not all(np.isfinite(part).all() for part in (loss, *slopes)):
                if not losses:
                    raise ValueError(
                        "The loss or its gradient is not finite at the start. Check that "
                        "smooth(model, y) converges, or pass iterations= for a fixed count."
                    )
                losses.append(np.nan)
                offsets = [(a + b) / 2 for a, b in zip(offsets, best, strict=True)]
                continue
            losses.append(float(loss))
            if losses[-1] == np.nanmin(losses):
                best = offsets
            updates, state = transform.update(slopes, state, offsets, value=loss)
            promise = -optax.tree.vdot(slopes, updates)
            if optimizer is None and promise <= SETTLED * (np.nanmax(losses) - np.nanmin(losses)):
                break
            offsets = optax.apply_updates(offsets, updates)
    return best, np.array(losses)
