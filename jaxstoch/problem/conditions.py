"""Which parameters are active at a point: their `when`, and the options that they lie in.

A `when` is any Python. It is called on a view of `params` that notes what it reads, once for each
way through it. If it reads only options and whole numbers, its answers make a table, which programs
look up. So it may compare strings and say `and` or `in`, under `jit` too.
"""

import dataclasses
import functools
import graphlib
import math
from collections.abc import Callable, Iterator, Mapping
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from jaxstoch.core.arrays import AnyArray, compiled, in_numpy, is_numpy, xp
from jaxstoch.core.pytree import PyTree, is_traced
from jaxstoch.problem import nesting
from jaxstoch.problem.domains import Choice, Integer
from jaxstoch.problem.leaves import Leaf
from jaxstoch.problem.returns import UNTRACEABLE
from jaxstoch.problem.static_arguments import Constant, restore

_MOST_LEVELS, _MOST_CASES = 1024, 200_000
"""A table lists at most this many values of an `Integer`, and this many combinations."""
_SAMPLES = 17
"""The values at which a leaf that cannot be listed is tried."""

Read = Callable[[Leaf], Any]


@dataclasses.dataclass(frozen=True, eq=False)
class Rule:
    """When one leaf is active.

    That is where its condition holds whatever the inactive ones among its parents were, so a chain
    of conditions need not repeat the earlier links.
    """

    leaf: int
    parents: tuple[int, ...]
    table: np.ndarray
    """An axis for each parent: its levels, and then one more for "inactive"."""
    test: Callable[[Read], Any] | None = None
    """In place of the table, if a parent has too many values to list."""
    identity: Any = None

    @classmethod
    def listing(cls, leaf: int, parents: tuple[int, ...], table: np.ndarray) -> "Rule":
        """A rule from a table that lacks the level "inactive" on each axis."""
        for axis in range(table.ndim):
            table = np.concatenate([table, table.all(axis, keepdims=True)], axis)
        return cls(leaf, parents, table)


class Conditions:
    """The rules of a layout, with every parent before its children."""

    def __init__(self, leaves: tuple[Leaf, ...], rules: list[Rule], defaults: np.ndarray) -> None:
        self.leaves, self.rules = leaves, rules
        self.defaults = defaults
        """The flat coordinates that inactive leaves take."""
        self.owners = np.repeat(np.arange(len(leaves)), [leaf.size for leaf in leaves])
        """For each flat coordinate, its leaf."""
        tables = ((r.leaf, r.parents, r.table.tobytes(), r.identity) for r in rules)
        self._identity = defaults.tobytes(), *tables

    def __hash__(self) -> int:
        return hash(self._identity)

    def __eq__(self, other: object) -> bool:
        return isinstance(other, Conditions) and other._identity == self._identity

    def active(self, x: AnyArray) -> AnyArray:
        """For flat points, a flag for each leaf."""
        flags = [xp.ones(x.shape[:-1], bool)] * len(self.leaves)

        @functools.cache
        def place(parent: int) -> AnyArray:
            leaf = self.leaves[parent]
            return xp.where(flags[parent], level(leaf, x), levels(leaf))

        for rule in self.rules:
            if rule.test is not None:
                flags[rule.leaf] = self._tested(rule, x, xp.stack(flags, axis=-1))
            elif rule.parents:
                flags[rule.leaf] = xp.asarray(rule.table)[tuple(map(place, rule.parents))]
            else:
                flags[rule.leaf] = flags[rule.leaf] & bool(rule.table)
        return xp.stack(flags, axis=-1)

    def settled(self, x: AnyArray) -> AnyArray:
        """The flat points with each inactive leaf at its default."""
        defaults = xp.broadcast_to(self.defaults.astype(x.dtype), x.shape)
        return xp.where(self.active(x)[..., self.owners], x, defaults)

    def _tested(self, rule: Rule, x: AnyArray, flags: AnyArray) -> AnyArray:
        """Apply `rule.test`. Inactive parents are tried at their defaults and at both ends."""
        test: Any = rule.test
        known, rows = flags[..., self.owners].reshape(-1, x.shape[-1]), x.reshape(-1, x.shape[-1])
        ends = np.tile(self.defaults, (3, 1))
        for leaf in (self.leaves[i] for i in rule.parents if self.leaves[i].domain):
            ends[1:, leaf.part] = _samples(leaf)[[0, -1]]
        ends = ends if {r.leaf for r in self.rules} & set(rule.parents) else ends[:1]
        rows = xp.concatenate([xp.where(known, rows, end.astype(x.dtype)[None]) for end in ends])

        def on_host(rows: np.ndarray) -> np.ndarray:
            with compiled(), jax.ensure_compile_time_eval():
                return np.array([_truth(test(_reader(row))) for row in np.asarray(rows)], bool)

        def traced(row: AnyArray) -> AnyArray:
            def read(leaf: Leaf) -> Any:
                if leaf.indexed:
                    raise _Unread(leaf)
                return leaf.decode(row[leaf.part])

            return jnp.asarray(test(read), bool).reshape(())

        if is_numpy() or not is_traced(rows):
            found: Any = on_host(rows)
        else:
            rows = jax.lax.stop_gradient(rows)
            try:
                found = jax.vmap(traced)(rows)
            except (*UNTRACEABLE, _Unread):
                form = jax.ShapeDtypeStruct(rows.shape[:1], bool)
                found = jax.pure_callback(on_host, form, rows, vmap_method="sequential")
        return found.reshape(len(ends), *x.shape[:-1]).all(axis=0)


def levels(leaf: Leaf) -> int:
    """How many values a leaf has, if they can be listed; else 0."""
    domain = leaf.domain
    if isinstance(domain, Choice):
        return domain.size
    if isinstance(domain, Integer) and not domain.shape and domain.high - domain.low < _MOST_LEVELS:
        return int(domain.high - domain.low + 1)
    return 0


def level(leaf: Leaf, x: AnyArray) -> AnyArray:
    """The index of a leaf's value among its `levels`, at flat points."""
    domain: Any = leaf.domain
    if isinstance(domain, Choice):
        return xp.argmax(x[..., leaf.part], axis=-1).astype(np.int32)
    position = x[..., leaf.where[0]]
    whole = xp.round(xp.exp(position) if domain.log else position).astype(np.int32)
    return xp.clip(whole, domain.low, domain.high) - domain.low


def read(
    given: list[Any], leaves: tuple[Leaf, ...], paths: list[nesting.Path], outline: PyTree
) -> Conditions:
    """The conditions of some leaves, which `outline` holds where `params` has their values."""
    numbers, rules = {path: i for i, path in enumerate(paths)}, {}
    names = [f"params{jax.tree_util.keystr(path)}" for path in paths]
    defaults = np.zeros(leaves[-1].where[1])
    for i, (domain, leaf) in enumerate(zip(given, leaves, strict=True)):
        within = [(leaves[numbers[path]], label) for path, label in nesting.enclosing(paths[i])]
        if within or getattr(domain, "when", None):
            if is_traced(domain.start):
                raise TypeError(f"{names[i]} has a condition, so its start must be a plain value.")
            defaults[leaf.part] = default(domain)
            rules[i] = _rule(i, leaves, _test(domain.when, within, outline), domain.when, names[i])
            if within and rules[i].test is None:  # The only option, of a choice that is inactive.
                axis = rules[i].parents.index(leaves.index(within[-1][0]))
                rules[i].table[(slice(None),) * axis + (-1,)] = False
    try:
        order = list(
            graphlib.TopologicalSorter({i: r.parents for i, r in rules.items()}).static_order()
        )
    except graphlib.CycleError as error:
        circle = ", which reads ".join(names[i] for i in error.args[1][-2::-1])
        raise ValueError(
            f"when goes round in a circle: that of {names[error.args[1][-1]]} reads {circle}. Make "
            "one of them unconditional."
        ) from None
    return Conditions(leaves, [rules[i] for i in order if i in rules], defaults)


def default(domain: Any) -> np.ndarray:
    """The coordinates of an inactive leaf: its start, else its middle or its first option."""
    if isinstance(domain, Choice) and domain.start is None:
        return 0.25 + 0.5 * (np.arange(domain.size) == 0)
    return domain.first()


def _test(when: Any, within: list[tuple[Leaf, str]], outline: PyTree) -> Callable[[Read], Any]:
    def test(read: Read) -> Any:
        chosen = all(read(choice) == label for choice, label in within)
        return chosen and (when is None or when(_opened(outline, read)))

    return test


def _rule(number: int, leaves: tuple[Leaf, ...], test: Any, when: Any, name: str) -> Rule:
    try:
        with jax.ensure_compile_time_eval():
            cases = list(_cases(test))
    except Exception as error:
        raise ValueError(
            f"when of {name} must take params and return True or False, but gave "
            f"{type(error).__name__}: {error}"
        ) from error
    parents = sorted({leaf for case, _ in cases for leaf in case}, key=leaves.index)
    numbers, sizes = tuple(map(leaves.index, parents)), [levels(leaf) for leaf in parents]
    if not 0 < math.prod(sizes) <= _MOST_CASES:
        return Rule(number, numbers, np.array([answer for _, answer in cases]), test, when)
    table = np.zeros(sizes, bool)
    for case, answer in cases:
        table[tuple(case.get(leaf, slice(None)) for leaf in parents)] = answer
    return Rule.listing(number, numbers, table)


class _Unread(BaseException):
    """A condition reads a leaf that has no value yet. No `except Exception` of its own stops it."""


def _cases(test: Callable[[Read], Any]) -> Iterator[tuple[dict[Leaf, int], bool]]:
    """Each way through a condition: which sample of each leaf it read, and its answer."""
    waiting, values, count = [dict[Leaf, int]()], dict[Leaf, list[Any]](), 0
    while waiting:
        case = waiting.pop()

        def read(leaf: Leaf, case: dict[Leaf, int] = case) -> Any:
            if leaf not in case:
                raise _Unread(leaf)
            return values[leaf][case[leaf]]

        try:
            answer = test(read)
        except _Unread as unread:
            (leaf,) = unread.args
            if leaf not in values:
                values[leaf] = _values(leaf)
            size = len(values[leaf])
            # Beyond the limit there is no table, and one way on shows what else is read.
            size = size if count * size < _MOST_CASES else 1
            waiting += [case | {leaf: i} for i in range(size)]
            count += size
        else:
            yield case, _truth(answer)


def _truth(answer: Any) -> bool:
    if type(answer) is int and answer < 0:
        raise TypeError(f"it returned {answer}, as ~ does for a Python bool. Write `not`.")
    if getattr(answer, "size", 1) != 1:
        raise TypeError(f"it returned {answer!r}.")
    return bool(answer)


def _samples(leaf: Leaf) -> np.ndarray:
    """Rows of coordinates from one end of a range to the other; of a `Choice`, its two ends."""
    domain = leaf.domain
    if isinstance(domain, Choice):
        return 1.0 * (np.array([[0], [domain.size - 1]]) == np.arange(domain.size))
    ends = domain.box() if domain else (-1.0, 1.0)
    return np.repeat(np.linspace(*ends, _SAMPLES)[:, None], leaf.size, axis=1)


def _values(leaf: Leaf) -> list[Any]:
    domain: Any = leaf.domain
    if isinstance(domain, Choice):
        return list(map(_as_read, domain.options))
    if levels(leaf):
        return list(np.arange(domain.low, domain.high + 1))
    return [_value(leaf, part) for part in _samples(leaf)]


def _reader(row: np.ndarray) -> Read:
    return lambda leaf: _value(leaf, row[leaf.part])


def _value(leaf: Leaf, part: np.ndarray) -> Any:
    if isinstance(leaf.domain, Choice):
        return _as_read(leaf.domain.options[np.argmax(part)])
    with in_numpy():
        return np.asarray(leaf.decode(part.astype(np.finfo(leaf.dtype).dtype)))[()]


def _as_read(option: Any) -> Any:
    """Numbers as NumPy's, whose comparisons take both `not` and `~`."""
    return np.asarray(option)[()] if type(option) in (int, float) else option


def _opened(node: Any, read: Read) -> Any:
    """A part of the outline as the objective gets it, with each leaf read when it is reached."""
    if isinstance(node, Leaf):
        return read(node)
    if nesting.is_nest(node):
        return _opened(node.options[read(node.choice)], read)
    if isinstance(node, Constant) or jax.tree_util.all_leaves([node]) or node is None:
        return restore(node)
    return (_MappingView if isinstance(node, Mapping) else _View)(node, read)


class _View:
    def __init__(self, node: Any, read: Read) -> None:
        self._node, self._read = node, read

    def __getitem__(self, key: Any) -> Any:
        return _opened(self._node[key], self._read)

    def __getattr__(self, name: str) -> Any:
        own = getattr(type(self._node), name, None)
        if isinstance(own, property) or callable(own):
            return own.__get__(self)
        return _opened(getattr(self._node, name), self._read)

    def __len__(self) -> int:
        return len(self._node)

    def __iter__(self) -> Iterator[Any]:
        return (_opened(part, self._read) for part in self._node)


class _MappingView(_View, Mapping[Any, Any]):
    pass
