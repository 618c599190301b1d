"""What a scenario adds to a market's purchases, what consumers gain, and what it costs."""

from __future__ import annotations

from collections.abc import Iterator, Mapping, Sequence
from numbers import Real

import numpy as np
import pandas as pd
import xarray as xr

from bayesddc._kernels.jit import Floats
from bayesddc._likelihood.market_observations import MarketObservations
from bayesddc._likelihood.market_rules import ScenarioAccounts, ScenarioRules
from bayesddc._results.market_timeline import changed_names
from bayesddc._results.money import Money
from bayesddc._results.scenario import Scenario
from bayesddc._statement.policy import Numbers
from bayesddc._support.arrays import Bools
from bayesddc._support.errors import ModelError, Named
from bayesddc._support.intervals import interval_labels
from bayesddc._support.notes import as_notes, listed

ALL = "all"
NO_ACCOUNTS = (
    "money turns consumers' surplus into currency, and this model gives none for this data. Drop "
    "money, or give the model scenario_rules() with accounts."
)


def _without_surplus(rules: ScenarioRules, scenario: Scenario) -> list[str]:
    return [name for name in changed_names(scenario) if name not in (*rules.prices, *rules.goods)]


def _paid_periods(rules: ScenarioRules, scenario: Scenario, n: int) -> Bools:
    """Those in which a sponsor makes up a change in prices. The last stands for all past `n`."""
    paid, begin = np.zeros(n + 1, bool), scenario.start
    for phase in scenario.phases:
        end = begin + (phase.periods or n + 1)
        if phase.outlay is None and any(name in rules.prices for name in phase.changes):
            paid[min(begin, n) : end] = True
        begin = end
    return paid


def _currency(
    observations: MarketObservations, own: ScenarioAccounts, values: Numbers, money: Money | None
) -> Floats:
    """By group. It is NaN where the model has no price, or one of the wrong sign."""
    draw, n = _as_draw(observations, values), own.gain.shape[1]
    if money is None:
        scale = own.currency
        scale = observations.model.currency_per_payoff(draw) if scale is None else scale
        found = np.broadcast_to(np.asarray(np.nan if scale is None else scale, float), n)
        return np.where((found > 0) & (found < np.inf), found, np.nan)
    if not callable(money) and (isinstance(money, bool) or not isinstance(money, Real)):
        raise ModelError(f"money must be a number or a function of a draw, not {money!r}.")
    found = np.asarray(money(draw) if callable(money) else money)
    is_numbers = found.dtype.kind in "iuf" and found.shape in ((), (n,))
    if not is_numbers or not ((found > 0) & (found < np.inf)).all():
        raise ModelError(
            f"money must be a positive number, or one for each {own.gain.dims[1]}, in every draw, "
            f"but is {found.tolist()!r}. It is the currency that one unit of payoff is worth."
        )
    return np.broadcast_to(found * 1.0, n)


def _as_draw(observations: MarketObservations, values: Numbers) -> Mapping[str, Floats]:
    whole = {**values, **observations.spec.by_class(values)[0]}
    return Named("parameter", {name: np.array(x)[()] for name, x in whole.items()})


def accounts_of(
    observations: MarketObservations,
    values: Numbers,
    scenario: Scenario,
    histories: tuple[xr.Dataset, xr.Dataset],
    money: Money | None,
) -> xr.Dataset:
    """At one draw, from the baseline's history and the scenario's. What is undefined is NaN."""
    rules = observations.rules
    assert rules is not None and rules.accounts is not None
    own = rules.accounts(_as_draw(observations, values), observations.market, *histories)
    beta, n = float(values["beta"]), len(own.gain)
    learnt = 0 if scenario.announced else scenario.start
    gain = beta**learnt * own.gain.to_numpy()[learnt]
    if not beta or _without_surplus(rules, scenario):
        gain = np.nan * gain
    surplus = gain * _currency(observations, own, values, money)

    paid, spending = _paid_periods(rules, scenario, n), np.full(n, np.nan)
    if own.spending is not None and paid.any():
        spending = np.where(paid[:n], own.spending, 0.0)
    outlay = spending @ beta ** np.arange(n) if beta and not paid[n] else np.nan
    period, group = own.gain.dims
    groups = [f"{group} {label}" for label in own.gain[group].to_numpy()]
    return xr.Dataset(
        {
            "additional": ("period", np.asarray(own.additional)),
            "surplus": ("consumers", [*surplus, surplus.sum()]),
            "surplus_in_payoffs": ("consumers", [*gain, gain.sum()]),
            "spending": ("period", spending),
            "outlay": outlay,
        },
        {"period": own.gain[period].to_numpy(), "consumers": [*groups, ALL]},
    )


def joined_accounts(by_draw: Sequence[xr.Dataset]) -> xr.Dataset:
    """A figure that one draw lacks is NaN in all, since the others would be a biased sample."""
    accounts = xr.concat(by_draw, pd.RangeIndex(len(by_draw), name="draw"))
    return accounts.where(accounts.notnull().all("draw"))


def _having(array: xr.DataArray) -> list[str]:
    """The scenarios that have this figure."""
    is_known = array.notnull().all([dim for dim in array.dims if dim != "scenario"])
    return array["scenario"].to_numpy()[is_known.to_numpy()].tolist()


def accounts_notes(
    rules: ScenarioRules,
    accounts: xr.Dataset,
    scenarios: Mapping[str, Scenario],
    money: Money | None,
) -> list[str]:
    valued, priced = _having(accounts["surplus_in_payoffs"]), _having(accounts["surplus"])
    spent, notes = _having(accounts["spending"]), []
    if valued:
        notes += [
            "Surplus is the change in what consumers expect over all time, when they learn of the "
            "scenario, discounted to the first period at their own discount factor. It is for "
            "those in the market then, and leaves out later entrants and firms.",
            rules.whom,
            rules.currency_note if priced and money is None else "",
        ]
    if valued != priced:
        notes.append(
            "Surplus is in payoffs where the model has no price coefficient, or one of the wrong "
            "sign in some draw. For currency, give money."
        )
    for name, scenario in scenarios.items():
        if others := _without_surplus(rules, scenario):
            notes.append(
                f"Scenario {name!r} has no surplus, since values before and after a change in "
                f"{listed(others)} cannot be compared."
            )
        elif str(name) not in valued:
            notes.append("With a discount factor of 0, there are no present values.")
    if spent:
        notes.append(
            "Spending is the cut in prices times the sales, as if a sponsor made it up; if nobody "
            "does, give the Scenario outlay={}. Outlay is its present value, for a change that "
            "ends within the history. Both are at the prices and qualities that came about, not "
            "those that consumers expected, so surplus less outlay is no net gain."
        )
    return list(as_notes(notes))


def _quantities(own: xr.Dataset, scenario: Scenario) -> Iterator[tuple[str, str, xr.DataArray]]:
    added = own["additional"].cumsum("period")
    if scenario.start and scenario.announced:
        yield "additional purchases by its start", ALL, added[:, scenario.start - 1]
    if not scenario.is_lasting and scenario.settles < own.sizes["period"]:
        yield "additional purchases by its end", ALL, added[:, scenario.settles - 1]
    yield "additional purchases by the last period", ALL, added[:, -1]
    name = "surplus" if own["surplus"].notnull().all() else "surplus_in_payoffs"
    for consumers in own["consumers"].to_numpy().tolist():
        yield name.replace("_", " "), consumers, own[name].sel(consumers=consumers)
    yield "spending by the last period", ALL, own["spending"].sum("period", skipna=False)
    yield "outlay", ALL, own["outlay"]


def effects_table(
    accounts: xr.Dataset, scenarios: Mapping[str, Scenario], prob: float
) -> pd.DataFrame:
    lower, upper = interval_labels(prob)
    levels, rows = [0.5, (1 - prob) / 2, (1 + prob) / 2], {}
    for name, scenario in scenarios.items():
        for quantity, consumers, array in _quantities(accounts.sel(scenario=str(name)), scenario):
            if np.isfinite(x := array.to_numpy()).all():
                rows[str(name), quantity, consumers] = [x.mean(), *np.quantile(x, levels)]
    index = pd.MultiIndex.from_tuples(rows, names=["scenario", "quantity", "consumers"])
    return pd.DataFrame(list(rows.values()), index, ["mean", "median", lower, upper])
