"""What a scenario adds, what it only brings forward, and what it costs."""

from __future__ import annotations

from collections.abc import Iterator, Mapping

import numpy as np
import pandas as pd
import xarray as xr

from bayesddc._kernels.jit import Floats
from bayesddc._results.money import actions_named
from bayesddc._results.scenario import Scenario
from bayesddc._results.totals import Totals
from bayesddc._statement.space import Space
from bayesddc._support.intervals import interval_labels
from bayesddc._support.notes import listed

WORN_OFF = 0.05  # of the baseline's number of actions in a period
USUAL = 0.5  # an action that is taken more often than this is no event
DIMS = ("draw", "scenario")


def _worn_off(taken: Floats, scenarios: Mapping[str, Scenario]) -> Floats:
    """The first period from which every later one is near the baseline. inf past the horizon."""
    horizon, usual = taken.shape[2], taken[:, :1]
    is_off = abs(taken - usual) > WORN_OFF * usual + 1e-12
    after_last = (is_off * np.arange(1, horizon + 1)[:, None]).max(2)
    ends = [0, *(np.inf if own.is_lasting else own.settles for own in scenarios.values())]
    found = np.maximum(after_last, np.array(ends)[:, None])
    return np.where(found < horizon, found, np.inf)


def _changes_beta(scenario: Scenario) -> bool:
    return any("beta" in phase.changes for phase in scenario.phases)


def with_effects(
    dataset: xr.Dataset, totals: Totals, scenarios: Mapping[str, Scenario]
) -> xr.Dataset:
    """The comparison's draws, with those of the effects whose inputs are known."""
    additional = (totals.taken - totals.taken[:, :1]).cumsum(2)
    by_action, by_period = (*DIMS, "action"), (*DIMS, "periods_ahead")
    variables = {
        "additional": ((*by_period, "action"), additional),
        "worn_off": (by_action, _worn_off(totals.taken, scenarios)),
    }
    has_scale = not np.isnan(totals.worth).all()
    if has_scale:
        gain = totals.worth - totals.worth[:, :1]
        gain[:, [False, *map(_changes_beta, scenarios.values())]] = np.nan
        variables |= {"gain": (DIMS, gain), "net": (DIMS, gain - totals.outlay)}
    if has_scale or np.nan_to_num(totals.outlay).any():
        spent, added = totals.spending.sum(2)[..., None], additional[:, :, -1]
        with np.errstate(divide="ignore", invalid="ignore"):
            cost = np.where(added > 0, spent / added, np.inf)
            anyway = np.where(totals.paid > 0, totals.paid_anyway / totals.paid, np.nan)
        variables |= {
            "outlay": (DIMS, totals.outlay),
            "spending": (by_period, totals.spending),
            "cost_per_additional": (by_action, np.where(abs(spent) > 0, cost, np.nan)),
            "acted_anyway": (by_action, anyway),
        }
    return dataset.assign(variables)


def effects_notes(draws: xr.Dataset, scenarios: Mapping[str, Scenario]) -> list[str]:
    if "outlay" not in draws:
        return []
    notes = [
        "Gain, outlay and net are present values over all time, at the model's discount factor. "
        "Spending is not discounted, and ends with the horizon. A tax is a negative outlay."
    ]
    if impatient := [repr(name) for name, own in scenarios.items() if _changes_beta(own)]:
        notes.append(
            f"No gain is given for {listed(impatient)}, since values under different discount "
            "factors cannot be compared. The outlay there is discounted at the changed one."
        )
    implied = [
        repr(name)
        for name, scenario in scenarios.items()
        if any(phase.implies_outlay for phase in scenario.phases)
    ]
    if implied and "gain" in draws:
        notes.append(
            f"In {listed(implied)}, the outlay is the change in the payoffs of the actions taken, "
            "as if a sponsor made it up. If nobody does, give the Scenario outlay={}."
        )
    return notes


def exit_notes(space: Space, scenarios: Mapping[str, Scenario]) -> list[str]:
    """For the scenarios that take an exit away for good."""
    exits = {a for a, action in space.stated_actions.items() if np.all(action.terminal)}
    names = [
        repr(name)
        for name, own in scenarios.items()
        if own.is_lasting
        and any(exits.intersection(actions_named(space, x)) for x in own.phases[-1].without)
    ]
    if not names:
        return []
    return [
        f"In {listed(names)} an exit is taken away, so lives lengthen and the long run is over "
        "another mix of units than the baseline's. Its difference can have the opposite sign to "
        "every unit's. Compare the rates over the horizon."
    ]


def events(draws: xr.Dataset) -> list[str]:
    """The actions other than the usual one, such as keeping."""
    taken = (draws["rate"] * draws["remaining"]).isel(scenario=0).sum(["draw", "periods_ahead"])
    share = (taken / taken.sum()).to_series()
    return list(share.index[~(share > USUAL)]) or list(share.index)


def _quantities(
    draws: xr.Dataset, scenario: Scenario, actions: list[str], units: float
) -> Iterator[tuple[str, str, xr.DataArray]]:
    """One scenario's rows of the table: their quantity, action and draws."""
    horizon = draws.sizes["periods_ahead"]
    has_ended = not scenario.is_lasting and scenario.settles < horizon
    for action in actions:
        own = draws.sel(action=action)
        added = units * own["additional"]
        if has_ended and scenario.start and scenario.announced:
            yield "additional by its start", action, added[:, scenario.start - 1]
        if has_ended:
            yield "additional by its end", action, added[:, scenario.settles - 1]
        yield "additional by the horizon", action, added[:, -1]
        if has_ended:
            yield "worn off by period", action, own["worn_off"]
        if "outlay" in own and added[:, -1].median() > 0:
            yield "cost of each additional", action, own["cost_per_additional"]
        if "outlay" in own:
            yield "share who would have acted anyway", action, own["acted_anyway"]
    if "outlay" in draws:
        spent = draws["spending"].sum("periods_ahead", min_count=1)
        yield "spending by the horizon", "", units * spent
    for name in ("gain", "outlay", "net"):
        if name in draws:
            yield name, "", units * draws[name]


def effects_table(
    draws: xr.Dataset, scenarios: Mapping[str, Scenario], prob: float, units: float
) -> pd.DataFrame:
    lower, upper = interval_labels(prob)
    levels, rows = [0.5, (1 - prob) / 2, (1 + prob) / 2], {}
    paid = draws["acted_anyway"].notnull().any("draw") if "outlay" in draws else None
    for name, scenario in scenarios.items():
        own, shown = draws.sel(scenario=str(name)), events(draws)
        actions = [
            action
            for action in draws["action"].to_numpy().tolist()
            if action in shown or (paid is not None and paid.loc[str(name), action])
        ]
        for quantity, action, array in _quantities(own, scenario, actions, units):
            if (x := array.dropna("draw").to_numpy()).size:
                ends = (
                    np.quantile(x, levels)
                    if np.isfinite(x).all()
                    else np.quantile(x, levels, method="inverted_cdf")
                )
                rows[str(name), quantity, action] = [x.mean(), *ends]
    index = pd.MultiIndex.from_tuples(rows, names=["scenario", "quantity", "action"])
    return pd.DataFrame(list(rows.values()), index, ["mean", "median", lower, upper])
