"""What estimation needs of data that has been checked against a model."""

from __future__ import annotations

from collections.abc import Mapping
from typing import Protocol

import pandas as pd

from bayesddc._data.table import Table
from bayesddc._kernels.jit import Floats
from bayesddc._statement.heterogeneity import Population
from bayesddc._statement.spec import Spec


class Observed(Protocol):
    """A panel's rows, or a market's totals."""

    @property
    def spec(self) -> Spec:
        """The model, with the settings that the data decided."""

    @property
    def panel(self) -> Table:
        """The data."""

    def add_first_step(self, population: Population) -> None:
        """Add to the current PyMC model the likelihoods that need no solution."""

    def add_choices(self, population: Population) -> None:
        """Add those that do."""

    def try_own_likelihood(self) -> None:
        """Let the model's `likelihood` read the data, without keeping what it builds."""

    def require_maximum(self) -> None:
        """Raise if the data shows in advance that no maximum likelihood estimate exists."""

    def concerns(self) -> list[str]:
        """What in the data itself should make a reader careful."""

    def concerns_at(self, values: Mapping[str, Floats]) -> list[str]:
        """What should, at these parameter values."""

    def describe(self) -> pd.Series:
        """What was read, in a few lines."""
