"""The variational smoother: models, the sweep, its drivers and its result."""
