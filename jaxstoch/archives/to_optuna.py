"""`Trials` as a study of Optuna's, for its plots, its dashboard and its samplers."""

import datetime
from collections.abc import Iterator
from typing import TYPE_CHECKING, Any

import numpy as np

from jaxstoch.archives.columns import columns, entries, leaf_names
from jaxstoch.core.evaluations import feasibility_tolerance
from jaxstoch.problem import nesting
from jaxstoch.problem.domains import Choice, Integer
from jaxstoch.problem.senses import signed

if TYPE_CHECKING:
    from jaxstoch.archives.trials import Trials


def study_of(trials: "Trials") -> Any:
    try:
        import optuna
    except ImportError as error:
        raise ImportError("Trials.to_optuna needs Optuna: pip install optuna") from error
    signs = signed(np.ones(np.shape(trials.value)[1:] or 1), trials.maximize)
    study = optuna.create_study(directions=["minimize" if s > 0 else "maximize" for s in signs])
    parameters = list(_parameters(trials, optuna.distributions))
    metrics = columns(trials.aux, "aux")
    states, errors, now = optuna.trial.TrialState, trials.error, datetime.datetime.now()
    values, stopped = np.asarray(trials.value, float), trials.stopped
    for row in np.flatnonzero(trials.done).tolist():
        own = [
            (name, kind, column[row]) for name, kind, column, present in parameters if present[row]
        ]
        state = (
            states.FAIL
            if np.isnan(values[row]).any()
            else states.PRUNED
            if stopped[row]
            else states.COMPLETE
        )
        has_curve = trials.curve is not None and len(signs) == 1  # Optuna keeps none for several.
        curve = np.asarray(trials.curve)[row].tolist() if has_curve else []
        notes = {name: column[row : row + 1].tolist()[0] for name, column in metrics.items()}
        trial = optuna.trial.create_trial(
            state=state,
            values=None if state == states.FAIL else values[row].ravel().tolist(),
            params={name: value for name, _, value in own},
            distributions={name: kind for name, kind, _ in own},
            user_attrs=notes | ({"error": errors[row]} if errors[row] else {}),
            system_attrs={}
            if trials.violation is None
            else {"constraints": [_excess(trials, row)]},
            intermediate_values={done: v for done, v in enumerate(curve, 1) if not np.isnan(v)},
        )
        seconds = 0 if trials.seconds is None else np.nan_to_num(np.asarray(trials.seconds)[row])
        trial.datetime_start = now - datetime.timedelta(seconds=float(seconds))
        trial.datetime_complete = now
        study.add_trial(trial)
    return study


def _excess(trials: "Trials", row: int) -> float:
    violation = np.asarray(trials.violation)[row]
    return float(violation) if violation > feasibility_tolerance(violation.dtype) else 0.0


def _parameters(trials: "Trials", kinds: Any) -> Iterator[tuple[str, Any, list[Any], np.ndarray]]:
    """Each one's name, distribution and values, and which trials have it."""
    layout, x = trials.layout, np.asarray(trials.x)
    parts = zip(
        leaf_names(layout), layout.leaves, layout.numeric(trials.x), trials.present.T, strict=True
    )
    for name, leaf, values, present in parts:
        domain = leaf.domain
        if isinstance(domain, Choice):
            labels = nesting.numbered(map(nesting.words, domain.options))
            plain = bool, int, float, str, type(None)
            given = (o.item() if isinstance(o, np.generic) else o for o in domain.options)
            options = [
                o if type(o) in plain else label for o, label in zip(given, labels, strict=True)
            ]
            chosen = x[:, leaf.part].argmax(axis=1)
            yield (
                name,
                kinds.CategoricalDistribution(options),
                [options[i] for i in chosen],
                present,
            )
            continue
        values = x[:, leaf.part] if leaf.is_complex else np.asarray(values)
        for entry, column in entries(name, values, most=np.inf):
            column = column.astype(int if isinstance(domain, Integer) else float)
            low, high = (
                (domain.low, domain.high)
                if domain
                else (column.min(initial=0), column.max(initial=0))
            )
            kind = kinds.IntDistribution if isinstance(domain, Integer) else kinds.FloatDistribution
            yield (
                entry,
                kind(low, high, log=bool(domain and domain.log)),
                np.clip(column, low, high).tolist(),
                present,
            )
