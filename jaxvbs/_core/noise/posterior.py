"""What is known about Q or R after smoothing."""

from collections.abc import Callable
from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jax.scipy import special, stats
from jaxtyping import Array, Bool, Float

from ..algebra import BlockDiagonal, diagonal, over_steps, rescaled, symmetrize, with_time_axis
from ..checks import is_printable, is_traced
from ..domains import edited
from ..tracing import loops

OUTLIER_WEIGHT = 1 / 3
"""A convention. With four degrees of freedom, it flags an error of 3.3 scales in one sensor."""

RESTING = 0.05
"""A variance is named in a printout if it rests on its bound in over this fraction of the steps."""


def tail_probability(level: float) -> float:
    if not 0 < level < 1:
        raise ValueError(f"level must lie between 0 and 1, as in 0.9, but is {level}.")
    return (1 - level) / 2


def weighed(cov: Float[Array, "*T d d"], weights: Float[Array, "T *d"]) -> Float[Array, "T d d"]:
    """The covariance over the weight of each step, or of each entry."""
    cov = with_time_axis(cov)
    if weights.ndim == 1:
        return cov / weights[:, None, None]
    return rescaled(cov, lax.rsqrt(weights))


class LogSize(eqx.Module):
    """A normal posterior of the log of each variance. An entry that has none holds zeros."""

    below_mean: Float[Array, "T d"]  # the log of `NoisePosterior.mean`, less its own mean
    variance: Float[Array, "T d"]
    above_typical: Float[Array, "T d"]  # its mean, less the log of the typical variance
    room_below: Float[Array, "T d"]  # from its mean to each bound
    room_above: Float[Array, "T d"]
    jump_rate: Float[Array, "T d"]  # in a unit of time, where the probability may round to 1


CONSTANTS = "tail_dof", "drift", "jumps", "size_ratio", "on_bound"
"""The fields of a `NoisePosterior` that have no time axis."""


class NoisePosterior(eqx.Module):
    """The posterior of a noise covariance at every step.

    Attributes:
        mean: The posterior mean. Where too few steps inform it for a mean to exist, `scale`.
        effective: The covariance to smooth with, before the weights. At convergence it gave the
            states. With `iterations=n` it is the update after the n-th sweep, as `mean` is, and
            the states are those of the update before.
        dof: The inverse Wishart's degrees of freedom, in the paper's convention: SciPy's `df`
            is `dof - d - 1`. None for `Known` and `PointEstimate`. Where the entries differ, it
            is the least of `entry_dof`.
        weights: Each step's Student-t weight, or each entry's; ones for Gaussian noise.
        tail_dof: The Student-t degrees of freedom; None for Gaussian noise. With heavy tails
            the matrices above are scale matrices, which describe the typical step.
        offset: The noise's mean, if its model has one.
        size_ratio: Each variance over its nominal one, as a mean over the measured steps. This
            and the rest are None for a noise model that has none, and 0 for such a block.
        on_bound: With `within`, the fraction of those steps at which each rests on its bound.
        drift: Of `Volatility`, as learned or given. Each entry has that of its block.
        jumps: Likewise.
        jump_probability: That the size has jumped between the step before and this one.
    """

    mean: Float[Array, "T d d"]
    effective: Float[Array, "T d d"]
    dof: Float[Array, " T"] | None
    weights: Float[Array, "T *d"]
    tail_dof: Float[Array, "*d"] | None = None
    offset: Float[Array, "T d"] | None = None
    _dofs: Float[Array, "T d"] | None = None
    _precisions: Float[Array, "T *d"] | None = None  # the weights that give the states' variances
    _used: Float[Array, "T d d"] | None = None  # `effective`, where a fixed count ends one past it
    size_ratio: Float[Array, " d"] | None = None
    on_bound: Float[Array, " d"] | None = None
    drift: Float[Array, " d"] | None = None
    jumps: Float[Array, " d"] | None = None
    jump_probability: Float[Array, "T d"] | None = None
    _log_size: LogSize | None = None

    @classmethod
    def certain(cls, cov: Float[Array, "*T d d"], steps: int) -> "NoisePosterior":
        """The posterior of a covariance that is known, or is only a point estimate."""
        cov = over_steps(cov, steps)
        return cls(cov, cov, None, jnp.ones(steps, cov.dtype))

    @classmethod
    def inverse_wishart(
        cls, effective: Float[Array, "T d d"], count: Float[Array, " T"], dof: Float[Array, " T"]
    ) -> "NoisePosterior":
        """The posterior whose scale matrix is `count` times `effective`."""
        ratio, effective = count / _mean_divisor(dof, effective.shape[-1]), symmetrize(effective)
        return cls(effective * ratio[:, None, None], effective, dof, jnp.ones_like(dof))

    @classmethod
    def of_entries(
        cls, mean: Float[Array, "T d d"], effective: Array, dof: Float[Array, "T d"] | None
    ) -> "NoisePosterior":
        """The posterior whose variances each have their own `entry_dof`."""
        ones = jnp.ones(len(mean), mean.dtype)
        least = (
            None if dof is None else jnp.take_along_axis(dof, dof.argmin(1, keepdims=True), 1)[:, 0]
        )
        return cls(mean, effective, least, ones, _dofs=dof)

    def _stored(self, name: str) -> Any:
        """A field as it is held, which for many sensors is a `BlockDiagonal`."""
        return vars(self)[name]

    @property
    def variances(self) -> Float[Array, "T d"]:
        """The diagonal of `mean`. For many sensors, it spares building the dense matrices."""
        return diagonal(self._stored("mean"))

    @property
    def entry_dof(self) -> Float[Array, "T d"] | None:
        """For each variance, the `dof` of its own marginal. It is infinite for a known block."""
        if self._dofs is not None or self.dof is None:
            return self._dofs
        return jnp.broadcast_to(self.dof[..., None], self._stored("mean").shape[:-1])

    @property
    def scale(self) -> Float[Array, "T d d"] | None:
        """The inverse Wishart's scale matrix; None for `Known` and `PointEstimate`."""
        if self.dof is None:
            return None
        return self.mean * _mean_divisor(self.dof, self.mean.shape[-1])[..., None, None]

    @property
    def _site_weights(self) -> Float[Array, "T *d"]:
        return self.weights if self._precisions is None else self._precisions

    def _weighted(self, *, for_mean: bool) -> Float[Array, "T d d"]:
        """The covariance of a Gaussian noise that gives the states' mean, or their covariance."""
        scale = self._stored("effective" if self._stored("_used") is None else "_used")
        return weighed(scale, self.weights if for_mean else self._site_weights)

    def _map_steps(
        self, f: Callable[[Array], Any], constant: Callable[[Array], Any] = lambda x: x
    ) -> "NoisePosterior":
        """With `f` of each array that has a time axis, and `constant` of the others."""
        constants = {name: getattr(self, name) for name in CONSTANTS}
        absent: dict[str, Any] = dict.fromkeys(CONSTANTS)
        timed = jax.tree.map(f, edited(self, **absent))
        return edited(timed, **jax.tree.map(constant, constants))

    @property
    def outliers(self) -> Bool[Array, "T *d"]:
        """The steps, or entries, whose weight is below one third."""
        return self.weights < OUTLIER_WEIGHT

    def interval(self, level: float = 0.9) -> tuple[Float[Array, "T d"], Float[Array, "T d"]]:
        """The lower and upper ends of a central interval for each variance on the diagonal."""
        tail, variance = tail_probability(level), self.variances
        if (dof := self.entry_dof) is None:
            return variance, variance
        # A diagonal entry is inverse gamma, with this shape and the same mean.
        known = jnp.isinf(dof)
        shape = _mean_divisor(jnp.where(known, 0, dof), variance.shape[-1]) / 2 + 1
        lower, upper = ((shape - 1) / _gamma_quantile(shape, p) for p in (1 - tail, tail))
        if (log_size := self._log_size) is not None:
            reach = -special.ndtri(jnp.asarray(tail, variance.dtype)) * jnp.sqrt(log_size.variance)
            down, up = (jnp.minimum(reach, x) for x in (log_size.room_below, log_size.room_above))
            lower = jnp.where(reach > 0, jnp.exp(-log_size.below_mean - down), lower)
            upper = jnp.where(reach > 0, jnp.exp(-log_size.below_mean + up), upper)
        return variance * jnp.where(known, 1, lower), variance * jnp.where(known, 1, upper)

    def __repr__(self) -> str:
        kind = "fixed" if self.dof is None else "inverse Wishart"
        kind = kind if self._log_size is None else "log-normal"
        shape = np.shape(self._stored("mean"))
        summary = f"\n  {self._summary()}" if is_printable(self) and len(shape) == 3 else ""
        return f"NoisePosterior({kind}, mean of shape {shape}{summary})"

    def _summary(self) -> str:
        if not len(self.weights):
            return "no transitions"
        variances = np.median(np.asarray(self.variances), axis=0)
        parts = [f"median variances {_listed(variances)}"]
        if self.size_ratio is not None:
            parts.append(f"{_listed(self.size_ratio, absent='-')} times the nominal")
        if self.tail_dof is not None:
            parts.append(f"tail dof {np.min(self.tail_dof):.3g}, {self.outliers.sum()} outliers")
        if self.drift is not None:
            parts.append(f"drift {_listed(self.drift)}; jumps {_listed(self.jumps)}")
        if self.on_bound is not None:
            fractions = enumerate(np.asarray(self.on_bound))
            resting = [f"entry {i} in {x:.0%}" for i, x in fractions if x > RESTING]
            parts += [f"ON ITS BOUND: {', '.join(resting)} of the steps"] * bool(resting)
        return "; ".join(parts)


class CompactNoisePosterior(NoisePosterior):
    """That of many sensors. It holds only the blocks, and builds a dense matrix that is read."""

    @classmethod
    def of(cls, posterior: NoisePosterior) -> "CompactNoisePosterior":
        compact = object.__new__(cls)  # Equinox's constructor would read every field
        vars(compact).update(vars(posterior))
        return compact

    def __getattribute__(self, name: str) -> Any:
        value = super().__getattribute__(name)
        if not isinstance(value, BlockDiagonal):
            return value
        if isinstance(value.blocks, jax.ShapeDtypeStruct):
            return jax.ShapeDtypeStruct(value.shape, value.dtype)
        if not eqx.is_array(value.blocks):  # a tree of other things, in the posterior's form
            return value
        return value.array() if is_traced(value) else value.kept_array


def _listed(values: Any, absent: str = "0") -> str:
    """The first six, and `absent` for a zero."""
    shown = ", ".join(f"{v:.3g}" if v else absent for v in np.asarray(values)[:6])
    return shown + ", …" * (len(values) > 6)


def _mean_divisor(dof: Array, d: int) -> Array:
    return jnp.where(dof >= 2 * d + 3, dof - 2 * d - 2, 1)


@eqx.filter_jit
def _gamma_quantile(shape: Array, p: float) -> Array:
    """Newton's method in log x, from the Wilson-Hilferty approximation."""

    def refine(_: int, x: Array) -> Array:
        step = (special.gammainc(shape, x) - p) / (x * stats.gamma.pdf(x, shape))
        return x * jnp.exp(-jnp.clip(step, -1, 1))

    z = special.ndtri(jnp.asarray(p, shape.dtype))
    guess = shape * jnp.maximum(1 - 1 / (9 * shape) + z / (3 * jnp.sqrt(shape)), 0.05) ** 3
    # For a large shape the guess is the more accurate, as `gammainc` loses digits.
    exact = shape > jnp.finfo(shape.dtype).eps ** -0.35
    shape = jnp.where(exact, 1, shape)
    return jnp.where(exact, guess, loops.fori_loop(8, refine, jnp.where(exact, 1, guess)))
