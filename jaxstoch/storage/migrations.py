"""Carries the contents of a file from each format to the next, in memory.

Arrays are found by the names of their fields, and a restart stage by its number. A release that
adds, removes or renames a field of a state, or renumbers stages, appends a function to
`_MIGRATIONS`, which raises `VERSION`. Moving a class needs none.
"""

from collections.abc import Callable
from typing import Any

import numpy as np

from jaxstoch.storage.trees import Stored


def _from_format_1(root: Stored, notes: dict[str, Any]) -> None:
    for node in list(root.walk()):
        name = node.kind.removeprefix("jaxstoch.")
        node.kind = name.rpartition(":")[2]
        if name in _RENAMED_IN_2:
            node.kind, fields = _RENAMED_IN_2[name]
            node.children = {fields.get(old, old): child for old, child in node.children.items()}
        if name in _EXTENDED_IN_2:
            _EXTENDED_IN_2[name](node.children)


def _add_sizes(space: dict[str, Any]) -> None:
    with np.errstate(over="ignore"):
        width = space["upper"] - space["lower"]
    space |= {"size": space["step"], "boxed": np.isfinite(width) & (width > 0)}
    space["scale"] = np.zeros_like(space["step"])
    _add_held(space)


def _add_held(fields: dict[str, Any]) -> None:
    fields["held"] = Stored("tuple", {})


def _add_verification(run: dict[str, Any]) -> None:
    """A run that was checking its claim of convergence begins that anew."""
    state = run["state"].children
    zero = np.zeros_like(state["steps"])
    fields = {"doubt": zero + np.int32(1), "coordinate": zero - np.int32(1), "resumptions": zero}
    fields |= {"x": state["x"], "value": state["best_value"]}
    del run["floor"], run["revisited"], run["poll"]
    run["verification"] = Stored("Verification", fields)


def _add_penalties(summary: dict[str, Any]) -> None:
    duals = summary.pop("multipliers")
    if isinstance(duals, np.ndarray):
        duals = Stored("Duals", {"multipliers": duals, "penalties": np.ones_like(duals)})
    summary["duals"] = duals


def _extend_result(result: dict[str, Any]) -> None:
    result["doubt"] = np.tile(np.array([0, -1], np.int32), (*result["status"].shape, 1))
    result |= {field: Stored("NoneType", {}) for field in ("aux", "trials", "carry")}


def _add_backlog(cmaes: dict[str, Any]) -> None:
    mean = cmaes["mean"]
    *runs, n = mean.shape
    fields = {name: np.zeros((*runs, 200, n), mean.dtype) for name in ("normals", "steps")}
    fields |= {"decay": np.zeros_like(mean), "turn": np.zeros(runs, np.int32)}
    cmaes["backlog"] = Stored("Backlog", fields) if n >= 400 else Stored("NoneType", {})


_EXTENDED_IN_2 = {
    "core.space:Space": _add_sizes,
    "core.stages:Standing": _add_penalties,
    "run.history:History": _add_held,
    "run.loop:Run": _add_verification,
    "run.result:Result": _extend_result,
    "strategies.cmaes:CMAESState": _add_backlog,
}
"""For a class of format 1, what gives its fields the form of format 2."""


_RENAMED_IN_2: dict[str, tuple[str, dict[str, str]]] = {
    "core.stages:Staging": (
        "RestartState",
        {"present": "current", "champion": "incumbent", "former": "previous"}
        | {"wanted": "next_stage", "ledger": "records"},
    ),
    "core.stages:Standing": ("RunSummary", {}),
    "run.loop:Run": ("Run", {"tally": "workspace"}),
    "annealing.adaptive_annealing:CoranaState": (
        "CoranaState",
        {
            "reach": "step_vector",
            "rewarded": "improved",
            "cooling": "relative_temperature",
            "finals": "final_values",
        },
    ),
    "annealing.chain:Chain": ("Chain", {"gauged": "change_count", "log_change": "mean_log_change"}),
    "annealing.simulated_annealing:AnnealingState": ("AnnealingState", {"idle": "unchanged_steps"}),
    "core.stopping:Monitor": ("Monitor", {"marks": "statistics"}),
    "descent.bfgs:BFGSState": ("BFGSState", {"informed": "initialized"}),
    "descent.lines:Line": (
        "DescentState",
        {
            "shortest": "min_length",
            "idle": "stagnant_steps",
            "flattest": "smallest_gradient",
            "probed": "probe_value",
        },
    ),
    "descent.sgd:SGDState": ("SGDState", {"idle": "stagnant_steps"}),
    "descent.wolfe:Search": ("LineSearch", {"wall": "breakpoint_length"}),
    "descent.wolfe:Trial": ("Trial", {"rise": "value_change"}),
    "direct.line:Line": ("BracketSearch", {"stride": "step_length", "blur": "noise_radius"}),
    "direct.line:Mark": ("LinePoint", {"at": "offset"}),
    "direct.line:Trial": ("Trial", {"at": "offset", "basis": "reference_move"}),
    "direct.mads:MADSState": (
        "MADSState",
        {
            "size": "poll_size",
            "place": "position",
            "total": "direction_sum",
            "lead": "last_success",
            "axial": "axis_sign",
            "seen": "round_info",
        },
    ),
    "direct.nelder_mead:NelderMeadState": (
        "NelderMeadState",
        {
            "held": "anchor",
            "held_value": "anchor_value",
            "held_row": "anchor_row",
            "reach": "probe_length",
            "seen": "round_info",
        },
    ),
    "direct.powell:PowellState": (
        "PowellState",
        {"largest_drop": "largest_decrease", "largest_place": "largest_position"},
    ),
    "direct.progress:Round": ("Round", {"sloped": "saw_slope", "walled": "saw_barrier"}),
    "direct.scalar:ScalarState": ("ScalarState", {"seen": "round_info"}),
    "direct.sweep:Sweep": (
        "Sweep",
        {
            "place": "position",
            "strides": "step_lengths",
            "thorough": "verifying",
            "seen": "round_info",
        },
    ),
    "direct.trust_region:Fit": ("ModelAccuracy", {}),
    "direct.trust_region:Trial": ("Trial", {"descends": "is_trust_region_step"}),
    "direct.trust_region:TrustRegionState": (
        "TrustRegionState",
        {"fit": "accuracy", "idle": "unchanged_steps"},
    ),
    "populations.genetic_algorithm:GeneticState": (
        "GeneticState",
        {"reach": "mutation_range", "record": "best_value"},
    ),
    "populations.members:Census": (
        "Population",
        {"leader": "best_index", "idle": "stagnant_steps", "contrast": "initial_range"},
    ),
    "populations.particle_swarm:SwarmState": ("SwarmState", {"memories": "personal_bests"}),
    "strategies.cmaes:CMAESState": ("CMAESState", {"log_volume": "log_determinant"}),
    "strategies.exact_cmaes:ExactCMAESState": (
        "ExactCMAESState",
        {"unit": "step_size", "root": "sqrt_covariance"},
    ),
    "strategies.nes:NESState": ("NESState", {"memory": "opt_state"}),
    "strategies.one_plus_one:OnePlusOneESState": ("OnePlusOneESState", {"repeats": "reevaluates"}),
    "strategies.open_es:OpenESState": ("OpenESState", {"memory": "opt_state"}),
    "strategies.paths:Control": ("StepSizeControl", {}),
    "strategies.xnes:XNESState": ("XNESState", {"log_volume": "log_determinant"}),
    "wrappers.auto:Ledger": (
        "Records",
        {
            "spent": "evals",
            "ended": "finished_runs",
            "agreed": "agreeing_runs",
            "unchecked": "unverified",
        },
    ),
    "wrappers.auto:Window": ("Window", {"opening": "initial_value", "gains": "improvements"}),
    "wrappers.axis_search:AxisSearchState": (
        "AxisSearchState",
        {"opening": "origin", "idle": "failed_lines"},
    ),
    "wrappers.axis_search:Line": ("AxisSamples", {"places": "positions"}),
    "wrappers.bipop:Ledger": (
        "Records",
        {"lead": "budget_difference", "lot": "population_draw", "mark": "checked_value"},
    ),
    "wrappers.finite_difference:FiniteDifferenceState": (
        "FiniteDifferenceState",
        {"held": "pending"},
    ),
    "wrappers.finite_difference:Side": ("Differences", {}),
    "wrappers.quasi_newton:Line": ("ParabolicSearch", {"rises": "value_changes"}),
    "wrappers.quasi_newton:QuasiNewtonState": (
        "QuasiNewtonState",
        {"earlier": "previous_slopes", "slot": "phase", "lines": "line_searches"},
    ),
    "wrappers.uncertainty:UncertaintyState": ("UncertaintyState", {"level": "smoothed_value"}),
    "wrappers.uncertainty:Window": (
        "Window",
        {"higher": "not_improved", "level": "smoothed_value"},
    ),
}
"""For a class of format 1, its name in format 2 and the new names of its fields."""


def _from_format_2(root: Stored, notes: dict[str, Any]) -> None:
    """The check keeps other records. A run that was in the middle of it begins it anew.

    `Trials` have more fields. The checkpoint of a sweep is read by `study/store/released.py`.
    """
    for identity in (notes.get("identity", {}), notes.get("sweep", {})):
        # It was the default, so a call that gives none must be able to go on.
        if identity.get("initial of BayesianOptimization") == "8":
            del identity["initial of BayesianOptimization"]
    for node in list(root.walk()):
        if node.kind == "Trials":
            later = "curve", "seconds", "numbers", "missing"
            node.children |= {field: Stored("NoneType", {}) for field in later}
        workspace = node.children.get("workspace") if node.kind == "Run" else None
        if isinstance(workspace, Stored) and "center" in workspace.children:
            node.children["workspace"] = Stored("NoneType", {})


_MIGRATIONS: tuple[Callable[[Stored, dict[str, Any]], None], ...] = (_from_format_1, _from_format_2)
VERSION = len(_MIGRATIONS) + 1


def migrate(root: Stored, notes: dict[str, Any], version: int) -> None:
    """Bring the trees and the notes of a file from `version` up to `VERSION`, in place."""
    for migration in _MIGRATIONS[version - 1 :]:
        migration(root, notes)
