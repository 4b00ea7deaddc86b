"""The values that each parameter of a model may take.

A `Parametrised` module states a `Domain` for each of its fields, once. The input checks take their
rules from that statement, and `tune` takes from it a way to move the parameter without leaving its
domain. The functions at the end copy and print such modules.
"""

import abc
import copy
import dataclasses
from collections.abc import Callable, Iterator, Mapping
from typing import TypeVar

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jax.scipy.special import logit
from jaxtyping import Array, PyTree

from . import checks
from .algebra import BlockDiagonal, Layout, diagonal, semidefinite_root, symmetrize

ModuleT = TypeVar("ModuleT", bound=eqx.Module)

OFFSETS_PER_SIZE = 10
"""An offset this large moves an unconstrained array by the size of its largest entry.

A unit offset is then a large step, but does not change the array beyond recognition.
"""

WINDOW_BEYOND_SERIES = 10
"""The steps by which the first window of a tuned discount of 1 exceeds the series.

They keep that discount at 0.9 or more for the shortest series.
"""

MOST_PRINTED = 4
"""The longest vector whose numbers `describe` prints, so that a module fits on one line."""


class Domain(abc.ABC):
    """The valid values of a parameter, as `NoiseModel.domains` states them.

    Other values are refused, and `tune` stays inside the domain.
    """

    @staticmethod
    def discount() -> "Domain":
        """Return the domain (0, 1] of a forgetting factor. `tune` learns such fields by default."""
        return Discount()

    @staticmethod
    def above(bound: float) -> "Domain":
        """Return the domain of finite numbers greater than `bound`."""
        return Above(bound)

    @staticmethod
    def covariance() -> "Domain":
        """Return the domain of symmetric positive definite matrices."""
        return Covariance("Add a little to its diagonal.")

    @abc.abstractmethod
    def _rules(self, name: str, value: Array) -> Iterator[checks.Rule]:
        """Return the rules that `value` lies in the domain. Their messages call it `name`."""

    @abc.abstractmethod
    def _move(self, value: Array, offset: Array, steps: int) -> Array:
        """Return `value` moved within the domain, so that an optimiser needs no constraints.

        The offset has the shape of the value, and may hold any real numbers. A unit offset is a
        large step. `steps` is the length of the series.
        """


class Finite(Domain):
    """Any finite numbers. They move in proportion to the largest of them."""

    def _rules(self, name: str, value: Array) -> Iterator[checks.Rule]:
        yield checks.finite(name, value)

    def _move(self, value: Array, offset: Array, steps: int) -> Array:
        size = jnp.max(jnp.abs(value))
        return value + offset * jnp.where(size > 0, size, 1) / OFFSETS_PER_SIZE


class Discount(Domain):
    """A forgetting factor λ in (0, 1]. It moves by its logit."""

    def _rules(self, name: str, value: Array) -> Iterator[checks.Rule]:
        value, _ = checks.namespace_without_gradient(value)
        message = f"{name} must lie in (0, 1], but is {value}. Use 1 for constant noise."
        yield checks.Rule(((value > 0) & (value <= 1)).all(), message)

    def _move(self, value: Array, offset: Array, steps: int) -> Array:
        # The logit of 1 is infinite, and no offset would move it. So a discount of 1 starts where
        # its window, 1 / (1 - λ), is about as long as the series.
        start = jnp.where(value == 1, 1 - 1 / (steps + WINDOW_BEYOND_SERIES), value)
        return jax.nn.sigmoid(logit(start) + offset)


class Probability(Domain):
    """A probability in [0, 1). It moves by its logit, so zero stays zero."""

    def _rules(self, name: str, value: Array) -> Iterator[checks.Rule]:
        value, _ = checks.namespace_without_gradient(value)
        message = f"{name} is a probability, and must lie in [0, 1), but is {value}."
        yield checks.Rule(((value >= 0) & (value < 1)).all(), message)

    def _move(self, value: Array, offset: Array, steps: int) -> Array:
        return jax.nn.sigmoid(logit(value) + offset)


@dataclasses.dataclass(frozen=True)
class Above(Domain):
    """Finite numbers above a bound. They move by the logarithm of their distance from it.

    Attributes:
        bound: The lower bound.
        why: The reason for the bound, which follows it in an error's message.
        inclusive: Whether the bound itself is allowed.
    """

    bound: float
    why: str = ""
    inclusive: bool = False

    def _rules(self, name: str, value: Array) -> Iterator[checks.Rule]:
        yield checks.above(name, value, self.bound, self.why, inclusive=self.inclusive)

    def _move(self, value: Array, offset: Array, steps: int) -> Array:
        return self.bound + (value - self.bound) * jnp.exp(offset)


@dataclasses.dataclass(frozen=True)
class Covariance(Domain):
    """Symmetric positive semidefinite matrices.

    Attributes:
        remedy: What an error suggests for a singular matrix. Without a remedy, one is allowed.
        layout: If given, only the entries in these blocks are checked.
    """

    remedy: str | None = None
    layout: Layout | None = None

    def _rules(self, name: str, value: Array) -> Iterator[checks.Rule]:
        if self.layout is None:
            return checks.covariance(name, value, definite=self.remedy)
        dense, _ = checks.namespace_without_gradient(value)
        blocks = BlockDiagonal.of(dense, self.layout).blocks
        # The filling of a narrow block gets the identity, or the block would be singular.
        filling = np.eye(self.layout.width) * ~self.layout.is_real[:, None]
        filled_blocks = blocks + np.array(filling, blocks.dtype, ndmin=blocks.ndim)
        return checks.covariance(name, filled_blocks, definite=self.remedy)

    def _move(self, value: Array, offset: Array, steps: int) -> Array:
        """Return (S M)(S M)ᵀ, where S Sᵀ = value.

        M is lower triangular. It has the offset below its diagonal, and exp(offset) on it.
        """
        identity = jnp.broadcast_to(jnp.eye(value.shape[-1], dtype=value.dtype), value.shape)
        M = jnp.tril(offset, -1) + identity * jnp.exp(diagonal(offset))[..., None]
        root = jnp.matmul(semidefinite_root(value), M, precision="highest")
        return symmetrize(jnp.matmul(root, root.mT, precision="highest"))


class Parametrised(eqx.Module):
    """A module that states the domains of its fields, and is checked against them when built."""

    def domains(self) -> Mapping[str, Domain]:
        """Return a mapping from the name of each constrained field to its `Domain`."""
        return {}

    def __check_init__(self) -> None:
        for name, domain in self.domains().items():
            value = getattr(self, name)
            if value is not None and not checks.is_traced(value):
                checks.enforce(domain._rules(name, value))


def rules_of(tree: PyTree, prefix: str = "") -> Iterator[checks.Rule]:
    """Yield the rules of the domains of a module, and of all modules inside it.

    The message of an inner module's rule begins with the outermost field that holds the module, as
    in "In Q, ". The recursion hands that down as `prefix`.
    """
    if isinstance(tree, Parametrised):
        for name, domain in tree.domains().items():
            value = getattr(tree, name)
            if value is None:
                continue
            for rule in domain._rules(name, value):
                yield rule._replace(message=prefix + rule.message)
    for path, child in _children(tree):
        yield from rules_of(child, prefix or f"In {jax.tree_util.keystr(path, simple=True)}, ")


def _children(tree: PyTree) -> list[tuple[jax.tree_util.KeyPath, PyTree]]:
    """Return the nodes one level below the root, each with its path. A leaf has none."""
    children = jax.tree.leaves_with_path(tree, is_leaf=lambda node: node is not tree)
    return [(path, child) for path, child in children if path]


def leaf_domains(tree: PyTree) -> list[Domain]:
    """Return the domain of each leaf, in the order of `jax.tree.leaves`: as stated, or `Finite`."""
    if jax.tree_util.all_leaves([tree]):
        return [Finite()]
    stated = tree.domains() if isinstance(tree, Parametrised) else {}
    domains = []
    for (key,), child in _children(tree):
        domain = stated.get(key.name) if isinstance(key, jax.tree_util.GetAttrKey) else None
        if domain is None:
            domains += leaf_domains(child)
        else:
            domains += [domain] * len(jax.tree.leaves(child))
    return domains


def discounts_of(tree: PyTree) -> list[Array]:
    """Return the leaves whose domain is `Discount`."""
    pairs = zip(jax.tree.leaves(tree), leaf_domains(tree), strict=True)
    return [leaf for leaf, domain in pairs if isinstance(domain, Discount)]


def map_discounts(change: Callable[[Array], Array], tree: ModuleT) -> ModuleT:
    """Return the module with `change` applied to each of its discounts."""
    leaves, structure = jax.tree.flatten(tree)
    pairs = zip(leaves, leaf_domains(tree), strict=True)
    changed = [change(leaf) if isinstance(domain, Discount) else leaf for leaf, domain in pairs]
    return jax.tree.unflatten(structure, changed)


def edited(module: ModuleT, **fields: object) -> ModuleT:
    """Return a copy with these fields replaced. Neither its constructor nor its checks run."""
    duplicate = copy.copy(module)
    vars(duplicate).update(fields)
    return duplicate


def is_set(field: object) -> bool:
    """Return whether a field holds anything but None or False, which mean that it is not used."""
    return field is not None and field is not False


def describe(value: PyTree) -> str:
    """Return one line of text for a module, or for one of its fields.

    Private and unused fields are left out.
    """
    if isinstance(value, eqx.Module):
        shown = []
        for field in dataclasses.fields(value):
            content = getattr(value, field.name)
            if is_set(content) and not field.name.startswith("_"):
                shown.append(f"{field.name}={describe(content)}")
        return f"{type(value).__name__}({', '.join(shown)})"
    return _describe_array(value) if eqx.is_array(value) else repr(value)


def _describe_array(array: Array) -> str:
    """Return the numbers of a concrete scalar or short vector, and the shape of any other array."""
    is_short = array.size <= 1 or (array.ndim == 1 and array.size <= MOST_PRINTED)
    if not (checks.is_concrete(array) and is_short):
        shape = " × ".join(map(str, array.shape))
        return f"<{shape or 'traced'}>"
    numbers = ", ".join(f"{number:.4g}" for number in array.ravel().tolist())
    return numbers if array.size == 1 else f"[{numbers}]"
