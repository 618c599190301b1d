"""A model with its settings checked, and the graphs that follow from them, each built once."""

from __future__ import annotations

import dataclasses
from collections.abc import Mapping
from functools import cached_property, partial
from types import MappingProxyType
from typing import Any, Self

import numpy as np

from bayesddc._definition import Definition, Variables
from bayesddc._errors import ModelError, Named, require_count, unknown
from bayesddc._extrapolation import Extrapolation
from bayesddc._graphs import depends_on
from bayesddc._heterogeneity import PLAIN, Classes, Population
from bayesddc._kernels.jit import Floats
from bayesddc._labels import first_labels
from bayesddc._parameters import Parameter, checked, complete
from bayesddc._payoff_checks import PayoffChecks
from bayesddc._prior_model import check_prior
from bayesddc._priors import Prior, as_prior, is_labelled, to_json, with_labels
from bayesddc._settings import as_tuples, frozen
from bayesddc._solver import Solver
from bayesddc._space import Space
from bayesddc._statement import Statement, placeholders

_UNSAID = {**PLAIN, "priors": {}, "polynomial_degree": None}


class Configured(Definition):
    def __post_init__(self) -> None:
        if not isinstance(self.priors, Mapping):
            raise ModelError(f"priors must be a dict by parameter name, not {self.priors!r}.")
        if "beta" in self.priors:
            raise ModelError("Give the discount factor's value or prior as beta=, not in priors.")
        if self.beta is None:
            raise ModelError(f"Give {type(self).__name__} a discount factor, such as beta=0.95.")
        settings = {name: frozen(value) for name, value in self._settings().items()}
        settings |= {name: as_tuples(settings[name]) for name in PLAIN}
        given = {**self.priors, "beta": self.beta}
        priors = {name: as_prior(x, f"the prior of {name}") for name, x in self.priors.items()}
        settings["beta"], settings["priors"] = as_prior(self.beta, "beta"), MappingProxyType(priors)
        for name in ("varying", "type_covariates"):
            if isinstance(settings[name], str):
                settings[name] = tuple(part.strip() for part in settings[name].split(","))
            if not isinstance(settings[name], tuple):
                raise ModelError(f"{name} must be a list of names, not {settings[name]!r}.")
        for name, value in settings.items():
            object.__setattr__(self, name, value)
        if not isinstance(self.beta, Prior) and "beta" not in self.varying:
            checked("beta", Parameter(0, "discount"), self.beta)
        if self.polynomial_degree is not None:
            require_count("polynomial_degree", self.polynomial_degree)
        self.check_settings()
        self._order_by_label({name: prior for name, prior in given.items() if is_labelled(prior)})
        for name in map(self._holder_of_prior, given):
            parameter = self._parameters[name]
            if parameter.is_fixed:
                checked(name, parameter, parameter.prior)
            else:
                check_prior(name, parameter)

    def _holder_of_prior(self, name: str) -> str:
        return f"{name}_mean" if self.pool_by and name in self.varying else name

    def _order_by_label(self, labelled: Mapping[str, Any]) -> None:
        """Labelled priors were taken in the order given, until the coords were known."""
        if not labelled:
            return
        priors = {**self.priors, "beta": self.beta}
        for name, prior in labelled.items():
            coords = self._parameters[self._holder_of_prior(name)].coords
            priors[name] = with_labels(prior, coords, f"the prior of {name}")
        object.__setattr__(self, "beta", priors.pop("beta"))
        object.__setattr__(self, "priors", MappingProxyType(priors))
        del vars(self)["_parameters"]

    def replace(self, **settings: Any) -> Self:
        """A copy with some settings changed."""
        for name in settings:
            if name not in self._settings():
                raise ModelError(unknown("setting", name, self._settings()))
        return dataclasses.replace(self, **settings) if settings else self

    def _settings(self) -> dict[str, Any]:
        settings = {item.name: getattr(self, item.name) for item in dataclasses.fields(self)}
        return {**settings, "priors": dict(self.priors)}

    def __repr__(self) -> str:
        settings = self._settings().items()
        shown = (f"{n}={v!r}" for n, v in settings if n not in _UNSAID or v != _UNSAID[n])
        return f"{type(self).__name__}({', '.join(shown)})"

    def __eq__(self, other: Any) -> bool:
        return type(other) is type(self) and to_json(self._settings()) == to_json(other._settings())

    def __hash__(self) -> int:
        return hash(type(self))

    def __reduce__(self) -> Any:
        return partial(type(self), **self._settings()), ()

    @cached_property
    def _variants(self) -> dict[str, Self]:
        return {}

    def _settled(self, settings: Mapping[str, Any]) -> Self:
        """`replace`, remembered so that repeated calls share their graphs."""
        current = self._settings()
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
    def _classes(self: Any) -> Classes:
        return Classes(self)

    @cached_property
    def _plain(self) -> Self:
        """The model of one class of units."""
        if not self.varying:
            return self
        own = self.parameters().keys() - (self.varying if self._classes.latent else ())
        priors = {name: prior for name, prior in self.priors.items() if name in own}
        by_type = self._classes.latent and "beta" in self.varying
        beta = self.beta
        if by_type and not isinstance(beta, Prior):
            beta = float(np.mean(beta))
        return self.replace(**PLAIN, priors=priors, beta=beta)

    @cached_property
    def _parameters(self) -> dict[str, Parameter]:
        base = {
            **self.parameters(),
            "beta": Parameter(self.beta, "discount", {}, "discount factor"),
        }
        for name, parameter in base.items():
            if not isinstance(parameter, Parameter):
                raise ModelError(f"Parameter {name} must be a ddc.Parameter, not {parameter!r}.")
        return self._classes.parameters(base, self.priors)

    @cached_property
    def _space(self) -> Space:
        return Space(self.states(), lambda s: self.actions(Named("state variable", s)))

    @cached_property
    def _population(self: Any) -> Population:
        return Population(self, placeholders(self))

    @property
    def _statement(self) -> Statement:
        return self._plain._population.statements[0]

    @cached_property
    def _payoff_checks(self) -> PayoffChecks:
        checks = PayoffChecks(self._statement)
        checks.require_numpy_meaning()
        return checks

    @cached_property
    def _solver(self: Any) -> Solver:
        return self._plain._solver if self.varying else Solver(self)

    @cached_property
    def _extrapolation(self) -> Extrapolation:
        return Extrapolation(self._statement)

    @cached_property
    def _new_units(self) -> Floats:
        """The distribution of new units over states."""
        blocks = self._statement.outside.blocks
        off_grid = [name for block in blocks if block.law.off_grid for name in block.names]
        states = np.ravel(self._space.locate(self.new_unit(), "new_unit()", off_grid))
        return np.bincount(states, minlength=self._space.size) / states.size

    def _for(self, params: Variables) -> Self:
        """The model with the settings that given parameters decide."""
        if not isinstance(params, Mapping):
            raise ModelError(f"params must be a dict of values by parameter name, not {params!r}.")
        settings = dict(self.settings_from_params(params))
        if self.pool_by and self.pool_levels is None:
            levels = first_labels(params.get(self.varying[0]), self.pool_by)
            settings |= {"pool_levels": levels} if levels else {}
        return self._settled(settings)

    def _values(self, params: Variables, *also: str) -> dict[str, Floats]:
        """Checked values. Parameters that a solution does not depend on may be left out."""
        used = depends_on(self._solver.problem.inputs, self._statement.variables)
        return complete(self._parameters, params, [*used, *also])

    def _by_class(self, values: Mapping[str, Floats]) -> list[dict[str, Floats]]:
        names = self._plain._parameters
        return [self._classes.values_of(k, values, names) for k in range(self._classes.n)]

    def _class_of(self, group: Any) -> int:
        classes = self._classes
        if group not in (classes.labels if self.varying else [None]):
            options = f"one of {classes.labels}" if self.varying else "nothing: all units are alike"
            raise ModelError(
                f"Each {classes.dim} has its own solution. For group=, give {options}."
            )
        return classes.labels.index(group) if self.varying else 0
