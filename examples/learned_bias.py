"""A network learns a sensor's bias from its temperature, trained through the smoother."""

import equinox as eqx
import jax
import jax.numpy as jnp
import optax

import jaxvbs as vbs

vbs.configure_cpu()
STEPS = 200


def level(Q, R, d):
    return vbs.Model(A=1.0, C=1.0, m0=0.0, P0=1.0, Q=Q, R=R, d=d)


def record(key):
    """The temperature, the true level, and a sensor whose bias follows the temperature."""
    phase_key, key = jax.random.split(key)
    temperature = jnp.sin(jnp.arange(STEPS)[:, None] / 9 + 6 * jax.random.uniform(phase_key))
    bias = temperature + 2 * temperature**2
    return temperature, *vbs.simulate(level(0.01, 0.1, bias), STEPS, key)


def error(network, temperature, x, y):
    model = level(
        vbs.Drifting(1.0, discount=1.0), vbs.Drifting(1.0), jax.vmap(network)(temperature)
    )
    return jnp.mean((vbs.smooth(model, y).mean - x) ** 2)


@eqx.filter_jit
def train(network, state, key):
    gradient = eqx.filter_grad(error)(network, *record(key))
    # A run that did not converge has a NaN gradient, which `apply_if_finite` skips.
    updates, state = optimizer.update(gradient, state)
    return eqx.apply_updates(network, updates), state


@eqx.filter_jit
def score(network):
    fresh = jax.vmap(record)(jax.random.split(jax.random.key(2), 20))
    return jax.vmap(lambda *run: error(network, *run))(*fresh).mean() ** 0.5


network = eqx.nn.MLP(1, 1, 16, 1, activation=jnp.tanh, key=jax.random.key(0))
optimizer = optax.apply_if_finite(optax.adam(0.05), max_consecutive_errors=10)
state = optimizer.init(eqx.filter(network, eqx.is_array))
for key in jax.random.split(jax.random.key(1), 200):
    network, state = train(network, state, key)

baseline, trained = score(jnp.zeros_like), score(network)
print(f"RMSE on fresh data: {baseline:.3f} without the network, {trained:.3f} with it")
assert trained < baseline / 3
