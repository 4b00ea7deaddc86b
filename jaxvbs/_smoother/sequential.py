"""Many series on one device."""

from collections.abc import Callable
from typing import Any

import equinox as eqx
import jax
from jax import lax
from jax.custom_batching import custom_vmap


def each_series(f: Callable[[Any], Any], shared: Any, own: Any) -> Any:
    """Map `f` over the leading axis of `own`. It and `shared` come from `eqx.partition`.

    A CPU takes one series after another: each stays in the cache, and stops at its own last
    sweep. Other devices vectorise.
    """

    def one(own: Any) -> Any:
        return f(eqx.combine(own, shared))

    return lax.platform_dependent(own, cpu=lambda own: lax.map(one, own), default=jax.vmap(one))


def sequential_on_cpu(f: Callable[[Any], Any]) -> Callable[[Any], Any]:
    """`f`, with `each_series` as its rule for `jax.vmap`."""

    @custom_vmap
    def batchable(inputs: Any) -> Any:
        return f(inputs)

    @batchable.def_vmap
    def batch(_: int, is_batched: list, inputs: Any) -> tuple[Any, Any]:
        own, shared = eqx.partition(inputs, is_batched[0])
        outputs = each_series(f, shared, own)
        return outputs, jax.tree.map(lambda _: True, outputs)

    # `custom_vmap` cannot be transposed, so derivatives go around it.
    differentiable = eqx.filter_custom_jvp(lambda inputs: batchable(inputs))
    differentiable.def_jvp(lambda primals, tangents: eqx.filter_jvp(f, primals, tangents))
    return differentiable
