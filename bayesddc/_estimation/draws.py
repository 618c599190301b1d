"""Posterior draws as complete sets of parameter values."""

from __future__ import annotations

from collections.abc import Iterable, Iterator, Sequence
from dataclasses import dataclass

import numpy as np
import xarray as xr
from pytensor.tensor import TensorVariable
from threadpoolctl import threadpool_limits

from bayesddc._kernels.jit import Floats
from bayesddc._solver.ops import interpret_warm
from bayesddc._statement.extrapolation import ENOUGH_DRAWS
from bayesddc._statement.parameters import checked
from bayesddc._statement.policy import Policy
from bayesddc._statement.spec import Spec
from bayesddc._support.errors import require_count


@dataclass(frozen=True)
class Draws:
    spec: Spec
    posterior: xr.Dataset

    @property
    def shape(self) -> tuple[int, int]:
        return self.posterior.sizes["chain"], self.posterior.sizes["draw"]

    def evenly(self, n: int | None) -> Iterator[dict[str, Floats]]:
        """Up to n draws, spread evenly over all chains, with the fixed parameters filled in."""
        total = self.shape[0] * self.shape[1]
        n = total if n is None else min(require_count("draws", n), total)
        columns = {}
        for name, parameter in self.spec.parameters.items():
            if parameter.is_fixed:
                fixed = checked(name, parameter, parameter.prior)
                columns[name] = np.broadcast_to(fixed, (total, *parameter.shape))
            else:
                columns[name] = self.posterior[name].to_numpy().reshape(total, *parameter.shape)
        for i in np.arange(n) * total // n:
            yield {name: np.array(column[i]) for name, column in columns.items()}

    def evaluate(
        self, outputs: Sequence[TensorVariable], n: int | None = None
    ) -> Iterator[list[Floats]]:
        """Expressions in the variables of the model's population, at each of `evenly(n)`."""
        function = interpret_warm(list(self.spec.population.variables.values()), outputs)
        with threadpool_limits(1):
            for values in self.evenly(n):
                yield function(*values.values())

    def concerns(self) -> list[str]:
        """A warning, if expectations under these draws leave their grid."""
        spec, some = self.spec, self.evenly(ENOUGH_DRAWS)
        return spec.extrapolation.concerns(one for x in some for one in spec.by_class(x))

    def policies(self, n: int | None) -> Iterator[list[Policy]]:
        """Each class's solution, at each of `evenly(n)`."""
        return solved_in_turn(self.spec, self.evenly(n))


def solved_in_turn(spec: Spec, draws: Iterable[dict[str, Floats]]) -> Iterator[list[Policy]]:
    latest: Sequence[Policy | None] = [None] * spec.classes.n
    with threadpool_limits(1):
        for values in draws:
            latest = solved = list(map(spec.solver.solve, spec.by_class(values), latest))
            yield solved
