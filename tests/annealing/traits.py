from tests.contract.subjects import Traits

TRAITS = {"AdaptiveAnnealing": Traits(slow=True), "SimulatedAnnealing": Traits()}
