"""A panel checked against a model, and reduced to counts."""

from __future__ import annotations

from functools import cached_property
from typing import TYPE_CHECKING, Any

import numpy as np
import pandas as pd

from bayesddc._counts import observe_counts
from bayesddc._graphs import depends_on, held
from bayesddc._kernels.jit import Ints
from bayesddc._laws import Steps, distinct
from bayesddc._panel import Panel
from bayesddc._problem import TERMINAL, UNAVAILABLE
from bayesddc._space import nearest
from bayesddc._statement import Block, Statement

if TYPE_CHECKING:
    from bayesddc._model import Model

CHOICES = "choices"


class Observations:
    """Each row's flat state and action, in the panel's order."""

    def __init__(self, model: Model, panel: Panel) -> None:
        self.model, self.panel = model, panel
        space = model._space
        observed = model.observe(panel)
        self.state = np.zeros(len(panel), np.int64)
        for name, grid in space.grids.items():
            self.state = self.state * grid.size + self._position(name, observed[name])
        self.action = panel.actions(space.actions)
        self.post = space.after(self.state, self.action)
        panel.require(
            self.post != UNAVAILABLE,
            lambda i: (
                f"the action {space.actions[self.action[i]]!r} is not available at "
                f"{space.describe(self.state[i])}. Correct the row, or the model's settings."
            ),
        )
        panel.require(
            panel.is_first | (panel.previous(self.post) != TERMINAL),
            lambda i: (
                f"this row comes after {space.actions[self.action[i - 1]]!r} in "
                f"{model.period_name} {panel.period[i - 1]}, which ends the history. Drop the "
                f"later rows, or give them a new {model.unit_name} id."
            ),
        )
        self.steps = {block.name: self._steps(block) for block in model._statement.blocks}
        self.cells, self.cell, _ = distinct(self.state, space.size)
        n_actions = len(space.actions)
        outcome = self.cell * n_actions + self.action
        self.counts = np.bincount(outcome, minlength=self.cells.size * n_actions).reshape(
            -1, n_actions
        )

    def _position(self, name: str, values: Any) -> Ints:
        space = self.model._space
        index, found = nearest(space.grids[name], values)
        self.panel.require(
            found,
            lambda i: (
                f"{name} is {values[i]}, which is not on the model's grid "
                f"({space.range_of(name)}). Correct the value, or widen the grid."
            ),
        )
        return index

    def _steps(self, block: Block) -> Steps:
        space, panel, matrix = self.model._space, self.panel, block.matrix
        before = space.part(panel.previous(self.post), block.names)
        steps = Steps(before, space.part(self.state, block.names), panel.follows)
        steps = block.law.steps(steps, panel, matrix.shape[1])
        moves = steps.before * matrix.shape[1] + steps.after
        panel.require(
            ~steps.seen | np.isin(moves, matrix.rows * matrix.shape[1] + matrix.columns),
            lambda i: (
                f"the model cannot move from {space.describe(steps.before[i], block.names)} "
                f"to {space.describe(steps.after[i], block.names)} in one step. "
                "Check this row, and the action on the row before it."
            ),
        )
        return steps

    @cached_property
    def never_chosen(self) -> list[str]:
        actions = self.model._space.actions
        return [action for action, n in zip(actions, self.counts.sum(0), strict=True) if not n]

    def prior_decides(self) -> list[str]:
        """The free parameters that enter only the payoffs of actions that are never chosen."""
        names = self.model._statement.only_in(self.never_chosen)
        return [name for name in names if not self.model._parameters[name].is_fixed]

    def add_first_step(self, statement: Statement) -> None:
        """Add to the current PyMC model the likelihoods that need no solution."""
        covered = self.model.likelihood(statement.variables, self.panel) or ()
        for block in statement.blocks:
            estimated = depends_on([block.matrix.values], statement.variables)
            if estimated and not set(block.names) <= set(covered):
                steps = self.steps[block.name]
                block.law.add_likelihood(f"{block.name}_transitions", block.matrix, steps)

    def log_probs(self, statement: Statement) -> Any:
        """Log choice probabilities in each cell that the data visits."""
        return statement.problem.solve(held(self.cells.astype(np.uint32), "cells")).log_probs

    def add_choices(self, statement: Statement) -> None:
        observe_counts(CHOICES, self.log_probs(statement), self.counts)

    def describe(self) -> pd.Series:
        """What was read, in a few lines."""
        panel, space, model = self.panel, self.model._space, self.model
        lines = {
            "rows": f"{len(panel):,}",
            "units": f"{panel.is_first.sum():,}",
            f"{model.period_name}s": f"{panel.period.min()} to {panel.period.max()}",
            "gaps": f"{(~panel.is_first & ~panel.follows).sum():,}",
        }
        for name, grid in space.grids.items():
            used = grid[np.unique(space.part(self.cells, [name]))]
            low, high = (f"{x:,.7g}" if grid.dtype.kind == "f" else x for x in used[[0, -1]])
            lines[name] = f"{low} to {high}, on {used.size} of {grid.size} grid points"
        for action, count in zip(space.actions, self.counts.sum(0), strict=True):
            lines[f"action {action}"] = f"{count:,} ({count / len(panel):.2%})"
        return pd.Series(lines, name="value")
