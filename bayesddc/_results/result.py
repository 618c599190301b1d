"""What every result has, the models' own included."""

from __future__ import annotations

from typing import TYPE_CHECKING, Protocol

import pandas as pd

if TYPE_CHECKING:
    from matplotlib.figure import Figure


class Result(Protocol):
    """A table and its plot. It may also have `notes`."""

    def summary(self) -> pd.DataFrame: ...

    def plot(self) -> Figure: ...
