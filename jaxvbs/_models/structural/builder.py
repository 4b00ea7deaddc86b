"""The entry point for structural models, which adds their components up."""

import itertools
from collections.abc import Sequence
from typing import Any, NamedTuple

import numpy as np
from jaxtyping import Array, ArrayLike

from ..._core import Drifting, Model, StudentT, checks
from ..._core.algebra import block_diagonal
from ..._core.domains import edited
from ..._core.model.model import as_indices
from ..._core.noise.known import as_noise_model
from ..._runtime.index import check_aligned, check_even
from ..._runtime.sequential import on_mesh_of_inputs
from ..builders import Noise, accept_series
from ..priors import VAGUENESS, openings
from .autoregression import as_coefficients, estimated, with_stationary_start
from .components import (
    Component,
    autoregression_of,
    longest_period,
    regression_of,
    seasons_of,
    trend_of,
)
from .model import StructuralModel, as_regressors
from .skew import is_skewed

DISCOUNT = 0.95
"""Of the default Q and R. From 0.95 to 1, made-up series with constant noise forecast alike."""


@on_mesh_of_inputs
def structural(
    y: ArrayLike,
    *,
    trend: int = 1,
    seasons: float | Sequence[float | tuple[float, int]] = (),
    ar: int | ArrayLike = 0,
    regressors: ArrayLike | None = None,
    drifting: bool | Sequence[int | str] = False,
    Q: Noise = None,
    R: Noise = None,
) -> Model:
    """y as a sum of a trend, seasons, an AR part, regressors and noise. Each row is one step.

    All states but the AR part's have a diffuse start. `post.parts` names the result, and
    `plot.parts` draws it.

    Args:
        y: One column, of shape (T,) or (T, 1). NaN means missing. A pandas index of times must
            rise in even steps, and be that of any regressors.
        trend: The count of its states: 0 for none, 1 for a level, 2 for a slope too.
        seasons: Their periods in steps, which need not be whole. The shortest has an effect for
            each step if it is whole and at most 60. Any other has up to six harmonics, or as many
            as you state in a pair (period, harmonics).
        ar: The order of a stationary autoregression, whose coefficients are then estimated from
            y at once. Or else its coefficients, which `fit` can estimate with their errors.
        regressors: Shape (T, k) or (T,). A DataFrame's columns name their coefficients.
        drifting: The regressors whose coefficients take a random walk, by index or by name, or
            True for all. The others are fixed.
        Q: Replaces the default, in which each variance drifts on its own. It has one for each of
            the level, the slope, the seasons from the shortest, the AR part and the drifting
            coefficients, in that order.
        R: Replaces the default, which drifts and has heavy tails, unless the noise is skewed.

    Returns:
        A model whose nominal noise comes from y.

    Examples:
        >>> y = np.tile([3.0, -1, -2], 30) + np.random.default_rng(0).normal(10, 0.1, 90)
        >>> post = vbs.smooth(vbs.structural(y, seasons=[3]), y)
        >>> np.round(post.parts["season 3"].mean[:3, 0]).tolist()
        [3.0, -1.0, -2.0]
    """
    check_even("y", y)
    check_aligned(y, regressors=regressors)
    y, _, dt = accept_series(checks.as_numbers("y", y), None)
    if y.shape[1] != 1:
        raise ValueError(f"y must be one column, but has shape {y.shape}. For many, use jax.vmap.")
    if isinstance(trend, bool) or trend not in (0, 1, 2):
        raise ValueError(
            f"trend counts states: 0, 1 for a level, or 2 with a slope. Not {trend!r}."
        )
    first = [trend_of(trend)] if trend else []
    periods: Any = [seasons] if np.isscalar(seasons) else list(seasons)  # type: ignore[arg-type]
    first += seasons_of(periods)
    last, opening = _regression(regressors, drifting, y), openings(y, dt)
    X: Any = last[0].C if last else np.zeros((len(y), 0), y.dtype)
    skewed = is_skewed(checks.namespace(y)[0][:, 0], X, longest_period(periods))
    scale = _Scale(opening.level[0] * bool(trend), opening.step[0], skewed)

    def built(coefficients: Any, scale: _Scale, Q: Noise, R: Noise) -> StructuralModel:
        middle = [autoregression_of(coefficients)] if len(coefficients) else []
        model = _summed([*first, *middle, *last], scale, Q, R)
        return with_stationary_start(model, coefficients) if middle else model

    if not isinstance(ar, int | np.integer):
        return built(as_coefficients(ar, y.dtype), scale, Q, R)
    if not ar:
        return built((), scale, Q, R)
    zeros = np.zeros(checks.positive_integer("ar", ar), y.dtype)
    coefficients, *factors = estimated(
        built(zeros, scale, Q, R), built(zeros, scale, None, None), y
    )
    return built(coefficients, _Scale(*scale[:3], *factors), Q, R)


class _Scale(NamedTuple):
    level: Array  # the first of y
    step: Array  # its typical change
    skewed: Array  # whether its noise is
    Q: Any = 1  # factors on the nominal variances
    R: Any = 1


def _regression(regressors: Any, drifting: Any, y: Array) -> list[Component]:
    if regressors is None:
        if drifting:
            raise ValueError("drifting names regressors, but there are none.")
        return []
    X, names = as_regressors(regressors, len(y))
    if isinstance(drifting, bool):
        drifting = range(len(names) * drifting)
    listed = [drifting] if np.isscalar(drifting) else drifting
    own = [names.index(name) if name in names else name for name in listed]
    what = f"regressors by their names, {names}, or their places"
    return [regression_of(X.astype(y.dtype), names, as_indices("drifting", what, own, len(names)))]


def _summed(components: list[Component], scale: _Scale, Q: Noise, R: Noise) -> StructuralModel:
    if not components:
        raise ValueError("The model has no part. Give it a trend, a season, ar or regressors.")
    (scale, numbers), xp = checks.namespace((scale, [own[:4] for own in components]))
    blocks, rows, sizes, shares = zip(*numbers, strict=True)
    G, diffuse, layout = _layout(components)
    dtype, noises = scale.step.dtype, layout["noises"]
    if not noises:  # fixed coefficients alone
        G, Q = np.zeros((len(G), 1)), 0.0
    elif Q is None:
        variances = (scale.step**2 * xp.concatenate(shares) * scale.Q).astype(dtype)
        Q = Drifting(xp.diag(variances), DISCOUNT, structure="diagonal")
    elif (Q := as_noise_model("Q", Q)).shape[-1] != len(noises):
        raise ValueError(f"Q must have one variance for each of {noises}, but has shape {Q.shape}.")
    if R is None:
        variance = (scale.step**2 / 4 * scale.R).astype(dtype)
        R = _default_R(variance.reshape(1, 1), scale.skewed.astype(dtype))
    rows = tuple(xp.broadcast_to(row, rows[-1].shape[:-1] + row.shape[-1:]) for row in rows)
    arrays = {
        "A": block_diagonal(*blocks),
        "G": G,
        "C": xp.concatenate(rows, axis=-1)[..., None, :],
        "m0": scale.level * np.eye(len(G))[0],
        "P0": xp.diag((VAGUENESS * scale.step * xp.concatenate(sizes)) ** 2),
    }
    arrays = {name: array.astype(dtype) for name, array in arrays.items()}
    return StructuralModel.of(None, layout, **arrays, Q=Q, R=R, diffuse=diffuse)


def _default_R(variance: Array, skewed: Array) -> StudentT:
    """Where `skewed` is 1, it is Gaussian and constant, so that the level is the mean of y.

    A variance that drifts would rise with the long tail, and so would weigh that down too.
    """
    discount = DISCOUNT + (1 - DISCOUNT) * skewed
    return edited(StudentT(Drifting(variance, discount)), _gaussian=checks.as_scalar("", skewed))


def _layout(components: list[Component]) -> tuple[np.ndarray, list[int], dict[str, Any]]:
    """G, the diffuse states, and the model's names for its states and noises."""
    *starts, nx = itertools.accumulate((len(own.G) for own in components), initial=0)
    gains, diffuse, parts = [], [], []
    for start, own in zip(starts, components, strict=True):
        gains.append(np.pad(own.G, [(start, nx - start - len(own.G)), (0, 0)]))
        diffuse += list(range(start, start + len(own.G))) * own.diffuse
        parts += [(name, tuple(start + i for i in states)) for name, states in own.parts]
    if len(dict(parts)) != len(parts):
        raise ValueError("Two parts have the same name. Rename the regressors.")
    G, last = np.hstack(gains), components[-1]
    return (
        G,
        diffuse,
        {
            "parts": tuple(parts),
            "noises": sum((own.noises for own in components), ()),
            "regressors": tuple(name for name, _ in last.parts) * (last.C.ndim > 1),
            "harmonic": bool((G.sum(axis=0) > 1).any()),
        },
    )
