"""Questions to a fit: the future, the times between, and sampled paths."""
