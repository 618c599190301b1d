"""In which periods each unit of a panel would have been seen, had it not exited.

The data shows that for a unit that never exits. For the others it is drawn, so that simulated
panels lose units as the real one does. A unit leaves the sample for either of two reasons: its
time in the sample (a fixed window, or attrition), or the calendar (the end of a survey). Their
hazards are maximum likelihood estimates, which with one reason alone are Kaplan and Meier's.
Where rows go missing, a unit may also seem to leave because the row of its exit did.
"""

from __future__ import annotations

from collections.abc import Mapping
from dataclasses import dataclass

import numpy as np
from numpy.typing import NDArray
from scipy.special import xlog1py

from bayesddc._data.panel import Panel
from bayesddc._kernels.jit import Floats, Ints

MAX_STEPS, TOLERANCE = 2000, 1e-7
MAX_STRATA = 16

Flags = NDArray[np.bool_]


@dataclass(frozen=True)
class _AtRisk:
    """The rows after which a unit could be seen again."""

    unit: Ints
    tenure: Ints  # periods since the unit's first
    date: Ints  # periods since the panel's first
    leaves: Flags
    exits_next: Flags
    weights: Ints


class _Hazards:
    """The chances of leaving for each reason, in each stratum of units.

    The data does not say for which reason a unit left, so EM shares each departure among them.
    """

    def __init__(self, rows: _AtRisk, strata: Ints, span: int, gap_rate: float) -> None:
        self._offset, size = strata * span, (strata.max() + 1) * span
        tenure, date = (x + self._offset[rows.unit] for x in (rows.tenure, rows.date))
        at_risk = np.array([np.bincount(x, rows.weights, size) for x in (tenure, date)])
        per_row = 1 / np.maximum(at_risk, 1)
        exits = np.bincount(tenure, rows.exits_next * rows.weights, size)
        hidden_exits = exits * gap_rate / (1 - gap_rate)
        self._hidden = np.minimum(hidden_exits * per_row[0], 1 - TOLERANCE)
        cells, cell = np.unique((tenure * size + date)[rows.leaves], return_inverse=True)
        left = np.bincount(cell, rows.weights[rows.leaves])
        places = np.array(np.divmod(cells, size))
        hazards = np.full((2, size), 0.5)
        for _ in range(MAX_STEPS):
            own = np.take_along_axis(hazards, places, 1)
            any_reason = 1 - (1 - own).prod(0) * (1 - self._hidden[places[0]])
            shared = zip(places, left * own / any_reason, strict=True)
            before, hazards = hazards, per_row * [np.bincount(*x, size) for x in shared]
            if abs(hazards - before).max() < TOLERANCE:
                break
        self._by_tenure, self._by_date = hazards
        stayed = at_risk - [np.bincount(at, left, size) for at in places]
        fit = left @ np.log(any_reason) + xlog1py(stayed, -np.minimum(hazards, 1)).sum()
        fit += stayed[0] @ np.log1p(-self._hidden)
        self.score = fit - (hazards * at_risk > 0.01).sum()  # Akaike's criterion

    def leaving(self, unit: Ints, tenure: Ints, date: Ints | int) -> Floats:
        offset = self._offset[unit]
        return 1 - (1 - self._by_tenure[offset + tenure]) * (1 - self._by_date[offset + date])

    def hidden_exit(self, unit: Ints, tenure: Ints, date: Ints) -> Floats:
        """The chance that a unit last seen here exited on a row that is missing."""
        hidden = self._hidden[self._offset[unit] + tenure]
        return hidden / (1 - (1 - hidden) * (1 - self.leaving(unit, tenure, date)))


def _strata(values: Ints) -> Ints:
    """A stratum for each value, or for each quarter of the units if there are many values."""
    levels, codes = np.unique(values, return_inverse=True)
    if levels.size <= MAX_STRATA:
        return codes
    return np.digitize(values, np.quantile(values, [0.25, 0.5, 0.75]))


class Attrition:
    """`exits` says of each row whether its action ends the unit's history.

    `traits` has a number for each unit, by name. The hazards differ by the one that explains most
    of who leaves, `trait`, if any explains enough.
    """

    def __init__(
        self, panel: Panel, exits: Flags, traits: Mapping[str, Ints], weights: Ints
    ) -> None:
        is_last = np.roll(panel.is_first, -1)
        self._periods, position = np.unique(panel.period, return_inverse=True)
        self._first, self._last = panel.period[panel.is_first], panel.period[is_last]
        self._exited = exits[is_last]
        start, end = self._periods[[0, -1]]
        between = np.maximum(position[is_last] - position[panel.is_first] - 1, 0) @ weights[is_last]
        present = weights[~panel.is_first & ~is_last].sum()
        self.gap_rate = float(between - present) / (between + 1)

        at_risk = ~exits & (panel.period < end)
        self._lost = np.flatnonzero(at_risk[is_last])
        self.n_lost = int(weights[at_risk & is_last].sum())  # early, and without an exit
        self.is_drawn = bool(self.n_lost and self._exited.any())
        self.trait = ""
        if not self.is_drawn:
            return
        unit, period = panel.unit[at_risk], panel.period[at_risk]
        exits_next = (np.roll(exits, -1) & ~is_last)[at_risk]
        times = period - self._first[unit], period - start
        rows = _AtRisk(unit, *times, is_last[at_risk], exits_next, weights[at_risk])
        candidates = {
            name: _Hazards(rows, _strata(values), end - start + 1, self.gap_rate)
            for name, values in {"": 0 * self._first, **traits}.items()
            if not name or np.ptp(values)
        }
        self.trait = max(candidates, key=lambda name: candidates[name].score)
        self._hazards = candidates[self.trait]

    def draw(self, rng: np.random.Generator) -> tuple[Ints, Ints]:
        """By unit, the last period whose presence or absence the data shows, and the last of all.

        In between, rows go missing at `gap_rate`.
        """
        start, end = self._periods[[0, -1]]
        if not self.is_drawn:
            return self._last, np.where(self._exited, end, self._last)
        lost, known = self._lost, self._last.copy()
        chance = self._hazards.hidden_exit(lost, (known - self._first)[lost], known[lost] - start)
        hidden = lost[rng.random(lost.size) < chance]
        known[hidden] += 1
        is_open = self._exited.copy()
        is_open[hidden] = True
        last = np.where(is_open, end, known)
        for period in self._periods[:-1]:
            units = np.flatnonzero(is_open & (known <= period))
            chance = self._hazards.leaving(units, period - self._first[units], period - start)
            leave = units[rng.random(units.size) < chance]
            last[leave], is_open[leave] = period, False
        return known, last
