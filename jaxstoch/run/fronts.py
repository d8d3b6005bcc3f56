"""The result of a call with several objectives: its front, and a balanced point of that."""

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax

from jaxstoch.archives.front import Archive
from jaxstoch.core import xla
from jaxstoch.problem.senses import NO_DERIVATIVE
from jaxstoch.run.result import Result

_JOINED = 4096
"""The rows for the fronts of all runs together, unless one run has more."""


def with_front(result: Result) -> Result:
    """Add the front to a result of `minimize` or `multistart`, which has only the first value."""
    return result if result.state.archive is None else _with_fronts(result)


def without_derivative(result: Result) -> Result:
    """Make a derivative of a sweep's front an error. JAX would treat its trials as constants."""
    if (front := result.front) is None:
        return result
    front = front.replace(x=_refusing(front.x), value=_refusing(front.value))
    return result.replace(x=_refusing(result.x), value=_refusing(result.value), front=front)


_refusing = jax.custom_jvp(lambda array: array)
_refusing.defjvps(lambda tangent, *_: xla.refuse_when_used(tangent, NO_DERIVATIVE))


@jax.jit
def _with_fronts(result: Result) -> Result:
    if (runs := result.runs) is None:
        return _shown(result)
    return _shown(result, _joined(runs.state.archive)).replace(runs=jax.vmap(_shown)(runs))


def _shown(result: Result, archive: Archive | None = None) -> Result:
    """The result with the front of `archive` or else its own, and a balanced point of that."""
    archive = archive or result.state.archive
    assert archive
    row = archive.balanced()
    found = archive.used[row]
    return result.replace(
        x=jnp.where(found, archive.x[row], result.x),
        value=jnp.where(found, archive.values[row], np.inf),
        violation=None
        if archive.violations is None
        else jnp.where(found, archive.violations[row], np.inf),
        front=archive.as_trials(result.state.space.layout),
    )


def _joined(archives: Archive) -> Archive:
    """One archive for the stacked archives of all runs."""
    runs, rows, objectives = archives.values.shape
    room = max(min(runs * rows, _JOINED), rows)
    empty = Archive.empty(room, archives.x[0, 0], objectives, archives.violations is not None)
    return lax.scan(
        lambda joined, a: (joined.add(a.x, a.values, a.violations), None), empty, archives
    )[0]
