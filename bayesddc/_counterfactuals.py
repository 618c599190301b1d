"""Policy comparisons and demand curves for panels: the model solved again for each draw."""

from __future__ import annotations

from collections.abc import Iterable, Mapping, Sequence
from dataclasses import dataclass
from typing import TYPE_CHECKING, Any

import numpy as np
import xarray as xr

from bayesddc._bands import Bands
from bayesddc._draws import Draws, solved_in_turn
from bayesddc._errors import ModelError, require_count, unknown
from bayesddc._executors import in_tasks
from bayesddc._kernels.jit import Floats
from bayesddc._observations import Observations
from bayesddc._policies import PolicyComparison
from bayesddc._scenarios import BASELINE, Scenario, check_scenarios
from bayesddc._solver import Policy

if TYPE_CHECKING:
    from bayesddc._model import Model

STARTS = ("last", "first", "new")


def memberships(draws: Draws, observations: Observations, n: int | None) -> Iterable[Floats]:
    """For each draw, the probability of each unit's being in each class, given its history."""
    model, panel = draws.model, observations.panel
    if model._classes.latent:
        probabilities = observations.choices.type_probabilities(model._population)  # type: ignore[attr-defined]
        return (found for (found,) in draws.evaluate([probabilities], n))
    group = 0 * panel.unit if observations.group is None else observations.group
    known = np.eye(model._classes.n)[group[panel.is_first]]
    return (known for _ in draws.evenly(n))


@dataclass(frozen=True)
class _Outcomes:
    """From some draws to (long-run rates, actions taken by period, value) in each scenario."""

    model: Model
    scenarios: Mapping[str, Mapping[str, Any]]
    units: Any  # those that start
    spread: Any  # (those units, states), or None for new units
    horizon: int
    long_run: bool

    def _of(self, policy: Policy, share: float, mass: Floats) -> tuple[Floats, Floats, float]:
        by_kind = self.model._space.by_kind
        rates = np.zeros(len(by_kind))
        if self.long_run:
            rates = policy.advance(policy.occupancy(self.model._plain._new_units), 1)[0][0]
        taken = policy.advance(mass, self.horizon)[0]
        return share * rates @ by_kind, taken @ by_kind, float(mass @ policy.value)

    def __call__(self, task: Sequence[tuple[dict[str, Floats], Floats]]) -> list[Any]:
        model, found = self.model, []
        changes = [
            [Scenario(model._plain, *scenario) for scenario in self.scenarios.items()]
            for _ in range(model._classes.n)
        ]
        solved = solved_in_turn(model, (values for values, _ in task))
        for (_, members), policies in zip(task, solved, strict=True):
            by_class = []
            for policy, own, member in zip(policies, changes, members.T, strict=True):
                mass = member.mean() * model._plain._new_units
                if self.spread is not None:
                    mass = member[self.units] @ self.spread / len(self.units)
                each = [policy, *(scenario.solve(policy) for scenario in own)]
                by_class.append([self._of(one, member.mean(), mass) for one in each])
            found += [
                [*map(sum, zip(*parts, strict=True))] for parts in zip(*by_class, strict=True)
            ]
        return found


def _outcomes(
    draws: Draws,
    observations: Observations,
    scenarios: Mapping[str, Mapping[str, Any]],
    horizon: int,
    long_run: bool,
    start: str,
    n: int,
    executor: Any,
) -> list[Floats]:
    """Those three outcomes, by draw and by scenario after the baseline."""
    if start not in STARTS:
        raise ModelError(unknown("start", start, STARTS))
    panel = observations.panel
    rows = (
        np.roll(panel.is_first, -1) & (observations.post >= 0)
        if start == "last"
        else panel.is_first
    )
    if not rows.any():
        raise ModelError("Every unit has exited by its last row. Use start='first' or start='new'.")
    spread = None if start == "new" else observations.spread(rows)
    function = _Outcomes(draws.model, scenarios, panel.unit[rows], spread, horizon, long_run)
    pairs = list(zip(draws.evenly(n), memberships(draws, observations, n), strict=True))
    outcomes = in_tasks(function, pairs, executor)
    return [
        np.reshape(x, (len(pairs), len(scenarios) + 1, *np.shape(x[0])))
        for x in zip(*outcomes, strict=True)
    ]


def compare(
    draws: Draws,
    observations: Observations,
    scenarios: Mapping[str, Mapping[str, Any]],
    horizon: int | None,
    start: str,
    n: int,
    executor: Any,
) -> PolicyComparison:
    check_scenarios(draws.model._plain, scenarios)
    if horizon is None:
        horizon = int(np.ptp(observations.panel.period)) + 1
    horizon = require_count("horizon", horizon)
    long_run, taken, value = _outcomes(
        draws, observations, scenarios, horizon, True, start, n, executor
    )
    dims, remaining = ("draw", "scenario"), taken.sum(-1)
    with np.errstate(divide="ignore", invalid="ignore"):
        variables = {
            "long_run_rate": ((*dims, "action"), long_run),
            "horizon_rate": ((*dims, "action"), taken.sum(2) / remaining.sum(2)[..., None]),
            "periods_between": ((*dims, "action"), 1 / long_run),
            "value": (dims, value),
            "rate": ((*dims, "periods_ahead", "action"), taken / remaining[..., None]),
            "remaining": ((*dims, "periods_ahead"), remaining),
        }
    coords = {
        "draw": range(len(value)),
        "scenario": [BASELINE, *map(str, scenarios)],
        "periods_ahead": range(horizon),
        "action": list(draws.model._space.kinds),
    }
    return PolicyComparison(xr.Dataset(variables, coords))


def demand_curve(
    draws: Draws,
    observations: Observations,
    parameter: str,
    values: Sequence[float],
    actions: Sequence[str] | None,
    horizon: int | None,
    start: str,
    n: int,
) -> Bands:
    model = draws.model._plain
    names, grid = list(model._space.kinds), np.asarray(values, dtype=float)
    if parameter not in model._parameters:
        raise ModelError(unknown("parameter", parameter, model._parameters))
    if grid.ndim != 1 or not grid.size:
        raise ModelError(f"values must be a list of values of {parameter}.")
    for action in actions or ():
        if action not in names:
            raise ModelError(unknown("action", action, names))
    changes = {
        f"{parameter} = {value:g} ({i + 1})": {parameter: value} for i, value in enumerate(grid)
    }
    periods = 1 if horizon is None else require_count("horizon", horizon)
    curves, taken, _ = _outcomes(draws, observations, changes, periods, not horizon, start, n, None)
    curves = (taken.sum(2) / taken.sum((2, 3))[..., None] if horizon else curves)[:, 1:]
    period = "year" if model.periods_per_year else model.period_name
    curve = xr.DataArray(
        curves * (model.periods_per_year or 1),
        {"draw": range(len(curves)), parameter: grid, "action": names},
        name=f"times per {model.unit_name} and {period}",
    )
    return Bands(curve.sel(action=list(actions or names)))
