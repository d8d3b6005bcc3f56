import jax
import pytest

from tests.contract.subjects import from_the_manual, phases_of_auto, subjects

SUBJECTS = subjects() | phases_of_auto() | from_the_manual()


def marks(name):
    return [pytest.mark.xdist_group(name), *[pytest.mark.slow] * SUBJECTS[name].slow]


@pytest.fixture(scope="package", params=[pytest.param(n, marks=marks(n)) for n in SUBJECTS])
def subject(request):
    """An optimizer's tests run together in one process, where they share compiled code."""
    yield SUBJECTS[request.param]
    jax.clear_caches()


@pytest.fixture
def traits(subject, request):
    if reason := subject.exempt.get(request.node.originalname):
        pytest.skip(reason)
    return subject


@pytest.fixture
def opt(traits):
    return traits.make()
