"""`PolicyComparison`: outcomes under scenarios, as a table and as a plot."""

from __future__ import annotations

from collections.abc import Hashable, Mapping, Sequence
from dataclasses import dataclass, field
from typing import TYPE_CHECKING

import numpy as np
import pandas as pd
import xarray as xr

from bayesddc._results.bands import Bands, draw_bands, legend, panels
from bayesddc._results.scenarios import BASELINE
from bayesddc._support.intervals import as_table, interval_labels, summarise
from bayesddc._support.notes import noted, with_notes

if TYPE_CHECKING:
    from matplotlib.figure import Figure

QUANTITIES = ("long_run_rate", "horizon_rate", "periods_between", "value")


def paired(quantities: Mapping[str, xr.DataArray], prob: float) -> pd.DataFrame:
    """A row for each scenario, quantity and label, from arrays (draw, scenario, label)."""
    lower, upper = interval_labels(prob)
    tables = {}
    for name, draws in quantities.items():
        baseline, policy = (
            draws.sel(scenario=BASELINE, drop=True),
            draws.drop_sel(scenario=BASELINE),
        )
        summary = summarise(policy - baseline, prob)
        summary[BASELINE], summary["policy"] = baseline.mean("draw"), policy.mean("draw")
        summary["P(difference > 0)"] = (policy > baseline).mean("draw")
        tables[name] = as_table(summary).rename(columns={"mean": "difference"})
    table = pd.concat(tables, names=["quantity"]).reorder_levels([1, 0, 2])
    table = table[[BASELINE, "policy", "difference", lower, upper, "P(difference > 0)"]]
    return pd.concat([table.loc[[name]] for name in policy["scenario"].to_numpy()])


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
    notes
        Whom the result averages over, and what else its reader must know.
    by, groups
        The covariate that the units were split by, and the same comparison for each of its values.
    """

    draws: xr.Dataset
    notes: Sequence[str] = ()
    by: str | None = None
    groups: Mapping[Hashable, PolicyComparison] = field(default_factory=dict)

    @property
    def differences(self) -> xr.Dataset:
        """Each scenario less the baseline, within each draw."""
        return self.draws.drop_sel(scenario=BASELINE) - self.draws.sel(scenario=BASELINE, drop=True)

    def summary(self, prob: float = 0.95) -> pd.DataFrame:
        """Posterior means of each outcome, and the interval of its paired difference."""
        arrays = {name: self.draws[name] for name in QUANTITIES}
        arrays["value"] = arrays["value"].expand_dims(action=[""], axis=-1)
        table = paired(arrays, prob)
        if self.groups:
            parts = {label: own.summary(prob) for label, own in self.groups.items()}
            table = pd.concat({"all": table, **parts}, names=[self.by])
        return noted(table, self.notes)

    @property
    def paths(self) -> Bands:
        """Each action's rate in each period ahead, by scenario."""
        rate = self.draws["rate"].transpose("draw", "periods_ahead", "action", "scenario")
        return Bands(rate.rename("share of decisions"), notes=self.notes)

    def plot(self, prob: float = 0.95) -> Figure:
        """Action rates over the horizon, and the paired differences in long-run rates and value."""
        rates = self.draws["long_run_rate"].mean(["draw", "scenario"]).to_numpy()
        shown = np.argsort(rates)[:1] if rates.size == 2 else np.arange(rates.size)
        n, differences = len(shown), self.differences
        changes = [differences["long_run_rate"].isel(action=a) for a in shown] + [
            differences["value"]
        ]
        with panels(2 * n + 1, 3) as (figure, axes):
            draw_bands(Bands(self.paths.draws.isel(action=shown)), axes[:n], prob)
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
        return with_notes(self.summary().to_string(float_format="{:.4g}".format), self.notes)
