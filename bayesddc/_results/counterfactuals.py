"""Policy comparisons and demand curves for panels: the model solved again for each draw."""

from __future__ import annotations

from collections.abc import Iterable, Iterator, Sequence
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np
import pandas as pd
import xarray as xr
from scipy import sparse

from bayesddc._estimation.draws import Draws, solved_in_turn
from bayesddc._estimation.fitted import Fitted
from bayesddc._kernels.jit import Floats, Ints
from bayesddc._likelihood.choices import Mixed
from bayesddc._likelihood.observations import Observations
from bayesddc._results.bands import Bands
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
from bayesddc._solver.problem import TERMINAL
from bayesddc._statement.policy import Policy
from bayesddc._statement.spec import Spec
from bayesddc._support.errors import ModelError, require_count, unknown
from bayesddc._support.executors import in_tasks
from bayesddc._support.notes import as_notes, caution

STARTS = ("last", "first", "new")


def memberships(draws: Draws, observations: Observations, n: int | None) -> Iterable[Floats]:
    """For each draw, the probability of each unit's being in each class, given its history."""
    spec, panel = draws.spec, observations.panel
    if spec.classes.latent:
        assert isinstance(observations.choices, Mixed)
        probabilities = observations.choices.type_probabilities(spec.population)
        return (found for (found,) in draws.evaluate([probabilities], n))
    group = 0 * panel.unit if observations.group is None else observations.group
    known = np.eye(spec.classes.n)[group[panel.is_first]]
    return (known for _ in draws.evenly(n))


def type_probabilities(fitted: Fitted, n: int) -> pd.DataFrame:
    """The mean of `memberships`, by unit and latent type."""
    if not fitted.spec.classes.latent:
        raise ModelError("This model has no latent types. Give it n_types and varying.")
    observations, total, count = fitted.panel_observations, np.zeros(()), 0
    for found in memberships(fitted.draws, observations, n):
        total, count = total + found, count + 1
    panel = observations.panel
    units = pd.Index(map(panel.unit_label, np.flatnonzero(panel.is_first)), name="unit")
    return pd.DataFrame(total / count, units).rename_axis(columns="type")


class Outlook(NamedTuple):
    """How many periods to follow units for, and where they begin: one of `STARTS`."""

    horizon: int | None
    start: str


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
class _Fleet:
    """The units that results average over: new ones, and those that start the horizon."""

    new: NewUnits
    start: str
    units: Ints  # those that start
    states: sparse.csr_array  # (those units, states), unless they start new

    @classmethod
    def of(cls, observations: Observations, start: str) -> _Fleet:
        if start not in STARTS:
            raise ModelError(unknown("start", start, STARTS))
        panel, rows = observations.panel, observations.panel.is_first
        if start == "last":
            rows = np.roll(panel.is_first, -1) & (observations.post >= 0)
        if not rows.any():
            raise ModelError(
                "Every unit has exited by its last row. Use start='first' or start='new'."
            )
        return cls(NewUnits.like(observations), start, panel.unit[rows], observations.spread(rows))

    def masses(self, spec: Spec, member: Floats) -> tuple[Floats, Floats]:
        """A class's part of the new units and of the starting ones, by state."""
        new = self.new.mass(spec, member / member.size)
        if self.start == "new":
            return new, new
        return new, member[self.units] @ self.states / self.units.size

    def notes(self, spec: Spec, long_run: bool, horizon: int | None) -> list[str]:
        units, found = f"{spec.model.unit_name}s", []
        if long_run and (spec.space.table == TERMINAL).any():
            found.append(
                f"The long run is over the whole lives of new {units}, so each counts by the "
                "length of its life."
            )
        elif long_run:
            found.append(f"The long run is the average over new {units}.")
        if long_run or self.start == "new":
            found.append(self.new.describe(spec))
        if horizon:
            whom = {
                "new": f"new {units}",
                "first": f"the data's {self.units.size:,} {units}, from their first rows",
                "last": f"the data's {self.units.size:,} {units} that have not exited, from their "
                "last rows",
            }
            results = "Values, and rates" if long_run else "Rates"
            span = f"{horizon:,} {spec.model.period_name}{'s' if horizon > 1 else ''}"
            found.append(
                f"{results} over {span}{',' if long_run else ''} are for {whom[self.start]}."
            )
        if spec.classes.latent:
            found.append(
                "Each counts towards a type by that type's probability, given its history."
            )
        elif spec.model.pool_by:
            found.append(f"Each {spec.model.pool_by} counts by its number of {units} in the data.")
        return [" ".join(filter(None, found))]


@dataclass(frozen=True)
class _Outcomes:
    """From some draws, each with its units' memberships, to the totals in each scenario."""

    spec: Spec
    scenarios: Scenarios
    fleet: _Fleet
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
                masses = self.fleet.masses(spec, member)
                policies = [baseline, *(scenario.solve(baseline) for scenario in own)]
                by_class.append(_stacked([self._of(policy, *masses) for policy in policies]))
            found.append(_Totals(*(outcome.sum(0) for outcome in _stacked(by_class))))
        return found

    def over(
        self, draws: Draws, observations: Observations, n: int, executor: Workers | None
    ) -> _Totals:
        """The totals by draw, and by scenario after the baseline."""
        pairs = list(zip(draws.evenly(n), memberships(draws, observations, n), strict=True))
        return _stacked(in_tasks(self, pairs, executor))


def _stacked(totals: Sequence[_Totals]) -> _Totals:
    return _Totals(*map(np.array, zip(*totals, strict=True)))


def compare(
    fitted: Fitted, scenarios: Scenarios, outlook: Outlook, n: int, executor: Workers | None
) -> PolicyComparison:
    spec, draws, observations = fitted.spec, fitted.draws, fitted.panel_observations
    horizon, start = outlook
    check_scenarios(spec, scenarios)
    if horizon is None:
        horizon = int(np.ptp(observations.panel.period)) + 1
    horizon, fleet = require_count("horizon", horizon), _Fleet.of(observations, start)
    totals = _Outcomes(spec, scenarios, fleet, horizon, True).over(draws, observations, n, executor)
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
        "periods_ahead": range(horizon),
        "action": list(spec.space.kinds),
    }
    caution(caveats := cautions(spec, scenarios.values()))
    notes = as_notes([*fleet.notes(spec, True, horizon), *caveats])
    return PolicyComparison(xr.Dataset(variables, coords), notes)


def demand_curve(fitted: Fitted, sweep: Sweep, outlook: Outlook, n: int) -> Bands:
    spec, draws, observations = fitted.spec, fitted.draws, fitted.panel_observations
    parameter, values, actions = sweep
    horizon, start = outlook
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
    fleet = _Fleet.of(observations, start if horizon or start not in STARTS else "new")
    outcomes = _Outcomes(spec, changes, fleet, periods, not horizon)
    totals = outcomes.over(draws, observations, n, None)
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
    everyone = np.ones(new.first_rows.shape[0])
    members = [everyone for _ in draws.evenly(n)]
    if new.from_data:
        members = [found[:, k] for found in memberships(draws, observations, n)]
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
