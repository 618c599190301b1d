"""A market's history, run again for each draw: as it was, and under scenarios."""

from __future__ import annotations

from collections.abc import Collection, Iterator, Mapping, Sequence
from dataclasses import dataclass
from typing import NamedTuple

import pandas as pd
import xarray as xr
from threadpoolctl import threadpool_limits

from bayesddc._compile.graphs import as_floats, depends_on
from bayesddc._estimation.fitted import Fitted
from bayesddc._kernels.jit import Floats
from bayesddc._likelihood.market_observations import MarketObservations
from bayesddc._likelihood.observe import observe_market
from bayesddc._results.changes import cautions, changed_parameters, in_scenario
from bayesddc._results.market_effects import (
    NO_ACCOUNTS,
    accounts_notes,
    accounts_of,
    joined_accounts,
)
from bayesddc._results.market_results import MarketComparison
from bayesddc._results.market_timeline import changed, for_market, predicted, require_timing
from bayesddc._results.money import Money
from bayesddc._results.normalisation import normalisation_notes
from bayesddc._results.scenario import BASELINE, Changes, Scenario, Scenarios, changes_in
from bayesddc._results.workers import Workers
from bayesddc._statement.extrapolation import ENOUGH_DRAWS
from bayesddc._statement.spec import Spec
from bayesddc._support.errors import ModelError
from bayesddc._support.executors import in_tasks
from bayesddc._support.notes import as_notes, caution, listed


def _on_changes(observations: MarketObservations, scenarios: Collection[Changes]) -> list[str]:
    """What a reader must know of these changes. Caveats and idle changes also warn."""
    spec, variables = observations.spec, dict(observations.spec.population.variables)
    results = [x[0] for x in observations.outcomes.values() if isinstance(x, tuple)]
    results += [measurement.predicted for measurement in observations.measurements.values()]
    caveats = cautions(spec, scenarios, depends_on(map(as_floats, results), variables))
    caution(caveats)
    moving = depends_on([block.matrix.values for block in spec.statement.blocks], variables)
    names = [name for name in changed_parameters(spec, scenarios) if name in moving]
    names = [name for name in names if not spec.parameters[name].caveat]  # it says more
    if not names:
        return caveats
    expectations = (
        f"Through the transitions, a change in {listed(names)} changes expectations and not the "
        "observed path: what the data gives, such as prices and qualities, stays as it was."
    )
    return [expectations, *caveats]


def _notes_on(fitted: Fitted, scenarios: Mapping[str, Scenario]) -> list[str]:
    observations = fitted.market_observations
    notes, rules = _on_changes(observations, changes_in(scenarios.values())), observations.rules
    notes += normalisation_notes(observations.spec, scenarios, next(fitted.draws.evenly(1)))
    is_timed = any(scenario.settles for scenario in scenarios.values())
    return [*notes, rules.timed_note] if rules and rules.timed_note and is_timed else notes


def _has_accounts(observations: MarketObservations) -> bool:
    return observations.rules is not None and observations.rules.accounts is not None


class _Run(NamedTuple):
    """One draw, by scenario: the model's series, the baseline's first, and any accounts."""

    series: xr.Dataset
    accounts: xr.Dataset | None


@dataclass
class _Rerun:
    """From some draws to their runs."""

    spec: Spec
    data: pd.DataFrame
    scenarios: Mapping[str, Scenario]
    money: Money | None = None

    def __call__(self, task: Sequence[Mapping[str, Floats]]) -> list[_Run]:
        observations = observe_market(self.spec, self.data)
        return [self._run(observations, values) for values in task]

    def _run(self, observations: MarketObservations, values: Mapping[str, Floats]) -> _Run:
        with in_scenario(BASELINE):
            usual = observations.predict(values)
        histories, accounts = [usual], []
        for name, scenario in self.scenarios.items():
            with in_scenario(name):
                histories.append(own := predicted(observations, values, scenario))
            if _has_accounts(observations):
                both = (usual, own)
                accounts.append(accounts_of(observations, values, scenario, both, self.money))
        names = pd.Index([BASELINE, *map(str, self.scenarios)], name="scenario")
        series = xr.concat([xr.Dataset(observations.model.tabulate(x)) for x in histories], names)
        return _Run(series, xr.concat(accounts, names[1:]) if accounts else None)


def _warn_if_off_the_grid(fitted: Fitted, scenarios: Mapping[str, Scenario]) -> None:
    spec = fitted.spec
    for changes in changes_in(scenarios.values()):
        draws = fitted.draws.evenly(ENOUGH_DRAWS)
        spec.extrapolation.warn(changed(spec, values, changes) for values in draws)


def _checked(fitted: Fitted, scenarios: Scenarios) -> dict[str, Scenario]:
    found = for_market(fitted.spec, scenarios)
    require_timing(fitted.market_observations, found)
    return found


def predictions(fitted: Fitted, changes: Changes | Scenario, n: int) -> Iterator[xr.Dataset]:
    """The changes are checked at once, and each prediction is made when it is asked for."""
    scenario, notes = Scenario(), []
    if changes:
        scenarios = _checked(fitted, {"changes": changes})
        _warn_if_off_the_grid(fitted, scenarios)
        scenario, notes = scenarios["changes"], _notes_on(fitted, scenarios)

    def each() -> Iterator[xr.Dataset]:
        with threadpool_limits(1):
            for values in fitted.draws.evenly(n):
                found = predicted(fitted.market_observations, values, scenario)
                yield found.assign_attrs(notes=list(notes)) if notes else found

    return each()


def _runs(fitted: Fitted, rerun: _Rerun, n: int, executor: Workers | None) -> list[_Run]:
    with threadpool_limits(1):
        return in_tasks(rerun, list(fitted.draws.evenly(n)), executor)


def _series(runs: Sequence[_Run]) -> xr.Dataset:
    return xr.concat([run.series for run in runs], pd.RangeIndex(len(runs), name="draw"))


def outcomes(fitted: Fitted, n: int) -> xr.Dataset:
    runs = _runs(fitted, _Rerun(fitted.observations.spec, fitted.data, {}), n, None)
    return _series(runs).sel(scenario=BASELINE, drop=True)


def _timing(scenarios: Mapping[str, Scenario], period: str) -> str:
    when = "with each change in force throughout"
    if any(scenario.settles for scenario in scenarios.values()):
        when = f"which is {period} 0 of each scenario"
    return (
        f"The whole market's observed history is run again from its start, {when}. Means weigh "
        f"all {period}s equally."
    )


def compare(
    fitted: Fitted, given: Scenarios, n: int, executor: Workers | None, money: Money | None
) -> MarketComparison:
    scenarios, observations = _checked(fitted, given), fitted.market_observations
    if money is not None and not _has_accounts(observations):
        raise ModelError(NO_ACCOUNTS)
    runs = _runs(fitted, _Rerun(observations.spec, fitted.data, scenarios, money), n, executor)
    _warn_if_off_the_grid(fitted, scenarios)
    notes = as_notes(
        [_timing(scenarios, observations.model.period_name), *_notes_on(fitted, scenarios)]
    )
    accounts, by_draw = None, [run.accounts for run in runs if run.accounts is not None]
    if by_draw and observations.rules:
        accounts = joined_accounts(by_draw)
        accounts.attrs["notes"] = accounts_notes(observations.rules, accounts, scenarios, money)
    return MarketComparison(_series(runs), notes, accounts, scenarios)
