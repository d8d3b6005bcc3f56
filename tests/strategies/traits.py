from tests.contract.subjects import Traits

TRAITS = {
    "CMAES": Traits(accuracy=1e-3, linear_memory=False),
    "ExactCMAES": Traits(
        accuracy=1e-3,
        linear_memory=False,
        exempt={"test_many_bounded_coordinates": "too slow for a thousand coordinates"},
    ),
    "SepCMAES": Traits(accuracy=1e-3),
    "CSAES": Traits(accuracy=1e-3),
    "OnePlusOneES": Traits(accuracy=1e-3),
    "CEM": Traits(accuracy=1e-3, linear_memory=False),
    "NES": Traits(linear_memory=False),
    "XNES": Traits(accuracy=1e-3, linear_memory=False),
    "SNES": Traits(accuracy=1e-3),
    "OpenES": Traits(accuracy=3e-2),
    "RandomSearch": Traits(
        accuracy=0.1,
        exempt={"test_many_bounded_coordinates": "makes no progress in many dimensions"},
    ),
}
