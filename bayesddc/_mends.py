"""Coding mistakes in panels: recognising them, and putting them right when the user asks."""

from __future__ import annotations

from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass
from functools import partial
from typing import TYPE_CHECKING, Any

import numpy as np
import pandas as pd

from bayesddc._errors import BayesDDCError, DataError, unknown
from bayesddc._panel import Panel, on_complete_rows

if TYPE_CHECKING:
    from bayesddc._model import Model

MAX_ROWS_TO_RETRY = 2_000_000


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
    """

    mistake: str
    change: str
    apply: Callable[[Panel], Mapping[str, Any]]


def common(model: Model) -> dict[str, Mend]:
    labels, grids = np.array(model._space.actions, dtype=object), model._space.grids

    def earlier(panel: Panel) -> dict[str, Any]:
        names = np.array(list(dict.fromkeys([*labels, *model._space.kinds])), dtype=object)
        action = panel.actions(list(names))
        usual = np.bincount(action).argmax()
        return {"action": names[np.where(np.roll(panel.follows, -1), np.roll(action, -1), usual)]}

    def from_zero(panel: Panel) -> dict[str, Any]:
        counted = [n for n, grid in grids.items() if np.array_equal(grid, np.arange(grid.size))]
        columns = {name: panel.numbers(name) for name in counted if name in panel}
        return {name: values - 1 for name, values in columns.items() if values.min() >= 1}

    mends = {
        "late-action": Mend(
            "each action is recorded one row late",
            "Each action moves to the row before. A last row gets the commonest action.",
            earlier,
        ),
        "states-from-one": Mend(
            "states are counted from 1", "1 is taken from each state.", from_zero
        ),
    }
    if labels.size == 2:
        mends["swapped-codes"] = Mend(
            f"the codes are swapped, so that 1 means {labels[0]}",
            "The two actions change places.",
            lambda panel: {"action": labels[1 - panel.actions(list(labels))]},
        )
    return mends


def _applied(mend: Mend, panel: Panel) -> tuple[Panel, Mapping[str, Any]]:
    return panel, mend.apply(panel)


def mended(model: Model, data: pd.DataFrame, names: str | Sequence[str]) -> pd.DataFrame:
    for name in [names] if isinstance(names, str) else names:
        mends = model.mends()
        if name not in mends:
            raise DataError(unknown("mend", name, mends) if mends else "This model has no mends.")
        mend, notes = mends[name], data.attrs.get("notes", [])
        panel, columns = on_complete_rows(model._panel(data), partial(_applied, mend))
        data = panel._data.copy()
        for column, values in columns.items():
            target, values = panel._find(column), np.asarray(values)
            whole = data[target].to_numpy(object, copy=True)
            whole[panel.rows] = values
            data[target] = pd.Series(whole, data.index).infer_objects()
        data.attrs["notes"] = [*notes, f"Mended ({name}): {mend.change}"]
    return data


def explained(model: Model, data: pd.DataFrame, error: DataError) -> DataError:
    """The error, with the mend that it names or that makes the data acceptable."""

    def works(name: str) -> bool:
        try:
            model._observe_as_given(mended(model, data, name))
        except BayesDDCError:
            return False
        return True

    mends, name = model.mends(), error.mend
    if name is None and len(data) <= MAX_ROWS_TO_RETRY:
        name = next(filter(works, mends), None)
    if name is None or name not in mends:
        return error
    return DataError(
        f"{error} It looks as if {mends[name].mistake}. If so, read the data with "
        f'model.read(..., mend="{name}"), or add --mend {name}.',
        mend=name,
    )
