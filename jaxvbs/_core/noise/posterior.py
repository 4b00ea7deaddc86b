"""`NoisePosterior`: what is known about Q or R after smoothing, as `post.Q` and `post.R`.

Most noise models report an inverse Wishart at each step. In the paper's convention, with the scale
matrix V and the dof ν,

    E[Σ] = V / (ν - 2d - 2),    E[Σ⁻¹]⁻¹ = V / (ν - d - 1),

and each variance on the diagonal is inverse gamma, with the shape (ν - 2d) / 2. `Volatility`
reports a log-normal for each variance instead, in a `LogSize`.
"""

from collections.abc import Callable

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jax.scipy import special, stats
from jaxtyping import Array, ArrayLike, Bool, Float

from ..algebra import (
    BlockDiagonal,
    Matrices,
    diagonal,
    over_steps,
    rescaled,
    symmetrize,
    with_time_axis,
)
from ..checks import is_concrete, is_traced
from ..domains import edited
from ..tracing import loops

OUTLIER_WEIGHT = 1 / 3
"""A step whose weight is below this is flagged as an outlier.

The value is a convention. With four degrees of freedom, it flags an error of 3.3 scales in one
sensor.
"""

OFTEN_ON_BOUND = 0.05
"""A printout names a variance that rests on its bound in more than this fraction of the steps."""

MOST_PRINTED = 6
"""A printout shows the values of at most this many entries."""

NEWTON_STEPS = 8
"""A gamma quantile takes so many steps of Newton's method. A fixed count can be differentiated."""

LARGE_SHAPE_POWER = 0.35
"""A gamma's shape is large above 1 / eps to this power: 300,000, or 265 in float32.

As the shape grows, the Wilson-Hilferty approximation gains digits and `gammainc` loses them. For a
large shape the approximation is the more accurate.
"""

LEAST_CUBE_ROOT = 0.05
"""Far in the lower tail, the cube root of Wilson and Hilferty turns negative. This is its floor."""

FIELDS_WITHOUT_TIME = ("tail_dof", "drift", "jumps", "size_ratio", "on_bound")
"""The fields of a `NoisePosterior` that have no time axis."""


def tail_probability(level: float) -> float:
    """Return the probability beyond each end of a central interval that holds `level`."""
    if not 0 < level < 1:
        raise ValueError(f"level must lie between 0 and 1, as in 0.9, but is {level}.")
    return (1 - level) / 2


def divided_by_weights(
    cov: Float[Array, "*T d d"], weights: Float[Array, "T *d"]
) -> Float[Array, "T d d"]:
    """Return the covariance divided by the weight of each step, or of each step and entry.

    With a weight for each entry, each variance is divided by its weight, and correlations stay.
    """
    cov = with_time_axis(cov)
    if weights.ndim == 1:
        return cov / weights[:, None, None]
    return rescaled(cov, lax.rsqrt(weights))


class LogSize(eqx.Module):
    """A normal posterior of h, the log of each variance. An entry that has none holds zeros.

    Attributes:
        below_mean: The log of the variance in `NoisePosterior.mean`, less E[h].
        variance: Var(h).
        above_typical: E[h], less the log of the typical variance.
        room_below: The distance from E[h] down to the lower bound of `within`.
        room_above: The distance from E[h] up to the upper bound.
        jump_rate: The expected count of jumps in a unit of time. It is kept beside their
            probability, which may round to 1.
    """

    below_mean: Float[Array, "T d"]
    variance: Float[Array, "T d"]
    above_typical: Float[Array, "T d"]
    room_below: Float[Array, "T d"]
    room_above: Float[Array, "T d"]
    jump_rate: Float[Array, "T d"]


class NoisePosterior(eqx.Module):
    """The posterior of a d × d noise covariance at every step, as in `Posterior.Q` and `.R`.

    `size_ratio` and the attributes after it are None if the noise model does not report them.
    Within `Blocks`, they are 0 for the entries of a block that does not.

    Attributes:
        mean: The posterior mean of the covariance. Where there are too few data for that mean to
            exist, this holds `scale` instead.
        effective: The covariance that a sweep smooths with, before division by `weights`. At
            convergence the states were smoothed under it. With `iterations=n`, it and `mean` are
            the update after the n-th sweep, and the states were smoothed under the update before.
        dof: The degrees of freedom of the inverse Wishart posterior, in the convention of Ardeshiri
            et al. (2015): SciPy's `df` is `dof - d - 1`. Where the entries differ, this is the
            least of `entry_dof`. It is None for `Known` and `PointEstimate`.
        weights: The Student-t weight of each step, or of each step and entry. An outlier has a
            small weight, and Gaussian noise has weights of 1.
        tail_dof: The Student-t degrees of freedom, or None for Gaussian noise. With heavy tails,
            `mean` and `effective` are Student-t scale matrices, which describe a typical step.
        offset: The mean of the noise itself at each step, or None if the noise model has none.
        size_ratio: The ratio of each variance in `effective` to its nominal value, averaged over
            the measured steps.
        on_bound: The fraction of the measured steps at which each variance rests on the bound that
            `within` sets.
        drift: The `drift` of a `Volatility`, learned or given. Each entry has its block's value.
        jumps: The `jumps` of a `Volatility`, learned or given. Each entry has its block's value.
        jump_probability: The probability that the size of a `Volatility` has jumped since the
            previous step, for each step and entry.
    """

    mean: Float[Array, "T d d"]
    effective: Float[Array, "T d d"]
    dof: Float[Array, " T"] | None
    weights: Float[Array, "T *d"]
    tail_dof: Float[Array, "*d"] | None = None
    offset: Float[Array, "T d"] | None = None
    # `entry_dof`, where the entries may differ.
    _dofs: Float[Array, "T d"] | None = None
    # The precisions of the Student-t's sites: the weights that give the states' covariances.
    _precisions: Float[Array, "T *d"] | None = None
    # After a fixed count of sweeps, the covariance that gave the states. `effective` is one later.
    _used: Float[Array, "T d d"] | None = None
    size_ratio: Float[Array, " d"] | None = None
    on_bound: Float[Array, " d"] | None = None
    drift: Float[Array, " d"] | None = None
    jumps: Float[Array, " d"] | None = None
    jump_probability: Float[Array, "T d"] | None = None
    _log_size: LogSize | None = None

    @classmethod
    def certain(cls, cov: Float[Array, "*T d d"], steps: int) -> "NoisePosterior":
        """Return the posterior of a covariance that is known, or is only a point estimate."""
        covs = over_steps(cov, steps)
        return cls(mean=covs, effective=covs, dof=None, weights=jnp.ones(steps, covs.dtype))

    @classmethod
    def inverse_wishart(
        cls, effective: Float[Array, "T d d"], count: Float[Array, " T"], dof: Float[Array, " T"]
    ) -> "NoisePosterior":
        """Return the inverse Wishart posterior whose scale matrix is `count` times `effective`."""
        mean_over_effective = count / _mean_divisor(dof, effective.shape[-1])
        effective = symmetrize(effective)
        mean = effective * mean_over_effective[:, None, None]
        return cls(mean, effective, dof, weights=jnp.ones_like(dof))

    @classmethod
    def of_entries(
        cls,
        mean: Float[Array, "T d d"],
        effective: Float[Array, "T d d"],
        dof: Float[Array, "T d"] | None,
    ) -> "NoisePosterior":
        """Return a posterior whose variances each have their own degrees of freedom, `dof`."""
        weights = jnp.ones(len(mean), mean.dtype)
        least_dof = None
        if dof is not None:
            # The derivative of `min` fails if XLA computes a value twice and rounds it differently.
            least_dof = jnp.take_along_axis(dof, dof.argmin(1, keepdims=True), 1)[:, 0]
        return cls(mean, effective, least_dof, weights, _dofs=dof)

    def _stored(self, name: str) -> Matrices:
        """Return a matrix field as it is held, which for many sensors is a `BlockDiagonal`."""
        return vars(self)[name]

    @property
    def variances(self) -> Float[Array, "T d"]:
        """The diagonal of `mean`. With many sensors, reading this builds no dense matrices."""
        return diagonal(self._stored("mean"))

    @property
    def entry_dof(self) -> Float[Array, "T d"] | None:
        """The `dof` of each variance's marginal posterior. It is infinite for a known block."""
        if self._dofs is not None or self.dof is None:
            return self._dofs
        return jnp.broadcast_to(self.dof[..., None], self._stored("mean").shape[:-1])

    @property
    def scale(self) -> Float[Array, "T d d"] | None:
        """The inverse Wishart posterior's scale matrix, or None for `Known` and `PointEstimate`."""
        if self.dof is None:
            return None
        return self.mean * _mean_divisor(self.dof, self.mean.shape[-1])[..., None, None]

    @property
    def _site_weights(self) -> Float[Array, "T *d"]:
        """The weights that give the states' covariances. `weights` gives the states' means."""
        return self.weights if self._precisions is None else self._precisions

    def _weighted(self, *, for_mean: bool) -> Float[Array, "T d d"]:
        """Return the Gaussian noise covariance that reproduces the states' means or covariances.

        The two differ only under heavy tails.
        """
        field = "effective" if self._stored("_used") is None else "_used"
        return divided_by_weights(
            self._stored(field), self.weights if for_mean else self._site_weights
        )

    def _map_steps(
        self,
        timed: Callable[[Array], ArrayLike],
        constant: Callable[[Array], ArrayLike] = lambda array: array,
    ) -> "NoisePosterior":
        """Apply `timed` to each array that has a time axis, and `constant` to the others."""
        constants = {name: getattr(self, name) for name in FIELDS_WITHOUT_TIME}
        without_constants = edited(self, **dict.fromkeys(FIELDS_WITHOUT_TIME))
        mapped = jax.tree.map(timed, without_constants)
        return edited(mapped, **jax.tree.map(constant, constants))

    @property
    def outliers(self) -> Bool[Array, "T *d"]:
        """A mask of the steps, or entries, whose Student-t weight is below one third."""
        return self.weights < OUTLIER_WEIGHT

    def interval(self, level: float = 0.9) -> tuple[Float[Array, "T d"], Float[Array, "T d"]]:
        """Return the lower and upper ends of a central interval for each of the `variances`.

        The interval has the posterior probability `level`.
        """
        tail = tail_probability(level)
        variances = self.variances
        dof = self.entry_dof
        if dof is None:
            return variances, variances

        # A variance is inverse gamma with this shape. `lower` and `upper` are factors on its mean.
        is_known = jnp.isinf(dof)
        shape = _mean_divisor(jnp.where(is_known, 0, dof), variances.shape[-1]) / 2 + 1
        lower = (shape - 1) / _gamma_quantile(shape, 1 - tail)
        upper = (shape - 1) / _gamma_quantile(shape, tail)

        log_size = self._log_size
        if log_size is not None:
            # The entries that have a log-normal posterior take its interval, cut at the bounds.
            z = -special.ndtri(jnp.asarray(tail, variances.dtype))
            reach = z * jnp.sqrt(log_size.variance)
            down = jnp.minimum(reach, log_size.room_below)
            up = jnp.minimum(reach, log_size.room_above)
            lower = jnp.where(reach > 0, jnp.exp(-log_size.below_mean - down), lower)
            upper = jnp.where(reach > 0, jnp.exp(-log_size.below_mean + up), upper)
        return variances * jnp.where(is_known, 1, lower), variances * jnp.where(is_known, 1, upper)

    def __repr__(self) -> str:
        if self._log_size is not None:
            kind = "log-normal"
        elif self.dof is not None:
            kind = "inverse Wishart"
        else:
            kind = "fixed"
        shape = np.shape(self._stored("mean"))
        summary = f"\n  {self._summary()}" if is_concrete(self) and len(shape) == 3 else ""
        return f"NoisePosterior({kind}, mean of shape {shape}{summary})"

    def _summary(self) -> str:
        """Return one line on the posterior of a single series, for printouts."""
        if not len(self.weights):
            return "no transitions"
        variances = np.median(np.asarray(self.variances), axis=0)
        clauses = [f"median variances {_listed(variances)}"]
        if self.size_ratio is not None:
            clauses.append(f"{_listed(self.size_ratio, absent='-')} times the nominal")
        if self.tail_dof is not None:
            clauses.append(f"tail dof {np.min(self.tail_dof):.3g}, {self.outliers.sum()} outliers")
        if self.drift is not None and self.jumps is not None:
            clauses.append(f"drift {_listed(self.drift)}; jumps {_listed(self.jumps)}")
        if self.on_bound is not None:
            resting = [
                f"entry {entry} in {fraction:.0%}"
                for entry, fraction in enumerate(np.asarray(self.on_bound))
                if fraction > OFTEN_ON_BOUND
            ]
            if resting:
                clauses.append(f"ON ITS BOUND: {', '.join(resting)} of the steps")
        return "; ".join(clauses)


class CompactNoisePosterior(NoisePosterior):
    """The posterior of the R of many sensors, which stores only the blocks of each matrix.

    Reading such a field builds the dense matrix, so a user sees the same arrays as ever.
    """

    @classmethod
    def of(cls, posterior: NoisePosterior) -> "CompactNoisePosterior":
        """Return a posterior with the same fields, whose `BlockDiagonal` matrices read as dense."""
        compact = object.__new__(cls)  # Equinox's constructor would read every field
        vars(compact).update(vars(posterior))
        return compact

    def __getattribute__(self, name: str) -> object:
        value = super().__getattribute__(name)
        if not isinstance(value, BlockDiagonal):
            return value
        if isinstance(value.blocks, jax.ShapeDtypeStruct):
            return jax.ShapeDtypeStruct(value.shape, value.dtype)
        if not eqx.is_array(value.blocks):  # a tree in the posterior's form, with other leaves
            return value
        return value.array() if is_traced(value) else value.cached_array


def _listed(values: Array | np.ndarray, absent: str = "0") -> str:
    """Return the first few values as text, with `absent` in the place of a zero."""
    first_values = np.asarray(values)[:MOST_PRINTED]
    shown = [f"{value:.3g}" if value else absent for value in first_values]
    if len(values) > MOST_PRINTED:
        shown.append("…")
    return ", ".join(shown)


def _mean_divisor(dof: Array, d: int) -> Array:
    """Return ν - 2d - 2, the scale matrix over the mean. It is kept at 1 or more."""
    return jnp.where(dof >= 2 * d + 3, dof - 2 * d - 2, 1)


@eqx.filter_jit
def _gamma_quantile(shape: Array, p: float) -> Array:
    """Return the p-quantile x of a gamma distribution that has this shape, and a scale of 1.

    Newton's method in log x starts from the Wilson-Hilferty approximation, in which the cube root
    of x is normal.
    """
    z = special.ndtri(jnp.asarray(p, shape.dtype))
    cube_root = 1 - 1 / (9 * shape) + z / (3 * jnp.sqrt(shape))
    approximation = shape * jnp.maximum(cube_root, LEAST_CUBE_ROOT) ** 3

    # A large shape keeps the approximation, and Newton's method runs on harmless values there.
    is_large = shape > jnp.finfo(shape.dtype).eps ** -LARGE_SHAPE_POWER
    small_shape = jnp.where(is_large, 1, shape)

    def newton_step(_: int, x: Array) -> Array:
        step = (special.gammainc(small_shape, x) - p) / (x * stats.gamma.pdf(x, small_shape))
        return x * jnp.exp(-jnp.clip(step, -1, 1))

    refined = loops.fori_loop(NEWTON_STEPS, newton_step, jnp.where(is_large, 1, approximation))
    return jnp.where(is_large, approximation, refined)
