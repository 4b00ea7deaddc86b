"""The entry point for structural models, which adds their components up (Harvey, 1989).

    y[k] = level[k] + Σ season[k] + ar[k] + X[k] β[k] + v[k]

Each term is a small state-space model from `components.py`. Their states are put side by side, in
that order. So A and G are block diagonal, and C is the components' rows joined end to end. P0 and
the nominal Q and R are multiples of the squared typical change of y, so that nothing depends on
its unit.
"""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
from jaxtyping import Array, ArrayLike, Bool, Float

from ..._core import Drifting, Model, StudentT, checks
from ..._core.algebra import block_diagonal
from ..._core.domains import edited
from ..._core.model.model import as_indices
from ..._core.noise.known import as_noise_model
from ..._runtime.index import check_aligned, check_even
from ..._runtime.sequential import on_mesh_of_inputs
from ..builders import Noise, accept_series
from ..priors import VAGUENESS, openings
from .autoregression import as_coefficients, fit_autoregression, with_stationary_start
from .components import (
    Component,
    Season,
    autoregression_of,
    longest_period,
    regression_of,
    seasons_of,
    trend_of,
)
from .model import StructuralModel, as_regressors
from .skew import is_skewed

DISCOUNT = 0.95
"""The discount of the default Q and R.

From 0.95 to 1, made-up series with constant noise forecast alike.
"""

R_DIVISOR = 4
"""The nominal R is the squared typical change of y over this. It is only a first guess."""


class _SeriesScale(NamedTuple):
    """What the prior and the default noise take from y.

    Attributes:
        level: The prior mean of the first state: the start of y, or zero if there is no trend.
        change: The typical change of y.
        is_skewed: Whether the noise in y is skewed.
        Q_factors: Factors on the nominal variances of Q, from the fit of an AR part.
        R_factor: Likewise for R.
    """

    level: Float[Array, ""]
    change: Float[Array, ""]
    is_skewed: Bool[Array, ""]
    Q_factors: Float[Array, " #nw"] | int = 1
    R_factor: Float[Array, " 1"] | int = 1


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
    """Build a model of y as the sum of a trend, seasons, an autoregression, regressors and noise.

    Each row of y is one time step. All states except those of the autoregressive (AR) part have a
    diffuse prior. After smoothing, `post.parts` holds each part by name, and `plot.parts` draws
    them.

    Args:
        y: One series, of shape (T,) or (T, 1). NaN marks a missing value. A pandas index of times
            must rise in even steps, and must match the index of any regressors.
        trend: The number of trend states: 0 for none, 1 for a level, 2 for a level and a slope.
        seasons: The periods of the seasons in steps, which need not be whole numbers. The shortest
            season has one effect for each step if its period is whole and at most 60. Any other
            is a sum of up to six harmonics, or of as many as you state in a pair
            (period, harmonics).
        ar: The order of a stationary autoregression, whose coefficients are then estimated from y
            as the model is built. You may instead give the coefficients themselves, so that `fit`
            can estimate them with standard errors.
        regressors: The explanatory variables, of shape (T, k) or (T,). The columns of a DataFrame
            give the coefficients their names.
        drifting: The regressors whose coefficients take a random walk, by index or by name, or
            True for all. The other coefficients are constant.
        Q: The process noise. It has one variance for each of the level, the slope, the seasons
            (shortest first), the AR part and the drifting coefficients, in that order. By default
            each variance is learned, and drifts on its own.
        R: The measurement noise. The default drifts and has heavy tails. If the noise in y is
            skewed, the default is instead Gaussian and constant.

    Returns:
        A model whose default Q and R take their nominal values (first guesses) from y.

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
    trends = [trend_of(trend)] if trend else []
    periods: list[Season] = [seasons] if np.isscalar(seasons) else list(seasons)  # type: ignore[arg-type, list-item]
    seasonals = seasons_of(periods)
    regressions = _regressions(regressors, drifting, y)

    opening = openings(y, dt)
    values, _ = checks.namespace(y)
    X = regressions[0].C if regressions else np.zeros((len(y), 0), y.dtype)
    has_skewed_noise = is_skewed(values[:, 0], X, longest_period(periods))
    scale = _SeriesScale(opening.level[0] * bool(trend), opening.change[0], has_skewed_noise)

    def build(
        coefficients: Array | np.ndarray, scale: _SeriesScale, Q: Noise, R: Noise
    ) -> StructuralModel:
        """Return the model with these AR coefficients. With none, it has no AR part."""
        autoregressions = [autoregression_of(coefficients)] if len(coefficients) else []
        model = _summed([*trends, *seasonals, *autoregressions, *regressions], scale, Q, R)
        return with_stationary_start(model, coefficients) if autoregressions else model

    if not isinstance(ar, int | np.integer):
        return build(as_coefficients(ar, y.dtype), scale, Q, R)
    if ar == 0:
        return build(np.zeros(0), scale, Q, R)
    # `ar` is an order. A model with coefficients of zero gives the fit its shapes.
    zeros = np.zeros(checks.positive_integer("ar", ar), y.dtype)
    with_users_noise = build(zeros, scale, Q, R)
    with_default_noise = build(zeros, scale, None, None)
    fit = fit_autoregression(with_users_noise, with_default_noise, y)
    fitted_scale = scale._replace(Q_factors=fit.Q_factors, R_factor=fit.R_factor)
    return build(fit.coefficients, fitted_scale, Q, R)


def _regressions(
    regressors: ArrayLike | None, drifting: bool | Sequence[int | str], y: Float[Array, "T 1"]
) -> list[Component]:
    """Return the one component of all regressors in a list, which is empty if there are none."""
    if regressors is None:
        if drifting:
            raise ValueError("drifting names regressors, but there are none.")
        return []
    X, names = as_regressors(regressors, len(y))
    labels: Sequence[object]
    if isinstance(drifting, bool):
        labels = range(len(names)) if drifting else []
    else:
        labels = [drifting] if np.isscalar(drifting) else drifting
    places = [names.index(label) if label in names else label for label in labels]
    expected = f"regressors by their names, {names}, or their places"
    X = X.astype(y.dtype)
    return [regression_of(X, names, as_indices("drifting", expected, places, len(names)))]


class _StructuralLayout(NamedTuple):
    """Where the components' states and noises lie in the whole model.

    Attributes:
        G: The gain, with a column for each variance.
        diffuse: The states of which nothing is known at the start.
        parts: The name of each part, with the states that sum to it.
        noises: The name of each variance.
        regressors: The name of each regressor.
        has_harmonics: Whether any variance drives several states, as only that of harmonics does.
    """

    G: Float[np.ndarray, "nx nw"]
    diffuse: list[int]
    parts: tuple[tuple[str, tuple[int, ...]], ...]
    noises: tuple[str, ...]
    regressors: tuple[str, ...]
    has_harmonics: bool


def _layout(components: Sequence[Component]) -> _StructuralLayout:
    nx = sum(len(component.G) for component in components)
    gains = []
    diffuse: list[int] = []
    parts = []
    noises: list[str] = []
    start = 0
    for component in components:
        stop = start + len(component.G)
        gains.append(np.pad(component.G, [(start, nx - stop), (0, 0)]))
        if component.is_diffuse:
            diffuse.extend(range(start, stop))
        for name, states in component.parts:
            parts.append((name, tuple(start + state for state in states)))
        noises.extend(component.noises)
        start = stop
    if len({name for name, _ in parts}) != len(parts):
        raise ValueError("Two parts have the same name. Rename the regressors.")

    G = np.hstack(gains)
    # A regression comes last, and is the only component whose C has a time axis.
    last = components[-1]
    regressors = tuple(name for name, _ in last.parts) if last.C.ndim > 1 else ()
    has_harmonics = bool((G.sum(axis=0) > 1).any())
    return _StructuralLayout(G, diffuse, tuple(parts), tuple(noises), regressors, has_harmonics)


def _summed(
    components: Sequence[Component], scale: _SeriesScale, Q: Noise, R: Noise
) -> StructuralModel:
    """Return the model of the components' sum, with the default for a Q or R that is None."""
    if not components:
        raise ValueError("The model has no part. Give it a trend, a season, ar or regressors.")
    numbers = [(each.A, each.C, each.state_scales, each.variances) for each in components]
    (scale, numbers), xp = checks.namespace((scale, numbers))
    A_blocks, C_blocks, state_scales, variances = zip(*numbers, strict=True)
    layout = _layout(components)
    dtype = scale.change.dtype
    nx = len(layout.G)

    G = layout.G
    if not layout.noises:  # there are only fixed coefficients, but a model must have a Q
        G = np.zeros((nx, 1))
        Q = 0.0
    elif Q is None:
        nominal_Q = (scale.change**2 * xp.concatenate(variances) * scale.Q_factors).astype(dtype)
        Q = Drifting(xp.diag(nominal_Q), DISCOUNT, structure="diagonal")
    else:
        Q = as_noise_model("Q", Q)
        if Q.shape[-1] != len(layout.noises):
            raise ValueError(
                f"Q must have one variance for each of {layout.noises}, but has shape {Q.shape}."
            )
    if R is None:
        nominal_R = (scale.change**2 / R_DIVISOR * scale.R_factor).astype(dtype)
        R = _default_R(nominal_R.reshape(1, 1), scale.is_skewed.astype(dtype))

    time_axis = C_blocks[-1].shape[:-1]  # that of the regressors, if there are any
    timed_C_blocks = [xp.broadcast_to(block, time_axis + block.shape[-1:]) for block in C_blocks]
    A = block_diagonal(*A_blocks)
    C = xp.concatenate(timed_C_blocks, axis=-1)[..., None, :]
    m0 = scale.level * np.eye(nx)[0]
    P0 = xp.diag((VAGUENESS * scale.change * xp.concatenate(state_scales)) ** 2)
    fields = {
        "parts": layout.parts,
        "noises": layout.noises,
        "regressors": layout.regressors,
        "harmonic": layout.has_harmonics,
    }
    return StructuralModel.from_fields(
        None,
        fields,
        A=A.astype(dtype),
        G=G.astype(dtype),
        C=C.astype(dtype),
        m0=m0.astype(dtype),
        P0=P0.astype(dtype),
        Q=Q,
        R=R,
        diffuse=layout.diffuse,
    )


def _default_R(variance: Float[Array, "1 1"], skewed: Float[Array, ""]) -> StudentT:
    """Return an R that drifts and has heavy tails, or if `skewed` is 1 is Gaussian and constant.

    Under skewed noise the level is then the mean of y. Heavy tails would weigh the long tail down,
    and so would a variance that drifts, as it would rise with that tail. `skewed` may be traced,
    so the choice is made by the values of one noise model, and not between two classes.
    """
    discount = DISCOUNT + (1 - DISCOUNT) * skewed
    return edited(StudentT(Drifting(variance, discount)), _gaussian=checks.as_scalar("", skewed))
