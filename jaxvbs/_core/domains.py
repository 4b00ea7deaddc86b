"""Where a parameter may lie. One statement serves the checks, `tune` and printing."""

import abc
import copy
import dataclasses
from collections.abc import Callable, Iterator, Mapping
from typing import Any, TypeVar

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jax.scipy.special import logit
from jaxtyping import Array

from . import checks
from .algebra import BlockDiagonal, Layout, diagonal, semidefinite_root, symmetrize

M = TypeVar("M", bound=eqx.Module)


class Domain(abc.ABC):
    """The values that a parameter may take. Others are refused, and `tune` stays inside."""

    @staticmethod
    def discount() -> "Domain":
        """(0, 1]. `tune` learns these unless it is told what to learn."""
        return Discount()

    @staticmethod
    def above(bound: float) -> "Domain":
        """Finite numbers greater than `bound`."""
        return Above(bound)

    @staticmethod
    def covariance() -> "Domain":
        """Symmetric positive definite matrices."""
        return Covariance("Add a little to its diagonal.")

    @abc.abstractmethod
    def _rules(self, name: str, value: Array) -> Iterator[checks.Rule]: ...

    @abc.abstractmethod
    def _move(self, value: Array, offset: Array, steps: int) -> Array:
        """Another value in the domain, for any offset. A unit offset is a large step."""


class Finite(Domain):
    def _rules(self, name: str, value: Array) -> Iterator[checks.Rule]:
        yield checks.finite(name, value)

    def _move(self, value: Array, offset: Array, steps: int) -> Array:
        size = jnp.max(jnp.abs(value))
        return value + offset * jnp.where(size > 0, size, 1) / 10


class Discount(Domain):
    def _rules(self, name: str, value: Array) -> Iterator[checks.Rule]:
        value, _ = checks.inspectable(value)
        message = f"{name} must lie in (0, 1], but is {value}. Use 1 for constant noise."
        yield checks.Rule(((value > 0) & (value <= 1)).all(), message)

    def _move(self, value: Array, offset: Array, steps: int) -> Array:
        # A discount of 1 starts where its window is as long as the series, to feel a slope.
        start = jnp.where(value == 1, 1 - 1 / (steps + 10), value)
        return jax.nn.sigmoid(logit(start) + offset)


class Probability(Domain):
    def _rules(self, name: str, value: Array) -> Iterator[checks.Rule]:
        value, _ = checks.inspectable(value)
        message = f"{name} is a probability, and must lie in [0, 1), but is {value}."
        yield checks.Rule(((value >= 0) & (value < 1)).all(), message)

    def _move(self, value: Array, offset: Array, steps: int) -> Array:
        return jax.nn.sigmoid(logit(value) + offset)


@dataclasses.dataclass(frozen=True)
class Above(Domain):
    bound: float
    why: str = ""
    inclusive: bool = False

    def _rules(self, name: str, value: Array) -> Iterator[checks.Rule]:
        yield checks.above(name, value, self.bound, self.why, inclusive=self.inclusive)

    def _move(self, value: Array, offset: Array, steps: int) -> Array:
        return self.bound + (value - self.bound) * jnp.exp(offset)


@dataclasses.dataclass(frozen=True)
class Covariance(Domain):
    remedy: str | None = None  # for a singular matrix, which without one is allowed
    layout: Layout | None = None  # of the blocks that count

    def _rules(self, name: str, value: Array) -> Iterator[checks.Rule]:
        if self.layout is not None:
            blocks = BlockDiagonal.of(checks.inspectable(value)[0], self.layout).blocks
            filling = np.eye(self.layout.width) * ~self.layout.is_real[:, None]
            value = blocks + np.array(filling, blocks.dtype, ndmin=blocks.ndim)
        return checks.covariance(name, value, definite=self.remedy)

    def _move(self, value: Array, offset: Array, steps: int) -> Array:
        identity = jnp.broadcast_to(jnp.eye(value.shape[-1], dtype=value.dtype), value.shape)
        factor = jnp.tril(offset, -1) + identity * jnp.exp(diagonal(offset))[..., None]
        root = jnp.matmul(semidefinite_root(value), factor, precision="highest")
        return symmetrize(jnp.matmul(root, root.mT, precision="highest"))


class Parametrised(eqx.Module):
    """A module that states the domains of its fields, and is checked against them when built."""

    def domains(self) -> Mapping[str, Domain]:
        """The `Domain` of each field that cannot take any value, by the field's name."""
        return {}

    def __check_init__(self) -> None:
        for name, domain in self.domains().items():
            value = getattr(self, name)
            if value is not None and not checks.is_traced(value):
                checks.enforce(domain._rules(name, value))


def rules_of(part: Any, where: str = "") -> Iterator[checks.Rule]:
    """Those of the domains of a module, and of the modules inside it."""
    if isinstance(part, Parametrised):
        for name, domain in part.domains().items():
            if (value := getattr(part, name)) is not None:
                yield from (
                    r._replace(message=where + r.message) for r in domain._rules(name, value)
                )
    for path, child in _children(part):
        yield from rules_of(child, where or f"In {jax.tree_util.keystr(path, simple=True)}, ")


def _children(tree: Any) -> list[tuple[Any, Any]]:
    children = jax.tree.leaves_with_path(tree, is_leaf=lambda node: node is not tree)
    return [(path, child) for path, child in children if path]


def leaf_domains(tree: Any) -> list[Domain]:
    """The domain of each leaf, in the order of `jax.tree.leaves`."""
    if jax.tree_util.all_leaves([tree]):
        return [Finite()]
    stated = tree.domains() if isinstance(tree, Parametrised) else {}
    domains = []
    for (key,), child in _children(tree):
        own = stated.get(key.name) if isinstance(key, jax.tree_util.GetAttrKey) else None
        domains += leaf_domains(child) if own is None else [own] * len(jax.tree.leaves(child))
    return domains


def discounts_of(tree: Any) -> list[Array]:
    leaves = zip(jax.tree.leaves(tree), leaf_domains(tree), strict=True)
    return [leaf for leaf, domain in leaves if isinstance(domain, Discount)]


def map_discounts(f: Callable[[Array], Array], tree: M) -> M:
    leaves, structure = jax.tree.flatten(tree)
    pairs = zip(leaves, leaf_domains(tree), strict=True)
    mapped = [f(x) if isinstance(domain, Discount) else x for x, domain in pairs]
    return jax.tree.unflatten(structure, mapped)


def edited(module: M, **fields: Any) -> M:
    """A copy with other fields, unchecked."""
    module = copy.copy(module)
    vars(module).update(fields)
    return module


def is_set(field: Any) -> bool:
    return field is not None and field is not False


def describe(part: Any) -> str:
    """A module on one line, with its numbers, and the shapes of its arrays."""
    if isinstance(part, eqx.Module):
        fields = ((field.name, getattr(part, field.name)) for field in dataclasses.fields(part))
        shown = (f"{k}={describe(v)}" for k, v in fields if is_set(v) and k[0] != "_")
        return f"{type(part).__name__}({', '.join(shown)})"
    if not eqx.is_array(part):
        return repr(part)
    if not checks.is_printable(part) or (part.size > 1 and (part.ndim > 1 or part.size > 4)):
        return f"<{' × '.join(map(str, part.shape)) or 'traced'}>"
    numbers = ", ".join(f"{number:.4g}" for number in part.ravel().tolist())
    return numbers if part.size == 1 else f"[{numbers}]"
