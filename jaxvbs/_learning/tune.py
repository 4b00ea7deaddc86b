"""The entry point: check the inputs and state the objective."""

import functools
from collections.abc import Callable, Sequence
from typing import Any, NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
import optax
from jax.flatten_util import ravel_pytree
from jaxtyping import Array, ArrayLike, Float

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
from .._core.marginal.evidence import coordinates_of
from .._core.noise.composite import elements
from .._runtime.batch import as_models, smooth_batch
from .._runtime.devices import concatenated, devices_for, in_chunks
from .._runtime.smooth import accept, smooth
from .descent import Objective, minimise
from .evidence import accepted, as_series, each_model, objective_of
from .held_out import FOLDS, choose_block, folds, surprise
from .parameters import Parameters

TOL = 1e-4
"""For the sweeps. Tuning needs the slope's direction more than its digits."""


MOST_COORDINATES = 6
"""Of the evidence's integral. Its cost grows with their square, and passes that of holding out."""


class Tuning(NamedTuple):
    """The result of `tune`.

    Attributes:
        model: The one with the lowest loss. Where each series was given its own, all of those.
        losses: At each step; NaN where the loss or its gradient was not finite.
    """

    model: Any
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
    learn: Callable[[Model], Any] | None = None,
    optimizer: optax.GradientTransformation | None = None,
    steps: int = 20,
    iterations: int | None = None,
    block: int | None = None,
    progress: bool | None = None,
) -> Tuning:
    """Learn the discounts, or other leaves of the model, by gradient.

    The default loss is minus the log predictive density of held-out rows, under `smooth` itself.
    So a tuned discount is the one with which the smoother does best. Where neither a discount nor
    a `strength` is learned, it is minus `log_evidence`, for each measured row. That is unless the
    evidence is missing or no guide: with `block` or `iterations`, under autocorrelated residuals,
    for `auto`, for a ready model with bounds on its noise, for a noise model without `from_prior`,
    and where the noise has over six parameters.

    Args:
        model: Where to start: one for all series, or one for each, as in `smooth_batch`. The
            learned leaves of several models all move alike.
        y: One series, as in `smooth`, or a batch of shape (series, T, ny).
        loss: Your own function of the posterior, which for a batch has a leading axis.
        learn: Picks the leaves to learn, as in `lambda m: (m.A, m.R.discount)`. By default the
            discounts. Discounts, strengths, dof and covariances stay in their valid ranges.
        optimizer: From Optax; it takes all `steps`. By default a sign descent, which needs
            no learning rate and stops when it has settled. Line searches are not supported.
        steps: The most evaluations of the loss and its gradient.
        iterations: As in `smooth`. `BetaBartlett` needs it.
        block: Hold out so many measurements in a row. Where that is needed it is 1, or 15 if
            the residuals are autocorrelated, as neighbours then give a step's error away.
        progress: Whether to show a progress bar. By default only on long runs.

    Returns:
        The model with the lowest loss, and the losses.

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
    y = checks.as_numbers("y", y)
    given, series = model, as_series(model, y)
    models = each_model(given, len(series))
    batch: Any = np.stack(list(map(accept, models, series)))
    model = models[0]
    if iterations is None and any(isinstance(n, BetaBartlett) for n in elements(model)):
        raise ValueError("BetaBartlett collapses if run to convergence. Pass iterations=50.")
    dtype = working_dtype(batch, model)
    warn_of_rounding(batch, dtype, model)
    batch = batch.astype(dtype)

    longest = int((~np.isnan(batch).all(axis=2)).sum(axis=1).max())
    parameters = Parameters(as_models(given, len(batch))[0], learn, longest)
    by_evidence = block is None and iterations is None
    by_evidence = by_evidence and _evidence_suits(model, parameters.chosen, batch[0])
    if loss is None and block is None:
        fits = map(functools.partial(smooth, iterations=iterations), models[:5], batch)
        block = choose_block(list(fits))
    if loss is None and by_evidence and block == 1:
        objective = _evidence(parameters, list(map(accepted, models, batch)))
    elif loss is None:
        block = checks.positive_integer("block", block)
        objective = _held_out(parameters, batch, iterations, block, devices_for((given, y)))
    else:
        is_batch = y.ndim == 3 or parameters.one_each
        objective = _own_loss(parameters, batch if is_batch else batch[0], iterations, loss)
    offsets, losses = minimise(objective, parameters.zeros(dtype), optimizer, steps, progress)
    tuned = parameters.moved(offsets)
    return Tuning(each_model(tuned, len(batch)) if isinstance(given, Sequence) else tuned, losses)


def _evidence_suits(model: Model, chosen: tuple[int, ...], y: np.ndarray) -> bool:
    """Whether it exists, and describes the smoother that runs and the leaves that move."""
    paths = jax.tree.leaves_with_path(model)
    if any(type(own).from_prior is NoiseModel.from_prior for own in elements(model)):
        return False
    # The evidence has a random walk in the place of the window that these two shape.
    domains = leaf_domains(model)
    windows = any(
        isinstance(domains[index], Discount) or "strength" in str(paths[index][0])
        for index in chosen
    )
    plain = follows_paper(model) and as_stated(model) is model
    return plain and not windows and coordinates_of(model, y) <= MOST_COORDINATES


def _evidence(parameters: Parameters, batch: list[Inputs]) -> Objective:
    y = np.stack([inputs.y for inputs in batch])
    x, unravel = ravel_pytree(parameters.zeros(y.dtype))
    count = _rows_seen(y)
    evidence = objective_of(lambda x: parameters.moved(unravel(x)), x, batch)

    def objective(offsets: list[Array]) -> tuple[Any, list[Array]]:
        value, slope = evidence(np.asarray(ravel_pytree(offsets)[0]))
        return -value / count, unravel(jnp.asarray(-slope / count, y.dtype))

    return objective


def _rows_seen(y: np.ndarray) -> int:
    return max(1, int((~np.isnan(y).all(axis=2)).sum()))


def _held_out(
    parameters: Parameters, y: np.ndarray, iterations: int | None, block: int, devices: list
) -> Objective:
    series, length, _ = y.shape
    seen = ~np.isnan(y).all(axis=2)
    tasks = y.repeat(FOLDS, axis=0), np.concatenate([folds(rows, block) for rows in seen])
    entries = 4 * length * parameters.model.m0.shape[-1] ** 2
    count, one_each = _rows_seen(y), parameters.one_each
    if one_each:
        parameters = jax.tree.map(lambda leaf: np.repeat(leaf, FOLDS, axis=0), parameters)

    def objective(offsets: list[Array]) -> tuple[Any, list[Array]]:
        own, shared = eqx.partition((parameters, offsets, tasks), (one_each, False, True))
        chunks = in_chunks(_fold(iterations), shared, own, entries, devices=devices)
        values, slopes = concatenated(chunks, series * FOLDS)
        # A fold that did not converge has no slope; the others still point the way.
        good = np.all([np.isfinite(s).reshape(len(s), -1).all(axis=1) for s in slopes], axis=0)
        fraction = count * float(good.mean()) or np.nan
        return values.sum() / count, [slope[good].sum(axis=0) / fraction for slope in slopes]

    return objective


def _for_a_fold(model: Model) -> Model:
    """R's window counts measurements. With some held out, it must count fewer to last as long."""
    if not follows_paper(model):
        return model
    return model._with(R=map_discounts(lambda x: x ** (FOLDS / (FOLDS - 1)), model.R))


@functools.cache
def _fold(iterations: int | None) -> Callable[[tuple], Any]:
    def loss(offsets: list[Array], parameters: Parameters, y: Array, held: Array) -> Array:
        model = _for_a_fold(parameters.moved(offsets))
        seen = jnp.where(held[:, None], jnp.nan, y)
        return surprise(model, smooth(model, seen, iterations=iterations, tol=TOL), y)

    def evaluate(inputs: tuple) -> Any:
        parameters, offsets, (y, held) = inputs
        return jax.value_and_grad(loss)(offsets, parameters, y, held)

    return jax.jit(evaluate)


def _own_loss(
    parameters: Parameters, y: np.ndarray, iterations: int | None, loss: Callable
) -> Objective:
    run = smooth_batch if y.ndim == 3 else smooth

    @jax.jit
    @jax.value_and_grad
    def evaluate(offsets: list[Array], parameters: Parameters, y: Array) -> Array:
        return loss(run(parameters.moved(offsets), y, iterations=iterations, tol=TOL))

    return lambda offsets: evaluate(offsets, parameters, y)
