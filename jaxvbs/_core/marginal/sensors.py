"""The evidence of many sensors, at a cost that is linear in their count.

Given all the other data, the errors e of one block of sensors are its noise plus the error of a
prediction, whose covariance V is known. That is the *cavity* of expectation propagation (Minka,
2001). The sweeps have found a Gaussian noise for each block, so

    log p(y) ≈ log p(y | those noises) + Σ over the blocks of log p(e) - log p(e | its noise),

where p(e) is the evidence of that block alone. It leaves out how the sizes of different blocks
trade against each other and against Q, which is little where each state has many sensors.
"""

import functools
from collections.abc import Iterator
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, Bool, Float

from ..algebra import (
    BlockDiagonal,
    diagonal,
    dot,
    fortify,
    outer,
    over_steps,
    restrict,
    restricted_inverse,
)
from ..domains import edited
from ..kalman.filter import Innovation, log_density
from ..kalman.system import Steps, System
from ..noise.base import NoiseModel
from ..noise.blocks import Blocks
from ..noise.composite import elements, map_elements
from ..noise.drifting import Drifting
from ..noise.known import Known
from ..noise.law import NoiseLaw, count_taken, standard_normal, taking_from
from ..noise.smoothed_noise import SmoothedNoise
from ..noise.structure import Structure
from ..noise.student_t import LEAST_DOF, StudentT, tail_information, tail_of
from .filter import log_likelihood
from .integral import likeliest_coordinates, log_integral
from .paths import HeldPath


class Cavity(NamedTuple):
    """For each block and step: e, V, which entries were observed, and the sweeps' covariance."""

    errors: Float[Array, "blocks T d"]
    cov: Float[Array, "blocks T d d"]
    observed: Bool[Array, "blocks T d"]
    used: Float[Array, "blocks T d d"]
    mean: Float[Array, "blocks T d"]  # of the noise that the sweeps used
    dof: Float[Array, "blocks d"]  # that they learned

    @classmethod
    def of(cls, evidence: SmoothedNoise, used: BlockDiagonal, mean: Array, dof: Array) -> "Cavity":
        """From the smoothed disturbance: e - mean = N⁻¹ r, and V = N⁻¹ - used."""
        layout, used = used.layout, over_steps(used, len(mean))

        def one(r: Array, N: Array, used: Array, observed: Array) -> tuple[Array, Array]:
            # A sensor that alone determines a state says nothing of its own noise.
            floor = jnp.finfo(N.dtype).eps ** 0.5 / diagonal(restrict(used, observed))
            total = restricted_inverse(N + jnp.diag(floor), observed)
            V = jnp.where(outer(observed, observed), total - used, 0)
            return dot(total, r), V + 2 * jnp.diag(floor * diagonal(used) * diagonal(total))

        r, observed, mean = map(layout.grouped, (evidence.r, evidence.observed, mean))
        N: Any = evidence.N
        errors, V = jax.vmap(jax.vmap(one))(r, N.blocks, used.blocks, observed)
        timed = (x.swapaxes(0, 1) for x in (errors + mean, V, observed, used.blocks, mean))
        return cls(*timed, layout.grouped(dof))  # type: ignore[call-arg]

    def select(self, blocks: np.ndarray, width: int) -> "Cavity":
        vectors = {name: x[blocks][..., :width] for name, x in self._asdict().items()}
        matrices = {name: vectors[name][..., :width, :] for name in ("cov", "used")}
        return Cavity(**vectors | matrices)


def has_separate_blocks(noise: NoiseModel) -> bool:
    """Whether the blocks of a compact noise have independent priors, but for a shared dof."""
    models: list[Any] = elements(noise)
    return all(
        x.nominal.layout.groups == x.structure.groups
        for x in models
        if isinstance(x, Drifting) and isinstance(x.nominal, BlockDiagonal)
    )


def log_ratio(noise: NoiseModel, cavity: Cavity, *, drifts: bool) -> Float[Array, ""]:
    """The sum above, for a compact noise in which each `Volatility` is held at its path."""
    alike: dict[tuple, list[tuple[NoiseModel, np.ndarray]]] = {}
    total: Any = sum(x.log_average for x in elements(noise) if isinstance(x, HeldPath))
    first = 0
    for part in _parts(noise):
        for models, blocks in _stacks(part):
            kind = jax.tree.structure(models), *(x.shape[1:] for x in jax.tree.leaves(models))
            alike.setdefault(kind, []).append((models, first + blocks))
        matrix = _blocks_in(part)
        count = 1 if matrix is None else len(matrix.layout.groups)
        if matrix is not None and isinstance(part, StudentT) and part.dof is None:
            total += _log_average_over_dof(cavity.select(np.arange(first, first + count), 1))
        first += count
    for stacks in alike.values():  # so that each kind of block is compiled once
        models = jax.tree.map(lambda *x: jnp.concatenate(x), *(models for models, _ in stacks))
        width = jax.eval_shape(jax.vmap(lambda x: jnp.zeros(x.shape[-1])), models).shape[-1]
        cavities = cavity.select(np.concatenate([blocks for _, blocks in stacks]), width)
        one = functools.partial(_log_ratio_of_block, drifts)
        total += lax.map(one, (models, cavities)).sum()
    return total


def _parts(noise: NoiseModel) -> Iterator[NoiseModel]:
    if isinstance(noise, Blocks):
        for part in noise.parts:
            yield from _parts(part)
    else:
        yield noise


def _blocks_in(noise: NoiseModel) -> BlockDiagonal | None:
    leaves = jax.tree.leaves(noise, is_leaf=lambda node: isinstance(node, BlockDiagonal))
    return next((leaf for leaf in leaves if isinstance(leaf, BlockDiagonal)), None)


class _LearnedTails(StudentT):
    """Of one sensor, whose dof is shared with the others, and is held at the cavity's."""


def _stacks(noise: NoiseModel) -> Iterator[tuple[NoiseModel, np.ndarray]]:
    """The models of its blocks of each width, along a leading axis, and the places of those."""
    matrix = _blocks_in(noise)
    if matrix is None:
        yield jax.tree.map(lambda leaf: leaf[None], _without_paths(noise)), np.zeros(1, int)
        return
    widths = np.array([len(group) for group in matrix.layout.groups])
    for width in np.unique(widths).tolist():
        blocks = np.flatnonzero(widths == width)
        matrices = matrix.blocks[..., blocks, :width, :width]
        yield (
            jax.vmap(functools.partial(_of_one_block, noise), -3 % matrices.ndim)(matrices),
            blocks,
        )


def _without_paths(noise: NoiseModel) -> NoiseModel:
    """With each `HeldPath` as a `Known`. `log_ratio` adds its `log_average`."""
    return map_elements(lambda x: Known(x.cov) if isinstance(x, HeldPath) else x, noise)


def _of_one_block(noise: NoiseModel, matrix: Float[Array, "*T d d"]) -> NoiseModel:
    if isinstance(noise, StudentT):
        inner = _of_one_block(noise.noise, matrix)
        return _LearnedTails(inner) if noise.dof is None else StudentT(inner, noise.dof)  # type: ignore[call-arg]
    if isinstance(noise, Drifting):
        structure = Structure((0,) * matrix.shape[-1], noise.structure.scaled)
        return edited(noise, nominal=matrix, structure=structure)
    return Known(matrix)


def _log_ratio_of_block(drifts: bool, inputs: tuple[NoiseModel, Cavity]) -> Float[Array, ""]:
    noise, cavity = inputs
    if isinstance(noise, _LearnedTails):
        inputs = edited(noise, dof=cavity.dof[0]), cavity
    (steps, d), dtype = cavity.errors.shape, cavity.errors.dtype

    def log_joint(z: Array, inputs: tuple[NoiseModel, Cavity]) -> Array:
        noise, cavity = inputs
        law = noise.from_prior(taking_from(z), steps)
        # The prediction's error is a state that is drawn anew in each step.
        V, zeros = cavity.cov, jnp.zeros((d, d), dtype)
        parts = zeros, None, None, jnp.eye(d, dtype=dtype), cavity.errors, cavity.observed
        system = System(zeros[0], V[0], Steps(*parts, jnp.roll(V, -1, axis=0), law.cov))
        return log_likelihood(system, NoiseLaw(V), law, drifts=drifts) + law.log_prior

    def under_the_sweeps(error: Array, F: Array, observed: Array) -> Array:
        return log_density(Innovation(error, fortify(F), None, None), observed)  # type: ignore[arg-type]

    def stated(z: Array) -> tuple[list[Array], Any]:
        law = lax.stop_gradient(inputs[0]).from_prior(taking_from(z), steps)
        return [law.cov], law.log_prior

    zeros = jnp.zeros(count_taken(lambda take: inputs[0].from_prior(take, steps), dtype), dtype)
    if len(zeros):
        start = likeliest_coordinates(stated, [lax.stop_gradient(cavity.used)], zeros)
        value = log_integral(log_joint, inputs, start)
    else:
        value = log_joint(zeros, inputs)
    held = cavity.errors - cavity.mean, cavity.cov + cavity.used, cavity.observed
    return value - jax.vmap(under_the_sweeps)(*held).sum()


def _log_average_over_dof(cavity: Cavity) -> Float[Array, ""]:
    """Of the likelihood over the prior of a shared dof, less its log at the learned one.

    It is taken as Gaussian in 1 / dof. The scales follow it, and take a third of the information.
    """
    dof, count = cavity.dof[0, 0], cavity.observed.sum(dtype=cavity.dof.dtype)
    learned, tail = LEAST_DOF / dof, tail_of(dof)
    information = (
        2 / 3 * count * tail_information(tail, jnp.ones_like(tail)) / (learned * (1 - learned)) ** 2
    )

    def log_joint(z: Array, given: tuple[Array, Array]) -> Array:
        return standard_normal(z) - given[1] * (jax.nn.sigmoid(z[0]) - given[0]) ** 2 / 2

    return log_integral(log_joint, (learned, information), lax.stop_gradient(tail)[None])
