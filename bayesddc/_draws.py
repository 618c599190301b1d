"""Posterior draws as complete sets of parameter values."""

from __future__ import annotations

from collections.abc import Iterator
from dataclasses import dataclass
from typing import TYPE_CHECKING

import numpy as np
import xarray as xr

from bayesddc._errors import require_count
from bayesddc._kernels.jit import Floats
from bayesddc._parameters import checked

if TYPE_CHECKING:
    from bayesddc._model import Model


@dataclass(frozen=True)
class Draws:
    model: Model
    posterior: xr.Dataset

    @property
    def shape(self) -> tuple[int, int]:
        return self.posterior.sizes["chain"], self.posterior.sizes["draw"]

    def evenly(self, n: int | None) -> Iterator[dict[str, Floats]]:
        """Up to n draws, spread evenly over all chains, with the fixed parameters filled in."""
        total = self.shape[0] * self.shape[1]
        n = total if n is None else min(require_count("draws", n), total)
        columns = {}
        for name, parameter in self.model._parameters.items():
            if parameter.is_fixed:
                fixed = checked(name, parameter, parameter.prior)
                columns[name] = np.broadcast_to(fixed, (total, *parameter.shape))
            else:
                columns[name] = self.posterior[name].to_numpy().reshape(total, *parameter.shape)
        for i in np.arange(n) * total // n:
            yield {name: np.array(column[i]) for name, column in columns.items()}
