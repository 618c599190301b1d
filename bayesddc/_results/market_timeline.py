"""A scenario checked against a market, solved backwards, and followed along its history."""

from __future__ import annotations

from collections.abc import Mapping
from typing import NamedTuple, cast

import numpy as np
import xarray as xr

from bayesddc._kernels.jit import Floats
from bayesddc._likelihood.market_definition import MarketDefinition
from bayesddc._likelihood.market_observations import MarketObservations
from bayesddc._results.changes import applied, in_scenario
from bayesddc._results.regimes import plans
from bayesddc._results.scenario import Changes, Phase, Scenario, by_name, changes_in
from bayesddc._statement.parameters import checked
from bayesddc._statement.policy import Numbers, Policy
from bayesddc._statement.single_period import Period
from bayesddc._statement.spec import Spec
from bayesddc._support.errors import ModelError, unknown
from bayesddc._support.notes import listed

NO_HOOK = (
    "outcomes() takes one value for all periods, so changes can only hold for good from period 0. "
    "For other timing, give the model scenario_rules(), returning ddc.ScenarioRules(by_period="
    "[...]) with the names of the outcomes that hold each period's choice probabilities."
)


def changed(spec: Spec, values: Numbers, changes: Changes) -> dict[str, Floats]:
    moved = dict(values)
    for name, change in changes.items():
        if name not in spec.parameters:
            raise ModelError(unknown("parameter", name, spec.parameters))
        parameter = spec.parameters[name]
        moved[name] = checked(name, parameter, applied(change, values[name], parameter.coords))
    return moved


def changed_names(scenario: Scenario) -> list[str]:
    return list(dict.fromkeys(name for changes in changes_in([scenario]) for name in changes))


def _require_changes_only(spec: Spec, phase: Phase) -> None:
    rules = cast(MarketDefinition, spec.model).scenario_rules()
    prices = " or ".join(rules.prices if rules else ()) or "the parameter that holds the price"
    if phase.subsidy or phase.tax:
        raise ModelError(
            f"subsidy and tax are for panels. In a market, change {prices}, as in "
            "ddc.Scenario({name: new value}, start=6, periods=3)."
        )
    if phase.without:
        raise ModelError(
            f"without is for panels. To take a product off a market, raise {prices} until nobody "
            "buys it."
        )
    if phase.outlay:
        raise ModelError(
            f"a stated outlay is for panels. A market works it out from the change in {prices}. "
            "Drop outlay, or give outlay={} if nobody pays."
        )


def for_market(spec: Spec, scenarios: object) -> dict[str, Scenario]:
    """The scenarios by name. It refuses those that no data would make right for the model."""
    found = by_name(scenarios)
    for name, scenario in found.items():
        with in_scenario(name):
            for phase in scenario.phases:
                _require_changes_only(spec, phase)
            if scenario.settles and not cast(MarketDefinition, spec.model).scenario_rules():
                raise ModelError(NO_HOOK)
    plans(spec, found)
    return found


def require_timing(observations: MarketObservations, scenarios: Mapping[str, Scenario]) -> None:
    """Refuse timed scenarios that do not fit the history, or that change what has no timing."""
    for name, scenario in scenarios.items():
        if scenario.settles:
            with in_scenario(name):
                _require_timing(observations, scenario)


def _require_timing(observations: MarketObservations, scenario: Scenario) -> None:
    in_history, n = observations.by_period.in_history, observations.n_periods
    assert observations.rules is not None
    if scenario.start >= n:
        raise ModelError(
            f"it starts in period {scenario.start}, after the history ends. Count start from the "
            f"data's first {observations.model.period_name}: 0 to {n - 1}."
        )
    for name in changed_names(scenario):
        if reason := observations.rules.untimed.get(name):
            raise ModelError(f"{name} can only change for good from period 0. {reason}")
    if names := [name for name in changed_names(scenario) if name in in_history]:
        raise ModelError(
            f"{listed(names)} can only change for good from period 0, because the history depends "
            "on that other than through each period's choices. Drop start and periods."
        )


class _Span(NamedTuple):
    """Periods with the same parameters, and the same value ahead."""

    periods: slice
    values: Numbers
    later: Floats


def _spans(spec: Spec, scenario: Scenario, values: Numbers, baseline: Policy) -> list[_Span]:
    """From the lasting regime back to period 0."""
    end, later, lasting = scenario.settles, baseline.value, values
    passing = [(changed(spec, values, phase.changes), phase.periods) for phase in scenario.phases]
    if scenario.is_lasting:
        lasting = passing.pop()[0]
        later = spec.solver.solve(spec.by_class(lasting)[0], baseline).value
    spans = [_Span(slice(end, None), lasting, later)]
    if scenario.announced and scenario.start:
        passing.insert(0, (dict(values), scenario.start))
    for own, length in reversed(passing):
        period = Period(spec.solver, spec.by_class(own)[0])
        for _ in range(length or 0):
            end -= 1
            spans.append(_Span(slice(end, end + 1), own, later))
            later = period.back(later)[0]
    return [*spans, _Span(slice(0, end), values, baseline.value)]


def predicted(observations: MarketObservations, values: Numbers, scenario: Scenario) -> xr.Dataset:
    """What `predict` gives, under a scenario that has passed the checks."""
    spec = observations.spec
    if not scenario.settles:
        return observations.predict(changed(spec, values, scenario.phases[0].changes))
    by_period, periods = observations.by_period, range(observations.n_periods)
    baseline = spec.solver.solve(spec.by_class(values)[0])
    choices: list[Floats] = []
    for span in _spans(spec, scenario, values, baseline):
        if periods[span.periods]:
            rows = by_period.choices(span.values, span.later)
            choices = choices or [np.zeros_like(array) for array in rows]
            for whole, array in zip(choices, rows, strict=True):
                whole[span.periods] = array[span.periods]
    return observations.labelled_outcomes(values, by_period.history(values, choices))
