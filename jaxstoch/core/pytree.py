"""Frozen dataclasses that are pytrees."""

import dataclasses
import operator
from collections.abc import Callable, Iterable
from typing import Any, Self, TypeVar, dataclass_transform

import jax

from jaxstoch.core import xla

PyTree = Any
Scalar = float | jax.Array
"""A float setting, which may be traced."""
T = TypeVar("T")


def static(default: Any = dataclasses.MISSING) -> Any:
    """Declare a field that is part of the structure: hashable, and recompiled when it changes."""
    return dataclasses.field(default=default, metadata={"static": True})


@dataclass_transform(frozen_default=True)
class Node:
    """Subclasses become frozen dataclasses and pytrees, with `static` fields in the structure."""

    def __init_subclass__(cls) -> None:
        super().__init_subclass__()
        made: Any = dataclasses.dataclass(frozen=True)(cls)
        fields = dataclasses.fields(made)
        fixed = tuple(f.name for f in fields if f.metadata.get("static"))
        traced = tuple(f.name for f in fields if f.name not in fixed)
        keys = tuple(jax.tree_util.GetAttrKey(name) for name in traced)

        # Every compiled call flattens its arguments, so this is kept to two calls into C.
        children_of, structure_of, names = _getter(traced), _getter(fixed), fixed + traced

        def flatten(node: Any) -> tuple[tuple[Any, ...], tuple[Any, ...]]:
            return children_of(node), structure_of(node)

        def flatten_with_keys(node: Any) -> tuple[Iterable[tuple[Any, Any]], tuple[Any, ...]]:
            children, structure = flatten(node)
            return tuple(zip(keys, children, strict=True)), structure

        def unflatten(structure: tuple[Any, ...], children: Iterable[Any]) -> Any:
            # JAX rebuilds nodes around tracers and placeholders, which must skip validation.
            node = object.__new__(cls)
            node.__dict__.update(zip(names, (*structure, *children), strict=True))
            return node

        # Not `register_dataclass`: there, two classes with equal fields have equal structures,
        # and `jit` would run one's code for the other.
        jax.tree_util.register_pytree_with_keys(cls, flatten_with_keys, unflatten, flatten)

    def replace(self, **changes: Any) -> Self:
        """Return a copy with some fields changed."""
        if not hasattr(self, "__post_init__") and changes.keys() <= self.__dict__.keys():
            copy = object.__new__(type(self))  # Nothing to validate, and ten times as quick.
            copy.__dict__.update(self.__dict__, **changes)
            return copy
        return dataclasses.replace(self, **changes)  # type: ignore[type-var]

    def facts(self) -> dict[str, Any]:
        """The static properties that a file records, and that must match when it is loaded."""
        return {}

    def template(self, facts: dict[str, Any]) -> Self:
        """The form to expect of a stored node with these `facts`; `...` where any will do."""
        return self


def _getter(names: tuple[str, ...]) -> Callable[[Any], tuple[Any, ...]]:
    if len(names) > 1:
        return operator.attrgetter(*names)
    return lambda node: tuple([getattr(node, name) for name in names])


def select(condition: jax.Array, chosen: T, otherwise: T) -> T:
    """`where` over two pytrees of one structure, for a scalar condition."""
    return jax.tree.map(
        lambda a, b: a if a is b else jax.numpy.where(condition, a, b), chosen, otherwise
    )


def branch(condition: jax.Array, chosen: Callable[[], T], otherwise: Callable[[], T]) -> T:
    """`select` between the results of two functions, of which one run on a CPU calls only one.

    That also compiles sooner, as XLA would repeat the condition's arithmetic for every leaf. An
    accelerator computes both, or the host would have to wait for the condition.
    """
    if xla.on_cpu():
        return jax.lax.cond(condition, chosen, otherwise)
    return select(condition, chosen(), otherwise())


def when(condition: jax.Array, change: Callable[[T], T], tree: T) -> T:
    """`change(tree)` if the condition holds, else `tree`, as a `branch`."""
    return branch(condition, lambda: change(tree), lambda: tree)


def is_traced(tree: PyTree) -> bool:
    """Whether any leaf is a tracer, whose value cannot be read."""
    return any(xla.is_tracer(leaf) for leaf in jax.tree.leaves(tree))
