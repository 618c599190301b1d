"""The market's observed series, each at its own frequency."""

from __future__ import annotations

from collections.abc import Callable, Sequence
from dataclasses import dataclass

import numpy as np
import pandas as pd

import bayesddc as ddc

from .._arrays import Floats, Ints
from ._households import Households, households
from ._products import Owned, Products, positions

COLUMNS = {
    "sales": "sales",
    "replacement_share": "replacement_share",
    "penetration": "penetration",
    "ownership": "owned_share",
    "households": "household",
}
ROUNDING = 0.02  # by which published shares may miss a total of one


@dataclass(frozen=True)
class Series:
    """`observed` has a row for each of `month`, and the table's `rows` fill its `cells`."""

    month: Ints
    observed: Floats
    rows: Ints
    cells: Ints | tuple[Ints, Ints]
    window: Floats | None = None  # (rows, months): the months that each row covers
    size: Floats | None = None
    members: Floats | None = None  # (rows, categories, owned products)


def _share(rows: ddc.Table, column: str, strict: bool = False) -> Floats:
    values = rows.numbers(column)
    rows.require(
        (values > 0) & (values < 1) if strict else (values >= 0) & (values <= 1),
        lambda i: f"{column} is {values[i]:g}, but a share must be between 0 and 1.",
    )
    return values


def _waves(rows: ddc.Table, products: Products) -> tuple[Ints, Ints]:
    return np.unique(rows.period - products.first, return_inverse=True)


def _windows(rows: ddc.Table, products: Products, column: str) -> Floats:
    month, wave = _waves(rows, products)
    length = rows.per("months", wave, month.size)
    lone = ~np.isin(month - 1, month) & ~np.isin(month + 1, month)
    rows.require(
        ~np.isnan(length[wave]) | (month.size == 1 or not lone.all()),
        f"{column} is not given monthly. Give the months that each covers in a column months.",
    )
    for t in month[lone & np.isnan(length)][:1]:
        rows.warn(
            f"Month {rows.period_label(products.first + t)}: {column} stands alone, and is taken "
            "to cover one month. Give the months that each figure covers in a column months."
        )
    length = np.nan_to_num(length, nan=1)
    rows.require(
        ((length >= 1) & (length % 1 == 0) & (length <= np.diff(month, prepend=-1)))[wave],
        lambda i: (
            f"{column} covers {length[wave[i]]:g} months, which overlap its figure before or start "
            "before the prices. A figure goes in the last month that it covers."
        ),
    )
    long = np.isin(length, (3, 6, 12))
    dated = isinstance(rows.period_label(products.first), str)
    if dated and long.any() and not ((products.first + month) % length)[long].any():
        rows.warn(
            f"{column} is dated at the starts of quarters or years, but each figure is taken to "
            "end in its month. Unless that is so, date it by its last month, or as in 2001Q1."
        )
    back = month[:, None] - np.arange(products.axis.size)
    return ((back >= 0) & (back < length[:, None])).astype(float)


def market_size(table: ddc.Table, products: Products) -> Floats:
    """By month: as given, and linear between the months that have it."""
    table.numbers("market_size", missing=True)
    month = table.period - products.first
    size = table.per("market_size", month, products.axis.size)
    table.require(~(size[month] <= 0), "market_size must be positive.")
    if np.isnan(size).all():
        raise ddc.DataError("market_size is empty. Give the number of households.")
    return pd.Series(size).interpolate(limit_direction="both").to_numpy()


def sales(table: ddc.Table, products: Products, size: Floats) -> Series:
    rows = table.select(table.filled("sales"))
    (month, wave), n = _waves(rows, products), len(products.names)
    cells = wave, positions(rows, products.names)
    observed = rows.per("sales", wave * n + cells[1], month.size * n).reshape(-1, n)
    window = _windows(rows, products, "sales")
    total, most = np.nansum(observed, 1), window @ size
    rows.require(observed[cells] >= 0, "sales is negative. Correct it.")
    rows.require(
        (total <= most)[wave],
        lambda i: (
            f"sales total {total[wave[i]]:,.0f}, but market_size allows {most[wave[i]]:,.0f}. "
            "Count both in single units."
        ),
    )
    rows.require(observed[cells] % 1 == 0, "sales is not a whole number. Count it in single units.")
    return Series(month, observed, rows.rows, cells, window)


def replacement_share(table: ddc.Table, products: Products) -> Series:
    rows = table.select(table.filled("replacement_share"))
    _share(rows, "replacement_share", strict=True)
    month, wave = _waves(rows, products)
    observed = rows.per("replacement_share", wave, month.size)
    return Series(month, observed, rows.rows, wave, _windows(rows, products, "replacement_share"))


def _sample_sizes(rows: ddc.Table, wave: Ints) -> Floats:
    size = rows.per("sample_size", wave, wave.max() + 1)
    rows.require(size[wave] >= 1, "this survey needs its sample_size, the number who were asked.")
    return size


def penetration(table: ddc.Table, products: Products) -> Series:
    rows = table.select(table.filled("penetration"))
    _share(rows, "penetration")
    month, wave = _waves(rows, products)
    observed = rows.per("penetration", wave, month.size)[:, None]
    return Series(month, observed, rows.rows, (wave, 0 * wave), size=_sample_sizes(rows, wave))


def ownership(table: ddc.Table, products: Products, owned: Owned) -> Series:
    rows, firm, quality = table.select(table.filled("owned_share")), owned.firm, owned.stated
    (month, wave), share = _waves(rows, products), _share(rows, "owned_share")
    low, high = (
        np.nan_to_num(rows.per(name, np.arange(len(rows)), len(rows)), nan=end)
        for name, end in [("quality_from", -np.inf), ("quality_to", np.inf)]
    )
    maker, named = np.full(len(rows), -1), rows.filled("firm")
    if named.any():
        maker[named] = rows.select(named).positions("firm", products.firms)
    rows.require(
        ~rows.filled("product") | (named & (np.bincount(products.firm)[maker] == 1)),
        "owned_share cannot be by product, since a product's quality moves on. Give it on a row of "
        "its own, with quality_from and quality_to.",
    )
    cells = (
        wave,
        pd.DataFrame({"w": wave, "m": maker, "q": low})
        .sort_values(["m", "q"])
        .groupby("w")
        .cumcount()
        .sort_index()
        .to_numpy(),
    )
    exists = (owned.since <= month[:, None] + 1) & (np.arange(firm.size) > 0)
    inside = (quality >= low[:, None] - 1e-9) & (quality < high[:, None] - 1e-9)
    inside &= ((firm == maker[:, None]) | ~named[:, None]) & exists[wave]
    members = np.zeros((month.size, cells[1].max() + 1, firm.size))
    observed = np.full(members.shape[:2], np.nan)
    members[cells], observed[cells] = inside, share
    total, covered = np.nansum(observed, 1), members.sum(1)
    whole = (covered == exists).all(1)
    rows.require((covered <= 1).all(1)[wave], "this month's ownership bins overlap. Correct them.")
    rows.require(
        inside.any(1) | (share == 0),
        "no product of this firm and quality has been sold yet. Check the bin, or merge it.",
    )
    rows.require(
        ((total <= 1 + ROUNDING) & (~whole | (total >= 1 - ROUNDING)))[wave],
        lambda i: f"this month's owned_share sums to {total[wave[i]]:g}. Give shares among owners.",
    )
    observed /= np.where(whole, total, np.maximum(total, 1))[:, None]
    return Series(
        month, observed, rows.rows, cells, size=_sample_sizes(rows, wave), members=members
    )


def read(
    table: ddc.Table, products: Products, owned: Owned, size: Floats, names: Sequence[str]
) -> dict[str, Series | Households]:
    readers: dict[str, Callable[[], Series | Households]] = {
        "sales": lambda: sales(table, products, size),
        "replacement_share": lambda: replacement_share(table, products),
        "penetration": lambda: penetration(table, products),
        "ownership": lambda: ownership(table, products, owned),
        "households": lambda: households(table, products, owned),
    }
    for name in names:
        if not table.filled(COLUMNS[name]).any():
            raise ddc.DataError(f"The series {name} needs figures in a column {COLUMNS[name]}.")
    return {name: readers[name]() for name in names}
