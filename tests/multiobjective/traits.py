"""With one objective, a front is the best point. So the whole contract applies."""

import jaxstoch as js
from tests.contract.subjects import Traits


class NSGA2(js.NSGA2):
    default_objectives = 1


class MOCMAES(js.MOCMAES):
    default_objectives = 1


TRAITS = {
    "NSGA2": Traits(make=NSGA2, converges=False),
    "MOCMAES": Traits(make=MOCMAES, converges=False, linear_memory=False),
}
