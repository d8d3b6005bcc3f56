import jax
import pytest

from tests.contract.subjects import from_the_manual, stages_of_auto, subjects

SUBJECTS = subjects() | stages_of_auto() | from_the_manual()
MAIN = "Auto", "BFGS", "CMAES", "DifferentialEvolution", "LevenbergMarquardt", "NelderMead", "SQP"
WHOLE_RUN = "test_some_values_not_finite"


def pytest_collection_modifyitems(items):
    """`make test` has the contract of the main optimizers, and of the others one whole run."""
    for item in items:
        name = item.callspec.params.get("subject") if hasattr(item, "callspec") else None
        if name in SUBJECTS and name not in MAIN and item.originalname != WHOLE_RUN:
            item.add_marker(pytest.mark.slow)


@pytest.fixture(
    scope="package", params=[pytest.param(n, marks=pytest.mark.xdist_group(n)) for n in SUBJECTS]
)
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
