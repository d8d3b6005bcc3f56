"""Any pytree as a value that JSON can hold, and back. Nothing is pickled."""

import base64
import contextlib
from typing import Any

import jax.numpy as jnp
import numpy as np

from jaxstoch.storage.trees import children_of


def to_json(value: Any) -> Any:
    """Containers of the user's own become dicts, and other objects strings."""
    if value is None or type(value) in (bool, int, float, str):
        return value
    if type(value) is list:
        return list(map(to_json, value))
    if type(value) is tuple:
        return {"$": "tuple", "items": list(map(to_json, value))}
    if type(value) is dict:
        if all(type(key) is str and key != "$" for key in value):
            return {key: to_json(item) for key, item in value.items()}
        return {"$": "dict", "items": [list(map(to_json, pair)) for pair in value.items()]}
    if (opened := children_of(value)) is not None:
        return to_json(opened[0])
    with contextlib.suppress(Exception):  # Whatever the user's `__array__` raises.
        array = np.asarray(value)
        if array.dtype == bool or jnp.issubdtype(array.dtype, jnp.number):
            data = base64.b64encode(array.astype(array.dtype.newbyteorder("=")).tobytes()).decode()
            return {"$": "array", "dtype": array.dtype.name, "shape": array.shape, "bytes": data}
        if array.ndim:
            return {"$": "strings", "items": array.astype(str).tolist()}
    return str(value)


def from_json(value: Any) -> Any:
    if type(value) is list:
        return list(map(from_json, value))
    if type(value) is not dict:
        return value
    match value.get("$"):
        case None:
            return {key: from_json(item) for key, item in value.items()}
        case "array":
            flat = np.frombuffer(base64.b64decode(value["bytes"]), jnp.dtype(value["dtype"]))
            return flat.reshape(value["shape"]).copy()[()]
        case "strings":
            return np.array(value["items"], object)
        case kind:
            return (dict if kind == "dict" else tuple)(from_json(value["items"]))
