"""Which scenarios rest on a normalisation, since data identifies only differences of payoffs."""

from __future__ import annotations

from collections.abc import Iterable, Mapping

import numpy as np

from bayesddc._compile.graphs import depends_on
from bayesddc._kernels.jit import Floats
from bayesddc._results.changes import applied
from bayesddc._results.regimes import payoff_gap
from bayesddc._results.scenario import Scenario, changes_in
from bayesddc._statement.policy import Numbers
from bayesddc._statement.spec import Spec
from bayesddc._support.notes import listed

NUDGE = 1e-3


def _is_constant(spec: Spec, name: str, values: Numbers) -> bool:
    """Whether a parameter moves each action's payoff by one amount, wherever it moves it."""
    payoffs, old = spec.solver.own_payoffs, values[name]
    nudged = {**values, name: old + NUDGE * np.maximum(abs(old), NUDGE)}
    sizes = [abs(gap[gap != 0]) for gap in map(payoff_gap, payoffs(values), payoffs(nudged))]
    moved = [own for own in sizes if own.size]
    most = np.size(old)  # each element may be the constant of some states
    return bool(moved) and all(np.unique((x / x.max()).round(5)).size <= most for x in moved)


def _is_lump_sum(spec: Spec, name: str, change: object, old: Floats) -> bool:
    """Whether the change adds the same whatever the old value."""
    if not callable(change):
        return False
    coords = spec.plain.parameters[name].coords
    first, second = (np.asarray(applied(change, x, coords), object) for x in (old, 1.25 * old + 1))
    if first.shape != old.shape or not all(np.isscalar(x) for x in first.flat):
        return False
    return np.allclose((second - first).astype(float), 0.25 * old + 1, rtol=1e-9, atol=0)


def _reasons(spec: Spec, scenario: Scenario, values: Numbers) -> list[str]:
    statement, parameters = spec.statement, spec.plain.parameters
    moving = depends_on([block.matrix.values for block in statement.blocks], statement.variables)
    pairs = [pair for changes in changes_in([scenario]) for pair in changes.items()]
    laws = [name for name, _ in pairs if name in moving or name not in parameters]
    constants = [
        name
        for name, change in pairs
        if name in parameters
        and name not in (*laws, "beta")
        and spec.is_free(name)
        and _is_constant(spec, name, values)
        and not _is_lump_sum(spec, name, change, values[name])
    ]
    reasons = []
    if constants:
        reasons.append(
            f"It scales or sets {listed([*dict.fromkeys(constants)])}, which the data gives only "
            "net of every other constant in the choice, such as a scrap value."
        )
    changed = [f"the transitions, through {listed([*dict.fromkeys(laws)])}"] if laws else []
    changed += ["beta"] if any(name == "beta" for name, _ in pairs) else []
    if changed and (values["beta"] or "beta" in changed):  # the myopic ignore transitions
        reasons.append(
            f"It changes {' and '.join(changed)}, so the answer depends on the level of the "
            "payoffs in each state, which the model assumes and the data cannot tell."
        )
    return reasons


def normalisation_notes(
    spec: Spec, scenarios: Mapping[str, Scenario], values: Numbers
) -> list[str]:
    """One for each scenario that needs it. `values` is any draw."""
    own = spec.by_class(values)[0]
    found: Iterable[tuple[str, list[str]]] = (
        (name, _reasons(spec, scenario, own)) for name, scenario in scenarios.items()
    )
    return [
        f"Scenario {name!r} rests on a normalisation. {' '.join(reasons)}"
        for name, reasons in found
        if reasons
    ]
