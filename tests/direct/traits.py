from tests.contract.subjects import Traits

ONE_VARIABLE = dict.fromkeys(
    ["test_many_bounded_coordinates", "test_many_dimensions"], "minimize over one variable"
)

TRAITS = {
    "Brent": Traits(n=1, accuracy=1e-3, exempt=ONE_VARIABLE),
    "CoordinateDescent": Traits(accuracy=1e-3),
    "GoldenSection": Traits(n=1, accuracy=1e-3, exempt=ONE_VARIABLE),
    "MADS": Traits(accuracy=1e-3),
    "NelderMead": Traits(accuracy=1e-3, linear_memory=False),
    "Powell": Traits(accuracy=1e-3, linear_memory=False),
    "TrustRegion": Traits(
        accuracy=1e-3,
        linear_memory=False,
        exempt={"test_many_bounded_coordinates": "too slow beyond about a hundred parameters"},
    ),
}
