"""Changes to parameters or transition matrices, applied to each draw."""

from __future__ import annotations

from collections.abc import Collection, Iterable, Iterator, Mapping
from contextlib import contextmanager, suppress
from typing import Any

import numpy as np
import pandas as pd
import xarray as xr

from bayesddc._compile.graphs import depends_on
from bayesddc._kernels.jit import Floats
from bayesddc._results.scenario import Changes
from bayesddc._solver.matrices import to_array
from bayesddc._statement.blocks import Block
from bayesddc._statement.conditional import for_each_value
from bayesddc._statement.parameters import Parameter, checked
from bayesddc._statement.policy import Policy
from bayesddc._statement.space import Space
from bayesddc._statement.spec import Spec
from bayesddc._support.errors import BayesDDCError, ModelError, unknown
from bayesddc._support.labels import Coords
from bayesddc._support.notes import listed


def changed_parameters(spec: Spec, scenarios: Iterable[Changes]) -> list[str]:
    names = dict.fromkeys(name for changes in scenarios for name in changes)
    return [name for name in names if name in spec.plain.parameters]


def cautions(
    spec: Spec, scenarios: Iterable[Changes], used: Collection[str] | None = None
) -> list[str]:
    """The caveats of the parameters that scenarios change, and which changes can do nothing.

    `used` names the parameters that the result depends on: by default, those of the solution.
    """
    statement, names = spec.statement, changed_parameters(spec, scenarios)
    if used is None:
        used = depends_on(statement.problem.inputs, statement.variables)
    by_caveat: dict[str, list[str]] = {}
    for name in names:
        by_caveat.setdefault(spec.plain.parameters[name].caveat, []).append(name)
    found = [f"On changing {listed(own)}: {text}" for text, own in by_caveat.items() if text]
    if idle := [name for name in names if name not in used]:
        found.append(
            f"Changing {listed(idle)} has no effect, because nothing in this result depends on it. "
            "Change a parameter that enters the payoffs or the transitions."
        )
    return found


def applied(change: object, old: Floats, coords: Coords) -> Any:
    """The value that a change gives: itself, or what it makes of the old value."""
    if not callable(change):
        return change
    new = change(np.array(old)[()])
    if not isinstance(new, pd.Series | pd.DataFrame | xr.DataArray) or not coords:
        return new
    # The function mixed the bare array with labelled values, by position. With labels on both
    # sides they are matched by label.
    labels = {dim: list(own) for dim, own in coords.items()}
    given = new.indexes.values() if isinstance(new, xr.DataArray) else new.axes
    if [list(own) for own in given] == list(labels.values()):
        return new
    labelled = xr.DataArray(np.array(old), labels, list(labels))
    try:
        return change(labelled if isinstance(new, xr.DataArray) else labelled.to_pandas())
    except (LookupError, TypeError, ValueError):
        raise ModelError(
            f"A change returns labels that are not {labels}, in that order. Use those, or an array."
        ) from None


def _n_axes(value: Any) -> int:
    if isinstance(value, Mapping):
        return 1 + max(map(_n_axes, value.values()), default=0)
    if isinstance(value, list | tuple):
        return 1 + max(map(_n_axes, value), default=0)
    if isinstance(value, pd.Series):
        return value.index.nlevels
    return int(np.ndim(value))


@contextmanager
def in_scenario(name: str) -> Iterator[None]:
    try:
        yield
    except BayesDDCError as error:
        raise type(error)(f"In scenario {name!r}: {error}") from None


class Changer:
    """Applies changes to class `k` of a model's latent types or groups.

    A function acts on that class's own value. A new value is every class's, unless the parameter
    varies and the value has the classes' axis too.
    """

    def __init__(self, spec: Spec, changes: Changes, k: int = 0) -> None:
        self._spec = spec.plain
        lasting = {*spec.space.covariates, spec.space.clock}
        blocks = {
            block.name: i
            for i, block in enumerate(spec.statement.blocks)
            if block.names[0] not in lasting
        }
        self._changes = {
            key: self._for_class(spec, k, key, change, blocks) for key, change in changes.items()
        }
        self.blocks = {key: blocks[key] for key in changes if key not in self._spec.parameters}
        self._settled: Spec | None = None

    @staticmethod
    def _for_class(spec: Spec, k: int, key: str, change: object, blocks: Collection[str]) -> object:
        known = [*spec.plain.parameters, *blocks]
        if key not in known and key in spec.parameters:
            raise ModelError(
                f"{key} describes how units differ, and a scenario keeps the units as they are. "
                f"Change {' or '.join(spec.model.varying)}, for all or by {spec.classes.dim}."
            )
        if key not in known:
            raise ModelError(unknown("parameter or state", key, known))
        if key in spec.classes.normalised and not callable(change) and not np.isscalar(change):
            vector = spec.classes.normalised[key]
            with suppress(ModelError):  # it may be given whole, or by class
                return vector.filled(checked(key, vector.free_part(0), change))
        if key in spec.model.varying and key in spec.parameters and not callable(change):
            parameter: Parameter = spec.parameters[key]
            if _n_axes(change) == len(parameter.shape):
                return checked(key, parameter, change)[k]
        return change

    def __call__(self, baseline: Policy) -> tuple[Spec, dict[str, Floats]]:
        """The model with the settings that the new values decide, and those values."""
        values = dict(baseline.params)
        for key, change in self._changes.items():
            if key in self.blocks:
                values[key] = _matrices(baseline, self.blocks[key], change)
            else:
                values[key] = applied(change, values[key], self._spec.parameters[key].coords)
        if self._settled is None:
            self._settled = self._spec.settled(self._spec.model.settings_from_params(values))
        for key in self._changes.keys() - self.blocks.keys():
            values[key] = checked(key, self._settled.parameters[key], values[key])
        return self._settled, values


def _matrices(baseline: Policy, i: int, change: object) -> Floats:
    """The matrix of block i after a change. A law that is given a variable has one for each value.

    A function acts on each of those, and a new value is for all unless it has their axis too.
    """
    block, space = baseline.solver.statement.blocks[i], baseline.solver.space
    old = to_array(block.matrix, baseline.entries[i]).toarray()
    if not block.given:
        return _matrix(space, block, old, change)
    changes = [change] * block.n_levels
    if not callable(change) and (isinstance(change, Mapping) or _n_axes(change) == 3):
        what = f"the matrices for {block.name}"
        each, position, length = for_each_value(change, space, block.given, what)
        if len(each) != length:
            raise ModelError(f"Give {what} for {length} values of {block.given}, not {len(each)}.")
        changes = [each[k] for k in position]
    by_level = old.reshape(-1, block.n_levels, block.size, block.size).swapaxes(0, 1)
    new = [
        _matrix(space, block, own.reshape(-1, block.size), changed).reshape(own.shape)
        for own, changed in zip(by_level, changes, strict=True)
    ]
    return np.stack(new, axis=1).reshape(old.shape)


def _matrix(space: Space, block: Block, old: Floats, change: object) -> Floats:
    """A table is read by its labels."""
    name = block.name
    grid = space.grids[block.names[0]].tolist()
    has_labels = old.shape == (len(grid), len(grid))
    new = applied(change, old, {f"{name}_from": grid, f"{name}_to": grid} if has_labels else {})
    if isinstance(new, xr.DataArray) and new.ndim == 2:
        dims = (f"{name}_from", f"{name}_to")
        new = (new.transpose(*dims) if set(new.dims) == set(dims) else new).to_pandas()
    if isinstance(new, pd.DataFrame) and not all(isinstance(x, pd.RangeIndex) for x in new.axes):
        if not has_labels or any(set(labels) != set(grid) for labels in new.axes):
            raise ModelError(
                f"The labels of the matrix for {name} are not its grid. Give a plain array."
            )
        new = new.loc[grid, grid]
    try:
        matrix = np.asarray(new, dtype=np.float64)
    except (TypeError, ValueError):
        raise ModelError(f"The matrix for {name} must be an array of numbers.") from None
    if matrix.shape != old.shape:
        raise ModelError(f"The matrix for {name} must have shape {old.shape}, not {matrix.shape}.")
    return matrix
