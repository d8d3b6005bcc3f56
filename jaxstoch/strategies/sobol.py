"""Sobol's sequence with Owen's scrambling, any point of which can be computed alone.

The direction numbers are those of Joe and Kuo 2008, as SciPy has them. The scrambling is that of
Burley 2020, "Practical hash-based Owen scrambling".
"""

import functools

import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxstoch.core import sampling

MAX_DIMENSIONS = 21_201
_BITS = 16
"""After 2¹⁶ points the sequence begins again, scrambled anew."""


@functools.lru_cache(maxsize=16)
def _directions(dimensions: int) -> np.ndarray:
    """A row for each bit of the index, with the binary digits in reverse."""
    from scipy.stats import qmc  # Slow to import, and needed only here.

    engine, rows = qmc.Sobol(dimensions, scramble=False, bits=_BITS), []
    for bit in range(_BITS):
        # SciPy counts in Gray code, where this point has just the one bit set.
        engine.fast_forward(2 ** (bit + 1) - 1 - engine.num_generated)
        rows.append(engine.random(1)[0])
    return _reversed((np.array(rows) * 2.0**32).astype(np.uint32))  # type: ignore[return-value]


def point(key: Array, index: Array, dimensions: int, dtype: np.dtype) -> Array:
    """Point number `index` of the sequence that `key` scrambles, in the open unit cube."""
    index = index.astype(jnp.uint32)
    used = (index >> jnp.arange(_BITS, dtype=jnp.uint32)) & np.uint32(1)
    word = lax.reduce(used[:, None] * _directions(dimensions), np.uint32(0), lax.bitwise_xor, (0,))
    seeds = sampling.bits(sampling.fold_in(key, index >> np.uint32(_BITS)), (2, dimensions))
    # Each operation changes a bit according to the lower bits alone, as nested scrambling must.
    word = (word + seeds[0]) * (seeds[1] | np.uint32(1))
    for factor in (0x6C50B47C, 0xB82F1E52, 0xC7AFE638, 0x8D22F6E6):
        word ^= word * np.uint32(factor)
    return ((_reversed(word) >> np.uint32(9)).astype(dtype) + 0.5) * 2.0**-23


def _reversed(word: Array | np.ndarray) -> Array | np.ndarray:
    for shift, mask in ((1, 0x55555555), (2, 0x33333333), (4, 0x0F0F0F0F), (8, 0x00FF00FF)):
        by, kept = np.uint32(shift), np.uint32(mask)
        word = ((word >> by) & kept) | ((word & kept) << by)
    return (word >> np.uint32(16)) | (word << np.uint32(16))
