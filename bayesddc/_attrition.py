"""How long each unit of a panel would have been seen, had it not exited.

The data shows that for a unit that never exits. For the others it is drawn, so that simulated
panels lose units as the real one does. A unit leaves the sample for either of two reasons: its
time in the sample (a fixed window, or attrition), or the calendar (the end of a survey). Their
hazards are maximum likelihood estimates, which with one reason alone are Kaplan and Meier's.
"""

from __future__ import annotations

import numpy as np
from numpy.typing import NDArray

from bayesddc._kernels.jit import Floats, Ints
from bayesddc._panel import Panel

MAX_STEPS, TOLERANCE = 2000, 1e-7


def _hazards(tenure: Ints, date: Ints, leaves: NDArray[np.bool_], size: int) -> list[Floats]:
    """The chances of leaving by tenure and by date, from rows after which a unit could be seen.

    The data does not say for which reason a unit left, so EM shares each departure between them.
    """
    at_risk = [np.maximum(np.bincount(x, minlength=size), 1) for x in (tenure, date)]
    cells, counts = np.unique(tenure[leaves] * size + date[leaves], return_counts=True)
    places = np.divmod(cells, size)
    hazards = [np.full(size, 0.5), np.full(size, 0.5)]
    for _ in range(MAX_STEPS):
        either = 1 - (1 - hazards[0][places[0]]) * (1 - hazards[1][places[1]])
        before = hazards
        hazards = [
            np.bincount(at, counts * hazard[at] / either, size) / n
            for hazard, at, n in zip(before, places, at_risk, strict=True)
        ]
        if np.abs(np.subtract(hazards, before)).max() < TOLERANCE:
            break
    return hazards


class Attrition:
    """`exits` says of each row whether its action ends the unit's history."""

    def __init__(self, panel: Panel, exits: NDArray[np.bool_]) -> None:
        is_last = np.roll(panel.is_first, -1)
        self._periods, position = np.unique(panel.period, return_inverse=True)
        self._first, self._last = panel.period[panel.is_first], panel.period[is_last]
        self._exited = exits[is_last]
        start, end = self._periods[[0, -1]]
        at_risk = ~exits & (panel.period < end)
        self.n_lost = int((at_risk & is_last).sum())  # before the panel's end, without an exit
        tenure, date = panel.period - self._first[panel.unit], panel.period - start
        self._by_tenure, self._by_date = _hazards(
            tenure[at_risk], date[at_risk], is_last[at_risk], end - start + 1
        )
        between = np.maximum(position[is_last] - position[panel.is_first] - 1, 0).sum()
        present = (~panel.is_first & ~is_last).sum()
        self.gap_rate = float(1 - present / between) if between else 0.0

    @property
    def is_drawn(self) -> bool:
        """Whether `last_periods` is random."""
        return bool(self.n_lost and self._exited.any())

    def last_periods(self, rng: np.random.Generator) -> Ints:
        """For each unit, the last period in which it could have been seen."""
        last = np.where(self._exited, self._periods[-1], self._last)
        if not self.is_drawn:
            return last
        unknown = self._exited.copy()
        for period in self._periods[:-1]:
            units = np.flatnonzero(unknown & (self._last <= period))
            stays = 1 - self._by_tenure[period - self._first[units]]
            stays *= 1 - self._by_date[period - self._periods[0]]
            lost = units[rng.random(units.size) >= stays]
            last[lost], unknown[lost] = period, False
        return last
