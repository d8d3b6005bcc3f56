"""States in `.npz` files.

A file holds one array for each leaf, named by its path, and under `header` a JSON text with the
format's version and an outline of the trees. Nothing in it is pickled.
"""

import io
import json
import os
import zipfile
import zlib
from pathlib import Path
from typing import Any, NamedTuple, TypeVar, cast

import jax
import jax.numpy as jnp
import numpy as np

from jaxstoch.core.pytree import PyTree, is_traced
from jaxstoch.core.state import State, with_held
from jaxstoch.storage import atomic, journal, released_layouts, trees
from jaxstoch.storage.migrations import VERSION, migrate
from jaxstoch.storage.paths import local_file
from jaxstoch.storage.trees import Stored

T = TypeVar("T")

_UNREADABLE = (
    *(zipfile.BadZipFile, zlib.error, EOFError, OSError),
    *(AttributeError, KeyError, RuntimeError, TypeError, ValueError),
)


def save(path: str | os.PathLike[str], state: PyTree) -> None:
    """Store a state, or any pytree of arrays such as a `Result`, at exactly `path`.

    The file is replaced atomically, so a crash or a second writer leaves one version, whole.

    Examples:
        >>> js.save("state.npz", js.CMAES().init(jax.random.key(0), jnp.zeros(3)))
    """
    write(local_file("path", path), {"state": state}, {})


def load(path: str | os.PathLike[str], like: T) -> T:
    """Read what `save` stored, or the state in the `checkpoint=` of a run.

    Args:
        path: The file.
        like: A state of the same optimizer and problem, such as a fresh one from `init`.

    Examples:
        >>> key, opt = jax.random.key(0), js.CMAES()
        >>> fresh = opt.init(key, jnp.ones(3))
        >>> js.save("state.npz", opt.step(key, fresh, js.functions.sphere))
        >>> int(js.load("state.npz", like=fresh).steps)
        1
    """
    file = read(local_file("path", path))
    like = released_layouts.template_for(file.root, like)
    if "state" in file.root.children:
        return jax.device_put(file.restore(like, "state"))
    if not isinstance(like, State):
        return jax.device_put(file.restore(like, "runs", "state"))
    # A checkpoint spares itself the held arrays of `params`, which no step changes.
    state = jax.device_put(file.restore(with_held(like, ()), "runs", "state"))
    return cast(T, with_held(state, like.space.held))


class File(NamedTuple):
    """The contents of a file, in the present format."""

    path: Path
    root: Stored
    notes: dict[str, Any]

    def restore(self, like: PyTree, *names: str) -> PyTree:
        """The tree that `names` lead to, in the form of `like`."""
        stored = self.root
        for name in names:
            stored = stored.children[name]
        try:
            return trees.restore(stored, like)
        except trees.MismatchError as error:
            raise ValueError(
                f"{self.path} is from another problem or optimizer: {error}. It was left as it is."
            ) from None


def write(path: Path, named: dict[str, PyTree], notes: dict[str, Any]) -> None:
    """Store pytrees by name, with `notes` that JSON can hold."""
    if is_traced(named):
        raise TypeError("state is traced. Call save outside jit, vmap and scan.")
    arrays: dict[str, Any] = {}
    outlines = {name: _outline(trees.store(tree), name, arrays) for name, tree in named.items()}
    header = {"jaxstoch_format": VERSION, "trees": outlines, **notes}
    with atomic.replacing(path) as file:
        np.savez(file, header=np.frombuffer(json.dumps(header).encode(), np.uint8), **arrays)


def read(path: Path, contents: bytes | None = None) -> File:
    """Read a file of any released format, or the `contents` that it begins with."""
    with path.open("rb") if contents is None else io.BytesIO(contents) as file:
        if journal.begins(file):
            raise ValueError(
                f"{path} is the store of a study or a sweep, and holds no state of a run. It was "
                "left as it is; open it with read_trials, or use another path."
            )
        try:
            with np.lib.npyio.NpzFile(file, allow_pickle=False) as archive:
                arrays = dict(archive)
            notes = json.loads(arrays.pop("header").tobytes())
            if (version := int(notes.pop("jaxstoch_format"))) <= VERSION:
                root = _parse({"type": "dict", "facts": {}, "children": notes.pop("trees")}, arrays)
        except _UNREADABLE as error:
            raise ValueError(
                f"{path} is damaged or is not a jaxstoch checkpoint ({error!r}). It was left as it "
                "is; restore it, or use another path."
            ) from error
    if version > VERSION:
        raise ValueError(
            f"{path} has format version {version}, and this jaxstoch reads up to {VERSION}. "
            "Upgrade jaxstoch."
        )
    migrate(root, notes, version)
    return File(path, root, notes)


def _outline(node: Any, where: str, arrays: dict[str, Any]) -> dict[str, Any]:
    """The JSON form of a stored tree, whose leaves go into `arrays`."""
    if isinstance(node, Stored):
        children = {k: _outline(v, f"{where}/{k}", arrays) for k, v in node.children.items()}
        return {"type": node.kind, "facts": node.facts, "children": children}
    while where in arrays:  # As {"a/b": ...} and {"a": {"b": ...}} have one path.
        where += "'"
    keyed = jax.dtypes.issubdtype(getattr(node, "dtype", float), jax.dtypes.prng_key)
    arrays[where] = np.asarray(jax.random.key_data(node) if keyed else node)
    dtype = arrays[where].dtype
    if dtype.isbuiltin == 2 and jnp.issubdtype(dtype, jnp.number):
        # NumPy's format has no bfloat16 or float8, so their bits are stored.
        arrays[where] = arrays[where].view(f"u{dtype.itemsize}")
        return {"array": where, "dtype": dtype.name}
    if dtype.kind not in "biufc":
        raise TypeError(f"{where} must be an array of numbers to be saved, got {node!r}.")
    return {"array": where} | ({"key": str(jax.random.key_impl(node))} if keyed else {})


def _parse(outline: dict[str, Any], arrays: dict[str, Any]) -> Any:
    if "array" not in outline:
        children = {name: _parse(child, arrays) for name, child in outline["children"].items()}
        return Stored(outline["type"], children, outline["facts"])
    array = arrays[outline["array"]]
    if "dtype" in outline:
        return array.view(jnp.dtype(outline["dtype"]))
    return jax.random.wrap_key_data(array, impl=outline["key"]) if "key" in outline else array
