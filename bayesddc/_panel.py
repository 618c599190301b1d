"""A panel in order of unit and period, with errors that say where a value is."""

from __future__ import annotations

from collections.abc import Callable, Sequence
from typing import Any

import numpy as np
import pandas as pd
from numpy.typing import ArrayLike, NDArray

from bayesddc._errors import DataError, unknown


class Panel:
    """The user's data, as a model's `observe` sees it. Rows are sorted by unit, then period.

    Attributes
    ----------
    unit
        Each row's unit, numbered from 0.
    period
        Each row's period.
    follows
        Whether the row before is the same unit, one period earlier.
    """

    def __init__(
        self, data: pd.DataFrame, unit_name: str = "unit", period_name: str = "period"
    ) -> None:
        if not isinstance(data, pd.DataFrame):
            raise DataError(
                f"The data must be a pandas DataFrame, not {type(data).__name__}. "
                "To read a file, use model.read(path)."
            )
        if data.empty:
            raise DataError("The data has no rows.")
        if data.columns.has_duplicates:
            name = data.columns[data.columns.duplicated()][0]
            raise DataError(f"The data has two columns named {name!r}. Rename or drop one.")
        self._data = data
        self._words = unit_name, period_name
        self._order: Any = slice(None)
        self._sorted = False
        self.require(self._series("unit").notna(), "the unit is missing.")
        unit, self._labels = pd.factorize(self._series("unit"))
        period = self.integers("period")
        step = np.diff(unit)
        if not np.all((step > 0) | ((step == 0) & (np.diff(period) > 0))):
            span = int(period.max()) - int(period.min()) + 1
            self._order = (
                np.argsort(unit * span + (period - period.min()))
                if span * len(self._labels) < 2**62
                else np.lexsort((period, unit))
            )
        self.unit: NDArray[np.int64] = unit[self._order]
        self.period: NDArray[np.int64] = period[self._order]
        self._sorted = True
        self.is_first: NDArray[np.bool_] = np.append(True, np.diff(self.unit) != 0)
        elapsed = np.append(0, np.diff(self.period))
        self.require(
            self.is_first | (elapsed != 0),
            f"there is more than one row. Keep one row for each {unit_name} and {period_name}.",
        )
        self.follows: NDArray[np.bool_] = ~self.is_first & (elapsed == 1)

    def __len__(self) -> int:
        return len(self._data)

    def __contains__(self, column: str) -> bool:
        return column in self._data.columns

    def _series(self, column: str) -> pd.Series:
        if column not in self:
            present = ", ".join(map(repr, self._data.columns[:30]))
            raise DataError(
                f"The data has no column {column!r}. Its columns are {present}. Rename one, or on "
                f"the command line add --column {column}=NAME."
            )
        return self._data[column]

    def codes(self, column: str) -> tuple[NDArray[np.int64], list[Any]]:
        """A column as its distinct values, and each row's position among them."""
        codes, values = pd.factorize(self._series(column))
        codes = codes[self._order]
        self.require(codes >= 0, f"{column} is missing. Fill it in, or drop the row.")
        return codes, values.tolist()

    def numbers(self, column: str, *, missing: bool = False) -> NDArray[np.float64]:
        """A column of finite numbers, with NaN for empty cells if `missing` allows them."""
        series = self._series(column)
        if series.dtype.kind in "mM":
            raise DataError(f"Column {column!r} holds dates, but it must hold numbers.")
        values = pd.to_numeric(series, errors="coerce").to_numpy(np.float64, na_value=np.nan)
        values = values[self._order]
        if not np.isfinite(values).all():
            empty = series.isna().to_numpy()[self._order]
            self.require(
                np.isfinite(values) | empty,
                lambda i: f"{column} is {str(series.to_numpy()[self._order][i])!r}, not a number.",
            )
            self.require(missing | ~empty, f"{column} is missing. Fill it in, or drop the row.")
        return values

    def integers(self, column: str) -> NDArray[np.int64]:
        """A column of whole numbers."""
        values = self.numbers(column)
        self.require(
            (values == np.round(values)) & (abs(values) < 2**53),
            lambda i: f"{column} is {values[i]:g}, but it must be a whole number.",
        )
        return values.astype(np.int64)

    def actions(self, labels: Sequence[str]) -> NDArray[np.int64]:
        """Each row's action as a position in `labels`. The column may hold either."""
        codes, values = self.codes("action")
        known: dict[Any, int] = {}
        for code in range(len(labels)):
            known.update({code: code, str(code): code})
        known.update({label: code for code, label in enumerate(labels)})
        actions = np.array([known.get(value, -1) for value in values])[codes]
        self.require(
            actions >= 0,
            lambda i: (
                f"{unknown('action', values[codes[i]], labels)} Their codes, 0 to "
                f"{len(labels) - 1}, also work."
            ),
        )
        return actions

    @staticmethod
    def previous(values: NDArray[Any]) -> NDArray[Any]:
        """Each row's value from the row before. It means something only where `follows`."""
        return np.roll(values, 1, axis=0)

    def require(self, ok: ArrayLike, message: str | Callable[[int], str]) -> None:
        """Raise a DataError at the first row that is not `ok`. A function gets that row's index."""
        bad = np.flatnonzero(~np.asarray(ok))
        if bad.size:
            i = int(bad[0])
            text = message if isinstance(message, str) else message(i)
            others = f" ({bad.size - 1:,} more rows have this problem.)" if bad.size > 1 else ""
            raise DataError(f"{self._place(i)}: {text}{others}")

    def unit_label(self, row: int) -> Any:
        """A row's unit, as the data names it."""
        return self._labels[self.unit[row]]

    def period_label(self, row: Any) -> Any:
        """A row's period, as the data names it."""
        return self.period[row]

    def _place(self, i: int) -> str:
        if not self._sorted:
            return f"Row {i + 1} of the data"
        unit, period = self._words
        return f"{unit.capitalize()} {self.unit_label(i)}, {period} {self.period_label(i)}"

    def _in_given_order(self, values: NDArray[Any]) -> NDArray[Any]:
        result = np.empty_like(values)
        result[self._order] = values
        return result
