"""Train a network, through the smoother, to predict a sensor's bias from its temperature.

The state is a level that takes a random walk:

    x ← x + w
    y = x + network(temperature) + v

The loss is the smoothed level's squared error, so training needs the true level but never the
true bias. The smoother learns Q and R anew on each run.
"""

import equinox as eqx
import jax
import jax.numpy as jnp
import optax

import jaxvbs as vbs

vbs.configure_cpu()

STEPS = 200  # in each run


def level_model(Q, R, bias):
    return vbs.Model(A=1.0, C=1.0, m0=0.0, P0=1.0, Q=Q, R=R, d=bias)


def simulate_run(key):
    """Return the temperature, the true level, and the readings of the biased sensor."""
    phase_key, noise_key = jax.random.split(key)
    phase = 6 * jax.random.uniform(phase_key)
    temperature = jnp.sin(jnp.arange(STEPS)[:, None] / 9 + phase)
    bias = temperature + 2 * temperature**2
    x, y = vbs.simulate(level_model(Q=0.01, R=0.1, bias=bias), STEPS, noise_key)
    return temperature, x, y


def loss(network, temperature, x, y):
    """Smooth one run with the network's bias, and return the mean squared error."""
    Q = vbs.Drifting(1.0, discount=1.0)  # unknown, but constant
    R = vbs.Drifting(1.0)
    bias = jax.vmap(network)(temperature)
    post = vbs.smooth(level_model(Q, R, bias), y)
    return jnp.mean((post.mean - x) ** 2)


@eqx.filter_jit
def train_step(network, optimizer_state, key):
    temperature, x, y = simulate_run(key)
    gradient = eqx.filter_grad(loss)(network, temperature, x, y)
    # A run that did not converge has a NaN gradient, which `apply_if_finite` skips.
    updates, optimizer_state = optimizer.update(gradient, optimizer_state)
    return eqx.apply_updates(network, updates), optimizer_state


@eqx.filter_jit
def rmse_on_fresh_runs(network):
    keys = jax.random.split(jax.random.key(2), 20)
    runs = jax.vmap(simulate_run)(keys)
    losses = jax.vmap(lambda *run: loss(network, *run))(*runs)
    return losses.mean() ** 0.5


# Train, on a newly simulated run at each step.
network = eqx.nn.MLP(1, 1, width_size=16, depth=1, activation=jnp.tanh, key=jax.random.key(0))
optimizer = optax.apply_if_finite(optax.adam(0.05), max_consecutive_errors=10)
optimizer_state = optimizer.init(eqx.filter(network, eqx.is_array))
for key in jax.random.split(jax.random.key(1), 200):
    network, optimizer_state = train_step(network, optimizer_state, key)

# Check against a bias of zero.
baseline_rmse = rmse_on_fresh_runs(jnp.zeros_like)
trained_rmse = rmse_on_fresh_runs(network)
print(f"RMSE on fresh data: {baseline_rmse:.3f} without the network, {trained_rmse:.3f} with it")
assert trained_rmse < baseline_rmse / 3
