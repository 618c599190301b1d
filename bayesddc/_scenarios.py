"""A scenario: changes to parameters or transition matrices, applied to each draw."""

from __future__ import annotations

from collections.abc import Mapping
from typing import TYPE_CHECKING, Any

import numpy as np

from bayesddc._errors import BayesDDCError, ModelError, unknown
from bayesddc._kernels.jit import Floats
from bayesddc._matrices import to_array
from bayesddc._parameters import checked
from bayesddc._solver import Policy, Solver

if TYPE_CHECKING:
    from bayesddc._model import Model

BASELINE = "baseline"


def check_scenarios(model: Model, scenarios: Any) -> None:
    if not isinstance(scenarios, Mapping) or not scenarios:
        raise ModelError("Give scenarios by name: {'subsidy': {'RC': lambda rc: 0.75 * rc}}.")
    if BASELINE in scenarios:
        raise ModelError(
            f"The name {BASELINE!r} stands for the fitted model. Rename that scenario."
        )
    for name, changes in scenarios.items():
        Scenario(model, name, changes)


class Scenario:
    def __init__(self, model: Model, name: str, changes: Mapping[str, Any]) -> None:
        if not isinstance(changes, Mapping):
            raise ModelError(
                f"Scenario {name!r} must be a dict of changes, such as "
                "{'RC': lambda rc: 0.75 * rc}."
            )
        self.model, self.name = model, name
        blocks = {block.name: i for i, block in enumerate(model._statement.blocks)}
        for key in changes:
            if key not in model._parameters and key not in blocks:
                known = [*model._parameters, *blocks]
                raise ModelError(
                    f"In scenario {name!r}: {unknown('parameter or state', key, known)}"
                )
        self._changes = changes
        self._blocks = {key: blocks[key] for key in changes if key not in model._parameters}
        self._solver: Solver | None = None
        self._latest: Policy | None = None

    def solve(self, baseline: Policy) -> Policy:
        """The solution under this scenario, for the draw that gave `baseline`."""
        try:
            return self._solve(baseline)
        except BayesDDCError as error:
            raise type(error)(f"In scenario {self.name!r}: {error}") from None

    def _solve(self, baseline: Policy) -> Policy:
        values: dict[str, Any] = dict(baseline.params)
        for key, i in self._blocks.items():
            values[key] = to_array(
                baseline.solver.statement.blocks[i].matrix, baseline.entries[i]
            ).toarray()
        before = dict(values)
        for key, change in self._changes.items():
            values[key] = change(np.array(values[key])[()]) if callable(change) else change
        if self._solver is None:
            model = self.model._settled(self.model.settings_from_params(values))
            self._solver = Solver(model, tuple(self._blocks)) if self._blocks else model._solver
        for key in self._changes:
            if key in self._blocks:
                values[key] = _matrix(key, values[key], before[key].shape)
            else:
                values[key] = checked(key, self._solver.model._parameters[key], values[key])
        self._latest = self._solver.solve(values, self._latest or baseline)
        return self._latest


def _matrix(name: str, value: Any, shape: tuple[int, ...]) -> Floats:
    matrix = np.asarray(value, dtype=np.float64)
    if matrix.shape != shape:
        raise ModelError(f"The matrix for {name} must have shape {shape}, not {matrix.shape}.")
    return matrix
