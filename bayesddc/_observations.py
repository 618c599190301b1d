"""A panel checked against a model, and reduced to counts."""

from __future__ import annotations

from functools import cached_property
from typing import TYPE_CHECKING, Any

import numpy as np
import pandas as pd

from bayesddc._counts import observe_counts
from bayesddc._graphs import depends_on
from bayesddc._kernels.jit import Floats, Ints
from bayesddc._laws import Block, Steps, distinct
from bayesddc._panel import Panel
from bayesddc._problem import TERMINAL, UNAVAILABLE
from bayesddc._rows import Rows
from bayesddc._statement import Statement

if TYPE_CHECKING:
    from bayesddc._model import Model

CHOICES = "choices"


class Observations(Rows):
    """Each row's state and action, in the panel's order. A cell is a distinct observed state."""

    def __init__(self, model: Model, panel: Panel) -> None:
        super().__init__(model, panel)
        space = model._space
        self.action = panel.actions(space.actions)
        self.post = space.after(self.state, self.action)
        panel.require(
            panel.is_first | (panel.previous(self.post) != TERMINAL),
            lambda i: (
                f"this row comes after {space.actions[self.action[i - 1]]!r} in "
                f"{model.period_name} {panel.period_label(i - 1)}, which ends the history. Drop "
                f"the later rows, or give them a new {model.unit_name} id."
            ),
        )
        panel.require(
            self.post != UNAVAILABLE,
            lambda i: (
                f"the action {space.actions[self.action[i]]!r} is not available at "
                f"{space.describe(self.state[i])}. Correct the row, or the model's settings."
            ),
        )
        self.steps = {block.name: self._inner_steps(block) for block in self.outside.inner_blocks}
        for block, columns in self.outside.columns():
            self.steps[block.name] = self._outside_steps(block, self.values[:, columns])
        n_points, n_actions = len(self.points), len(space.actions)
        self.cells, self.cell, _ = distinct(
            self.inner * n_points + self.point, self.outside.n_inner * n_points
        )
        outcome = self.cell * n_actions + self.action
        counts = np.bincount(outcome, minlength=self.cells.size * n_actions)
        self.counts = counts.reshape(-1, n_actions)

    def _inner_steps(self, block: Block) -> Steps:
        space, panel = self.model._space, self.panel
        before = space.part(panel.previous(self.post), block.names)
        steps = Steps(before, space.part(self.state, block.names), panel.follows)
        return self._possible(block, block.law.steps(steps, panel, block.matrix.shape[1]))

    def _possible(self, block: Block, steps: Steps) -> Steps:
        space, matrix = self.model._space, block.matrix
        moves = steps.before * matrix.shape[1] + steps.after
        self.panel.require(
            ~steps.seen | np.isin(moves, matrix.rows * matrix.shape[1] + matrix.columns),
            lambda i: (
                f"the model cannot move from {space.describe(steps.before[i], block.names)} "
                f"to {space.describe(steps.after[i], block.names)} in one step. "
                "Check this row, and the action on the row before it."
            ),
        )
        return steps

    @cached_property
    def _market_rows(self) -> tuple[Ints, Ints]:
        """Each row's first row of its market and period, and of the period before, or -1."""
        period = self.panel.period - self.panel.period.min()
        key = self.market * (period.max() + 2) + period
        keys, first, position = np.unique(key, return_index=True, return_inverse=True)
        earlier = np.where(np.append(False, np.diff(keys) == 1), np.roll(first, 1), -1)
        return first[position], earlier[position]

    def _outside_steps(self, block: Block, values: Floats) -> Steps:
        panel, model = self.panel, self.model
        rows = np.arange(len(panel))
        earlier, seen = rows - 1, panel.follows
        if block.law.shared:
            first, earlier = self._market_rows
            seen = (first == rows) & (earlier >= 0)
            for name, column in zip(block.names, values.T, strict=True):
                panel.require(
                    np.isclose(column, column[first], rtol=1e-9, atol=0),
                    lambda i, name=name, column=column: (  # type: ignore[misc]
                        f"{name} is {column[i]:.8g}, but {model.unit_name} "
                        f"{panel.unit_label(first[i])} has {column[first[i]]:.8g} in the same "
                        f"{model.period_name} and market. Correct one, or tell the markets apart "
                        "in a column named market."
                    ),
                )
        if block.law.continuous:
            steps = Steps(values[earlier], values, seen)
            block.law.check(block.names, values, steps, panel)
            return steps
        cells = self.outside.cells(values, block.names)
        return self._possible(block, Steps(cells[earlier], cells, seen))

    @cached_property
    def never_chosen(self) -> list[str]:
        actions = self.model._space.actions
        return [action for action, n in zip(actions, self.counts.sum(0), strict=True) if not n]

    def prior_decides(self) -> list[str]:
        """The free parameters that enter only the payoffs of actions that are never chosen."""
        names = self.model._statement.only_in(self.never_chosen)
        return [name for name in names if not self.model._parameters[name].is_fixed]

    def concerns(self) -> list[str]:
        """What in the data itself should make a reader careful."""
        return []

    def add_first_step(self, statement: Statement) -> None:
        """Add to the current PyMC model the likelihoods that need no solution."""
        covered = self.model.likelihood(statement.variables, self.panel) or ()
        for block in statement.blocks:
            estimated = depends_on([block.matrix.values], statement.variables)
            steps = self.steps[block.name]
            if estimated and steps.seen.any() and not set(block.names) <= set(covered):
                block.law.add_likelihood(f"{block.name}_transitions", block.matrix, steps)

    def log_probs(self, statement: Statement) -> Any:
        """Log choice probabilities in each cell."""
        return statement.log_probs(*np.divmod(self.cells, len(self.points)), self.points)

    def add_choices(self, statement: Statement) -> None:
        observe_counts(CHOICES, self.log_probs(statement), self.counts)

    def describe(self) -> pd.Series:
        """What was read, in a few lines."""
        panel, space, model = self.panel, self.model._space, self.model
        lines = {
            "rows": f"{len(panel):,}",
            "units": f"{panel.is_first.sum():,}",
            f"{model.period_name}s": " to ".join(
                str(panel.period_label(i)) for i in (panel.period.argmin(), panel.period.argmax())
            ),
            "gaps": f"{(~panel.is_first & ~panel.follows).sum():,}",
        }
        if any(block.law.shared for block in self.outside.blocks):
            lines["markets"] = f"{self.market.max() + 1:,}"
        states = distinct(self.state, space.size)[0]
        for name, grid in space.grids.items():
            ends = used = grid[np.unique(space.part(states, [name]))]
            if name in self.outside.names:
                ends = np.sort(self.points[:, self.outside.names.index(name)])
            low, high = (f"{x:,.7g}" if ends.dtype.kind == "f" else x for x in ends[[0, -1]])
            lines[name] = f"{low} to {high}, on {used.size} of {grid.size} grid points"
        for action, count in zip(space.actions, self.counts.sum(0), strict=True):
            lines[f"action {action}"] = f"{count:,} ({count / len(panel):.2%})"
        return pd.Series(lines, name="value")
