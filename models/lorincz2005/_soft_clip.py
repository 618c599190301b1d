"""Coordinates for `nesting` that are nearly the parameter itself.

Utilities are linear in it, and it often lies near 1. Its log odds then have a long tail, along
which the ridge between it and the constants flattens out, and there NUTS diverges.
"""

from __future__ import annotations

from dataclasses import dataclass
from typing import ClassVar

import numpy as np
import pytensor.tensor as pt
from pytensor.tensor import TensorVariable

SOFT = 0.06  # the width of the bends at 0 and 1
SCALE = 0.25  # the slope in the middle, as for log odds


@dataclass(frozen=True)
class SoftClip:
    """A PyMC transform of (0, 1): a line, bent smoothly at both ends.

    It has no base class, so that checking data need not import PyMC.
    """

    name: ClassVar[str] = "softclip"
    ndim_supp: ClassVar[int] = 0
    replaces_log_odds: ClassVar[bool] = True

    def forward(self, value: TensorVariable, *inputs: TensorVariable) -> TensorVariable:
        line = SOFT * (pt.log(pt.expm1(value / SOFT)) - pt.log(-pt.expm1((value - 1) / SOFT)))
        return (line - 0.5) / SCALE

    def backward(self, value: TensorVariable, *inputs: TensorVariable) -> TensorVariable:
        above, below = _margins(value)
        return SOFT * (pt.softplus(above) - pt.softplus(-below))

    def log_jac_det(self, value: TensorVariable, *inputs: TensorVariable) -> TensorVariable:
        above, below = _margins(value)
        return np.log(-SCALE * np.expm1(-1 / SOFT)) - pt.softplus(-above) - pt.softplus(-below)


def _margins(value: TensorVariable) -> tuple[TensorVariable, TensorVariable]:
    """How far the line is above 0 and below 1, in widths of a bend."""
    return (0.5 + SCALE * value) / SOFT, (0.5 - SCALE * value) / SOFT
