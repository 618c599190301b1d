"""Policy comparisons and demand curves: the model solved again for each draw."""

from __future__ import annotations

from collections.abc import Iterator, Mapping, Sequence
from dataclasses import dataclass
from typing import TYPE_CHECKING, Any

import numpy as np
import pandas as pd
import xarray as xr
from threadpoolctl import threadpool_limits

from bayesddc._bands import Bands, legend, panels
from bayesddc._draws import Draws
from bayesddc._errors import ModelError, require_count, unknown
from bayesddc._intervals import as_table, interval_labels, summarise
from bayesddc._kernels.jit import Floats
from bayesddc._observations import Observations
from bayesddc._scenarios import Scenario
from bayesddc._solver import Policy

if TYPE_CHECKING:
    from matplotlib.figure import Figure

BASELINE = "baseline"
QUANTITIES = ("long_run_rate", "horizon_rate", "periods_between", "value")
STARTS = ("last", "first", "new")


@dataclass(frozen=True)
class PolicyComparison:
    """Outcomes under each scenario and under the baseline, draw by draw.

    Attributes
    ----------
    draws
        Over (draw, scenario), and action where it applies:

        - long_run_rate: the long-run share of periods in which a unit takes the action
        - horizon_rate: the same share over the horizon, from the starting states
        - periods_between: the mean time between two such actions, 1 / long_run_rate
        - value: the mean expected discounted payoff at the starting states
        - rate: the share of remaining units that take the action, in each period ahead
        - remaining: the share of units that have not exited, in each period ahead
    """

    draws: xr.Dataset

    @property
    def differences(self) -> xr.Dataset:
        """Each scenario less the baseline, within each draw."""
        return self.draws.drop_sel(scenario=BASELINE) - self.draws.sel(scenario=BASELINE, drop=True)

    def summary(self, prob: float = 0.95) -> pd.DataFrame:
        """Posterior means of each outcome, and the interval of its paired difference."""
        lower, upper = interval_labels(prob)
        differences, tables = self.differences, {}
        for name in QUANTITIES:
            draws, change = self.draws[name], differences[name]
            if "action" not in draws.dims:
                draws, change = (x.expand_dims(action=[""], axis=-1) for x in (draws, change))
            summary = summarise(change, prob)
            summary[BASELINE] = draws.sel(scenario=BASELINE, drop=True).mean("draw")
            summary["policy"] = draws.drop_sel(scenario=BASELINE).mean("draw")
            summary["P(difference > 0)"] = (change > 0).mean("draw")
            tables[name] = as_table(summary).rename(columns={"mean": "difference"})
        table = pd.concat(tables, names=["quantity"]).reorder_levels([1, 0, 2])
        table = table[[BASELINE, "policy", "difference", lower, upper, "P(difference > 0)"]]
        return pd.concat([table.loc[[name]] for name in differences["scenario"].to_numpy()])

    @property
    def paths(self) -> Bands:
        """Each action's rate in each period ahead, by scenario."""
        rate = self.draws["rate"].transpose("draw", "periods_ahead", "action", "scenario")
        return Bands(rate.rename("share of decisions"))

    def plot(self, prob: float = 0.95) -> Figure:
        """Action rates over the horizon, and the paired differences in long-run rates and value."""
        rates = self.draws["long_run_rate"].mean(["draw", "scenario"]).to_numpy()
        shown = np.argsort(rates)[:1] if rates.size == 2 else np.arange(rates.size)
        n, differences = len(shown), self.differences
        changes = [differences["long_run_rate"].isel(action=a) for a in shown] + [
            differences["value"]
        ]
        with panels(2 * n + 1, 3) as (figure, axes):
            Bands(self.paths.draws.isel(action=shown))._draw(axes[:n], prob)
            for ax, change in zip(axes[n:], changes, strict=True):
                mean, low, high = summarise(change, prob).data_vars.values()
                for i in range(mean.size):
                    ax.plot([low[i], high[i]], [i, i], color=f"C{i + 1}", linewidth=2)
                    ax.plot(mean[i], i, "o", color=f"C{i + 1}")
                ax.axvline(0, color="grey", linewidth=0.8)
                ax.set_yticks(range(mean.size), change["scenario"].to_numpy())
                ax.set(ylim=(mean.size - 0.5, -0.5), xlabel="change from the baseline")
                action = (
                    f"long-run rate: {change['action'].item()}" if "action" in change.coords else ""
                )
                ax.set_title(action or "value")
                ax.locator_params("x", nbins=4)
            legend(figure, axes, f"Bands and bars are {100 * prob:.10g}% credible intervals")
        return figure

    def __repr__(self) -> str:
        return self.summary().to_string(float_format="{:.4g}".format)


def _solutions(draws: Draws, n: int, scenarios: Sequence[Scenario]) -> Iterator[list[Policy]]:
    """For each draw, the baseline's solution and then each scenario's."""
    baseline = None
    with threadpool_limits(1):
        for values in draws.evenly(n):
            baseline = draws.model._solver.solve(values, baseline)
            yield [baseline, *(scenario.solve(baseline) for scenario in scenarios)]


def _starting_mass(observations: Observations, start: str) -> Floats:
    if start not in STARTS:
        raise ModelError(unknown("start", start, STARTS))
    model, panel = observations.model, observations.panel
    if start == "new":
        return model._new_units
    rows = (
        panel.is_first
        if start == "first"
        else np.roll(panel.is_first, -1) & (observations.post >= 0)
    )
    if not rows.any():
        raise ModelError("Every unit has exited by its last row. Use start='first' or start='new'.")
    return observations.mass(rows)


def _long_run_rates(policy: Policy) -> Floats:
    return policy.advance(policy.occupancy(policy.solver.model._new_units), 1)[0][0]


def compare(
    draws: Draws,
    observations: Observations,
    scenarios: Mapping[str, Mapping[str, Any]],
    horizon: int | None,
    start: str,
    n: int,
) -> PolicyComparison:
    if not isinstance(scenarios, Mapping) or not scenarios:
        raise ModelError("Give scenarios by name: {'subsidy': {'RC': lambda rc: 0.75 * rc}}.")
    if BASELINE in scenarios:
        raise ModelError(
            f"The name {BASELINE!r} stands for the fitted model. Rename that scenario."
        )
    changes = [Scenario(draws.model, name, change) for name, change in scenarios.items()]
    if horizon is None:
        horizon = int(np.ptp(observations.panel.period)) + 1
    horizon, mass = require_count("horizon", horizon), _starting_mass(observations, start)
    outcomes = [
        (_long_run_rates(policy), policy.advance(mass, horizon)[0], mass @ policy.value)
        for policies in _solutions(draws, n, changes)
        for policy in policies
    ]
    long_run, taken, value = (
        np.reshape(x, (-1, len(changes) + 1, *np.shape(x[0]))) for x in zip(*outcomes, strict=True)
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
        "action": list(draws.model._space.actions),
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
    model = draws.model
    names, grid = list(model._space.actions), np.asarray(values, dtype=float)
    if parameter not in model._parameters:
        raise ModelError(unknown("parameter", parameter, model._parameters))
    if grid.ndim != 1 or not grid.size:
        raise ModelError(f"values must be a list of values of {parameter}.")
    for action in actions or ():
        if action not in names:
            raise ModelError(unknown("action", action, names))
    mass = _starting_mass(observations, start)

    def rates(policy: Policy) -> Floats:
        if horizon is None:
            return _long_run_rates(policy)
        taken = policy.advance(mass, require_count("horizon", horizon))[0]
        return taken.sum(0) / taken.sum()

    changes = [Scenario(model, f"{parameter} = {value:g}", {parameter: value}) for value in grid]
    curves = np.array([[*map(rates, policies[1:])] for policies in _solutions(draws, n, changes)])
    period = "year" if model.periods_per_year else model.period_name
    curve = xr.DataArray(
        curves * (model.periods_per_year or 1),
        {"draw": range(len(curves)), parameter: grid, "action": names},
        name=f"times per {model.unit_name} and {period}",
    )
    return Bands(curve.sel(action=list(actions or names)))
