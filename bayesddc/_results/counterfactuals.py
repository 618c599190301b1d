"""Policy comparisons and demand curves for panels: the model solved again for each draw."""

from __future__ import annotations

from collections.abc import Iterable, Iterator, Sequence
from dataclasses import dataclass, replace
from typing import NamedTuple

import numpy as np
import xarray as xr

from bayesddc._estimation.draws import Draws, solved_in_turn
from bayesddc._estimation.fitted import Fitted
from bayesddc._kernels.jit import Floats
from bayesddc._likelihood.observations import Observations
from bayesddc._results.bands import Bands
from bayesddc._results.fleet import STARTS, Fleet, groups_of, memberships
from bayesddc._results.new_units import NewUnits
from bayesddc._results.policies import PolicyComparison
from bayesddc._results.scenarios import (
    BASELINE,
    Changes,
    Resolver,
    Scenarios,
    cautions,
    check_scenarios,
)
from bayesddc._results.solution import Solution
from bayesddc._results.workers import Workers
from bayesddc._statement.policy import Policy
from bayesddc._statement.spec import Spec
from bayesddc._support.errors import ModelError, require_count, unknown
from bayesddc._support.executors import in_tasks
from bayesddc._support.notes import as_notes, caution


class Outlook(NamedTuple):
    """How many periods to follow units for, and where they begin: one of `STARTS`."""

    horizon: int | None
    start: str
    by: str | None = None


class Sweep(NamedTuple):
    """The values to give one parameter, and the actions to show: by default, all."""

    parameter: str
    values: Sequence[float]
    actions: Sequence[str] | None


class _Totals(NamedTuple):
    """Outcomes that add up over classes of units. Later they gain axes for draw and scenario."""

    lifetime: Floats  # (actions): how often new units take each, as `Policy.visits` counts
    taken: Floats  # (periods ahead, actions), from the starting states
    value: Floats

    @property
    def long_run_rates(self) -> Floats:
        return self.lifetime / self.lifetime.sum(-1, keepdims=True)


@dataclass(frozen=True)
class _Outcomes:
    """From some draws, each with its units' memberships, to the totals in each scenario."""

    spec: Spec
    scenarios: Scenarios
    fleets: Sequence[Fleet]
    horizon: int
    long_run: bool

    def _of(self, policy: Policy, new: Floats, starting: Floats) -> _Totals:
        by_kind = self.spec.space.by_kind
        lifetime = np.zeros(len(by_kind))
        if self.long_run:
            lifetime = policy.advance(policy.visits(new), 1)[0][0]
        taken = policy.advance(starting, self.horizon)[0]
        return _Totals(lifetime @ by_kind, taken @ by_kind, starting @ policy.value)

    def __call__(self, task: Sequence[tuple[dict[str, Floats], Floats]]) -> list[_Totals]:
        spec, found = self.spec, []
        scenarios = [
            [Resolver(spec, name, changes, k) for name, changes in self.scenarios.items()]
            for k in range(spec.classes.n)
        ]
        solved = solved_in_turn(spec, (values for values, _ in task))
        for (_, members), baselines in zip(task, solved, strict=True):
            by_class = []
            for baseline, own, member in zip(baselines, scenarios, members.T, strict=True):
                policies = [baseline, *(scenario.solve(baseline) for scenario in own)]
                masses = [fleet.masses(spec, member) for fleet in self.fleets]
                each = [[self._of(policy, *mass) for policy in policies] for mass in masses]
                by_class.append(_stacked([*map(_stacked, each)]))
            found.append(_Totals(*(outcome.sum(0) for outcome in _stacked(by_class))))
        return found

    def over(
        self, draws: Draws, observations: Observations, n: int, executor: Workers | None
    ) -> _Totals:
        """The totals by draw, by fleet, and by scenario after the baseline."""
        pairs = list(zip(draws.evenly(n), memberships(draws, observations, n), strict=True))
        return _stacked(in_tasks(self, pairs, executor))


def _stacked(totals: Sequence[_Totals]) -> _Totals:
    return _Totals(*map(np.array, zip(*totals, strict=True)))


def compare(
    fitted: Fitted, scenarios: Scenarios, outlook: Outlook, n: int, executor: Workers | None
) -> PolicyComparison:
    spec, draws, observations = fitted.spec, fitted.draws, fitted.panel_observations
    horizon, start, by = outlook
    check_scenarios(spec, scenarios)
    if horizon is None:
        horizon = int(np.ptp(observations.panel.period)) + 1
    horizon, fleet = require_count("horizon", horizon), Fleet.of(observations, start)
    groups = groups_of(observations, by) if by else {}
    fleets = [fleet, *map(fleet.only, groups.values())]
    totals = _Outcomes(spec, scenarios, fleets, horizon, True).over(
        draws, observations, n, executor
    )
    caution(caveats := cautions(spec, scenarios.values()))
    whole, *parts = (
        PolicyComparison(
            _dataset(spec, scenarios, _Totals(*(x[:, i] for x in totals))),
            as_notes([*own.notes(spec, True, horizon), *caveats]),
        )
        for i, own in enumerate(fleets)
    )
    return replace(whole, by=by, groups=dict(zip(groups, parts, strict=True)))


def _dataset(spec: Spec, scenarios: Scenarios, totals: _Totals) -> xr.Dataset:
    long_run, taken, value = totals.long_run_rates, totals.taken, totals.value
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
        "periods_ahead": range(taken.shape[2]),
        "action": list(spec.space.kinds),
    }
    return xr.Dataset(variables, coords)


def demand_curve(fitted: Fitted, sweep: Sweep, outlook: Outlook, n: int) -> Bands:
    spec, draws, observations = fitted.spec, fitted.draws, fitted.panel_observations
    parameter, values, actions = sweep
    horizon, start, _ = outlook
    names, grid = list(spec.space.kinds), np.asarray(values, dtype=float)
    if parameter not in spec.plain.parameters:
        raise ModelError(unknown("parameter", parameter, spec.plain.parameters))
    if grid.ndim != 1 or not grid.size:
        raise ModelError(f"values must be a list of values of {parameter}.")
    for action in actions or ():
        if action not in names:
            raise ModelError(unknown("action", action, names))
    changes = {
        f"{parameter} = {value:g} ({i + 1})": {parameter: value} for i, value in enumerate(grid)
    }
    periods = 1 if horizon is None else require_count("horizon", horizon)
    fleet = Fleet.of(observations, start if horizon or start not in STARTS else "new")
    outcomes = _Outcomes(spec, changes, [fleet], periods, not horizon)
    totals = _Totals(*(x[:, 0] for x in outcomes.over(draws, observations, n, None)))
    if horizon:
        curves = totals.taken.sum(2) / totals.taken.sum((2, 3))[..., None]
    else:
        curves = totals.long_run_rates
    period = "year" if spec.model.periods_per_year else spec.model.period_name
    curve = xr.DataArray(
        curves[:, 1:] * (spec.model.periods_per_year or 1),
        {"draw": range(len(curves)), parameter: grid, "action": names},
        name=f"times per {spec.model.unit_name} and {period}",
    )
    caution(caveats := cautions(spec, changes.values()))
    notes = as_notes([*fleet.notes(spec, not horizon, horizon), *caveats])
    return Bands(curve.sel(action=list(actions or names)), notes=notes)


def _new_units_of_class(
    draws: Draws, observations: Observations, new: NewUnits, k: int, n: int
) -> Iterator[Floats]:
    """For each draw, where new units of class k begin. A class without units is like them all."""
    everyone = observations.unit_weights
    members = [everyone for _ in draws.evenly(n)]
    if new.from_data:
        members = [found[:, k] * everyone for found in memberships(draws, observations, n)]
    for member in members:
        weights = member if member.any() else everyone
        yield new.mass(draws.spec, weights / weights.sum())


def solutions(fitted: Fitted, changes: Changes | None, n: int, k: int) -> Iterator[Solution]:
    """Class k's solution at each draw. A panel's also knows where its new units begin."""
    spec, draws = fitted.spec, fitted.draws
    scenario = None if changes is None else Resolver(spec, "changes", changes, k)
    values = [spec.by_class(one)[k] for one in draws.evenly(n)]
    caution(notes := cautions(spec, [changes or {}]))
    starts: Iterable[Floats | None] = [None] * len(values)
    if not fitted.is_market:
        observations = fitted.panel_observations
        new = NewUnits.like(observations)
        starts = _new_units_of_class(draws, observations, new, k, n)
        own = f"Only those of {spec.classes.dim} {spec.classes.labels[k]} count."
        whom = f"{new.describe(spec)} {own if spec.model.varying and new.from_data else ''}"
        notes = [whom.strip(), *notes]
    return (
        Solution(scenario.solve(policy) if scenario and changes else policy, start, notes)
        for start, (policy,) in zip(starts, solved_in_turn(spec.plain, values), strict=True)
    )
