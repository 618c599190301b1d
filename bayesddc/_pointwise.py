"""The log-likelihood of each observed choice, computed when it is first read, and LOO."""

from __future__ import annotations

from functools import cached_property
from typing import Any

import arviz as az
import numpy as np
import xarray as xr
from scipy import sparse
from threadpoolctl import threadpool_limits
from xarray.backends import BackendArray
from xarray.core import indexing

from bayesddc import _compat
from bayesddc._draws import Draws
from bayesddc._errors import ModelError, unknown
from bayesddc._graphs import interpret
from bayesddc._kernels.jit import Floats
from bayesddc._laws import distinct
from bayesddc._observations import Observations

NAME = "action"


class Pointwise(BackendArray):
    """(chain, draw, observation), stored once for each distinct pair of state and action."""

    def __init__(self, draws: Draws, observations: Observations) -> None:
        self._draws, self._observations = draws, observations
        counts = observations.counts
        outcome = observations.cell * counts.shape[1] + observations.action
        self._outcomes, column, _ = distinct(outcome, counts.size)
        self._column = observations.panel._in_given_order(column)
        self.shape = (*draws.shape, outcome.size)
        self.dtype = np.dtype("float64")

    @cached_property
    def _table(self) -> Floats:
        statement = self._draws.model._statement
        log_probs = self._observations.log_probs(statement).ravel()[self._outcomes]
        function = interpret(list(statement.variables.values()), [log_probs])
        with threadpool_limits(1):
            rows = [function(*values.values())[0] for values in self._draws.evenly(None)]
        return np.reshape(rows, (*self._draws.shape, -1))

    def __getitem__(self, key: Any) -> Floats:
        support = indexing.IndexingSupport.BASIC
        return indexing.explicit_indexing_adapter(key, self.shape, support, self._read)

    def _read(self, key: tuple[Any, ...]) -> Floats:
        return np.take(self._table[key[:2]], self._column[key[2]], axis=-1)

    def __deepcopy__(self, memo: Any) -> Pointwise:
        return self

    def __reduce__(self) -> Any:
        return _Stored, (self._table, self._column)

    def groups(self) -> dict[str, xr.Dataset]:
        """ArviZ's log_likelihood and observed_data. Observations are the data's rows, in order."""
        dims = ("chain", "draw", "observation")
        coords = {dim: np.arange(n) for dim, n in zip(dims, self.shape, strict=True)}
        actions = self._observations.panel._in_given_order(self._observations.action)
        lazy = xr.Variable(dims, indexing.LazilyIndexedArray(self))
        return {
            "log_likelihood": xr.Dataset({NAME: lazy}, coords),
            "observed_data": xr.Dataset({NAME: (dims[2], actions)}, {dims[2]: coords[dims[2]]}),
        }

    def loo(self, by: str) -> Any:
        if by not in ("observation", "unit"):
            raise ModelError(unknown("value of by", by, ("observation", "unit")))
        table = self._table
        if by == "unit":
            panel = self._observations.panel
            units = panel._in_given_order(panel.unit)
            tally = sparse.csr_array((np.ones(units.size), (self._column, units)))
            table = (table.reshape(-1, table.shape[-1]) @ tally).reshape(*table.shape[:2], -1)
        likelihood = xr.Dataset({NAME: (("chain", "draw", by), table)})
        likelihood = likelihood.assign_coords({d: range(n) for d, n in likelihood.sizes.items()})
        idata = _compat.inference_data(
            {"posterior": self._draws.posterior, "log_likelihood": likelihood}
        )
        result = az.loo(idata, pointwise=True)
        if by == "unit":
            return result
        # Rows with the same state and action have the same leave-one-out density.
        fitted = np.log(np.exp(table).mean((0, 1)))[self._column].sum()
        return _compat.loo_for_rows(result, by, self._column, fitted)


class _Stored(Pointwise):
    """What `Pointwise` is pickled as: its numbers, without the graphs that made them."""

    def __init__(self, table: Floats, column: Any) -> None:
        self.__dict__.update(_table=table, _column=column, dtype=table.dtype)
        self.shape = (*table.shape[:2], column.size)
