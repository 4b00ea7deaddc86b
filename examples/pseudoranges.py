"""A receiver's path and clock, from pseudoranges to satellites that rise, set and are reflected."""

import jax
import jax.numpy as jnp
import matplotlib.pyplot as plt
import numpy as np
from scipy.linalg import block_diag

import jaxvbs as vbs

vbs.configure_cpu()
jax.config.update("jax_enable_x64", True)

STEPS, SATELLITES = 400, 7
rng, t = np.random.default_rng(0), np.arange(STEPS)

# Each satellite's place in metres east, north and up. It is NaN while below 15°.
azimuth = np.linspace(0, 2 * np.pi, SATELLITES, endpoint=False)[None] + t[:, None] / 2000
elevation = np.radians([12, 70, 35, 19, 50, 30, 60] + np.outer(t, [1, 0, -1, -1, 1, 1, -1]) / 60)
across = np.cos(elevation)
places = 2.2e7 * np.dstack([across * np.sin(azimuth), across * np.cos(azimuth), np.sin(elevation)])
places[elevation < np.radians(15)] = np.nan


def pseudoranges(x, places):
    """The state is east, north, up and the clock's error in metres, each with its rate."""
    return jnp.linalg.norm(places - x[None, 0:6:2], axis=1) + x[6]


def receiver(R):
    A, G = (block_diag(*[block] * 4) for block in ([[1, 1], [0, 1]], [[0.5], [1]]))
    prior = {"m0": np.zeros(8), "P0": np.diag([100, 5, 100, 5, 10, 0.1, 1e4, 100]) ** 2}
    Q = np.diag([0.3, 0.3, 0.01, 0.1]) ** 2
    return vbs.Model(A=A, G=G, Q=Q, C=pseudoranges, C_inputs=places, R=R, **prior)


nominal = 2.0**2 * np.eye(SATELLITES)
x, y = map(np.array, vbs.simulate(receiver(nominal), STEPS, jax.random.key(0)))
y[150:260, 2] += rng.exponential(25, 110)  # a reflection only lengthens the way

posteriors = {
    "R as nominal": vbs.smooth(receiver(nominal), y),
    "R learned": vbs.smooth(receiver(vbs.Drifting(nominal, structure="diagonal")), y),
}
errors = {name: np.hypot(*(post.mean - x)[:, 0:4:2].T) for name, post in posteriors.items()}
learned = posteriors["R learned"]
print(learned)
print({name: f"RMSE {np.sqrt(np.mean(error**2)):.1f} m" for name, error in errors.items()})
assert learned.converged
assert errors["R learned"].max() < errors["R as nominal"].max() / 3

_, (upper, lower) = plt.subplots(2, figsize=(7, 5), sharex=True, layout="constrained")
for name, error in errors.items():
    upper.plot(t, error, label=name)
upper.set(ylabel="horizontal error (m)")
upper.legend(frameon=False)
lower.semilogy(t, np.where(np.isnan(y), np.nan, np.sqrt(learned.R.variances)))
lower.set(ylabel="each satellite's\nlearned noise (m)", xlabel="time (s)")
plt.savefig("pseudoranges.png", dpi=100)
