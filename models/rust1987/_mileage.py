"""A panel's mileage: its states and rises, and the coding mistakes that are common in it."""

from __future__ import annotations

from collections.abc import Mapping
from functools import partial
from typing import Any

import numpy as np
import pandas as pd
from numpy.typing import NDArray

import bayesddc as ddc

from ._madison import mileage_state

FALLS = (
    "the mileage falls, but the month before has no replacement. Put 'replace' on the last row of "
    "the old engine."
)
WORN = 5  # from this state up, a replacement must show as a fall
MIN_MOVES = 20


def _column(panel: ddc.Panel) -> str:
    return "state" if "state" in panel and "mileage" not in panel else "mileage"


def replaced(panel: ddc.Panel) -> NDArray[np.bool_]:
    return panel.actions(("keep", "replace")) == 1


def states(panel: ddc.Panel, n_states: int, bin_size: float) -> NDArray[np.int64]:
    name = _column(panel)
    values: NDArray[Any] = panel.integers(name) if name == "state" else panel.numbers(name)
    state = values if name == "state" else mileage_state(np.clip(values, 0, 1e15), bin_size)
    panel.require(values >= 0, lambda i: f"{name} is negative ({values[i]:,.0f}).")
    if "action" in panel:
        _check_coding(panel, name, values, state)
    panel.require(
        state < n_states,
        lambda i: (
            f"{name} {values[i]:,.0f} is beyond the grid of {n_states} states of {bin_size:,.6g} "
            f"miles. Set n_states to {state.max() + 1} or more (--set n_states={state.max() + 1})."
        ),
    )
    return state


def _check_coding(panel: ddc.Panel, name: str, values: Any, state: Any) -> None:
    flag, before = replaced(panel), panel.previous(state)
    was_new, falls = panel.follows & panel.previous(flag), panel.follows & (state < before)
    worn = was_new & (before >= WORN)
    if (worn & ~falls).sum() > worn.sum() / 2:
        mend = "swapped-codes" if flag.mean() > 0.5 else None if falls.any() else "odometer"
        panel.require(~worn | falls, f"the {name} does not fall after a replacement.", mend=mend)
    fell = panel.follows & (values < panel.previous(values))
    if (fell & flag & ~was_new).sum() > fell.sum() / 2:
        mend = "early-reset" if not values[fell & flag].any() else "late-action"
        panel.require(
            ~fell | was_new,
            f"the mileage falls, but the month before has no replacement. The {name} is already "
            "reset on the replacement's row (an early reset), where it must be the old engine's.",
            mend=mend,
        )
    if panel.follows.sum() >= MIN_MOVES and not state.any():
        panel.require(
            values < values.max(),
            f"the largest {name} is {values.max():g}, so all the data falls in one state.",
            mend="thousands" if name == "mileage" and values.any() else "",
        )
    if name == "state" and state.min() == 1:
        stays = np.mean((state == before)[panel.follows & ~was_new])
        panel.require(
            (state > 1) | ((1 - stays) ** was_new.sum() > 1e-3),
            f"the lowest state is 1, even after {was_new.sum()} replacements.",
            mend="states-from-one",
        )
        panel.warn(
            'No row has state 0. If states are counted from 1, use the mend "states-from-one".'
        )


def rises(panel: ddc.Panel, n_states: int, bin_size: float) -> NDArray[np.float64]:
    """The rise in the state that led to each row, or NaN if it is not known."""
    state, was_new = states(panel, n_states, bin_size), panel.previous(replaced(panel))
    rise = np.where(panel.follows, state - np.where(was_new, 0, panel.previous(state)), np.nan)
    panel.require(~(rise < 0), FALLS)
    if "increment" not in panel:
        return rise
    given = panel.numbers("increment", missing=True)
    excess = given - rise
    panel.require(
        np.isnan(excess) | (excess == 0) | (was_new & (excess == 1))
        | ((excess > 0) & (state == n_states - 1)),
        lambda i: f"increment is {given[i]:g}, but the state rose by {rise[i]:g} bins of "
        f"{bin_size:,.6g} miles. Drop the column, or give read_madison this bin_size.",
    )  # fmt: skip
    return np.where(np.isnan(given), rise, given)


def _before_reset(panel: ddc.Panel) -> dict[str, Any]:
    name, flag = _column(panel), replaced(panel)
    values = panel.numbers(name)
    before = panel.previous(values)
    usual = np.quantile((values - before)[panel.follows & ~flag], 0.5, method="lower")
    return {name: np.where(flag, np.where(panel.follows, before + usual, np.nan), values)}


def _since_replacement(panel: ddc.Panel) -> dict[str, Any]:
    name = _column(panel)
    values = panel.numbers(name)
    fitted = np.where(panel.previous(replaced(panel)), panel.previous(values), np.nan)
    return {name: values - pd.Series(np.where(panel.is_first, 0, fitted)).ffill().to_numpy()}


def _changed(name: str, factor: float, shift: float, panel: ddc.Panel) -> dict[str, Any]:
    return {name: panel.numbers(name) * factor + shift}


MENDS = {
    "early-reset": ddc.Mend(
        "the state is already reset on the replacement's row",
        "A replacement's row gets the mileage of the row before, plus the median monthly rise.",
        _before_reset,
    ),
    "odometer": ddc.Mend(
        "the mileage is an odometer that never resets",
        "The reading on the latest replacement's row is taken from each later one.",
        _since_replacement,
    ),
    "thousands": ddc.Mend(
        "the mileage is in thousands of miles",
        "The mileage is multiplied by 1,000.",
        partial(_changed, "mileage", 1000, 0),
    ),
    "states-from-one": ddc.Mend(
        "states are counted from 1",
        "1 is taken from each state.",
        partial(_changed, "state", 1, -1),
    ),
}


def layout(data: pd.DataFrame) -> Mapping[str, str | int]:
    """The columns of two files that courses pass round."""
    if {"bus_id", "period_id", "y_it", "x_it"} <= set(data.columns):
        return {"unit": "bus_id", "period": "period_id", "action": "y_it", "state": "x_it"}
    if data.shape[1] == 9 and not any(data.columns):
        last, now, change = (pd.to_numeric(data.iloc[:, i], errors="coerce") for i in (5, 6, 8))
        if ((now - last - change).abs() <= 20).mean() > 0.9:
            return {"unit": 1, "group": 2, "year": 3, "month": 4, "action": 5, "mileage": 7}
    return {}
