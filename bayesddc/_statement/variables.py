"""The kinds of state variable: a plain grid, a clock, and what is fixed for a unit."""

from __future__ import annotations

from collections.abc import Iterator, Mapping, Sequence
from dataclasses import dataclass
from typing import Any, TypeAlias

import numpy as np
import pandas as pd
from numpy.lib.mixins import NDArrayOperatorsMixin
from numpy.typing import ArrayLike, DTypeLike

from bayesddc._support.arrays import Array
from bayesddc._support.errors import ModelError, require_count
from bayesddc._support.settings import Marked


@dataclass(frozen=True)
class Grid:
    """Evenly spaced values. Unlike an array, a grid too large for memory can still be refused."""

    start: float
    step: float
    size: int

    def __len__(self) -> int:
        return self.size

    def __array__(self, dtype: DTypeLike | None = None, copy: bool | None = None) -> Array:
        return np.asarray(self.start + self.step * np.arange(self.size), dtype)

    def __iter__(self) -> Iterator[float]:
        return iter(np.asarray(self).tolist())


class Clock(Grid, Marked):
    """A finite horizon: `n_periods` periods, counted from `start`, after which the problem ends.

    It needs no law of motion, and beta may be 1. Payoffs, actions and laws may depend on it. What
    comes after the end belongs in the last period's payoffs.
    """

    def __init__(self, n_periods: int, start: int = 0) -> None:
        size = require_count("A Clock's number of periods", n_periods)
        super().__init__(require_count("A Clock's start", start, -(2**31)), 1, size)


class Covariate(NDArrayOperatorsMixin, Marked):
    """What is fixed for a unit, such as its size or its route: numbers or labels.

    With data, the model is solved for the combinations of covariates that its units have. `values`
    are for `solve` and `simulate`, which have no data. In arithmetic it stands for them.
    """

    def __init__(self, values: ArrayLike | None = None) -> None:
        self.values = None if values is None else np.asarray(values)
        if self.values is not None and (self.values.ndim != 1 or not self.values.size):
            raise ModelError(f"A Covariate takes a list of its values, or nothing, not {values!r}.")

    def __array__(self, dtype: DTypeLike | None = None, copy: bool | None = None) -> Array:
        if self.values is None:
            raise ModelError("This Covariate has no values without data. Give Covariate(values).")
        return np.array(self.values, dtype)

    def __array_ufunc__(self, ufunc: np.ufunc, method: str, *inputs: Any, **options: Any) -> Any:
        plain = [np.asarray(x) if isinstance(x, Covariate) else x for x in inputs]
        return getattr(ufunc, method)(*plain, **options)

    def __getattr__(self, name: str) -> Any:
        if name.startswith("_") or vars(self).get("values") is None:
            raise AttributeError(name)
        return getattr(self.values, name)

    def __getitem__(self, index: Any) -> Any:
        return np.asarray(self)[index]

    def __len__(self) -> int:
        return len(np.asarray(self))

    def __repr__(self) -> str:
        return f"Covariate({'' if self.values is None else self.values.tolist()})"


GridValues: TypeAlias = Grid | Covariate | Array | Sequence[object] | pd.Index | pd.Series
"""The values that a state variable can take: numbers or labels."""

Combinations: TypeAlias = Mapping[str, Sequence[Any]]
"""By covariate, its value in each combination."""


def covariates_in(states: Mapping[str, GridValues]) -> dict[str, Covariate]:
    return {name: grid for name, grid in states.items() if isinstance(grid, Covariate)}


def distinct_combinations(columns: Mapping[str, ArrayLike]) -> dict[str, tuple[Any, ...]]:
    """Those that occur, sorted."""
    frame = pd.DataFrame(columns).drop_duplicates().sort_values(list(columns))
    return {name: tuple(frame[name].tolist()) for name in columns}


def combinations_of(covariates: Mapping[str, Covariate], found: Combinations) -> dict[str, Array]:
    """Those that were found in data, or else all those of the stated values."""
    if found.keys() == covariates.keys():
        return {name: np.array(found[name]) for name in covariates}
    for name, covariate in covariates.items():
        if covariate.values is None:
            raise ModelError(
                f"The covariate {name} has no values without data. Give it some in states(), as "
                f"in ddc.Covariate([1, 2]), or give each unit's {name} in simulate's start."
            )
        if np.unique(covariate.values).size < covariate.values.size:
            raise ModelError(f"The values of {name} must be distinct.")
    crossed = np.meshgrid(*map(np.asarray, covariates.values()), indexing="ij")
    return {name: values.ravel() for name, values in zip(covariates, crossed, strict=True)}
