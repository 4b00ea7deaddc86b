"""Write track.csv, the manual's sample: noisy fixes of a path whose velocity is a random walk."""

import numpy as np
import pandas as pd

# Simulate the path at uneven times. Without its mean velocity, it ends near its start.
rng = np.random.default_rng(1)
t = np.cumsum(rng.uniform(0.15, 0.25, 600))
dt = np.diff(t, prepend=0)
velocity = np.cumsum(0.15 * rng.normal(size=(600, 2)), axis=0)
path = np.cumsum((velocity - velocity.mean(axis=0)) * dt[:, None], axis=0)

# Simulate the fixes. Their noise peaks at 75 s, and 2% of them are outliers.
noise_std = 0.4 + 2 * np.exp(-(((t - 75) / 18) ** 2))
fixes = path + noise_std[:, None] * rng.normal(size=path.shape)
jumps = 10 * rng.normal(size=path.shape)
is_outlier = rng.random((600, 1)) < 0.02
fixes += jumps * is_outlier

# Write them, with a gap from 30 s to 38 s.
track = pd.DataFrame(np.c_[t, fixes], columns=["time (s)", "x (m)", "y (m)"])
track[(t < 30) | (t > 38)].to_csv("track.csv", index=False, float_format="%.2f")
