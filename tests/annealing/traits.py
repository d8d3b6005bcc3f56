from tests.contract.subjects import Traits

TRAITS = {"AdaptiveAnnealing": Traits(), "SimulatedAnnealing": Traits()}
