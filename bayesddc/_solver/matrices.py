"""Transition matrices whose pattern is fixed and whose entries may be parameters."""

from __future__ import annotations

from collections.abc import Sequence
from typing import Any

import numpy as np
import pytensor.tensor as pt
from numpy.typing import ArrayLike
from pytensor.graph.basic import Constant
from pytensor.tensor import TensorVariable
from scipy import sparse

from bayesddc._compile.graphs import as_floats, constant_value, held, known_shape
from bayesddc._kernels.jit import Floats, Ints
from bayesddc._kernels.layout import ROW_SUM_TOLERANCE
from bayesddc._support.errors import ModelError


class SparseMatrix:
    """A sparse transition matrix whose entries are PyTensor expressions.

    Entry k is at (rows[k], columns[k]) and equals values[index[k]], or values[k] if there is no
    `index`. Entries in the same place add up.
    """

    def __init__(
        self,
        values: Any,
        rows: ArrayLike,
        columns: ArrayLike,
        shape: tuple[int, int],
        index: ArrayLike | None = None,
    ) -> None:
        self.values = as_floats(values).ravel()
        self.shape = (int(shape[0]), int(shape[1]))
        rows = _indices("rows", rows, self.shape[0])
        (self.n_values,) = known_shape(self.values, "a SparseMatrix's values")
        if index is None and rows.size != self.n_values:
            raise ModelError(f"SparseMatrix got {self.n_values} values for {rows.size} entries.")
        index = _indices("index", np.arange(rows.size) if index is None else index, self.n_values)
        columns = _indices("columns", columns, self.shape[1])
        if not rows.size == columns.size == index.size:
            raise ModelError("SparseMatrix needs rows, columns and index of one length.")
        order = np.argsort(rows, kind="stable")
        self.rows, self.columns, self.index = rows[order], columns[order], index[order]
        self.dense: TensorVariable | None = None
        self.signed = False  # whether entries may be negative


def _indices(name: str, values: ArrayLike, size: int) -> Ints:
    array = np.ravel(values)
    if array.size and (array.dtype.kind not in "iu" or array.min() < 0 or array.max() >= size):
        raise ModelError(f"SparseMatrix's {name} must be whole numbers from 0 to {size - 1}.")
    return array.astype(np.int64)


def as_sparse(matrix: Any, what: str) -> SparseMatrix:
    """Any matrix as a SparseMatrix. Zeros in a constant one are left out of its pattern."""
    if isinstance(matrix, SparseMatrix):
        return matrix
    if not sparse.issparse(matrix):
        matrix = as_floats(matrix)
        if matrix.ndim != 2:
            raise ModelError(f"{what} must be a matrix, but it has {matrix.ndim} dimensions.")
        value = constant_value(matrix)
        if value is None:
            n_rows, n_columns = known_shape(matrix, what)
            rows, columns = np.divmod(np.arange(n_rows * n_columns), n_columns)
            result = SparseMatrix(
                pt.specify_shape(matrix, (n_rows, n_columns)), rows, columns, (n_rows, n_columns)
            )
            result.dense = matrix
            return result
        matrix = value
    entries = sparse.coo_array(matrix)
    values, index = np.unique(entries.data.astype(np.float64), return_inverse=True)
    return SparseMatrix(values, entries.row, entries.col, entries.shape, index)


def to_dense(matrix: SparseMatrix) -> TensorVariable:
    if matrix.dense is not None:
        return matrix.dense
    if isinstance(matrix.values, Constant):
        return pt.constant(to_array(matrix, matrix.values.data).toarray())
    return pt.zeros(matrix.shape)[matrix.rows, matrix.columns].inc(matrix.values[matrix.index])


def to_array(matrix: SparseMatrix, values: Floats) -> sparse.csr_array:
    return sparse.csr_array((values[matrix.index], (matrix.rows, matrix.columns)), matrix.shape)


def kronecker_product(factors: Sequence[SparseMatrix]) -> SparseMatrix:
    product = factors[0]
    for factor in factors[1:]:
        n_values = product.n_values * factor.n_values
        product = SparseMatrix(
            pt.specify_shape(pt.outer(product.values, factor.values).ravel(), (n_values,)),
            np.add.outer(product.rows * factor.shape[0], factor.rows),
            np.add.outer(product.columns * factor.shape[1], factor.columns),
            (product.shape[0] * factor.shape[0], product.shape[1] * factor.shape[1]),
            np.add.outer(product.index * factor.n_values, factor.index),
        )
    return product


def stacked(matrices: Sequence[SparseMatrix]) -> SparseMatrix:
    """Matrices of one shape, one above the other."""
    (n, width), ends = matrices[0].shape, np.cumsum([0, *(m.n_values for m in matrices)])
    return SparseMatrix(
        pt.specify_shape(pt.concatenate([m.values for m in matrices]), (int(ends[-1]),)),
        np.concatenate([m.rows + i * n for i, m in enumerate(matrices)]),
        np.concatenate([m.columns for m in matrices]),
        (n * len(matrices), width),
        np.concatenate([m.index + end for m, end in zip(matrices, ends, strict=False)]),
    )


def tiled(matrix: SparseMatrix, times: int) -> SparseMatrix:
    """Copies of a matrix, one above the other."""
    n, width = matrix.shape
    rows = np.add.outer(n * np.arange(times), matrix.rows)
    columns, index = np.tile(matrix.columns, times), np.tile(matrix.index, times)
    return SparseMatrix(matrix.values, rows, columns, (n * times, width), index)


def runs(start: Ints, stop: Ints) -> tuple[Ints, Ints]:
    """The numbers of some ranges, one range after another, and the range that each is from."""
    lengths = stop - start
    owner = np.repeat(np.arange(lengths.size), lengths)
    return np.arange(owner.size) + (stop - lengths.cumsum())[owner], owner


def in_rows(matrix: SparseMatrix, rows: Ints) -> tuple[Ints, Ints]:
    """The entries of some rows, and each one's position among those rows."""
    return runs(np.searchsorted(matrix.rows, rows), np.searchsorted(matrix.rows, rows + 1))


def elements(matrix: SparseMatrix, rows: Ints, columns: Ints) -> TensorVariable:
    """matrix[rows, columns], without a dense matrix."""
    places, wanted = (
        matrix.rows * matrix.shape[1] + matrix.columns,
        rows * matrix.shape[1] + columns,
    )
    order = np.argsort(places, kind="stable")
    ends = (np.searchsorted(places[order], wanted, side) for side in ("left", "right"))
    entry, owner = runs(*ends)
    found = matrix.values[held(matrix.index[order[entry]], "entries")]
    return pt.zeros_like(held(np.zeros(rows.size), "moves"))[held(owner, "move")].inc(found)


def invalid_row(matrix: SparseMatrix, values: Floats) -> tuple[int, str] | None:
    """The first row that is not a probability distribution, and what is wrong with it."""
    entries = values[matrix.index]
    bad = np.flatnonzero(~(entries >= (-np.inf if matrix.signed else 0)))
    if bad.size:
        value = entries[bad[0]]
        problem = "NaN" if np.isnan(value) else f"the negative probability {value:g}"
        return int(matrix.rows[bad[0]]), f"holds {problem}"
    totals = np.bincount(matrix.rows, entries, matrix.shape[0])
    bad = np.flatnonzero(~(abs(totals - 1) <= ROW_SUM_TOLERANCE))
    if bad.size:
        return int(bad[0]), f"sums to {totals[bad[0]]:.8g}, but each row must sum to one"
    return None
