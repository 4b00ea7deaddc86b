"""Recover a turn rate, a parameter of A, while Q and R are unknown."""

import jax
import jax.numpy as jnp
import optax
from jax.scipy.linalg import expm

import jaxvbs as vbs

vbs.configure_cpu()
TRUE_RATE = 0.2  # radians a step


def turning(rate, Q, R):
    """A coordinated turn, with the state (x, vx, y, vy) and noise on the velocities."""
    F = jnp.array([[0, 1, 0, 0], [0, 0, 0, -rate], [0, 0, 0, 1], [0, rate, 0, 0]])
    identity = jnp.eye(4)
    C, G = identity[::2], identity[:, 1::2]
    return vbs.Model(A=expm(F), C=C, G=G, m0=[0, 5, 0, 0], P0=identity, Q=Q, R=R)


@jax.jit
def fit(rate, y):
    Q, R = (vbs.Drifting(jnp.eye(2), discount=1.0, structure="scale") for _ in range(2))
    return vbs.smooth(turning(rate, Q, R), y)


truth = turning(TRUE_RATE, 0.01 * jnp.eye(2), 4 * jnp.eye(2))
_, y = vbs.simulate(truth, 300, jax.random.key(0))

# With constant noise the likelihood is a sound objective.
slope = jax.jit(jax.grad(lambda rate: -fit(rate, y).log_likelihood))
optimizer = optax.adam(optax.cosine_decay_schedule(0.02, 80), b1=0.5)
rate = jnp.zeros(())
state = optimizer.init(rate)
for _ in range(80):
    step, state = optimizer.update(slope(rate), state)
    rate += step

x, y = vbs.simulate(truth, 300, jax.random.key(1))
straight, turned = (jnp.mean((fit(r, y).mean - x)[:, ::2] ** 2) ** 0.5 for r in (0 * rate, rate))
print(f"Turn rate {rate:.3f} (true: {TRUE_RATE})")
print(f"RMSE on fresh data: {straight:.3f} with no turn, {turned:.3f} with it")
assert abs(rate - TRUE_RATE) < 0.01
assert turned < 0.8 * straight
