"""A decision process whose laws are applied one at a time: `_kernels/stages.py` has the plan."""

from __future__ import annotations

import math
from collections.abc import Mapping, Sequence
from dataclasses import dataclass

import numpy as np
from numpy.typing import ArrayLike
from pytensor.tensor import TensorVariable

from bayesddc._compile.graphs import constant_value, held, joined
from bayesddc._kernels import layout as at
from bayesddc._kernels.calls import INDUCTION
from bayesddc._kernels.jit import Ints
from bayesddc._kernels.stages import PANEL
from bayesddc._solver.matrices import SparseMatrix, invalid_row
from bayesddc._solver.payoff_layout import lay_out, term_sections
from bayesddc._solver.problem import Problem
from bayesddc._support.limits import require_room

# A band repays its zeros when rows are this long and this full, and it stays in the cache.
MIN_BAND_WIDTH, MIN_BAND_DENSITY, MAX_BAND_NUMBERS = 12, 0.3, 2**21


@dataclass(frozen=True)
class Stage:
    """One law: its matrices by action's law and then by level, or None if nothing moves.

    `levels` is (slices, post-decision positions of the earlier stages), if there are several.
    """

    size: int
    matrix: SparseMatrix | None = None
    n_levels: int = 1
    levels: Ints | None = None

    @property
    def n_rows(self) -> int:
        return self.size if self.matrix is None else self.matrix.shape[0] // self.n_levels


@dataclass(frozen=True)
class Slices:
    """The states' shape. Its first `n_axes` are those of the covariates and the clock."""

    shape: tuple[int, ...]
    n_axes: int
    n_periods: int  # 0 without a clock

    @property
    def count(self) -> int:
        return math.prod(self.shape[: self.n_axes])

    @property
    def size(self) -> int:
        return math.prod(self.shape[self.n_axes :])

    @property
    def n_combinations(self) -> int:
        return self.count // max(self.n_periods, 1)


def _band(stage: Stage, matrix: SparseMatrix, slices: Slices) -> Ints | None:
    """The columns that each panel of rows spans, if the last stage is quicker as a band."""
    if (
        stage.levels is not None
        and np.ptp(stage.levels.reshape(slices.n_combinations, -1), 1).any()
    ):
        return None
    law, position = matrix.rows // (stage.n_levels * stage.size), matrix.rows % stage.size
    panel = (law * stage.size + position) // PANEL
    bounds = np.tile([stage.size, 0], (-(-stage.n_rows // PANEL), 1))
    np.minimum.at(bounds[:, 0], panel, matrix.columns)
    np.maximum.at(bounds[:, 1], panel, matrix.columns + 1)
    entries = matrix.rows.size / stage.n_levels
    is_long = entries >= MIN_BAND_WIDTH * stage.n_rows
    is_full = entries >= MIN_BAND_DENSITY * PANEL * np.diff(bounds).sum()
    return bounds if is_long and is_full and stage.n_rows * stage.size <= MAX_BAND_NUMBERS else None


def _stage_sections(
    stages: Sequence[Stage], slices: Slices
) -> tuple[dict[int, ArrayLike], list[TensorVariable]]:
    """The plan of the laws, and their entries."""
    none = np.zeros(0, np.uint32)
    fields, starts, columns, index, levels = [], [np.zeros(1, int)], [none], [none], [none]
    values, band, order = [], None, np.arange(slices.n_combinations)
    n_rows = n_entries = n_values = 0
    for i, stage in enumerate(stages):
        if (matrix := stage.matrix) is None:
            continue
        left = math.prod(earlier.n_rows for earlier in stages[:i])
        right = math.prod(later.size for later in stages[i + 1 :])
        is_last = right == 1 and all(later.matrix is None for later in stages[i + 1 :])
        band = _band(stage, matrix, slices) if is_last else None
        if band is not None and stage.levels is not None:  # so that each matrix is loaded once
            order = np.argsort(stage.levels.reshape(order.size, -1)[:, 0], kind="stable")
        known = constant_value(matrix.values)
        varies = known is None or invalid_row(matrix, known) is not None
        shape = (left, stage.n_rows, stage.size, right, stage.n_levels)
        fields.append((*shape, n_rows, sum(map(len, levels)), varies, band is not None))
        starts.append(n_entries + np.searchsorted(matrix.rows, np.arange(matrix.shape[0]) + 1))
        columns.append(matrix.columns.astype(np.uint32))
        index.append((matrix.index + n_values).astype(np.uint32))
        levels.append(none if stage.levels is None else stage.levels.ravel())
        values.append(matrix.values if known is None else held(known, "entries"))
        n_rows, n_entries = n_rows + matrix.shape[0], n_entries + matrix.rows.size
        n_values += matrix.n_values
    sections: dict[int, ArrayLike] = {
        at.STAGES: np.array(fields, np.int64),
        at.ROW_START: np.concatenate(starts),
        at.COLUMN: np.concatenate(columns),
        at.WEIGHT: np.concatenate(index),
        at.LEVEL: np.concatenate(levels),
        at.BAND: none if band is None else band,
        at.STATE_ORDER: order,
    }
    return sections, values


def _tables(table: Ints, stages: Sequence[Stage], slices: Slices) -> tuple[Ints, Ints]:
    """The distinct tables (actions, states) of a slice, and which one each slice has."""
    n_post = math.prod(stage.n_rows for stage in stages)
    by_slice = table.reshape(slices.count, -1, table.shape[1])
    n_rest = slices.size // by_slice.shape[1]
    seen: dict[bytes, int] = {}
    found: list[Ints] = []
    which = np.zeros(slices.count, np.int64)
    for e, own in enumerate(by_slice):
        own = np.where(own < 0, own, own % (n_post // n_rest))
        which[e] = seen.setdefault(own.tobytes(), len(seen))
        if which[e] == len(found):
            post = own.T[:, :, None]
            found.append(np.where(post < 0, n_post - 1 - post, post * n_rest + np.arange(n_rest)))
    return np.array(found), which


def staged_problem(
    payoffs: Mapping[str, TensorVariable],
    stages: Sequence[Stage],
    table: Ints,
    slices: Slices,
    beta: TensorVariable,
) -> Problem:
    """`table` is as `make_problem` takes it, and covers at least the slices' axes."""
    matrices = [stage.matrix for stage in stages if stage.matrix is not None]
    n_actions, n_post = len(payoffs), math.prod(stage.n_rows for stage in stages)
    require_room(slices.count * n_post, n_actions, sum(matrix.rows.size for matrix in matrices))
    payoff = lay_out(payoffs, slices.shape, slices.n_axes)
    sections, values = _stage_sections(stages, slices)
    tables, which = _tables(table, stages, slices)
    sections |= {
        at.SIZES: (slices.count, n_actions, slices.size, slices.count),
        at.INPUT_SIZES: (payoff.size, sum(matrix.n_values for matrix in matrices), 0),
        at.SIGNED: [1] if any(matrix.signed for matrix in matrices) else [],
        at.DIGITS: (0, 0),
        at.PERIODS: (slices.n_periods, n_post),
        at.NEXT: tables,
        at.TABLE: which,
        **term_sections(payoff.terms, np.ones((slices.count, n_actions), bool)),
    }
    return Problem(INDUCTION, at.pack(sections), (payoff.vector, joined(values), joined([]), beta))
