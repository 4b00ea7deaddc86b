"""The entry point `tune`, which learns a model's discounts or other leaves by gradient.

This module checks the inputs and states one of three losses, for `descent.py` to minimise:

    held out    minus the log predictive density of held-out rows (`held_out.py`)
    evidence    minus log p(y), where that exists and describes the smoother that runs
    the user's  any function of the posterior

The first two are divided by the count of measured rows. The gradient of the first and the last is
taken through `smooth` itself.
"""

import functools
from collections.abc import Callable, Sequence
from typing import Any, NamedTuple, cast

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
import optax
from jax.flatten_util import ravel_pytree
from jaxtyping import Array, ArrayLike, Bool, Float, PyTree

from .._core import (
    BetaBartlett,
    Inputs,
    Model,
    NoiseModel,
    Posterior,
    as_stated,
    checks,
    follows_paper,
    warn_of_rounding,
    working_dtype,
)
from .._core.domains import Discount, leaf_domains, map_discounts
from .._core.marginal.evidence import count_coordinates
from .._core.noise.composite import elements
from .._runtime.batch import as_models, smooth_batch
from .._runtime.devices import concatenated, devices_for, in_chunks
from .._runtime.smooth import checked_measurements, smooth
from .descent import LossAndGradient, minimise
from .evidence import as_series, checked_inputs, each_model, objective_of
from .held_out import FOLDS, choose_block, folds, surprise
from .parameters import Offsets, Parameters

TOL = 1e-4
"""The tolerance of the sweeps. Tuning needs the gradient's direction more than its digits."""

MOST_COORDINATES = 6
"""The most coordinates in the evidence's integral, if the evidence is to be the loss.

Its cost grows with their square, and beyond this passes that of holding rows out.
"""

CHECKED_SERIES = 5
"""So many series are smoothed to see whether the errors are autocorrelated. Each costs a run."""

MATRICES_A_STEP = 4
"""The memory of a fold's gradient is counted as that of so many state covariances in each step.

This only sets how many folds go into a chunk.
"""

Batch = Float[np.ndarray, "series T ny"]

_FoldInputs = tuple[Parameters, Offsets, tuple[Float[Array, "T ny"], Bool[Array, " T"]]]
"""The model, its offsets, and one series with the rows that the fold holds out."""


class Tuning(NamedTuple):
    """The result of `tune`.

    Attributes:
        model: The model with the lowest loss. If each series was given its own model, this holds
            all of the tuned models.
        losses: The loss at each tuning step, or NaN where the loss or its gradient was not finite.
    """

    model: Any  # a model, or a list of them if `tune` was given one
    losses: Float[np.ndarray, " steps"]

    def __repr__(self) -> str:
        return (
            f"Tuning(loss {self.losses[0]:.6g} → {np.nanmin(self.losses):.6g} "
            f"in {len(self.losses)} steps)\n{self.model!r}"
        )


def tune(
    model: Model | Sequence[Model],
    y: ArrayLike,
    *,
    loss: Callable[[Posterior], Array] | None = None,
    learn: Callable[[Model], PyTree] | None = None,
    optimizer: optax.GradientTransformation | None = None,
    steps: int = 20,
    iterations: int | None = None,
    block: int | None = None,
    progress: bool | None = None,
) -> Tuning:
    """Tune a model's discounts (forgetting factors), or other pytree leaves, by gradient descent.

    If a discount or a `strength` is tuned, the default loss is the negative log predictive density
    of held-out rows, as predicted by `smooth` itself. So a tuned discount is the one with which the
    smoother predicts best. Otherwise the default loss is the negative `log_evidence`. Both losses
    are divided by the number of measured rows.

    Rows are also held out wherever the evidence is unavailable, too costly or a poor guide:

    - You give `block` or `iterations`.
    - The residuals are autocorrelated.
    - The model comes from `auto`, or has bounds on its noise, as `constant_velocity` has by
      default.
    - A noise model does not define `from_prior`.
    - The noise has more than six parameters.

    Args:
        model: The initial model: one for all series, or one for each, as in `smooth_batch`. With
            several models, the tuned leaves of all of them take the same steps.
        y: The measurements: one series, as in `smooth`, or a batch of shape (series, T, ny).
        loss: A function from the posterior to a scalar, to minimise instead of the default loss.
            For a batch, the posterior has a leading axis of series.
        learn: A function that picks the leaves to tune, such as `lambda m: (m.A, m.R.discount)`.
            The default picks the discounts. Discounts, strengths, degrees of freedom and
            covariances stay in their valid ranges.
        optimizer: An Optax optimiser, which runs for all `steps`. Line searches are not supported.
            The default is a sign descent (Rprop), which needs no learning rate and stops when it
            has settled.
        steps: The maximum number of evaluations of the loss and its gradient.
        iterations: A fixed number of sweeps, as in `smooth`. `BetaBartlett` requires one.
        block: The number of consecutive measurements to hold out together. The default is 1, or
            15 if the residuals are autocorrelated, because a row's neighbours then reveal its
            error.
        progress: Whether to show a progress bar. By default it appears on long runs.

    Returns:
        A `Tuning` with the model that had the lowest loss, and the loss at each step.

    Examples:
        >>> model = vbs.Model(A=1, C=1, m0=0, P0=100, Q=0.1, R=vbs.Drifting(1.0, discount=0.8))
        >>> y = np.random.default_rng(0).normal(size=100)
        >>> tuning = vbs.tune(model, y, steps=3)
        >>> bool(tuning.losses.min() < tuning.losses[0])
        True
    """
    steps = checks.positive_integer("steps", steps)
    if checks.is_traced((model, y)):
        raise TypeError("tune cannot be traced. For a batch, pass y of shape (series, T, ny).")
    given_y = checks.as_numbers("y", y)
    series = as_series(model, given_y)
    models = each_model(model, len(series))
    batch = np.stack(list(map(checked_measurements, models, series)))
    has_beta_bartlett = any(isinstance(noise, BetaBartlett) for noise in elements(models[0]))
    if iterations is None and has_beta_bartlett:
        raise ValueError("BetaBartlett collapses if run to convergence. Pass iterations=50.")
    dtype = working_dtype(batch, models[0])
    warn_of_rounding(cast(Array, batch), dtype, models[0])
    batch = batch.astype(dtype)

    longest_series = int(_measured_rows(batch).sum(axis=1).max())
    stacked_models, _ = as_models(model, len(batch))
    parameters = Parameters(stacked_models, learn, longest_series)

    evidence_suits = (
        block is None
        and iterations is None
        and _evidence_suits(models[0], parameters.chosen, batch[0])
    )
    if loss is not None:
        is_batch = given_y.ndim == 3 or parameters.has_model_for_each
        objective = _users_loss(parameters, batch if is_batch else batch[0], iterations, loss)
    else:
        if block is None:
            block = _block_for(models, batch, iterations)
        if evidence_suits and block == 1:
            objective = _evidence_loss(parameters, list(map(checked_inputs, models, batch)))
        else:
            block = checks.positive_integer("block", block)
            devices = devices_for((model, given_y))
            objective = _held_out_loss(parameters, batch, iterations, block, devices)

    offsets, losses = minimise(objective, parameters.zeros(dtype), optimizer, steps, progress)
    tuned = parameters.moved(offsets)
    if isinstance(model, Sequence):
        return Tuning(each_model(tuned, len(batch)), losses)
    return Tuning(tuned, losses)


def _block_for(models: list[Model], batch: Batch, iterations: int | None) -> int:
    """Return how many measurements to hold out in a row, from the first few series' residuals."""
    smooth_series = functools.partial(smooth, iterations=iterations)
    return choose_block(list(map(smooth_series, models[:CHECKED_SERIES], batch)))


def _measured_rows(y: Batch) -> Bool[np.ndarray, "series T"]:
    return ~np.isnan(y).all(axis=2)


def _count_of_measured_rows(y: Batch) -> int:
    """Return the divisor of a loss, which is at least 1."""
    return max(1, int(_measured_rows(y).sum()))


# The evidence.


def _evidence_suits(model: Model, chosen: tuple[int, ...], y: Float[np.ndarray, "T ny"]) -> bool:
    """Whether the evidence exists, is cheap, and describes the smoother and the `chosen` leaves."""
    lacks_prior = any(type(noise).from_prior is NoiseModel.from_prior for noise in elements(model))
    if lacks_prior or not follows_paper(model):
        return False
    runs_as_stated = as_stated(model) is model  # a ready model's bounds are not in the evidence
    if not runs_as_stated or _shapes_a_window(model, chosen):
        return False
    return count_coordinates(model, y) <= MOST_COORDINATES


def _shapes_a_window(model: Model, chosen: tuple[int, ...]) -> bool:
    """Whether a discount or a `strength` is among the chosen leaves.

    Those shape the smoother's window, and the evidence has a random walk in the window's place.
    """
    domains = leaf_domains(model)
    paths = [path for path, _ in jax.tree.leaves_with_path(model)]
    return any(
        isinstance(domains[index], Discount) or "strength" in str(paths[index]) for index in chosen
    )


def _evidence_loss(parameters: Parameters, batch: list[Inputs]) -> LossAndGradient:
    """Return minus the log evidence for each measured row, as a function of the offsets."""
    y = np.stack([inputs.y for inputs in batch])
    flat_zeros, unravel = ravel_pytree(parameters.zeros(y.dtype))
    row_count = _count_of_measured_rows(y)
    evidence = objective_of(lambda theta: parameters.moved(unravel(theta)), flat_zeros, batch)

    def objective(offsets: Offsets) -> tuple[float, Offsets]:
        flat_offsets, _ = ravel_pytree(offsets)
        value, gradient = evidence(np.asarray(flat_offsets))
        return -value / row_count, unravel(jnp.asarray(-gradient / row_count, y.dtype))

    return objective


# Held-out rows.


def _held_out_loss(
    parameters: Parameters, y: Batch, iterations: int | None, block: int, devices: list[jax.Device]
) -> LossAndGradient:
    """Return the `surprise` of all folds for each measured row, as a function of the offsets.

    Each fold of each series is one task, and the tasks are spread over the devices.
    """
    series, steps, _ = y.shape
    task_count = series * FOLDS
    is_held_out = np.concatenate([folds(rows, block) for rows in _measured_rows(y)])
    tasks = (y.repeat(FOLDS, axis=0), is_held_out)
    nx = parameters.model.m0.shape[-1]
    entries = MATRICES_A_STEP * steps * nx**2
    row_count = _count_of_measured_rows(y)
    has_model_for_each = parameters.has_model_for_each
    if has_model_for_each:
        parameters = jax.tree.map(lambda leaf: np.repeat(leaf, FOLDS, axis=0), parameters)

    def objective(offsets: Offsets) -> tuple[float, Offsets]:
        is_per_task = (has_model_for_each, False, True)
        per_task, shared = eqx.partition((parameters, offsets, tasks), is_per_task)
        chunks = in_chunks(_fold_program(iterations), shared, per_task, entries, devices=devices)
        losses, gradients = concatenated(chunks, task_count)
        # A fold that did not converge has no gradient. The others still point the way.
        is_finite = [np.isfinite(leaf).reshape(task_count, -1).all(axis=1) for leaf in gradients]
        is_usable = np.all(is_finite, axis=0)
        usable_rows = row_count * float(is_usable.mean()) if is_usable.any() else np.nan
        gradient = [leaf[is_usable].sum(axis=0) / usable_rows for leaf in gradients]
        return losses.sum() / row_count, gradient

    return objective


@functools.cache
def _fold_program(iterations: int | None) -> Callable[[_FoldInputs], tuple[Array, Offsets]]:
    """Return the function that gives one fold's loss and its gradient in the offsets.

    It is cached, as a compiled program is only found again under the same function.
    """

    def loss(
        offsets: Offsets,
        parameters: Parameters,
        y: Float[Array, "T ny"],
        is_held_out: Bool[Array, " T"],
    ) -> Float[Array, ""]:
        model = _with_discounts_for_a_fold(parameters.moved(offsets))
        kept_y = jnp.where(is_held_out[:, None], jnp.nan, y)
        posterior = smooth(model, kept_y, iterations=iterations, tol=TOL)
        return surprise(model, posterior, y)

    def evaluate(inputs: _FoldInputs) -> tuple[Array, Offsets]:
        parameters, offsets, (y, is_held_out) = inputs
        return jax.value_and_grad(loss)(offsets, parameters, y, is_held_out)

    return jax.jit(evaluate)


def _with_discounts_for_a_fold(model: Model) -> Model:
    """Return the model whose R has a window that lasts as long in a fold as in the whole series.

    That window counts measurements, and a fold keeps (FOLDS - 1) / FOLDS of them. So each of R's
    discounts is raised to the inverse of that fraction.
    """
    if not follows_paper(model):
        return model
    exponent = FOLDS / (FOLDS - 1)
    return model._with(R=map_discounts(lambda discount: discount**exponent, model.R))


# The user's loss.


def _users_loss(
    parameters: Parameters,
    y: Float[np.ndarray, "*series T ny"],
    iterations: int | None,
    loss: Callable[[Posterior], Array],
) -> LossAndGradient:
    """Return `loss` of the posterior of all of y, as a function of the offsets."""
    run = smooth_batch if y.ndim == 3 else smooth

    @jax.jit
    @jax.value_and_grad
    def evaluate(offsets: Offsets, parameters: Parameters, y: Array) -> Float[Array, ""]:
        return loss(run(parameters.moved(offsets), y, iterations=iterations, tol=TOL))

    return lambda offsets: evaluate(offsets, parameters, y)
