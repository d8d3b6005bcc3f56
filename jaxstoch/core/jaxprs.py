"""Reads and rewrites jaxprs, JAX's traced programs.

Where they cannot be read, a function that may have changed is compiled again.
"""

import functools
import math
from collections.abc import Callable, Hashable, Sequence
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxstoch.core import xla
from jaxstoch.core.xla import Function


def reads_jaxprs() -> bool:
    """Whether the functions below can be used."""
    return all(xla.find("jax.extend.core", name) for name in _JAXPR_PARTS)


_JAXPR_PARTS = "Jaxpr", "JaxprEqn", "Var", "Literal", "jaxpr_as_fun"


def _part(name: str) -> Any:
    return xla.find("jax.extend.core", name)


def is_jaxpr(value: Any) -> bool:
    return isinstance(value, (_part("Jaxpr"), _part("ClosedJaxpr") or ()))


def _opened(jaxpr: Any) -> Any:
    """JAX 0.10 keeps a jaxpr and its constants in a wrapper. Later versions have one class."""
    return jaxpr if isinstance(jaxpr, _part("Jaxpr")) else jaxpr.jaxpr


def _settings(equation: Any) -> tuple[str, dict[str, Any]]:
    """The name and the parameters of an operation.

    With JAX's upgrade flags, custom derivatives and `checkpoint` are objects that one primitive
    calls, and which are new in every trace.
    """
    inner = equation.params.get("_prim")
    if name := _UPGRADED.get(type(inner).__name__):
        traced = inner.params.get("traced")
        return name, {"call_jaxpr": traced.jaxpr} if traced else inner.params
    return equation.primitive.name, equation.params


_UPGRADED = {
    "CustomJVPTraced": "custom_jvp_call",
    "CustomVJPTraced": "custom_vjp_call",
    "RematTraced": "remat",
}


def _bodies(equation: Any) -> list[Any]:
    """The jaxprs among the parameters of an equation, such as the branches of a `cond`."""
    return [*filter(is_jaxpr, jax.tree.leaves(list(_settings(equation)[1].values())))]


def constants_of(closed: Any) -> list[Any]:
    return list(closed.consts)


def has_effects(jaxpr: Any) -> bool:
    return bool(jaxpr.effects)


def shape_returned(jaxpr: Any) -> tuple[int, ...]:
    """The shape of the first output."""
    return jaxpr.outvars[0].aval.shape


def run_jaxpr(jaxpr: Any, *inputs: Any) -> list[Any]:
    """The outputs of a jaxpr that has no constants."""
    closed = jaxpr if hasattr(jaxpr, "consts") else _part("ClosedJaxpr")(jaxpr, [])
    return _part("jaxpr_as_fun")(closed)(*inputs)


def hoist_constants(closed: Any, scalars: bool) -> tuple[Any, list[Any], list[np.ndarray]]:
    """Turn the constant arrays of `closed`, and with `scalars` its float literals, into inputs.

    Returns the new jaxpr, whose first inputs they are, the arrays, and the scalars.
    An exponent stays a literal, as XLA multiplies where it knows one.
    """
    jaxpr, inputs, values, equations = _opened(closed), [], [], []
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
    """`jaxpr` moved to the mesh of `arrays`, its first inputs; `None` if it need not move.

    It must if it was traced on a mesh with explicit axes, and the arrays are no longer on one.
    """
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
        if is_jaxpr(value):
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
    constants, jaxpr = getattr(jaxpr, "consts", ()), _opened(jaxpr)
    numbers = {var: i for i, var in enumerate([*jaxpr.constvars, *jaxpr.invars])}
    rows: list[Hashable] = [tuple(var.aval for var in numbers), tuple(map(describe, constants))]

    def operand(atom: Any) -> Hashable:
        if isinstance(atom, _part("Literal")):
            return atom.aval, np.asarray(atom.val).tobytes()
        return numbers[atom]

    for equation in jaxpr.eqns:
        kind, params = _settings(equation)
        if kind in ("custom_jvp_call", "custom_vjp_call"):
            # The rules are Python functions, wrapped anew in every trace.
            params = {"call": params["call_jaxpr"], "constants": params.get("num_consts")}
            own = _opened(params["call"]).debug_info.func_name == _IMPLIED
            params["rule"] = _derivative(jaxpr, equation) if rules and not own else None
        settings = tuple((name, describe(value)) for name, value in params.items())
        operands = tuple(map(operand, equation.invars))
        rows.append((equation.primitive, kind, operands, settings, equation.ctx))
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


def _derivative(jaxpr: Any, equation: Any) -> Derivative | object:
    inputs, outputs = (
        [_part("Var")(atom.aval) for atom in atoms] for atoms in (equation.invars, equation.outvars)
    )
    alone = equation.replace(invars=inputs, outvars=outputs)
    alone = jaxpr.replace(constvars=[], invars=inputs, outvars=outputs, eqns=[alone])
    constants = equation.params.get("num_consts")
    varied = [
        i
        for i, var in enumerate(inputs)
        if i >= (constants or 0) and jnp.issubdtype(var.aval.dtype, jnp.inexact)
    ]

    def differentiate(*values: Any) -> Any:
        def call(moved: dict[int, Any]) -> list[Any]:
            results = run_jaxpr(alone, *(moved.get(i, value) for i, value in enumerate(values)))
            return [each for each in results if jnp.issubdtype(each.dtype, jnp.inexact)]

        point = {i: values[i] for i in varied}
        if _settings(equation)[0] == "custom_jvp_call":
            return jax.jvp(call, (point,), (point,))
        results, pull_back = jax.vjp(call, point)
        return pull_back(results)

    try:
        return Derivative(jax.make_jaxpr(differentiate)(*(var.aval for var in inputs)))
    except Exception:  # Whoever needs the derivative meets this error again.
        # Unless it came from varying a constant, so that this rule cannot be compared.
        return object() if constants is None else Derivative(None)


class Operation:
    """An equation of a jaxpr."""

    def __init__(self, jaxpr: Any, equation: Any) -> None:
        self._jaxpr, self._equation = jaxpr, equation
        self.name, self.params = _settings(equation)

    @property
    def bodies(self) -> list[Any]:
        return _bodies(self._equation)

    def run(self, *operands: Any) -> list[Any]:
        names = [_part("Var")(atom.aval) for atom in self._equation.invars]
        alone = {"outvars": self._equation.outvars, "eqns": [self._equation.replace(invars=names)]}
        return run_jaxpr(self._jaxpr.replace(constvars=[], invars=names, **alone), *operands)

    def scan_parts(self) -> tuple[int, int]:
        """How many operands of a scan are constant, and how many that follow are its carry.

        Unlike the stacked arrays, those have one rank inside and outside.
        """
        equation, body = self._equation, self.params["jaxpr"]
        whole, carried = (
            sum(var.aval.ndim == aval.ndim for var, aval in zip(*pair, strict=True))
            for pair in ((equation.invars, body.in_avals), (equation.outvars, body.out_avals))
        )
        return whole - carried, carried


def interpret(
    closed: Any, inputs: Sequence[Any], apply: Callable[[Operation, list[Any]], list[Any]]
) -> list[Any]:
    """The outputs of a jaxpr, with `apply(operation, operands)` in place of each operation."""
    jaxpr, constants = _opened(closed), getattr(closed, "consts", ())
    known = dict(zip([*jaxpr.constvars, *jaxpr.invars], [*constants, *inputs], strict=True))

    def read(atom: Any) -> Any:
        literal = isinstance(atom, _part("Literal"))
        return jnp.asarray(atom.val, atom.aval.dtype) if literal else known[atom]

    for equation in jaxpr.eqns:
        results = apply(Operation(jaxpr, equation), [*map(read, equation.invars)])
        known.update(zip(equation.outvars, results, strict=True))
    return [*map(read, jaxpr.outvars)]


Run = Callable[..., list[Array]]
Adjust = Callable[[str, Run, list[Array], list[bool]], list[Array]]


def run_linear(linear: Callable[..., Any], tangents: list[Array], adjust: Adjust) -> list[Any]:
    """The leaves of `linear(*tangents)`, for a map from `jax.linearize` or `jax.vjp`.

    `adjust(name, run, operands, varied)` stands for each operation on a tangent, which would give
    `run(*operands)`. A result that depends on no tangent is a `SymbolicZero`.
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
    closed: Any, varies: list[bool], adjust: Adjust, *inputs: Any
) -> tuple[list[Any], list[bool]]:
    jaxpr = _opened(closed)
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
            equation = equation.replace(params=_adjusted_bodies(equation, varied, adjust))
        name, run = equation.primitive.name, Operation(jaxpr, equation).run
        results = adjust(name, run, operands, varied) if any(varied) else run(*operands)
        known.update(zip(equation.outvars, results, strict=True))
    return read(jaxpr.outvars)


def _adjusted_bodies(equation: Any, varied: list[bool], adjust: Adjust) -> dict[str, Any]:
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
        # The carry is a tangent even if it starts as zero.
        fixed, carried = Operation(None, equation).scan_parts()
        varied = [v or fixed <= i < fixed + carried for i, v in enumerate(varied)]
        return params | {"jaxpr": adjusted(params["jaxpr"], varied)}
    if name == "custom_linear_solve":
        count = len(equation.outvars)
        bodies = [
            body and adjusted(body, [False] * (len(body.in_avals) - count) + [True] * count)
            for body in params["jaxprs"]
        ]
        return params | {"jaxprs": type(params["jaxprs"])(*bodies)}
    return params


_STEEP = {"pow", "sqrt", "cbrt", "acos", "asin", "acosh", "select_n"}
_UNBOUNDED = {"exp", "exp2", "expm1", "cosh", "sinh", "log", "log1p"}
_LEVELLING = {"exp", "exp2", "expm1", "tanh", "logistic", "erf", "erfc", "atan", "min", "max"}


def may_hide_infinity(jaxpr: Any, number: int = 0) -> bool:
    """Whether its results may be finite where a slope from the input of that `number` is not.

    That takes a root, a selection, or an operation that levels off after one that can give inf.
    """
    return _hides_infinity(jaxpr, False, slice(number, number + 1))[0]


def _hides_infinity(jaxpr: Any, given: bool, moved: slice = slice(None)) -> tuple[bool, bool]:
    """`may_hide_infinity`, and whether the jaxpr may return inf.

    `given` says whether its inputs may be inf, and `moved` selects those that are differentiated.
    """
    jaxpr = _opened(jaxpr)
    infinite = set(map(id, jaxpr.invars if given else ()))
    varied = set(map(id, jaxpr.invars[moved]))
    for equation in jaxpr.eqns:
        if has_slope := any(id(atom) in varied for atom in equation.invars):  # Unlike √(2π).
            varied.update(map(id, equation.outvars))
        name, inputs = equation.primitive.name, [id(atom) in infinite for atom in equation.invars]
        divides = name == "div" or (name == "integer_pow" and equation.params["y"] < 0)
        bodies = _bodies(equation)
        found = [_hides_infinity(body, any(inputs)) for body in bodies]
        steep = name in _STEEP and jnp.issubdtype(equation.outvars[0].aval.dtype, jnp.inexact)
        levels = inputs[-1] if divides else name in _LEVELLING and any(inputs)
        if has_slope and (steep or levels or any(hides for hides, _ in found)):
            return True, True
        by_data = divides and equation.invars[-1].aval.size > 1
        if any(inputs) or name in _UNBOUNDED or by_data or any(gives for _, gives in found):
            infinite.update(map(id, equation.outvars))
    return False, any(id(atom) in infinite for atom in jaxpr.outvars)


# What a program will cost.


def work_of(jaxpr: Any) -> float:
    """How many numbers its operations read and write; inf with a loop of unknown length.

    Fewer numbers than fill a vector register take as long as that many.
    """
    total = 0.0
    for equation in _opened(jaxpr).eqns:
        if equation.primitive.name == "while":
            return math.inf
        bodies = _bodies(equation)
        if bodies:
            total += max(equation.params.get("length", 1), 1) * sum(map(work_of, bodies))
        else:
            atoms = *equation.invars, *equation.outvars
            total += sum(max(math.prod(getattr(atom.aval, "shape", ())), 8) for atom in atoms)
    return total


def calls_libraries(program: Any, *args: Any) -> bool:
    """Whether XLA hands some operation of a program to a library, and so cannot fuse it all."""
    return not reads_jaxprs() or _calls_libraries(program.trace(*args).jaxpr)


_LIBRARIES = "cholesky conv_general_dilated eigh fft lu qr sort svd triangular_solve"
_LIBRARY_SIZE = 4096
"""A reduction of this many numbers goes to a library too."""


def _calls_libraries(jaxpr: Any) -> bool:
    for equation in _opened(jaxpr).eqns:
        name, shapes = equation.primitive.name, [atom.aval.shape for atom in equation.invars]
        if name.startswith("reduce_"):
            found = math.prod(shapes[0]) >= _LIBRARY_SIZE
        elif name == "dot_general":  # Of two matrices.
            found = all(sum(length > 1 for length in shape) > 1 for shape in shapes)
        elif name.startswith("scatter"):  # At several places.
            found = math.prod(shapes[1][:-1]) > 1
        else:
            found = name in _LIBRARIES.split() and math.prod(shapes[0]) > 2
        bodies = _bodies(equation)
        if found or any(map(_calls_libraries, bodies)):
            return True
    return False
