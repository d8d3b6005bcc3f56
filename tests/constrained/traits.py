from tests.contract.subjects import Traits

TRAITS = {"SQP": Traits(accuracy=1e-3, linear_memory=False)}
