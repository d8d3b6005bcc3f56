"""`has_aux` and `catch` in `minimize` and `multistart`, and results with a leading axis."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest

import jaxstoch as js

KEY, X = jax.random.key(0), np.zeros(2, np.float32)


def misfit(x):
    return jnp.sum((x - 1) ** 2), {"misses": x - 1}


def test_every_run_has_the_aux_of_its_point_and_can_be_indexed():
    f = js.Objective(misfit, has_aux=True)
    result = js.multistart(KEY, f, X, js.RandomSearch(population=3), starts=4, max_evals=10)
    runs = result.runs or result
    assert len(runs) == len(list(runs)) == 4 and len(runs[runs.value > result.value]) == 3
    for run in (result, runs[0], runs[-1]):
        np.testing.assert_array_equal(run.aux["misses"], run.params - 1)
        assert run.evals <= 10 and run
    with pytest.raises(IndexError):
        runs[4]
    with pytest.raises(TypeError, match="one run"):
        len(result)


def test_a_host_objective_with_aux_and_caught_errors():
    calls = []

    def f(x):
        calls.append(x)
        if x[0] < 0:
            raise FloatingPointError
        return np.sum((x - 1) ** 2), {"first": x[0]}

    objective = js.Objective(f, host=True, has_aux=True, catch=(ArithmeticError,))
    result = js.minimize(KEY, objective, X, js.RandomSearch(), max_evals=201)
    assert result.aux["first"] == result.params[0] and result.value < 0.2
    assert len(calls) == result.evals <= 201 and min(x[0] for x in calls) < 0
    with pytest.raises(FloatingPointError):
        js.minimize(KEY, objective.replace(catch=KeyError), X, js.RandomSearch())


def test_a_choice_begins_at_its_start():
    space = js.Choice([(1, 2), "b", None], start="b"), js.Choice([0.1, 0.2], start=0.2)
    assert js.RandomSearch().init(KEY, space).params == ("b", np.float32(0.2))


def test_wrong_settings():
    with pytest.raises(ValueError, match="catch needs host=True"):
        js.Objective(misfit, catch=(ValueError,))
    with pytest.raises(TypeError, match="types of Exception"):
        js.Objective(misfit, host=True, catch=ValueError())
    with pytest.raises(ValueError, match="start must be one of the options"):
        js.Choice([1, 2], start=3)
