"""The entry points around the core: padding, batches, devices and compiled programs."""
