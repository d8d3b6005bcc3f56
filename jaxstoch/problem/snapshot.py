"""A cheap test that nothing a Python function can read has changed.

A snapshot follows the function's globals, closure and defaults to the helpers, objects, containers
and NumPy arrays that they lead to, and notes what each place holds. It may report a change that
does not matter, which costs one trace. Where it cannot look, as into a file, a clock or a random
generator, there is no snapshot, and every call traces.

On 10-D Rosenbrock, a `step` from Python takes 0.3 ms with a snapshot and 6 ms with a trace at each
call. A repeated `minimize` with `BFGS` takes 4 ms, not 12.
"""

import collections
import dis
import functools
import operator
import re
import sys
import types
import weakref
from collections.abc import Callable, Iterable, Mapping
from typing import Any, NamedTuple

import jax
import numpy as np

from jaxstoch.core import xla

_LIBRARIES = frozenset(
    {"jax", "jaxstoch", "numpy", "scipy", "optax", "chex", "equinox", "flax", "ml_dtypes"}
    | {"builtins", "math", "cmath", "operator", "_operator", "functools", "_functools", "itertools"}
    | {"abc", "collections", "contextlib", "dataclasses", "enum", "numbers", "types", "typing"}
    | {"inspect", "logging", "re", "warnings"}
)
"""Their functions depend only on their arguments and closures, but for `_IMPURE`."""
_IMPURE = frozenset(
    {"open", "input", "eval", "exec", "globals", "__import__", "memmap"}
    | {"load", "loadtxt", "genfromtxt", "fromfile", "loadmat"}
)
_REFLECTIVE = frozenset(
    {"getattr", "vars", "__dict__", "__getattribute__", "attrgetter", "methodcaller"}
    | {"asdict", "astuple"}
)
"""Code that uses one of these may read attributes that it does not name."""
_CONSTRUCTORS = frozenset({"__init__", "__post_init__", "__new__", "__repr__", "__setattr__"})

_NUMBERS = (int, float, complex, np.number, np.bool_)
_IMMUTABLE = (
    *(type(None), str, bytes, range, type(...), np.dtype, np.ufunc, types.CodeType, re.Pattern),
    *(types.MemberDescriptorType, types.GetSetDescriptorType, types.WrapperDescriptorType),
    *(types.MethodDescriptorType, types.GenericAlias, types.UnionType, type(np.sum)),
    *(jax.sharding.Mesh, jax.sharding.Sharding, jax.sharding.PartitionSpec, jax.Device),
    type(collections.namedtuple("_", "field").field),  # type: ignore[attr-defined]
    type(jax.jit(abs)),  # A jitted function keeps what it read when first traced, as usual in JAX.
)
_SEQUENCES = (tuple, frozenset, list, set, collections.deque)
_MOST_OBJECTS = 20_000
"""With more, a check would take longer than a trace."""
_IMMUTABLE_TYPE = 1 << 8
"""The flag of a class that is written in C."""
_ABSENT = object()


class Snapshot:
    """What can be read from `roots` now.

    Args:
        roots: Functions, and whatever they will be given.
        most_bytes: NumPy arrays are copied, to detect changes in place. Give up beyond this much.

    Attributes:
        complete: Whether `unchanged` can be relied on.
        has_data: Whether anything but code and JAX arrays was found.
        nbytes: The size of the arrays that the snapshot keeps alive.
    """

    def __init__(self, roots: Iterable[Any], most_bytes: int) -> None:
        walk = _Walk(roots)
        self.nbytes = sum(array.nbytes for array in walk.arrays)
        self.complete = walk.complete and self.nbytes <= most_bytes
        self.has_data = walk.has_data or not walk.complete
        if self.complete:
            self.nbytes += walk.device_bytes
            self._readers, self._values = walk.readers, [read() for read in walk.readers]
            self._containers = [(each, tuple(each)) for each in walk.containers]
            self._arrays = [(a, a.shape, a.dtype, bytearray(a.tobytes("A"))) for a in walk.arrays]

    def unchanged(self) -> bool:
        """For a complete snapshot, whether every place still holds what it held."""
        try:
            readers = self._readers
            if readers and not all(map(operator.is_, map(operator.call, readers), self._values)):
                return False
        except ValueError:  # A closure's variable was deleted.
            return False
        for container, items in self._containers:
            if len(container) != len(items) or not all(map(operator.is_, container, items)):
                return False
        for array, shape, dtype, content in self._arrays:
            same = array.shape == shape and array.dtype == dtype
            if not same or not _holds(array, content):
                return False
        return True


def _holds(array: np.ndarray, content: bytearray) -> bool:
    if len(content) < 1 << 14:
        return content == array.tobytes("A")
    # A bytearray compares itself with a contiguous buffer by memcmp, without a copy.
    return content.__eq__(array.ravel("A").view(np.uint8)) is True


class _Names(NamedTuple):
    """The names that a function's code loads."""

    globals: frozenset[str]
    attributes: frozenset[str]
    imports: frozenset[str]


@functools.lru_cache(maxsize=4096)
def _names_in(code: types.CodeType) -> _Names:
    found: tuple[set[str], ...] = set(), set(), set()
    for instruction in dis.get_instructions(code):
        operation, name = instruction.opname, instruction.argval
        if operation in ("LOAD_GLOBAL", "LOAD_NAME"):
            found[0].add(name)
        elif operation in ("LOAD_ATTR", "LOAD_METHOD", "LOAD_SUPER_ATTR", "IMPORT_FROM"):
            found[1].add(name)
        elif operation == "MATCH_CLASS":
            found[1].add("__dict__")
        elif operation == "IMPORT_NAME":
            found[2].update((name, name.partition(".")[0]))
    for inner in code.co_consts:
        if isinstance(inner, types.CodeType):
            for names, more in zip(found, _names_in(inner), strict=True):
                names.update(more)
    return _Names(*map(frozenset, found))


def _is_library(module: Any) -> bool:
    return isinstance(module, str) and module.partition(".")[0] in _LIBRARIES


def _slots(cls: type) -> list[Any]:
    members = (member for base in cls.__mro__ for member in vars(base).values())
    return [member for member in members if isinstance(member, types.MemberDescriptorType)]


def _hides_state(cls: type) -> bool:
    """Whether instances hold more than their attributes, as those of a class written in C do."""
    slots = [slot for slot in _slots(cls) if slot.__name__ != "__dict__"]
    words = len(slots) + (cls.__dictoffset__ > 0) + (cls.__weakrefoffset__ > 0)
    return cls.__basicsize__ > object.__basicsize__ + tuple.__itemsize__ * words


def _read_slot(slot: Any, instance: Any) -> Any:
    try:
        return slot.__get__(instance)
    except AttributeError:
        return _ABSENT


class _Walk:
    """Finds the places that `Snapshot` watches.

    Of a module or a plain object it follows only the attributes that some code on the way names.
    So an object may keep the optimizer's state, or a log, beside the data of its objective.
    """

    def __init__(self, roots: Iterable[Any]) -> None:
        self.readers: list[Callable[[], Any]] = []
        self.containers: list[Any] = []
        self.arrays: list[np.ndarray] = []
        self.complete, self.has_data, self.device_bytes = True, False, 0
        self._pending, self._attributes = list(roots), set[str]()
        self._seen: dict[int, Any] = {}
        self._namespaces: dict[int, tuple[Mapping[str, Any], set[str]]] = {}
        """Each with the names that have been followed in it."""
        self._libraries: list[types.ModuleType] = []
        while self._pending and self.complete:
            while self._pending and self.complete:
                value = self._pending.pop()
                if isinstance(value, _NUMBERS):
                    self.has_data = True
                elif id(value) not in self._seen:
                    self._seen[id(value)] = value
                    self._visit(value)
                    self.complete &= len(self._seen) < _MOST_OBJECTS
            self._follow_attributes()

    def _follow_attributes(self) -> None:
        everything = not self._attributes.isdisjoint(_REFLECTIVE)
        for namespace, followed in list(self._namespaces.values()):
            names = self._attributes & namespace.keys()
            if everything:
                names |= {name for name in namespace if not name.startswith(("__", "_abc_"))}
            for name in names - followed:
                self._watch(namespace.get, name, _ABSENT)
            followed |= names
        for module in self._libraries:
            for name in self._attributes:
                member = vars(module).get(name)
                self.complete &= member is None or name not in _IMPURE
                if isinstance(member, types.ModuleType) and id(member) not in self._seen:
                    self._pending.append(member)
        self.complete &= "rvs" not in self._attributes  # SciPy's random draws.

    def _watch(self, read: Callable[..., Any], *args: Any) -> None:
        self.readers.append(functools.partial(read, *args))
        self._pending.append(read(*args))

    def _watch_items(self, container: Any) -> None:
        self.containers.append(container)
        self._pending.extend(container)

    def _watch_named(self, owner: Any) -> None:
        if id(owner) not in self._namespaces:
            self._namespaces[id(owner)] = vars(owner), set()
            self.containers.append(vars(owner).keys())  # A new attribute may hide a class's.

    def _visit(self, value: Any) -> None:
        if xla.is_tracer(value):
            self.complete = False  # It must not outlive its trace.
        elif isinstance(value, _IMMUTABLE) or type(value) is object:
            pass
        elif isinstance(value, jax.Array):
            self.device_bytes += value.size * value.dtype.itemsize
        elif isinstance(value, np.ndarray):
            self.has_data = True
            self.complete &= type(value) is np.ndarray and not value.dtype.hasobject
            self.arrays.append(value)
        elif isinstance(value, types.FunctionType):
            self._visit_function(value)
        elif isinstance(value, types.MethodType):
            self._pending += [value.__func__, value.__self__]
        elif isinstance(value, types.BuiltinFunctionType):
            self.complete &= value.__name__ not in _IMPURE
            owner = value.__self__
            if isinstance(owner, types.ModuleType | None):
                self.complete &= _is_library(value.__module__)
            else:
                self._pending.append(owner)
        elif isinstance(value, types.ModuleType):
            self._visit_module(value)
        elif isinstance(value, type):
            self._visit_class(value, constructs=True)
        elif isinstance(value, jax.tree_util.PyTreeDef):
            node = value.node_data()
            self._pending += [*value.children(), node and node[1]]
            if node:
                self._visit_class(node[0], constructs=False)
        elif isinstance(value, weakref.ref):
            self._watch(value)
        elif isinstance(value, property):
            self._pending.append(value.fget)
        elif isinstance(value, staticmethod | classmethod):
            self._pending.append(value.__func__)
        elif isinstance(value, functools.cached_property):
            self._pending.append(value.func)
        elif isinstance(value, functools._lru_cache_wrapper):
            self._pending.append(value.__wrapped__)
            self._watch(lambda: value.cache_info().currsize)
        elif type(value).__module__ not in ("inspect", "logging", "typing"):
            self._visit_instance(value)

    def _visit_function(self, function: Any) -> None:
        scope = function.__globals__
        cells = [cell for cell in function.__closure__ or () if cell != types.CellType()]
        if _is_library(scope.get("__name__")):
            self._pending += [cell.cell_contents for cell in cells]  # No user can rebind these.
            self.complete &= function.__name__ not in _IMPURE
            return
        for cell in cells:
            self._watch(getattr, cell, "cell_contents")
        for name in ("__code__", "__defaults__", "__kwdefaults__"):
            if getattr(function, name) is not None:
                self._watch(getattr, function, name)
        if vars(function):
            self._watch_named(function)
        names = _names_in(function.__code__)
        self._attributes |= names.attributes | (names.globals & _REFLECTIVE)
        for name in names.globals:
            self._watch(scope.get, name, _ABSENT)
            self.complete &= name in scope or name not in _IMPURE
        for name in names.imports:
            self.complete &= name in sys.modules  # Or the import is relative.
            self._watch(sys.modules.get, name)

    def _visit_module(self, module: types.ModuleType) -> None:
        if module.__name__.startswith("numpy.random"):
            self.complete = False
        elif _is_library(module.__name__):
            self._libraries.append(module)
        else:
            self._watch_named(module)
            self._pending.append(vars(module).get("__getattr__"))

    def _visit_class(self, cls: type, constructs: bool) -> None:
        for base in cls.__mro__:
            self.complete &= not str(base.__module__).startswith("numpy.random")
            if _is_library(base.__module__) or (id(base) in self._namespaces and not constructs):
                continue
            self._watch_named(base)
            # Python and libraries call these without naming them in any code that is followed.
            for name, member in vars(base).items():
                special = name.startswith(("__", "tree_")) or not _is_plain(cls)
                method = isinstance(member, types.FunctionType | classmethod | staticmethod)
                if special and method and (constructs or name not in _CONSTRUCTORS):
                    self._watch(vars(base).get, name)
            self.complete &= not (constructs and base.__flags__ & _IMMUTABLE_TYPE)

    def _visit_instance(self, value: Any) -> None:
        cls = type(value)
        self.has_data |= cls is not tuple
        self._visit_class(cls, constructs=False)
        if isinstance(value, tuple | frozenset):
            self._pending.extend(value)
        elif isinstance(value, _SEQUENCES):
            self._watch_items(value)
        elif isinstance(value, dict | types.MappingProxyType):
            self._watch_items(value.keys())
            self._watch_items(value.values())
        elif isinstance(value, functools.partial):
            self._pending += [value.func, value.args, value.keywords]
        elif _hides_state(cls):
            self.complete = False
        else:
            for slot in _slots(cls):
                if slot.__name__ != "__dict__":
                    self._watch(_read_slot, slot, value)
        if cls.__dictoffset__:
            self.readers.append(functools.partial(vars, value))
            if _is_plain(cls):
                self._watch_named(value)
            else:
                self._watch_items(vars(value).keys())
                self._watch_items(vars(value).values())


def _is_plain(cls: type) -> bool:
    """Whether no library has a part in the class, and so might read attributes of its own."""
    harmless = ("builtins", "abc", "typing", "types")
    bases = (base.__module__ for base in cls.__mro__ if base.__module__ not in harmless)
    return not any(map(_is_library, bases)) and not jax.tree_util.is_tree_node(cls)
