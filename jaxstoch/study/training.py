"""An objective that is reached in rounds, and its traced form."""

import inspect
from collections.abc import Callable
from typing import Any, NamedTuple, cast

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxstoch.core import checks, sampling
from jaxstoch.core.pytree import Node, PyTree, is_traced, static
from jaxstoch.host.metrics import blank
from jaxstoch.problem import models, tracing
from jaxstoch.problem.held import Held
from jaxstoch.problem.layout import Layout
from jaxstoch.problem.objective import (
    Choices,
    as_constants,
)
from jaxstoch.problem.returns import as_values, explaining_trace_errors
from jaxstoch.problem.senses import read_maximize
from jaxstoch.problem.static_arguments import restore, traceable
from jaxstoch.problem.tracing import TracedFunction
from jaxstoch.study.limits import MAX_CURVE, MAX_ROUNDS
from jaxstoch.study.stopping import FACTOR, rungs_for

_CURE = "sweep one plain function, as Objective(f, host=True)"


class Training(Node):
    """An objective that improves round by round, so that `sweep` can stop the worse trials early.

    It is swept by successive halving (Jamieson and Talwalkar 2016; Li et al. 2018). At each rung
    the better trials go on from their carries, packed into a smaller batch. The winner has had
    every round. Both functions also get the `args` of the sweep, if they take them.

    Args:
        init: `init(key, params)` returns a carry: any pytree, such as a model and its optimizer.
        advance: `advance(carry, params)` does one round, and returns the next carry and the value.
        rounds: How many rounds make a whole training.
        factor: One in this many trials goes on at a rung, to this many times the rounds.
        min_rounds: The rounds that every trial gets at least. By default, a ninth.
        has_aux: `advance` returns `(carry, (value, aux))`. A trial keeps its last `aux`.
        maximize: Seek the highest value. With several objectives, it may have a flag for each.
        objectives: The value is a tuple or a vector of so many. The trials that the fewest others
            dominate then go on.

    Examples:
        >>> def advance(w, p):
        ...     w -= p["rate"] * 2 * w
        ...     return w, w**2
        >>> f = js.Training(lambda key, p: 1.0, advance, rounds=9)
        >>> space, search = {"rate": js.Real(0, 1)}, js.QuasiRandomSearch()
        >>> result = js.sweep(jax.random.key(0), f, space, search, trials=9, parallel=9)
        >>> sorted(result.trials.rounds.tolist())
        [1, 1, 1, 1, 1, 1, 3, 3, 9]
    """

    init: Callable[..., Any] = static()
    advance: Callable[..., Any] = static()
    rounds: int = static(27)
    factor: int = static(FACTOR)
    min_rounds: int | None = static(None)
    has_aux: bool = static(False)
    maximize: bool | tuple[bool, ...] = static(False)
    objectives: int = static(1)

    def __post_init__(self) -> None:
        for name, form in (("init", "key, params"), ("advance", "carry, params")):
            if not callable(getattr(self, name)):
                raise TypeError(
                    f"{name} must be a function of ({form}), got {getattr(self, name)!r}."
                )
        checks.size("rounds", self.rounds or 0)
        checks.size("factor", self.factor or 0, at_least=2)
        checks.size("min_rounds", self.min_rounds)
        checks.flag("has_aux", self.has_aux)
        object.__setattr__(self, "maximize", read_maximize(self.maximize, self.objectives))
        if self.rounds > MAX_ROUNDS:
            raise ValueError(
                f"rounds must be at most {MAX_ROUNDS:,}, got {self.rounds:,}. Take many steps in "
                "each round."
            )
        if (self.min_rounds or 1) > self.rounds:
            raise ValueError(
                f"min_rounds must be at most rounds={self.rounds}, got {self.min_rounds}."
            )

    @property
    def rungs(self) -> tuple[int, ...]:
        """The rounds after which trials are compared."""
        return rungs_for(self.rounds, self.factor, self.min_rounds)


class Trained(NamedTuple):
    """A batch of trials after some rounds."""

    carries: PyTree
    values: Array
    aux: PyTree
    curves: Array
    """The value after each round; NaN for the rounds that this call did not run."""


class TracedTraining(Node):
    """A `Training` as it was at one call, for one combination of the static choices."""

    init: TracedFunction
    advance: TracedFunction
    args: tuple[Any, ...]
    options: Any
    held: Held
    length: int = static()
    """The length of a curve; 0 if none is kept."""

    @classmethod
    def of(
        cls, f: Training, args: Any, layout: Layout, choices: Choices, held: Held
    ) -> "TracedTraining":
        given = traceable(args), as_constants(layout, choices), held
        key = jax.eval_shape(lambda: sampling.from_words(jnp.zeros(2, np.uint32)))
        x = jax.ShapeDtypeStruct((layout.size,), layout.dtype)
        how = (layout, choices, f.has_aux, f.objectives)
        init = tracing.current(f.init, _init, how, given, lambda: (key, x, *given)).function
        carry = jax.eval_shape(lambda init, *inputs: init(*inputs), init, key, x, *given)
        leaves, structure = jax.tree.flatten(carry)
        how_advanced = *how, structure, *((leaf.shape, leaf.dtype) for leaf in leaves)
        advance = tracing.current(
            f.advance, _advance, how_advanced, given, lambda: (carry, x, *given)
        )
        if is_traced(advance.function):
            together = tracing.current(
                cast(Any, f), _first_round, how, given, lambda: (key, x, *given)
            )
            _refuse_leaks(advance.function, together.function)
        return cls(init, advance.function, *given, f.rounds * (f.rounds <= MAX_CURVE))

    @property
    def _inputs(self) -> tuple[Any, ...]:
        return self.args, self.options, self.held

    def begin(self, keys: Array, x: Array) -> PyTree:
        """The first carries of some trials."""
        return jax.vmap(lambda key, x: self.init(key, x, *self._inputs))(keys, x)

    def run(self, carries: PyTree, x: Array, rounds: Array) -> "Trained":
        """Advance some trials from round `rounds[0]` to round `rounds[1]`."""
        advance = jax.vmap(lambda carry, x: self.advance(carry, x, *self._inputs))

        def one(done: Array, now: Trained) -> Trained:
            carries, values, aux = advance(now.carries, x)
            return Trained(
                carries,
                values,
                aux,
                now.curves.at[:, done].set(values) if self.length else now.curves,
            )

        blanks = jax.tree.map(blank, jax.eval_shape(advance, carries, x)[1:])
        curves = jnp.full((len(x), self.length, *blanks[0].shape[1:]), np.nan, x.dtype)
        first = Trained(carries, *blanks, curves)  # type: ignore[call-arg]
        return lax.fori_loop(rounds[0], rounds[1], one, first)


def _refuse_leaks(advance: TracedFunction, together: TracedFunction) -> None:
    """`advance` may read values that are traced around the sweep, but none that `init` traced.

    When the two are traced `together`, only those of the first kind are read from outside.
    """
    from_outside = set(map(id, jax.tree.leaves(together)))
    if any(is_traced(a) and id(a) not in from_outside for a in jax.tree.leaves(advance)):
        raise TypeError(
            "init must keep what differs between trials in the arrays of the carry, but advance "
            "calls a function that init made around such a value, as optax.adam(params['rate']) "
            "is. Write optax.inject_hyperparams(optax.adam)(learning_rate=params['rate']), or make "
            "the function in advance, which also gets params."
        )


def _apply(
    name: str, fn: Any, layout: Layout, first: Any, x: Array, args: Any, options: Any, held: Held
) -> Any:
    """Call `init` or `advance` at a flat point, with the `args` only if it takes them."""
    params, args = layout.decode(x, held, restore(options)), restore(args)
    try:
        inspect.signature(fn).bind(first, params, *args)
    except TypeError:
        args = ()
    except ValueError:  # No signature to read.
        pass
    with explaining_trace_errors(name, layout, _CURE):
        return fn(first, params, *args)


def _strongly_typed(carry: PyTree) -> PyTree:
    """Packed, and without weak types, which a loop would change."""
    arrays = jax.tree.map(jnp.asarray, models.pack(carry))
    return jax.tree.map(lambda a: a.astype(a.dtype) if jax.typeof(a).weak_type else a, arrays)


def _init(fn: Any, how: Any, key: Array, *rest: Any) -> PyTree:
    return _strongly_typed(_apply("init", fn, how[0], key, *rest))


def _advance(fn: Any, how: Any, carry: PyTree, *rest: Any) -> tuple[PyTree, Array, PyTree]:
    returned = _apply("advance", fn, how[0], models.unpack(carry), *rest)
    value: Any = returned[1] if _is_pair(returned) else None
    aux = None
    if has_aux := how[2]:
        value, aux = value if _is_pair(value) else (None, None)
    if value is not None and (objectives := how[3]) > 1:
        value = as_values(value, (), how[0].dtype, objectives)
    elif value is None or not jnp.isscalar(value) or jnp.iscomplexobj(value):
        form = "(carry, (value, aux))" if has_aux else "(carry, value)"
        raise TypeError(
            f"advance must return {form}, as has_aux={has_aux} says, with a real scalar value; got "
            f"{returned!r}."
        )
    following = _strongly_typed(returned[0])
    before, after = (
        jax.tree.map(lambda a: f"{a.dtype}{list(a.shape)}", c) for c in (carry, following)
    )
    if jax.tree.flatten(before) != jax.tree.flatten(after):
        raise TypeError(
            f"advance must keep the form of the carry from init, {before}; got {after}."
        )
    return following, jnp.asarray(value).astype(how[0].dtype), _strongly_typed(aux)


def _is_pair(returned: Any) -> bool:
    return isinstance(returned, tuple | list) and len(returned) == 2


def _first_round(f: Any, how: Any, key: Array, *rest: Any) -> tuple[PyTree, Array, PyTree]:
    return _advance(f.advance, how, _init(f.init, how, key, *rest), *rest)
