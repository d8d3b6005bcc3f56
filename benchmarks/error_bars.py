"""Standard errors and robust losses: their digits, their coverage and their time.

    python -m benchmarks.error_bars digits FOLDER
    python -m benchmarks.error_bars coverage [--fits 10000]
    python -m benchmarks.error_bars losses [--fits 200]
    python -m benchmarks.error_bars time [--fits 10000] [--rounds 2]

digits: NIST's 27 fits from their second start, against the certified standard deviations. FOLDER
holds NIST's files, as for `benchmarks.fits`. In random units, each parameter and the residuals are
multiplied by a power of ten from 1e-12 to 1e9.

The other parts fit the two exponentials of `benchmarks.batched_fits`. Outliers are a tenth of the
points, moved by 20 to 100 times the noise; the losses have a scale of twice the noise.

coverage: the share of fits whose ±1 error holds the truth. A fit with no error counts as a miss.

losses: against SciPy's `least_squares` with the Jacobian and tight tolerances. Both begin at the
common start, and then both at the truth. Answers are the same if all parameters agree to 1e-3 of
their errors, or the values to 1e-9, as when the two exponentials have changed places. Otherwise
the lower value wins.

time: each side in a fresh process, from data in memory to parameters and errors in NumPy, in
float64. The loop of `curve_fit` runs with its defaults, on differences and with a Jacobian.
"""

import argparse
import functools
import subprocess
import sys
import warnings

import jax
import jax.numpy as jnp
import numpy as np
import scipy.optimize

import jaxstoch as js
from benchmarks import nist, timing
from benchmarks.batched_fits import START, TIMES, jacobian, residuals

LOSSES, SCALE = ("huber", "soft_l1", "cauchy", "arctan"), 2.0


def in_units(params, units, data):
    return units[-1] * nist.residuals(params / units[:-1], data)


_compiled = jax.jit(in_units)


def in_python(params, units, data):
    return np.asarray(_compiled(params, units, data))


def units_for(fit, rng):
    """Its own and random ones, for each parameter and then the residuals."""
    count = len(fit.certified) + 1
    return np.ones(count), 10.0 ** rng.integers(-12, 10, count)


def digits_of(fit, units):
    """Those of the worst error, with exact derivatives and for a host objective."""
    exact = js.Objective(in_units, (units, fit.data), residuals=True)
    start = fit.starts[1] * units[:-1]
    result = js.minimize(jax.random.key(0), exact, start, js.LevenbergMarquardt())
    both = exact, exact.replace(fn=in_python, host=True)
    errors = np.array([js.uncertainty(f, result, count=fit.data[2].sum()).errors for f in both])
    return -np.log10(np.max(np.abs(errors / units[:-1] / fit.deviations - 1), axis=1))


def digits(folder):
    rng, rows = np.random.default_rng(0), {}
    timing.table("Digits of the errors", "", "own units", "on the host", "random", "on the host")
    for fit in nist.read(folder):
        rows[fit.name] = np.concatenate([digits_of(fit, units) for units in units_for(fit, rng)])
        timing.row(fit.name, *(f"{each:.1f}" for each in rows[fit.name]))
    del rows["Lanczos1"]  # Its residuals are rounding errors.
    timing.row("least but Lanczos1", *(f"{x:.1f}" for x in np.min(list(rows.values()), axis=0)))


def simulated(count, outliers=False):
    """The true parameters and the data."""
    rng = np.random.default_rng(0)
    truth = rng.uniform([500, 1, 20, 0.05], [2000, 3, 200, 0.3], (count, 4))
    noise = rng.normal(size=(count, len(TIMES)))
    if outliers:
        hit = rng.random(noise.shape).argsort(axis=1) < len(TIMES) // 10
        noise += hit * rng.choice([-1, 1], noise.shape) * rng.uniform(20, 100, noise.shape)
    return truth, residuals(truth.T[..., None], noise, np)


def ours(loss=None, absolute=False, check=True):
    """A compiled function from starts and data to parameters, errors and values."""
    f = js.Objective(residuals, residuals=True, loss=loss, loss_scale=loss and SCALE)

    def fit(start, y):
        key, optimizer = jax.random.key(0), js.LevenbergMarquardt()
        result = js.minimize(key, f, start, optimizer, args=(y,), check=check)
        return result.params, js.uncertainty(f, result, (y,), absolute).errors, result.value

    return jax.jit(jax.vmap(fit))


def coverage(count):
    cases = [(bits, None, False, absolute) for bits in (64, 32) for absolute in (False, True)]
    cases += [(64, loss, outliers, False) for loss in LOSSES for outliers in (False, True)]
    cases += [(64, loss, True, True) for loss in LOSSES]
    columns = "float", "loss", "outliers", "absolute", "a", "b", "c", "d", "no error"
    timing.table(f"Coverage in {count:,} fits, %", *columns)
    program = functools.cache(ours)
    for bits, loss, outliers, absolute in cases:
        truth, data = simulated(count, outliers)
        with jax.enable_x64(bits == 64):
            starts = jnp.broadcast_to(START, truth.shape)
            if loss in ("cauchy", "arctan"):  # These have many minima, and need a near start.
                starts = program("huber", False)(starts, data)[0]
            params, errors, _ = map(np.asarray, program(loss, absolute)(starts, data))
        finite = np.isfinite(errors)
        shares = 100 * np.mean(finite & (np.abs(params - truth) <= errors), axis=0)
        cells = bits, loss or "", "yes" * outliers, "yes" * absolute
        timing.row(*cells, *(f"{share:.1f}" for share in shares), np.sum(~finite.all(axis=1)))


def by_least_squares(loss, start, y):
    """The parameters and the value; inf if SciPy raises an error."""
    tight = dict.fromkeys(("ftol", "xtol", "gtol"), 1e-14)
    try:
        with warnings.catch_warnings(action="ignore"):
            found = scipy.optimize.least_squares(
                residuals,
                start,
                jacobian,
                loss=loss,
                f_scale=SCALE,
                args=(y, np),
                max_nfev=2000,
                x_scale="jac",
                **tight,
            )
    except ValueError:
        return np.array([*start, np.inf])
    return np.array([*found.x, 2 * found.cost])


def losses(count):
    truth, data = simulated(count, outliers=True)
    timing.table(
        f"{count} fits with outliers", "loss", "start", "same", "ours lower", "SciPy lower"
    )
    for loss in LOSSES:
        program = ours(loss)
        for name, starts in {"common": np.broadcast_to(START, truth.shape), "truth": truth}.items():
            params, errors, values = map(np.asarray, program(starts, data))
            peer = np.array([by_least_squares(loss, *p) for p in zip(starts, data, strict=True)])
            same = np.all(np.abs(params - peer[:, :-1]) <= 1e-3 * errors, axis=1)
            same |= np.abs(values / peer[:, -1] - 1) <= 1e-9
            lower = ~same & (values < peer[:, -1])
            timing.row(loss, name, same.sum(), lower.sum(), np.sum(~same & ~lower))


def by_curve_fit(data, exact):
    def model(t, a, b, c, d):
        return a * np.exp(-b * t) + c * np.exp(-d * t)

    jac = (lambda t, *p: jacobian(p, None, np)) if exact else None
    fits = [scipy.optimize.curve_fit(model, TIMES, y, START, jac=jac) for y in data]
    return np.array([p for p, _ in fits]), np.sqrt([np.diagonal(c) for _, c in fits])


def time_here(side, count):
    """Print the seconds of the first call and of a later one, and the coverage."""
    truth, data = simulated(count)
    program, found = ours(check="check=False" not in side), []

    def call():
        if "jaxstoch" in side:
            found[:] = map(np.asarray, program(np.broadcast_to(START, truth.shape), data))
        else:
            found[:] = by_curve_fit(data, exact="Jacobian" in side)

    first = timing.seconds(call)
    later = np.median([timing.seconds(call) for _ in range(3)]) if "jaxstoch" in side else first
    print(first, later, 100 * np.mean(np.abs(found[0] - truth) <= found[1]))


def time(count, rounds):
    def measure(side):
        command = [sys.executable, "-m", __spec__.name, "time", f"--fits={count}", f"--here={side}"]
        return [float(word) for word in subprocess.check_output(command).split()[-3:]]

    sides = "jaxstoch", "jaxstoch, check=False", "curve_fit, differences", "curve_fit, Jacobian"
    found = np.median([[measure(side) for side in sides] for _ in range(rounds)], axis=0)
    columns = "first call, s", "÷ jaxstoch", "later call, s", "÷ jaxstoch", "coverage, %"
    timing.table(f"{count:,} fits with their errors, {timing.device()}", "", *columns)
    for side, (first, later, covered) in zip(sides, found, strict=True):
        cells = f"{first:.2f}", f"{first / found[0, 0]:.2f}", f"{later:.3f}"
        timing.row(side, *cells, f"{later / found[0, 1]:.1f}", f"{covered:.1f}")


def main():
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    parts = parser.add_subparsers(dest="part", required=True)
    parts.add_parser("digits").add_argument("folder")
    parts.add_parser("coverage").add_argument("--fits", type=int, default=10_000)
    parts.add_parser("losses").add_argument("--fits", type=int, default=200)
    timed = parts.add_parser("time")
    timed.add_argument("--fits", type=int, default=10_000)
    timed.add_argument("--rounds", type=int, default=2)
    timed.add_argument("--here", help="time one side in this process")
    given = parser.parse_args()
    jax.config.update("jax_enable_x64", True)
    if given.part == "digits":
        digits(given.folder)
    elif given.part != "time":
        {"coverage": coverage, "losses": losses}[given.part](given.fits)
    elif given.here:
        time_here(given.here, given.fits)
    else:
        time(given.fits, given.rounds)


if __name__ == "__main__":
    main()
