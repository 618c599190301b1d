"""Products with the exogenous factors, one small matrix at a time.

Each product contracts the last axis of a block of rows and moves it to the front, so it is one
BLAS call. After the last factor the block is transposed: (X, rows).
"""

from __future__ import annotations

import numpy as np

from bayesddc._kernels import layout as at
from bayesddc._kernels.jit import INDEX, MATRIX, VECTOR, Floats, Ints, borrowed, inner, kernel
from bayesddc._kernels.layout import section
from bayesddc._kernels.memory import empty
from bayesddc._kernels.vectors import add_scaled, copy

BLOCK_NUMBERS = 8192  # rows are taken in blocks of about this many numbers, to stay in cache
MIN_FOR_ROWS = 128  # a shorter row does not repay a BLAS call of its own


@inner
def workspace(plan: Ints, n_x: int) -> Floats:
    """Room for a block before and after each factor. The caller fills row 0."""
    return np.empty((section(plan, at.FACTOR_SIZES).size + 1, max(BLOCK_NUMBERS, n_x)))


@inner
def oriented(plan: Ints, factors: Floats, transpose: bool) -> Floats:
    """A copy of the factors, each transposed if asked, and then a copy the other way round."""
    result = np.empty(2 * factors.size)
    offset = 0
    for n in section(plan, at.FACTOR_SIZES):
        for i in range(n):
            for j in range(n):
                source = j * n + i if transpose else i * n + j
                result[offset + i * n + j] = factors[offset + source]
                result[factors.size + offset + j * n + i] = factors[offset + source]
        offset += np.int64(n) * n
    return result


@inner
def _mix_by_rotation(plan: Ints, factors: Floats, work: Floats, rows: Ints, target: Floats) -> None:
    factor_sizes = section(plan, at.FACTOR_SIZES)
    n_x = target.shape[1]
    size, end = rows.size * n_x, np.int64(factors.size // 2)
    for stage in range(factor_sizes.size):
        n = np.int64(factor_sizes[factor_sizes.size - 1 - stage])
        matrix = factors[end - n * n : end].reshape(n, n)
        block = work[stage, :size].reshape(size // n, n)
        np.dot(matrix, block.T, work[stage + 1, :size].reshape(n, size // n))
        end -= n * n
    result = work[factor_sizes.size]
    for i in range(rows.size):
        row = target[rows[i]]
        for x in range(n_x):
            row[x] = result[np.uint64(x * rows.size + i)]


@inner
def mix(plan: Ints, factors: Floats, work: Floats, rows: Ints, target: Floats) -> None:
    """Multiply the block in work[0] by the factors, and write it to those rows of `target`."""
    factor_sizes, n_x = section(plan, at.FACTOR_SIZES), target.shape[1]
    work, target = borrowed(work), borrowed(target)
    if factor_sizes.size not in (1, 2) or (factor_sizes.size == 2 and n_x < MIN_FOR_ROWS):
        _mix_by_rotation(plan, factors, work, rows, target)
        return
    # With one or two factors a row is a matrix, multiplied from the right and from the left.
    size, n = rows.size * n_x, np.int64(factor_sizes[-1])
    m = n_x // n
    result = work[1, :size].reshape(size // n, n)
    np.dot(work[0, :size].reshape(size // n, n), factors[-n * n :].reshape(n, n), result)
    for i in range(rows.size):
        if factor_sizes.size == 1:
            copy(target[rows[i]], result[i])
        else:
            left, row = factors[: m * m].reshape(m, m), target[rows[i]].reshape(m, n)
            np.dot(left, result[i * m : (i + 1) * m], row)


@kernel(INDEX, VECTOR, MATRIX, MATRIX)
def mix_and_differentiate(
    plan: Ints, factors: Floats, value: Floats, on_mixed: Floats
) -> tuple[Floats, Floats]:
    """The factors times each row of `value`, and the gradient in the factors given `on_mixed`."""
    factor_sizes = section(plan, at.FACTOR_SIZES)
    n_states, n_x = value.shape
    if not factor_sizes.size:
        return value.copy(), np.empty(0)
    matrices = oriented(plan, factors, False)
    mixed, on_factors = empty(n_states, n_x), np.zeros(factors.size)
    work, back = workspace(plan, n_x), workspace(plan, n_x)
    per_block = work.shape[1] // n_x
    for first in range(0, n_states, per_block):
        rows = np.empty(min(per_block, n_states - first), np.uint32)
        size = rows.size * n_x
        for i in range(rows.size):
            rows[i] = first + i
            copy(work[0, i * n_x : (i + 1) * n_x], value[first + i])
            for x in range(n_x):
                back[0, np.uint64(x * rows.size + i)] = on_mixed[first + i, x]
        _mix_by_rotation(plan, matrices, work, rows, mixed)
        offset = np.int64(0)
        for k in range(factor_sizes.size):
            n = np.int64(factor_sizes[k])
            incoming = back[k, :size].reshape(n, size // n)
            block = work[factor_sizes.size - 1 - k, :size].reshape(size // n, n)
            add_scaled(on_factors[offset : offset + n * n], 1.0, np.dot(incoming, block).ravel())
            if k + 1 < factor_sizes.size:
                matrix = matrices[offset : offset + n * n].reshape(n, n)
                np.dot(incoming.T, matrix, back[k + 1, :size].reshape(size // n, n))
            offset += n * n
    return mixed, on_factors
