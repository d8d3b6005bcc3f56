"""Problems with many minima, for `minima.py` and the tests."""

import jax.numpy as jnp
import numpy as np

CLUSTER_ENERGIES = -16.505384, -15.935043, -15.593211, -15.533060
"""All the minima of 7 Lennard-Jones atoms (Hoare and McInnes 1976, Faraday Discuss. 61, 12)."""


def distances(x):
    """Between all atoms, sorted: what moving, turning and renumbering them leaves unchanged."""
    atoms = x.reshape(-1, 3)
    first, second = np.triu_indices(len(atoms), 1)
    return jnp.sort(jnp.linalg.norm(atoms[first] - atoms[second], axis=1))


# The twist, length and offset of each link of a PUMA 560, after Denavit and Hartenberg.
_LINKS = (90, 0, 0), (0, 0.4318, 0), (-90, 0.0203, 0.15), (90, 0, 0.4318), (-90, 0, 0), (0, 0, 0)
POSE = np.array([0.4, -0.7, 0.9, 2.8, 1.1, -2.9])


def hand(joints):
    """The rotation and the position of the hand of a six-joint arm, side by side."""
    frame = jnp.eye(3, 4)
    for angle, (twist, length, offset) in zip(joints, _LINKS, strict=True):
        cos, sin, twist = jnp.cos(angle), jnp.sin(angle), np.radians(twist)
        x, y, z, origin = frame.T
        x, y = cos * x + sin * y, cos * y - sin * x
        origin = origin + offset * z + length * x
        cos, sin = float(np.cos(twist)), float(np.sin(twist))
        frame = jnp.stack([x, cos * y + sin * z, cos * z - sin * y, origin], axis=1)
    return frame


def miss(joints, target):
    """Zero at the eight poses that bring the hand to a target within reach."""
    return jnp.sum((hand(joints) - target) ** 2)


def rastrigin(x):
    """One minimum near each point of whole numbers."""
    return jnp.sum(x**2 + 20 * jnp.sin(jnp.pi * x) ** 2)


def chirp(x):
    """A minimum wherever the squares are whole numbers, so that the basins grow ever narrower."""
    return jnp.sum(jnp.sin(jnp.pi * x**2) ** 2)
