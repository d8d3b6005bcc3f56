import jaxstoch as js
from tests.contract.subjects import Traits

TRAITS = {
    "GradientDescent": Traits(accuracy=1e-3),
    "ConjugateGradient": Traits(accuracy=1e-3),
    "BFGS": Traits(accuracy=1e-3, linear_memory=False),
    "LBFGS": Traits(accuracy=1e-3),
    "Newton": Traits(accuracy=1e-3, linear_memory=False),
    "LevenbergMarquardt": Traits(accuracy=1e-3, linear_memory=False),
    "FiniteDifference(LevenbergMarquardt)": Traits(
        make=lambda: js.FiniteDifference(js.LevenbergMarquardt()),
        accuracy=1e-3,
        linear_memory=False,
    ),
    "ProximalGradient": Traits(accuracy=1e-3),
    "SGD": Traits(accuracy=1e-3),
    "NoisyDescent": Traits(accuracy=1e-3),
    "FiniteDifference": Traits(
        make=lambda **settings: js.FiniteDifference(js.BFGS(**settings)),
        accuracy=1e-3,
        linear_memory=False,
    ),
}
