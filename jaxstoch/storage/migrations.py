"""Carries the contents of a file from each format to the next, in memory.

Arrays are found by the names of their fields, and a restart stage by its number. A release that
adds, removes or renames a field of a state, or renumbers stages, appends a function to
`_MIGRATIONS`, which raises `VERSION`. Moving a class needs none.
"""

from collections.abc import Callable
from typing import Any

from jaxstoch.storage.trees import Stored


def _from_format_1(root: Stored, notes: dict[str, Any]) -> None:
    for node in list(root.walk()):
        name = node.kind.removeprefix("jaxstoch.")
        node.kind = name.rpartition(":")[2]
        if name in _RENAMED_IN_2:
            node.kind, fields = _RENAMED_IN_2[name]
            node.children = {fields.get(old, old): child for old, child in node.children.items()}
        if name == "run.loop:Run":
            fields = {key: node.children.pop(key) for key in ("floor", "revisited", "poll")}
            node.children["verification"] = Stored("Verification", fields)


_RENAMED_IN_2: dict[str, tuple[str, dict[str, str]]] = {
    "core.stages:Staging": (
        "RestartState",
        {"present": "current", "champion": "incumbent", "former": "previous"}
        | {"wanted": "next_stage", "ledger": "records"},
    ),
    "core.stages:Standing": ("RunSummary", {}),
    "run.loop:Run": ("Run", {"tally": "workspace"}),
    "wrappers.auto:Ledger": ("Records", {}),
    "wrappers.bipop:Ledger": ("Records", {}),
}
"""For a class of format 1, its name in format 2 and the new names of its fields."""

_MIGRATIONS: tuple[Callable[[Stored, dict[str, Any]], None], ...] = (_from_format_1,)
VERSION = len(_MIGRATIONS) + 1


def migrate(root: Stored, notes: dict[str, Any], version: int) -> None:
    """Bring the trees and the notes of a file from `version` up to `VERSION`, in place."""
    for migration in _MIGRATIONS[version - 1 :]:
        migration(root, notes)
