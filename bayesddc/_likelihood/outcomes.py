"""An outcome's column, checked against its law."""

# PyMC is imported on use, to keep `bayesddc check` quick.
# ruff: noqa: PLC0415

from __future__ import annotations

import numpy as np
import pytensor.tensor as pt
from pytensor.tensor import TensorVariable

from bayesddc._compile.graphs import held, interpret
from bayesddc._kernels.jit import Floats, Ints
from bayesddc._likelihood.rows import Rows
from bayesddc._statement.outcomes import outcome_laws
from bayesddc._statement.payoff_checks import trial_values
from bayesddc._statement.prior_model import central_values
from bayesddc._statement.statement import Statement
from bayesddc._support.errors import DataError, ModelError


class Measured:
    """`values` has NaN on the rows that do not count: empty ones, and those without a law."""

    def __init__(self, rows: Rows, action: Ints, name: str) -> None:
        self.name, self._rows, self._action = name, rows, action
        panel, space = rows.panel, rows.spec.space
        self.laws = self._laws(rows.spec.statement, np.arange(len(panel)))
        values, has_law = panel.numbers(name, missing=True), np.isin(action, list(self.laws))
        panel.require(
            has_law | np.isnan(values) | (values == 0),
            lambda i: (
                f"{name} is {values[i]:g}, but the model gives it no law after "
                f"{space.actions[action[i]]!r}. Empty the cell, or give one in {name}()."
            ),
        )
        self.values = np.where(has_law, values, np.nan)
        self.n_missing = int((has_law & np.isnan(values)).sum())
        if np.isnan(self.values).all():
            raise DataError(f"No row has a value of {name}. Add some, or drop that outcome.")
        counts = [a for a, law in self.laws.items() if not law.dtype.startswith("float")]
        panel.require(
            ~np.isin(action, counts) | ~(self.values % 1 > 0),
            lambda i: f"{name} is {values[i]:g}, but its law is of whole numbers. Correct one.",
        )
        self._check()

    def _laws(self, statement: Statement, rows: Ints) -> dict[int, TensorVariable]:
        states = statement.states_by_row(self._rows.inner[rows], self._rows.values[rows])
        return outcome_laws(statement, self.name, states)

    def _logs(self, statement: Statement, wanted: Ints) -> TensorVariable:
        """By row of the panel, and 0 on all but the wanted ones."""
        import pymc as pm

        total = pt.zeros_like(held(np.zeros(self.values.size), "rows"))
        for a in self.laws:
            if (rows := wanted[self._action[wanted] == a]).size:
                law = self._laws(statement, rows)[a]
                values = held(self.values[rows].astype(law.dtype), self.name)
                total = total[held(rows, "rows")].inc(pm.logp(law, values))
        return total

    def by_row(self, statement: Statement) -> TensorVariable:
        return self._logs(statement, np.flatnonzero(~np.isnan(self.values)))

    def _check(self) -> None:
        """A row's likelihood must not depend on the other rows, nor be zero for all parameters."""
        spec, seen = self._rows.spec.plain, np.flatnonzero(~np.isnan(self.values))
        statement = spec.statement
        few = seen[np.argsort(self._rows.state[seen], kind="stable")[[0, seen.size // 3]]]
        outputs = [self._logs(statement, seen), self._logs(statement, np.unique(few))]
        function = interpret(list(statement.variables.values()), outputs, simplify=False)

        def at(values: dict[str, Floats]) -> list[Floats]:
            try:
                return function(*(values[name] for name in statement.variables))
            except ValueError:  # values that the law refuses leave nothing to check against
                return [np.zeros(self.values.size)] * 2

        whole, part = at(trial_values(spec.parameters))
        if not np.allclose(whole[few], part[few], equal_nan=True):
            raise ModelError(
                f"{self.name}() is not elementwise: it uses other states than the row's own, as "
                "max or mean do. Take such figures from self.states()."
            )
        if np.isneginf(whole).any():
            at_centre = at(central_values(spec.parameters))[0]
            self._rows.panel.require(
                ~(np.isneginf(whole) & np.isneginf(at_centre)),
                lambda i: (
                    f"{self.name} is {self.values[i]:g}, which its law does not allow. Correct it, "
                    "empty the cell if it stands for no value, or use another distribution."
                ),
            )
