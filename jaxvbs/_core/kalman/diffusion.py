"""Process noise that enters a step in more directions than Q has entries.

White noise in continuous time does so. A scalar acceleration of intensity Q, for one, adds

    Q [[dt³/3, dt²/2],
       [dt²/2, dt   ]]

to the covariance of a position and its velocity. That has rank 2, so no noise gain G makes it
G Q Gᵀ. But what a step adds is still linear in Q:

    W(Q) = W₀ + Σ Q[a, b] W[a, b].

The sum runs over the entries in one triangle of Q that may change. W[a, b] is the *Gramian* of such
an entry: what the step would add if Q[a, b] and Q[b, a] were 1, and all else 0. W₀ is what the
fixed part of the noise adds.

The filter and the smoothers run with G = I, and with W = W(Q) as the noise's covariance. They
return that noise's *disturbance* (r, N): given y, its mean is W r and its covariance W - W N W. But
a noise model learns Q from the disturbance of a noise whose covariance is Q itself.
`Diffusion.noise_disturbance` turns the one into the other.
"""

import equinox as eqx
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Float

from ..algebra import cholesky, diagonal, dot, inverse, lift, outer, restrict, safe_sqrt


class Diffusion(eqx.Module):
    """The linear map from Q to W(Q), which stands in a system in the place of G.

    Attributes:
        gramians: The W[a, b] of each of the `pairs`, and last W₀.
        pairs: The indices (a, b) of the entries of Q that may change, from one of its triangles.
        noises: The number of rows of Q.
    """

    gramians: Float[Array, "*T pairs+1 nx nx"]
    pairs: tuple[tuple[int, ...], ...] = eqx.field(static=True)
    noises: int = eqx.field(static=True)

    @property
    def shape(self) -> tuple[int, ...]:
        """The shape that a gain G would have: (*T, nx, nw)."""
        return *self.gramians.shape[:-3], self.gramians.shape[-1], self.noises

    @property
    def ndim(self) -> int:
        return len(self.shape)

    @property
    def adds_noise(self) -> Bool[Array, "*T"]:
        """Whether each step adds any noise. One that takes no time does not."""
        return (self.gramians != 0).any(axis=(-3, -2, -1))

    @property
    def fixed_gramian(self) -> Float[Array, "nx nx"]:
        """The W₀ of one step."""
        return self.gramians[-1]

    def with_gramians(self, gramians: Float[Array, "*T pairs+1 nx nx"]) -> "Diffusion":
        return Diffusion(gramians, self.pairs, self.noises)

    def covariance(self, Q: Float[Array, "nw nw"]) -> Float[Array, "nx nx"]:
        """Return the W(Q) of one step, which takes the place of G Q Gᵀ."""
        W = self.fixed_gramian
        for i, pair in enumerate(self.pairs):
            W = W + Q[pair] * self.gramians[i]
        return W

    def adjoint(self, N: Float[Array, "nx nx"]) -> Float[Array, "nw nw"]:
        """Return W*(N), which takes the place of Gᵀ N G.

        It is the symmetric matrix for which tr(W*(N) Q) = tr(N (W(Q) - W₀)), whatever Q is. So it
        turns a slope in W into the slope in Q.
        """
        unit_vectors = np.eye(self.noises, dtype=N.dtype)
        total = jnp.zeros_like(unit_vectors)
        for i, (a, b) in enumerate(self.pairs):
            E = np.outer(unit_vectors[a], unit_vectors[b])
            total = total + jnp.sum(self.gramians[i] * N) * (E + E.T) / 2
        return total

    def with_more_states(self, gains: Float[Array, "*T more"]) -> "Diffusion":
        """Return the diffusion with more states, each driven by a new, independent noise.

        A step adds gains[i]² times the variance of new noise i to new state i. The new states come
        last in x, and their noises last in Q.
        """
        more = gains.shape[-1]
        terms, nx, _ = self.gramians.shape[-3:]
        time_shape = jnp.broadcast_shapes(self.gramians.shape[:-3], gains.shape[:-1])
        old_gramians = jnp.broadcast_to(self.gramians, (*time_shape, terms, nx, nx))
        padding = [(0, 0)] * (old_gramians.ndim - 2) + [(0, more), (0, more)]
        old_gramians = jnp.pad(old_gramians, padding)

        index = np.arange(more)
        new_gramians = jnp.zeros((*time_shape, more, nx + more, nx + more), old_gramians.dtype)
        new_gramians = new_gramians.at[..., index, nx + index, nx + index].set(gains**2)
        new_pairs = tuple((self.noises + i, self.noises + i) for i in range(more))

        # The new Gramians go first, so that W₀ stays last.
        gramians = jnp.concatenate([new_gramians, old_gramians], axis=-3)
        return Diffusion(gramians, new_pairs + self.pairs, self.noises + more)

    def noise_disturbance(
        self, r: Float[Array, " nx"], N: Float[Array, "nx nx"], Q: Float[Array, "nw nw"]
    ) -> tuple[Float[Array, " nw"], Float[Array, "nw nw"], Float[Array, ""]]:
        """Return the disturbance of a noise of covariance Q, from the (r, N) of that of W(Q).

        Under a gain that would be (Gᵀ r, Gᵀ N G). Here S = W*(r rᵀ) may have any rank, and so is
        not the square of a vector. With Q = L Lᵀ, we take

            r̃ = L⁻ᵀ √diag(Lᵀ S L),    Ñ = W*(N) + r̃ r̃ᵀ - S.

        That keeps what the noise models learn from. One is r̃ r̃ᵀ - Ñ = W*(r rᵀ - N), which is twice
        the slope of the log-likelihood in Q. The other is the sum of squares r̃ᵀ Q r̃ = tr(Q S),
        also within each block of a block-diagonal Q.

        Returns:
            r̃, Ñ and the *excess*. The eigenvalues of Lᵀ W*(N) L are the fractions of the noise
            that the data reveal. Under a gain none exceeds 1, as Q - Q Gᵀ N G Q is a covariance.
            Here one can, since a step holds several independent draws for each entry of Q. The
            excess is an upper bound on the largest, and is at least 1. The caller divides r̃ r̃ᵀ and
            Ñ by it, so that no step reveals more than one whole draw.
        """
        S = self.adjoint(outer(r, r))
        adjoint_N = self.adjoint(N)
        is_learned = (diagonal(Q) > 0) & np.isin(np.arange(self.noises), self.pairs)
        invertible_Q = restrict(lift(Q), is_learned)
        L = cholesky(invertible_Q)
        Q_inverse = inverse(invertible_Q)
        whitened_r = safe_sqrt(diagonal(dot(L.T, S, L)))
        noise_r = dot(Q_inverse, L, whitened_r)  # as Q⁻¹ L = L⁻ᵀ

        # L has a one in the place of a zero variance, which reveals nothing.
        revealed = dot(L.T, jnp.where(outer(is_learned, is_learned), adjoint_N, 0), L)
        squared = dot(revealed, revealed)
        fourth_power = dot(squared, squared)
        noise_N = adjoint_N + outer(noise_r, noise_r) - S
        # This sum is that of the eigenvalues' eighth powers. So its eighth root bounds the largest
        # one from above, within a factor of nw ** (1 / 8), and needs no eigendecomposition.
        excess = jnp.maximum(jnp.sum(fourth_power**2), 1) ** (1 / 8)
        return noise_r, noise_N, excess
