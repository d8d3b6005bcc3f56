import cma
import jax
import numpy as np
import pytest

import jaxstoch as js

KEY = jax.random.key(0)
TOL = 1e-7


@pytest.mark.parametrize("active", [True, False])
def test_follows_pycma(x64, monkeypatch, active):
    """pycma departs from the tutorial (arXiv:1604.00772) in these ways.

    - Its c_σ and d_σ differ from table 1, so we take its values. The other rates are our defaults.
    - It decomposes C only every few steps; `updatecovwait` turns that off.
    - It has a closer approximation of E‖N(0, I)‖, which we replace with the tutorial's.
    - Its first C is off the identity by up to 1e-4, which we undo.
    - It adds 1e-9 to the lengths that scale the negative weights.

    Both test h_σ on the squared length of the path, as Hansen and Auger 2014 do. The small first
    step makes that test fail for a while.
    """
    n, sigma, start = 6, 0.01, np.linspace(-1, 1, 6)
    length = n**0.5 * (1 - 1 / (4 * n) + 1 / (21 * n**2))
    monkeypatch.setitem(cma.utilities.math.Mh._chiN_dict, n, length)
    options = {"CMA_active": active, "updatecovwait": 0, "verbose": -9, "seed": 1}
    peer = cma.CMAEvolutionStrategy(start, sigma, options)
    peer.sm.C = np.eye(n)
    peer.sm._decompose_C()
    rule = peer.adapt_sigma
    rule.initialize(peer)
    opt = js.ExactCMAES(sigma=sigma, active=active, step_path_rate=rule.cs, damping=rule.damps)
    state = opt.init(KEY, start)
    for key in jax.random.split(KEY, 50):
        candidates, state = opt.ask(key, state)
        points = np.array(candidates)
        values = (100 * (points[:, 1:] - points[:, :-1] ** 2) ** 2 + (1 - points[:, :-1]) ** 2).sum(
            1
        )
        state = opt.tell(state, values)
        peer.ask()
        peer.tell(list(points), list(values), check_points=False)

        unit, covariance = np.asarray(state.method.step_size), np.asarray(state.method.covariance)
        np.testing.assert_allclose(state.params, peer.mean, atol=1e-12)
        np.testing.assert_allclose(state.method.control.path, rule.ps, atol=TOL)
        expected = peer.sigma**2 * peer.sm.C
        np.testing.assert_allclose(unit[0] ** 2 * covariance, expected, atol=TOL * expected.max())
    assert peer.sigma > sigma


def test_progress_with_many_bounded_coordinates():
    center = np.linspace(-3, 3, 40, dtype=np.float32)

    def f(x):
        return js.functions.sphere(x - center) - np.sum((center - center.clip(-1, 1)) ** 2)

    result = js.minimize(KEY, f, np.zeros(40), js.ExactCMAES(), lower=-1, upper=1, max_evals=4000)
    assert -1e-3 < result.value < 0.1
