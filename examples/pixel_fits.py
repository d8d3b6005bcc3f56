"""Fits a decay to every pixel of an image stack, and draws maps of the parameters and their errors.

The stack is synthetic: a glowing disc with three spots of other lifetimes, on a dark ground. Cosmic
rays hit some frames, and a robust loss rejects nearly all of them. A strip of the camera drops
every second frame. Where there is no glow there is no lifetime to measure, and the errors say so.
"""

import jax
import jax.numpy as jnp
import matplotlib.pyplot as plt
import numpy as np

import jaxstoch as js

TIMES, NOISE = np.linspace(0, 10, 40), 3.0  # In nanoseconds, and in counts.
START = {"amplitude": 50.0, "lifetime": js.Real(0.7, 20, log=True, start=2.0), "background": 10.0}
UNITS = {"amplitude": "counts", "lifetime": "ns", "background": "counts"}


def decay(p):
    return p["amplitude"] * jnp.exp(-TIMES / p["lifetime"]) + p["background"]


def misfit(p, series):
    return jnp.where(jnp.isnan(series), 0, decay(p) - series)


def fit(series):
    f = js.Objective(misfit, (series,), residuals=True, loss="huber", loss_scale=2 * NOISE)
    result = js.minimize(jax.random.key(0), f, START, js.LevenbergMarquardt(), max_steps=100)
    return result.params, js.uncertainty(f, result, count=jnp.sum(~jnp.isnan(series))).errors


def specimen(size):
    """The true maps, and a stack with the frames along its last axis."""
    y, x = np.mgrid[-1 : 1 : size * 1j, -1 : 1 : size * 1j]
    spots = [(-0.35, -0.25, -1.0), (0.3, -0.3, 1.0), (0.0, 0.35, 1.8)]
    truth = {
        "amplitude": (130 + 70 * x) / (1 + np.exp(40 * (np.hypot(x, y) - 0.85))),
        "lifetime": 2 + sum(gain * (np.hypot(x - a, y - b) < 0.22) for a, b, gain in spots),
        "background": 12 + 5 * y,
    }
    rng, stack = np.random.default_rng(0), np.array(jax.vmap(jax.vmap(decay))(truth))
    stack += NOISE * rng.normal(size=stack.shape) + 200 * (rng.random(stack.shape) < 0.02)
    stack[(y > 0.55) & (y < 0.7), 1::2] = np.nan
    return truth, stack


def draw(maps, errors, glows):
    """The colours span the values in the disc. Grey pixels have no error, or too large a one."""
    figure, axes = plt.subplots(2, 3, figsize=(10, 5.6), layout="constrained")
    for (above, below), (name, unit) in zip(axes.T, UNITS.items(), strict=True):
        value, error = np.asarray(maps[name]), np.asarray(errors[name])
        known = error < (value / 3 if name == "lifetime" else np.inf)
        panels = (above, value, name, "viridis"), (below, error, f"error of the {name}", "magma")
        for panel, image, title, colours in panels:
            low, high = np.percentile(image[known & glows], [0.5, 99.5])
            shown = panel.imshow(np.where(known, image, np.nan), colours, vmin=low, vmax=high)
            panel.set(title=title, xticks=[], yticks=[], facecolor="0.8")
            figure.colorbar(shown, label=unit, shrink=0.85)
    return figure


def main(quick=False):
    truth, stack = specimen(32 if quick else 128)
    maps, errors = jax.jit(jax.vmap(jax.vmap(fit)))(stack)

    glows = truth["amplitude"] > 30
    covered = np.mean([(np.abs(maps[k] - truth[k]) <= errors[k])[glows] for k in truth])
    print(f"{glows.size:,} fits; in the disc, ±1 error holds the truth {covered:.1%} of the time")
    draw(maps, errors, glows).savefig("pixel_fits.png", dpi=90)
    return covered


if __name__ == "__main__":
    main()
