"""A market's outcomes cut in two: each period's choices, and the history that they make."""

from __future__ import annotations

from collections.abc import Callable, Mapping, Sequence
from functools import cached_property

import numpy as np
from pytensor.graph.replace import clone_replace
from pytensor.graph.traversal import ancestors
from pytensor.tensor import TensorVariable
from pytensor.tensor.extra_ops import CumOp

from bayesddc._compile.graphs import depends_on, interpret
from bayesddc._kernels.jit import Floats
from bayesddc._solver.mass import MoveMass
from bayesddc._statement.policy import Numbers
from bayesddc._support.errors import ModelError
from bayesddc._support.notes import listed

IN_RULES = "by_period in scenario_rules()"


def _adds_up_periods(choice: TensorVariable, later: TensorVariable) -> bool:
    nodes = (x for x in ancestors([choice]) if x.owner and isinstance(x.owner.op, MoveMass | CumOp))
    return bool(depends_on(nodes, {"value": later}))


class ByPeriod:
    """`graph` has the outcomes as expressions in `variables` and in the next period's value."""

    def __init__(
        self,
        variables: Mapping[str, TensorVariable],
        later: TensorVariable,
        graph: Mapping[str, TensorVariable],
        names: Sequence[str],
    ) -> None:
        self._variables, self._later, self._names = dict(variables), later, list(graph)
        self._choices = [graph[name] for name in names]
        self._cuts = [choice.type() for choice in self._choices]
        cuts = dict(zip(self._choices, self._cuts, strict=True))
        self._rest = clone_replace(list(graph.values()), cuts)
        for name in names:
            if _adds_up_periods(graph[name], later):
                raise ModelError(
                    f"{name} depends on earlier periods' choices, so {IN_RULES} cannot name it. "
                    "Name the choice probabilities that it is made from."
                )
        rest = dict(zip(graph, self._rest, strict=True))
        if loose := [name for name, x in rest.items() if depends_on([x], {"value": later})]:
            raise ModelError(
                f"value reaches {listed(loose)} other than through {listed(list(names))}. Return "
                f"the choice probabilities from outcomes(), and add them to {IN_RULES}."
            )
        self._is_checked = False

    @cached_property
    def in_history(self) -> list[str]:
        """The parameters that enter other than through a period's choices."""
        return depends_on(self._rest, self._variables)

    @cached_property
    def _choose(self) -> Callable[..., list[Floats]]:
        return interpret([*self._variables.values(), self._later], self._choices, simplify=False)

    @cached_property
    def _follow(self) -> Callable[..., list[Floats]]:
        return interpret([*self._variables.values(), *self._cuts], self._rest, simplify=False)

    def _rows(self, values: Numbers, later: Floats) -> list[Floats]:
        numbers = (values[name] for name in self._variables)
        return [np.array(x) for x in self._choose(*numbers, later.reshape(self._later.type.shape))]

    def _require_next_value(self, values: Numbers, later: Floats) -> None:
        """Without patience, the next period's value cannot matter."""
        myopic, other = {**values, "beta": np.zeros(())}, later + np.cos(np.arange(later.size))
        pairs = zip(self._rows(myopic, later), self._rows(myopic, other), strict=True)
        if not all(np.allclose(a, b, rtol=1e-9, atol=0, equal_nan=True) for a, b in pairs):
            raise ModelError(
                f"The outcomes of {IN_RULES} must use value only as the next period's, discounted "
                'by p["beta"]. Compute each choice from its payoff plus p["beta"] times the '
                "expected value."
            )
        self._is_checked = True

    def choices(self, values: Numbers, later: Floats) -> list[Floats]:
        """Every period's, as if each had these parameters and this flat value ahead."""
        if not self._is_checked:
            self._require_next_value(values, later)
        return self._rows(values, later)

    def history(self, values: Numbers, choices: Sequence[Floats]) -> dict[str, Floats]:
        results = self._follow(*(values[name] for name in self._variables), *choices)
        return dict(zip(self._names, map(np.array, results), strict=True))
