"""The quadratic program of `SQP`, judged by its own optimality conditions."""

import jax
import numpy as np
import pytest

from jaxstoch.descent.active_set import Rows, solve

COUNT, ROWS, N = 150, 9, 4
solve_all = jax.jit(jax.vmap(solve))


def programs(cap):
    """Two equalities, one of them twice; inequalities; two-sided rows. Only caps let them clash."""
    rng = np.random.default_rng(0)
    normals = rng.normal(size=(COUNT, ROWS, N)) * 10 ** rng.uniform(-2, 2, (COUNT, ROWS, 1))
    normals[:, 2] = -3 * normals[:, 0]
    norms = np.linalg.norm(normals, axis=2)
    levels = np.einsum("prn,pn->pr", normals, rng.normal(size=(COUNT, N)))
    if cap < np.inf:
        levels += norms * rng.normal(size=norms.shape)
    room = norms * rng.uniform(size=norms.shape) * (np.arange(ROWS) > 2)
    low = np.where(np.isin(np.arange(ROWS), [3, 4, 5]), -np.inf, levels - room)
    rows = Rows(normals, low, levels + room, cap / norms, 1e-15 * norms)
    return 3 * rng.normal(size=(COUNT, N)), rows, norms


@pytest.mark.parametrize("cap", [np.inf, 5.0])
def test_the_conditions_of_a_minimum_hold(cap, x64):
    q, rows, norms = programs(cap)
    u, multipliers, _, saturated = map(np.asarray, solve_all(q, rows))
    np.testing.assert_allclose(
        q + u + np.einsum("pr,prn->pn", multipliers, rows.normals), 0, 0, 1e-9
    )

    levels, pulls = np.einsum("prn,pn->pr", rows.normals, u), multipliers * norms
    above, below = (levels - rows.high) / norms, (rows.low - levels) / norms
    assert np.all(np.abs(pulls) <= cap * (1 + 1e-9))
    for beyond, pull in (above, pulls), (below, -pulls):
        assert np.all((beyond < 1e-5) | (pull > cap * (1 - 1e-9)))
        assert np.all((beyond > -1e-5) | (pull <= 1e-9))
    assert saturated.mean() > 0.9 if cap < np.inf else not saturated.any()


def test_a_batch_agrees_with_single_programs(x64):
    q, rows, _ = programs(5.0)
    one_by_one = jax.lax.map(lambda program: solve(*program).u, (q, rows))
    np.testing.assert_allclose(solve_all(q, rows).u, one_by_one, atol=1e-8)
