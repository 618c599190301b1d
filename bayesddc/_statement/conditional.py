"""Laws that depend on the action taken, or on another state variable.

Their matrices stand one above the other: by action's law, and within it by the other's value.
"""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
import pandas as pd
import pytensor.tensor as pt
import xarray as xr
from scipy import sparse

from bayesddc._compile.graphs import as_floats, constant_value, known_shape
from bayesddc._data.panel import Panel
from bayesddc._kernels.jit import Ints
from bayesddc._solver.matrices import SparseMatrix, as_sparse, elements, stacked, tiled
from bayesddc._statement.counts import observe_each, safe_log
from bayesddc._statement.grid_points import nearest
from bayesddc._statement.laws import Chain, Grids, Increments, Law, Steps, size_of
from bayesddc._statement.space import Space
from bayesddc._support.arrays import Array
from bayesddc._support.errors import ModelError
from bayesddc._support.labels import first_labels
from bayesddc._support.limits import limit_in_bytes, require_room


@dataclass(frozen=True)
class Given(Law):
    """A law with a matrix for each value of another variable, `is_lasting` if a covariate."""

    base: Law
    matrices: SparseMatrix
    is_lasting: bool

    def matrix(self, grids: Grids) -> SparseMatrix:
        return self.matrices

    def steps(self, steps: Steps, panel: Panel, size: int) -> Steps:
        level, position = np.divmod(steps.before, size)
        own = self.base.steps(replace(steps, before=position), panel, size)
        # Without the row before, only a covariate's earlier value is known.
        seen = own.seen if self.is_lasting else steps.seen
        return Steps(level * size + own.before, own.after, seen)

    def add_likelihood(self, name: str, matrix: SparseMatrix, steps: Steps) -> None:
        before, after, counts = steps.tally(matrix.shape)
        observe_each(name, safe_log(elements(matrix, before, after)), counts)


@dataclass(frozen=True)
class ByAction(Law):
    """A law for each action."""

    laws: Mapping[str, Law]  # the distinct ones, each under its first action's name
    choice: Ints  # each action's position among them
    grids: Grids
    n_levels: int = 1

    @property
    def height(self) -> int:
        """The rows of one law's matrix."""
        return size_of(self.grids) * self.n_levels

    def matrix(self, grids: Grids) -> SparseMatrix:
        return stacked([law.matrix(grids) for law in self.laws.values()])

    def steps(self, steps: Steps, panel: Panel, size: int) -> Steps:
        """A row with no known action before it has no law, so it counts for none."""
        which, position = np.divmod(steps.before, self.height)
        before, after = steps.before, steps.after
        for i, law in enumerate(self.laws.values()):
            rows = steps.seen & (which == i)
            own = law.steps(Steps(position, steps.after, rows), panel, size)
            before = np.where(rows, i * self.height + own.before, before)
            after = np.where(rows, own.after, after)
        return Steps(before, after, steps.seen)

    def add_likelihood(self, name: str, matrix: SparseMatrix, steps: Steps) -> None:
        which, before = np.divmod(steps.before, self.height)
        for i, (action, law) in enumerate(self.laws.items()):
            own, seen = law.matrix(self.grids), steps.seen & (which == i)
            if seen.any() and constant_value(own.values) is None:
                moves = replace(steps, before=before, seen=seen)
                add_moves(law, f"{name}_after_{action}", own, moves)


def add_moves(law: Law, name: str, matrix: SparseMatrix, steps: Steps) -> None:
    """`law.add_likelihood`. A law that takes its moves one by one gets weighted ones repeated."""
    counting = [kind.add_likelihood for kind in (Law, Increments, Given, ByAction)]
    if steps.weights is not None and type(law).add_likelihood not in counting:
        times = steps.weights * steps.seen
        if 200 * times.sum() > limit_in_bytes():
            raise ModelError(
                f"{name} takes its moves one by one, and the weights make {times.sum():,} of them, "
                "too many for memory. Fix that law's parameters, or use a Chain."
            )
        rows = np.repeat(np.arange(times.size), times)
        steps = Steps(steps.before[rows], steps.after[rows], steps.seen[rows])
    law.add_likelihood(name, matrix, steps)


def given_of(law: object) -> str | None:
    given = law.given if isinstance(law, Chain | Increments) else None
    if not isinstance(given, str | None):
        raise ModelError(
            f"given= takes the name of one state variable, not {given!r}. For several covariates, "
            "make one that labels their combinations."
        )
    return given


def for_each_value(argument: Any, space: Space, given: str, what: str) -> tuple[Any, Ints, int]:
    """The argument with its leading axis, each value's position on that, and the axis's length."""
    grid = space.grids[given]
    if callable(argument):
        return argument(grid.copy()), np.arange(grid.size), grid.size
    values: Array | None = grid
    if isinstance(argument, Mapping | pd.DataFrame | xr.DataArray):
        values = np.array(first_labels(argument, given))
        if isinstance(argument, xr.DataArray) and given in argument.dims:
            argument = argument.transpose(given, ...)
        argument = list(argument.values()) if isinstance(argument, Mapping) else argument.to_numpy()
    elif given in space.covariates:
        values = space.stated_covariates[given].values
    if values is None:
        raise ModelError(
            f"The data decides the values of {given}, so an array cannot give {what}. Give a "
            f"function of {given}, or a dict by its values, or list them in Covariate(values)."
        )
    is_text = grid.dtype.kind not in "iuf"
    position, found = nearest(values.astype(str) if is_text else values, grid)
    if not found.all():
        raise ModelError(
            f"Nothing gives {what} where {given} is {grid[~found][0]}. Add that value, or give a "
            f"function of {given}."
        )
    return argument, position, len(values)


def _require_shape(what: str, given: str, found: Sequence[int], wanted: Sequence[int]) -> None:
    if tuple(found) != tuple(wanted):
        raise ModelError(
            f"The shape of {what} must be {tuple(wanted)}, with a leading axis over the values of "
            f"{given}, not {tuple(found)}."
        )


def _chains(law: Chain, grids: Grids, space: Space, given: str) -> SparseMatrix:
    what, n = f"the transition matrices of {', '.join(grids)}", size_of(grids)
    each, position, length = for_each_value(law.probabilities, space, given, what)
    if isinstance(each, list | tuple):
        _require_shape(what, given, (len(each), n, n), (length, n, n))
        matrix = stacked([Chain(each[i]).matrix(grids) for i in position])
    elif isinstance(each, SparseMatrix) or sparse.issparse(each):
        raise ModelError(f"Give {what} as a list, with one for each value of {given}.")
    else:
        cube = as_floats(each)
        _require_shape(what, given, known_shape(cube, what), (length, n, n))
        known, shape = constant_value(cube), (position.size * n, n)
        rows = cube[position].reshape(shape) if known is None else known[position].reshape(shape)
        matrix = as_sparse(pt.specify_shape(rows, shape) if known is None else rows, what)
    matrix.signed = law.signed
    return matrix


def _increments(law: Increments, grids: Grids, space: Space, given: str) -> SparseMatrix:
    what, n = f"the increments of {', '.join(grids)}", size_of(grids)
    each, position, length = for_each_value(law.p, space, given, what)
    p = as_floats(each)
    shape = known_shape(p, what)
    width = shape[-1] if shape else 1
    _require_shape(what, given, shape, (length, width))
    require_room(n * position.size, 1, n * position.size * width)
    level, row, rise = np.indices((position.size, n, width))
    return SparseMatrix(
        pt.specify_shape(p.ravel(), (length * width,)),
        level * n + row,
        np.minimum(row + rise, n - 1),
        (position.size * n, n),
        position[level] * width + rise,
    )


def conditioned(law: Law, grids: Grids, space: Space, given: str) -> Given:
    """The law for each value of `given`, whether or not it depends on that."""
    if isinstance(law, Chain) and law.given:
        matrices = _chains(law, grids, space, given)
    elif isinstance(law, Increments) and law.given:
        matrices = _increments(law, grids, space, given)
    else:
        matrices = tiled(law.matrix(grids), space.grids[given].size)
    return Given(law, matrices, given in space.covariates)


def base_laws(law: Law) -> list[Law]:
    """The laws as the model stated them."""
    if isinstance(law, ByAction):
        return [base for own in law.laws.values() for base in base_laws(own)]
    return [law.base] if isinstance(law, Given) else [law]
