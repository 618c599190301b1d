"""A model's likelihood as a function of its parameters' values, without priors."""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from functools import cached_property
from typing import Any

import numpy as np
import pymc as pm
import pytensor
import pytensor.tensor as pt

from bayesddc._coordinates import Coordinates
from bayesddc._counts import outcomes_of
from bayesddc._graphs import depends_on
from bayesddc._kernels.jit import Floats
from bayesddc._ops import interpret_warm
from bayesddc._optimise import Objective

Values = dict[str, Floats]


class Likelihood:
    """Some of a model's observed variables, as a function of the parameters."""

    def __init__(self, variables: Mapping[str, Any], observed: Sequence[tuple[Any, Any]]) -> None:
        self._variables = dict(variables)
        self._observed = observed
        self._total = pt.add(np.float64(0), *(pm.logp(*pair).sum() for pair in observed))
        self.names = depends_on([self._total], self._variables)

    @cached_property
    def _function(self) -> Any:
        inputs = list(self._variables.values())
        gradients = pytensor.grad(self._total, inputs, disconnected_inputs="ignore")
        return interpret_warm(inputs, [self._total, *gradients])

    def __call__(self, values: Values) -> tuple[float, Values]:
        try:
            total, *gradients = self._function(*(values[name] for name in self._variables))
        except pm.logprob.utils.ParameterValueError:
            return -np.inf, {name: np.zeros(value.shape) for name, value in values.items()}
        return float(total), dict(zip(self._variables, gradients, strict=True))

    def along(self, coordinates: Coordinates, values: Values) -> Objective:
        """The log-likelihood and its gradient in some coordinates, with the rest at `values`."""

        def objective(z: Floats) -> tuple[float, Floats]:
            moved = coordinates.values(z)
            total, gradients = self({**values, **moved})
            gradient = np.concatenate([np.ravel(gradients[name]) for name in moved])
            return total, gradient @ coordinates.jacobian(moved)

        return objective

    def information(self, coordinates: Coordinates, values: Values) -> Floats:
        """The sum over observations of the outer product of each one's score."""
        outcomes = [outcomes_of(*pair) for pair in self._observed]
        function = interpret_warm(list(self._variables.values()), [logs for _, logs in outcomes])

        def at(z: Floats) -> list[Floats]:
            moved = {**values, **coordinates.values(z)}
            return function(*(moved[name] for name in self._variables))

        z = coordinates.vector(values)
        shapes = [logs.shape for logs in at(z)]
        counts = np.concatenate(
            [
                np.broadcast_to(n, shape).ravel()
                for (n, _), shape in zip(outcomes, shapes, strict=True)
            ]
        )

        def seen(z: Floats) -> Floats:
            return np.concatenate([logs.ravel() for logs in at(z)])[counts > 0]

        shifts = np.diag(1e-5 * (1 + abs(z)))
        scores = np.array([(seen(z + h) - seen(z - h)) / (2 * h.sum()) for h in shifts])
        return (scores * counts[counts > 0]) @ scores.T


def likelihoods(observations: Any) -> list[Likelihood]:
    """The part that needs no solution, the choices' part, and both."""
    population = observations.model._population
    with pm.Model(model=None) as holder:
        observations.add_first_step(population)
        n_first = len(holder.observed_RVs)
        observations.add_choices(population)
    observed = [(rv, holder.rvs_to_values[rv]) for rv in holder.observed_RVs]
    parts = observed[:n_first], observed[n_first:], observed
    return [Likelihood(population.variables, part) for part in parts]
