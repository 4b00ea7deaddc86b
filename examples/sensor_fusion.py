"""Locate a train with a biased accelerometer, an odometer and GPS, each at its own rate.

The state is the position, the speed, the acceleration and the accelerometer's bias. The last two
are Gauss-Markov processes. The model is in continuous time, so the readings may come at any time:

    dx = F x dt + L dw
    y = (acceleration + bias, speed, position) + v

Q and R are constant and diagonal, and both are learned.
"""

import jax
import matplotlib.pyplot as plt
import numpy as np
import pandas as pd

import jaxvbs as vbs

vbs.configure_cpu()
jax.config.update("jax_enable_x64", True)

RATES = {"accelerometer": 20, "odometer": 3.1, "GPS": 0.97}  # in Hz


def train_model(times, Q, R):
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


def rmse_of_each_state(post, truth):
    return np.sqrt(np.mean((post.mean - truth) ** 2, axis=0))


# Simulate five minutes of three streams, whose clocks never tick together.
rng = np.random.default_rng(0)
clocks = {}
for sensor, rate in RATES.items():
    first_tick = rng.random()
    clocks[sensor] = np.arange(first_tick, 300 * rate) / rate
times = np.sort(np.concatenate(list(clocks.values())))
true_Q = np.diag([0.1, 1e-3])
true_R = np.diag([0.1, 0.3, 3]) ** 2
x, readings = vbs.simulate(train_model(times, true_Q, true_R), len(times), jax.random.key(0))
table = pd.DataFrame(np.array(readings), index=times, columns=list(RATES))
streams = [table.loc[clock, sensor] for sensor, clock in clocks.items()]

# Merge. An outer join gives one row for each time, with NaN for the sensors that were silent.
y = pd.concat(streams, axis=1).sort_index()

# Smooth. A discount of 1 means constant noise.
Q = vbs.Drifting(np.eye(2), discount=1, structure="diagonal")
R = vbs.Drifting(np.eye(3), discount=1, structure="diagonal")
post = vbs.smooth(train_model(y.index, Q, R), y)

# Check against an oracle, which is told the true Q and R.
oracle = vbs.smooth(train_model(y.index, true_Q, true_R), y)
rmse = rmse_of_each_state(post, x)
oracle_rmse = rmse_of_each_state(oracle, x)
variance_ratios = np.diag(post.R.mean[0]) / np.diag(true_R)
print(post)
print("each state's error over the oracle's:", np.round(rmse / oracle_rmse, 3))
print("each sensor's R over the truth:", np.round(variance_ratios, 3))
assert post.converged
assert np.all(rmse < 1.05 * oracle_rmse)
assert np.all(np.abs(variance_ratios - 1) < 0.25)

# Plot the position (state 0) relative to the truth, and the bias (state 3) as it is.
true_position = x[:, 0]
lower, upper = post.interval(0.9)
_, (top, bottom) = plt.subplots(2, sharex=True, figsize=(7, 4.5), layout="constrained")
top.plot(times, y["GPS"] - true_position, ".", color="0.6", markersize=3, label="GPS")
bottom.plot(times, x[:, 3], "k", linewidth=0.8, label="truth")
for ax, state, origin in [(top, 0, true_position), (bottom, 3, 0)]:
    ax.plot(times, post.mean[:, state] - origin, linewidth=1.2, label="smoothed, 90% band")
    ax.fill_between(times, lower[:, state] - origin, upper[:, state] - origin, alpha=0.25)
    ax.legend(frameon=False, ncols=2, loc="lower left", bbox_to_anchor=(0, 0.97))
top.set(ylabel="error in place (m)")
bottom.set(ylabel="bias (m/s²)", xlabel="time (s)")
plt.savefig("sensor_fusion.png", dpi=100)
