"""Whether paths that the likelihood takes as independent are copies of one another.

Paths that have agreed for some periods, and then make the same unlikely move time after time, are
copies. Ages, constants and chance agreements make no unlikely moves together.
"""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np
import pandas as pd

from bayesddc._kernels.jit import Floats, Ints
from bayesddc._support.arrays import Array

MAX_MOVES = 200_000
MEMORIES = (1, 2, 4, 8, 16, 32)  # the numbers of past values on which paths must have agreed
UNLIKELY = 0.5
TOGETHER = 0.8  # the share of unlikely moves that all agreeing paths must make together
LOG_ODDS = np.log(1e6)  # independent paths reach these odds about once in as many data sets


@dataclass(frozen=True)
class Moves:
    """One variable's moves, in order of path and period. `chance` is each move's probability."""

    path: Ints
    period: Ints
    before: Array
    after: Array
    chance: Floats


def joined(*columns: Array) -> Ints:
    """A code from 0 for each distinct row of some columns, in order of first appearance."""
    codes = np.zeros(len(columns[0]), np.int64)
    for column in columns:
        own, levels = pd.factorize(column)
        codes = pd.factorize(codes * len(levels) + own)[0]
    return codes


def frequency(outcome: Array, given: Array) -> Floats:
    """How often each row's outcome occurs among the rows with its `given`."""
    pair, context = joined(given, outcome), joined(given)
    return np.bincount(pair)[pair] / np.bincount(context)[context]


def chance_of_change(period: Ints, before: Floats, after: Floats) -> Floats:
    """For continuous values: how common a change of that size is, with copies counted once."""
    change = joined((after - before).astype(np.float32))
    distinct = np.unique(joined(period, before, after), return_index=True)[1]
    return np.bincount(change[distinct])[change] / (distinct.size + 1)


def _copied(moves: Moves, rows: Ints, past: Ints) -> tuple[int, int] | None:
    """Among some moves, those of one period and one past form a cell, which its first leads."""
    cell = joined(moves.period[rows], past[rows])
    leader = rows[np.unique(cell, return_index=True)[1]]
    follower = rows != leader[cell]
    is_change = moves.after[leader] != moves.before[leader]
    telling = is_change & (moves.chance[leader] <= UNLIKELY) & (np.bincount(cell) > 1)
    together = np.bincount(cell, moves.after[rows] != moves.after[leader[cell]]) == 0
    if not telling.any() or together[telling].mean() < TOGETHER:
        return None
    surprise = np.bincount(cell, -np.log(moves.chance[rows]) * follower)
    # The odds, against independence, of a cell's moving as one with probability TOGETHER.
    as_one = np.where(together, np.log(TOGETHER) + surprise, -np.inf)
    if np.logaddexp(as_one, np.log(1 - TOGETHER))[telling].sum() < LOG_ODDS:
        return None
    first, second = rows[cell == np.argmax(np.where(telling & together, surprise, -1))][:2]
    return int(first), int(second)


def copies(moves: Moves) -> tuple[int, int] | None:
    """Two moves on paths that are copies of each other, or None if the paths may be independent."""
    index = np.arange(moves.path.size)
    if not index.size:
        return None
    continues = np.append(False, (np.diff(moves.path) == 0) & (np.diff(moves.period) == 1))
    known = index + 1 - np.maximum.accumulate(np.where(continues, 0, index))
    past = joined(moves.before)
    for memory in MEMORIES:
        rows = index[known >= memory]
        if not rows.size:
            break
        if found := _copied(moves, rows, past):
            return found
        past = joined(past, np.roll(past, memory))
    return None
