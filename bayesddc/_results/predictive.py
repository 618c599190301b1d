"""Posterior predictive checks: the panel's histories, simulated again under each draw."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass
from typing import TYPE_CHECKING

import numpy as np
import pandas as pd
import xarray as xr

from bayesddc._estimation.draws import Draws
from bayesddc._kernels.jit import Floats, Ints
from bayesddc._likelihood.observations import Observations
from bayesddc._results.attrition import Attrition
from bayesddc._results.bands import Bands, draw_bands, legend, panels
from bayesddc._results.simulation import Histories, Paths, Units, draw_types
from bayesddc._solver.problem import TERMINAL
from bayesddc._support.errors import ModelError, require_count, unknown
from bayesddc._support.intervals import as_table, summarise
from bayesddc._support.notes import noted, with_notes

if TYPE_CHECKING:
    from matplotlib.figure import Figure

MAX_POINTS = 20
THIN_TAIL = 0.01

Bins = int | Sequence[float] | Floats


@dataclass(frozen=True)
class Predictive:
    """How often each action is taken, in simulated histories and in the data.

    Attributes
    ----------
    simulated
        Counts (draw, level, action), by "period" and by each state variable.
    observed
        The same for the data, without "draw".
    notes
        Whom the result averages over, and what else its reader must know.
    """

    simulated: dict[str, xr.DataArray]
    observed: dict[str, xr.DataArray]
    notes: Sequence[str] = ()

    def rates(self, by: str, bins: Bins = MAX_POINTS) -> Bands:
        """The share of decisions that go to each action, by period or by a state variable.

        `bins` is the most groups to form from adjacent levels, or their edges: [0, 10, 20] gives
        0 to under 10 and 10 to under 20. A group is labelled by its mean level in the data.
        """
        if by not in self.observed:
            raise ModelError(unknown("value of by", by, self.observed))
        simulated, observed = self.simulated[by], self.observed[by]
        if observed[by].dtype.kind in "iuf":
            simulated, observed = simulated.sortby(by), observed.sortby(by)
        levels, visits = observed[by].to_numpy(), observed.sum("action").to_numpy()
        if levels.dtype.kind in "iuf":
            if np.ndim(bins):
                edges = np.asarray(bins)
                group = np.digitize(levels, edges)
                inside = (group > 0) & (group < len(edges))
            else:
                # Thin tails join the end groups, whose bands would otherwise dwarf the rest.
                most = require_count("bins", bins)
                tail = 1e-12 if levels.size <= most else THIN_TAIL
                low, high = np.searchsorted(visits.cumsum() / visits.sum(), [tail, 1 - tail])
                width = -((low - high - 1) // most)  # levels in a group, rounded up
                group = (np.clip(np.arange(levels.size), low, high) - low) // width
                inside = np.ones(levels.size, bool)
            members = np.unique(group[inside])[:, None] == np.where(inside, group, -1)
            weights = members * np.where((members @ visits > 0)[:, None], visits, 1)
            means = np.array([float(f"{x:.6g}") for x in weights @ levels / weights.sum(1)])
            means = means.astype(levels.dtype) if np.all(means == np.round(means)) else means
            merge = xr.DataArray(members.astype(int), {"_bin": means, by: levels})
            simulated, observed = (
                xr.dot(counts, merge, dim=by).rename(_bin=by).transpose(*counts.dims)
                for counts in (simulated, observed)
            )
        return Bands(_shares(simulated), _shares(observed), self.notes)

    def summary(
        self, by: str | None = None, prob: float = 0.95, bins: Bins = MAX_POINTS
    ) -> pd.DataFrame:
        """Observed rates beside their predictive means and intervals: overall, or as in `rates`."""
        if by is not None:
            return self.rates(by, bins).summary(prob)
        simulated, observed = (
            _shares(c["period"].sum("period")) for c in (self.simulated, self.observed)
        )
        summary = xr.Dataset({"observed": observed, **summarise(simulated, prob).data_vars})
        return noted(as_table(summary), self.notes)

    def plot(self, by: str | None = None, prob: float = 0.95, bins: Bins = MAX_POINTS) -> Figure:
        """Observed rates over their predictive bands: by one variable, or by every one."""
        totals = self.observed["period"].sum("period")
        # With two actions, the commoner one's panel would only mirror the other's.
        shown = np.argsort(totals.to_numpy())[:1] if totals.size == 2 else np.arange(totals.size)
        variables = [by] if by else [name for name, c in self.observed.items() if len(c) > 1]
        columns = len(shown) if len(shown) > 1 else len(variables)
        with panels(len(variables) * len(shown), columns, 2.6) as (figure, axes):
            for i, name in enumerate(variables):
                rates = self.rates(name, bins)
                assert rates.observed is not None
                picked = Bands(rates.draws.isel(action=shown), rates.observed.isel(action=shown))
                draw_bands(picked, axes[i * len(shown) : (i + 1) * len(shown)], prob)
            legend(figure, axes, f"Bands hold {100 * prob:.10g}% of the simulated panels")
        return figure

    def __repr__(self) -> str:
        text = f"Share of decisions, observed and simulated\n{self.summary()}"
        return with_notes(text, self.notes)


def _shares(counts: xr.DataArray) -> xr.DataArray:
    visits = counts.sum("action")
    return (counts / visits.where(visits > 0)).rename("share of decisions")


def _note(observations: Observations, attrition: Attrition) -> str:
    spec, n_units = observations.spec, observations.panel.is_first.sum()
    units, period = f"{spec.model.unit_name}s", spec.model.period_name
    note = (
        f"Shares are of all decisions by the data's {n_units:,} {units}, run from their first rows."
    )
    if attrition.is_drawn:
        trait = f" for each first {attrition.trait}" if attrition.trait else ""
        note += (
            f" {attrition.n_lost:,} {units} leave the sample early without an exit. Simulated ones "
            f"leave at the same rates, by time in the sample and by {period}{trait}, as "
            "if for reasons that have nothing to do with their later states or choices."
        )
    return note


def _attrition(observations: Observations) -> Attrition:
    space, first = observations.spec.space, observations.panel.is_first
    traits = {"market": observations.market[first]}
    for name, grid in space.grids.items():
        rank = np.unique(grid, return_inverse=True)[1]
        traits[name] = rank[space.part(observations.state[first], [name])]
    if observations.group is not None:
        traits[observations.spec.classes.dim] = observations.group[first]
    return Attrition(observations.panel, observations.post == TERMINAL, traits)


def predict(
    draws: Draws, observations: Observations, n: int, random_seed: int | None
) -> Predictive:
    spec, panel, space = draws.spec, observations.panel, draws.spec.space
    periods, position = np.unique(panel.period, return_inverse=True)
    is_last = np.roll(panel.is_first, -1)
    attrition = _attrition(observations)
    rng = np.random.default_rng(random_seed)
    has_gaps = not (panel.follows | panel.is_first).all()
    recorded = panel.unit * periods.size + position
    levels = {**space.grids, "period": panel.period_axis(periods)}

    def tally(rows: Histories, known: Ints) -> dict[str, Ints]:
        at = np.searchsorted(periods, rows.period)
        seen = periods[at] == rows.period
        if has_gaps:
            beyond = rows.period > known[rows.unit]
            # After its real exit, a unit's rows go missing as often as other rows do.
            beyond[beyond] = rng.random(beyond.sum()) >= attrition.gap_rate
            seen &= beyond | np.isin(rows.unit * periods.size + at, recorded)
        index = {**{name: space.part(rows.state, [name]) for name in space.names}, "period": at}
        counts = {name: np.zeros((levels[name].size, len(space.kinds)), int) for name in index}
        for name, level in index.items():
            np.add.at(counts[name], (level[seen], space.kind[rows.action[seen]]), 1)
        return counts

    start, first = observations.inner[panel.is_first], panel.period[panel.is_first]
    paths = Paths(observations.paths(periods[-1]), periods[0], observations.market[panel.is_first])
    counts = []
    member = 0 * start if observations.group is None else observations.group[panel.is_first]
    for values, policies in zip(draws.evenly(n), draws.policies(n), strict=True):
        if spec.classes.latent:
            member = draw_types(spec, values, observations.covariates, rng)
        known, last = attrition.draw(rng)
        counts.append(tally(Units(start, first, last, paths).run(policies, member, rng), known))
    real = Histories(panel.unit, panel.period, observations.state, observations.action)
    data = tally(real, panel.period[is_last])
    coords = {name: {name: values, "action": list(space.kinds)} for name, values in levels.items()}
    return Predictive(
        {
            name: xr.DataArray(
                [c[name] for c in counts], {"draw": range(len(counts)), **coords[name]}
            )
            for name in levels
        },
        {name: xr.DataArray(data[name], coords[name]) for name in levels},
        (_note(observations, attrition),),
    )
