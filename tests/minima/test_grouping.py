import jax.numpy as jnp
import numpy as np
import pytest

import jaxstoch as js
from jaxstoch.minima.chart import Chart
from jaxstoch.minima.grouping import Minima
from jaxstoch.minima.hills import Points
from jaxstoch.minima.symmetry import Symmetry
from jaxstoch.problem.layout import Layout


def labels(x, f=None, identify=None, params=None, batches=1):
    x = np.array(x, np.float32).reshape(len(x), -1)
    layout = Layout.of(np.zeros(x.shape[1], np.float32) if params is None else params)
    ones = np.ones(layout.size)
    symmetry = identify and Symmetry(identify, layout, (), 1e-3 * ones)
    minima = Minima(Chart(layout, ones), 1e-4 * ones, symmetry, f)
    parts = np.array_split(x, batches)
    found = [minima.add(Points(p, f(p) if f else np.zeros(len(p))), 1.0) for p in parts]
    return np.concatenate(found).tolist()


@pytest.mark.parametrize("batches", [1, 4])
def test_a_hill_parts_near_points_and_a_valley_joins_far_ones(batches):
    def f(x):  # Flat beyond 1, with a narrow hill at 0.
        return np.maximum(1 - 500 * np.abs(x[:, 0]), 0) + (np.abs(x[:, 0] - 0.7) < 0.2)

    assert labels([-0.002, 0.002, 1.0, 50.0], f, batches=batches) == [0, 1, 2, 2]


def test_a_lattice_does_not_hide_its_hills():
    assert labels([0, 4], lambda x: np.sin(np.pi * x[:, 0].astype(float)).round(5) ** 2) == [0, 1]


def test_a_shallow_minimum_on_a_slope_is_kept():
    def f(x):
        return x[:, 0] + 0.1 * (np.abs(x[:, 0] - 0.985) < 0.01)

    assert labels([0, 1], f) == [0, 1]


def test_nan_is_a_hill_and_rounding_is_none():
    assert labels([0, 1], lambda x: np.where(x[:, 0] % 1, np.nan, 0)) == [0, 1]
    assert labels([0, 1], lambda x: np.where(x[:, 0] % 1, 1000.0001, 1000)) == [0, 0]


def test_the_ends_of_a_period_are_one_place():
    turn = js.Real(0, 1, periodic=True)
    assert labels([0.99999, 1e-5, 3.0, -1e-9, 0.5], params=turn) == [0, 0, 0, 0, 1]

    def f(x):  # The short way between the points is level.
        return 1.0 * (np.abs(x[:, 0] % 1 - 0.5) < 0.3)

    assert labels([0.9, 0.1], f, params=turn) == [0, 0]


@pytest.mark.parametrize(
    "identify",
    [
        jnp.sort,
        lambda x: 1e-9 * jnp.sort(x) + 1e-7,
        lambda x: {"sum": x.sum(), "product": 1e6 * x.prod()},
        lambda x: sorted(x.tolist()),
        lambda x: jnp.round(jnp.sort(x), 1),
        lambda x: "-".join(f"{v:.1f}" for v in sorted(x)),
        lambda x: {round(float(v), 1) for v in x},
    ],
    ids=["traced", "small", "pytree", "python", "rounded", "string", "set"],
)
def test_identify_may_return_anything_in_any_units(identify):
    x = [[1, 2], [2.0003, 0.9998], [1, 2.1], [2.1, 1]]
    assert labels(x, identify=identify, batches=2) == [0, 0, 1, 1]


def test_an_error_in_identify_reaches_the_caller():
    with pytest.raises(ZeroDivisionError):
        labels([0, 1], identify=lambda x: 1 / 0)
    with pytest.raises(ValueError, match="identify must return something"):
        labels([0, 1], identify=lambda x: None)
    with pytest.raises(ValueError, match="same shapes"):
        labels([0, 1], identify=lambda x: x[x > 0.5])
