"""Guesses the conditions of a space from which parameters its trials had."""

import dataclasses

import numpy as np

from jaxstoch.core.arrays import in_numpy
from jaxstoch.problem import conditions
from jaxstoch.problem.conditions import Conditions, Rule
from jaxstoch.problem.domains import Choice
from jaxstoch.problem.layout import Layout


def with_inferred_conditions(layout: Layout, x: np.ndarray, present: np.ndarray) -> Layout:
    """With a rule for each leaf that some trials lack, if one discrete leaf explains which.

    Args:
        layout: Without conditions.
        x: The flat points of the trials.
        present: For each, which leaves it had.
    """
    with in_numpy():
        levels = {
            i: np.asarray(conditions.level(leaf, x))
            for i, leaf in enumerate(layout.leaves)
            if conditions.levels(leaf)
        }
    counts, rules, defaults = present.sum(axis=0), list[Rule](), np.zeros(layout.size)
    # A parent is present more often than its child, so this order has no circle.
    for child in np.argsort(-counts, kind="stable").tolist():
        leaf, own = layout.leaves[child], present[:, child]
        if own.all() or not own.any() or leaf.domain is None:
            continue
        found = []
        for parent in (i for i in levels if counts[i] > counts[child] and present[own, i].all()):
            seen, size = present[:, parent], conditions.levels(layout.leaves[parent])
            has, lacks = (
                np.bincount(levels[parent][seen & f], minlength=size) > 0 for f in (own, ~own)
            )
            if np.any(has & lacks):
                continue
            ordered = not isinstance(layout.leaves[parent].domain, Choice)
            if ordered:  # A whole number that was not tried is like the nearest that was.
                tried = np.flatnonzero(has | lacks)
                has = has[tried[np.abs(np.arange(size)[:, None] - tried).argmin(axis=1)]]
            if not ordered or np.count_nonzero(np.diff(has)) <= 2:
                # The more often each value was tried, the less can chance explain the fit.
                found.append(
                    (len(np.unique(levels[parent][seen])) / seen.sum(), ordered, parent, has)
                )
        if found:
            *_, parent, has = min(found, key=lambda each: each[:3])
            rules.append(Rule.listing(child, (parent,), has))
            defaults[leaf.part] = conditions.default(leaf.domain)
    if not rules:
        return layout
    return dataclasses.replace(layout, conditions=Conditions(layout.leaves, rules, defaults))
