"""Whether values are concrete, or belong to a transformation."""

from typing import Any

import jax


def is_traced(value: Any) -> bool:
    return any(isinstance(leaf, jax.core.Tracer) for leaf in jax.tree.leaves(value))


def is_transformed(value: Any) -> bool:
    """Whether `value` is traced, or `jit` is tracing the caller, when even a new zero is."""
    return is_traced((value, jax.device_put(0)))  # `jnp.zeros` would compile
