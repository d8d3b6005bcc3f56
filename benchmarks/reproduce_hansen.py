"""The longer experiments of Hansen and Auger 2014, "Principled design of continuous stochastic
search": all of figure 7, and the noisy runs of section 8. `reproduce.py` prints them.

Like the source, they use no negative weights.
"""

import jax
import numpy as np

import jaxstoch as js
from benchmarks import noise

KEY = jax.random.key(0)


def cumulation(n, runs):
    """Figure 7: ten time horizons 1/c_c from 1 to 10n, and then √n and n.

    Returns those, and for each the mean evaluations to 1e-6 on the cigar.
    """
    horizons = np.append(np.geomspace(1, 10 * n, 10), [n**0.5, n])

    def evals(key, horizon):
        opt = js.ExactCMAES(sigma=1, active=False, shape_path_rate=1 / horizon)
        result = js.minimize(key, js.functions.cigar, np.ones(n), opt, target=1e-6, max_evals=10**7)
        assert result.status == js.Status.TARGET
        return int(result.evals)

    with jax.enable_x64():
        keys = jax.random.split(KEY, runs)
        return horizons, np.array([np.mean([evals(key, h) for key in keys]) for h in horizons])


def until_solved(opt, rosenbrock, alpha, runs, budget):
    """Medians: the evaluations until the true value at the mean is below 1e-9, and the population.

    A run that does not get there counts as inf.
    """
    f = js.Objective(noise.noisy, (float(rosenbrock), alpha), stochastic=True)
    found = []
    with jax.enable_x64():
        for key in jax.random.split(KEY, runs):
            result = js.minimize(
                key, f, -np.ones(noise.N), opt, max_evals=budget, target=noise.TARGET / 10
            )
            solved = noise.exact(np.asarray(result.params), rosenbrock) < noise.TARGET
            restarts = int(result.state.method.current.stage) if opt.restarts else 0
            found.append((int(result.evals) if solved else np.inf, 12 << restarts))
    return np.median(found, axis=0)


def rows():
    for n, runs, published in [(3, 10, ""), (10, 3, "2; "), (30, 2, "4; "), (100, 1, "10; ")]:
        horizons, evals = cumulation(n, runs)
        sweep = ", ".join(f"{h:.3g}: {e:,.0f}" for h, e in zip(horizons[:10], evals, strict=False))
        yield (
            f"Hansen fig. 7, n = {n}: speed-up at 1/c_c = n; cost there over the least",
            f"{published or 'little; '}about 1",
            f"{evals[0] / evals[-1]:.1f}; {evals[-1] / evals.min():.2f} (by 1/c_c: {sweep})",
        )

    plain = js.ExactCMAES(sigma=1, active=False)
    evals, _ = until_solved(plain, False, 0.0, 5, 10**5)
    yield "Hansen fig. 11: the ellipsoid without noise, evaluations", "22,000", f"{evals:,.0f}"
    evals, population = until_solved(js.IPOP(plain), False, 1.0, 5, 10**6)
    yield (
        "Hansen fig. 11, left: IPOP on the noisy ellipsoid, final λ",
        "48",
        f"{population:.0f}, after {evals:,.0f} evaluations",
    )

    handled, _ = until_solved(js.IPOP(js.UncertaintyHandling(plain)), True, 1.0, 5, 10**6)
    evals, population = until_solved(js.IPOP(plain), True, 1.0, 5, 5 * 10**6)
    yield (
        "Hansen sec. 8: noisy Rosenbrock without uncertainty handling, slowdown; final λ",
        "about 10; 384 or more",
        f"{evals / handled:.1f}; {population:.0f}",
    )
    isotropic = js.IPOP(js.UncertaintyHandling(js.CSAES(sigma=1)))
    evals, _ = until_solved(isotropic, True, 1.0, 3, 3 * 10**7)
    yield (
        "Hansen sec. 8: the same without covariance adaptation, slowdown",
        "about 70",
        f"{evals / handled:.0f}",
    )


if __name__ == "__main__":
    for row in rows():
        print(" | ".join(row), flush=True)
