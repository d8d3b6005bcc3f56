"""The accelerated proximal gradient method, for sparse and projected solutions."""

import functools
from collections.abc import Callable
from typing import Any, NamedTuple, Self

import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxstoch.core.evaluations import Evaluations
from jaxstoch.core.optimizer import Optimizer
from jaxstoch.core.pytree import PyTree, Scalar, branch, select, static, when
from jaxstoch.core.status import Status, first_of
from jaxstoch.core.tolerance import Tolerance, accuracy
from jaxstoch.core.warm_starts import Move
from jaxstoch.descent import stationarity
from jaxstoch.descent.proximal import fista, return_test
from jaxstoch.descent.proximal.fista import Fista, Point, Progress
from jaxstoch.descent.proximal.metric import Survey
from jaxstoch.descent.proximal.return_test import MOST_TRIES, Anchor
from jaxstoch.problem.flat_maps import FlatMap
from jaxstoch.problem.held import Held
from jaxstoch.problem.layout import Layout
from jaxstoch.problem.penalties import is_linear
from jaxstoch.problem.proximal import ProximalMap
from jaxstoch.problem.space import Space

# What the next evaluation is for.
_START, _STEP, _DISPLACED, _SURVEY = range(4)

_LOOSEST = 1e-3
"""A looser tolerance costs more evaluations than it saves, in return tests that fail."""


class ProximalGradientState(NamedTuple):
    fista: Fista
    progress: Progress
    survey: Survey
    anchor: Anchor
    trial: Array
    phase: Array
    tries: Array
    """How often the search has been displaced."""
    flattest: Array
    """The inverse of the least curvature, as the last return showed it; else 0."""


class ProximalGradient(Optimizer[ProximalGradientState]):
    """For a smooth objective with `l1`, a `penalty`, or a set to stay in. Its zeros are exact.

        y = x + β(x − x₋),   x₊ = prox(y − t∇f(y), t)

    This is FISTA, from Beck and Teboulle 2009, "A fast iterative shrinkage-thresholding algorithm
    for linear inverse problems". The step t comes from backtracking, and β begins again at zero
    where it leads uphill (O'Donoghue and Candès 2015, "Adaptive restart for accelerated gradient
    schemes").

    Args:
        project: `project(params)`, the nearest point of a convex set, such as
            `optax.projections.projection_simplex`. The objective sees no point outside it.
        sigma: The length of the first trial step, in parameter units times `scale`. By default it
            follows the bounds, `scale` or the start.

    Examples:
        >>> f = js.Objective(lambda x: jnp.sum((x - jnp.array([3.0, 0.5])) ** 2) / 2, l1=1.0)
        >>> result = js.minimize(jax.random.key(0), f, jnp.ones(2), js.ProximalGradient())
        >>> round(float(result.params[0]), 3), float(result.params[1])
        (2.0, 0.0)
    """

    project: Callable[[PyTree], PyTree] | None = static(None)
    sigma: Scalar | None = None

    derivatives = 1
    proximal = heeds_tolerance = asks_start = asks_estimate = True

    def check(self) -> None:
        if self.project is not None and not callable(self.project):
            raise TypeError(
                f"project must be a function from params to params, got {self.project!r}. Try one "
                "from optax.projections."
            )

    @property
    def projection(self) -> Any:
        return self.project

    def for_layout(self, layout: Layout, held: Held) -> Optimizer:
        if self.project is None:
            return self
        _require_linear("project", layout)
        return _Projected(None, self.sigma, FlatMap.of(self.project, "project", layout, held))

    def batch(self, n: int) -> int:
        return 1

    def start(self, key: Array, x: Array, space: Space) -> ProximalGradientState:
        zero = jnp.zeros((), space.dtype)
        return _at(self._allowed(x, space), space.step, zero, zero, space)

    def reopen(
        self, key: Array, method: ProximalGradientState, move: Move, space: Space
    ) -> ProximalGradientState:
        """It keeps the step and its units, if they led to a minimum."""
        x, kept = self._allowed(move(method.fista.point.x), space), method.flattest > 0
        unit = jnp.where(kept, method.fista.unit, space.step)
        return _at(x, unit, jnp.where(kept, method.fista.length, 0), method.flattest, space)

    def propose(
        self, key: Array, method: ProximalGradientState, space: Space
    ) -> tuple[Array, None]:
        return method.trial[None], None

    def update(
        self, method: ProximalGradientState, draft: None, told: Evaluations, space: Space
    ) -> tuple[ProximalGradientState, Array]:
        assert told.grads is not None
        if told.penalty:
            _require_linear("l1 or a penalty", space.layout)
        prox, x, value = self._map(told.penalty, space), told.points[0], told.values[0]
        # A penalty may be inf at the start. The first step mends that.
        excused = (
            (method.phase == _START) & (value == np.inf) & bool(told.penalty and told.penalty.g)
        )
        grad, usable = stationarity.read_gradient(
            x, jnp.where(excused, 0, value), told.grads[0], space
        )
        tell = _started, _stepped, _displaced, _surveyed if prox.is_separable else _started
        given = method, Point(x, value, grad), usable, prox, space
        method, counts = _in_phase(method.phase, [functools.partial(f, *given) for f in tell])
        return _plan(method, counts, prox, told.tolerance, space)

    def estimate(self, method: ProximalGradientState, space: Space) -> Array:
        return self.iterate(method)[0]

    def iterate(self, method: ProximalGradientState) -> tuple[Array, Array]:
        here, anchor = method.fista.point, method.anchor
        stands = anchor.is_set & (anchor.point.value <= here.value)
        return select(stands, anchor.point, here)[:2]

    def spread(self, method: ProximalGradientState, space: Space) -> Array:
        return jnp.abs(method.trial - method.fista.point.x)

    def _map(self, penalty: Any, space: Space) -> ProximalMap:
        box = (space.lower, space.upper) if space.bounded else None
        return ProximalMap(penalty, self.projection, box)

    def _allowed(self, x: Array, space: Space) -> Array:
        """`x`, projected onto the set and the box."""
        if self.projection is None:
            return x
        # With no point in both the set and the box, the start is one that the objective refuses.
        return space.clip(self._map(None, space)(x, jnp.ones_like(x)))


class _Projected(ProximalGradient):
    """With `project` as it was at one call, so that the arrays which it reads are inputs."""

    traced: FlatMap = None  # type: ignore[assignment]

    @property
    def name(self) -> str:
        return "ProximalGradient"

    @property
    def projection(self) -> FlatMap:
        return self.traced

    def cast(self, dtype: np.dtype) -> Self:
        return self.replace(sigma=None if self.sigma is None else jnp.asarray(self.sigma, dtype))


def _require_linear(name: str, layout: Layout) -> None:
    if not is_linear(layout):
        raise ValueError(
            f"With {name}, ProximalGradient takes no Real with log, periodic or when. Give a "
            "plain one, or use CMAES."
        )


def _at(
    x: Array, unit: Array, length: Array, flattest: Array, space: Space
) -> ProximalGradientState:
    """The state whose first evaluation is at `x`."""
    point = Point(x, jnp.full((), np.inf, space.dtype), jnp.zeros_like(x))
    steps, progress = fista.begin(point, unit, length)
    anchor, start = Anchor.at(point, unit, jnp.bool_(False), jnp.bool_(False)), jnp.int32(_START)
    steps, tries = steps._replace(length=length), jnp.int32(0)
    return ProximalGradientState(
        steps, progress, Survey.begin(space), anchor, x, start, tries, flattest
    )


def _in_phase(phase: Array, options: list[Callable[[], Any]], first: int = 0) -> Any:
    """`options[phase]()`, as nested branches."""
    if first == len(options) - 1:
        return options[first]()
    return branch(phase == first, options[first], lambda: _in_phase(phase, options, first + 1))


# Each takes in an evaluation, and returns the state and whether that counts towards stagnation.
# It leaves the phase as it is if another evaluation of that kind is needed.

Told = tuple[ProximalGradientState, Array]


def _started(
    method: ProximalGradientState, new: Point, usable: Array, prox: ProximalMap, space: Space
) -> Told:
    steps, progress = fista.begin(new, prox.metric(method.fista.unit), method.fista.length)
    begun = method._replace(fista=steps, progress=progress, phase=jnp.int32(_STEP))
    return select(usable, begun, method), jnp.bool_(False)


def _stepped(
    method: ProximalGradientState, new: Point, usable: Array, prox: ProximalMap, space: Space
) -> Told:
    steps, counts = fista.advance(method.fista, new, usable, space)
    survey = method.survey._replace(waited=jnp.minimum(method.survey.waited, 2**30) + 1)
    return method._replace(fista=steps, survey=survey), counts


def _displaced(
    method: ProximalGradientState, new: Point, usable: Array, prox: ProximalMap, space: Space
) -> Told:
    anchor, steps, progress = return_test.begin(method.anchor, method.fista, new, prox)
    begun = method._replace(anchor=anchor, fista=steps, progress=progress, phase=jnp.int32(_STEP))
    return select(usable, begun, method), jnp.bool_(False)


def _surveyed(
    method: ProximalGradientState, new: Point, usable: Array, prox: ProximalMap, space: Space
) -> Told:
    survey, uneven, factors = method.survey.advance(method.fista, new, usable, space)

    def rescaled(method: ProximalGradientState) -> ProximalGradientState:
        old = method.fista
        unit = jnp.minimum(old.unit * factors, float(np.finfo(space.dtype).max) ** 0.5 / 16)
        steps, progress = fista.begin(old.point, unit, old.length)
        anchor, unknown = method.anchor.dropped(), jnp.zeros_like(old.length)
        return method._replace(fista=steps, progress=progress, anchor=anchor, flattest=unknown)

    phase = first_of((survey.probes > 0, _SURVEY), (True, _STEP))
    return when(uneven, rescaled, method._replace(survey=survey, phase=phase)), jnp.bool_(False)


def _plan(
    method: ProximalGradientState,
    counts: Array,
    prox: ProximalMap,
    tolerance: Tolerance | None,
    space: Space,
) -> tuple[ProximalGradientState, Array]:
    """Choose the next point: a step, unless the search has halted or its units are in doubt."""
    steps, anchor, stepping = method.fista, method.anchor, method.phase == _STEP
    x, (y, grad) = steps.point.x, steps.ahead()
    trial = fista.forward_backward(y, grad, steps.length, steps.unit, prox)
    failed = jnp.any(jnp.isnan(trial))
    trial = jnp.where(failed, x, trial)
    progress, rests = fista.watch(method.progress, steps, trial, counts, space)
    halts, slack = rests, jnp.ones_like(steps.length)
    if tolerance is not None:
        tolerance = tolerance._replace(share=jnp.minimum(tolerance.share, _LOOSEST))
        slack = jnp.maximum(accuracy(space) / tolerance.share, slack)
        reach = jnp.maximum(method.flattest, steps.flattest) / steps.length
        near = tolerance.covers(2 * reach * jnp.abs(trial - y), x, space)
        doubted = (anchor.error(steps) > 1) & ~anchor.rested
        halts |= near & (~anchor.is_set | doubted) & (method.tries < MOST_TRIES // 2)
    outcome = return_test.judge(anchor, steps, rests, slack, space)
    back, level, higher = (stepping & each for each in outcome)
    stood = back | level
    passes, halts = stood & anchor.is_second, halts | stood
    surveys = (method.phase == _SURVEY) | (stepping & method.survey.is_due(rests))
    surveys &= prox.is_separable and space.n > 1
    method = method._replace(progress=progress, trial=trial)

    def converge() -> tuple[ProximalGradientState, Array]:
        done = _at(anchor.point.x, steps.unit, steps.length, steps.flattest, space)
        done = done._replace(fista=done.fista._replace(point=anchor.point))
        return done, first_of((True, Status.CONVERGED))

    def survey() -> tuple[ProximalGradientState, Array]:
        probe = lax.stop_gradient(method.survey.probe(steps, space) - x)
        return method._replace(trial=x + probe, phase=jnp.int32(_SURVEY)), first_of()

    def displace() -> tuple[ProximalGradientState, Array]:
        kept = back | (higher & ~level)
        center, rested = select(kept, (anchor.point, anchor.rested), (steps.point, rests))
        x = center.x
        allowed = lax.stop_gradient(_allowed_error(x, tolerance, space))
        # From a start that is not finite, ever further.
        length = jnp.where(method.phase == _START, 0, steps.length)
        further = jnp.where(method.phase == _START, 2.0 ** method.tries.astype(x.dtype), 1)
        # What is left of the slope at an early halt lies mostly along the flattest directions.
        downhill = jnp.where(stepping & ~rests & ~stood, lax.stop_gradient(trial - y), 0)
        way = further * allowed, downhill, method.tries, stood, level
        move = lax.stop_gradient(return_test.displacement(x, *way, space))
        point = fista.forward_backward(x + move, center.grad, length, steps.unit, prox)
        moved = method._replace(
            trial=jnp.where(jnp.isnan(point), x, point),
            phase=jnp.where(method.phase == _START, method.phase, _DISPLACED),
            anchor=Anchor.at(center, allowed, rested, stood),
            tries=jnp.minimum(method.tries + 1 - back.astype(jnp.int32), MOST_TRIES),
            flattest=jnp.where(anchor.is_set & ~rests, steps.flattest, method.flattest),
        )
        return moved, first_of(((method.tries >= MOST_TRIES) & ~back, Status.STALLED))

    rare = [converge, survey, displace]
    need = first_of((passes, 0), (surveys, 1), (True, 2))
    usual = stepping & ~(passes | surveys | halts)
    return branch(usual, lambda: (method, first_of()), lambda: _in_phase(need, rare))


def _allowed_error(x: Array, tolerance: Tolerance | None, space: Space) -> Array:
    if tolerance is None:
        tolerance = Tolerance(jnp.asarray(accuracy(space), x.dtype), jnp.zeros((), x.dtype))
    # A displacement must be well above rounding, also from a point that is all zeros.
    least = jnp.where(jnp.any(x != 0), tolerance.least, 1)
    return Tolerance(jnp.maximum(tolerance.share, 4 * space.eps), least).allowed(x, space)
