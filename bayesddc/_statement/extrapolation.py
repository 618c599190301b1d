"""Whether a signed chain's forecasts stay among its grid points.

Signed weights extrapolate where probabilities could not, and the Bellman equation is then no
contraction: its solution can be far off, and need not be unique. The measure of this is the total
absolute weight that a discounted forecast puts on the points. It is 1 for probabilities, and bounds
the factor by which the forecast magnifies an error at the points.
"""

from __future__ import annotations

import warnings
from collections.abc import Iterable, Mapping

import numpy as np

from bayesddc._compile.graphs import interpret
from bayesddc._kernels.jit import Floats
from bayesddc._solver.matrices import to_array
from bayesddc._statement.statement import Statement
from bayesddc._support.errors import EstimationError, FitWarning

ROUGH, WRONG = 20, 100  # docs/method.md has the errors at these weights
MAX_POINTS = 4096  # the measure needs a dense matrix
ENOUGH_DRAWS = 20

Values = Mapping[str, Floats]


def total_weight(matrix: Floats, beta: float) -> float:
    """The largest absolute row sum of (1 - beta) (I + beta P + ...), or inf if that diverges."""
    total, power = (1 - beta) * np.eye(len(matrix)), beta * matrix
    with np.errstate(all="ignore"):
        for _ in range(64):
            total, power = total + power @ total, power @ power
            if not 1e-4 < abs(power).sum(1).max() < np.inf:
                break
        return float(np.nan_to_num(abs(total).sum(1).max(), nan=np.inf, posinf=np.inf))


class Extrapolation:
    def __init__(self, statement: Statement) -> None:
        self._variables = statement.variables
        self.blocks = [
            block
            for block in statement.blocks
            if block.matrix.signed and block.matrix.shape[0] <= MAX_POINTS
        ]
        if self.blocks:
            outputs = [statement.beta, *(block.matrix.values for block in self.blocks)]
            self._evaluate = interpret(list(self._variables.values()), outputs)

    def _beyond(self, limit: float, draws: Iterable[Values]) -> str | None:
        """What is amiss, if a tenth of the draws pass the limit."""
        found = []
        for values in draws if self.blocks else ():
            beta, *entries = self._evaluate(*(values[name] for name in self._variables))
            matrices = map(to_array, (block.matrix for block in self.blocks), entries)
            found.append([total_weight(matrix.toarray(), float(beta)) for matrix in matrices])
        if not found:
            return None
        weights = np.quantile(found, 0.9, axis=0, method="higher")
        if not weights.max() > limit:
            return None
        return (
            f"Expectations of {self.blocks[weights.argmax()].name} run far beyond their grid: "
            f"forecasts put a total weight of {weights.max():.3g} on its points, and above {ROUGH} "
            "results may be off by several percent or much more."
        )

    def concerns(self, draws: Iterable[Values]) -> list[str]:
        cause = self._beyond(ROUGH, draws)
        remedy = "Use a wider grid with more points, or a process that stays nearer to it."
        return [f"{cause} {remedy}"] if cause else []

    def warn(self, draws: Iterable[Values]) -> None:
        for message in self.concerns(draws):
            warnings.warn(message, FitWarning, stacklevel=3)

    def refuse(self, classes: Iterable[Values]) -> None:
        """Stop a search for estimates that has left the grid, where solves are slow and wrong."""
        if cause := self._beyond(WRONG, classes):
            raise EstimationError(
                f"{cause} A model that fits the choices badly can drag the transitions there: use "
                'transitions="two-step" (--transitions two-step), which estimates them from their '
                "own data. If that ends here too, use a wider grid with more points."
            )
