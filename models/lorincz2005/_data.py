"""The market's table as arrays by (sale, period, region, format), and step 1 on them."""

from __future__ import annotations

from typing import TYPE_CHECKING, Any

import numpy as np
import pandas as pd

import bayesddc as ddc

from ._within import Floats, WithinLogit, within_logit

if TYPE_CHECKING:
    from ._model import Server

SALES = ("new", "upgrade")
NAMED = (
    "period",
    "quarter",
    "year",
    "date",
    "region",
    "format",
    "firm",
    "product",
    "sale",
    "price",
)
MIN_PERIODS, PRICE_POINTS, WEAK = 6, 8, 10


def _labels(table: ddc.Table, column: str, stated: Any, default: str) -> tuple[Any, list[str]]:
    if column not in table and column != "format":
        return np.zeros(len(table), int), [default]
    labels = list(stated or map(str, table.codes(column)[1]))
    return table.positions(column, labels), labels


def _measures(table: ddc.Table, column: str) -> bool:
    """Whether a column holds any numbers, and is no id."""
    if column.lower().split("_")[-1] in ("id", "ids") or not table.filled(column).any():
        return False
    values = pd.Series(table.select(table.filled(column)).codes(column)[1])
    return bool(pd.to_numeric(values, errors="coerce").notna().any())


def columns(model: Server, table: ddc.Table) -> tuple[list[str], list[str]]:
    """The characteristics and the supplied instruments. By default, columns are told by name."""
    others = [
        name for name in table.columns if name.lower() not in (*NAMED, "units", "market_size")
    ]
    instruments = model.instruments
    if instruments is None:
        instruments = [name for name in others if name.lower().startswith("instrument")]
    characteristics = model.characteristics
    if characteristics is None:
        characteristics = [
            name for name in others if name not in instruments and _measures(table, name)
        ]
    return list(characteristics), list(instruments)


class Market:
    """`inclusive` is centred within each series, and NaN where a format sold nothing.

    `units` is NaN where it was not on offer. `errors` has the covariance of each series' cells.
    """

    def __init__(self, model: Server, table: ddc.Table) -> None:
        self.table, self.by_product = table, "inclusive_value" not in table
        sale = table.positions("sale", SALES) if "sale" in table else np.zeros(len(table), int)
        if sale.all():
            raise ddc.DataError("The data has upgrades only. Add the new sales.")
        self.sales = list(SALES[: sale.max() + 1])
        region, self.regions = _labels(table, "region", model.regions, "all")
        format_, self.formats = _labels(table, "format", model.formats, "")
        self.first, period = table.period.min(), table.period - table.period.min()
        seen = np.unique(period * len(self.regions) + region)
        if seen.size < (period.max() + 1) * len(self.regions):
            t, r = divmod(int(np.setdiff1d(np.arange(seen.size + 1), seen)[0]), len(self.regions))
            raise ddc.DataError(f"{self.place(t, r)} has no rows. Each region needs every period.")
        if period.max() + 1 < MIN_PERIODS:
            raise ddc.DataError(f"The data needs {MIN_PERIODS} periods or more, for the VAR.")
        self.axis = table.period_axis(self.first + np.arange(period.max() + 1))
        self.shape = (len(self.sales), self.axis.size, len(self.regions), len(self.formats))
        self.cell = np.ravel_multi_index((sale, period, region, format_), self.shape)
        self.units = np.full(self.shape, np.nan)
        if self.by_product or "units" in table:
            self._read_sales(period * len(self.regions) + region)
        self.inclusive = np.full(self.shape, np.nan)
        self.errors: dict[tuple[int, int], Floats] = {}
        self.logits: dict[tuple[int, int], WithinLogit] = {}
        self.prices = np.zeros((self.shape[0], self.shape[3], PRICE_POINTS))
        for s, g in np.ndindex(self.shape[0], self.shape[3]):
            rows = (sale == s) & (format_ == g)
            if rows.any() and (not self.by_product or np.nansum(self.units[s, ..., g])):
                self._read_series(model, s, g, table.select(rows), self.cell[rows])
            elif not s:
                raise ddc.DataError(
                    f"The format {self.formats[g]} has no new sales. Drop its rows."
                )
        self.present = ~np.isnan(self.inclusive).all((1, 2))  # (sale, format)

    def place(self, t: int, r: int) -> str:
        return f"Quarter {self.table.period_label(self.first + t)}, region {self.regions[r]}"

    def _read_sales(self, market: Any) -> None:
        table, units = self.table, self.table.numbers("units")
        table.require(units >= 0, "units is negative. Correct it.")
        self.units.flat[self.cell] = np.bincount(self.cell, units)[self.cell]
        table.numbers("market_size", missing=True)
        size = table.per("market_size", market, market.max() + 1)
        table.require(size[market] > 0, "this region and quarter need a positive market_size.")
        self.size = size.reshape(self.shape[1:3])

    def _read_series(self, model: Server, s: int, g: int, rows: ddc.Table, cell: Any) -> None:
        name = f"{self.formats[g]}, {SALES[s]} sales"
        if self.by_product:
            characteristics, instruments = columns(model, rows)
            units, price = rows.numbers("units"), rows.numbers("price")
            own, supplied = (
                np.reshape([*map(rows.numbers, names)], (-1, len(rows))).T
                for names in (characteristics, instruments)
            )
            firm = None if instruments else rows.codes("firm")[0]
            every = pd.DataFrame(np.column_stack([cell, price, units, own]))
            if "product" in rows:
                every = pd.DataFrame({"cell": cell, "id": rows.codes("product")[0], "firm": firm})
            rows.require(
                ~every.duplicated().to_numpy() | (units == 0),
                "this product has two rows. Keep one.",
            )
            try:
                logit = within_logit(
                    units,
                    price,
                    own,
                    cell,
                    firm=firm,
                    instruments=supplied if instruments else None,
                )
            except ddc.DataError as error:
                raise ddc.DataError(f"In step 1 for {name}: {error}") from None
            if not logit.first_stage_f >= WEAK:
                self.table.warn(
                    f"The instruments are weak for {name}: F is {logit.first_stage_f:.1f}. Its "
                    "estimates may be biased. Supply stronger ones."
                )
            self.logits[s, g], cell = logit, np.unique(cell[units > 0])
            values, covariance = logit.inclusive_values, logit.inclusive_covariance
            marks = (np.arange(PRICE_POINTS) + 0.5) / PRICE_POINTS
            self.prices[s, g] = np.quantile(price, marks, weights=units, method="inverted_cdf")
        else:
            rows.require(np.bincount(cell)[cell] == 1, "this format has two rows. Keep one.")
            order = np.argsort(cell)
            se = rows.numbers("inclusive_se") if "inclusive_se" in rows else np.zeros(len(rows))
            values, covariance = rows.numbers("inclusive_value")[order], np.diag(se[order] ** 2)
            cell = cell[order]
        centring = np.eye(cell.size) - 1 / cell.size
        self.inclusive.flat[cell] = centring @ values
        self.errors[s, g] = centring @ covariance @ centring

    def aggregates(self) -> Floats:
        """(region, period, sale): the mean over formats, allowing for those that are absent."""
        present, offsets = self.present[:, None, None], np.zeros_like(self.inclusive[:, :1, :1])
        seen = ~np.isnan(self.inclusive)
        values = np.nan_to_num(self.inclusive)
        for _ in range(200):
            mean = ((values - offsets) * seen).sum(3, keepdims=True) / seen.sum(
                3, keepdims=True
            ).clip(1)
            offsets = ((values - mean) * seen).sum((1, 2), keepdims=True) / seen.sum(
                (1, 2), keepdims=True
            ).clip(1)
            offsets = (
                offsets - offsets.sum(3, keepdims=True) / present.sum(3, keepdims=True)
            ) * present
        return mean[..., 0].transpose(2, 1, 0)

    def opening_shares(self) -> Floats:
        """(region, format): shares of all new sales, among the formats on offer from the start."""
        totals = np.nansum(self.units[0], 0) * ~np.isnan(self.units[0, 0])
        return totals / totals.sum(1, keepdims=True).clip(1e-300)

    def check_bases(self, q: float, initial: Any) -> Any:
        """Refuse sales that the market has no room for. Returns the cells that can be predicted."""
        base, usable = self.opening_shares() * np.reshape(initial, (-1, 1)), ~np.isnan(self.units)
        for t, size in enumerate(self.size):
            base = (1 - q) * base
            usable[1:, t] &= base > 0
            base = base + np.nan_to_num(self.units[0, t])
            for r in np.flatnonzero(base.sum(1) >= size)[:1]:
                raise ddc.DataError(
                    f"{self.place(t, int(r))}: the installed base reaches {base[r].sum():,.0f}, "
                    f"above the market_size of {size[r]:,.0f}. Correct the size, or set a lower "
                    "initial_base or a higher q."
                )
        if lost := np.nansum(self.units[~usable]):
            self.table.warn(
                f"{lost:,.0f} upgrades came before their format had owners, and were left out."
            )
        return usable
