"""Estimate a receiver's path and clock from pseudoranges, while one signal is reflected.

The state is east, north, up and the clock's error, in metres, each followed by its nearly
constant rate. The satellites' positions are inputs. For each satellite i,

    y[i] = ‖satellite[i] − (east, north, up)‖ + clock's error + v[i]

Q is known. Each satellite's variance is learned, so the reflected signal counts for less.
"""

import jax
import jax.numpy as jnp
import matplotlib.pyplot as plt
import numpy as np
from scipy.linalg import block_diag

import jaxvbs as vbs

vbs.configure_cpu()
jax.config.update("jax_enable_x64", True)

STEPS = 400  # of one second each
SATELLITES = 7

# Place the satellites, in metres east, north and up. They rise and set, and are NaN below 15°.
t = np.arange(STEPS)
first_azimuth = np.linspace(0, 2 * np.pi, SATELLITES, endpoint=False)
azimuth = first_azimuth[None] + t[:, None] / 2000
climb_in_degrees = np.outer(t, [1, 0, -1, -1, 1, 1, -1]) / 60
elevation = np.radians(np.array([12, 70, 35, 19, 50, 30, 60]) + climb_in_degrees)
east = np.cos(elevation) * np.sin(azimuth)
north = np.cos(elevation) * np.cos(azimuth)
up = np.sin(elevation)
satellite_positions = 2.2e7 * np.dstack([east, north, up])
satellite_positions[elevation < np.radians(15)] = np.nan


def pseudoranges(x, satellite_positions):
    receiver_position = x[None, 0:6:2]
    ranges = jnp.linalg.norm(satellite_positions - receiver_position, axis=1)
    clock_error = x[6]
    return ranges + clock_error


def receiver_model(R):
    A = [[1, 1], [0, 1]]  # for one value and its rate
    G = [[0.5], [1]]
    return vbs.Model(
        A=block_diag(A, A, A, A),
        G=block_diag(G, G, G, G),
        Q=np.diag([0.3, 0.3, 0.01, 0.1]) ** 2,
        C=pseudoranges,
        C_inputs=satellite_positions,
        R=R,
        m0=np.zeros(8),
        P0=np.diag([100, 5, 100, 5, 10, 0.1, 1e4, 100]) ** 2,
    )


# Simulate, with one satellite's signal reflected for 110 s.
rng = np.random.default_rng(0)
nominal_R = 2.0**2 * np.eye(SATELLITES)
x, y = map(np.array, vbs.simulate(receiver_model(nominal_R), STEPS, jax.random.key(0)))
y[150:260, 2] += rng.exponential(25, 110)  # a reflection only lengthens the way

# Smooth, once with the nominal R and once with a learned one.
nominal_post = vbs.smooth(receiver_model(nominal_R), y)
drifting_R = vbs.Drifting(nominal_R, structure="diagonal")
learned_post = vbs.smooth(receiver_model(drifting_R), y)

# Check the horizontal errors.
errors = {}
for name, post in [("R as nominal", nominal_post), ("R learned", learned_post)]:
    east_error, north_error = (post.mean - x)[:, 0:4:2].T
    errors[name] = np.hypot(east_error, north_error)
print(learned_post)
print({name: f"RMSE {np.sqrt(np.mean(error**2)):.1f} m" for name, error in errors.items()})
assert learned_post.converged
assert errors["R learned"].max() < errors["R as nominal"].max() / 3

# Plot the errors, and each satellite's noise while it is in view.
_, (top, bottom) = plt.subplots(2, figsize=(7, 5), sharex=True, layout="constrained")
for name, error in errors.items():
    top.plot(t, error, label=name)
top.set(ylabel="horizontal error (m)")
top.legend(frameon=False)
noise_std = np.sqrt(learned_post.R.variances)
bottom.semilogy(t, np.where(np.isnan(y), np.nan, noise_std))
bottom.set(ylabel="each satellite's\nlearned noise (m)", xlabel="time (s)")
plt.savefig("pseudoranges.png", dpi=100)
