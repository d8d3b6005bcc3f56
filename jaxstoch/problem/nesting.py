"""A `Choice` whose options hold parameters of their own, as a flat choice beside all of those."""

import collections
import dataclasses
import functools
import numbers
from collections.abc import Iterable, Iterator
from typing import Any

import jax
import numpy as np

from jaxstoch.core.pytree import PyTree
from jaxstoch.problem import frameworks
from jaxstoch.problem.domains import Choice, Domain
from jaxstoch.problem.equivalence import by_value
from jaxstoch.problem.held import Fixed
from jaxstoch.problem.static_arguments import Constant, restore

Path = tuple[Any, ...]


@dataclasses.dataclass(frozen=True)
class Branch:
    """The step of a path into an option, or with `None` to the choice among them."""

    label: str | None

    def __str__(self) -> str:
        return "" if self.label is None else f"[{self.label}]"


@jax.tree_util.register_pytree_with_keys_class
@dataclasses.dataclass(frozen=True)
class Nest:
    """Stands for a nested `Choice` within a layout."""

    choice: Any
    """A plain `Choice` among the labels of the options."""
    options: dict[str, PyTree]
    """By label, with a `Constant` for all that is not searched."""

    def tree_flatten_with_keys(self) -> tuple[list[tuple[Branch, Any]], tuple[str, ...]]:
        options = [(Branch(label), option) for label, option in self.options.items()]
        return [(Branch(None), self.choice), *options], tuple(self.options)

    @classmethod
    def tree_unflatten(cls, labels: tuple[str, ...], children: Iterable[Any]) -> "Nest":
        choice, *options = children
        return cls(choice, dict(zip(labels, options, strict=True)))


def is_nest(node: Any) -> bool:
    return isinstance(node, Nest)


def expanded(params: PyTree) -> PyTree:
    """`params` with a `Nest` for each nested `Choice`."""

    def one(leaf: Any) -> Any:
        if not isinstance(leaf, Choice) or not leaf.nested:
            return leaf
        options = [expanded(_with_constants(option)) for option in leaf.options]
        labels = _labels(options)
        start = None if leaf.start is None else labels[leaf.index(leaf.start) or 0]
        choice = Choice(labels, start, leaf.static, when=leaf.when)
        return Nest(choice, dict(zip(labels, options, strict=True)))

    return jax.tree.map(one, params, is_leaf=frameworks.is_variable)


def filled(tree: PyTree) -> PyTree:
    """`tree` with the chosen option for each `Nest` of values; for a batch, an array of objects."""

    def one(node: Any) -> Any:
        if not is_nest(node):
            return node
        if isinstance(node.choice, str):
            return restore(filled(node.options[node.choice]))
        node, found = jax.device_get(node), np.empty(node.choice.shape, object)
        for place in np.ndindex(found.shape):
            found[place] = one(jax.tree.map(lambda a, place=place: a[place], node))
        return found

    return jax.tree.map(one, tree, is_leaf=lambda n: is_nest(n) or frameworks.is_variable(n))


def outer(path: Path) -> Path:
    """Where a leaf of a layout stands in the user's `params`."""
    return tuple(key for key in path if not isinstance(key, Branch))


def enclosing(path: Path) -> Iterator[tuple[Path, str]]:
    """For each option that holds a leaf, the path of its choice and its label, outermost first."""
    for depth, key in enumerate(path):
        if isinstance(key, Branch) and key.label is not None:
            yield (*path[:depth], Branch(None)), key.label


def constants(tree: PyTree) -> list[tuple[Path, Any]]:
    """What the options within `tree` hold besides parameters, by path."""
    pairs = jax.tree.leaves_with_path(tree, lambda node: isinstance(node, Constant))
    return [(path, restore(leaf)) for path, leaf in pairs if isinstance(leaf, Constant)]


def words(value: Any) -> str:
    """An option or a constant, in words that are the same in every process."""
    if hasattr(value, "tolist") and hasattr(value, "shape"):
        value = value.tolist()
    if isinstance(value, str | numbers.Number | None):
        return str(value)
    if isinstance(value, dict):
        return "{" + ", ".join(sorted(f"{words(k)}: {words(v)}" for k, v in value.items())) + "}"
    if isinstance(value, tuple | list):
        return f"({', '.join(map(words, value))})"
    value = value.func if isinstance(value, functools.partial) else value
    return getattr(value, "__name__", None) or type(value).__name__


def numbered(labels: Iterable[str]) -> list[str]:
    """The labels, with a number after each repetition."""
    counts, found = collections.Counter[str](), []
    for label in labels:
        counts[label] += 1
        found.append(label if counts[label] == 1 else f"{label} #{counts[label]}")
    return found


def _holds_domain(node: Any) -> bool:
    return any(isinstance(leaf, Domain) for leaf in jax.tree.leaves(node))


def _with_constants(option: Any) -> PyTree:
    def one(node: Any) -> Any:
        if isinstance(node, Domain):
            return node
        return Constant(by_value(node.value if isinstance(node, Fixed) else node))

    def is_whole(node: Any) -> bool:
        return not _holds_domain(node) and not (node is option and type(node) is dict and node)

    return jax.tree.map(one, option, is_leaf=is_whole)


def _labels(options: list[PyTree]) -> list[str]:
    """A label for each option, made of its constants so that a new parameter does not change it.

    Beside other constants, numbers appear only where they are needed to tell options apart.
    """

    def label(option: PyTree, with_numbers: bool) -> str:
        own = [value for path, value in constants(option) if outer(path) == path]
        names = [value for value in own if not isinstance(value, numbers.Number)]
        if own:
            return ", ".join(map(words, own if with_numbers else names or own))
        path, leaf = jax.tree.leaves_with_path(option)[0]
        return jax.tree_util.keystr(outer(path), simple=True, separator=".") or type(leaf).__name__

    short = [label(option, False) for option in options]
    return numbered(label(o, short.count(own) > 1) for o, own in zip(options, short, strict=True))
