"""Section 4.1: each firm's product line as a frontier and a non-frontier product."""

from __future__ import annotations

from collections.abc import Sequence

import numpy as np
import pandas as pd

import bayesddc as ddc


def composite_products(products: pd.DataFrame, instruments: Sequence[str] = ()) -> pd.DataFrame:
    """Split each firm's products in each month at their median quality.

    `products` has a row for each product and month: period, firm, quality, price, and optionally
    sales and market_size. A composite has its products' mean price, quality and `instruments`, and
    their total sales. A product at the median counts as frontier, unless it is the firm's lowest.
    """
    table = ddc.Table(products, "month", 12)
    firm, firms = table.codes("firm")
    columns = {name: table.numbers(name) for name in ("quality", "price", *instruments)}
    rows = pd.DataFrame({"period": table.period, "firm": firm, **columns})
    line = rows.groupby(["period", "firm"])["quality"]
    above_lowest = rows["quality"] > line.transform("min")
    table.require(
        line.transform("nunique") > 1,
        "the firm has one quality on sale, so its line cannot be split. Add its other products.",
    )
    frontier = above_lowest & (rows["quality"] >= line.transform("median"))
    groups = [
        rows["period"],
        rows["firm"],
        pd.Series(np.where(frontier, "frontier", "nonfrontier"), name="product"),
    ]
    found = rows[list(columns)].groupby(groups).mean()
    if "sales" in table:
        sales = pd.Series(table.numbers("sales", missing=True))
        table.require(
            sales.notna() | (sales.groupby(groups).transform("count") == 0),
            "sales is missing, but others in its composite have it. Fill it in, with 0 for none.",
        )
        found["sales"] = sales.groupby(groups).sum(min_count=1)
    found = found.reset_index()
    month = table.period - table.period.min()
    for name in ("months", "market_size"):
        if name in table:
            found[name] = table.per(name, month, month.max() + 1)[
                found["period"] - table.period.min()
            ]
    return found.assign(
        period=found["period"].map(table.period_label), firm=np.array(firms)[found["firm"]]
    )
