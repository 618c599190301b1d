"""A model's likelihood as a function of its parameters' values, without priors."""

from __future__ import annotations

from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np
import pymc as pm
import pytensor
import pytensor.tensor as pt
from numpy.typing import ArrayLike
from pytensor.graph.replace import graph_replace
from pytensor.tensor import TensorVariable

from bayesddc._compile.graphs import depends_on
from bayesddc._estimation.optimise import Objective
from bayesddc._kernels.jit import Floats
from bayesddc._likelihood.choices import NAME as CHOICES
from bayesddc._likelihood.choices import Mixed
from bayesddc._likelihood.observations import Observations
from bayesddc._likelihood.observed import Observed
from bayesddc._solver.ops import interpret_warm
from bayesddc._statement.coordinates import Coordinates
from bayesddc._statement.counts import outcomes_of
from bayesddc._support.errors import ModelError

Values = dict[str, Floats]


@dataclass(frozen=True)
class Term:
    """One observed variable or potential: the log-likelihood of each outcome, and its count.

    A potential's elements need not be observations, so their scores say nothing of information.
    `gauge`, if given, shows better than `logs` how far a parameter must move to matter: a history
    is blind to a type that does not fit it, and too sensitive to one that does.
    """

    name: str
    total: TensorVariable
    logs: TensorVariable
    counts: ArrayLike = 1
    is_potential: bool = False
    gauge: TensorVariable | None = None


def terms_of(holder: pm.Model) -> list[Term]:
    """Every part of a PyMC model's likelihood. It may have no unobserved variables."""
    if holder.free_RVs:
        raise ModelError(
            f"The model's likelihood makes the random variable {holder.free_RVs[0].name}, which is "
            "not observed, so only a joint fit() can estimate it. Declare it in parameters(), or "
            "give it observed= data with no missing values."
        )
    data = {rv: holder.rvs_to_values[rv] for rv in holder.observed_RVs}
    named = {rv.name: rv for rv in data}
    terms = []
    for rv, observed in data.items():
        if depends_on(rv.owner.inputs, named):  # it is conditional on another observed variable
            (logs,) = holder.logp([rv], sum=False)
            terms.append(Term(rv.name, logs.sum(), logs))
        else:
            counts, logs = outcomes_of(rv, observed)
            terms.append(Term(rv.name, pm.logp(rv, observed).sum(), logs, counts))
    for potential in holder.potentials:
        used = {named[name]: data[named[name]] for name in depends_on([potential], named)}
        logs = graph_replace(potential, used, strict=False) if used else potential
        terms.append(Term(potential.name, logs.sum(), logs, is_potential=True))
    return terms


class Likelihood:
    """Some terms of a model's likelihood, as a function of the parameters."""

    def __init__(self, variables: Mapping[str, TensorVariable], terms: Sequence[Term]) -> None:
        self.variables, self.terms = dict(variables), terms
        self._total = pt.add(np.float64(0), *(term.total for term in terms))
        self.names = depends_on([self._total], self.variables)

    @cached_property
    def potentials(self) -> Likelihood:
        return Likelihood(self.variables, [term for term in self.terms if term.is_potential])

    @cached_property
    def gauge(self) -> Likelihood:
        """The likelihood whose `logs` are the terms' gauges."""
        if all(term.gauge is None for term in self.terms):
            return self
        terms = [t if t.gauge is None else Term(t.name, t.total, t.gauge) for t in self.terms]
        return Likelihood(self.variables, terms)

    @cached_property
    def _function(self) -> Callable[..., list[Floats]]:
        inputs = list(self.variables.values())
        gradients = pytensor.grad(self._total, inputs, disconnected_inputs="ignore")
        return interpret_warm(inputs, [self._total, *gradients])

    @cached_property
    def _logs(self) -> Callable[..., list[Floats]]:
        return interpret_warm(list(self.variables.values()), [term.logs for term in self.terms])

    def __call__(self, values: Values) -> tuple[float, Values]:
        try:
            total, *gradients = self._function(*(values[name] for name in self.variables))
        except pm.logprob.utils.ParameterValueError:
            return -np.inf, {name: np.zeros(value.shape) for name, value in values.items()}
        return float(total), dict(zip(self.variables, gradients, strict=True))

    def along(self, coordinates: Coordinates, values: Values) -> Objective:
        """The log-likelihood and its gradient in some coordinates, with the rest at `values`."""

        def objective(z: Floats) -> tuple[float, Floats]:
            moved = coordinates.values(z)
            total, gradients = self({**values, **moved})
            gradient = np.concatenate([np.ravel(gradients[name]) for name in moved])
            with np.errstate(all="ignore"):  # searches reject a gradient that is not finite
                return total, gradient @ coordinates.jacobian(moved)

        return objective

    def by_term(self, values: Values) -> list[Floats]:
        """Each term's `logs`."""
        return self._logs(*(values[name] for name in self.variables))

    def _counts(self, parts: Sequence[Floats]) -> list[Floats]:
        pairs = zip(self.terms, parts, strict=True)
        return [np.broadcast_to(term.counts, logs.shape) for term, logs in pairs]

    def logs(self, values: Values) -> Floats:
        """The log-likelihood of each distinct observation. NaN if the values are not valid."""
        try:
            parts = self.by_term(values)
        except pm.logprob.utils.ParameterValueError:
            return np.array(np.nan)
        seen = [logs[n > 0] for logs, n in zip(parts, self._counts(parts), strict=True)]
        return np.concatenate([np.zeros(0), *seen])

    def counts(self, values: Values) -> Floats:
        """How often each of `logs` occurred, with 0 for the elements of a potential."""
        pairs = zip(self.terms, self._counts(self.by_term(values)), strict=True)
        return np.concatenate([np.zeros(0), *(n[n > 0] * (not t.is_potential) for t, n in pairs)])


def first_likelihood(observations: Observed) -> Likelihood:
    """The part that needs no solution."""
    population = observations.spec.population
    with pm.Model(model=None) as holder:
        observations.add_first_step(population)
    return Likelihood(population.variables, terms_of(holder))


def likelihoods(observations: Observed) -> list[Likelihood]:
    """The part that needs no solution, the choices' part, and both."""
    population = observations.spec.population
    with pm.Model(model=None) as holder:
        observations.add_first_step(population)
        early = set(holder.named_vars)
        observations.add_choices(population)
    terms = terms_of(holder)
    if isinstance(observations, Observations) and isinstance(observations.choices, Mixed):
        gauge = observations.choices.ingredients(population)
        terms = [replace(term, gauge=gauge) if term.name == CHOICES else term for term in terms]
    first = [term for term in terms if term.name in early]
    choices = [term for term in terms if term.name not in early]
    return [Likelihood(population.variables, part) for part in (first, choices, terms)]
