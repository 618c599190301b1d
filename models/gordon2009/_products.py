"""What is on sale in each month, and what can be owned."""

from __future__ import annotations

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

import bayesddc as ddc

from .._arrays import Floats, Ints

MIN_MONTHS = 12
OLD_QUALITIES = 10  # of each firm, for what is owned in the first month


def product_rows(table: ddc.Table) -> ddc.Table:
    table.numbers("price", missing=True)
    return table.select(table.filled("price") | table.filled("quality"))


def names_of(rows: ddc.Table) -> tuple[list[tuple[str, str]], Ints]:
    """The distinct pairs of firm and product, and each row's position among them."""
    (firm, firms), (product, products) = rows.codes("firm"), rows.codes("product")
    pairs, position = np.unique(np.column_stack([firm, product]), axis=0, return_inverse=True)
    return [(str(firms[f]), str(products[j])) for f, j in pairs], position.ravel()


def positions(rows: ddc.Table, products: Sequence[Sequence[str]], column: str = "product") -> Ints:
    """Each row's position among the products."""
    firms, tiers = ([*dict.fromkeys(part)] for part in zip(*products, strict=True))
    place = np.full((len(firms), len(tiers)), -1)
    for j, (firm, tier) in enumerate(products):
        place[firms.index(firm), tiers.index(tier)] = j
    found = place[rows.positions("firm", firms), rows.positions(column, tiers)]
    rows.require(found >= 0, "that firm has no such product with prices. Correct the row.")
    return found


class Owned(NamedTuple):
    """All that can be owned.

    The first is nothing, whose firm is one past the last. Then come older products, whose qualities
    go back five years at the market's rate of growth, and then those that are sold.
    """

    firm: Ints
    quality: Floats
    becomes: Ints  # what a purchase is, by month and product
    since: Ints  # the first month at whose start it can be owned
    stated: Floats  # its quality as the data gives it, before rounding to a rung


class Products:
    """`price` and `quality` are (months, products). Quality is on the ladder's rungs."""

    def __init__(
        self, table: ddc.Table, products: Sequence[tuple[str, str]] | None, step: float
    ) -> None:
        self.rows = rows = product_rows(table)
        self.names = list(products or names_of(rows)[0])
        self.labels = [" ".join(name) for name in self.names]
        self.firms = [*dict.fromkeys(firm for firm, _ in self.names)]
        self.firm = np.array([self.firms.index(firm) for firm, _ in self.names])
        self.first, self.last = int(rows.period.min()), int(rows.period.max())
        self.axis = table.period_axis(np.arange(self.first, self.last + 1))
        table.require(
            (table.period >= self.first) & (table.period <= self.last),
            f"prices run from {table.period_label(self.first)} to {table.period_label(self.last)}, "
            "so this row's month has none. Add them, or correct or drop the row.",
        )
        if not MIN_MONTHS <= self.axis.size <= len(rows):
            raise ddc.DataError(
                f"Prices are needed for each of {MIN_MONTHS} or more months in a row, but "
                f"{len(rows):,} rows span {self.axis.size:,} months. Check the periods."
            )
        self.cell = (rows.period - self.first, positions(rows, self.names))
        counts = np.zeros((self.axis.size, len(self.names)), int)
        np.add.at(counts, self.cell, 1)
        rows.require(counts[self.cell] == 1, "this product has two rows with prices. Keep one.")
        for t, j in np.argwhere(counts == 0)[:1]:
            raise ddc.DataError(
                f"Month {table.period_label(self.first + t)}: {self.labels[j]} has no price and "
                "quality. Every product needs them in every month."
            )
        rows.require(rows.numbers("price") > 0, "price must be positive.")
        self.price = self.column("price")
        self.quality = np.round(self.column("quality") / step) * step
        rows.require(
            (self.quality - self.quality.min() < 30)[self.cell],
            "quality is over 30 above the lowest. Give it as the log of the benchmark score.",
        )
        self.jumps = np.round(np.diff(self.quality, axis=0) / step).astype(int)

    def column(self, name: str) -> Floats:
        values = np.empty((self.axis.size, len(self.names)))
        values[self.cell] = self.rows.numbers(name)
        return values

    def require_ladder(self, most_rungs: float) -> None:
        falls = np.vstack([np.zeros((1, len(self.names)), bool), self.jumps < 0])
        self.rows.require(
            ~falls[self.cell],
            "quality falls, but on the ladder it only stays or rises. Give the running maximum, or "
            'set expectations="joint".',
        )
        rungs = self.jumps.sum(0) / (self.jumps > 0).sum(0).clip(1)
        for j in np.flatnonzero(rungs > most_rungs)[:1]:
            raise ddc.DataError(
                f"The quality of {self.labels[j]} rises by {rungs[j]:.0f} rungs at a time, but "
                f"expectations allow a mean of {most_rungs:g}. Set a larger quality_step."
            )

    def owned(self, growth: float) -> Owned:
        start, n_firms = self.quality[0].mean(), len(self.firms)
        old = start - 60 * growth * (np.arange(OLD_QUALITIES) + 0.5) / OLD_QUALITIES
        offers = np.stack(np.broadcast_arrays(self.firm, self.quality), -1).reshape(-1, 2)
        sold, becomes = np.unique(offers, axis=0, return_inverse=True)
        firm = np.concatenate([[n_firms], np.repeat(range(n_firms), old.size), sold[:, 0]])
        quality = np.concatenate([[start], np.tile(old, n_firms), sold[:, 1]])
        becomes = 1 + n_firms * old.size + becomes.reshape(self.price.shape)
        since = np.where(np.arange(firm.size) < becomes.min(), 0, self.axis.size)
        np.minimum.at(since, becomes, np.arange(self.axis.size)[:, None] + 1)
        stated, offered = quality.copy(), np.bincount(becomes.ravel())
        totals = np.bincount(becomes.ravel(), self.column("quality").ravel())
        np.divide(totals, offered, out=stated, where=offered > 0)
        return Owned(firm.astype(int), quality, becomes, since, stated)

    def price_residuals(self, table: ddc.Table, instruments: Sequence[str]) -> Floats:
        """Of prices on product effects, relative quality and the instruments, over their sd."""
        relative = self.quality - self.quality.mean(1, keepdims=True)
        columns = [self.price, relative, *map(self.column, instruments)]
        price, *others = ((x - x.mean(0)).ravel() for x in columns)
        short, full = (
            price - x @ np.linalg.lstsq(x, price)[0]
            for x in map(np.transpose, (others[:1], others))
        )
        freedom = price.size - len(self.names) - len(others)
        f = (short @ short / (full @ full) - 1) * freedom / len(instruments)
        if not f >= 10:
            table.warn(
                f"The instruments are weak (F = {f:.1f}), so the control function is unreliable."
            )
        return full.reshape(self.price.shape) / full.std()
