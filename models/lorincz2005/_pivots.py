"""Coordinates for the VAR's slope in which NUTS can follow it towards a unit root.

Purchases pin the inverse of I - discount * slope. So as the first aggregate grows more persistent,
the rest of the slope narrows into a funnel. In the pivots and the multiplier of that matrix's LU
decomposition, the posterior keeps its width.
"""

from __future__ import annotations

from dataclasses import dataclass
from typing import ClassVar

import numpy as np
import pytensor.tensor as pt
from pytensor.tensor import TensorVariable

SOFT = 0.1  # a pivot is on a log scale above this, and passes through zero below it


@dataclass(frozen=True)
class Pivots:
    """A PyMC transform of any real matrix with one or two rows.

    It has no base class, so that checking data need not import PyMC.
    """

    size: int
    discount: float

    name: ClassVar[str] = "pivots"
    ndim_supp: ClassVar[int] = 2

    def _pivot(self, slope: TensorVariable) -> TensorVariable:
        return pt.arcsinh((1 - self.discount * slope) / SOFT)

    def _slope(self, pivot: TensorVariable) -> TensorVariable:
        return (1 - SOFT * pt.sinh(pivot)) / self.discount

    def forward(self, value: TensorVariable, *inputs: TensorVariable) -> TensorVariable:
        first = self._pivot(value[..., 0, 0])
        if self.size == 1:
            return first[..., None, None]
        above, multiplier = value[..., 0, 1], value[..., 1, 0] / (SOFT * pt.cosh(first))
        second = self._pivot(value[..., 1, 1] + self.discount * above * multiplier)
        return _matrix(first, above, multiplier, second)

    def backward(self, value: TensorVariable, *inputs: TensorVariable) -> TensorVariable:
        first = self._slope(value[..., 0, 0])
        if self.size == 1:
            return first[..., None, None]
        above, multiplier = value[..., 0, 1], value[..., 1, 0]
        second = self._slope(value[..., 1, 1]) - self.discount * above * multiplier
        return _matrix(first, above, multiplier * SOFT * pt.cosh(value[..., 0, 0]), second)

    def log_jac_det(self, value: TensorVariable, *inputs: TensorVariable) -> TensorVariable:
        widths = [pt.log(SOFT * pt.cosh(value[..., i, i])) for i in range(self.size)]
        return sum(widths) + (self.size - 1) * widths[0] - self.size * np.log(self.discount)


def _matrix(*entries: TensorVariable) -> TensorVariable:
    units = np.eye(4).reshape(4, 2, 2)
    return sum(entry[..., None, None] * unit for entry, unit in zip(entries, units, strict=True))
