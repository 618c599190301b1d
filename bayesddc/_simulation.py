"""Running whole histories forward under a solution."""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass

import numpy as np
import pandas as pd

from bayesddc._kernels.jit import Floats, Ints
from bayesddc._matrices import SparseMatrix
from bayesddc._solver import Policy
from bayesddc._space import Space


@dataclass(frozen=True)
class Histories:
    """Simulated rows, in order of period."""

    unit: Ints
    period: Ints
    state: Ints
    action: Ints

    def to_frame(self, space: Space) -> pd.DataFrame:
        order = np.argsort(self.unit, kind="stable")
        states = {
            name: grid[space.part(self.state[order], [name])] for name, grid in space.grids.items()
        }
        actions = np.array(space.actions, dtype=object)[self.action[order]]
        frame = pd.DataFrame(
            {"unit": self.unit[order], "period": self.period[order], **states, "action": actions}
        )
        frame.attrs["simulated"] = True  # a report on this data says so
        return frame


def _sampler(matrix: SparseMatrix, values: Floats) -> Callable[[Ints, Floats], Ints]:
    """A function from rows and uniform numbers to columns drawn from those rows."""
    cumulative = np.append(0.0, np.cumsum(values[matrix.index]))
    start = np.searchsorted(matrix.rows, np.arange(matrix.shape[0] + 1))
    low, width = cumulative[start[:-1]], np.diff(cumulative[start])

    def draw(rows: Ints, uniform: Floats) -> Ints:
        entry = np.searchsorted(cumulative, low[rows] + uniform * width[rows], side="right") - 1
        return matrix.columns[np.minimum(entry, start[rows + 1] - 1)]

    return draw


def draw_categories(probs: Floats, rng: np.random.Generator) -> Ints:
    cumulative = probs.cumsum(1)
    return (cumulative <= rng.random((len(probs), 1)) * cumulative[:, -1:]).sum(1)


def run(
    policy: Policy, start: Ints, first: Ints, last: Ints, rng: np.random.Generator
) -> Histories:
    """Follow each unit from its `start` state in period `first` until `last`, or until it exits."""
    space, blocks = policy.solver.space, policy.solver.statement.blocks
    samplers = [
        _sampler(b.matrix, values) for b, values in zip(blocks, policy.entries, strict=True)
    ]
    unit, period, state = np.arange(start.size), first, start
    rows = []
    while unit.size:
        action = draw_categories(policy.probs[state], rng)
        rows.append((unit, period, state, action))
        post = space.after(state, action)
        stays = (post >= 0) & (period < last[unit])
        unit, period, post = unit[stays], period[stays] + 1, post[stays]
        state = np.zeros(unit.size, np.int64)
        for block, draw in zip(blocks, samplers, strict=True):
            moved = draw(space.part(post, block.names), rng.random(unit.size))
            state = state * block.matrix.shape[1] + moved
    return Histories(*map(np.concatenate, zip(*rows, strict=True)))
