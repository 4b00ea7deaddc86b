"""A train's place from an accelerometer with a bias, an odometer and GPS, each at its own rate."""

import jax
import matplotlib.pyplot as plt
import numpy as np
import pandas as pd

import jaxvbs as vbs

vbs.configure_cpu()
jax.config.update("jax_enable_x64", True)


def train(times, Q, R):
    """The states are the place, the speed, the acceleration and the accelerometer's bias."""
    return vbs.continuous(
        F=[[0, 1, 0, 0], [0, 0, 1, 0], [0, 0, -0.2, 0], [0, 0, 0, -0.01]],
        L=[[0, 0], [0, 0], [1, 0], [0, 1]],  # jerk, and the drift of the bias
        C=[[0, 0, 1, 1], [0, 1, 0, 0], [1, 0, 0, 0]],  # accelerometer, odometer, GPS
        m0=np.zeros(4),
        P0=np.diag([100.0, 100, 1, 0.1]),
        Q=Q,
        R=R,
        times=times,
    )


# Five minutes of three streams, whose clocks never tick together.
rates = {"accelerometer": 20, "odometer": 3.1, "GPS": 0.97}
rng, true_Q, true_R = np.random.default_rng(0), np.diag([0.1, 1e-3]), np.diag([0.1, 0.3, 3]) ** 2
clocks = [np.arange(rng.random(), 300 * rate) / rate for rate in rates.values()]
times = np.sort(np.concatenate(clocks))
x, readings = vbs.simulate(train(times, true_Q, true_R), len(times), jax.random.key(0))
readings = pd.DataFrame(np.array(readings), times, list(rates))
streams = [readings.loc[clock, name] for name, clock in zip(rates, clocks, strict=True)]

# An outer join gives one row for each time, with NaN for the sensors that were silent.
y = pd.concat(streams, axis=1).sort_index()
Q, R = (vbs.Drifting(np.eye(size), discount=1, structure="diagonal") for size in (2, 3))
post = vbs.smooth(train(y.index, Q, R), y)

oracle = vbs.smooth(train(y.index, true_Q, true_R), y)
errors = [np.sqrt(np.mean((found.mean - x) ** 2, axis=0)) for found in (post, oracle)]
variances = np.diag(post.R.mean[0]) / np.diag(true_R)
print(post)
print("each state's error over the oracle's:", np.round(errors[0] / errors[1], 3))
print("each sensor's R over the truth:", np.round(variances, 3))
assert post.converged
assert np.all(errors[0] < 1.05 * errors[1])
assert np.all(np.abs(variances - 1) < 0.25)

_, (top, bottom) = plt.subplots(2, sharex=True, figsize=(7, 4.5), layout="constrained")
top.plot(times, y["GPS"] - x[:, 0], ".", color="0.6", markersize=3, label="GPS")
bottom.plot(times, x[:, 3], "k", linewidth=0.8, label="truth")
for ax, state, origin in ((top, 0, x[:, 0]), (bottom, 3, 0)):
    ax.plot(times, post.mean[:, state] - origin, linewidth=1.2, label="smoothed, 90% band")
    ax.fill_between(times, *(end[:, state] - origin for end in post.interval(0.9)), alpha=0.25)
    ax.legend(frameon=False, ncols=2, loc="lower left", bbox_to_anchor=(0, 0.97))
top.set(ylabel="error in place (m)")
bottom.set(ylabel="bias (m/s²)", xlabel="time (s)")
plt.savefig("sensor_fusion.png", dpi=100)
