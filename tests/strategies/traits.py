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
    "ICEM": Traits(accuracy=1e-3),
    "MPPI": Traits(accuracy=1e-3),
    "NES": Traits(converges=False, linear_memory=False),
    "XNES": Traits(accuracy=1e-3, linear_memory=False),
    "SNES": Traits(accuracy=1e-3),
    "OpenES": Traits(
        converges=False, accuracy=3e-2, accuracy_in_five=1e-2, rough="its answer is approximate"
    ),
    "PGPE": Traits(),
    "LMMAES": Traits(accuracy=1e-3),
    "RandomSearch": Traits(
        converges=False,
        accuracy=0.1,
        accuracy_in_five=1.5,
        rough="is a baseline",
        exempt={"test_many_bounded_coordinates": "makes no progress in many dimensions"},
    ),
    "QuasiRandomSearch": Traits(
        converges=False,
        accuracy=0.1,
        accuracy_in_five=2.0,
        linear_memory=False,
        exempt={"test_many_bounded_coordinates": "make no progress in many dimensions"},
        rough="only as accurate as their spacing",
    ),
    "GridSearch": Traits(
        converges=False,
        accuracy=0.1,
        accuracy_in_five=3.0,
        exempt={"test_many_bounded_coordinates": "make no progress in many dimensions"},
        rough="only as accurate as their spacing",
    ),
}
