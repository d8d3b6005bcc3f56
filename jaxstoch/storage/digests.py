"""Digests of any Python value, which are the same in every process that holds equal data.

A pickle is not: it depends on the order of a set, on what is shared, and on how pandas has laid out
a table. So only the parts that pickle would store are taken from it.
"""

import copyreg
import hashlib
import io
import pathlib
import sys
import types
from collections.abc import Iterator, Mapping
from typing import Any

import jax
import numpy as np

_PLAIN = frozenset({type(None), type(...), bool, int, float, complex, str, bytes})
_NO_DATA = "_thread threading _queue queue concurrent multiprocessing logging tqdm flax.ids"
"""The objects of these modules count, report or keep order."""
_CHUNK = 1 << 20


def digest(value: Any) -> str | None:
    """`None` if part of `value` cannot be read, as a generator or a connection cannot."""
    try:
        return _digest(value, {}).hex()[:32]
    except Exception:  # The user's own `__reduce__` may raise anything.
        return None


def is_table(value: Any) -> bool:
    """Whether it is a data frame or a column, of pandas or any library like it."""
    return any(cls.__name__ in ("DataFrame", "Series", "Table") for cls in type(value).__mro__)


def is_array(value: Any) -> bool:
    """Whether it is a dense or sparse array of any library, and not a single number."""
    dense = hasattr(type(value), "__array__") and not isinstance(value, np.generic)
    return dense or hasattr(type(value), "tocoo") or isinstance(value, jax.Ref)


def holds_no_data(value: Any) -> bool:
    module = f"{type(value).__module__}."
    written = isinstance(value, io.IOBase) and (value.closed or not value.readable())
    return written or module.startswith(tuple(f"{name}." for name in _NO_DATA.split()))


def variables(function: types.FunctionType) -> dict[str, Any]:
    """The closure and the defaults of a function, by name."""
    code, defaults = function.__code__, function.__defaults__ or ()
    cells = zip(code.co_freevars, function.__closure__ or (), strict=True)
    found = {name: cell.cell_contents for name, cell in cells if cell != types.CellType()}
    found |= zip(code.co_varnames[: code.co_argcount][::-1], defaults[::-1], strict=False)
    return found | (function.__kwdefaults__ or {})


def _digest(value: Any, seen: dict[int, tuple[Any, bytes]]) -> bytes:
    if type(value) in _PLAIN:
        text = hex(value) if type(value) is int else repr(value)
        return f"{len(text)}:{text}".encode(errors="surrogatepass")
    if id(value) not in seen:
        seen[id(value)] = value, b"itself"
        state = hashlib.sha256()
        if isinstance(value, Mapping | set | frozenset):
            items = list(value.items() if isinstance(value, Mapping) else value)
            state.update(b"".join(sorted(_digest(item, seen) for item in items)))
        else:
            for part in _parts(value):
                state.update(part if isinstance(part, memoryview) else _digest(part, seen))
        seen[id(value)] = value, state.digest()
    return seen[id(value)][1]


def _parts(value: Any) -> Iterator[Any]:
    pandas, torch = sys.modules.get("pandas"), sys.modules.get("torch")
    if type(value) in (list, tuple):
        yield from (type(value).__name__, *value)
    elif isinstance(value, np.ndarray | np.generic | jax.Array):
        yield from _entries(value)
    elif isinstance(value, jax.Ref):
        yield value[...]
    elif pandas and isinstance(value, pandas.DataFrame):
        yield from (value.columns, value.index, *(column.array for _, column in value.items()))
    elif pandas and isinstance(value, pandas.Series):
        yield from (value.name, value.index, value.array)
    elif pandas and isinstance(value, pandas.Index | pandas.api.extensions.ExtensionArray):
        yield np.asarray(value)
    elif torch and isinstance(value, torch.Tensor):
        yield value.detach().cpu().to(torch.promote_types(value.dtype, torch.float64)).numpy()
    elif hasattr(type(value), "tocoo"):
        entries = value.tocoo(copy=True)
        entries.sum_duplicates()
        yield from (entries.shape, np.array(entries.coords, np.int64), entries.data)
    elif isinstance(value, pathlib.PurePath):
        yield value.as_posix()
    elif isinstance(value, types.FunctionType):
        yield from (value.__qualname__, variables(value))
        yield value.__code__ if value.__name__ == "<lambda>" else None
    elif isinstance(value, types.CodeType):
        yield from (value.co_code, value.co_consts, value.co_names)
    elif isinstance(value, type | types.ModuleType):
        yield value.__name__
    elif callable(value) and hasattr(value, "__wrapped__"):
        yield value.__wrapped__
    elif holds_no_data(value):
        yield None
    else:
        yield from _pickled_parts(value)


def _entries(array: Any) -> Iterator[Any]:
    if isinstance(array, jax.Array) and jax.dtypes.issubdtype(array.dtype, jax.dtypes.prng_key):
        array = jax.random.key_data(array)
    if isinstance(array, np.ma.MaskedArray):
        yield np.ma.getmaskarray(array)
    array = np.asarray(array)
    yield from (str(array.dtype), array.shape)
    flat = array.reshape(-1) if array.flags.c_contiguous else array.flat
    for first in range(0, array.size, _CHUNK):
        chunk = flat[first : first + _CHUNK]
        yield chunk.tolist() if array.dtype.hasobject else memoryview(chunk.view(np.uint8))


def _pickled_parts(value: Any) -> Iterator[Any]:
    reduce = copyreg.dispatch_table.get(type(value), lambda value: value.__reduce_ex__(4))
    parts: Any
    try:
        parts = reduce(value)
    except TypeError:
        if not is_array(value):
            raise
        parts = (np.asarray(value),)  # Such as a data set of HDF5.
    for number, part in enumerate([parts] if isinstance(parts, str) else parts):
        yield list(part) if number in (3, 4) and part else part  # Iterators over its items.
