"""The likelihood of y under heavy tails and drift, as a product of one-step predictions.

Each prediction is a proper density that has seen only the past. Student-t weights are integrated
out by quadrature, and the state's mixture is reduced to its moments (Maybeck, 1982). The drifting
log sizes follow a Gaussian filter on each step's score (Ljung and Söderström, 1983).
"""

import functools
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, Float

from ..algebra import dot, fortify, outer, restricted_inverse, symmetrize
from ..kalman.filter import Innovation, Moments, log_density, update
from ..kalman.system import Steps, System
from ..noise.law import NoiseLaw
from ..noise.weights import WeightLikelihood, log_weight_density, span, spectral_moments

NODES, DEPTH = 24, 14.0
"""Each step's density then has some six digits, as its errors add up over the series."""

# Storing every node's values for a gradient takes longer than finding them again.
_checkpointed = functools.partial(jax.checkpoint, prevent_cse=False)

Found = tuple[Moments, Float[Array, ""]]
"""The state after a measurement, and the log of that one's density."""


def log_likelihood(system: System, Q: NoiseLaw, R: NoiseLaw, *, drifts: bool) -> Float[Array, ""]:
    """`system` holds the laws' covariances."""
    # A step takes the noise of the transition before it, whose weight its measurement tells of.
    steps, dtype = system.steps, system.m0.dtype
    G, cov = (
        x if x is None or x.ndim < 3 else jax.tree.map(lambda leaf: jnp.roll(leaf, 1, 0), x)
        for x in (steps.G, steps.Q)
    )
    system = system._replace(steps=steps._replace(G=G, Q=cov))
    moved = (jnp.arange(len(steps.y)) > 0).astype(dtype)
    groups = [_masks(law.drifting, x, dtype) for law, x in ((Q, cov), (R, steps.R))]

    def advance(moments: Moments, step: Steps, moved: Array) -> Found:
        gain = jax.tree.map(lambda leaf: moved * leaf, step.G)
        (m, P), density = _with_process_noise(
            moments, step._replace(G=gain, Q=moved * step.Q), Q, R
        )
        return (step.propagate(m), dot(step.A, P, step.A.T)), density

    start, count = (system.m0, system.P0), len(Q.drift) + len(R.drift)
    if not (drifts and count):
        return system.scan(_checkpointed(advance), start, moved)[1].sum()

    def follow(carry: tuple, step: Steps, moved: Array) -> tuple[tuple, Array]:
        moments, slopes, logs, V = carry

        def resized(logs: Array, moments: Moments) -> Found:
            parts = zip(groups, jnp.split(logs, [len(Q.drift)]), strict=True)
            a, b = (jnp.exp(jnp.sum(own * x[:, None], axis=0) / 2) for own, x in parts)
            return advance(
                moments, step._replace(Q=step.Q * outer(a, a), R=step.R * outer(b, b)), moved
            )

        along = functools.partial(jax.jvp, resized, (logs, moments))
        directions = jnp.eye(count, dtype=dtype), slopes
        (moments, density), (slopes, score) = jax.vmap(along, 0, (None, 0))(directions)
        # The step is compressed, as a variance's own update is linear in a squared error.
        logs += jnp.arcsinh(dot(V, score))
        # The score's square stands for the information. It is capped, or a size that is far too
        # small would seem well known, and could not catch up.
        score *= lax.rsqrt(1 + score**2 / entries)
        V -= outer(pull := dot(V, score), pull) / (1 + jnp.sum(pull * score))
        seen = jnp.append(jnp.ones(len(Q.drift), bool), (groups[1] * step.observed[None]).any(1))
        return (
            moments,
            slopes,
            logs,
            V + jnp.diag(seen * jnp.stack([*Q.drift, *R.drift])),
        ), density

    entries = np.concatenate([own.sum(axis=1) for own in groups])
    zeros = jnp.zeros(count, dtype)
    slopes = jax.tree.map(lambda x: jnp.zeros((count, *x.shape), dtype), start)
    return system.scan(_checkpointed(follow), (start, slopes, zeros, outer(zeros, zeros)), moved)[
        1
    ].sum()


def _masks(groups: Any, cov: Any, dtype: Any = bool) -> np.ndarray:
    entries = np.arange(cov.shape[-1])
    return np.array([np.isin(entries, g) for g in groups], dtype).reshape(-1, len(entries))


def _with_process_noise(moments: Moments, step: Steps, Q: NoiseLaw, R: NoiseLaw) -> Found:
    """Of several weights, all but the last are replaced in turn by their typical value."""

    def found(cov: Array) -> Found:
        return _measured((moments[0], fortify(moments[1] + step.GQGt(cov))), step, R)

    def over(cov: Array, own: np.ndarray, u: Array) -> Array:
        roots = jnp.where(own, lax.rsqrt(u), 1)
        return cov * outer(roots, roots)

    def found_over(cov: Array, own: np.ndarray, u: Array) -> Found:
        return found(over(cov, own, u))

    cov, total = step.Q, jnp.zeros((), step.y.dtype)
    for index, (own, dof) in enumerate(zip(_masks(Q.heavy, cov), Q.dof, strict=True), 1):
        v, _, F_inverse, _ = update((moments[0], moments[1] + step.GQGt(cov)), step)[1]
        r, N = dot(step.C.T, F_inverse, v), dot(step.C.T, F_inverse, step.C)
        spectrum = spectral_moments(r, N, step.GQGt(cov * np.outer(own, own)) - step.GQGt(0 * cov))
        given = functools.partial(found_over, cov, own)
        (m, P), p, t, density = _mixed(given, spectrum, dof, rivals=bool(R.heavy))
        if index == len(Q.heavy):
            return (_mean(p, m), _mean(p, P) + _covariance(p, m)), total + density
        total += density - found(cov := over(cov, own, jnp.exp(_mean(p, t))))[1]
    return found(cov)


def _measured(moments: Moments, step: Steps, R: NoiseLaw) -> Found:
    """The Gaussian entries together, and then each group with heavy tails."""
    total = jnp.zeros((), step.y.dtype)
    if (gaussian := ~_masks(R.heavy, step.R).any(axis=0)).any():
        seen = step.observed & gaussian
        moments, innovation = update(moments, step._replace(observed=seen))
        total = log_density(innovation, seen)
    for group, dof in zip(R.heavy, R.dof, strict=True):
        own = np.array(group) if np.any(np.diff(group) != 1) else slice(group[0], group[-1] + 1)
        parts = {name: getattr(step, name)[own] for name in ("C", "y", "observed")}
        moments, density = _with_tails(moments, step._replace(**parts, R=step.R[own][:, own]), dof)
        total += density
    return moments, total


def _with_tails(moments: Moments, step: Steps, dof: Array) -> Found:
    (m, P), R, observed = moments, step.R, step.observed
    CP, v = dot(step.C, P), step.y - dot(step.C, m)
    predicted = dot(CP, step.C.T)

    def given(u: Array) -> tuple[tuple, Array]:
        F_inverse = restricted_inverse(F := fortify(predicted + R / u), observed)
        density = log_density(Innovation(v, F, F_inverse, CP), observed)
        return (dot(F_inverse, v), F_inverse, F_inverse / u), density

    (r, N, _), _ = given(jnp.ones_like(dof))
    (r, N, over_u), p, _, density = _mixed(given, spectral_moments(r, N, R), dof)
    # The components' mean covariance is that of one update, under this R.
    R = symmetrize(dot(restricted_inverse(_mean(p, N), observed), _mean(p, over_u), R))
    (_, P), _ = update(moments, step._replace(R=R))
    return (m + dot(CP.T, _mean(p, r)), P + dot(CP.T, _covariance(p, r), CP)), density


def _mixed(
    given: Callable[[Array], tuple], spectrum: Array, dof: Array, *, rivals: bool = False
) -> tuple[Any, Array, Array, Array]:
    """What is `given` each u, the nodes' probabilities and log u, and the log of the density.

    With `rivals`, another weight may explain the error.
    """
    like = WeightLikelihood.of(jnp.ones_like(dof), spectrum)
    low, high, _ = span(like, dof, DEPTH)
    if rivals:
        high = span(like._replace(surprise=0 * like.surprise), dof, DEPTH)[1]
    spacing = (high - low) / NODES
    t = low + spacing * (np.arange(NODES) + 0.5).astype(spacing.dtype)
    found, logs = jax.vmap(given)(jnp.exp(t))
    logs += log_weight_density(t, dof)
    p = jnp.exp(logs - (peak := lax.stop_gradient(logs.max())))
    return found, p / p.sum(), t, peak + jnp.log(p.sum() * spacing)


def _mean(p: Float[Array, " nodes"], values: Array) -> Array:
    return jnp.sum(p.reshape(-1, *[1] * (values.ndim - 1)) * values, axis=0)


def _covariance(p: Float[Array, " nodes"], vectors: Float[Array, "nodes n"]) -> Float[Array, "n n"]:
    centred = vectors - _mean(p, vectors)[None]
    return _mean(p, outer(centred, centred))
