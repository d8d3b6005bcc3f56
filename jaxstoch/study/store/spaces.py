"""A space as a store describes it, and the ways in which it may change."""

import dataclasses
from collections.abc import Iterator
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from jaxstoch.core.pytree import PyTree
from jaxstoch.problem import nesting
from jaxstoch.problem.domains import Choice, Integer, Real
from jaxstoch.problem.equivalence import by_value
from jaxstoch.problem.layout import Layout
from jaxstoch.problem.leaves import Leaf
from jaxstoch.problem.static_arguments import Constant, restore
from jaxstoch.storage.trees import children_of
from jaxstoch.storage.values import from_json, to_json
from jaxstoch.study.parameters import Parameters, labels_of


def describe(node: PyTree) -> list[Any]:
    """The `outline` of a layout, as its kind and contents. An object becomes its label."""
    if isinstance(node, Leaf):
        domain = node.domain
        if isinstance(domain, Choice):
            pairs = zip(domain.options, labels_of(domain), strict=True)
            return ["Choice", [to_json(o) if is_plain(o) else label for o, label in pairs]]
        if domain is None:
            return ["array", list(node.shape), node.dtype.name]
        common = [type(domain).__name__, domain.low, domain.high, domain.log, list(domain.shape)]
        return [*common, "periodic"] if node.period else common
    if nesting.is_nest(node):
        return ["nest", {label: describe(option) for label, option in node.options.items()}]
    if isinstance(node, Constant):
        value = restore(node)
        return ["constant", to_json(value) if is_plain(value) else nesting.words(value)]
    children = (children_of(node) or ({},))[0]
    kind = type(node).__name__ if type(node) in (list, tuple, type(None)) else "dict"
    return [kind, {name: describe(child) for name, child in children.items()}]


def layout_of(description: list[Any]) -> Layout:
    """The inverse of `describe`, with plain containers and no conditions."""
    layout = Layout.read(_built(*description), keep_integers=True, all_numbers=True)[0]
    return layout.for_python(True)


def is_plain(value: Any) -> bool:
    """Whether it is made of numbers and strings alone."""
    if type(value) in (list, tuple, dict):
        return all(map(is_plain, value.items() if type(value) is dict else value))
    numeric = isinstance(value, np.ndarray | np.generic | jax.Array) and value.dtype.kind in "biuf"
    return numeric or value is None or type(value) in (bool, int, float, str)


def _built(kind: str, *contents: Any) -> PyTree:
    match kind:
        case "Real" | "Integer":
            low, high, log, shape, *periodic = contents
            if periodic:
                return Real(low, high, shape=shape, periodic=True)
            return (Real if kind == "Real" else Integer)(low, high, log, shape=shape)
        case "Choice":
            return Choice(from_json(contents[0]))
        case "array":
            return np.zeros(contents[0], jnp.dtype(contents[1]))
        case "constant":
            return Constant(by_value(from_json(contents[0])))
    children = {name: _built(*child) for name, child in contents[0].items()}
    if kind == "nest":
        return nesting.Nest(Choice(list(children)), children)
    kinds: dict[str, Any] = {"list": list, "tuple": tuple, "NoneType": lambda _: None}
    return kinds[kind](children.values()) if kind in kinds else children


def conflicts(now: Parameters, before: Parameters) -> Iterator[str]:
    """In words, each change of a space after which its trials would mean something else."""
    places = {name: i for i, name in enumerate(now.names)}
    for name, old, labels, path in zip(
        before.names, before.layout.leaves, before.labels, before.layout.paths, strict=True
    ):
        if name not in places:
            yield f"its space has the parameter {name}, which this one lacks"
            continue
        new, kept = now.layout.leaves[places[name]], set(labels) & set(now.labels[places[name]])
        if _kind(new) != _kind(old):
            yield f"its space has {name} as {_kind(old)}, not {_kind(new)}"
        elif labels and not kept:
            yield f"its space has none of these options for {name}, but {labels[0]}"
        elif path[-1:] == (nesting.Branch(None),) and len(kept) < len(labels):
            dropped = min(set(labels) - kept)
            yield f"its space has the option {dropped} for {name}, which this one lacks"


def widened(now: Parameters, before: Parameters) -> Layout:
    """The layout of `now`, with room for the values that its parameters had `before`."""
    layout, leaves, start = now.layout, [], 0
    earlier = {name: i for i, name in enumerate(before.names)}
    for name, leaf, labels, path in zip(
        now.names, layout.leaves, now.labels, layout.paths, strict=True
    ):
        domain: Any = leaf.domain
        old = before.layout.leaves[earlier[name]] if name in earlier else leaf
        other: Any = old.domain
        if old is leaf or _kind(old) != _kind(leaf) or path[-1:] == (nesting.Branch(None),):
            pass
        elif isinstance(domain, Choice):
            pairs = zip(other.options, before.labels[earlier[name]], strict=True)
            known = set(labels)
            if dropped := [option for option, label in pairs if label not in known]:
                domain = Choice([*domain.options, *dropped], static=domain.static)
        elif domain is not None:
            low, high = min(domain.low, other.low), max(domain.high, other.high)
            domain = dataclasses.replace(domain, low=low, high=high, log=domain.log and low > 0)
        if domain != leaf.domain:
            changed = Leaf.of(name, domain, start, layout.dtype, False)
            leaf = dataclasses.replace(changed, indexed=changed.indexed or leaf.indexed)
        leaves.append(dataclasses.replace(leaf, where=(start, start := start + leaf.size)))
    if tuple(leaves) == layout.leaves:
        return layout
    return dataclasses.replace(layout, leaves=tuple(leaves), conditions=None)


def _kind(leaf: Leaf) -> str:
    if isinstance(leaf.domain, Choice):
        return "Choice"
    kind = type(leaf.domain).__name__ if leaf.domain else "complex" if leaf.is_complex else "array"
    if isinstance(leaf.domain, Real) and leaf.period:  # Another range would change old values.
        kind = f"Real({leaf.domain.low!r}, {leaf.domain.high!r}, periodic=True)"
    return f"{kind}{list(leaf.shape) or ''}"
