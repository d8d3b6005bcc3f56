"""The rules of docs/architecture.md that a program can check."""

import ast
import re
from pathlib import Path

import jaxstoch as js
from tests.contract.subjects import exported

PACKAGE = Path(js.__file__).parent
FILES = {path.relative_to(PACKAGE).with_suffix(""): path for path in PACKAGE.rglob("*.py")}
FAMILIES = "annealing descent direct multiobjective populations strategies surrogates"

# From the bottom up. Parts on one line do not import each other.
LAYERS = [
    "core",
    FAMILIES + " functions storage",
    "wrappers",
    "restarts",
    "run",
    "host",
    "minima study",
    "api analysis",
    "plot optuna",
]
LEVELS = {part: level for level, line in enumerate(LAYERS) for part in line.split()}
# Any optimizer can be given constraints, by a wrapper that is itself an optimizer.
UPWARD = "core/optimizer", "jaxstoch.wrappers.lagrangian.Lagrangian"


def part_of(module):
    """The protocol takes in the user's problem, and a state holds a front: one layer."""
    part = Path(module).parts[0]
    return "core" if part in ("problem", "pareto", "archives") else part


def imports(path):
    for node in ast.walk(ast.parse(path.read_text())):
        if isinstance(node, ast.ImportFrom):
            assert node.level == 0, f"{path} has a relative import"
            yield from (f"{node.module}.{alias.name}" for alias in node.names)
        elif isinstance(node, ast.Import):
            yield from (alias.name for alias in node.names)


def test_imports_go_down():
    for module, path in FILES.items():
        if str(module) == "__init__":
            continue
        own = part_of(module)
        for name in imports(path):
            if name.startswith("jaxstoch") and (str(module), name) != UPWARD:
                other = part_of(name.removeprefix("jaxstoch.").replace(".", "/"))
                assert other == own or LEVELS[other] < LEVELS[own], f"{module} imports {name}"


def test_two_files_hold_the_unstable_parts_of_jax():
    unstable = r"jax\.(_src|core|experimental|extend|custom_batching|interpreters|__version)|jaxlib"
    users = [
        str(module)
        for module, path in FILES.items()
        if re.search(unstable, " ".join([path.read_text(), *imports(path)]))
    ]
    assert sorted(users) == ["core/jaxprs", "core/xla"]


def test_they_alone_look_inside_a_jaxpr():
    inner = re.compile(r"(in_|out_)?avals?|(const|in|out)vars|consts|effects|eqns|primitive")
    users = {
        str(module)
        for module, path in FILES.items()
        for node in ast.walk(ast.parse(path.read_text()))
        if (isinstance(node, ast.Attribute) and inner.fullmatch(node.attr))
        or (isinstance(node, ast.Constant) and inner.fullmatch(str(node.value)))
    }
    assert {"core/jaxprs"} <= users <= {"core/jaxprs", "core/xla"}


def test_the_run_layer_reads_declarations_and_not_classes():
    names = "|".join([*exported(), "RestartSchedule", "RestartState", "Lagrangian", "Wrapper"])
    for path in (path for part in ("run", "host") for path in (PACKAGE / part).rglob("*.py")):
        assert not re.search(rf"isinstance\(.*\b({names})\b", path.read_text()), path


def test_no_algorithm_inherits_from_another():
    classes = set(exported().values())
    assert not [cls for cls in classes if classes & set(cls.__mro__[1:])]


def test_all_that_a_family_offers_is_exported():
    for family in [*FAMILIES.split(), "wrappers", "restarts"]:
        assert set(getattr(js, family).__all__) <= set(js.__all__)
