import jaxstoch as js
from jaxstoch.restarts.axis_search import AxisSearch
from jaxstoch.restarts.difference_sqp import DifferenceSQP
from jaxstoch.restarts.quasi_newton import QuasiNewton
from tests.contract.subjects import Traits
from tests.wrappers.traits import around

# Under a trace every population size compiles, so the restarts get only two.
TRAITS = {
    "Auto": Traits(accuracy=1e-3),
    "BIPOP": around(js.BIPOP, doublings=1),
    "IPOP": around(js.IPOP, doublings=1),
    "QuasiNewton": Traits(make=QuasiNewton, converges=False, accuracy=1e-3, linear_memory=False),
    "DifferenceSQP": Traits(make=DifferenceSQP, accuracy=1e-3, linear_memory=False),
    "AxisSearch": Traits(
        make=AxisSearch,
        converges=False,
        exempt={"test_no_minimum": "gives up after a few lines that gain nothing"},
    ),
}
