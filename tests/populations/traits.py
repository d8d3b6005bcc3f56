from tests.contract.subjects import Traits

TRAITS = {
    "DifferentialEvolution": Traits(accuracy=1e-3),
    "GeneticAlgorithm": Traits(accuracy=1e-3),
    "ParticleSwarm": Traits(accuracy=1e-3),
}
