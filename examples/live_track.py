"""Follow a target as its fixes arrive, while the sensor gets worse and sometimes glitches."""

import matplotlib.pyplot as plt
import numpy as np

import jaxvbs as vbs

rng = np.random.default_rng(0)
t = np.cumsum(rng.uniform(0.5, 1.5, 600))
truth, noise = 30 * np.sin(t / 40), np.where(t < 300, 1.0, 3.0)
y = truth + noise * rng.normal(size=600) + 30 * (rng.uniform(size=600) < 0.02)

live = vbs.Filter(1)  # one column, and no parameter
state, estimates = live.init(), []
for time, fix in zip(t, y, strict=True):
    state, estimate = live.step(state, fix, time=time)
    estimates.append([estimate.mean[0], estimate.std[0], estimate.R[0, 0] ** 0.5])
mean, std, learned = np.transpose(estimates)
print(f"RMSE: raw {np.std(y - truth):.2f}, filtered {np.std(mean - truth):.2f}")

_, (top, bottom) = plt.subplots(2, figsize=(7, 4.5), sharex=True, layout="constrained")
top.plot(t, y, ".", color="0.7", markersize=3, label="fixes")
top.plot(t, mean, lw=1, label="filtered")
top.fill_between(t, mean - 1.645 * std, mean + 1.645 * std, alpha=0.3)
top.legend(frameon=False, ncols=2)
bottom.plot(t, noise, "k:", label="true noise")
bottom.plot(t, learned, label="learned scale")
bottom.set(xlabel="time", ylim=(0, 5))
bottom.legend(frameon=False)
plt.savefig("live_track.png", dpi=100)
