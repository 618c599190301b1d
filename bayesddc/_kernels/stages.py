"""Expectations taken one law of motion at a time, so that no product of laws is ever formed.

A slice holds the X states of one combination of covariates in one period. A stage applies one law
to it, as an array (left, n, right) -> (left, m, right), where m counts the law's rows after each
action. Stages run from the first axis to the last, so a law may be given an earlier variable: its
matrix is then one of several, and LEVEL says which for each slice and each `left`.

    PERIODS   the periods of each combination, or 0 without a clock, and the post-decision size M
    TABLE     for each slice, which (A, X) table of NEXT it uses. M is terminal, M + 1 unavailable
    STAGES    a row of the fields below for each law
    BAND      for the stage that is `BANDED`, the columns that each four of its rows span

A banded stage is the last, and has long rows. Its current matrix is copied into a dense array,
whose rows are multiplied four at a time.
"""

from __future__ import annotations

from typing import TypeAlias

import numpy as np

from bayesddc._kernels import layout as at
from bayesddc._kernels.jit import Floats, Ints, borrowed, inner, reduction
from bayesddc._kernels.layout import ROW_SUM_TOLERANCE, section, sizes
from bayesddc._kernels.vectors import add_scaled, dot, fill

(
    LEFT,
    ROWS,
    COLUMNS,
    RIGHT,
    N_LEVELS,
    FIRST_ROW,  # in ROW_START
    FIRST_LEVEL,  # in LEVEL
    VARIES,  # whether the entries are checked and differentiated
    BANDED,
    N_FIELDS,
) = range(10)
PANEL = 4

Work: TypeAlias = tuple[Floats, Floats, Floats, Floats, Ints]
"""The slice around each stage, its derivative, the banded matrix, its derivative, and its level."""


@inner
def n_stages(plan: Ints) -> int:
    return section(plan, at.STAGES).size // N_FIELDS


@inner
def _field(plan: Ints, stage: int, name: int) -> np.int64:
    return np.int64(section(plan, at.STAGES)[stage * N_FIELDS + name])


@inner
def _shape(plan: Ints, stage: int) -> tuple[np.int64, np.int64, np.int64, np.int64]:
    own = section(plan, at.STAGES)[stage * N_FIELDS :]
    return np.int64(own[LEFT]), np.int64(own[ROWS]), np.int64(own[COLUMNS]), np.int64(own[RIGHT])


@inner
def _level(plan: Ints, stage: int, e: int, left: int) -> np.int64:
    if _field(plan, stage, N_LEVELS) == 1:
        return np.int64(0)
    place = _field(plan, stage, FIRST_LEVEL) + e * _field(plan, stage, LEFT) + left
    return np.int64(section(plan, at.LEVEL)[place])


@inner
def _entries(plan: Ints, stage: int, level: int, row: int) -> tuple[np.int64, np.int64]:
    """The matrices stand one above the other: by law, then by level."""
    n, start = _field(plan, stage, COLUMNS), section(plan, at.ROW_START)
    law = row // n if row >= n else 0
    place = row + n * (law * (_field(plan, stage, N_LEVELS) - 1) + level)
    place += _field(plan, stage, FIRST_ROW)
    return np.int64(start[place]), np.int64(start[place + 1])


@inner
def are_distributions(plan: Ints, weights: Floats) -> bool:
    start, weight = section(plan, at.ROW_START), section(plan, at.WEIGHT)
    lowest = -np.inf if section(plan, at.SIGNED).size else 0.0
    for stage in range(n_stages(plan)):
        n_rows = _field(plan, stage, ROWS) * _field(plan, stage, N_LEVELS)
        first = _field(plan, stage, FIRST_ROW)
        for row in range(first, first + n_rows * _field(plan, stage, VARIES)):
            total = 0.0
            for k in range(start[row], start[row + 1]):
                total += weights[weight[k]] if weights[weight[k]] >= lowest else np.nan
            if not abs(total - 1.0) <= ROW_SUM_TOLERANCE:
                return False
    return True


@inner
def workspace(plan: Ints) -> Work:
    n, rows, columns = n_stages(plan), 0, 0
    if n and _field(plan, n - 1, BANDED):
        rows, columns = PANEL * (section(plan, at.BAND).size // 2), _field(plan, n - 1, COLUMNS)
    size = np.int64(section(plan, at.PERIODS)[1]) + 2
    slices, bands = np.zeros((2, n + 1, size)), np.zeros((2, rows, columns))
    return slices[0], slices[1], bands[0], bands[1], np.full(1, -1, np.int64)


@inner
def unload(plan: Ints, work: Work, on_weights: Floats) -> None:
    """Move the banded matrix's derivative into `on_weights`."""
    stage, on_band, level = n_stages(plan) - 1, work[3], work[4][0]
    if level < 0 or not on_weights.size or not _field(plan, stage, VARIES):
        return
    column, weight = section(plan, at.COLUMN), section(plan, at.WEIGHT)
    for row in range(_field(plan, stage, ROWS)):
        first, last = _entries(plan, stage, level, row)
        for k in range(first, last):
            on_weights[weight[k]] += on_band[row, column[k]]
    fill(on_band.ravel(), 0.0)


@inner
def _load(plan: Ints, level: int, weights: Floats, work: Work, on_weights: Floats) -> None:
    if work[4][0] == level:
        return
    unload(plan, work, on_weights)
    stage, band, bounds = n_stages(plan) - 1, borrowed(work[2]), section(plan, at.BAND)
    column, weight = section(plan, at.COLUMN), section(plan, at.WEIGHT)
    for row in range(_field(plan, stage, ROWS)):
        own, panel = band[row], row // PANEL
        fill(own[bounds[2 * panel] : bounds[2 * panel + 1]], 0.0)
        first, last = _entries(plan, stage, level, row)
        for k in range(np.uint64(first), np.uint64(last)):
            own[column[k]] += weights[weight[k]]
    work[4][0] = level


@reduction
def _band_times(bounds: Ints, band: Floats, values: Floats, out: Floats) -> None:
    for panel in range(bounds.size // 2):
        row = PANEL * panel
        a, b, c, d = band[row], band[row + 1], band[row + 2], band[row + 3]
        w, x, y, z = 0.0, 0.0, 0.0, 0.0
        for j in range(np.uint64(bounds[2 * panel]), np.uint64(bounds[2 * panel + 1])):
            w += a[j] * values[j]
            x += b[j] * values[j]
            y += c[j] * values[j]
            z += d[j] * values[j]
        sums = (w, x, y, z)
        for i in range(min(PANEL, out.size - row)):
            out[row + i] = sums[i]


@inner
def _times_band(bounds: Ints, band: Floats, mass: Floats, out: Floats) -> None:
    last = mass.size - 1
    for panel in range(bounds.size // 2):
        row = PANEL * panel
        a, b, c, d = band[row], band[row + 1], band[row + 2], band[row + 3]
        # The rows that pad the last panel hold zeros.
        w, x = mass[row], mass[min(row + 1, last)]
        y, z = mass[min(row + 2, last)], mass[min(row + 3, last)]
        for j in range(np.uint64(bounds[2 * panel]), np.uint64(bounds[2 * panel + 1])):
            out[j] += (w * a[j] + x * b[j]) + (y * c[j] + z * d[j])


@inner
def expect(plan: Ints, e: int, weights: Floats, work: Work, on_weights: Floats) -> Floats:
    """From next period's values, in the first row of `work`, to their means after slice e."""
    column, weight = section(plan, at.COLUMN), section(plan, at.WEIGHT)
    slices = borrowed(work[0])
    for stage in range(n_stages(plan)):
        n_left, m, n, r = _shape(plan, stage)
        for left in range(n_left):
            level = _level(plan, stage, e, left)
            values = slices[stage, left * n * r : (left + 1) * n * r]
            out = slices[stage + 1, left * m * r : (left + 1) * m * r]
            if _field(plan, stage, BANDED):
                _load(plan, level, weights, work, on_weights)
                _band_times(section(plan, at.BAND), borrowed(work[2]), values, out)
                continue
            fill(out, 0.0)
            for row in range(m):
                first, last = _entries(plan, stage, level, row)
                own = out[row * r : (row + 1) * r]
                for k in range(first, last):
                    add_scaled(own, weights[weight[k]], values[column[k] * r :])
    return slices[n_stages(plan)]


@inner
def push(plan: Ints, e: int, weights: Floats, work: Work, on_weights: Floats) -> Floats:
    """The transpose of `expect`, from the mass in the last row of the second array of `work`.

    Unless `on_weights` is empty, it gains the derivative of the latest `expect` in the entries.
    """
    column, weight = section(plan, at.COLUMN), section(plan, at.WEIGHT)
    slices, masses, bounds = borrowed(work[0]), borrowed(work[1]), section(plan, at.BAND)
    for stage in range(n_stages(plan) - 1, -1, -1):
        n_left, m, n, r = _shape(plan, stage)
        varies = on_weights.size > 0 and _field(plan, stage, VARIES) > 0
        for left in range(n_left):
            level = _level(plan, stage, e, left)
            mass = masses[stage + 1, left * m * r : (left + 1) * m * r]
            out = masses[stage, left * n * r : (left + 1) * n * r]
            values = slices[stage, left * n * r : (left + 1) * n * r]
            fill(out, 0.0)
            if _field(plan, stage, BANDED):
                _load(plan, level, weights, work, on_weights)
                _times_band(bounds, borrowed(work[2]), mass, out)
                on_band = borrowed(work[3])
                for row in range(m if varies else 0):
                    low, high = bounds[2 * (row // PANEL)], bounds[2 * (row // PANEL) + 1]
                    add_scaled(on_band[row, low:high], mass[row], values[low:])
                continue
            for row in range(m):
                first, last = _entries(plan, stage, level, row)
                own = mass[row * r : (row + 1) * r]
                for k in range(first, last):
                    place = column[k] * r
                    add_scaled(out[place : place + r], weights[weight[k]], own)
                    if varies:
                        on_weights[weight[k]] += dot(own, values[place:])
    return masses[0, : sizes(plan)[2]]


@inner
def any_varies(plan: Ints) -> bool:
    found = False
    for stage in range(n_stages(plan)):
        found |= _field(plan, stage, VARIES) > 0
    return found
