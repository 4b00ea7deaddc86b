"""Noise models: how Q or R is updated from the smoothed disturbances."""
