"""Models for tracks, which take their priors from the data."""
