"""A robot's path, from its odometry and the landmarks that it happens to see."""

import jax
import jax.numpy as jnp
import matplotlib.pyplot as plt
import numpy as np

import jaxvbs as vbs

vbs.configure_cpu()
jax.config.update("jax_enable_x64", True)

STEPS, SIGHT = 500, 7.0
LANDMARKS = np.array([[0.0, -3], [9, 8], [-4, 16], [-9, 1]])


def drive(x, odometry):
    """The state is east, north and the heading, which wraps."""
    distance, turn = odometry
    heading = (x[2] + turn + np.pi) % (2 * np.pi) - np.pi
    return jnp.array([x[0] + distance * jnp.cos(x[2]), x[1] + distance * jnp.sin(x[2]), heading])


def body_frame(x, _odometry):
    """The noise acts ahead, to the left, and on the turn."""
    cos, sin = jnp.cos(x[2]), jnp.sin(x[2])
    return jnp.array([[cos, -sin, 0], [sin, cos, 0], [0, 0, 1]])


def sight(x):
    """Each landmark's range, and then each one's bearing."""
    east, north = (LANDMARKS - x[None, :2]).T
    return jnp.concatenate([jnp.hypot(east, north), jnp.arctan2(north, east) - x[2]])


def robot(Q, R):
    odometry = np.c_[np.full(STEPS, 0.2), 0.03 + 0.012 * np.sin(np.arange(STEPS) / 14)]
    motion = {"A": drive, "G": body_frame, "A_inputs": odometry, "Q": Q}
    return vbs.Model(**motion, C=sight, angles=range(4, 8), R=R, m0=[0, 0, 0], P0=0.01 * np.eye(3))


Q, R = np.diag([0.02, 0.005, 0.01]) ** 2, np.diag([0.2] * 4 + [0.03] * 4) ** 2
x, y = vbs.simulate(robot(Q, R), STEPS, jax.random.key(0))
is_in_sight = y[:, :4] < SIGHT
y = np.where(np.tile(is_in_sight, 2), y, np.nan)

# The nominal deviations are ten times too large in Q, and ten times too small in R.
post = vbs.smooth(
    robot(vbs.Drifting(100 * Q, structure="scale"), vbs.Drifting(R / 100, structure="scale")), y
)
dead_reckoning, _ = vbs.simulate(robot(0 * Q, R), STEPS, jax.random.key(0))
smoothed, unaided = (
    np.sqrt(np.mean(np.sum((path - x)[:, :2] ** 2, axis=1))) for path in (post.mean, dead_reckoning)
)
print(post, f"\nRMSE {smoothed:.2f} m, and {unaided:.2f} m from odometry alone")
assert post.converged
assert smoothed < unaided / 3

_, ax = plt.subplots(figsize=(7, 5), layout="constrained")
ax.plot(*dead_reckoning[:, :2].T, color="0.7", label="odometry alone")
ax.plot(*post.mean[:, :2].T, lw=2, label="smoothed")
ax.plot(*x[:, :2].T, "k:", label="truth")
ax.plot(*LANDMARKS.T, "k^", label="landmarks")
ax.set(aspect="equal", xlabel="east (m)", ylabel="north (m)")
ax.figure.legend(frameon=False, ncols=4, loc="outside upper center")
plt.savefig("landmarks.png", dpi=100)
