"""The evidence of many sensors, at a cost that is linear in their count.

Given all the other data, the errors e of one block of sensors are its noise plus the error of a
prediction, whose covariance V is known. That is the *cavity* of expectation propagation (Minka,
2001). The sweeps have found a Gaussian noise for each block, so

    log p(y) ≈ log p(y | those noises) + Σ over the blocks of (log p(e) - log p(e | its noise)),

where p(e) is the evidence of that block alone. It leaves out how the sizes of different blocks
trade against each other and against Q, which is little where each state has many sensors.

This module finds the sum. Its R is *compact*: its noise models hold `BlockDiagonal` matrices.
"""

import functools
from collections.abc import Hashable, Iterator
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, ArrayLike, Bool, Float, Int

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

DOF_INFORMATION_KEPT = 2 / 3
"""The sensors' scales follow a change in their shared dof, and take a third of its information."""


class Cavity(NamedTuple):
    """For each block of sensors and each step, its errors given all the other data.

    A block with fewer than d sensors is filled up with entries that are never observed.

    Attributes:
        errors: e.
        V: The covariance of the prediction's error.
        observed: Which entries were.
        noise_cov: The covariance of the Gaussian noise that the sweeps found.
        noise_mean: The mean of that noise, which need not be zero under heavy tails.
        dof: The degrees of freedom that the sweeps ended with. They are infinite without tails.
    """

    errors: Float[Array, "blocks T d"]
    V: Float[Array, "blocks T d d"]
    observed: Bool[Array, "blocks T d"]
    noise_cov: Float[Array, "blocks T d d"]
    noise_mean: Float[Array, "blocks T d"]
    dof: Float[Array, "blocks d"]

    @classmethod
    def of(
        cls,
        smoothed: SmoothedNoise,
        noise_cov: BlockDiagonal,
        noise_mean: Float[Array, "T ny"],
        dof: Float[Array, " ny"],
    ) -> "Cavity":
        """Return the cavities, from the noise that was smoothed under this covariance and mean."""
        layout = noise_cov.layout
        cov_blocks = over_steps(noise_cov, len(noise_mean)).blocks
        r = layout.grouped(smoothed.r)
        observed = layout.grouped(smoothed.observed)
        mean = layout.grouped(noise_mean)
        N = smoothed.N
        assert isinstance(N, BlockDiagonal)
        centred_errors, V = jax.vmap(jax.vmap(_leave_block_out))(r, N.blocks, cov_blocks, observed)
        errors = centred_errors + mean
        # The axis of blocks goes before that of time.
        return cls(
            errors=errors.swapaxes(0, 1),
            V=V.swapaxes(0, 1),
            observed=observed.swapaxes(0, 1),
            noise_cov=cov_blocks.swapaxes(0, 1),
            noise_mean=mean.swapaxes(0, 1),
            dof=layout.grouped(dof),
        )

    def select(self, blocks: Int[np.ndarray, " chosen"], width: int) -> "Cavity":
        """Return the cavities of these blocks, with only the first `width` entries of each."""
        cut = Cavity(*(field[blocks][..., :width] for field in self))
        return cut._replace(V=cut.V[..., :width, :], noise_cov=cut.noise_cov[..., :width, :])


def _leave_block_out(
    r: Float[Array, " d"],
    N: Float[Array, "d d"],
    noise_cov: Float[Array, "d d"],
    observed: Bool[Array, " d"],
) -> tuple[Float[Array, " d"], Float[Array, "d d"]]:
    """Return e - noise_mean = N⁻¹ r and V = N⁻¹ - noise_cov, for one block in one step."""
    # A sensor that alone determines a state says nothing of its own noise, and its N is zero but
    # for rounding. The floor, of √eps in the units of the noise, lies well above that rounding.
    floor = jnp.finfo(N.dtype).eps ** 0.5 / diagonal(restrict(noise_cov, observed))
    error_cov = restricted_inverse(N + jnp.diag(floor), observed)
    V = jnp.where(outer(observed, observed), error_cov - noise_cov, 0)
    centred_error = dot(error_cov, r)
    # The floor lowers V, and could make a small one negative. This is twice what that one loses.
    margin = 2 * jnp.diag(floor * diagonal(noise_cov) * diagonal(error_cov))
    return centred_error, V + margin


def has_separate_blocks(R: NoiseModel) -> bool:
    """Whether the blocks of a compact noise have independent priors, but for a shared dof.

    They do not if one learned size scales several of the blocks in which the matrix is held.
    """
    for noise in elements(R):
        if isinstance(noise, Drifting):
            matrix = noise.nominal
            if isinstance(matrix, BlockDiagonal) and matrix.layout.groups != noise.structure.groups:
                return False
    return True


class _BlockStack(NamedTuple):
    """Blocks of one width, whose noise models differ only in their numbers."""

    noises: NoiseModel  # the model of one block, with a leading axis of blocks on each leaf
    blocks: Int[np.ndarray, " blocks"]  # their places among the cavities

    @property
    def kind(self) -> Hashable:
        """Stacks of the same kind can be joined."""
        shapes = [leaf.shape[1:] for leaf in jax.tree.leaves(self.noises)]
        return jax.tree.structure(self.noises), *shapes


def log_ratio_of_blocks(R: NoiseModel, cavity: Cavity, *, drifts: bool) -> Float[ArrayLike, ""]:
    """Return the sum over the blocks of log p(e) - log p(e | its noise).

    Each `Volatility` in R must have been replaced by its `HeldPath`.
    """
    total: ArrayLike = sum(
        noise.log_average for noise in elements(R) if isinstance(noise, HeldPath)
    )
    stacks_by_kind: dict[Hashable, list[_BlockStack]] = {}
    first_block = 0
    for noise in _without_nesting(R):
        for stack in _stacks_by_width(noise, first_block):
            stacks_by_kind.setdefault(stack.kind, []).append(stack)
        matrix = _compact_matrix_of(noise)
        block_count = 1 if matrix is None else len(matrix.layout.groups)
        if matrix is not None and isinstance(noise, StudentT) and noise.dof is None:
            # A compact `StudentT` has one sensor in each block.
            sensors = cavity.select(np.arange(first_block, first_block + block_count), width=1)
            total += _log_average_over_dof(sensors)
        first_block += block_count

    for stacks in stacks_by_kind.values():
        total += _log_ratio_of_stacks(stacks, cavity, drifts=drifts)
    return total


def _log_ratio_of_stacks(
    stacks: list[_BlockStack], cavity: Cavity, *, drifts: bool
) -> Float[Array, ""]:
    """Return the sum over these stacks of one kind. They share one loop, so it is compiled once."""
    noises = jax.tree.map(
        lambda *leaves: jnp.concatenate(leaves), *(stack.noises for stack in stacks)
    )
    # A noise model's shape is that of one block only once the leading axis is mapped away.
    vector_of_each = jax.vmap(lambda noise: jnp.zeros(noise.shape[-1]))
    width = jax.eval_shape(vector_of_each, noises).shape[-1]
    cavities = cavity.select(np.concatenate([stack.blocks for stack in stacks]), width)
    log_ratio = functools.partial(_log_ratio_of_block, drifts)
    return lax.map(log_ratio, _SensorBlock(noises, cavities)).sum()


def _without_nesting(noise: NoiseModel) -> Iterator[NoiseModel]:
    """Yield the noise models that stand side by side in any `Blocks`, in the order of y."""
    if isinstance(noise, Blocks):
        for inner in noise.parts:
            yield from _without_nesting(inner)
    else:
        yield noise


def _compact_matrix_of(noise: NoiseModel) -> BlockDiagonal | None:
    """Return the model's known or nominal matrix if that is held in blocks, and else None."""
    leaves = jax.tree.leaves(noise, is_leaf=lambda node: isinstance(node, BlockDiagonal))
    return next((leaf for leaf in leaves if isinstance(leaf, BlockDiagonal)), None)


def _stacks_by_width(noise: NoiseModel, first_block: int) -> Iterator[_BlockStack]:
    """Yield a stack for each width among the model's blocks. A dense model is one block."""
    matrix = _compact_matrix_of(noise)
    if matrix is None:
        stack_of_one = jax.tree.map(lambda leaf: leaf[None], _without_paths(noise))
        yield _BlockStack(stack_of_one, np.array([first_block]))
        return
    widths = np.array([len(group) for group in matrix.layout.groups])
    for width in np.unique(widths).tolist():
        blocks = np.flatnonzero(widths == width)
        matrices = matrix.blocks[..., blocks, :width, :width]
        block_axis = matrices.ndim - 3  # it follows any axis of time
        noises = jax.vmap(functools.partial(_noise_of_one_block, noise), block_axis)(matrices)
        yield _BlockStack(noises, first_block + blocks)


def _without_paths(noise: NoiseModel) -> NoiseModel:
    """Return the model with each `HeldPath` as a `Known`, so that its term is not added twice."""

    def as_known(element: NoiseModel) -> NoiseModel:
        return Known(element.cov) if isinstance(element, HeldPath) else element

    return map_elements(as_known, noise)


class _SharedTails(StudentT):
    """The tails of one sensor, whose learned dof is shared with the others.

    That dof is held at the cavity's, and `_log_average_over_dof` integrates it out for all at once.
    """


def _noise_of_one_block(noise: NoiseModel, matrix: Float[Array, "*T d d"]) -> NoiseModel:
    """Return what a compact noise model says of one block, whose known or nominal value is this."""
    if isinstance(noise, StudentT):
        inner = _noise_of_one_block(noise.noise, matrix)
        if noise.dof is None:
            return _SharedTails(inner)  # type: ignore[call-arg]
        return StudentT(inner, noise.dof)
    if isinstance(noise, Drifting):
        one_block = Structure((0,) * matrix.shape[-1], noise.structure.scaled)
        return edited(noise, nominal=matrix, structure=one_block)
    return Known(matrix)


class _SensorBlock(NamedTuple):
    noise: NoiseModel
    cavity: Cavity  # with no axis of blocks


def _log_ratio_of_block(drifts: bool, block: _SensorBlock) -> Float[Array, ""]:
    """Return log p(e) - log p(e | the sweeps' noise) for one block."""
    cavity = block.cavity
    if isinstance(block.noise, _SharedTails):
        block = block._replace(noise=edited(block.noise, dof=cavity.dof[0]))
    steps = len(cavity.errors)
    dtype = cavity.errors.dtype

    def log_joint(z: Array, block: _SensorBlock) -> Array:
        law = block.noise.from_prior(taking_from(z), steps)
        system = _system_of_errors(block.cavity, law.cov)
        return log_likelihood(system, NoiseLaw(block.cavity.V), law, drifts=drifts) + law.log_prior

    def covariances_and_log_prior(z: Array) -> tuple[list[Array], ArrayLike]:
        law = lax.stop_gradient(block.noise).from_prior(taking_from(z), steps)
        return [law.cov], law.log_prior

    coordinate_count = count_taken(lambda take: block.noise.from_prior(take, steps), dtype)
    zeros = jnp.zeros(coordinate_count, dtype)
    if coordinate_count:
        targets = [lax.stop_gradient(cavity.noise_cov)]
        start = likeliest_coordinates(covariances_and_log_prior, targets, zeros)
        log_evidence = log_integral(log_joint, block, start)
    else:
        log_evidence = log_joint(zeros, block)

    log_densities_under_sweeps = jax.vmap(_gaussian_log_density)(
        cavity.errors - cavity.noise_mean, cavity.V + cavity.noise_cov, cavity.observed
    )
    return log_evidence - log_densities_under_sweeps.sum()


def _system_of_errors(cavity: Cavity, R: Float[Array, "*T d d"]) -> System:
    """Return the system that measures one block's errors e, under the noise R.

    Its state is the prediction's error, which is drawn anew in each step. So A is zero, and the
    process noise of each transition is the next step's V.
    """
    d = cavity.errors.shape[-1]
    dtype = cavity.errors.dtype
    A = jnp.zeros((d, d), dtype)
    C = jnp.eye(d, dtype=dtype)
    m0 = A[0]
    P0 = cavity.V[0]
    Q = jnp.roll(cavity.V, -1, axis=0)
    steps = Steps(A=A, b=None, G=None, C=C, y=cavity.errors, observed=cavity.observed, Q=Q, R=R)
    return System(m0, P0, steps)


def _gaussian_log_density(
    error: Float[Array, " d"], cov: Float[Array, "d d"], observed: Bool[Array, " d"]
) -> Float[Array, ""]:
    innovation = Innovation(error, fortify(cov), None, None)  # type: ignore[arg-type]
    return log_density(innovation, observed)


def _log_average_over_dof(cavity: Cavity) -> Float[Array, ""]:
    """Return log E[p(e | ν) / p(e | the learned ν)], over the prior of a dof ν that sensors share.

    The prior of logit(f) is standard normal, where f = LEAST_DOF / ν. The likelihood is taken as
    Gaussian in f, about the learned value, with the Fisher information of all the observed errors.
    """
    dof = cavity.dof[0, 0]
    observed_count = cavity.observed.sum(dtype=cavity.dof.dtype)
    fraction = LEAST_DOF / dof
    tail = tail_of(dof)  # logit(f)
    kept_count = DOF_INFORMATION_KEPT * observed_count
    information_on_tail = kept_count * tail_information(tail, jnp.ones_like(tail))
    information_on_fraction = information_on_tail / (fraction * (1 - fraction)) ** 2

    def log_joint(z: Array, likelihood: tuple[Array, Array]) -> Array:
        peak, information = likelihood
        return standard_normal(z) - information * (jax.nn.sigmoid(z[0]) - peak) ** 2 / 2

    start = lax.stop_gradient(tail)[None]
    return log_integral(log_joint, (fraction, information_on_fraction), start)
