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

from jaxstoch.core import checks, debugging, warm_starts
from jaxstoch.core.declarations import Declarations
from jaxstoch.core.evaluations import Duals, Evaluations
from jaxstoch.core.pytree import Node, PyTree, Scalar, is_traced
from jaxstoch.core.seeded_population import SeededPopulation
from jaxstoch.core.state import Method, State, with_held, with_sign
from jaxstoch.core.stepping import steps, versions
from jaxstoch.core.stepping.call_arguments import (
    check_state,
    read_injected,
    read_move,
    read_objective,
    read_start,
    require_residuals,
)
from jaxstoch.core.stepping.tell_arguments import (
    objectives_in,
    read_constraints,
    read_residuals,
    read_told,
)
from jaxstoch.core.tolerance import Curvature
from jaxstoch.core.warm_starts import Move
from jaxstoch.core.xla import committed_device, under_trace
from jaxstoch.problem import host
from jaxstoch.problem.bounds import Bounds
from jaxstoch.problem.constraints import (
    Constraints,
    call_on_host,
    count_constraints,
    require_sizes,
)
from jaxstoch.problem.held import Held
from jaxstoch.problem.layout import Layout
from jaxstoch.problem.objective import Objective, prepare, prepared
from jaxstoch.problem.space import Space


class Optimizer(Node, Declarations, Generic[Method]):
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
        equality: Callable[..., Any] | int | None = None,
        inequality: Callable[..., Any] | int | None = None,
        objectives: int | None = None,
    ) -> State[Method]:
        """Start a search at `params`.

        Args:
            key: A JAX key.
            params: The start: any pytree, such as a model. What is `Fixed` is not searched. It sets
                the precision.
            lower: A number, a pytree like `params` or a prefix of it. No candidate is below it.
            upper: Likewise. ±inf leaves a side open, and `lower == upper` fixes a coordinate.
            scale: The typical size of each parameter, in the same forms.
            equality: The `h(params)` that `step` will get, or the number of its values.
            inequality: Likewise for `g(params)`.
            objectives: How many the objective has. By default 2 for `NSGA2` and `MOCMAES`, else 1.
        """
        checks.key(key)
        checks.size("objectives", objectives)
        objectives = objectives or self.default_objectives
        x, bounds = read_start(self, params, lower, upper, scale)
        sizes = count_constraints((equality, inequality), x, bounds.layout, bounds.held)
        if device := committed_device(params):
            x = jax.device_put(x, device)
        this = versions.current(self.for_layout(bounds.layout, bounds.held))
        this = this.constrained(sizes, objectives)
        state = steps.init(this, key, x, bounds, sizes, objectives)
        return with_held(state, bounds.held)

    @debugging.unchecked
    def step(
        self,
        key: Array,
        state: State[Method],
        f: Callable[..., Any] | Objective,
        args: tuple[Any, ...] = (),
        *,
        equality: Callable[..., Any] | None = None,
        inequality: Callable[..., Any] | None = None,
    ) -> State[Method]:
        """Take one step on `f`, whatever `state.status` says.

        Args:
            key: A JAX key, new for each step.
            state: What `init` or the last step returned.
            f: `f(params, *args)`, which returns a scalar; or an `Objective`.
            args: Further arguments of `f`, such as a batch of data. New values do not recompile.
            equality: `h(params)`, as in `minimize`, if `init` was told of it.
            inequality: Likewise `g(params)`.
        """
        checks.key(key)
        state = self._expecting(state, f.objectives if isinstance(f, Objective) else 1)
        this, space, functions = self._ready_for(state), state.space, (equality, inequality)
        if maximize := isinstance(f, Objective) and f.maximize:
            # Between steps the best value has the sign of `f`, but from `init` it is inf.
            none, state = state.best_value == np.inf, with_sign(state, maximize)
            state = state.replace(best_value=jnp.where(none, np.inf, state.best_value))
        plain = type(args) is tuple and not args
        if not plain or (objective := prepared(f, space.layout)) is None:
            batch = self._batch_of(state)
            given = read_objective(self, f, args)
            objective = prepare(given, space.layout, batch, f, held=space.held)
        if residuals := steps.needs_residuals(this, state):
            require_residuals(self, objective)
        if not objective.host or under_trace():
            constraints = None
            if space.constraints or equality is not None or inequality is not None:
                given = read_objective(self, f, args)
                constraints = Constraints.of(functions, given, state.x, space.layout, space.held)
                require_sizes(constraints.sizes if constraints else None, space.constraints)
            state = steps.step(this, key, state, objective, constraints)
            return with_sign(state, maximize).replace(space=space)
        request, asked = steps.ask_host(this, key, state.method, space, objective)
        rows = call_on_host(functions, objective, request[0], space.layout)
        state = state.replace(asked=asked)
        found = read_constraints(self.name, 0, state, rows)
        if residuals:
            values, own = host.values_and_residuals(objective, *request, layout=space.layout)
            return steps.tell(this, state, (values,), found, (own,)).replace(space=space)
        values = host.evaluate(objective, *request, layout=space.layout)
        state = steps.tell(this, state, (values,), found, None)
        return with_sign(state, maximize).replace(space=space)

    @debugging.unchecked
    def ask(
        self, key: Array, state: State[Method], inject: PyTree = None
    ) -> tuple[PyTree, State[Method]]:
        """Return candidates, with a leading axis on each array, and the state to `tell`.

        Args:
            key: A JAX key, new for each step.
            state: What `init` or the last step returned.
            inject: For a method with a population: a point, or points with a leading axis. Clipped
                to the bounds, they take the first places of the batch.
        """
        checks.key(key)
        this, space = self._ready_for(state), state.space
        if inject is not None:
            inject = read_injected(inject, self._batch_of(state), space)
        candidates, asked = steps.ask(this, key, state.method, space, inject)
        candidates = space.layout.reveal(candidates, space.held, asked[0].shape[:1])
        return candidates, state.replace(asked=asked)

    @debugging.unchecked
    def tell(
        self,
        state: State[Method],
        values: ArrayLike | PyTree,
        grads: PyTree = None,
        hessians: ArrayLike | None = None,
        *,
        equality: Any = None,
        inequality: Any = None,
    ) -> State[Method]:
        """Finish the step that `ask` began.

        Args:
            state: What `ask` returned.
            values: One for each candidate, or with several objectives a row. NaN and +inf rank
                last. For a method that needs residuals, those in place of the values: a pytree
                with a leading axis.
            grads: For gradient methods, a pytree like the candidates. With residuals, their
                Jacobians, as `jax.vmap(jax.jacobian(f))` gives them.
            hessians: For second-order methods, an n × n matrix for each candidate, over the
                entries of `params` in the order of `jax.tree.leaves`.
            equality: The values of h, with a row for each candidate. A gradient method takes
                `(values, jacobians)`, as `jax.vmap(jax.jacobian(h))` gives those; a second-order
                one also an n × n matrix for each value.
            inequality: Likewise for g.
        """
        if self.default_objectives > 1 and grads is None:
            state = self._expecting(state, objectives_in(values))
        this, space = self._ready_for(state), state.space
        given = self.name, self.derivatives, state, values, grads, hessians
        if space.least_squares and any(stage.needs_residuals for stage in this.stages(space)):
            told, residuals = read_residuals(*given)
        else:
            told, residuals = read_told(*given), None
        found = read_constraints(self.name, self.derivatives, state, (equality, inequality))
        return steps.tell(this, state, told, found, residuals).replace(space=space)

    @debugging.unchecked
    def warm_start(
        self,
        state: State[Method],
        move: Callable[[PyTree], PyTree] | None = None,
        *,
        lower: PyTree = None,
        upper: PyTree = None,
    ) -> State[Method]:
        """Go on from `state` with a problem that has changed.

        This keeps the bounds and what the method has learned, such as a covariance or a
        population. It forgets values, counts and the status, and a search that had closed in opens
        up again, to `sigma` or else to its first step.

        Args:
            state: Any state of this optimizer, such as `Result.state`.
            move: A function from params to params, which moves the estimate and every kept point.
            lower: New bounds, as in `init`. `None` keeps the old ones, and −inf lifts them.
            upper: Likewise. The estimate and the kept points are clipped after `move`.

        Examples:
            >>> key, opt = jax.random.key(0), js.CMAES()
            >>> f = lambda x, goal: jnp.sum((x - goal) ** 2)
            >>> earlier = js.minimize(key, f, jnp.zeros(2), opt, args=(1.0,))
            >>> state = opt.warm_start(earlier.state, move=lambda x: x + 1)
            >>> np.allclose(state.params, 2, atol=1e-3), float(state.best_value)
            (True, inf)
        """
        this, space = self._ready_for(state), state.space
        moves = read_move(move, space.layout, space.held)
        bounds = None
        if lower is not None or upper is not None:
            bounds = Bounds.within(space.replace(held=()), lower, upper, None)
            warm_starts.check_order(bounds)
        reopened = warm_starts.warm_start(this, with_held(state, ()), moves, bounds)
        return with_held(reopened, space.held)

    def constrained(self, sizes: tuple[int, int] | None, objectives: int = 1) -> "Optimizer":
        """This optimizer, made to heed that many equalities, inequalities and objectives."""
        if objectives > 1:
            return self.for_objectives(objectives)
        if sizes is None or self.handles_constraints:
            return self
        if self.projection is not None:
            raise ValueError(
                f"{self.name} with project takes no equality or inequality. Describe the whole set "
                "by constraints and use SQP, or let project meet them too."
            )
        # Imported here, because the wrapper is itself a subclass of this class.
        from jaxstoch.wrappers.lagrangian import Lagrangian

        return Lagrangian(self)

    def for_objectives(self, count: int) -> "Optimizer":
        """This optimizer, made to seek the front of that many objectives."""
        if count > 1 and not self.handles_objectives:
            raise ValueError(
                f"{self.name} takes one objective, and there are {count}. Leave the optimizer out, "
                "or use NSGA2, MOCMAES or BayesianOptimization."
            )
        return self

    def for_layout(self, layout: Layout, held: Held) -> "Optimizer":
        """This optimizer, with any function of `params` among its settings traced as it is now."""
        return self

    def _ready_for(self, state: State[Method]) -> "Optimizer":
        """Check `state`, and adapt this optimizer to its layout, constraints and objectives."""
        check_state(self, state)
        space = state.space
        this = versions.current(self.for_layout(space.layout, space.held))
        return this.constrained(space.constraints, space.objectives)

    def _batch_of(self, state: State[Method]) -> int:
        space = state.space
        return (
            self.for_objectives(space.objectives).current_stage(state.method, space).batch(space.n)
        )

    def _expecting(self, state: State[Method], objectives: int) -> State[Method]:
        """`state`, for that many objectives. One that has taken no step can still be made anew."""
        if not isinstance(state, State) or state.space.objectives == objectives:
            return state
        check_state(self, state)
        this = self.constrained(state.space.constraints, objectives)
        if is_traced(state.steps) or state.steps:
            raise ValueError(
                f"There are {objectives} objectives, and the state was made for "
                f"{state.space.objectives}. Begin with init(..., objectives={objectives})."
            )
        return warm_starts.for_objectives(this, state, objectives)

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

    def reopen(self, key: Array, method: Method, move: Move, space: Space) -> Method:
        """The state for a warm start. By default it keeps nothing but the estimate.

        It holds no value of the old problem, and its steps are about `space.step` again. `move`
        maps one flat point to its new place within the bounds.
        """
        return self.start(key, move(self.estimate(method, space)), space)

    def inject(self, method: Method, draft: Any, points: Array, count: int, space: Space) -> Any:
        """The draft for `points`, whose first `count` rows the user put in place of proposals."""
        raise ValueError(
            f"inject needs a method with a population, which {self.name} is not. Use one such as "
            "CMAES, or start from that point."
        )

    def propose_with(
        self, key: Array, method: Method, injected: Array, space: Space
    ) -> tuple[Array, Any]:
        """`propose`, with `injected` as the first rows. By default they displace proposals.

        Override this in place of `inject` if the other rows should depend on them.
        """
        points, draft = self.propose(key, method, space)
        points = jnp.concatenate([injected, space.clip(points[len(injected) :])])
        return points, self.inject(method, draft, points, len(injected), space)

    def seeded(self, key: Array, method: Method, space: Space) -> SeededPopulation | None:
        """What `propose` would sample, if `update` can take that in parts: see `core/seeded.py`."""
        return None

    def duals(self, method: Method) -> Duals | None:
        """The Lagrange multipliers and penalties at `estimate`, if it handles constraints."""
        return None

    def iterate(self, method: Method) -> tuple[Array, Array] | None:
        """The point that slopes have led to, and its value, if the method keeps both.

        A run returns it in place of a best point that is lower only by rounding.
        """
        return None

    def distance(self, method: Method, space: Space) -> Array:
        """How far the estimate may still be from the minimum, for `tolerance`; inf if unknown."""
        return 4 * self.spread(method, space)

    def kept_curvature(self, method: Method) -> Curvature:
        """What `with_curvature` stored, until the next step. Only if it `keeps_curvature`."""
        raise NotImplementedError

    def with_curvature(self, method: Method, curvature: Curvature) -> Method:
        """The state, in the same form, with what a warm start needs to know of the Hessian."""
        raise NotImplementedError

    def is_certified(self, method: Method) -> Array | bool:
        """Whether exact derivatives have shown the best point to be a strict minimum.

        That takes the place of the check which a run makes before it reports `CONVERGED`.
        """
        return False

    def stages(self, space: Space) -> Sequence["Optimizer"]:
        """The optimizers whose steps this one takes. Only a restart schedule has several."""
        return [self]

    def first_stage(self, space: Space) -> int:
        """The index of the stage that runs first. Files hold indices, so append new stages."""
        return 0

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

    def __post_init__(self) -> None:
        # A user's own optimizer may give `None` a meaning, whatever its annotations say.
        for field in dataclasses.fields(self) if self.__module__.startswith("jaxstoch.") else ():
            # `checks` let `None` pass, as it stands for the default of many other settings.
            has_number = field.type in (int, float, Scalar) and type(field.default) in (int, float)
            if has_number and getattr(self, field.name) is None:
                raise TypeError(
                    f"{field.name} must be a number, got None. Leave it out for {field.default}."
                )
        for name in ("population", "memory", "components", "tournament_size"):
            if isinstance(size := getattr(self, name, None), int | np.integer) and size > 1:
                checks.size(name, size, at_most=checks.MAX_SIZE)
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
