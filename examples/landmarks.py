"""Estimate a robot's path from its odometry and the landmarks that it happens to see.

The state is (east, north, heading). The odometry, a distance and a turn, is an input:

    x ← x + (distance cos(heading), distance sin(heading), turn) + G(x) w
    y = the range and the bearing of each of four known landmarks + v

A landmark out of sight gives NaN. The shapes of Q and R are known, and their sizes are learned.
"""

import jax
import jax.numpy as jnp
import matplotlib.pyplot as plt
import numpy as np

import jaxvbs as vbs

vbs.configure_cpu()
jax.config.update("jax_enable_x64", True)

STEPS = 500
MAX_RANGE = 7.0  # metres
LANDMARKS = np.array([[0.0, -3], [9, 8], [-4, 16], [-9, 1]])


def drive(x, odometry):
    """Return the next state, with the heading wrapped to [−π, π)."""
    distance, turn = odometry
    heading = (x[2] + turn + np.pi) % (2 * np.pi) - np.pi
    east = x[0] + distance * jnp.cos(x[2])
    north = x[1] + distance * jnp.sin(x[2])
    return jnp.array([east, north, heading])


def noise_gain(x, _odometry):
    """Return G: the noise acts ahead, to the left, and on the turn."""
    cos = jnp.cos(x[2])
    sin = jnp.sin(x[2])
    return jnp.array([[cos, -sin, 0], [sin, cos, 0], [0, 0, 1]])


def ranges_and_bearings(x):
    east, north = (LANDMARKS - x[None, :2]).T
    ranges = jnp.hypot(east, north)
    bearings = jnp.arctan2(north, east) - x[2]
    return jnp.concatenate([ranges, bearings])


def robot_model(Q, R):
    distances = np.full(STEPS, 0.2)
    turns = 0.03 + 0.012 * np.sin(np.arange(STEPS) / 14)
    return vbs.Model(
        A=drive,
        A_inputs=np.c_[distances, turns],
        G=noise_gain,
        Q=Q,
        C=ranges_and_bearings,
        angles=range(4, 8),  # the bearings, whose residuals wrap
        R=R,
        m0=[0, 0, 0],
        P0=0.01 * np.eye(3),
    )


def position_rmse(path, truth):
    squared_distances = np.sum((path - truth)[:, :2] ** 2, axis=1)
    return np.sqrt(np.mean(squared_distances))


# Simulate, and hide the range and the bearing of each landmark that is too far away.
true_Q = np.diag([0.02, 0.005, 0.01]) ** 2
true_R = np.diag([0.2] * 4 + [0.03] * 4) ** 2
x, y = vbs.simulate(robot_model(true_Q, true_R), STEPS, jax.random.key(0))
is_in_sight = y[:, :4] < MAX_RANGE
y = np.where(np.tile(is_in_sight, 2), y, np.nan)

# Smooth. The nominal deviations are ten times too large in Q, and ten times too small in R.
Q = vbs.Drifting(100 * true_Q, structure="scale")
R = vbs.Drifting(true_R / 100, structure="scale")
post = vbs.smooth(robot_model(Q, R), y)

# Check against odometry alone: the same start (the same key), and no process noise.
dead_reckoning, _ = vbs.simulate(robot_model(0 * true_Q, true_R), STEPS, jax.random.key(0))
smoothed_rmse = position_rmse(post.mean, x)
odometry_rmse = position_rmse(dead_reckoning, x)
print(post, f"\nRMSE {smoothed_rmse:.2f} m, and {odometry_rmse:.2f} m from odometry alone")
assert post.converged
assert smoothed_rmse < odometry_rmse / 3

# Plot.
_, ax = plt.subplots(figsize=(7, 5), layout="constrained")
ax.plot(*dead_reckoning[:, :2].T, color="0.7", label="odometry alone")
ax.plot(*post.mean[:, :2].T, lw=2, label="smoothed")
ax.plot(*x[:, :2].T, "k:", label="truth")
ax.plot(*LANDMARKS.T, "k^", label="landmarks")
ax.set(aspect="equal", xlabel="east (m)", ylabel="north (m)")
ax.figure.legend(frameon=False, ncols=4, loc="outside upper center")
plt.savefig("landmarks.png", dpi=100)
