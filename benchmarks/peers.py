"""One plain RTS pass of each peer.

Each function takes a model's matrices and a batch y, and returns a call that gives the smoothed
means. Every peer computes the covariances too. A JAX peer is jitted, and mapped over all devices.
"""

import importlib.util

import jax
import jax.numpy as jnp
import numpy as np
from jax.sharding import PartitionSpec


def _in_jax(one, parts, y, shared=False):
    """Unless `shared`, each series has its own matrices, as it has when noise is learned."""
    if len(y) == 1:
        inputs, f = jax.device_put((parts, y[0])), jax.jit(one)
        return lambda: jax.block_until_ready(f(*inputs))[0]
    if not shared:
        parts = jax.tree.map(lambda a: np.broadcast_to(a, (len(y), *a.shape)), parts)
    mesh, split = jax.sharding.Mesh(jax.local_devices(), "series"), PartitionSpec("series")
    specs = (PartitionSpec() if shared else split, split)
    batched = jax.vmap(one, in_axes=(None if shared else 0, 0))
    f = jax.jit(jax.shard_map(batched, mesh=mesh, in_specs=specs, out_specs=split, check_vma=False))
    placed = [jax.NamedSharding(mesh, spec) for spec in specs]
    inputs = tuple(map(jax.device_put, (parts, y), placed))
    return lambda: jax.block_until_ready(f(*inputs))[0]


def dynamax_parameters(p):
    from dynamax.linear_gaussian_ssm.inference import make_lgssm_params

    return make_lgssm_params(p["m0"], p["P0"], p["A"], p["Q"], p["C"], p["R"])


def dynamax(parts, y, shared=False):
    from dynamax.linear_gaussian_ssm import lgssm_smoother

    def one(p, y):
        post = lgssm_smoother(dynamax_parameters(p), y)
        return post.smoothed_means, post.smoothed_covariances

    return _in_jax(one, parts, y, shared)


def cuthbert(parts, y):
    from cuthbert import filter, smoother
    from cuthbert.gaussian import kalman

    def one(p, y):
        P0, Q, R = (jnp.linalg.cholesky(p[name]) for name in ("P0", "Q", "R"))

        def dynamics(k):  # its prior lies one step before the first measurement
            A = jnp.where(k == 0, jnp.eye(len(Q)), p["A"])
            return A, jnp.zeros(len(Q)), jnp.where(k == 0, 0, Q)

        forward = kalman.build_filter(p["m0"], P0, dynamics, lambda k: (p["C"], 0 * R[0], R, y[k]))
        filtered = filter(forward, jnp.arange(len(y)), forward.init_prepare())
        states = smoother(kalman.build_smoother(dynamics), filtered)
        return states.mean[1:], states.chol_cov

    return _in_jax(one, parts, y)


def statsmodels(parts, y, states_only=False, collapsed=False):
    from statsmodels.tsa.statespace import kalman_smoother as ks

    wanted = ks.SMOOTHER_STATE | ks.SMOOTHER_STATE_COV if states_only else ks.SMOOTHER_ALL

    def build(series):
        smoother = ks.KalmanSmoother(*parts["C"].shape, smoother_output=wanted, dtype=y.dtype)
        smoother.bind(series)
        smoother["transition"], smoother["design"] = parts["A"], parts["C"]
        smoother["state_cov"], smoother["obs_cov"] = parts["Q"], parts["R"]
        smoother["selection"] = np.eye(len(parts["A"]))
        smoother.initialize_known(parts["m0"], parts["P0"])
        smoother.filter_collapsed = collapsed
        return smoother

    smoothers = list(map(build, y))
    return lambda: [smoother.smooth().smoothed_state.T for smoother in smoothers]


def simdkalman(parts, y):
    from simdkalman import KalmanFilter

    A, C, m0, P0, Q, R = (parts[name] for name in ("A", "C", "m0", "P0", "Q", "R"))
    return lambda: KalmanFilter(A, Q, C, R).smooth(y, m0, P0, observations=False).states.mean


def pykalman_filter(parts):
    from pykalman import KalmanFilter

    A, C, m0, P0, Q, R = (parts[name] for name in ("A", "C", "m0", "P0", "Q", "R"))
    return KalmanFilter(A, C, Q, R, initial_state_mean=m0, initial_state_covariance=P0)


def pykalman(parts, y):
    return lambda: [pykalman_filter(parts).smooth(series)[0] for series in y]


def installed(peer):
    return importlib.util.find_spec(peer.__name__) is not None
