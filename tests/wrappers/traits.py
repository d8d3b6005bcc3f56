import jaxstoch as js
from tests.contract.subjects import Traits


def around(wrapper, **own):
    return Traits(
        make=lambda **settings: wrapper(js.CMAES(**settings), **own),
        accuracy=1e-3,
        linear_memory=False,
    )


TRAITS = {"UncertaintyHandling": around(js.UncertaintyHandling)}
