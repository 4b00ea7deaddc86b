"""Process noise that enters a step in more directions than Q has entries.

So does white noise in continuous time. What it adds to the state's covariance is linear in its
intensity Q, but is G Q Gᵀ for no G.
"""

import equinox as eqx
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Float

from ..algebra import cholesky, diagonal, dot, inverse, lift, outer, restrict, safe_sqrt


class Diffusion(eqx.Module):
    """In the place of G. The state gains the sum of Q[pair] times each pair's Gramian.

    One more Gramian comes last and counts once: that of the noise which nothing changes.
    """

    gramians: Float[Array, "*T pairs+1 nx nx"]
    pairs: tuple[tuple[int, ...], ...] = eqx.field(static=True)  # from one triangle of Q
    noises: int = eqx.field(static=True)

    @property
    def shape(self) -> tuple[int, ...]:
        return *self.gramians.shape[:-3], self.gramians.shape[-1], self.noises

    @property
    def ndim(self) -> int:
        return len(self.shape)

    @property
    def enters(self) -> Bool[Array, "*T"]:
        return (self.gramians != 0).any(axis=(-3, -2, -1))

    def having(self, gramians: Array) -> "Diffusion":
        return Diffusion(gramians, self.pairs, self.noises)

    def covariance(self, Q: Float[Array, "nw nw"]) -> Float[Array, "nx nx"]:
        return sum((Q[pair] * self.gramians[i] for i, pair in enumerate(self.pairs)), self.fixed)

    @property
    def fixed(self) -> Float[Array, "nx nx"]:
        return self.gramians[-1]

    def adjoint(self, N: Float[Array, "nx nx"]) -> Float[Array, "nw nw"]:
        """What Gᵀ N G is to a gain."""
        units = np.eye(self.noises, dtype=N.dtype)
        places = (np.outer(units[a], units[b]) for a, b in self.pairs)
        terms = (jnp.sum(self.gramians[i] * N) * (E + E.T) / 2 for i, E in enumerate(places))
        return sum(terms, jnp.zeros_like(units))

    def beside(self, gains: Float[Array, "*T more"]) -> "Diffusion":
        """With more states, each with a noise of its own under one of these gains."""
        count, (*_, terms, nx, _) = gains.shape[-1], self.gramians.shape
        steps = jnp.broadcast_shapes(self.gramians.shape[:-3], gains.shape[:-1])
        own = jnp.broadcast_to(self.gramians, (*steps, terms, nx, nx))
        own = jnp.pad(own, [(0, 0)] * (own.ndim - 2) + [(0, count)] * 2)
        index = np.arange(count)
        new = jnp.zeros((*steps, count, nx + count, nx + count), own.dtype)
        new = new.at[..., index, nx + index, nx + index].set(gains**2)
        pairs = tuple((self.noises + i,) * 2 for i in range(count))
        return Diffusion(jnp.concatenate([new, own], -3), pairs + self.pairs, self.noises + count)

    def folded(self, r: Array, N: Array, Q: Float[Array, "nw nw"]) -> tuple[Array, Array, Array]:
        """A disturbance of the state, as one of a noise with the covariance Q.

        It keeps r rᵀ - N, which is the score of Q, and each block's sum of squares. It may reveal
        more than one noise can, and the third result bounds by how much.
        """
        squares, N = self.adjoint(outer(r, r)), self.adjoint(N)
        learned = (diagonal(Q) > 0) & np.isin(np.arange(self.noises), self.pairs)
        L = cholesky(Q := restrict(lift(Q), learned))
        r = dot(inverse(Q), L, safe_sqrt(diagonal(dot(L.T, squares, L))))
        # L has a one in the place of a zero variance, which reveals nothing.
        power = dot(L.T, jnp.where(outer(learned, learned), N, 0), L)
        for _ in range(2):
            power = dot(power, power)
        return r, N + outer(r, r) - squares, jnp.maximum(jnp.sum(power**2), 1) ** (1 / 8)
