import concurrent.futures
import multiprocessing
import threading

import jax
import numpy as np
import pytest

import jaxstoch as js

KEY, X, OPT = jax.random.key(0), np.ones(3), js.CMAES(population=8)


def run(f=np.linalg.norm, steps=5, **how):
    return js.minimize(KEY, js.Objective(f, host=True, **how), X, OPT, max_steps=steps)


def test_a_host_objective_gives_what_a_traced_one_does():
    traced = js.minimize(KEY, jax.numpy.linalg.norm, X, OPT, max_steps=5)
    batched = run(lambda x: np.linalg.norm(x, axis=1), batched=True, chunk_size=3)
    for result in (run(), batched, jax.jit(run)()):
        np.testing.assert_allclose(result.params, traced.params, 1e-5)
    state = OPT.step(KEY, OPT.init(KEY, X), js.Objective(np.linalg.norm, host=True))
    assert state.best_value == np.linalg.norm(state.best_params)


def test_threads_evaluate_a_whole_population_at_once():
    everyone = threading.Barrier(8, timeout=60)

    def f(x):
        everyone.wait()
        return np.linalg.norm(x)

    with concurrent.futures.ThreadPoolExecutor(8) as pool:
        state = OPT.step(KEY, OPT.init(KEY, X), js.Objective(f, host=True, executor=pool))
    assert state.evals == 8


def test_processes():
    with concurrent.futures.ProcessPoolExecutor(2, multiprocessing.get_context("spawn")) as pool:
        assert run(executor=pool).value == run().value


def test_a_dask_cluster():
    from distributed import Client, LocalCluster

    local = {"host": "127.0.0.1", "dashboard_address": None}
    with LocalCluster(n_workers=1, threads_per_worker=2, **local) as cluster, Client(cluster) as c:
        assert run(executor=c).value == run(executor=c.get_executor()).value == run().value


@pytest.mark.parametrize("threads", [0, 2])
def test_an_exception_arrives_as_itself_with_its_point_and_the_run_so_far(threads):
    class Crash(Exception):
        pass

    def f(x):
        if np.linalg.norm(x) < 0.1:
            raise Crash
        return np.linalg.norm(x)

    with concurrent.futures.ThreadPoolExecutor(2) as pool, pytest.raises(Crash) as caught:
        run(f, 100, executor=pool if threads else None)
    assert np.linalg.norm(caught.value.failed_params) < 0.1
    assert "params =" in caught.value.__notes__[0]
    so_far = caught.value.partial_result
    assert so_far.status == js.Status.INTERRUPTED and 0.1 <= so_far.value < 1


def test_ctrl_c_inside_the_objective():
    def f(x):
        if np.linalg.norm(x) < 0.1:
            raise KeyboardInterrupt
        return np.linalg.norm(x)

    result = run(f, 100)
    assert result.status == js.Status.INTERRUPTED and result.value < 1


def test_a_multistart_evaluates_only_the_runs_that_go_on():
    calls = []
    f = js.Objective(lambda x: calls.append(1) or np.linalg.norm(x), host=True)
    runs = js.multistart(KEY, f, X, OPT, starts=5, chunk_size=3, target=0.1).runs
    assert len(set(runs.evals.tolist())) > 1 and len(calls) == runs.evals.sum()


def test_gradient_methods_name_the_cure():
    with pytest.raises(ValueError, match="FiniteDifference"):
        js.minimize(KEY, js.Objective(np.linalg.norm, host=True), X, js.BFGS())


@pytest.mark.slow
def test_under_a_trace_too_only_the_runs_that_go_on_are_evaluated():
    calls, checks = [], []
    f = js.Objective(lambda x: calls.append(1) or np.linalg.norm(x), host=True)

    def many():
        how = {"inequality": lambda x: checks.append(float(x[0])) or -1.0, "target": 0.1}
        return js.multistart(KEY, f, X, OPT, starts=3, **how).runs.evals

    evals = jax.jit(many)().tolist()
    assert len(set(evals)) > 1 and len(calls) == sum(evals)
    assert len(checks) <= sum(evals) + 1  # One more, to find its shape.


@pytest.mark.slow
def test_under_vmap_only_the_runs_that_go_on_are_evaluated():
    calls = []
    f = js.Objective(lambda x: calls.append(1) or np.linalg.norm(x), host=True)
    one = jax.vmap(lambda key, target: js.minimize(key, f, X, OPT, target=target).evals)
    evals = one(jax.random.split(KEY), np.array([0.5, 0.01])).tolist()
    assert evals[0] < evals[1] and len(calls) == sum(evals)


ARGS = (np.array(["a"]), np.array([{}]), np.datetime64("2020"), 2**40, np.full(2, 0.1), {2: 1}, [])


@pytest.mark.parametrize("wrap", [lambda call: call, pytest.param(jax.jit, marks=pytest.mark.slow)])
def test_args_arrive_as_they_are(wrap):
    seen = []
    f = js.Objective(lambda x, *args: seen.append(args) or 0.0, ARGS, host=True)
    wrap(lambda: js.minimize(KEY, f, X, OPT, max_steps=1).value)().block_until_ready()
    wrap(lambda: OPT.step(KEY, OPT.init(KEY, X), f).best_value)().block_until_ready()
    assert len(seen) == 18
    assert all(got is given for args in seen for got, given in zip(args, ARGS, strict=True))


@pytest.mark.parametrize("error", [KeyError, KeyboardInterrupt])
def test_a_constraint_is_ordinary_python_too(error):
    offset, seen = np.array([1e8 + 0.5]), []

    def constraint(x, offset):
        seen.append(offset)
        if len(seen) > 30:
            raise error
        return offset[0] - 1e8 - x[0]

    f = js.Objective(lambda x, _: np.linalg.norm(x), (offset,), host=True)
    try:
        result = js.minimize(KEY, f, X, OPT, inequality=constraint)
    except KeyError as caught:
        assert caught.failed_params.shape == (3,) and "inequality" in caught.__notes__[0]
        result = caught.partial_result
    assert result.status == js.Status.INTERRUPTED and result.evals == 25
    assert result.params[0] >= 0.5 and all(each is offset for each in seen)


@pytest.mark.slow
def test_constraints_are_called_only_for_the_runs_that_go_on():
    seen = []
    f, g = js.Objective(np.linalg.norm, host=True), lambda x: seen.append(float(x[0])) or -1.0
    how = {"equality": lambda x: 0 * x[:2], "inequality": g, "target": 0.1}
    evals = js.multistart(KEY, f, X, OPT, starts=3, **how).runs.evals.tolist()
    assert len(set(evals)) > 1 and len(seen) == sum(evals) + 1


def offset_sphere(offset):
    return js.Objective(lambda x: offset + np.sum((x.astype(float) - 3) ** 2), host=True)


@pytest.mark.parametrize(
    ("verb", "opt"),
    [
        (js.minimize, OPT),
        pytest.param(js.minimize, js.NelderMead(), marks=pytest.mark.slow),
        pytest.param(js.multistart, js.NelderMead(), marks=pytest.mark.slow),
    ],
)
def test_values_that_float32_cannot_tell_apart(verb, opt):
    for offset in (1e6, 1e8):
        with pytest.warns(RuntimeWarning, match="x64"):
            assert not verb(KEY, offset_sphere(offset), X, opt).success
    assert verb(KEY, offset_sphere(10), X, opt).success


@pytest.mark.parametrize("opt", [js.NelderMead(), js.CMAES()], ids=lambda opt: opt.name)
def test_the_length_of_a_segment_changes_no_point(opt):
    def points(**options):
        seen = []
        f = js.Objective(lambda x: seen.append(x) or np.sum(np.cumsum(x) ** 2), host=True)
        js.minimize(KEY, f, X, opt, max_evals=200, **options)
        return seen

    np.testing.assert_array_equal(points(), points(callback=lambda state: None))
