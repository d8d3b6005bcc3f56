"""What Equinox and Flax NNX mean by the parts of a model. Neither library is imported."""

import sys
from collections.abc import Iterator
from typing import Any

import jax

from jaxstoch.core.pytree import PyTree


def _is_nnx(node: Any, name: str) -> bool:
    nnx = sys.modules.get("flax.nnx")
    return nnx is not None and isinstance(node, getattr(nnx, name))


def _is_equinox_layer(cls: type) -> bool:
    return any(base.__module__.startswith("equinox.nn") for base in cls.__mro__)


def is_parameter(node: Any) -> bool:
    return _is_nnx(node, "Param")


def is_variable(node: Any) -> bool:
    """Whether it is an NNX variable of any kind: a parameter, a running mean, a random stream."""
    return _is_nnx(node, "Variable")


def is_layer_state(node: Any) -> bool:
    """Whether it is where an Equinox layer, such as `BatchNorm`, keeps its running statistics."""
    return type(node).__name__ in ("State", "StateIndex") and _is_equinox_layer(type(node))


def is_model(node: Any) -> bool:
    equinox = sys.modules.get("equinox")
    return _is_nnx(node, "Module") or (equinox is not None and isinstance(node, equinox.Module))


def require_readable(node: Any) -> None:
    """Refuse a leaf or a variable of `params` whose numbers a pytree does not show."""
    if isinstance(node, jax.Ref) or (is_variable(node) and _is_mutable(node)):
        raise TypeError(
            "params holds a mutable array, which cannot be searched. Give its value, as ref[...] "
            "does; for an NNX model, make variables with neither ref=True nor hijax=True."
        )
    if _is_nnx(node, "Module"):
        raise TypeError(
            f"params holds a {type(node).__name__} with pytree=False, whose parameters JAX cannot "
            "see. Search nnx.state(model, nnx.Param), and call nnx.merge in f; or mark it Fixed."
        )


def _is_mutable(variable: Any) -> bool:
    return any(getattr(variable, name, False) is True for name in ("ref", "hijax"))


def within_layers(structure: Any, inside: bool = False) -> Iterator[bool]:
    """For each leaf, whether it belongs to one of Equinox's own layers.

    A Python number there is a setting, such as the rate of `Dropout`.
    """
    if (node := structure.node_data()) is None:
        yield inside
        return
    if node[0] not in (tuple, list, dict):
        inside = _is_equinox_layer(node[0])
    for child in structure.children():
        yield from within_layers(child, inside)


def within_nnx(structure: Any, inside: bool = False) -> Iterator[bool]:
    """For each leaf, whether it belongs to an NNX module or state, and to none of its variables."""
    if (node := structure.node_data()) is None:
        yield inside
        return
    nnx = sys.modules["flax.nnx"]
    if issubclass(node[0], nnx.Pytree | nnx.State | nnx.Variable):
        inside = not issubclass(node[0], nnx.Variable)
    for child in structure.children():
        yield from within_nnx(child, inside)


def by_path(tree: PyTree) -> dict[str, Any] | None:
    """The leaves of an `nnx.State`, as `nnx.grad` returns, named like those of its model."""
    if not _is_nnx(tree, "State"):
        return None
    return {plain_path(path): leaf for path, leaf in jax.tree.leaves_with_path(tree)}


def plain_path(path: tuple[Any, ...]) -> str:
    return jax.tree_util.keystr(path, simple=True, separator=".")
