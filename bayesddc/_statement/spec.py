"""`Spec`: all that follows from a model, each part built once. The engine works on this."""

from __future__ import annotations

from collections.abc import Mapping
from functools import cached_property
from typing import Any

import numpy as np

from bayesddc._compile.graphs import depends_on
from bayesddc._kernels.jit import Floats
from bayesddc._statement.definition import Definition, settings_of
from bayesddc._statement.extrapolation import Extrapolation
from bayesddc._statement.heterogeneity import PLAIN, Classes, Population
from bayesddc._statement.hook_types import Values
from bayesddc._statement.parameters import Parameter, complete
from bayesddc._statement.payoff_checks import PayoffChecks
from bayesddc._statement.policy import Solver
from bayesddc._statement.priors import Prior, to_json
from bayesddc._statement.space import Space
from bayesddc._statement.statement import Statement, placeholders
from bayesddc._support.errors import ModelError, Named
from bayesddc._support.labels import first_labels
from bayesddc._support.settings import frozen

_KEY = "bayesddc spec"  # no attribute can have this name, so no subclass's can clash with it


def spec_of(model: Definition) -> Spec:
    """The one spec of a model."""
    if _KEY not in vars(model):
        vars(model)[_KEY] = Spec(model)
    return vars(model)[_KEY]


class Spec:
    """`model` has the user's settings and hooks."""

    def __init__(self, model: Definition) -> None:
        self.model = model
        self._variants: dict[str, Spec] = {}

    def __reduce__(self) -> tuple[object, tuple[Definition]]:
        return spec_of, (self.model,)

    @property
    def settings(self) -> dict[str, Any]:
        return settings_of(self.model)

    def replace(self, **settings: object) -> Spec:
        return spec_of(self.model.replace(**settings))

    def settled(self, settings: Values) -> Spec:
        """`replace`, remembered so that repeated calls share their graphs."""
        current = self.settings
        changes = {
            name: value
            for name, value in settings.items()
            if name not in current or to_json(frozen(value)) != to_json(current[name])
        }
        key = repr({name: to_json(frozen(value)) for name, value in changes.items()})
        if key not in self._variants:
            self._variants[key] = self.replace(**changes)
        return self._variants[key]

    @cached_property
    def classes(self) -> Classes:
        return Classes(self.model)

    @cached_property
    def plain(self) -> Spec:
        """The model of one class of units."""
        if not self.model.varying:
            return self
        own = self.model.parameters().keys() - (self.model.varying if self.classes.latent else ())
        priors = {name: prior for name, prior in self.model.priors.items() if name in own}
        by_type = self.classes.latent and "beta" in self.model.varying
        beta = self.model.beta
        if by_type and not isinstance(beta, Prior):
            beta = float(np.mean(beta))
        return self.replace(**PLAIN, priors=priors, beta=beta)

    @cached_property
    def parameters(self) -> dict[str, Parameter]:
        base = {
            **self.model.parameters(),
            "beta": Parameter(self.model.beta, "discount", {}, "discount factor"),
        }
        for name, parameter in base.items():
            if not isinstance(parameter, Parameter):
                raise ModelError(f"Parameter {name} must be a ddc.Parameter, not {parameter!r}.")
        return self.classes.parameters(base, self.model.priors)

    @cached_property
    def space(self) -> Space:
        return Space(self.model.states(), lambda s: self.model.actions(Named("state variable", s)))

    @cached_property
    def population(self) -> Population:
        return Population(self, placeholders(self))

    @property
    def statement(self) -> Statement:
        return self.plain.population.statements[0]

    @cached_property
    def payoff_checks(self) -> PayoffChecks:
        checks = PayoffChecks(self.statement)
        checks.require_numpy_meaning()
        return checks

    @cached_property
    def solver(self) -> Solver:
        return self.plain.solver if self.model.varying else Solver(self)

    @cached_property
    def extrapolation(self) -> Extrapolation:
        return Extrapolation(self.statement)

    @cached_property
    def new_units(self) -> Floats:
        """The distribution of new units over states."""
        blocks = self.statement.outside.blocks
        off_grid = [name for block in blocks if block.law.off_grid for name in block.names]
        states = np.ravel(self.space.locate(self.model.new_unit(), "new_unit()", off_grid))
        return np.bincount(states, minlength=self.space.size) / states.size

    def given(self, params: Values) -> Spec:
        """The model with the settings that given parameters decide."""
        if not isinstance(params, Mapping):
            raise ModelError(f"params must be a dict of values by parameter name, not {params!r}.")
        settings = dict(self.model.settings_from_params(params))
        if self.model.pool_by and self.model.pool_levels is None:
            levels = first_labels(params.get(self.model.varying[0]), self.model.pool_by)
            settings |= {"pool_levels": levels} if levels else {}
        return self.settled(settings)

    def values(self, params: Values, *also: str) -> dict[str, Floats]:
        """Checked values. Parameters that a solution does not depend on may be left out."""
        used = depends_on(self.solver.problem.inputs, self.statement.variables)
        return complete(self.parameters, params, [*used, *also])

    def by_class(self, values: Mapping[str, Floats]) -> list[dict[str, Floats]]:
        names = self.plain.parameters
        return [self.classes.values_of(k, values, names) for k in range(self.classes.n)]

    def class_of(self, group: object) -> int:
        classes = self.classes
        if group not in (classes.labels if self.model.varying else [None]):
            options = (
                f"one of {classes.labels}" if self.model.varying else "nothing: all units are alike"
            )
            raise ModelError(
                f"Each {classes.dim} has its own solution. For group=, give {options}."
            )
        return classes.labels.index(group) if self.model.varying else 0
