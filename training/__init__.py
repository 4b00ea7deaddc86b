"""The simulator and the training of the learned update. `make weights` runs it."""
