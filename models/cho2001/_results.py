"""The paper's simulations, with credible bands."""

from __future__ import annotations

from typing import Any

import numpy as np
import pandas as pd
import xarray as xr

import bayesddc as ddc

from .._arrays import Bools
from .._settings import plain
from .._weights import mean, means_by, median, weights_of
from ._choices import KINDS, labels

MAX_TRIES = 20


def _held(rows: pd.DataFrame, *names: str) -> pd.DataFrame:
    """The rows, with some variables kept at their values in each market's first month."""
    first = rows.sort_values("period").groupby("market")[list(names)].transform("first")
    return rows.assign(**first)


def capacity_path(fit: ddc.Fit, *, draws: int = 50) -> ddc.Bands:
    """Mean capacity from the systems' first states, as demand, technology, both or neither move.

    What does not move stays at its first value, although the firm keeps expecting it to move.
    """
    rows = fit.observations
    paths = {
        "both move": rows,
        "demand only": _held(rows, "cost"),
        "technology only": _held(rows, "demand"),
        "neither": _held(rows, "demand", "cost"),
    }
    found = []
    for solution in fit.solutions(draws=draws):
        units = xr.concat(
            [solution.follow(p).sum(["age", "action"]) for p in paths.values()], "effect"
        )
        found.append((units.dot(units["capacity"]) / units.sum("capacity")).T)
    observed = means_by(rows[["capacity"]], weights_of(fit), rows["period"])
    seen = _seen(rows, found[0])
    coords: ddc.Values = {
        "month": found[0]["period"].to_numpy()[seen],
        "quantity": ["mean capacity"],
        "effect": list(paths),
    }
    curves = (x.to_numpy()[seen, None] for x in found)
    return ddc.Bands.of("capacity", curves, coords, observed)


def _seen(rows: pd.DataFrame, followed: xr.DataArray) -> Bools:
    """Whether each of the periods that were followed has rows."""
    panel = ddc.Panel(rows, periods_per_year=12)
    return np.isin(followed["period"], panel.period_axis(panel.period))


def _seen_together(rows: pd.DataFrame) -> list[pd.DataFrame]:
    """The rows of each set of systems that share a market and their gaps."""
    panel = ddc.Panel(rows, periods_per_year=12)
    months = pd.Series(panel.in_given_order(panel.period), rows.index).groupby(rows["unit"])
    missing = {unit: str(sorted({*range(x.min(), x.max())} - {*x})) for unit, x in months}
    return [own for _, own in rows.groupby(["market", rows["unit"].map(missing)])]


def expenditure(fit: ddc.Fit, *, draws: int = 50) -> ddc.Bands:
    """The running total of capacity bought times its cost, on upgrades and on replacements.

    A system counts in the months in which the data has it.
    """
    rows = fit.observations

    def bought(actions: pd.Series | xr.DataArray) -> pd.DataFrame:
        parts = pd.Series(np.asarray(actions)).str.partition("_")
        size = pd.to_numeric(parts[2]).fillna(0)
        return pd.DataFrame({kind: size * (parts[0] == kind) for kind in KINDS[1:]})

    spent = bought(rows["action"]).set_axis(rows.index).mul(rows["cost"] * weights_of(fit), axis=0)
    observed = spent.groupby(rows["period"]).sum().cumsum()
    groups, found = _seen_together(rows), []
    for solution in fit.solutions(draws=draws):
        total = 0 * observed
        for own in groups:
            units = solution.follow(own).sum(["capacity", "age"])
            cost = own.groupby("period")["cost"].first()
            added = units.to_numpy()[_seen(own, units)] @ bought(units["action"]).to_numpy()
            total.loc[cost.index] += added * cost.to_numpy()[:, None]
        found.append(total.cumsum())
    panel = ddc.Panel(rows, periods_per_year=12)
    coords: ddc.Values = {"month": panel.period_axis(np.unique(panel.period)), "action": KINDS[1:]}
    return ddc.Bands.of("total expenditure so far", found, coords, observed)


def choice_curve(
    fit: ddc.Fit, variable: str, *, age: int = 36, capacity: int | None = None, draws: int = 50
) -> ddc.Bands:
    """The monthly probabilities of upgrading and replacing, against "cost" or "demand".

    The other stays at its mean, and capacity is by default the median.
    """
    if variable not in ("cost", "demand"):
        raise ddc.ModelError(f"variable must be 'cost' or 'demand', not {variable!r}.")
    rows, weights = fit.observations, weights_of(fit)
    values = np.linspace(rows[variable].min(), rows[variable].max(), 25)
    system = {"capacity": capacity or int(median(rows["capacity"], weights)), "age": age}
    states = pd.DataFrame({**mean(rows[["demand", "cost"]], weights), **system, variable: values})
    curves = (
        np.column_stack([probs.filter(like=kind).sum(axis=1) for kind in KINDS[1:]])
        for probs in (solution.probabilities(states) for solution in fit.solutions(draws=draws))
    )
    return ddc.Bands.of("probability", curves, {variable: values, "action": KINDS[1:]})


def _credit(fit: ddc.Fit, kind: str, rate: float, months: int | None) -> ddc.Scenario:
    """Its sponsor pays that share of the price of the capacity bought."""
    model: Any = fit.model
    actions = labels(plain(model.sizes))
    sizes = {a: int(a.partition("_")[2]) for a in actions if a.startswith(kind)}
    outlay = {a: lambda s, size=size: rate * size * s["cost"] for a, size in sizes.items()}
    return ddc.Scenario({f"{kind}_credit": rate}, periods=months, outlay=outlay)


def credits_at_equal_outlay(
    fit: ddc.Fit, credit: float = 0.1, *, months: int = 12, horizon: int = 36, draws: int = 50
) -> ddc.PolicyComparison:
    """A credit for upgrades against one for replacements, for `months` and at the same cost.

    The cheaper one has the rate `credit`. The other's is lowered until their posterior mean
    outlays agree to a thousandth. Sums are in the currency of the data's `cost`.
    """
    if not 0 < credit <= 1:
        raise ddc.ModelError(f"credit must be a share of the price, such as 0.1, not {credit!r}.")
    rates = dict.fromkeys(KINDS[1:], credit)
    for _ in range(MAX_TRIES):
        scenarios = {
            f"{kind} credit of {100 * rate:.3g}%": _credit(fit, kind, rate, months)
            for kind, rate in rates.items()
        }
        found = fit.compare_policies(scenarios, horizon=horizon, draws=draws)
        outlays = found.draws["outlay"].mean("draw").to_numpy()[1:]
        if np.ptp(outlays) <= 1e-3 * outlays.max():
            return found
        lowered = np.array([*rates.values()]) / outlays
        rates = dict(zip(rates, credit * lowered / lowered.max(), strict=True))
    raise ddc.EstimationError("No rates were found at which the outlays agree. Try a lower credit.")
