"""The time dummies of Tables 1 and 2 in Lőrincz (2005)."""

from __future__ import annotations

from importlib.resources import files

import pandas as pd


def published_inclusive_values() -> pd.DataFrame:
    """The paper's real inclusive values, 1996 to 2001, as data for step 2. It has no sales.

    `published_se` is not used. Most of it is an error in a series' level, which centring removes.
    """
    with files(__package__).joinpath("time_dummies.csv").open() as file:
        table = pd.read_csv(file).rename(columns={"quarter": "period", "se": "published_se"})
    return table.assign(inclusive_value=-table.pop("time_dummy"))
