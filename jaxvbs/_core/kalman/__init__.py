"""Gaussian inference for given noise covariances, as scans over time."""
