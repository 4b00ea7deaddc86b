"""Made-up animals with a fix an hour and 20 m of noise, and the faults that collars have."""

import numpy as np
import pandas as pd
import walks

HOURS = 300


def animal(seed, fault=None):
    rng = np.random.default_rng(seed)
    heading = np.cumsum(0.2 * rng.normal(size=HOURS))
    steps = rng.uniform(40, 80) * np.c_[np.cos(heading), np.sin(heading)]
    noise = rng.normal(size=steps.shape)
    metres = np.cumsum(steps, axis=0) + 20 * noise
    if fault == "random":
        metres = 27_000 * noise
    elif fault == "outliers":
        wrong = rng.permutation(HOURS)[:54]
        metres[wrong] += 5000 * rng.normal(size=(54, 2))
    elif fault == "noisy at the end":
        metres[200:] += 3000 * noise[200:]
    elif fault == "dropped":
        metres = 20 * noise
    degrees = walks.placed(metres, origin=(48.1 + 0.02 * (seed % 4), 11.6 + 0.03 * (seed // 4)))
    if fault == "zeros":
        degrees[100:190] = 0
    elif fault == "three":
        degrees[3:] = np.nan
    times = walks.START + pd.to_timedelta(np.arange(HOURS), "h")
    table = pd.DataFrame({"time": times, "lat": degrees[:, 0], "lon": degrees[:, 1]})
    return table.drop(range(100, 220)) if fault == "silent" else table


def herd(count=12, **faults):
    """Of animals named a0, a1 and so on. `a3="random"` gives one a fault."""
    names = [f"a{seed}" for seed in range(count)]
    tables = [animal(seed, faults.get(name)).assign(id=name) for seed, name in enumerate(names)]
    return pd.concat(tables, ignore_index=True)
