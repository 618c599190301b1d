"""Refusing data whose periods are not of the length that a model's parameters and results have."""

from __future__ import annotations

import re
from collections.abc import Mapping
from dataclasses import dataclass
from typing import Self

import numpy as np
import pandas as pd

import bayesddc as ddc

FIRST_YEAR, LAST_YEAR = 1800, 2200
# How many periods a year has, by the name of the column that counts them.
NAMED = {"year": 1, "years": 1, "yr": 1, "fiscalyear": 1, "quarter": 4, "quarters": 4, "qtr": 4}
LENGTHS: dict[float, str] = {1: "year", 4: "quarter", 12: "month"}


@dataclass(frozen=True)
class Calendar:
    """How a model counts time."""

    model_name: str
    period_name: str
    periods_per_year: int | None

    @classmethod
    def of(cls, model: ddc.Model) -> Self:
        return cls(type(model).__name__, model.period_name, model.periods_per_year)


def _key(name: object) -> str:
    return re.sub(r"[\W_]", "", str(name)).casefold()


def _refusal(calendar: Calendar, finding: str, remedy: str | None = None) -> ddc.DataError:
    own = calendar.period_name
    remedy = remedy or (
        f"Give a row for each {own}. If these periods really are {own}s, write them as dates such "
        "as 2001-03, or number them 1, 2, 3, ... in a column period."
    )
    return ddc.DataError(
        f"{finding}, but a period of {calendar.model_name} is a {own}: its discount factor, "
        f"priors and results count in {own}s. {remedy}"
    )


def _is_longer(calendar: Calendar, column: object) -> bool:
    return _key(column) in NAMED and NAMED[_key(column)] < (calendar.periods_per_year or 0)


def _is_dated(table: ddc.Table) -> bool:
    return isinstance(table.period_label(table.period[0]), str)


def _table(calendar: Calendar, data: pd.DataFrame, remedy: str | None = None) -> ddc.Table:
    """The data's table. If only a column of longer periods could date it, the error says so."""
    try:
        return ddc.Table(data, calendar.period_name, calendar.periods_per_year)
    except ddc.DataError:
        names = [*data.columns, *data.index.names] if isinstance(data, pd.DataFrame) else []
        longer = [name for name in names if _is_longer(calendar, name)]
        if not longer or {"period", "date", "month", calendar.period_name} & set(map(_key, names)):
            raise
        finding = f"The data's periods are in the column {longer[-1]!r}"
        raise _refusal(calendar, finding, remedy) from None


def require_consecutive_dates(
    calendar: Calendar, data: pd.DataFrame, remedy: str | None = None
) -> ddc.Table:
    """Refuse dates that are all several of the model's periods apart, and a lone year column."""
    table = _table(calendar, data, remedy)
    periods = np.unique(table.period)
    step = int(np.gcd.reduce(np.diff(periods))) if periods.size > 2 else 1
    if step > 1 and _is_dated(table):
        axis = table.period_axis(periods[0] + np.array([0, step]))
        length = LENGTHS.get(round(float(1 / (axis[1] - axis[0])), 1))
        apart = f"a {length}" if length else f"{step} {calendar.period_name}s"
        first, second = map(table.period_label, periods[:2])
        raise _refusal(calendar, f"The dates are {apart} apart ({first}, {second}, ...)", remedy)
    return table


def require_short_periods(calendar: Calendar, data: pd.DataFrame) -> None:
    """Refuse years or quarters in a model of months."""
    if (calendar.periods_per_year or 1) == 1:
        return
    table = require_consecutive_dates(calendar, data)
    first, last = table.period.min(), table.period.max()
    if not _is_dated(table) and first >= FIRST_YEAR and last <= LAST_YEAR:
        raise _refusal(calendar, f"The periods, {first} to {last}, look like calendar years")


def require_short_mapping(
    calendar: Calendar, data: pd.DataFrame, columns: Mapping[str, str | int] | None
) -> None:
    """Refuse a column that counts years or quarters and was read as the period."""
    for name, yours in (columns or {}).items():
        is_period = _key(name) in ("period", "date", calendar.period_name)
        if is_period and _is_longer(calendar, yours) and not _is_dated(_table(calendar, data)):
            raise _refusal(calendar, f"The periods come from the column {yours!r}")


def require_years(calendar: Calendar, data: pd.DataFrame) -> None:
    """Refuse months or quarters in a model of years."""
    if calendar.periods_per_year == 1 and _is_dated(table := _table(calendar, data)):
        raise _refusal(
            calendar,
            f"The periods are parts of years, such as {table.period_label(table.period[0])}",
            "Give a row for each year, and no column month or quarter.",
        )
