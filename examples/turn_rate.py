"""Recover a target's turn rate, a parameter of A, by gradient while Q and R are unknown.

The model is a coordinated turn at the rate ω, with the state (x, vx, y, vy):

    dvx/dt = −ω vy,    dvy/dt = ω vx

The process noise acts on the velocities, and the position is measured. The smoother learns the
sizes of Q and R at each trial rate, and the optimizer maximises the likelihood.
"""

import jax
import jax.numpy as jnp
import optax
from jax.scipy.linalg import expm

import jaxvbs as vbs

vbs.configure_cpu()

TRUE_RATE = 0.2  # radians a step


def turn_model(rate, Q, R):
    F = jnp.array([[0, 1, 0, 0], [0, 0, 0, -rate], [0, 0, 0, 1], [0, rate, 0, 0]])
    identity = jnp.eye(4)
    C = identity[::2]  # the positions
    G = identity[:, 1::2]  # the velocities
    return vbs.Model(A=expm(F), C=C, G=G, m0=[0, 5, 0, 0], P0=identity, Q=Q, R=R)


@jax.jit
def smooth_at(rate, y):
    Q = vbs.Drifting(jnp.eye(2), discount=1.0, structure="scale")
    R = vbs.Drifting(jnp.eye(2), discount=1.0, structure="scale")
    return vbs.smooth(turn_model(rate, Q, R), y)


def position_rmse(rate, x, y):
    error = smooth_at(rate, y).mean - x
    return jnp.mean(error[:, ::2] ** 2) ** 0.5


# Simulate.
true_model = turn_model(TRUE_RATE, Q=0.01 * jnp.eye(2), R=4 * jnp.eye(2))
_, y = vbs.simulate(true_model, 300, jax.random.key(0))

# Fit the rate. With constant noise (a discount of 1) the likelihood is a sound objective.
loss_gradient = jax.jit(jax.grad(lambda rate: -smooth_at(rate, y).log_likelihood))
learning_rate = optax.cosine_decay_schedule(0.02, 80)
optimizer = optax.adam(learning_rate, b1=0.5)
rate = jnp.zeros(())
optimizer_state = optimizer.init(rate)
for _ in range(80):
    update, optimizer_state = optimizer.update(loss_gradient(rate), optimizer_state)
    rate += update

# Check on fresh data, against a model that does not turn.
fresh_x, fresh_y = vbs.simulate(true_model, 300, jax.random.key(1))
straight_rmse = position_rmse(0 * rate, fresh_x, fresh_y)
turning_rmse = position_rmse(rate, fresh_x, fresh_y)
print(f"Turn rate {rate:.3f} (true: {TRUE_RATE})")
print(f"RMSE on fresh data: {straight_rmse:.3f} with no turn, {turning_rmse:.3f} with it")
assert abs(rate - TRUE_RATE) < 0.01
assert turning_rmse < 0.8 * straight_rmse
