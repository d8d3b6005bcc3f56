"""The identity of a call: words and digests by name, which a checkpoint keeps in its notes."""

import dataclasses
import hashlib
from collections.abc import Iterator, ValuesView
from typing import Any

import jax
import numpy as np
from jax import Array

from jaxstoch.core.optimizer import Optimizer
from jaxstoch.core.pytree import PyTree
from jaxstoch.problem.flat_maps import FlatMap


def first_difference(identity: dict[str, str], stored: dict[str, str]) -> str | None:
    """In words, the first entry of `identity` that a file recorded otherwise."""
    for name, value in identity.items():
        # A setting that the file does not know is newer than the file.
        if stored.get(name, value) != value:
            if value.startswith("#"):
                return f"it has another {name}"
            return f"its {name} is {stored[name]}, not {value}"
    return None


def flags_of(objective: Any, *names: str) -> str:
    """Some settings of an objective, as a user would write them."""
    return ", ".join(f"{name}={getattr(objective, name)}" for name in names)


def loss_of(objective: Any) -> str:
    """To follow `flags_of`. Empty for plain squares, as in files from before there were losses."""
    if (loss := objective.robust) is None:
        return ""
    name = repr(loss.given) if isinstance(loss.given, str) else name_of(loss.given)
    return f", loss={name}, loss_scale={float(loss.scale):.6g}"


def terms_of(weights: Any, g: Any) -> str:
    """To follow `flags_of`: L1 weights and a penalty `g`. Empty for none, as in older files."""
    l1 = "" if weights is None else f", l1={digest_of(weights)[:9]}"
    return l1 + ("" if g is None else f", penalty={g}")


def name_of(fn: Any) -> str:
    """What a function is called in any process."""
    try:
        hash(fn)
    except TypeError:
        return "_ByIdentity"  # What format 1 calls every such object.
    fn = getattr(fn, "func", fn)
    return getattr(fn, "__qualname__", type(fn).__qualname__)


def settings_of(optimizer: Optimizer) -> dict[str, str]:
    """The entries for an optimizer's settings, and for those of any that it holds."""
    found: dict[str, str] = {}
    owner = optimizer.name if optimizer.name.isidentifier() else type(optimizer).__name__
    for field in dataclasses.fields(optimizer):
        value = getattr(optimizer, field.name)
        if isinstance(value, Optimizer):
            found |= settings_of(value)
        elif isinstance(value, FlatMap):
            continue  # The probe of a fingerprint applies it.
        elif value is None or isinstance(value, int | float | str):
            found[f"{field.name} of {owner}"] = str(value)
        else:
            found[f"{field.name} of {owner}"] = digest_of(value)
    return found


def digest_of(tree: PyTree) -> str:
    """Of the numbers and strings in a pytree. Other objects have no lasting identity."""
    digest = hashlib.sha256()
    for leaf in jax.tree.leaves(tree, lambda node: isinstance(node, Iterator | ValuesView)):
        if isinstance(leaf, Array) and jax.dtypes.issubdtype(leaf.dtype, jax.dtypes.prng_key):
            leaf = jax.random.key_data(leaf)
        if isinstance(leaf, Array | np.ndarray | np.generic | int | float | str):
            array = np.asarray(leaf)
            digest.update(b"" if array.dtype.hasobject else array.tobytes())
    return "#" + digest.hexdigest()[:32]
