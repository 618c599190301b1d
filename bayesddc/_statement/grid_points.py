"""Which point of a grid a value stands for."""

from __future__ import annotations

import numpy as np
from numpy.typing import ArrayLike

from bayesddc._kernels.jit import Ints
from bayesddc._support.arrays import Array, Bools

ROUNDING = 1e-9  # of a value in double precision, relative to the grid's largest
SINGLE_ROUNDING = 2 * float(np.finfo(np.float32).eps)  # in single, relative to the point itself


def nearest(grid: Array, values: ArrayLike) -> tuple[Ints, Bools]:
    """The position of each value's nearest grid point, and whether it is that point."""
    values = np.asarray(values)
    if grid.dtype.kind not in "iuf":
        grid, values = grid.astype(str), values.astype(str)
        order = np.argsort(grid)
        index = order[np.minimum(np.searchsorted(grid[order], values), grid.size - 1)]
        return index, grid[index] == values
    order = np.argsort(grid)
    index = order[np.searchsorted((grid[order][1:] + grid[order][:-1]) / 2, values)]
    found = _same_in_double(grid, index, values)
    if grid.dtype.kind == "f" and not found.all():
        found = found | _same_in_single(grid, index, values)
    return index, found


def restored(grid: Array, values: Array) -> Array:
    """The values, with the grid's own in place of those that single precision has rounded."""
    if grid.dtype.kind != "f":
        return values
    index, found = nearest(grid, values)
    rounded = found & ~_same_in_double(grid, index, values)
    return np.where(rounded, grid[index], values) if rounded.any() else values


def _same_in_double(grid: Array, index: Ints, values: Array) -> Bools:
    return abs(grid[index] - values) <= ROUNDING * abs(grid).max()


def _same_in_single(grid: Array, index: Ints, values: Array) -> Bools:
    """Whether each value is its point as a float32, Stata's default, and could be no other point.

    Columns are often widened on their way here, so a value's digits tell, and not its type.
    """
    with np.errstate(over="ignore"):
        points, is_single = grid.astype(np.float32), values.astype(np.float32) == values
    _, position, counts = np.unique(points, return_inverse=True, return_counts=True)
    is_stored = (points[index] == values) & (counts[position] == 1)[index]

    # Arithmetic in single precision may be off by a little more, which is safe far from others.
    slack, order = SINGLE_ROUNDING * abs(grid), np.argsort(grid)
    gaps = np.diff(grid[order], prepend=-np.inf, append=np.inf)
    room = np.minimum(gaps[:-1], gaps[1:])[np.argsort(order)]
    is_computed = (abs(grid[index] - values) <= slack[index]) & (room > 100 * slack)[index]
    return is_single & (is_stored | is_computed)
