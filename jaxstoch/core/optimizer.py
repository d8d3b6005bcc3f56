"""The protocol: what users call, and what an algorithm supplies."""

import dataclasses
import numbers
from collections.abc import Callable, Sequence
from typing import Any, Generic, Self

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.typing import ArrayLike

from jaxstoch.core import checks, debugging, steps, versions
from jaxstoch.core.evaluations import Duals, Evaluations
from jaxstoch.core.problem import host
from jaxstoch.core.problem.bounds import Bounds
from jaxstoch.core.problem.domains import Choice, Integer
from jaxstoch.core.problem.layout import Layout
from jaxstoch.core.problem.objective import Objective, as_objective, prepare, prepared
from jaxstoch.core.problem.space import Space
from jaxstoch.core.pytree import Node, PyTree
from jaxstoch.core.state import Method, State
from jaxstoch.core.tell_arguments import read_told
from jaxstoch.core.xla import committed_device, under_trace


class Optimizer(Node, Generic[Method]):
    """Immutable settings, with pure functions over a `State`.

    Users call `init`, then `step`, or `ask` and `tell`. An algorithm is a subclass whose fields
    are its settings. It supplies `batch`, `start`, `propose`, `update`, `estimate` and `spread`,
    which work on flat vectors and never see the objective.

    Examples:
        >>> key, opt = jax.random.key(0), js.CMAES(sigma=0.5)
        >>> state = opt.init(key, jnp.ones(2))
        >>> for step_key in jax.random.split(key, 60):
        ...     candidates, state = opt.ask(step_key, state)
        ...     state = opt.tell(state, jnp.sum(candidates**2, axis=1))
        >>> bool(state.best_value < 1e-4)
        True
    """

    @debugging.unchecked
    def init(
        self,
        key: Array,
        params: PyTree,
        *,
        lower: PyTree = None,
        upper: PyTree = None,
        scale: PyTree = None,
    ) -> State[Method]:
        """Start a search at `params`.

        Args:
            key: A JAX key.
            params: The start: any pytree of arrays or numbers. It sets the precision.
            lower: A number, a pytree like `params` or a prefix of it. No candidate is below it.
            upper: Likewise. ±inf leaves a side open, and `lower == upper` fixes a coordinate.
            scale: The typical size of each parameter, in the same forms.
        """
        checks.key(key)
        x, bounds = read_start(self, params, lower, upper, scale)
        if device := committed_device(params):
            x = jax.device_put(x, device)
        return steps.init(versions.current(self), key, x, bounds)

    @debugging.unchecked
    def step(
        self, key: Array, state: State[Method], f: Callable[..., Any] | Objective
    ) -> State[Method]:
        """Take one step on `f`, whatever `state.status` says."""
        checks.key(key)
        _check_state(self, state)
        space, this = state.space, versions.current(self)
        if (objective := prepared(f, space.layout)) is None:
            batch = self.current_stage(state.method, space).batch(space.n)
            objective = prepare(read_objective(self, f), space.layout, batch, f)
        if not objective.host or under_trace():
            return steps.step(this, key, state, objective).replace(space=space)
        request, asked = steps.ask_host(this, key, state.method, space, objective)
        values = host.evaluate(objective, *request, layout=space.layout)
        return steps.tell(this, state.replace(asked=asked), values).replace(space=space)

    @debugging.unchecked
    def ask(self, key: Array, state: State[Method]) -> tuple[PyTree, State[Method]]:
        """Return candidates, with a leading axis on each leaf, and the state to `tell`."""
        checks.key(key)
        _check_state(self, state)
        candidates, asked = steps.ask(versions.current(self), key, state.method, state.space)
        return state.space.layout.reveal(candidates), state.replace(asked=asked)

    @debugging.unchecked
    def tell(
        self,
        state: State[Method],
        values: ArrayLike,
        grads: PyTree = None,
        hessians: ArrayLike | None = None,
    ) -> State[Method]:
        """Finish the step that `ask` began.

        Args:
            state: What `ask` returned.
            values: One for each candidate. NaN and +inf rank last.
            grads: For gradient methods, a pytree like the candidates.
            hessians: For second-order methods, an n × n matrix for each candidate, over the
                entries of `params` in the order of `jax.tree.leaves`.
        """
        _check_state(self, state)
        told = read_told(self.name, self.derivatives, state, values, grads, hessians)
        return steps.tell(versions.current(self), state, *told).replace(space=state.space)

    # What an algorithm supplies. `method` is its own state, any pytree of arrays. Float settings
    # arrive as arrays of `space.dtype`.

    def batch(self, n: int) -> int:
        """How many points a step evaluates, in `n` dimensions."""
        raise NotImplementedError

    def start(self, key: Array, x: Array, space: Space) -> Method:
        """The algorithm's state at the point `x`."""
        raise NotImplementedError

    def propose(self, key: Array, method: Method, space: Space) -> tuple[Array, Any]:
        """A `(batch, n)` array of points, and a draft: whatever else `update` will need."""
        raise NotImplementedError

    def update(
        self, method: Method, draft: Any, told: Evaluations, space: Space
    ) -> tuple[Method, Array]:
        """The next state, and a status. `told.points` are those proposed, after `space.clip`."""
        raise NotImplementedError

    def estimate(self, method: Method, space: Space) -> Array:
        """The current estimate of the minimum."""
        raise NotImplementedError

    def spread(self, method: Method, space: Space) -> Array:
        """The current size of a step, as a scalar or for each coordinate."""
        raise NotImplementedError

    # What an algorithm may override.

    def check(self) -> None:
        """Raise if a setting is invalid."""

    def covariance_factor(self, method: Method, space: Space) -> Array | None:
        """A matrix A for which the samples have covariance AAᵀ, if the method learns one."""
        return None

    def widen(self, method: Method, factor: Array, space: Space) -> Method:
        """The state with steps `factor` times as long; unchanged if that has no meaning."""
        return method

    def duals(self, method: Method) -> Duals | None:
        """The Lagrange multipliers and penalties at `estimate`, if it handles constraints."""
        return None

    def stages(self, space: Space) -> Sequence["Optimizer"]:
        """The optimizers whose steps this one takes. Only a restart schedule has several."""
        return [self]

    def current_stage(self, method: Method, space: Space) -> "Optimizer":
        """The one of `stages` that takes the next step."""
        return self

    def default_budget(self, n: int) -> int:
        """The evaluations after which a run with no limits gives up."""
        return max(100_000 + 2000 * n * n, 1000 * self.batch(n))

    @property
    def name(self) -> str:
        return type(self).__name__

    @property
    def first_step(self) -> ArrayLike | None:
        """The setting that becomes `space.step`."""
        return getattr(self, "sigma", None)

    @property
    def derivatives(self) -> int:
        """1 if `update` needs gradients, 2 if also Hessians."""
        return 0

    @property
    def smooth(self) -> bool:
        """Whether the method relies on slopes, and so cannot search discrete leaves."""
        return self.derivatives > 0

    @property
    def noisy(self) -> bool:
        """Whether the method takes the objective to be stochastic."""
        return False

    @property
    def asks_start(self) -> bool:
        """Whether the first batch holds the start, so that a run need not evaluate it."""
        return False

    @property
    def asks_estimate(self) -> bool:
        """Whether `estimate` is always an evaluated point, so that a run need not evaluate it."""
        return False

    @property
    def keeps_integers(self) -> bool:
        """Whether integer leaves of `params` stay integers."""
        return False

    @property
    def learns_covariance(self) -> bool:
        """Whether it samples from a full covariance that it adapts, and so can follow a kink."""
        return False

    @property
    def restarts(self) -> bool:
        """Whether it is a `RestartSchedule`, whose state changes form between runs."""
        return False

    @property
    def handles_constraints(self) -> bool:
        """Whether it reads `told.constraints`. If not, an augmented Lagrangian is put around it."""
        return False

    @property
    def asynchronous(self) -> bool:
        """Whether it is an `AsynchronousOptimizer`, which needs no whole generations."""
        return False

    def __post_init__(self) -> None:
        self.check()
        checks.number("sigma", getattr(self, "sigma", None), above=0)
        for field in dataclasses.fields(self):
            value = getattr(self, field.name)
            # `sigma=1`, `sigma=1.0` and NumPy's 1.0 would each compile anew.
            if isinstance(value, numbers.Real) and not field.metadata.get("static"):
                object.__setattr__(self, field.name, float(value))

    def cast(self, dtype: np.dtype) -> Self:
        """These settings in the precision of a state."""
        return jax.tree.map(lambda setting: jnp.asarray(setting, dtype), self)


def check_optimizer(name: str, value: Any) -> None:
    """Require an instance of an optimizer."""
    if isinstance(value, type) and issubclass(value, Optimizer):
        raise TypeError(f"{name} must be an instance, got the class. Write {value.__name__}().")
    if not isinstance(value, Optimizer):
        raise TypeError(f"{name} must be a jaxstoch optimizer such as CMAES(), got {value!r}.")


def read_start(
    optimizer: Optimizer, params: PyTree, lower: PyTree, upper: PyTree, scale: PyTree
) -> tuple[Array, Bounds]:
    """Flatten and check what a user gave to start from."""
    layout = Layout.of(params, keep_integers=optimizer.keeps_integers)
    if optimizer.smooth and layout.discrete:
        name = layout.name_of(int(np.argmax(layout.mask(Integer, Choice))))
        raise ValueError(
            f"{name} is an Integer or a Choice, which has no slope for {optimizer.name} to follow. "
            "Make it a Real, or use CMAES."
        )
    x, bounds = layout.first(params), Bounds.of(layout, lower, upper, scale)
    bounds.check_start(x)
    return x, bounds


def read_objective(optimizer: Optimizer, f: Any, args: tuple[Any, ...] = ()) -> Objective:
    """Check what a user gave to minimize."""
    objective = as_objective(f, args)
    if objective.host and optimizer.derivatives:
        raise ValueError(
            f"f is a host objective, which has no gradient for {optimizer.name}. Write it with "
            f"jax.numpy, or use FiniteDifference({optimizer.name}())."
        )
    return objective


def _check_state(optimizer: Optimizer, state: Any) -> None:
    if not isinstance(state, State):
        raise TypeError(
            f"state must be what init, step or tell returned, got {type(state).__name__}. "
            "Note that ask returns (candidates, state)."
        )
    if state.owner != optimizer.name:
        raise ValueError(
            f"state belongs to {state.owner}, not {optimizer.name}. To switch, start anew with "
            "init(key, state.best_params)."
        )
    if state.space.constraints is not None:
        raise ValueError(
            "state is from a run with constraints, which only minimize and multistart handle. To "
            "carry such a run on, use checkpoint=."
        )
    if state.x.ndim != 1:
        raise ValueError("state holds a batch of runs. Call this under jax.vmap.")
