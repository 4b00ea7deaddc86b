"""Write track.csv: a simulated walk whose fixes get noisier, with outliers and a gap."""

import numpy as np
import pandas as pd

rng = np.random.default_rng(1)
t = np.cumsum(rng.uniform(0.15, 0.25, 600))
velocity = np.cumsum(0.15 * rng.normal(size=(600, 2)), axis=0)
path = np.cumsum((velocity - velocity.mean(axis=0)) * np.diff(t, prepend=0)[:, None], axis=0)
deviation = 0.4 + 2 * np.exp(-(((t - 75) / 18) ** 2))
fixes = path + deviation[:, None] * rng.normal(size=path.shape)
fixes += 10 * rng.normal(size=path.shape) * (rng.random((600, 1)) < 0.02)
track = pd.DataFrame(np.c_[t, fixes], columns=["time (s)", "x (m)", "y (m)"])
track[(t < 30) | (t > 38)].to_csv("track.csv", index=False, float_format="%.2f")
