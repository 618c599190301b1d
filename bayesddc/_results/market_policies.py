"""A market's history, run again for each draw: as it was, and under scenarios."""

from __future__ import annotations

from collections.abc import Collection, Iterator, Mapping, Sequence
from dataclasses import dataclass

import pandas as pd
import xarray as xr
from threadpoolctl import threadpool_limits

from bayesddc._compile.graphs import as_floats, depends_on
from bayesddc._estimation.fitted import Fitted
from bayesddc._kernels.jit import Floats
from bayesddc._likelihood.market_observations import MarketObservations
from bayesddc._likelihood.observe import observe_market
from bayesddc._results.changes import applied, cautions, changed_parameters
from bayesddc._results.market_results import MarketComparison
from bayesddc._results.regimes import plans
from bayesddc._results.scenario import BASELINE, Changes, Scenarios
from bayesddc._results.workers import Workers
from bayesddc._statement.extrapolation import ENOUGH_DRAWS
from bayesddc._statement.parameters import checked
from bayesddc._statement.spec import Spec
from bayesddc._support.errors import (
    BayesDDCError,
    ModelError,
    unknown,
)
from bayesddc._support.executors import in_tasks
from bayesddc._support.notes import as_notes, caution, listed


def _changed(spec: Spec, values: Mapping[str, Floats], changes: Changes) -> dict[str, Floats]:
    moved = dict(values)
    for name, change in changes.items():
        if name not in spec.parameters:
            raise ModelError(unknown("parameter", name, spec.parameters))
        parameter = spec.parameters[name]
        moved[name] = checked(name, parameter, applied(change, values[name], parameter.coords))
    return moved


def _notes_on(observations: MarketObservations, scenarios: Collection[Changes]) -> list[str]:
    """What a reader must know of these scenarios. Caveats and idle changes also warn."""
    spec, variables = observations.spec, dict(observations.spec.population.variables)
    predicted = [x[0] for x in observations.outcomes.values() if isinstance(x, tuple)]
    predicted += [measurement.predicted for measurement in observations.measurements.values()]
    caveats = cautions(spec, scenarios, depends_on(map(as_floats, predicted), variables))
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


@dataclass
class _Tabulate:
    """From some draws to the model's series, by draw and scenario."""

    spec: Spec
    data: pd.DataFrame
    scenarios: Scenarios

    def __call__(self, task: Sequence[Mapping[str, Floats]]) -> list[xr.Dataset]:
        observations, found = observe_market(self.spec, self.data), []
        for values in task:
            each = []
            for name, changes in self.scenarios.items():
                try:
                    predicted = observations.predict(_changed(self.spec, values, changes))
                except BayesDDCError as error:
                    raise type(error)(f"In scenario {name!r}: {error}") from None
                each.append(xr.Dataset(observations.model.tabulate(predicted)))
            found.append(xr.concat(each, pd.Index([*map(str, self.scenarios)], name="scenario")))
        return found


def _warn_if_off_the_grid(fitted: Fitted, changes: Changes) -> None:
    spec, draws = fitted.spec, fitted.draws.evenly(ENOUGH_DRAWS)
    spec.extrapolation.warn(_changed(spec, values, changes) for values in draws)


def predictions(fitted: Fitted, changes: Changes, n: int) -> Iterator[xr.Dataset]:
    """The changes are checked at once, and each prediction is made when it is asked for."""
    notes = []
    if changes:
        plans(fitted.spec, {"changes": changes})
        _warn_if_off_the_grid(fitted, changes)
        notes = _notes_on(fitted.market_observations, [changes])

    def each() -> Iterator[xr.Dataset]:
        observations = fitted.market_observations
        with threadpool_limits(1):
            for values in fitted.draws.evenly(n):
                predicted = observations.predict(_changed(observations.spec, values, changes))
                yield predicted.assign_attrs(notes=list(notes)) if notes else predicted

    return each()


def _tabulated(
    fitted: Fitted, scenarios: Scenarios, n: int, executor: Workers | None
) -> xr.Dataset:
    function = _Tabulate(fitted.observations.spec, fitted.data, {BASELINE: {}, **scenarios})
    with threadpool_limits(1):
        found = in_tasks(function, list(fitted.draws.evenly(n)), executor)
    for changes in scenarios.values():
        _warn_if_off_the_grid(fitted, changes)
    return xr.concat(found, pd.RangeIndex(len(found), name="draw"))


def outcomes(fitted: Fitted, n: int) -> xr.Dataset:
    return _tabulated(fitted, {}, n, None).sel(scenario=BASELINE, drop=True)


def compare(
    fitted: Fitted, scenarios: Scenarios, n: int, executor: Workers | None
) -> MarketComparison:
    plans(fitted.spec, scenarios)
    tabulated = _tabulated(fitted, scenarios, n, executor)
    whom = (
        "The whole market's observed history is run again from its start, with each change "
        f"in force throughout. Means weigh all {fitted.spec.model.period_name}s equally."
    )
    notes = _notes_on(fitted.market_observations, scenarios.values())
    return MarketComparison(tabulated, as_notes([whom, *notes]))
