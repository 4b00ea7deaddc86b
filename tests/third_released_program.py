"""A program that was written against the third release, and ran on it. Never edit it to pass.

It uses every public name, argument, attribute and flag that this release added.
"""

import sys
import tempfile

import jax
import jax.numpy as jnp
import matplotlib.pyplot as plt
import numpy as np

import jaxvbs as vbs
from jaxvbs._cli.arguments import parse

T = np.arange(30.0)
Y = np.sin(T / 3) + np.random.default_rng(0).normal(size=30) / 3
XY = np.c_[T + 5, Y + 5]


class Biased(vbs.NoiseModel):
    """One unknown variance about a known mean, with every new member of a noise model."""

    nominal: jax.Array
    shape = (1, 1)
    allows_padding = True
    size_groups = (0,)

    def with_size(self, factors):
        return Biased(self.nominal * factors[0])

    def init(self, steps):
        return jnp.zeros(steps)

    def covariance(self, state):
        return (self.nominal * jnp.exp(state))[:, None, None]

    def noise_mean(self, state):
        return jnp.full((len(state), 1), 0.25)

    def precompute(self, observed, loop):
        assert isinstance(loop, vbs.TimeLoop)
        return loop.map(f=jnp.any, xs=observed)

    def update(self, state, evidence):
        assert evidence.clipped is None
        nominal = self.nominal.reshape(1, 1)
        squares = evidence.restated(used=self.covariance(state), cov=nominal).moments(nominal)
        total, _ = evidence.loop.scan(lambda sum_, x: (sum_ + x, x), 0.0, squares[:, 0, 0])
        count = evidence.schedule.sum()
        return jnp.full_like(state, jnp.log((1 + total / self.nominal) / (1 + count)))

    def precondition(self, encoded, updated, evidence):
        return (updated - encoded) / 10

    def has_collapsed(self, encoded):
        return encoded[0] < -99

    def posterior(self, state, evidence):
        assert evidence.information is None or evidence.information.shape == (1,)
        return super().posterior(state, evidence)

    def from_prior(self, take, steps):
        (z,) = take(1)
        log_prior = jax.scipy.stats.norm.logpdf(z)
        return vbs.NoiseLaw(cov=self.nominal.reshape(1, 1) * jnp.exp(z), log_prior=log_prior)


def level(R=1.0, **more):
    return vbs.Model(**{"A": 1.0, "C": 1.0, "m0": 0.0, "P0": 100.0, "Q": 0.1, "R": R} | more)


def spring(**more):
    motion = {"F": [[0, 1], [-1, -0.2]], "L": [[0], [1]], "B": [[0], [2]], "inputs": Y[:, None]}
    rest = {"Q": 0.1, "C": [[1, 0]], "R": 0.5, "d": [0.1], "m0": [0, 0], "P0": np.eye(2)}
    return vbs.continuous(**motion | rest | {"times": T + Y / 9} | more)


def seasonal(y):
    terms = {"trend": 1, "seasons": [3], "ar": [0.5], "regressors": np.cos(T), "drifting": True}
    return vbs.structural(y=y, **terms, Q=np.eye(4) / 10, R=0.5)


def study(store):
    decay = spring(F=-0.1, L=1.0, B=1.0, C=1.0, m0=0.0, P0=1.0)
    smoothers = {"auto": vbs.auto, "decay": decay, "own": level(Biased(jnp.array(2.0)))}
    result = vbs.run_study(level(), smoothers, steps=30, runs=2, store=store, progress=False)
    assert isinstance(result, vbs.Study)
    assert result.smoothers == tuple(smoothers)
    return result


def numbers():
    """What must keep its value."""
    model = spring()
    post = vbs.smooth(model, Y)
    ahead = vbs.forecast(model, post, 2, times=[31.0, 33.5], inputs=np.ones((2, 1)))
    assert isinstance(post, vbs.States)
    assert isinstance(ahead, vbs.Forecast)
    assert isinstance(ahead.y, vbs.Predictive)
    known = vbs.reuse(model=model, posterior=post, y=-Y, times=2 * T, inputs=np.ones((30, 1)))
    with tempfile.TemporaryDirectory() as folder:
        vbs.save(path=f"{folder}/all", value={"known": known, "bent": level(A=jnp.sin)})
        loaded = vbs.load(path=f"{folder}/all", A=jnp.sin)

    def step(carry, x):
        return carry / 2 + x, carry

    parts = [model.F, model.L, vbs.smooth(loaded["known"], -Y).mean, loaded["bent"].Q.cov]
    season = vbs.smooth(seasonal(Y), Y).parts["season 3"]
    for states in (ahead, ahead.y, season, vbs.States(mean=post.mean, cov=post.cov)):
        parts += [states.mean, states.cov, states.std, *states.interval(level=0.8)]
    parts += vbs.TimeLoop().scan(f=step, init=0.0, xs=Y, carries=None, reverse=True)
    parts += vbs.TimeLoop().discounted_sums(f=step, init=0.0, xs=Y, reverse=False)
    parts += [vbs.log_evidence(model=model, y=Y), vbs.TimeLoop(parallel=True).parallel]
    return [float(np.sum(part)) for part in parts]


def shapes():
    def use(y, xy):
        own = level(Biased(jnp.array(2.0)))
        blocks = vbs.Blocks(vbs.StudentT(vbs.Drifting(1.0)), 0.5)
        flat = vbs.Model(A=1.0, C=[[1.0], [1.0]], Q=0.1, R=blocks, diffuse=True)
        unused = {"diffuse": (), "lasting": None, "C_inputs": None, "angles": (), "guess": None}
        bent = spring(F=lambda x, u: u - jnp.sin(x), B=None, sigma_points=True, **unused)
        learned = level(vbs.Drifting(1.0))
        batch = vbs.smooth_batch(learned, xy.T, iterations=1, share="R")
        biased, split = vbs.smooth(own, y, iterations=1), vbs.smooth(flat, xy, iterations=1)
        lasting = vbs.smooth(level(lasting=vbs.LastingError(0.5, 3.0)), y).lasting
        assert isinstance(lasting, vbs.LastingPosterior)
        live = vbs.Filter(level())
        _, now = live.step(live.init(), y[0])
        assert isinstance(now, vbs.Estimate)
        cov, dof = split.R.mean, split.R.entry_dof
        entries = vbs.NoisePosterior.of_entries(mean=cov, effective=cov, dof=dof)
        law = vbs.NoiseLaw(cov, 0.0, drifting=((0,),), drift=(y[0],), heavy=((1,),), dof=(y[1],))
        new = {"loop": vbs.TimeLoop(), "information": xy[0], "clipped": None}
        evidence = vbs.Evidence(xy, cov, split.observed, y, **new)
        schedule = blocks.precompute(observed=split.observed, loop=evidence.loop)
        halves = blocks.split(evidence=evidence._replace(schedule=schedule))
        sized = learned.R.with_size(factors=xy[0, :1])
        return (
            ([(half.r, half.information) for half in halves], sized.nominal),
            (bent.L, flat.m0, blocks.parts[1].cov),
            (batch.R.mean, biased.R.offset, split.R.weights, dof, entries.dof),
            (lasting.mean, lasting.errors[0].std, now.mean, vbs.log_evidence(own, y)),
            (law.cov, law.log_prior, law.drift, law.dof, jnp.array(law.drifting + law.heavy)),
        )

    return [list(leaf.shape) for leaf in jax.tree.leaves(jax.eval_shape(use, Y, XY))]


def names():
    post = vbs.smooth(model := seasonal(Y), Y)
    _, axes = plt.subplots(len(post.parts))
    axes = vbs.plot.parts(posterior=post, y=Y, times=T, level=0.8, axes=axes)
    ahead = jax.eval_shape(lambda: vbs.forecast(model, post, 2, regressors=np.ones((2, 1))).y.mean)
    found = vbs.fit(build=level, start=1.0, y=Y, starts=[0.5], bounds=(0.01, 9.0), steps=20)
    tuning = vbs.Tuning(model=found.model, losses=found.evidences)
    return [
        *post.parts,
        *(type(ax).__name__ for ax in axes),
        *(f"{status.name} {status.value}" for status in list(vbs.Status)[7:9]),
        *(f"{float(np.sum(x)):.3g}" for x in (found.params, found.std, found.cov, tuning.losses)),
        f"{float(found.log_evidence):.4g} {vbs.Status(int(found.status)).name} {ahead.shape}",
        isinstance(found, vbs.Fit) and bool(found.converged),
        isinstance(tuning.model, vbs.Model) and tuning.model.clock is None,
        list(model.diffuse),
    ]


def flags():
    line = "smooth - -o - --max-cells 99"
    return {k: str(v) for k, v in vars(parse(line.split())).items()}


if __name__ == "__main__":
    import json

    vbs.configure_cpu(devices=2)
    jax.config.update("jax_enable_x64", True)
    results = {f.__name__: f() for f in (numbers, shapes, names, flags)}
    print(json.dumps(results | {"scores": study(sys.argv[1]).scores[..., 0].tolist()}))
