"""Follow a target as its fixes arrive, while the sensor gets worse and sometimes glitches.

The state is a position and a velocity, and a fix is the position plus noise. `Filter(1)` builds
this model for one column and needs no parameter: a trained network sets the noise at each step.
"""

import matplotlib.pyplot as plt
import numpy as np

import jaxvbs as vbs

STEPS = 600

# Simulate fixes at uneven times. The noise triples at t = 300, and 2% of the fixes are outliers.
rng = np.random.default_rng(0)
t = np.cumsum(rng.uniform(0.5, 1.5, STEPS))
truth = 30 * np.sin(t / 40)
true_noise_std = np.where(t < 300, 1.0, 3.0)
noise = true_noise_std * rng.normal(size=STEPS)
is_outlier = rng.uniform(size=STEPS) < 0.02
y = truth + noise + 30 * is_outlier

# Filter, one fix at a time.
live = vbs.Filter(1)
state = live.init()
estimates = []
for time, fix in zip(t, y, strict=True):
    state, estimate = live.step(state, fix, time=time)
    estimates.append([estimate.mean[0], estimate.std[0], estimate.R[0, 0] ** 0.5])
position, position_std, learned_scale = np.transpose(estimates)

# Check against the raw fixes.
for name, path in (("raw", y), ("filtered", position)):
    print(f"RMSE, {name}: {np.sqrt(np.mean((path - truth) ** 2)):.2f}")

# Plot the position with its 90% band, and the noise.
_, (top, bottom) = plt.subplots(2, figsize=(7, 4.5), sharex=True, layout="constrained")
top.plot(t, y, ".", color="0.7", markersize=3, label="fixes")
top.plot(t, position, lw=1, label="filtered")
half_width = 1.645 * position_std
top.fill_between(t, position - half_width, position + half_width, alpha=0.3)
top.legend(frameon=False, ncols=2)
bottom.plot(t, true_noise_std, "k:", label="true noise")
bottom.plot(t, learned_scale, label="learned scale")
bottom.set(xlabel="time", ylim=(0, 5))
bottom.legend(frameon=False)
plt.savefig("live_track.png", dpi=100)
