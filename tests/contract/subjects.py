"""The optimizers under contract: all that the package exports."""

import dataclasses
import importlib
import sys
import types
from collections.abc import Callable
from pathlib import Path

import jaxstoch as js


@dataclasses.dataclass(frozen=True)
class Traits:
    """What the suite cannot guess of an optimizer. Each family lists its own in `traits.py`."""

    make: Callable | None = None
    """Builds it from keyword settings, if the class alone cannot."""
    n: int = 2
    """1 for methods of one variable."""
    accuracy: float = 1e-2
    """How near a minimum its default settings come, in each coordinate."""
    accuracy_in_five: float = 1e-4
    """How far above the minimum of a 5-D sphere they may end."""
    converges: bool = True
    """Whether it ends a plain problem in success, with no target."""
    linear_memory: bool = True
    derivative_step: int = 5
    """The step after which the derivative is compared with differences."""
    exempt: dict[str, str] = dataclasses.field(default_factory=dict)
    """Test names, each with the reason for the exemption."""
    rough: str = ""
    """The reason for an `accuracy_in_five` above the usual."""


def exported():
    members = (getattr(js, name) for name in dir(js))
    classes = (m for m in members if isinstance(m, type) and issubclass(m, js.Optimizer))
    return {cls.__name__: cls for cls in classes if cls is not js.Optimizer}


def all_traits():
    found = {}
    for path in sorted(Path(__file__).parents[1].glob("*/traits.py")):
        found |= importlib.import_module(f"tests.{path.parent.name}.traits").TRAITS
    return found


def subjects():
    """The traits of every exported optimizer, by name."""
    known = all_traits()
    chosen = {}
    for name, cls in exported().items():
        traits = known.get(name, Traits())
        chosen[name] = dataclasses.replace(traits, make=traits.make or cls)
    return chosen


def stages_of_auto():
    """Optimizers that users meet only inside `Auto`."""
    return {name: t for name, t in all_traits().items() if name not in exported()}


def from_the_manual():
    """The class that docs/extending.md builds."""
    page = (Path(__file__).parents[2] / "docs" / "extending.md").read_text()
    source = page.split("```python\n")[1].split("\nresult = ")[0]
    module = sys.modules["manual"] = types.ModuleType("manual")
    exec(source, vars(module))
    return {"SelfAdaptiveES": Traits(make=module.SelfAdaptiveES)}
