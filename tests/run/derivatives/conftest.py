import jax
import pytest


@pytest.fixture(autouse=True)
def strict(x64):
    with jax.numpy_dtype_promotion("strict"), jax.numpy_rank_promotion("raise"):
        yield
