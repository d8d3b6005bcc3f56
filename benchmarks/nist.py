"""The 27 nonlinear regressions of NIST's Statistical Reference Datasets, read from their folder."""

import re
from pathlib import Path
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax.numpy import exp, pi

_ROWS = 250
"""Data are padded to this many rows, so that fits of one dimension share a compiled program."""


def _rational(b, x):
    cut = (len(b) + 1) // 2
    return jnp.polyval(b[:cut][::-1], x) / (1 + x * jnp.polyval(b[cut:][::-1], x))


def _cycle(x, period, cosine, sine):
    return cosine * jnp.cos(2 * pi * x / period) + sine * jnp.sin(2 * pi * x / period)


def _peak(x, height, place, width):
    return height * exp(-(((x - place) / width) ** 2))


# By the number of parameters. Only Nelson has a second predictor, z.
MODELS = {
    2: {
        "BoxBOD Misra1a": lambda b, x, z: b[0] * (1 - exp(-b[1] * x)),
        "DanWood": lambda b, x, z: b[0] * x ** b[1],
        "Misra1b": lambda b, x, z: b[0] * (1 - (1 + b[1] * x / 2) ** -2),
        "Misra1c": lambda b, x, z: b[0] * (1 - (1 + 2 * b[1] * x) ** -0.5),
        "Misra1d": lambda b, x, z: b[0] * b[1] * x / (1 + b[1] * x),
    },
    3: {
        "Bennett5": lambda b, x, z: b[0] * (b[1] + x) ** (-1 / b[2]),
        "Chwirut1 Chwirut2": lambda b, x, z: exp(-b[0] * x) / (b[1] + b[2] * x),
        "Eckerle4": lambda b, x, z: b[0] / b[1] * exp(-0.5 * ((x - b[2]) / b[1]) ** 2),
        "MGH10": lambda b, x, z: b[0] * exp(b[1] / (x + b[2])),
        "Nelson": lambda b, x, z: b[0] - b[1] * x * exp(-b[2] * z),
        "Rat42": lambda b, x, z: b[0] / (1 + exp(b[1] - b[2] * x)),
    },
    4: {
        "MGH09": lambda b, x, z: b[0] * (x**2 + x * b[1]) / (x**2 + x * b[2] + b[3]),
        "Rat43": lambda b, x, z: b[0] / (1 + exp(b[1] - b[2] * x)) ** (1 / b[3]),
        "Roszman1": lambda b, x, z: b[0] - b[1] * x - jnp.arctan(b[2] / (x - b[3])) / pi,
    },
    5: {
        "Kirby2": lambda b, x, z: _rational(b, x),
        "MGH17": lambda b, x, z: b[0] + b[1] * exp(-x * b[3]) + b[2] * exp(-x * b[4]),
    },
    6: {
        "Lanczos1 Lanczos2 Lanczos3": lambda b, x, z: sum(
            b[i] * exp(-b[i + 1] * x) for i in (0, 2, 4)
        )
    },
    7: {"Hahn1 Thurber": lambda b, x, z: _rational(b, x)},
    8: {
        "Gauss1 Gauss2 Gauss3": lambda b, x, z: (
            b[0] * exp(-b[1] * x) + _peak(x, *b[2:5]) + _peak(x, *b[5:])
        )
    },
    9: {
        "ENSO": lambda b, x, z: (
            b[0] + _cycle(x, 12, *b[1:3]) + _cycle(x, *b[3:6]) + _cycle(x, *b[6:])
        )
    },
}


class Fit(NamedTuple):
    name: str
    starts: np.ndarray
    certified: np.ndarray
    data: tuple
    """The last argument of `residuals`."""
    deviations: np.ndarray
    """The certified standard deviations of the parameters."""


def residuals(b, data):
    model, (y, x, z), real = data
    predicted = jax.lax.switch(model, list(MODELS[len(b)].values()), b, x, z)
    return jnp.where(real, predicted - y, 0)


def read(folder):
    """The fits, from files such as `Misra1a.dat`."""
    for group in MODELS.values():
        for model, names in enumerate(group):
            for name in names.split():
                text = (Path(folder) / f"{name}.dat").read_text()
                table = np.loadtxt(re.findall(r"^ *b\d+ *=(.*)$", text, re.M))
                rows = np.loadtxt(text.rsplit("Data:", 1)[1].splitlines()[1:])
                columns = rows.take(np.arange(_ROWS), axis=0, mode="clip").T[[0, 1, -1]]
                if name == "Nelson":
                    columns[0] = np.log(columns[0])
                data = np.int32(model), columns, np.arange(_ROWS) < len(rows)
                yield Fit(name, table.T[:2], table.T[2], data, table.T[3])
