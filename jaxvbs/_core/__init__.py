"""Pure JAX: the model, the Kalman scans, the noise models, and the sweep with its fixed point.

It touches no disk and no global, and knows no ready model. Start at `smoother/sweep.py`.
"""
