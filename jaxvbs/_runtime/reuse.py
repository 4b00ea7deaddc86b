"""`reuse`: carrying the noise that was learned from one recording over to another.

Each noise becomes known and constant, at the mean of its effective covariance E[Σₖ⁻¹]⁻¹ over the
steps k that have a measurement. For Q those are the transitions that lead to such a step.
"""

import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, ArrayLike, Bool, Float, PyTree

from .._core import Clock, Known, Model, NoiseModel, NoisePosterior, Posterior, StudentT, checks
from .._core.model.measurements import as_measurements, working_dtype
from .._core.noise.blocks import Blocks
from .index import check_index
from .queries import as_fitted
from .times import as_times, check_unit, time_steps
from .varying import as_keywords, varying_parts


def reuse(
    model: Model,
    posterior: Posterior,
    y: ArrayLike,
    *,
    times: ArrayLike | None = None,
    **parts: PyTree[ArrayLike],
) -> Model:
    """Return a model for another recording, in which the noise that was learned is taken as known.

    Q and R become constant: each is the mean of its `effective` covariance over the steps that had
    a measurement. Student-t noise keeps its degrees of freedom, so new outliers are still found,
    and Gauss-Markov errors keep their size and timescale.

    A ready model, such as `constant_velocity`, takes the prior of its state from the new y. A model
    from `auto` becomes the constant-velocity model that is nearest to it.

    Args:
        model: The model that was smoothed.
        posterior: The result of `smooth`, for one series.
        y: The measurements of the new recording, which may have any length.
        times: The times of the new recording, in the same unit as the model's own times.
        **parts: The values, for the new recording, of any other parts of the model that vary in
            time. The names are those that `forecast` takes.

    Returns:
        A model to pass to `smooth` with this y, or to `Filter`, `simulate` or `save`.

    Examples:
        >>> first, second = np.split(np.random.default_rng(0).normal(0, 2, 330), [300])
        >>> model = vbs.Model(A=1, C=1, m0=0, P0=100, Q=0, R=vbs.Drifting(1.0, discount=1))
        >>> known = vbs.reuse(model, vbs.smooth(model, first), second)
        >>> round(float(vbs.smooth(known, second).R.mean[0, 0, 0]))
        4
    """
    _, model = as_fitted(model, posterior)
    # The dates in the index of y serve as times only for a model that was built with times.
    indexed_y = None if model.clock is None else y
    if model._knows_time:
        check_unit(model.clock, times, indexed_y)
    if times is None:
        check_index(model, y)
    new_times = as_times(times, indexed_y)
    y = as_measurements(y, model._sensors)
    y = y.astype(working_dtype(y, model))
    fields, missing = varying_parts(model, parts, len(y))
    if missing:
        wanted = as_keywords(missing.values())
        raise ValueError(f"The model varies in time. Give {wanted} for the new recording.")

    is_measured = posterior.observed.any(axis=1)
    Q = _as_known("Q", model.Q, posterior.Q, is_measured[1:])
    R = _as_known("R", model.R, posterior.R, is_measured)
    reused = _at_times(model, new_times, y)._with(**fields, Q=Q, R=R)._started_from(y)
    checks.enforce(reused._rules())
    return reused


def _at_times(model: Model, times: Float[Array, " T"] | None, y: Float[Array, "T ny"]) -> Model:
    """Return the model with the clock and the motion for the new recording's times.

    With no times, a model that has a clock goes on in steps of 1, if all its steps were 1. Where a
    traced model breaks a rule, so that this cannot raise, its time steps are NaN.
    """
    if times is None and model.clock is None:
        return model
    if not model._knows_time:
        raise TypeError("This model knows only of steps, so it takes no times.")
    rules = [model._same_motion()]
    if times is None:
        past_dt, xp = checks.namespace_without_gradient(model._time_steps(y.dtype))
        has_unit_steps = xp.all(past_dt == 1)
        rules.append(checks.Rule(has_unit_steps, "The model was built with times. Give times=."))
    checks.enforce(rules)
    is_valid = checks.all_hold(rules)

    row_times = np.arange(len(y), dtype=float) if times is None else times
    dt = checks.as_type(time_steps(row_times, y), y.dtype)
    dt = jnp.where(is_valid, dt, jnp.nan)
    if callable(model.A):  # dt may be the function's input, which needs a row for each transition
        dt = jnp.broadcast_to(dt, len(y) - 1)
    is_dated = model.clock is not None and bool(model.clock.dated)
    return model._with_time_steps(dt)._with(clock=Clock(row_times, is_dated))


def _as_known(
    name: str, noise: NoiseModel, learned: NoisePosterior, is_measured: Bool[Array, " T"]
) -> NoiseModel:
    """Return a known noise with the learned covariance, and the blocks and tails of `noise`."""
    if learned.offset is not None:
        raise TypeError(f"{name} has a mean, which is unknown in another recording.")
    if len(is_measured) == 0:
        raise ValueError("One step says nothing of the process noise.")
    weights = (is_measured / is_measured.sum()).astype(learned.mean.dtype)
    cov = jnp.sum(weights[:, None, None] * learned.effective, axis=0)
    dofs = None if learned.tail_dof is None else jnp.broadcast_to(learned.tail_dof, len(cov))

    def known_block(block: NoiseModel, start: int) -> NoiseModel:
        """Return the known noise for a block whose first entry is at `start` in the whole."""
        if isinstance(block, Blocks):
            starts = (start + inner.start for inner in block._slices)
            return Blocks(*map(known_block, block.parts, starts))
        if isinstance(block, StudentT) and dofs is not None:
            scale = known_block(block.noise, start)
            return StudentT(scale, dofs[start], per_sensor=block.per_sensor)
        entries = slice(start, start + block.shape[-1])
        return Known(cov[entries, entries])

    return known_block(noise, 0)
