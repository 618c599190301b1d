"""A model's states and actions: all of it that does not depend on parameters."""

from __future__ import annotations

import dataclasses
import math
from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass, field
from functools import cached_property

import numpy as np
import pandas as pd
from numpy.typing import ArrayLike

from bayesddc._kernels.jit import Ints
from bayesddc._solver.problem import TERMINAL, UNAVAILABLE
from bayesddc._statement.arrangement import CLOCK, COVARIATE, Mover, arranged
from bayesddc._statement.grid_points import nearest
from bayesddc._statement.hook_types import StateArrays
from bayesddc._statement.variables import (
    Clock,
    Combinations,
    GridValues,
    combinations_of,
    covariates_in,
)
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


class Space:
    """`names` are in the engine's order, and `shape` has an axis for each.

    The combinations of covariates lie along the first axis, and any other covariate's has length 1.
    `grids` holds each variable's distinct values. Hooks see the axes in their stated order.
    `movers` gives the laws of motion, and is None if the stated order must stand.
    """

    def __init__(
        self,
        states: Mapping[str, GridValues],
        actions: Callable[[StateArrays], Mapping[str, Action]],
        movers: Callable[[], Sequence[Mover]] | None = None,
        found: Combinations | None = None,
    ) -> None:
        self.stated_names, self.stated_covariates = tuple(states), covariates_in(states)
        self.covariates = tuple(self.stated_covariates)
        self.combinations = combinations_of(self.stated_covariates, found or {})
        lengths = {n: 1 if n in self.covariates else len(grid) for n, grid in states.items()}
        lengths |= {name: self.combinations[name].size for name in self.covariates[:1]}
        self.stated_shape, self.size = tuple(lengths.values()), math.prod(lengths.values())
        require_room(self.size, 2)
        self.clock = _clock(states)
        self._columns = {n: np.asarray(self.combinations.get(n, g)) for n, g in states.items()}
        self.grids = dict(self._columns)
        if len(self.covariates) > 1:
            self.grids |= {name: np.unique(values) for name, values in self.combinations.items()}
        self._check_grids()
        self.stated_values = self.broadcasting(self.stated_names)
        stated = dict(actions(self.stated_values))
        touched = {name for item in stated.items() for name in self._touched_by(*item)}
        self.names = self.stated_names
        if movers is not None and len(self.names) > 1:
            leading = dict.fromkeys(self.covariates, COVARIATE)
            leading |= {self.clock: CLOCK} if self.clock else {}
            self.names = arranged(self.stated_names, movers(), touched, leading)
        self.shape = tuple(lengths[name] for name in self.names)
        self.grids = {name: self.grids[name] for name in self.names}
        self.stated_actions = {label: self._inward(action) for label, action in stated.items()}
        self.actions = tuple(stated)
        require_room(self.size, len(self.actions))
        self.touched = touched | ({self.clock} if self.clock else set())
        kinds = [action.kind or label for label, action in stated.items()]
        self.kinds = tuple(dict.fromkeys(kinds))
        self.kind = np.array([self.kinds.index(kind) for kind in kinds])  # of each action
        self.by_kind = np.eye(len(self.kinds))[self.kind]
        self.span = max([1, *(self.names.index(name) + 1 for name in self.touched)])
        self.table = self.table_over(self.span)

    def _check_grids(self) -> None:
        if not self.grids:
            raise ModelError("A model needs at least one state variable.")
        for name, grid in self.grids.items():
            if name in RESERVED:
                raise ModelError(f"A state variable cannot be named {name!r}. Rename it.")
            if grid.ndim != 1 or not grid.size or np.unique(grid).size < grid.size:
                raise ModelError(f"The grid of {name} must be a list of distinct values.")

    def broadcasting(self, axes: Sequence[str]) -> dict[str, Array]:
        """The variables among `axes`, each along its own. Other names add an axis of length 1."""
        found = {}
        for name in self._columns.keys() & axes:
            own = self.covariates[0] if name in self.covariates else name
            found[name] = self._columns[name].reshape([-1 if n == own else 1 for n in axes])
        return {name: found[name] for name in axes if name in found}

    def order(self, axes: Sequence[str]) -> list[int]:
        """The transposition from those axes to the engine's order, with any others last."""
        known = [axes.index(name) for name in self.names if name in axes]
        return known + [i for i in range(len(axes)) if i not in known]

    def _along(self, name: str, values: Array) -> Array:
        return values.reshape([-1 if other == name else 1 for other in self.names])

    def _touched_by(self, label: str, action: Action) -> set[str]:
        """The state variables that an action reads or moves."""
        if not isinstance(action, Action):
            raise ModelError(f"Action {label!r} must be a ddc.Action, not {action!r}.")
        names, touched = self.stated_names, set(action.sets)
        for name in action.sets:
            if name not in names:
                raise ModelError(f"Action {label!r}: {unknown('state', name, names)}")
            if name in (*self.covariates, self.clock):
                raise ModelError(
                    f"Action {label!r} sets {name}, but no action can move a Clock or a Covariate. "
                    "Give it a plain grid, with ddc.Ageing() if it counts periods."
                )
        for array in (*action.sets.values(), action.terminal, action.available):
            if np.ndim(array) not in (0, len(names)):
                raise ModelError(
                    f"The arrays of action {label!r} must be computed from the states, with "
                    "one axis for each state variable."
                )
            touched |= {name for name, n in zip(names, np.shape(array), strict=False) if n > 1}
        return touched

    def _inward(self, action: Action) -> Action:
        """The action on the engine's axes. It ends the history when the clock does."""

        def moved(array: ArrayLike) -> ArrayLike:
            return np.transpose(array, self.order(self.stated_names)) if np.ndim(array) else array

        terminal = moved(action.terminal)
        if self.clock:
            periods = self.grids[self.clock]
            terminal = np.logical_or(terminal, self._along(self.clock, periods == periods[-1]))
        sets = {name: moved(value) for name, value in action.sets.items()}
        return dataclasses.replace(
            action, sets=sets, terminal=terminal, available=moved(action.available)
        )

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

    def length(self, names: Sequence[str]) -> int:
        """How many combinations some adjacent variables have."""
        return math.prod(self.shape[self.names.index(name)] for name in names)

    @cached_property
    def _levels(self) -> dict[str, Ints]:
        """By covariate, the position on its grid of its value in each combination."""
        return {n: nearest(self.grids[n], values)[0] for n, values in self.combinations.items()}

    def part(self, states: Ints, names: Sequence[str]) -> Ints:
        """The flat position of states among the combinations of some adjacent variables.

        For one variable, that is the position on its grid.
        """
        if len(names) == 1 and names[0] in self.covariates:
            return self._levels[names[0]][states // math.prod(self.shape[1:])]
        first, last = self.names.index(names[0]), self.names.index(names[-1]) + 1
        return states // math.prod(self.shape[last:]) % math.prod(self.shape[first:last])

    def flat(self, positions: Mapping[str, Ints]) -> Ints:
        """Flat states from each variable's position on its grid. -1 for an unknown combination."""
        flat = np.zeros((), np.int64)
        if self.covariates:
            own = np.broadcast_arrays(*(positions[name] for name in self.covariates))
            known = pd.MultiIndex.from_arrays(list(self._levels.values()))
            flat = known.get_indexer(pd.MultiIndex.from_arrays([x.ravel() for x in own]))
            flat = flat.reshape(own[0].shape)
        for name in self.names[len(self.covariates) :]:
            flat = flat * self.grids[name].size + positions[name]
        return np.maximum(flat, -1)

    def locate(
        self, values: Mapping[str, ArrayLike], what: str, off_grid: Sequence[str] = ()
    ) -> Ints:
        """Flat states from values by state variable. Those in `off_grid` take the nearest."""
        for name in values:
            if name not in self.names:
                raise ModelError(f"In {what}: {unknown('state variable', name, self.names)}")
        positions = {}
        for name, grid in self.grids.items():
            given = values.get(name, self._columns[name][0])
            positions[name], found = nearest(grid, given)
            if name not in off_grid and not found.all():
                value = np.asarray(given)[~found].flat[0]
                raise ModelError(
                    f"In {what}: {name} = {value} is not on its grid, {self.range_of(name)}."
                )
        flat = self.flat(positions)
        if (flat < 0).any():
            raise ModelError(f"In {what}: the model has no such {' and '.join(self.covariates)}.")
        return flat

    def range_of(self, name: str) -> str:
        grid = [str(value) for value in self.grids[name]]
        return ", ".join(grid if len(grid) <= 8 else [*grid[:3], "...", grid[-1]])

    def describe(self, state: int, names: Sequence[str] | None = None) -> str:
        """A flat state, or a flat combination of some variables, in words."""
        if names:
            state *= math.prod(self.shape[self.names.index(names[-1]) + 1 :])
        shown = names or self.stated_names
        return ", ".join(f"{n} = {self.grids[n][self.part(np.array(state), [n])]}" for n in shown)


def _clock(states: Mapping[str, GridValues]) -> str | None:
    clocks = [name for name, grid in states.items() if isinstance(grid, Clock)]
    if len(clocks) > 1:
        raise ModelError(
            f"{' and '.join(clocks)} are both clocks, and a problem ends only once. Keep one, and "
            "give the other a plain grid with ddc.Ageing()."
        )
    return clocks[0] if clocks else None
