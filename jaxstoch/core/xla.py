"""Every private, experimental or version-bound use of JAX, and the tuning for XLA's CPU backend.

Each feature is looked up when it is used. Where JAX lacks it, a fallback gives the same results
more slowly.
"""

import contextlib
import enum
import functools
import importlib
import inspect
import math
import re
import threading
import weakref
from collections.abc import Callable, Hashable
from typing import Any, NamedTuple, TypeVar

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jax.typing import ArrayLike

T = TypeVar("T")
Function = TypeVar("Function", bound=Callable[..., Any])


@functools.cache
def _find(module: str, name: str) -> Any:
    """`module.name`, or `None` if this version of JAX has no such thing."""
    try:
        return getattr(importlib.import_module(module), name, None)
    except ImportError:
        return None


# Importing this adds a setting to the key of every `jit`, so it must not wait for the first trace.
_find("jax.extend.core", "Jaxpr")


def is_tracer(value: Any) -> bool:
    """Whether `value` stands for an array whose entries cannot be read."""
    if tracer := _find("jax.core", "Tracer"):
        return isinstance(value, tracer)
    return any(cls.__name__ == "Tracer" for cls in type(value).__mro__)


def under_trace(*, if_unknown: bool = True) -> bool:
    """Whether the caller is inside `jit`, `vmap`, `scan` or another transformation."""
    find_top_trace = _find("jax.extend.core", "find_top_trace")
    return type(find_top_trace(())).__name__ != "EvalTrace" if find_top_trace else if_unknown


def _fast_compile() -> dict[str, Any]:
    old = getattr(jax, "__version_info__", (1,)) < (0, 11)
    return {"compiler_options": {"xla_cpu_use_fusion_emitters": False}} if old else {}


FAST_COMPILE = _fast_compile()
"""Options of `jax.jit` for XLA's older CPU code generator, which JAX 0.10 still has. It compiles
in a third of the time, and its large kernels are slower."""


class Effort(enum.IntEnum):
    """How hard XLA's CPU compiler works. Most programs of a small search hardly run at all."""

    LEAST = 0
    """Without LLVM's passes, which halves the time to compile. It rounds differently."""
    QUICK = 1
    """`FAST_COMPILE`."""
    FULL = 2


def at_each_effort(fn: Callable[..., Any], **options: Any) -> dict[Effort, Any]:
    """`jax.jit(fn, **options)`, for each effort."""
    quick = FAST_COMPILE.get("compiler_options", {})
    chosen: Any = quick | {"xla_backend_optimization_level": 0}, quick, {}
    return {each: jax.jit(fn, **options, compiler_options=chosen[each] or None) for each in Effort}


def compile_in_background(program: Any, *args: Any) -> None:
    """Begin to compile a jitted program, so that a call with such arguments need only wait."""
    if jax.config.jax_disable_jit:  # type: ignore[attr-defined]
        return
    lowered, context = program.lower(*args), trace_context()

    def run() -> None:
        # JAX would file the result under this thread's settings. The call meets any error again.
        if trace_context() == context:
            with contextlib.suppress(Exception):
                lowered.compile()

    threading.Thread(target=run, name="jaxstoch-compiler").start()


def _unchecked() -> dict[str, Any]:
    helper = _find("jax._src.numpy.array_methods", "_IndexUpdateRef")
    known = helper and "wrap_negative_indices" in inspect.signature(helper.get).parameters
    return {"mode": "promise_in_bounds"} | ({"wrap_negative_indices": False} if known else {})


UNCHECKED = _unchecked()
"""Options of `.at[index]`, for an index that is known to be in range."""


def at_least(x: Array, low: ArrayLike) -> Array:
    """`maximum` in one instruction of a CPU, not five: it gives `low` if either is NaN."""
    return jnp.where(x > low, x, low)


def at_most(x: Array, high: ArrayLike) -> Array:
    """Likewise for `minimum`."""
    return jnp.where(x < high, x, high)


def no_inline(fn: Callable[..., T]) -> Callable[..., T]:
    """Compile `fn`, a function of arrays, as a unit on CPU.

    XLA otherwise copies cheap arithmetic into each of its users and runs it in their loop order,
    where short rows defeat vectorization. `lax.optimization_barrier` is dropped before fusion on
    the CPU backend of JAX 0.10; a call that may not be inlined is not.
    """
    compiled = jax.jit(fn)

    def as_a_call(*args: Any) -> T:
        if annotate := _find("jax.experimental.xla_metadata", "set_xla_metadata"):
            return annotate(compiled(*args), inlineable="false")
        return lax.optimization_barrier(compiled(*args))

    return for_cpu(as_a_call, compiled)


def for_cpu(special: Callable[..., T], plain: Callable[..., T]) -> Callable[..., T]:
    """`special` on a CPU, and the equivalent `plain` elsewhere. A CPU alone traces just one."""
    return lambda *args: (
        special(*args) if on_cpu() else lax.platform_dependent(*args, cpu=special, default=plain)
    )


JOINS_KERNELS = getattr(jax, "__version_info__", (0,)) >= (0, 12)
"""Whether XLA's CPU compiler makes one kernel of a whole loop over small arrays. Calling some
dozens of kernels a step takes five times as long as their arithmetic."""


def in_separate_kernels(count: Array) -> Array:
    """`count`, by way of a sort, which keeps XLA from making one kernel of the loop around it.

    The loops within then compile side by side, in two thirds of the time on two cores.
    """
    return lax.sort(jnp.stack([count, count]))[0] if JOINS_KERNELS and on_cpu() else count


def calls_libraries(program: Any, *args: Any) -> bool:
    """Whether XLA leaves some operation of a jitted program to a library, which no kernel calls."""
    return not reads_jaxprs() or _calls_libraries(program.trace(*args).jaxpr)


_LIBRARIES = "cholesky conv_general_dilated eigh fft lu qr sort svd triangular_solve"
_LIBRARY_SIZE = 4096
"""A reduction of this many numbers goes to one too."""


def _calls_libraries(jaxpr: Any) -> bool:
    for equation in getattr(jaxpr, "jaxpr", jaxpr).eqns:
        name, shapes = equation.primitive.name, [atom.aval.shape for atom in equation.invars]
        if name.startswith("reduce_"):
            found = math.prod(shapes[0]) >= _LIBRARY_SIZE
        elif name == "dot_general":  # Of two matrices.
            found = all(sum(length > 1 for length in shape) > 1 for shape in shapes)
        elif name.startswith("scatter"):  # At several places.
            found = math.prod(shapes[1][:-1]) > 1
        else:
            found = name in _LIBRARIES.split() and math.prod(shapes[0]) > 2
        bodies = filter(is_jaxpr, jax.tree.leaves(list(equation.params.values())))
        if found or any(map(_calls_libraries, bodies)):
            return True
    return False


def with_batched_form(alone: Function, batched: Function) -> Function:
    """`alone`, but under `vmap` the equivalent `batched`. It has no reverse derivative."""

    def rule(count: int, mapped: list[bool], *args: Array) -> tuple[Array, bool]:
        return jax.vmap(batched, [0 if each else None for each in mapped])(*args), True

    return with_batching_rule(alone, rule)


def with_batching_rule(alone: Function, rule: Callable[..., Any]) -> Function:
    """`alone`, but under `vmap` `rule(count, mapped, *args)`, which says what it mapped."""

    def call(*args: Any) -> Any:
        if not (custom_vmap := _find("jax.custom_batching", "custom_vmap")):
            return alone(*args)
        function = custom_vmap(lambda *args: alone(*args))
        function.def_vmap(rule)
        return function(*args)

    return call  # type: ignore[return-value]


def refuse_when_used(tangent: Array, message: str) -> Array:
    """`tangent`, which raises a `TypeError` if it is computed or transposed, and not if dropped."""
    if primitive := _refusal():
        return primitive.bind(tangent, message=message)
    raise TypeError(message)


@functools.cache
def _refusal() -> Any:
    parts = (
        _find("jax.extend.core", "Primitive"),
        _find("jax.interpreters.ad", "deflinear2"),
        _find("jax.interpreters.batching", "primitive_batchers"),
        _find("jax.interpreters.mlir", "register_lowering"),
    )
    if any(part is None for part in parts):
        return None
    new_primitive, define_linear, batchers, register_lowering = parts

    def refuse(*_: Any, message: str) -> None:
        raise TypeError(message)

    primitive = new_primitive("refuse_when_used")
    primitive.def_abstract_eval(lambda form, message: form)
    primitive.def_impl(refuse)
    define_linear(primitive, refuse)
    register_lowering(primitive, refuse)
    batchers[primitive] = lambda args, axes, **params: (primitive.bind(*args, **params), axes[0])
    return primitive


def jit_blocking(fn: Function, **options: Any) -> Function:
    """`jax.jit`, for a short function whose result the host is about to wait for.

    JAX hands a CPU program to another thread, and the two wake-ups can take longer than a step.
    It runs in the caller's thread only if it holds a callback, so this holds one, never called.
    JAX's persistent cache refuses such a program, so there is none while that is on.
    """
    compiled = jax.jit(fn, **options)

    @functools.partial(jax.jit, **options)
    def in_this_thread(*args: Any) -> tuple[Any, Array]:
        zero = np.int32(0)
        unused = lax.cond(False, lambda: jax.pure_callback(np.int32, zero), lambda: zero)
        return fn(*args), unused

    @functools.wraps(fn)
    def call(*args: Any) -> Any:
        cached = jax.config.jax_compilation_cache_dir  # type: ignore[attr-defined]
        return (
            compiled(*args) if cached or under_trace() or not on_cpu() else in_this_thread(*args)[0]
        )

    return call  # type: ignore[return-value]


@functools.cache
def on_cpu() -> bool:
    """Whether JAX's default device is a CPU."""
    return jax.default_backend() == "cpu"


def on_one_cpu() -> bool:
    """Whether that CPU is the only device, so that no traced array can be spread over several."""
    return on_cpu() and jax.device_count() == 1


def stream(number: int) -> contextlib.AbstractContextManager[Any]:
    """Programs that one thread dispatches wait for each other, unless their streams differ."""
    return (_find("jaxlib.xla_client", "execution_stream_id") or contextlib.nullcontext)(number)


LAPACK_MAY_DEADLOCK = getattr(jax, "__version_info__", (0,)) < (0, 12)
_calls: weakref.WeakKeyDictionary[Any, set[str]] = weakref.WeakKeyDictionary()


def may_block_threads(program: Any, *args: Any, callbacks: bool = True) -> bool:
    """Whether a jitted program calls code that may hold one of XLA's threads to wait for others.

    LAPACK and FFTs do, and one such program on every thread would wait for ever. So may any
    program that cannot be read. `callbacks` count too, as the user's Python need not be
    thread-safe.
    """
    if not hasattr(program, "trace"):
        return True
    traced = program.trace(*args)
    if traced.jaxpr not in _calls:
        text = traced.lower().as_text()
        found = re.findall(r"stablehlo\.(fft|custom_call @(?!Sharding)\w*)", text)
        _calls[traced.jaxpr] = set(found) if "stablehlo." in text else {"unknown"}
    return any(callbacks or "callback" not in call for call in _calls[traced.jaxpr])


def is_committed(value: Any) -> bool:
    """Whether `value` is an array that was put on certain devices."""
    return isinstance(value, Array) and not is_tracer(value) and value.committed


def committed_device(tree: Any) -> Any:
    """The one device on which the arrays of a pytree were put, if there is one."""
    found = {d for leaf in jax.tree.leaves(tree) if is_committed(leaf) for d in leaf.devices()}
    return found.pop() if len(found) == 1 else None


def is_host_array(value: Any) -> bool:
    """Whether `value` is a NumPy array, or the wrapper in which a jaxpr holds one."""
    return isinstance(value, np.ndarray) or type(value).__name__ == "TypedNdArray"


def is_pytree_class(cls: type) -> bool:
    """Whether JAX may look inside the instances of a class."""
    registry = _find("jax._src.tree_util", "_registry")
    return registry is None or cls in registry


def trace_context() -> Hashable:
    """The settings of JAX on which a trace depends."""
    if context := _find("jax._src.config", "trace_context"):
        return context()
    return tuple(map(repr, jax.config.values.values()))


# Jaxprs, JAX's traced programs. Where they cannot be read, a function that may have changed is
# compiled again.


def reads_jaxprs() -> bool:
    """Whether the functions below can be used."""
    return all(_find("jax.extend.core", name) for name in _JAXPR_PARTS)


_JAXPR_PARTS = "Jaxpr", "ClosedJaxpr", "JaxprEqn", "Var", "Literal", "jaxpr_as_fun"


def _part(name: str) -> Any:
    return _find("jax.extend.core", name)


def is_jaxpr(value: Any) -> bool:
    return isinstance(value, _part("Jaxpr") | _part("ClosedJaxpr"))


def run_jaxpr(jaxpr: Any, *inputs: Any) -> list[Any]:
    """The outputs of a jaxpr that has no constants."""
    return _part("jaxpr_as_fun")(_part("ClosedJaxpr")(jaxpr, []))(*inputs)


def hoist_constants(closed: Any, scalars: bool) -> tuple[Any, list[Any], list[np.ndarray]]:
    """A jaxpr whose first inputs are the arrays and then the float scalars of `closed`, and those.

    An exponent stays, as XLA multiplies where it knows one.
    """
    jaxpr, inputs, values, equations = closed.jaxpr, [], [], []
    for equation in jaxpr.eqns:
        operands = list(equation.invars)
        for i, operand in enumerate(operands if scalars else ()):
            literal = isinstance(operand, _part("Literal")) and not operand.aval.shape
            exponent = i == 1 and equation.primitive.name == "pow"
            if literal and jnp.issubdtype(operand.aval.dtype, jnp.floating) and not exponent:
                operands[i] = _part("Var")(operand.aval)
                inputs.append(operands[i])
                values.append(np.asarray(operand.val, operand.aval.dtype))
        equations.append(equation.replace(invars=operands))
    inputs = [*jaxpr.constvars, *inputs, *jaxpr.invars]
    return jaxpr.replace(constvars=[], invars=inputs, eqns=equations), list(closed.consts), values


def beside(arrays: list[Array], jaxpr: Any) -> Any:
    """`jaxpr` for these first inputs, if they have left its mesh of explicit axes; else `None`."""
    for array, var in zip(arrays, jaxpr.invars, strict=False):
        mesh = getattr(getattr(var.aval, "sharding", None), "mesh", None)
        if mesh and mesh.explicit_axes and not jax.typeof(array).sharding.mesh.explicit_axes:
            return _on_mesh(jax.typeof(array).sharding.mesh, jaxpr)
    return None


def _on_mesh(mesh: Any, jaxpr: Any) -> Any:
    renamed: dict[Any, Any] = {}
    context = jax.make_jaxpr(lambda x: lax.neg(x))(1.0).eqns[0].ctx

    def moved(value: Any) -> Any:
        if isinstance(value, jax.NamedSharding):
            return jax.NamedSharding(mesh, jax.P(*[None] * len(value.spec)))
        if isinstance(value, _part("Var")):
            if value not in renamed:
                renamed[value] = type(value)(moved(value.aval))
            return renamed[value]
        if isinstance(value, _part("Literal")):
            return type(value)(value.val, moved(value.aval))
        if isinstance(value, _part("Jaxpr")):
            parts = {name: moved(getattr(value, name)) for name in ("invars", "outvars", "eqns")}
            given = {"consts": value.consts} if hasattr(value, "consts") else {}
            return value.replace(constvars=moved(value.constvars), **parts, **given)
        if isinstance(value, _part("ClosedJaxpr")):
            return type(value)(moved(value.jaxpr), value.consts)
        if isinstance(value, _part("JaxprEqn")):
            params = {name: moved(param) for name, param in value.params.items()}
            inputs, outputs = moved(value.invars), moved(value.outvars)
            return value.replace(invars=inputs, outvars=outputs, params=params, ctx=context)
        if type(value) in (list, tuple):
            return type(value)(map(moved, value))
        shaped = type(value).__name__ == "ShapedArray"
        return value.update(sharding=moved(value.sharding)) if shaped else value

    return moved(jaxpr)


def outline_jaxpr(jaxpr: Any, describe: Callable[[Any], Hashable], rules: bool) -> Hashable:
    """A value that is equal for two jaxprs only if they compute the same.

    Args:
        jaxpr: Open or closed.
        describe: Does the same for a constant or a parameter, which may be another jaxpr.
        rules: Whether custom derivatives count. `describe` then gets a `Derivative` for each.
    """
    constants, jaxpr = getattr(jaxpr, "consts", ()), getattr(jaxpr, "jaxpr", jaxpr)
    numbers = {var: i for i, var in enumerate([*jaxpr.constvars, *jaxpr.invars])}
    rows: list[Hashable] = [tuple(var.aval for var in numbers), tuple(map(describe, constants))]

    def operand(atom: Any) -> Hashable:
        if isinstance(atom, _part("Literal")):
            return atom.aval, np.asarray(atom.val).tobytes()
        return numbers[atom]

    for equation in jaxpr.eqns:
        params = equation.params
        if equation.primitive.name in ("custom_jvp_call", "custom_vjp_call"):
            # The rules are Python functions, wrapped anew in every trace.
            params = {"call": params["call_jaxpr"], "constants": params["num_consts"]}
            own = getattr(params["call"], "jaxpr", params["call"]).debug_info.func_name == _IMPLIED
            params["rule"] = _derivative(jaxpr, equation) if rules and not own else None
        settings = tuple((name, describe(value)) for name, value in params.items())
        operands = tuple(map(operand, equation.invars))
        rows.append((equation.primitive, operands, settings, equation.ctx))
        numbers |= {var: (len(rows), i) for i, var in enumerate(equation.outvars)}
    return *rows, tuple(map(operand, jaxpr.outvars))


_IMPLIED = "jaxstoch_implied_rule"


def rule_adds_nothing(fn: Function) -> Function:
    """Marks a function whose custom rule follows from the rest of any program that holds it.

    `outline_jaxpr` then spares the time of tracing that rule.
    """
    fn.__name__ = fn.__qualname__ = _IMPLIED
    return fn


class Derivative(NamedTuple):
    """The jaxpr of a custom rule; `None` if the rule raises."""

    jaxpr: Any


def _derivative(jaxpr: Any, equation: Any) -> Derivative:
    inputs, outputs = (
        [_part("Var")(atom.aval) for atom in atoms] for atoms in (equation.invars, equation.outvars)
    )
    alone = equation.replace(invars=inputs, outvars=outputs)
    alone = jaxpr.replace(constvars=[], invars=inputs, outvars=outputs, eqns=[alone])
    varied = [
        i
        for i, var in enumerate(inputs)
        if i >= equation.params["num_consts"] and jnp.issubdtype(var.aval.dtype, jnp.inexact)
    ]

    def differentiate(*values: Any) -> Any:
        def call(moved: dict[int, Any]) -> list[Any]:
            results = run_jaxpr(alone, *(moved.get(i, value) for i, value in enumerate(values)))
            return [each for each in results if jnp.issubdtype(each.dtype, jnp.inexact)]

        point = {i: values[i] for i in varied}
        if equation.primitive.name == "custom_jvp_call":
            return jax.jvp(call, (point,), (point,))
        results, pull_back = jax.vjp(call, point)
        return pull_back(results)

    try:
        return Derivative(jax.make_jaxpr(differentiate)(*(var.aval for var in inputs)))
    except Exception:  # Whoever needs the derivative meets this error again.
        return Derivative(None)


_SLOPES = {
    "mul": "factor",
    "dot_general": "factor",
    "conv_general_dilated": "factor",
    "div": "divisor",
    "triangular_solve": "triangle",
}


def run_linear(
    linear: Callable[..., Any], tangents: list[Array], adjust: Callable[[str, Array], Array]
) -> list[Any]:
    """The leaves of `linear(*tangents)`, for a map from `jax.linearize`.

    Each "factor", "divisor" or "triangle" that it applies to a tangent first passes through
    `adjust(role, array)`. A result that depends on no tangent is a `SymbolicZero`.
    """
    if not reads_jaxprs():
        return jax.tree.leaves(linear(*tangents))
    closed = jax.make_jaxpr(linear)(*tangents)
    results, varies = _run_adjusted(closed, [True] * len(tangents), adjust, *tangents)
    return [
        result if varied else jax.custom_derivatives.SymbolicZero(aval)
        for result, varied, aval in zip(results, varies, closed.out_avals, strict=True)
    ]


def _run_adjusted(
    closed: Any, varies: list[bool], adjust: Callable[[str, Array], Array], *inputs: Any
) -> tuple[list[Any], list[bool]]:
    jaxpr = closed.jaxpr
    known = dict(zip([*jaxpr.constvars, *jaxpr.invars], [*closed.consts, *inputs], strict=True))
    tangents = {var for var, varied in zip(jaxpr.invars, varies, strict=True) if varied}

    def read(atoms: list[Any]) -> tuple[list[Any], list[bool]]:
        literals = [isinstance(atom, _part("Literal")) for atom in atoms]
        pairs = list(zip(atoms, literals, strict=True))
        values = [jnp.asarray(a.val, a.aval.dtype) if fixed else known[a] for a, fixed in pairs]
        return values, [not fixed and a in tangents for a, fixed in pairs]

    for equation in jaxpr.eqns:
        operands, varied = read(equation.invars)
        if any(varied):
            tangents.update(equation.outvars)
            if role := _SLOPES.get(equation.primitive.name):
                operands = [
                    a if v else adjust(role, a) for a, v in zip(operands, varied, strict=True)
                ]
            equation = equation.replace(params=_adjusted_bodies(equation, varied, adjust))
        names = [_part("Var")(atom.aval) for atom in equation.invars]
        alone = [equation.replace(invars=names)]
        alone = jaxpr.replace(constvars=[], invars=names, outvars=equation.outvars, eqns=alone)
        known.update(zip(equation.outvars, run_jaxpr(alone, *operands), strict=True))
    return read(jaxpr.outvars)


def _adjusted_bodies(
    equation: Any, varied: list[bool], adjust: Callable[[str, Array], Array]
) -> dict[str, Any]:
    """The parameters of an equation. Bodies that also compute values, as `while` does, stay."""
    name, params = equation.primitive.name, equation.params

    def adjusted(body: Any, varied: list[bool]) -> Any:
        run = functools.partial(_run_adjusted, body, varied, adjust)
        return jax.make_jaxpr(lambda *inputs: run(*inputs)[0])(*body.in_avals)

    if name == "jit":
        return params | {"jaxpr": adjusted(params["jaxpr"], varied)}
    if name == "cond":
        return params | {"branches": tuple(adjusted(b, varied[1:]) for b in params["branches"])}
    if name == "scan":
        # The carry is a tangent even if it starts as zero. It follows the constants, and unlike
        # the stacked arrays has one rank inside and outside.
        body = params["jaxpr"]
        whole, carried = (
            sum(var.aval.ndim == aval.ndim for var, aval in zip(*pair, strict=True))
            for pair in ((equation.invars, body.in_avals), (equation.outvars, body.out_avals))
        )
        varied = [v or whole - carried <= i < whole for i, v in enumerate(varied)]
        return params | {"jaxpr": adjusted(body, varied)}
    if name == "custom_linear_solve":
        count = len(equation.outvars)
        bodies = [
            body and adjusted(body, [False] * (len(body.in_avals) - count) + [True] * count)
            for body in params["jaxprs"]
        ]
        return params | {"jaxprs": type(params["jaxprs"])(*bodies)}
    return params
