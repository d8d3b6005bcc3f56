import functools

import jaxstoch as js
from tests.contract.subjects import Traits

TRAITS = {
    "BayesianOptimization": Traits(
        make=functools.partial(js.BayesianOptimization, memory=32),
        # The last of the design. The model's choices are held fixed, yet differences move them.
        derivative_step=js.BayesianOptimization().initial - 1,
        accuracy_in_five=3e-4,
        rough="gets 150 evaluations, where the others get thousands",
        converges=False,
        linear_memory=False,
        exempt=dict.fromkeys(
            [
                "test_many_bounded_coordinates",
                "test_a_large_population",
                "test_new_values_do_not_recompile",
            ],
            "too slow for tens of thousands of evaluations",
        ),
    ),
}
