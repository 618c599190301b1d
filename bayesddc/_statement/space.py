"""A model's states and actions: all of it that does not depend on parameters."""

from __future__ import annotations

import math
from collections.abc import Callable, Iterator, Mapping, Sequence
from dataclasses import dataclass, field
from typing import TypeAlias

import numpy as np
import pandas as pd
from numpy.typing import ArrayLike, DTypeLike

from bayesddc._kernels.jit import Ints
from bayesddc._solver.problem import TERMINAL, UNAVAILABLE
from bayesddc._statement.grid_points import nearest
from bayesddc._statement.hook_types import StateArrays
from bayesddc._support.arrays import Array
from bayesddc._support.errors import ModelError, unknown
from bayesddc._support.limits import require_room

RESERVED = ("unit", "period", "action", "draw", "chain")


@dataclass(frozen=True)
class Action:
    """What an action does. Arrays are computed from the states, and broadcast like them.

    Parameters
    ----------
    sets
        The state variables that the action moves, with their new values. The period's
        transitions then start from there.
    terminal
        Whether the action ends the unit's history.
    available
        Whether the action can be taken.
    kind
        A name under which results add up several actions, such as replacements of all sizes.
    """

    sets: Mapping[str, ArrayLike] = field(default_factory=dict)
    terminal: ArrayLike = False
    available: ArrayLike = True
    kind: str | None = None


@dataclass(frozen=True)
class Grid:
    """Evenly spaced values. Unlike an array, a grid too large for memory can still be refused."""

    start: float
    step: float
    size: int

    def __len__(self) -> int:
        return self.size

    def __array__(self, dtype: DTypeLike | None = None, copy: bool | None = None) -> Array:
        return np.asarray(self.start + self.step * np.arange(self.size), dtype)

    def __iter__(self) -> Iterator[float]:
        return iter(np.asarray(self).tolist())


GridValues: TypeAlias = Grid | Array | Sequence[object] | pd.Index | pd.Series
"""The values that a state variable can take: numbers or labels."""


class Space:
    def __init__(
        self,
        states: Mapping[str, GridValues],
        actions: Callable[[StateArrays], Mapping[str, Action]],
    ) -> None:
        self.names = tuple(states)
        self.shape = tuple(len(grid) for grid in states.values())
        self.size = math.prod(self.shape)
        require_room(self.size, 2)
        self.grids = {name: np.asarray(grid) for name, grid in states.items()}
        if not self.names:
            raise ModelError("A model needs at least one state variable.")
        for name, grid in self.grids.items():
            if name in RESERVED:
                raise ModelError(f"A state variable cannot be named {name!r}. Rename it.")
            if grid.ndim != 1 or not grid.size or np.unique(grid).size < grid.size:
                raise ModelError(f"The grid of {name} must be a list of distinct values.")
        self.values = {name: self._along(name, grid) for name, grid in self.grids.items()}
        self.stated_actions = dict(actions(self.values))
        self.actions = tuple(self.stated_actions)
        require_room(self.size, len(self.actions))
        self.reach = self._reach()
        kinds = [action.kind or label for label, action in self.stated_actions.items()]
        self.kinds = tuple(dict.fromkeys(kinds))
        self.kind = np.array([self.kinds.index(kind) for kind in kinds])  # of each action
        self.by_kind = np.eye(len(self.kinds))[self.kind]
        self.span = max(self.reach, 1)
        self.table = self.table_over(self.span)

    def _along(self, name: str, values: Array) -> Array:
        return values.reshape([-1 if other == name else 1 for other in self.names])

    def _reach(self) -> int:
        """How many leading state variables the actions read or move."""
        span = 0
        for label, action in self.stated_actions.items():
            if not isinstance(action, Action):
                raise ModelError(f"Action {label!r} must be a ddc.Action, not {action!r}.")
            for name in action.sets:
                if name not in self.names:
                    raise ModelError(f"Action {label!r}: {unknown('state', name, self.names)}")
                span = max(span, self.names.index(name) + 1)
            for array in (*action.sets.values(), action.terminal, action.available):
                if np.ndim(array) not in (0, len(self.shape)):
                    raise ModelError(
                        f"The arrays of action {label!r} must be computed from the states, with "
                        "one axis for each state variable."
                    )
                span = max([span, *(k + 1 for k, n in enumerate(np.shape(array)) if n > 1)])
        return span

    def table_over(self, span: int) -> Ints:
        """The flat post-decision state of each action, over the first `span` state variables."""
        lead = self.shape[:span] + (1,) * (len(self.shape) - span)
        columns = []
        for label, action in self.stated_actions.items():
            post = np.where(action.terminal, TERMINAL, np.zeros(lead, np.int64))
            post = np.where(action.available, post, UNAVAILABLE)
            for name, n in zip(self.names[:span], self.shape, strict=False):
                index = self._along(name, np.arange(n))
                if name in action.sets:
                    index, found = nearest(self.grids[name], action.sets[name])
                    lost = np.flatnonzero(~found & (post >= 0))
                    if lost.size:
                        value = np.broadcast_to(action.sets[name], lead).flat[lost[0]]
                        raise ModelError(
                            f"Action {label!r} sets {name} to {value}, which is not on its grid. "
                            "Keep the value on the grid, or make the action unavailable there."
                        )
                post = np.where(post < 0, post, post * n + index)
            columns.append(post.ravel())
        table = np.column_stack(columns)
        stuck = np.flatnonzero((table == UNAVAILABLE).all(1))
        if stuck.size:
            place = self.describe(int(stuck[0]) * math.prod(self.shape[span:]))
            raise ModelError(f"No action is available at {place}.")
        return table

    def after(self, states: Ints, actions: Ints) -> Ints:
        """Flat post-decision states from flat states, or TERMINAL or UNAVAILABLE."""
        n_rest = self.size // len(self.table)
        if n_rest == 1:
            return self.table[states, actions]
        lead, rest = np.divmod(states, n_rest)
        post = self.table[lead, actions]
        return np.where(post < 0, post, post * n_rest + rest)

    def part(self, states: Ints, names: Sequence[str]) -> Ints:
        """The flat position of states among the combinations of some adjacent variables."""
        first, last = self.names.index(names[0]), self.names.index(names[-1]) + 1
        return states // math.prod(self.shape[last:]) % math.prod(self.shape[first:last])

    def locate(
        self, values: Mapping[str, ArrayLike], what: str, off_grid: Sequence[str] = ()
    ) -> Ints:
        """Flat states from values by state variable. Those in `off_grid` take the nearest."""
        for name in values:
            if name not in self.names:
                raise ModelError(f"In {what}: {unknown('state variable', name, self.names)}")
        flat = np.zeros((), np.int64)
        for name, grid in self.grids.items():
            given = values.get(name, grid[0])
            index, found = nearest(grid, given)
            if name not in off_grid and not found.all():
                value = np.asarray(given)[~found].flat[0]
                raise ModelError(
                    f"In {what}: {name} = {value} is not on its grid, {self.range_of(name)}."
                )
            flat = flat * grid.size + index
        return flat

    def range_of(self, name: str) -> str:
        grid = [str(value) for value in self.grids[name]]
        return ", ".join(grid if len(grid) <= 8 else [*grid[:3], "...", grid[-1]])

    def describe(self, state: int, names: Sequence[str] | None = None) -> str:
        """A flat state, or a flat combination of some variables, in words."""
        names = names or self.names
        index = np.unravel_index(state, [self.grids[name].size for name in names])
        return ", ".join(f"{n} = {self.grids[n][i]}" for n, i in zip(names, index, strict=True))
