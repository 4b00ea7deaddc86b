"""What the public contract gives a noise model that the library has never seen."""

import cases
import jax
import jax.numpy as jnp
import numpy as np
import pytest
from cases import assert_close

import jaxvbs as vbs

Y = np.cumsum(np.random.default_rng(0).normal(size=200)) + np.random.default_rng(1).normal(size=200)


class Constant(vbs.NoiseModel):
    """One variance, with a prior that is worth `strength` steps."""

    nominal: jax.Array
    strength: jax.Array
    shape = (1, 1)

    def init(self, steps):
        return jnp.zeros(())

    def covariance(self, state):
        return (self.nominal * jnp.exp(state))[None, None]

    def update(self, state, evidence):
        total = evidence.moments(self.covariance(state)).sum() / self.nominal
        return jnp.log((self.strength + total) / (self.strength + evidence.informed.sum()))


class Sized(Constant):
    allows_padding = True

    def with_size(self, factors):
        return Sized(self.nominal * factors[0], self.strength)


def learned(kind, nominal, strength=2.0, y=Y):
    post = vbs.smooth(cases.level(kind(jnp.array(nominal), jnp.array(strength)), 1.0), y)
    assert post.converged
    return post.Q.mean[0, 0, 0], post.iterations


@pytest.mark.parametrize("nominal", [1e-6, 0.01, 100.0, 1e6])
def test_a_wrong_size_is_forgotten(nominal):
    assert_close(learned(Sized, nominal)[0], learned(Sized, 1.0)[0], 1e-5)


def test_without_a_size_the_start_still_leaves_the_plateau():
    (far, sweeps), (near, _) = (learned(Constant, nominal, 0.0) for nominal in (1e-8, 1.0))
    assert_close(far, near, 1e-4)
    assert sweeps < 30


def test_without_a_size_a_prior_stays_a_prior():
    assert learned(Constant, 100.0, 1e4)[0] > 95


def test_only_a_class_that_allows_it_is_padded():
    lengths = []

    class Noting(Sized):
        def init(self, steps):
            lengths.append(steps)
            return super().init(steps)

    class Allowing(Noting):
        allows_padding = True

    for kind, length in [(Noting, 200), (Allowing, 256)]:
        vbs.smooth(cases.level(kind(jnp.array(1.0), jnp.array(2.0)), 1.0), Y, iterations=1)
        assert max(lengths) == length
        lengths.clear()


class Bias(vbs.Known):
    """A known variance about a constant mean, which is learned."""

    def init(self, steps):
        return jnp.zeros(steps)

    def covariance(self, state):
        return self.cov

    def noise_mean(self, state):
        return state[:, None]

    def update(self, state, evidence):
        return state + self.cov[0, 0] * evidence.r.sum() / evidence.informed.sum()


@pytest.mark.parametrize("side", "QR")
def test_a_noise_may_have_a_mean(side):
    def model(**parts):
        return vbs.Model(**{"A": 0.5, "C": 1, "m0": 0, "P0": 1, "Q": 1.0, "R": 1.0} | parts)

    y = 3 + np.random.default_rng(0).normal(size=200)
    post = vbs.smooth(model(**{side: Bias(1.0)}), y)
    offset = getattr(post, side).offset[0]
    assert_close(offset, {"Q": 1.5, "R": 3}[side], 0.05)
    known = vbs.smooth(model(**{{"Q": "b", "R": "d"}[side]: offset}), y)
    assert_close(post.mean, known.mean)
    assert_close(post.log_likelihood, known.log_likelihood)


def test_the_evidence_needs_a_prior():
    class WithPrior(Constant):
        def from_prior(self, take, steps):
            (z,) = take(1)
            return vbs.NoiseLaw(self.covariance(z), jax.scipy.stats.norm.logpdf(z, 0, np.log(100)))

    own, plain = (kind(jnp.array(1.0), jnp.array(1.0)) for kind in (WithPrior, Constant))
    ours = vbs.log_evidence(cases.level(1.0, vbs.Drifting(1.0, 1)), Y)
    assert_close(vbs.log_evidence(cases.level(1.0, own), Y), ours, 1e-8)
    with pytest.raises(TypeError, match="Constant states no prior"):
        vbs.log_evidence(cases.level(1.0, plain), Y)
