"""Laws of motion: each gives a block of state variables its matrix and its likelihood."""

from __future__ import annotations

import math
from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from typing import Any, ClassVar, TypeAlias

import numpy as np
import pytensor.tensor as pt
from numpy.typing import NDArray
from pytensor.tensor import TensorVariable
from scipy import sparse

from bayesddc._compile.graphs import as_floats, constant_value, known_shape
from bayesddc._data.panel import Panel
from bayesddc._kernels.jit import Floats, Ints
from bayesddc._solver.matrices import SparseMatrix, as_sparse, stacked, to_dense
from bayesddc._statement.counts import observe_counts, safe_log
from bayesddc._statement.hook_types import Expression, TensorOrFloats, Values
from bayesddc._statement.parameters import Parameter
from bayesddc._statement.priors import Prior
from bayesddc._support.arrays import Array
from bayesddc._support.errors import ModelError
from bayesddc._support.labels import by_label
from bayesddc._support.limits import require_room

Grids = Mapping[str, Array]
Matrix: TypeAlias = Expression | SparseMatrix | sparse.sparray | sparse.spmatrix | Values
"""Probabilities of moves, with a row for each of today's states."""


@dataclass(frozen=True)
class Steps:
    """A block's observed moves, for each row of the panel: flat positions, or continuous values."""

    before: Ints  # the post-decision position one period earlier
    after: Ints
    seen: NDArray[np.bool_]  # the rows that have a move

    def tally(self, shape: tuple[int, int]) -> tuple[Ints, Ints, Ints]:
        """The distinct moves, and how often each occurred."""
        moves = self.before[self.seen] * shape[1] + self.after[self.seen]
        moves, _, counts = distinct(moves, math.prod(shape))
        return *np.divmod(moves, shape[1]), counts


def distinct(values: Ints, size: int) -> tuple[Ints, Ints, Ints]:
    """np.unique's values, inverse and counts, without a sort if the range is small."""
    if size > 4 * values.size:
        return np.unique(values, return_inverse=True, return_counts=True)
    counts = np.bincount(values, minlength=size)
    return np.flatnonzero(counts), (np.cumsum(counts > 0) - 1)[values], counts[counts > 0]


class Law:
    shared: bool = False  # whether all the units in a market see one path
    continuous: ClassVar[bool] = False

    @property
    def off_grid(self) -> bool:
        return self.continuous

    def coordinate(self, values: TensorOrFloats) -> TensorOrFloats:
        """The scale on which values are interpolated."""
        return values

    def quadrature(self, values: TensorOrFloats) -> tuple[TensorVariable, TensorVariable]:
        """For a continuous law, the next coordinates (values, nodes, variables), and weights."""
        raise NotImplementedError

    def arguments(self, n: int) -> list[TensorVariable]:
        """For a continuous law of n variables, the expressions whose values `draw` takes."""
        raise NotImplementedError

    def draw(self, arguments: Sequence[Floats], values: Floats, rng: np.random.Generator) -> Floats:
        raise NotImplementedError

    def check(self, names: Sequence[str], values: Floats, steps: Steps, panel: Panel) -> None:
        """Refuse continuous values that the law could not have produced."""

    def matrix(self, grids: Grids) -> SparseMatrix:
        raise NotImplementedError

    def steps(self, steps: Steps, panel: Panel, size: int) -> Steps:
        """The moves that the likelihood uses."""
        return steps

    def add_likelihood(self, name: str, matrix: SparseMatrix, steps: Steps) -> None:
        """Add the observed moves to the current PyMC model."""
        before, after, counts = steps.tally(matrix.shape)
        table = np.zeros(matrix.shape, np.int64)
        table[before, after] = counts
        observe_counts(name, safe_log(to_dense(matrix)), table)


Motion: TypeAlias = Law | Matrix | None
"""A law, the matrix of a `Chain`, or None to stay put."""

# A key is a name or a tuple of them. Keys are invariant: that union would refuse dict[str, Law].
Transitions: TypeAlias = Mapping[Any, Motion | Mapping[str, Motion]]
"""By state variable, or tuple of them: its motion, or its motion after each action."""


@dataclass(frozen=True)
class Block:
    """State variables that move together, and independently of the others."""

    names: tuple[str, ...]
    law: Law
    matrix: SparseMatrix

    @property
    def name(self) -> str:
        return "_".join(self.names)

    def row(self, position: Ints, action: Ints) -> Ints:
        """The row of the matrix, from the post-decision position and the action."""
        if not isinstance(self.law, ByAction):
            return position
        return position + self.matrix.shape[1] * self.law.choice[action]


def matrix_rows(table: Ints, blocks: Sequence[Block]) -> Ints:
    """A table of post-decision states over some blocks, as rows of their matrices' product."""
    if not any(isinstance(block.law, ByAction) for block in blocks):
        return table
    positions = np.unravel_index(np.maximum(table, 0), [b.matrix.shape[1] for b in blocks])
    actions = np.arange(table.shape[1])
    rows = tuple(block.row(at, actions) for block, at in zip(blocks, positions, strict=True))
    flat = np.ravel_multi_index(rows, [block.matrix.shape[0] for block in blocks])
    return np.where(table < 0, table, flat)


def _size(grids: Grids) -> int:
    return math.prod(grid.size for grid in grids.values())


@dataclass(frozen=True)
class Chain(Law):
    """A Markov chain with the given matrix, whose rows are today's state.

    Parameters
    ----------
    probabilities
        An array, a SciPy sparse matrix, a PyTensor expression or a `SparseMatrix`. A DataFrame
        for one variable is read by its labels.
    shared
        Whether all the units in a market see one path, which then counts once.
    binned
        Whether observed values may lie off the grid. Payoffs use them as they are, and
        expectations use the nearest grid point.
    signed
        Whether entries may be negative, as a `RandomGrid`'s are. Such a chain can be solved, but
        not observed or simulated.
    """

    probabilities: Matrix
    shared: bool = False
    binned: bool = False
    signed: bool = False

    @staticmethod
    def parameter(
        name: str, levels: Sequence[object], stay: float = 1, move: float = 1
    ) -> Parameter:
        """A transition matrix over `levels` to estimate, with a Dirichlet prior on each row.

        `stay` and `move` are the prior's counts on the diagonal and in each other place.
        """
        counts = np.where(np.eye(len(levels)), stay, move)
        coords = {f"{name}_from": list(levels), f"{name}_to": list(levels)}
        return Parameter(Prior("Dirichlet", a=counts), "simplex", coords, f"transitions of {name}")

    @property
    def off_grid(self) -> bool:
        return self.binned

    def matrix(self, grids: Grids) -> SparseMatrix:
        what = f"the transition matrix of {', '.join(grids)}"
        probabilities = self.probabilities
        if len(grids) == 1:
            (grid,) = grids.values()
            probabilities = by_label(probabilities, {"from": list(grid), "to": list(grid)}, what)
        matrix, n = as_sparse(probabilities, what), _size(grids)
        if matrix.shape != (n, n):
            raise ModelError(f"The shape of {what} must be {(n, n)}, not {matrix.shape}.")
        matrix.signed = self.signed
        return matrix


@dataclass(frozen=True)
class Increments(Law):
    """A variable that rises by k grid points with probability p[k], and stops at the last.

    Where the data has the column named by `observed`, it gives the rise that led to each row,
    in place of the difference between rows.
    """

    p: Expression
    observed: str | None = None

    def matrix(self, grids: Grids) -> SparseMatrix:
        p, n = as_floats(self.p), _size(grids)
        if p.ndim != 1:
            raise ModelError(
                f"The increments of {', '.join(grids)} need a vector of probabilities."
            )
        (width,) = known_shape(p, "the increments' probabilities")
        require_room(n, 1, n * width)
        rows, rise = np.divmod(np.arange(n * width), width)
        return SparseMatrix(p, rows, np.minimum(rows + rise, n - 1), (n, n), rise)

    def steps(self, steps: Steps, panel: Panel, size: int) -> Steps:
        if self.observed is None or self.observed not in panel:
            return steps
        rise = panel.numbers(self.observed, missing=True)
        given = ~np.isnan(rise)
        panel.require(
            ~given | ((rise >= 0) & (rise == np.round(rise))),
            lambda i: f"{self.observed} is {rise[i]:g}, but it must be a whole number from 0 up.",
        )
        rise = np.where(given, np.minimum(rise, size), 0).astype(np.int64)
        # A rise counts in full, as if from the first point. But a column of differences between
        # states never passes the last point, and a rise to there then stands for any that large.
        at_top = given & steps.seen & (steps.after == size - 1)
        top_coded = at_top.any() and not (steps.before + rise >= size)[at_top].any()
        before = np.maximum(steps.after - rise, 0) if top_coded else 0
        before = np.where(given, before, steps.before)
        after = np.where(given, np.minimum(before + rise, size - 1), steps.after)
        return Steps(before, after, steps.seen | given)

    def add_likelihood(self, name: str, matrix: SparseMatrix, steps: Steps) -> None:
        p, (width,) = matrix.values, known_shape(matrix.values, "p")
        before, after, counts = steps.tally(matrix.shape)
        room = matrix.shape[0] - 1 - before
        free = room >= width - 1
        observe_counts(name, pt.log(p), np.bincount((after - before)[free], counts[free], width))
        # Near the top of the grid, a rise to the last point stands for any rise that large.
        near = ~free & (room > 0)
        if near.any():
            rooms, row = np.unique(room[near], return_inverse=True)
            table = np.zeros((rooms.size, width))
            table[row, (after - before)[near]] = counts[near]
            beyond = np.arange(width) - rooms[:, None]
            tail = (as_floats(beyond >= 0) * p).sum(-1, keepdims=True)
            censored = as_floats(beyond < 0) * p + as_floats(beyond == 0) * tail
            observe_counts(f"{name}_at_top", safe_log(censored), table)


@dataclass(frozen=True)
class Ageing(Law):
    """A variable that moves up one grid point each period, and stays at the last."""

    def matrix(self, grids: Grids) -> SparseMatrix:
        return _moving(_size(grids), 1)


class Fixed(Law):
    """A variable that only actions move."""

    def matrix(self, grids: Grids) -> SparseMatrix:
        return _moving(_size(grids), 0)


@dataclass(frozen=True)
class ByAction(Law):
    """A law for each action. Their matrices stand one above the other."""

    laws: Mapping[str, Law]  # the distinct ones, each under its first action's name
    choice: Ints  # each action's position among them
    grids: Grids

    def matrix(self, grids: Grids) -> SparseMatrix:
        return stacked([law.matrix(grids) for law in self.laws.values()])

    def steps(self, steps: Steps, panel: Panel, size: int) -> Steps:
        """A row with no known action before it has no law, so it counts for none."""
        which, position = np.divmod(steps.before, size)
        before, after = steps.before, steps.after
        for i, law in enumerate(self.laws.values()):
            rows = steps.seen & (which == i)
            own = law.steps(Steps(position, steps.after, rows), panel, size)
            before = np.where(rows, i * size + own.before, before)
            after = np.where(rows, own.after, after)
        return Steps(before, after, steps.seen)

    def add_likelihood(self, name: str, matrix: SparseMatrix, steps: Steps) -> None:
        which, before = np.divmod(steps.before, matrix.shape[1])
        for i, (action, law) in enumerate(self.laws.items()):
            own, seen = law.matrix(self.grids), steps.seen & (which == i)
            if seen.any() and constant_value(own.values) is None:
                law.add_likelihood(f"{name}_after_{action}", own, Steps(before, steps.after, seen))


def _moving(n: int, step: int) -> SparseMatrix:
    rows = np.arange(n)
    return SparseMatrix([1.0], rows, np.minimum(rows + step, n - 1), (n, n), np.zeros(n, int))
