"""Loops over contiguous vectors, written so that LLVM turns them into SIMD code.

The C library's exp and log are calls that stop a loop from vectorising, so they are spelt out
here. Both are accurate to a few units in the last place on the ranges they state.
"""

from __future__ import annotations

import math
from collections.abc import Callable, Sequence
from typing import TYPE_CHECKING

import numpy as np
from numba import types
from numba.extending import intrinsic

from bayesddc._kernels.jit import Floats, inner, reduction

if TYPE_CHECKING:
    from llvmlite import ir
    from numba.core.base import BaseContext
    from numba.core.typing import Context, Signature

_LOG2_E = math.log2(math.e)
_LN2 = math.log(2.0)
_LN2_HIGH = math.floor(_LN2 * 2**32) / 2**32
_LN2_LOW = 1.9082149292705877e-10  # ln 2 - _LN2_HIGH, to more digits than _LN2 has
_ROUND = 1.5 * 2**52  # adding it leaves the nearest integer in the low bits
_EXP_SERIES = tuple(
    (1 / math.factorial(k), 1 / math.factorial(k + 1)) for k in range(12, -1, -2)
)  # even and odd terms, which make two short chains of dependent operations
_LOG_SERIES = tuple(2 / k for k in range(21, 0, -2))
_SQRT_HALF_BITS = int(np.float64(math.sqrt(0.5)).view(np.int64))
_UNDERFLOW = -600.0  # well short of subnormal numbers, which are slow


def _reinterpret(
    context: BaseContext, builder: ir.IRBuilder, signature: Signature, values: Sequence[ir.Value]
) -> ir.Value:
    return builder.bitcast(values[0], context.get_value_type(signature.return_type))


@intrinsic
def _bits(typing_context: Context, value: types.Float) -> tuple[Signature, Callable[..., ir.Value]]:
    return types.int64(types.float64), _reinterpret


@intrinsic
def _float(
    typing_context: Context, bits: types.Integer
) -> tuple[Signature, Callable[..., ir.Value]]:
    return types.float64(types.int64), _reinterpret


@inner
def exp_in_place(values: Floats) -> None:
    """exp of numbers in [-inf, 0]."""
    for i in range(values.size):
        x = values[i]
        shifted = x * _LOG2_E + _ROUND
        k = shifted - _ROUND
        r = x - k * _LN2_HIGH - k * _LN2_LOW
        square = r * r
        even, odd = _EXP_SERIES[0]
        for on_even, on_odd in _EXP_SERIES[1:]:
            even, odd = even * square + on_even, odd * square + on_odd
        total = (even + r * odd) * _float((_bits(shifted) + 1023) << 52)
        values[i] = 0.0 if x < _UNDERFLOW else total


@inner
def add_log(total: Floats, values: Floats) -> None:
    """total += log(values), for finite values of at least 1."""
    for i in range(values.size):
        bits = _bits(values[i])
        exponent = (bits - _SQRT_HALF_BITS) >> 52
        mantissa = _float(bits - (exponent << 52))
        f = (mantissa - 1.0) / (mantissa + 1.0)
        square = f * f
        series = 0.0
        for coefficient in _LOG_SERIES:
            series = series * square + coefficient
        total[i] += np.int32(exponent) * _LN2 + f * series


@inner
def add_scaled(total: Floats, scale: float, values: Floats) -> None:
    for i in range(total.size):
        total[i] += scale * values[i]


@inner
def add_product(total: Floats, left: Floats, right: Floats) -> None:
    for i in range(total.size):
        total[i] += left[i] * right[i]


@inner
def fill(target: Floats, value: float) -> None:
    for i in range(target.size):
        target[i] = value


@inner
def copy(target: Floats, values: Floats) -> None:
    for i in range(target.size):
        target[i] = values[i]


@inner
def shift(target: Floats, amount: float) -> None:
    for i in range(target.size):
        target[i] += amount


@reduction
def dot(left: Floats, right: Floats) -> float:
    total = 0.0
    for i in range(left.size):
        total += left[i] * right[i]
    return total


@reduction
def total_of(values: Floats) -> float:
    total = 0.0
    for i in range(values.size):
        total += values[i]
    return total
