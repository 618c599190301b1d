"""State variables that come from outside the unit: shared by a market, or observed off the grid.

They are the last in the engine's order. The others are the inner states. A point is one value of
each outside variable, and arrays of points have a column for each.
"""

from __future__ import annotations

import math
from collections.abc import Iterator, Sequence
from functools import cached_property

import numpy as np
import pandas as pd

from bayesddc._kernels.jit import Floats, Ints
from bayesddc._statement.blocks import Block, matrix_rows
from bayesddc._statement.grid_points import nearest
from bayesddc._statement.space import Space
from bayesddc._support.errors import ModelError


class Outside:
    def __init__(self, space: Space, blocks: Sequence[Block]) -> None:
        self.space = space
        flags = [block.law.shared or block.law.off_grid for block in blocks]
        first = flags.index(True) if any(flags) else len(blocks)
        self.inner_blocks, self.blocks = list(blocks[:first]), list(blocks[first:])
        self.names = tuple(name for block in self.blocks for name in block.names)
        self.inner_names = space.names[: len(space.names) - len(self.names)]
        if not all(flags[first:]):
            raise ModelError(
                "In a market, state variables that are shared, binned or continuous must come "
                f"last in states(). Check {', '.join(self.names)}."
            )
        if moved := [name for name in self.names if name in space.touched]:
            raise ModelError(
                f"{moved[0]} is shared, binned or continuous, so no action may move or depend on "
                "it. To bar an action at some of its values, give it a payoff of -inf there."
            )
        for name in self.names:
            if space.grids[name].dtype.kind not in "iuf":
                raise ModelError(f"{name} is shared or binned, so its grid must hold numbers.")
        self.size = math.prod(space.grids[name].size for name in self.names)
        self.n_inner = space.size // self.size

    @cached_property
    def table(self) -> Ints:
        """The row of the inner blocks' matrices that follows each inner state and action."""
        if self.inner_names:
            return matrix_rows(self.space.table_over(len(self.inner_names)), self.inner_blocks)
        return np.minimum(self.space.table[:1], 0)

    @property
    def inner_axes(self) -> list[str]:
        """The inner variables in their stated order, and an axis for points."""
        return [*(name for name in self.space.stated_names if name in self.inner_names), ""]

    def columns(self) -> Iterator[tuple[Block, slice]]:
        end = 0
        for block in self.blocks:
            end += len(block.names)
            yield block, slice(end - len(block.names), end)

    def cells(self, points: Floats, names: Sequence[str] | None = None) -> Ints:
        """The flat position of each point's nearest grid point."""
        flat = np.zeros(len(points), np.int64)
        for name, column in zip(names or self.names, points.T, strict=True):
            grid = self.space.grids[name]
            flat = flat * grid.size + nearest(grid, column)[0]
        return flat

    def at_cells(self, cells: Ints, names: Sequence[str] | None = None) -> Floats:
        grids = [self.space.grids[name] for name in names or self.names]
        index = np.unravel_index(cells, [grid.size for grid in grids])
        return np.column_stack([grid[i] * 1.0 for grid, i in zip(grids, index, strict=True)])

    @property
    def interpolates(self) -> bool:
        return any(block.law.continuous for block in self.blocks)

    def weights(self, points: Floats, kind: str = "interpolation") -> Floats:
        """(points, grid points): by "interpolation" for values, or by "spread" for mass."""
        weights = np.ones((len(points), 1))
        for block, columns in self.columns():
            if block.law.continuous:
                grids = {name: self.space.grids[name] for name in block.names}
                own = getattr(block.law, kind)(grids, points[:, columns])
            else:
                own = np.eye(block.matrix.shape[1])[self.cells(points[:, columns], block.names)]
            weights = (weights[:, :, None] * own[:, None]).reshape(len(points), -1)
        return weights


def distinct_points(values: Floats) -> tuple[Floats, Ints]:
    """The distinct rows, and each row's position among them."""
    codes = np.zeros(len(values), np.int64)
    for column in values.T:
        own, levels = pd.factorize(column, sort=True)
        codes = pd.factorize(codes * levels.size + own, sort=True)[0]
    points = np.empty((codes.max() + 1, values.shape[1]))
    points[codes] = values
    return points, codes
