"""Many series, on many devices."""
