"""Unit quaternions, of which q and -q are the same rotation."""

import numpy as np
import pandas as pd
from jaxtyping import Float

Quaternions = Float[np.ndarray, "rows 4"]


def is_rotation(values: Quaternions) -> bool:
    norms = np.linalg.norm(values, axis=1)
    return bool((norms > 0).any() and np.median(np.abs(norms[norms > 0] - 1)) < 0.1)


def continuous_signs(values: Quaternions) -> Float[np.ndarray, " rows"]:
    """Factors of ±1 that take the flips out. A missing row has that of the row before.

    They follow the main axis of five rows, which has no sign, so one outlier flips nothing.
    """
    seen = ~np.isnan(values).any(axis=1)
    q, signs = values[seen], pd.Series(np.nan, range(len(values)))
    moments = pd.DataFrame((q[:, :, None] * q[:, None]).reshape(-1, 16))
    moments = moments.rolling(5, 1, center=True).mean().to_numpy().reshape(-1, 4, 4)
    guide = np.linalg.eigh(moments)[1][..., -1]
    guide[1:] *= np.cumprod(np.where(np.sum(guide[1:] * guide[:-1], axis=1) < 0, -1, 1))[:, None]
    signs[seen] = np.where(np.sum(q * guide, axis=1) < 0, -1.0, 1.0)
    return signs.ffill().bfill().fillna(1).to_numpy()
