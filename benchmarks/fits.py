"""NIST's nonlinear regressions from both starts, with no `scale`, in their own and random units.

    python -m benchmarks.fits FOLDER [METHOD ...] [--seed 0] [--verbose]

FOLDER holds NIST's files, from https://www.itl.nist.gov/div898/strd/nls/nls_main.shtml. In random
units, each parameter is multiplied by a power of ten from 1e-12 to 1e9. A fit is solved when every
parameter has 4 digits. A success is false if SciPy's `least_squares`, started at the point
returned, still gains a millionth of the value, or if a parameter has lost its effect there.

An evaluation is a point at which the residuals were computed, with their Jacobian if the method
uses that. Differences count, and so does our check of a success. SciPy's `lm` runs with its
tolerances at 1e-15 and, as "loose", at their defaults.
"""

import argparse
import warnings

import jax
import jax.numpy as jnp
import numpy as np
import scipy.optimize

import jaxstoch as js
from benchmarks import nist
from benchmarks.local import METHODS as LOCAL

_residuals, _jacobian = jax.jit(nist.residuals), jax.jit(jax.jacfwd(nist.residuals))


def residuals(params, units, data):
    return nist.residuals(params / units, data)


def misfit(params, units, data):
    return jnp.sum(residuals(params, units, data) ** 2)


def ours(make, f=misfit):
    def solve(key, start, units, fit):
        result = js.minimize(key, f, start, make(), args=(units, fit.data))
        return np.asarray(result.params), bool(result.success), int(result.evals)

    return solve


def scipy_lm(exact, tolerance):
    def solve(key, start, units, fit):
        points = set()

        def counted(fn, params):
            points.add(params.tobytes())
            return np.asarray(fn(params / units, fit.data))

        with warnings.catch_warnings(action="ignore"):
            found = scipy.optimize.least_squares(
                lambda p: counted(_residuals, p),
                start,
                (lambda p: counted(_jacobian, p) / units) if exact else "2-point",
                method="lm",
                max_nfev=10_000,
                **dict.fromkeys(("ftol", "xtol", "gtol"), tolerance),
            )
        return found.x, found.success, len(points)

    return solve


SQUARES = js.Objective(residuals, residuals=True)
METHODS = {
    "LevenbergMarquardt": ours(js.LevenbergMarquardt, SQUARES),
    "lm": scipy_lm(True, 1e-15),
    "lm-loose": scipy_lm(True, 1e-8),
    "LevenbergMarquardt-differences": ours(
        lambda: js.FiniteDifference(js.LevenbergMarquardt()), SQUARES
    ),
    "lm-differences": scipy_lm(False, 1e-15),
    "Auto-residuals": ours(js.Auto, SQUARES),
    "Auto": ours(js.Auto),
} | {
    name: ours(make) for name, (make, _) in LOCAL.items() if name not in ("Brent", "GoldenSection")
}


def is_minimum(b, data):
    first = np.asarray(_residuals(b, data))
    effects = np.linalg.norm(np.asarray(_jacobian(b, data)) * b, axis=0)
    if not (np.isfinite(effects) & (effects > 1e-8 * np.linalg.norm(first))).all():
        return False
    with warnings.catch_warnings(action="ignore"):
        fit = scipy.optimize.least_squares(
            lambda share: np.asarray(_residuals(share * b, data)),
            np.ones_like(b),
            lambda share: np.asarray(_jacobian(share * b, data)) * b,
            **dict.fromkeys(("ftol", "xtol", "gtol"), 1e-15),
        )
    return 2 * fit.cost >= (1 - 1e-6) * (first @ first) - 1e-20


def measure(solve, fits, seed, verbose):
    """In own units, or with a seed in random ones: the cells of a row."""
    rng, solved, false = np.random.default_rng(seed), [], 0
    for fit in fits:
        for number, start in enumerate(fit.starts, 1):
            units = 10.0 ** (rng.integers(-12, 10, len(start)) * (seed is not None))
            params, success, evals = solve(jax.random.key(seed or 0), start * units, units, fit)
            found = params / units
            if np.allclose(found, fit.certified, rtol=1e-4, atol=0):
                solved.append(evals)
                if success:
                    continue
            wrong = success and not is_minimum(found, fit.data)
            false += wrong
            if verbose:
                ratio = misfit(found, 1, fit.data) / misfit(fit.certified, 1, fit.data)
                status = ("success" if success else "no success") + " (false)" * wrong
                print(f"  {fit.name} {number}: {status}, {ratio:.6g} × the minimum, {evals}")
    return len(solved), false, f"{np.median(solved or np.nan):,g}", f"{sum(solved):,}"


def main():
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    parser.add_argument("folder")
    parser.add_argument("methods", nargs="*", help=f"any of {', '.join(METHODS)}; all by default")
    parser.add_argument("--seed", type=int, default=0, help="of the random units and the key")
    parser.add_argument("--verbose", action="store_true", help="list the fits that fail")
    given = parser.parse_args()
    if unknown := [name for name in given.methods if name not in METHODS]:
        parser.error(f"no method {unknown[0]}; choose from {', '.join(METHODS)}")

    jax.config.update("jax_enable_x64", True)
    fits = list(nist.read(given.folder))
    print("| method | solved, own / random units | false successes | median evaluations | in all |")
    print("|---" * 5 + "|")
    for name in given.methods or METHODS:
        both = (measure(METHODS[name], fits, seed, given.verbose) for seed in (None, given.seed))
        cells = [f"{own} / {other}" for own, other in zip(*both, strict=True)]
        print("| " + " | ".join([f"`{name}`", *cells]) + " |", flush=True)
        jax.clear_caches()


if __name__ == "__main__":
    main()
