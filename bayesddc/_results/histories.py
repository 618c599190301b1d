"""Running whole histories forward under a solution."""

from __future__ import annotations

import itertools
from collections.abc import Callable, Iterable, Sequence
from dataclasses import dataclass, field, replace

import numpy as np
import pandas as pd

from bayesddc._kernels.jit import Floats, Ints
from bayesddc._results.drawn_outcomes import DrawnOutcomes
from bayesddc._solver.matrices import SparseMatrix
from bayesddc._statement.hook_types import Values
from bayesddc._statement.outside import distinct_points
from bayesddc._statement.policy import Policy
from bayesddc._statement.single_period import Period
from bayesddc._statement.space import Space
from bayesddc._support.arrays import Array
from bayesddc._support.errors import ModelError

TABLE_NUMBERS = 2**23


@dataclass(frozen=True)
class Histories:
    """Simulated rows, each unit's in order of period."""

    unit: Ints
    period: Ints
    state: Ints
    action: Ints
    outside: dict[str, Floats] = field(default_factory=dict)
    outcomes: dict[str, Floats] = field(default_factory=dict)

    def states(self, space: Space, rows: Ints) -> dict[str, Array]:
        names, state = space.stated_names, self.state[rows]
        on_grid = {name: space.grids[name][space.part(state, [name])] for name in names}
        return on_grid | {name: values[rows] for name, values in self.outside.items()}

    def with_outcomes(
        self, space: Space, draw: DrawnOutcomes, values: Sequence[Values], member: Ints
    ) -> Histories:
        """`member` is each unit's class, which has one of the sets of parameters' values."""
        outcomes = {name: np.empty(self.unit.size) for name in draw.names}
        by_class = pd.Series(self.unit).groupby(member[self.unit]).indices if outcomes else {}
        for k, rows in by_class.items():
            for name, own in draw(values[k], self.states(space, rows), self.action[rows]).items():
                outcomes[name][rows] = own
        return replace(self, outcomes=outcomes)

    def to_frame(self, space: Space) -> pd.DataFrame:
        order = np.argsort(self.unit, kind="stable")
        columns = {
            "unit": self.unit[order],
            "period": self.period[order],
            **self.states(space, order),
            "action": np.array(space.actions, dtype=object)[self.action[order]],
            **{name: values[order] for name, values in self.outcomes.items()},
        }
        frame = pd.DataFrame(columns)
        frame.attrs["simulated"] = True  # a report on this data says so
        return frame


def _sampler(matrix: SparseMatrix, values: Floats) -> Callable[[Ints, Floats], Ints]:
    """A function from rows and uniform numbers to columns drawn from those rows."""
    if matrix.signed:
        raise ModelError("A signed chain cannot be simulated.")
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


@dataclass(frozen=True)
class Paths:
    """The outside variables (unit, period, variable), with NaN where they are still to be drawn."""

    values: Floats
    first_period: int
    market: Ints  # of each unit

    def drawn(self, policy: Policy | Period, rng: np.random.Generator) -> Floats:
        """Every path carried on from its first known value. A market's units share theirs."""
        outside, values = policy.solver.statement.outside, self.values.copy()
        entries = policy.entries[len(outside.inner_blocks) :]
        for (block, columns), own in zip(outside.columns(), entries, strict=True):
            owner = self.market if block.law.shared else np.arange(self.market.size)
            paths = np.full((owner.max() + 1, values.shape[1], len(block.names)), np.nan)
            unit, period = np.nonzero(~np.isnan(values[..., columns.start]))
            paths[owner[unit], period] = values[unit, period, columns]
            if block.law.continuous:
                arguments = policy.solver.law_arguments(policy.params, block)
            else:
                chain = _sampler(block.matrix, own)
            for t in np.flatnonzero(np.isnan(paths[:, 1:, 0]).any(0)):
                open_ = np.isnan(paths[:, t + 1, 0]) & ~np.isnan(paths[:, t, 0])
                before = paths[open_, t]
                if block.law.continuous:
                    paths[open_, t + 1] = block.law.draw(arguments, before, rng)
                else:
                    cells = chain(outside.cells(before, block.names), rng.random(len(before)))
                    paths[open_, t + 1] = outside.at_cells(cells, block.names)
            values[..., columns] = paths[owner]
        return values


def _chooser(policy: Policy, values: Floats) -> Callable[[Ints, Ints, Ints], Floats]:
    """A function from units, periods and inner states to choice probabilities."""
    outside = policy.solver.statement.outside
    if not outside.names:
        return lambda unit, period, state: policy.probs[state]
    known = ~np.isnan(values).any(-1)
    point = np.zeros(known.shape, np.int64)
    points, point[known] = distinct_points(values[known])
    per_table = max(1, TABLE_NUMBERS // outside.table.size)
    if len(points) <= per_table:
        table = policy.probs_at(points)
        return lambda unit, period, state: table[state, point[unit, period]]

    def in_parts(unit: Ints, period: Ints, state: Ints) -> Floats:
        parts = np.array_split(np.arange(unit.size), -(-unit.size // per_table))
        return np.concatenate(
            [policy.probs_at(values[unit[i], period[i]])[state[i], i - i[0]] for i in parts]
        )

    return in_parts


def mover(policy: Policy | Period, rng: np.random.Generator) -> Callable[[Ints, Ints], Ints]:
    """A function from flat post-decision states and actions to drawn inner states."""
    space, blocks = policy.solver.space, policy.solver.statement.outside.inner_blocks
    samplers = [_sampler(b.matrix, own) for b, own in zip(blocks, policy.entries, strict=False)]
    in_stated_order = sorted((block.names[0] for block in blocks), key=space.stated_names.index)

    def move(post: Ints, action: Ints) -> Ints:
        state = np.zeros(post.size, np.int64)
        uniform = {name: rng.random(post.size) for name in in_stated_order}
        for block, draw in zip(blocks, samplers, strict=True):
            moved = draw(block.row(space, post, action), uniform[block.names[0]])
            state = state * block.size + moved
        return state

    return move


def _run(
    policy: Policy, unit: Ints, units: Units, values: Floats, rng: np.random.Generator
) -> list[tuple[Ints, Ints, Ints, Ints]]:
    space, outside = policy.solver.space, policy.solver.statement.outside
    choose, move = _chooser(policy, values), mover(policy, rng)
    period, state, rows = units.first[unit], units.start[unit], []
    while unit.size:
        action = draw_categories(choose(unit, period - units.paths.first_period, state), rng)
        rows.append((unit, period, state, action))
        post = space.after(state * outside.size, action)
        stays = (post >= 0) & (period < units.last[unit])
        unit, period, state = unit[stays], period[stays] + 1, move(post[stays], action[stays])
    return rows


@dataclass(frozen=True)
class Units:
    """Each is followed from inner state `start` in period `first` until `last`, or its exit."""

    start: Ints
    first: Ints
    last: Ints
    paths: Paths

    def run(self, policies: Iterable[Policy], member: Ints, rng: np.random.Generator) -> Histories:
        """`member` is each unit's class, which has one of the policies."""
        rows, each = [], iter(policies)
        first = next(each)
        outside, values = first.solver.statement.outside, self.paths.drawn(first, rng)
        for k, policy in enumerate(itertools.chain([first], each)):
            rows += _run(policy, np.flatnonzero(member == k), self, values, rng)
        unit, period, state, action = map(np.concatenate, zip(*rows, strict=True))
        seen = values[unit, period - self.paths.first_period]
        state = state * outside.size + outside.cells(seen)
        return Histories(unit, period, state, action, dict(zip(outside.names, seen.T, strict=True)))
