"""Periods in which a unit was not seen: in the gaps of its history, and before its first row."""

from __future__ import annotations

import numpy as np
import pytensor.tensor as pt
from pytensor.tensor import TensorVariable

from bayesddc._compile.graphs import held
from bayesddc._kernels.jit import Floats, Ints
from bayesddc._likelihood.routes import Journeys, Nodes, Routes
from bayesddc._likelihood.rows import Rows
from bayesddc._solver.problem import TERMINAL
from bayesddc._statement.conditional import base_laws
from bayesddc._statement.laws import Ageing, Fixed, Increments
from bayesddc._statement.spec import Spec
from bayesddc._statement.statement import Statement
from bayesddc._support.errors import ModelError


def _require_own_grids(rows: Rows, option: str) -> None:
    if rows.outside.names:
        raise ModelError(
            f"{option} does not work with a state that is shared, binned or continuous, as "
            f"{rows.outside.names[0]} is. Leave it out, or give that state a plain Chain."
        )


def can_exit(spec: Spec) -> bool:
    """Whether an action can end a history before a clock does."""
    space = spec.space
    states = np.flatnonzero((space.table == TERMINAL).any(1)) * (space.size // len(space.table))
    if space.clock:
        return bool((space.part(states, [space.clock]) < space.grids[space.clock].size - 1).any())
    return bool(states.size)


class Bridges:
    """The chance of each state after a gap, given the row before and that the unit stayed."""

    def __init__(self, rows: Rows, action: Ints, post: Ints) -> None:
        spec, panel, space = rows.spec, rows.panel, rows.spec.space
        _require_own_grids(rows, 'gaps="bridge"')
        if spec.classes.latent and can_exit(spec):
            raise ModelError(
                'gaps="bridge" does not work with latent types and exits together, since unseen '
                "exits would change the mix of types. Leave out one of them."
            )
        self.after_gap = ~panel.is_first & ~panel.follows
        later = np.flatnonzero(self.after_gap)
        keys = post[later - 1] * len(space.actions) + action[later - 1]
        starts, origin = np.unique(keys, return_inverse=True)
        start = Nodes(np.arange(starts.size), *np.divmod(starts, len(space.actions)))
        periods = np.diff(panel.period)[later - 1]
        self.routes = Routes(
            spec.statement,
            start,
            np.ones(starts.size),
            Journeys(origin, periods, rows.state[later]),
            chooses_first=False,
            given_survival=can_exit(spec),
        )
        self._journey = self.after_gap.cumsum() * self.after_gap  # from 1, and 0 for none
        panel.require(
            np.append(True, self.routes.is_possible)[self._journey],
            lambda i: (
                f"the model cannot move from {space.describe(rows.state[i - 1])} to "
                f"{space.describe(rows.state[i])} in {panel.period[i] - panel.period[i - 1]} "
                f"{spec.model.period_name}s. Check this row, and the action on the row before it."
            ),
        )

    def by_row(self, statement: Statement, table: TensorVariable, cells: Ints) -> TensorVariable:
        logs = pt.concatenate([np.zeros(1), self.routes.logs(statement, table, cells)])
        return logs[held(self._journey, "journeys")]


def _traits(spec: Spec) -> list[str]:
    """The variables that never change. All others must have a known start."""
    space, stated = spec.space, spec.plain.model.new_unit()
    found: list[str] = []
    moved = {name for action in space.stated_actions.values() for name in action.sets}
    for block in spec.statement.blocks:
        if isinstance(block.law, Fixed) and moved.isdisjoint(block.names):
            found += block.names
        elif not any(isinstance(law, Ageing | Increments) for law in base_laws(block.law)):
            for name in (name for name in block.names if name not in stated):
                raise ModelError(
                    f"since_new needs to know where {name} is in a new {spec.model.unit_name}. "
                    "Give it in new_unit(), as one value or an array of equally likely ones."
                )
    return found


def _when_new(rows: Rows) -> tuple[Nodes, Floats, Ints]:
    """The states and masses of new units with each set of traits, and each unit's set."""
    spec, space = rows.spec, rows.spec.space
    axes = [space.names.index(name) for name in _traits(spec)]
    index = np.unravel_index(rows.state[rows.panel.is_first], space.shape)
    own = np.ravel_multi_index([x * (k in axes) for k, x in enumerate(index)], space.shape)
    traits, origin = np.unique(own, return_inverse=True)
    others = spec.plain.new_units.reshape(space.shape).sum(tuple(axes), keepdims=True)
    states = np.add.outer(traits, np.ravel_multi_index(others.nonzero(), space.shape))
    owner = np.repeat(np.arange(traits.size), states.shape[1])
    mass = np.tile(others[others.nonzero()], traits.size)
    return Nodes(owner, states.ravel(), 0 * owner), mass, origin


class Origins:
    """The chance of each unit's first state, for a new unit that then chose as its type would."""

    def __init__(self, rows: Rows, column: str) -> None:
        spec, panel = rows.spec, rows.panel
        _require_own_grids(rows, "since_new")
        if not spec.classes.latent:
            raise ModelError("since_new only bears on latent types. Give n_types, or leave it out.")
        ages, unit = panel.numbers(column, missing=True), spec.model.unit_name
        panel.require(
            ~panel.is_first | ((ages >= 0) & (ages == np.round(ages))),
            lambda i: (
                f"{column} is {ages[i]:g}, but on a first row it must be the whole number of "
                f"{spec.model.period_name}s since the {unit} was new."
            ),
        )
        start, mass, origin = _when_new(rows)
        first = panel.is_first
        journeys = Journeys(origin, ages[first].astype(np.int64), rows.state[first])
        self.routes = Routes(spec.statement, start, mass, journeys, chooses_first=True)
        panel.require(
            ~first | self.routes.is_possible[panel.unit],
            lambda i: (
                f"a new {unit} cannot reach {spec.space.describe(rows.state[i])} in {ages[i]:g} "
                f"{spec.model.period_name}s. Check {column}, which is 0 when new, and new_unit()."
            ),
        )
