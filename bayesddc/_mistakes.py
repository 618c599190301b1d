"""The coding mistakes that any model's panel can have, and the signs of each."""

from __future__ import annotations

from collections.abc import Callable, Mapping, Sequence
from contextlib import suppress
from dataclasses import dataclass
from functools import partial
from typing import TYPE_CHECKING, Any

import numpy as np
import pandas as pd
from numpy.typing import ArrayLike, NDArray

from bayesddc._errors import BayesDDCError, DataError
from bayesddc._laws import Ageing, Fixed
from bayesddc._panel import AfterExit, Panel
from bayesddc._problem import TERMINAL
from bayesddc._space import nearest

if TYPE_CHECKING:
    from bayesddc._model import Model

USUAL = 0.85  # an action this common may stand in for one that was not recorded
CHANCE = 1e-3  # a pattern less likely than this is taken as proof


@dataclass(frozen=True)
class Mend:
    """A coding mistake that `read(..., mend=name)` puts right.

    Parameters
    ----------
    mistake
        What is wrong, to follow "It looks as if".
    change
        What the mend does to the data, as a sentence.
    apply
        From the panel to the columns that change, in the panel's order.
    drops
        From the panel to a mask of the rows to leave out.
    against
        From the panel to a clause that says why it does not have this mistake, or None if it may.
        Given a clause, the mend is refused and is never advised.
    """

    mistake: str
    change: str
    apply: Callable[[Panel], Mapping[str, Any]]
    drops: Callable[[Panel], ArrayLike] | None = None
    against: Callable[[Panel], str | None] | None = None


class Misfit(DataError):
    """Why a mend does not fit the data, as a clause, and the mends that do."""

    def __init__(self, reason: str, instead: Sequence[str] = ()) -> None:
        super().__init__(reason)
        self.instead = instead


def action_names(model: Model) -> NDArray[Any]:
    return np.array(list(dict.fromkeys([*model._space.actions, *model._space.kinds])), object)


def _earlier(model: Model, panel: Panel) -> dict[str, Any]:
    names = action_names(model)
    action = panel.actions(list(names))
    usual = np.bincount(action).argmax()
    return {"action": names[np.where(np.roll(panel.follows, -1), np.roll(action, -1), usual)]}


def _without_action(model: Model, panel: Panel) -> NDArray[np.bool_]:
    """The rows whose action is on no later row, and cannot be taken to be the usual one."""
    action, is_last = panel.actions(list(action_names(model))), ~np.roll(panel.follows, -1)
    if np.bincount(action).max() < USUAL * len(panel):
        return is_last
    table = model._space.table
    exits = np.flatnonzero((table == TERMINAL).any(0) & (table < 0).all(0))
    return is_last & np.isin(action, exits)


def _positions(model: Model, panel: Panel, name: str) -> NDArray[np.int64]:
    grid = model._space.grids[name]
    if grid.dtype.kind not in "iuf":
        return panel.positions(name, grid)
    return nearest(grid, panel.numbers(name))[0]


def _set_by_actions(model: Model) -> list[str]:
    actions = model._space._actions.values()
    return [name for name in model._space.names if any(name in a.sets for a in actions)]


def _steady(model: Model) -> dict[str, int]:
    """The variables that actions set and chance does not move, with their rise in a period."""
    blocks = [block for block in model._statement.blocks if len(block.names) == 1]
    laws = {block.name: block.law for block in blocks}
    return {
        name: int(isinstance(laws[name], Ageing))
        for name in _set_by_actions(model)
        if isinstance(laws.get(name), Fixed | Ageing)
    }


def _always_reset(model: Model, panel: Panel, name: str) -> bool:
    """Whether a column has the value that its row's action sets, more often than chance allows."""
    grid, action = model._space.grids[name], panel.actions(list(action_names(model)))
    is_numeric = grid.dtype.kind in "iuf"
    values = panel.numbers(name, missing=True) if is_numeric else grid[panel.positions(name, grid)]
    known = ~pd.isna(values)
    resets = np.zeros(len(panel), bool)
    for code, own in enumerate(model._space._actions.values()):
        if name in own.sets and np.ndim(own.sets[name]) == 0:
            rows = known & (action == code)
            if (values[rows] != own.sets[name]).any():
                return False
            resets |= rows
    others = panel.follows & known & ~resets
    stays = np.mean((values == panel.previous(values))[others]) if others.any() else 1
    return bool(stays ** resets.sum() < CHANCE)


def reset_early(model: Model, panel: Panel) -> str | None:
    """Says so if a variable that moves by chance always has the value that its row's action sets.

    Were the action merely late, the variable would sometimes have moved on from that value.
    """
    for name in _set_by_actions(model):
        with suppress(BayesDDCError):  # the model's `observe` may make the state from other figures
            if name in panel and _always_reset(model, panel, name) and name not in _steady(model):
                return (
                    f"{name} already has its new value on every row whose action sets it, so it "
                    f"seems to be recorded after the action. Give {name} as it was when the "
                    "action was chosen"
                )
    return None


def _before_action(model: Model, panel: Panel) -> dict[str, Any]:
    columns = {}
    for name, rise in _steady(model).items():
        if name in panel:
            grid = model._space.grids[name]
            position = panel.previous(_positions(model, panel, name)) + rise
            columns[name] = grid[np.minimum(position, grid.size - 1)]
    return columns


def _not_after_action(model: Model, panel: Panel) -> str | None:
    if any(name in panel for name in _steady(model)):
        return None
    return "no column is a state that only actions move, so its earlier value cannot be recovered"


def _from_zero(model: Model, panel: Panel) -> dict[str, Any]:
    grids = model._space.grids
    counted = [n for n, grid in grids.items() if np.array_equal(grid, np.arange(grid.size))]
    columns = {name: panel.numbers(name) for name in counted if name in panel}
    return {name: values - 1 for name, values in columns.items() if values.min() >= 1}


def _after_exit(model: Model, panel: Panel) -> NDArray[np.bool_]:
    """Only the model can say which rows end a history, so this asks it."""
    try:
        model._observe_as_given(panel._data)
    except AfterExit as error:
        return np.isin(panel.rows, error.positions)
    return np.zeros(len(panel), bool)


def common(model: Model) -> dict[str, Mend]:
    labels = np.array(model._space.actions, dtype=object)
    mends = {
        "late-action": Mend(
            "each action is recorded one row late",
            "Each action moves to the row before. A last row gets the usual action, if there is "
            "one.",
            partial(_earlier, model),
            drops=partial(_without_action, model),
            against=partial(reset_early, model),
        ),
        "states-from-one": Mend(
            "states are counted from 1", "1 is taken from each state.", partial(_from_zero, model)
        ),
    }
    if labels.size == 2:
        mends["swapped-codes"] = Mend(
            f"the codes are swapped, so that 1 means {labels[0]}",
            "The two actions change places.",
            lambda panel: {"action": labels[1 - panel.actions(list(labels))]},
        )
    if moved := _set_by_actions(model):
        mends["state-after-action"] = Mend(
            f"each row has {' and '.join(moved)} as its own action left it",
            "The states that actions set come from the row before.",
            partial(_before_action, model),
            drops=lambda panel: ~panel.follows,
            against=partial(_not_after_action, model),
        )
    if (model._space.table == TERMINAL).any():
        mends["rows-after-exit"] = Mend(
            "some histories go on after their end",
            "The rows after an exit are dropped.",
            lambda panel: {},
            drops=partial(_after_exit, model),
        )
    return mends
