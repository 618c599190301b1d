"""Choosing some groups of buses from a panel."""

from __future__ import annotations

import warnings
from collections.abc import Iterable
from typing import TypeAlias

import numpy as np
import pandas as pd

import bayesddc as ddc

from ._madison import MAIN_SAMPLE

Groups: TypeAlias = int | str | Iterable[int | str]


def listed(groups: Groups) -> list[int | str]:
    """The groups in a number, a label or any collection of them."""
    if isinstance(groups, Iterable) and not isinstance(groups, str):
        return list(groups)
    return [groups]


def _label(group: object) -> str:
    return str(group).strip().casefold().removesuffix(".0")


def _cannot_apply(groups: list[int | str], message: str) -> None:
    # Models in saved fits hold the main sample whether or not anyone chose it.
    if tuple(groups) != MAIN_SAMPLE:
        raise ddc.DataError(message)
    warnings.warn(message, ddc.FitWarning, stacklevel=4)


def chosen(data: pd.DataFrame, groups: Groups | None, *, reading: bool = False) -> pd.DataFrame:
    """The rows of some groups. When `reading`, each of them must be there."""
    if groups is None or not isinstance(data, pd.DataFrame):
        return data
    groups = listed(groups)
    names = ", ".join(map(str, groups))
    flat = data.index.to_frame(index=False).assign(**{str(n): c.array for n, c in data.items()})
    column = next((name for name in flat if str(name).strip().casefold() == "group"), None)
    if column is None:
        if reading or not data.attrs.get("simulated"):
            _cannot_apply(
                groups,
                f"groups is {names}, but the data has no column 'group' to choose by. Map one "
                "(--column group=NAME), or leave groups unset.",
            )
        return data
    codes, values = pd.factorize(flat[column], sort=False)
    if (codes < 0).any():
        raise ddc.DataError(
            f"Row {codes.argmin() + 1} of the data: group is missing. Fill it in, or drop the row."
        )
    present = [_label(value) for value in values]
    keep = np.isin(present, [_label(group) for group in groups])[codes]
    absent = [group for group in groups if _label(group) not in present]
    if absent and (reading or not keep.any()):
        message = (
            f"groups is {names}, but no row is in group {absent[0]}. The data's groups are "
            f"{', '.join(map(str, values[:20]))}."
        )
        if not keep.any():
            raise ddc.DataError(message)
        _cannot_apply(groups, message)
    if keep.all():
        return data
    part = data[keep].copy()
    note = f"groups is {names}, which keeps {len(part):,} of {len(data):,} rows."
    part.attrs["notes"] = [*data.attrs.get("notes", ()), note]
    return part
