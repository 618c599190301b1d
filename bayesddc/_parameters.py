"""A model's parameters: their shapes, domains and priors."""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field
from typing import Any

import numpy as np

from bayesddc._errors import ModelError, unknown
from bayesddc._kernels.jit import Floats
from bayesddc._kernels.layout import ROW_SUM_TOLERANCE
from bayesddc._priors import Prior, as_prior, create, describe

DOMAINS = {
    "real": "a finite number",
    "positive": "positive",
    "unit": "in [0, 1]",
    "discount": "in [0, 1)",
    "simplex": "probabilities that sum to one",
}


@dataclass(frozen=True)
class Parameter:
    """One of a model's parameters.

    Parameters
    ----------
    prior
        The default prior. A number or an array fixes the parameter.
    domain
        "real", "positive", "unit" (from 0 to 1), "discount" (the same without 1) or "simplex"
        (probabilities that sum to one along the last axis).
    coords
        For an array, the name and the labels of each axis.
    description
        A few words for tables and reports.
    """

    prior: Any
    domain: str = "real"
    coords: Mapping[str, Sequence[Any]] = field(default_factory=dict)
    description: str = ""

    def __post_init__(self) -> None:
        if self.domain not in DOMAINS:
            raise ModelError(unknown("domain", self.domain, DOMAINS))
        object.__setattr__(self, "prior", as_prior(self.prior, "a parameter's prior"))

    @property
    def shape(self) -> tuple[int, ...]:
        return tuple(len(labels) for labels in self.coords.values())

    @property
    def is_fixed(self) -> bool:
        return not isinstance(self.prior, Prior)


def in_domain(value: Floats, domain: str) -> bool:
    inside = np.isfinite(value)
    if domain != "real":
        inside &= value > 0 if domain == "positive" else (value >= 0) & (value <= 1)
    if domain == "discount":
        inside &= value < 1
    if domain == "simplex" and not np.all(abs(value.sum(-1) - 1) <= ROW_SUM_TOLERANCE):
        return False
    return bool(inside.all())


def checked(name: str, parameter: Parameter, value: Any) -> Floats:
    """The value as an array of the parameter's shape."""
    try:
        array = np.array(value, dtype=np.float64)
    except (TypeError, ValueError):
        raise ModelError(f"The value of {name} must be numeric, not {value!r}.") from None
    if array.ndim == 0 and parameter.domain != "simplex":
        array = np.full(parameter.shape, array)
    if array.shape != parameter.shape:
        raise ModelError(f"{name} must have shape {parameter.shape}, but it has {array.shape}.")
    if not in_domain(array, parameter.domain):
        found = "NaN" if np.isnan(array).all() else describe(array)
        if parameter.domain == "simplex":
            found += f", with sum {describe(array.sum(-1))}"
        raise ModelError(f"{name} must be {DOMAINS[parameter.domain]}, but it is {found}.")
    return array


def complete(parameters: Mapping[str, Parameter], given: Mapping[str, Any]) -> dict[str, Floats]:
    """Checked values of all parameters: those given, and otherwise the fixed ones."""
    for name in given:
        if name not in parameters:
            raise ModelError(unknown("parameter", name, parameters))
    missing = [name for name, p in parameters.items() if name not in given and not p.is_fixed]
    if missing:
        raise ModelError(f"No value was given for {', '.join(missing)}. Add it to the parameters.")
    return {name: checked(name, p, given.get(name, p.prior)) for name, p in parameters.items()}


def add_priors(parameters: Mapping[str, Parameter]) -> dict[str, Any]:
    """Add the priors to the current PyMC model. Fixed parameters become constants."""
    import pymc as pm
    import pytensor.tensor as pt

    variables = {}
    for name, parameter in parameters.items():
        if parameter.is_fixed:
            variables[name] = pt.constant(checked(name, parameter, parameter.prior))
            continue
        for dim, labels in parameter.coords.items():
            pm.modelcontext(None).add_coord(dim, list(labels))
        variables[name] = create(parameter.prior, name, parameter.shape, tuple(parameter.coords))
    return variables


def central_values(parameters: Mapping[str, Parameter]) -> dict[str, Floats]:
    """A typical value of each parameter under its prior."""
    import pymc as pm
    from pymc.distributions.distribution import support_point
    from pytensor.graph.replace import graph_replace

    from bayesddc._graphs import interpret

    with pm.Model(model=None) as model:
        variables = add_priors(parameters)
    points: dict[Any, Any] = {}
    for rv in model.free_RVs:  # hyperparameters come before the priors that use them
        point = (
            graph_replace(support_point(rv), points, strict=False) if points else support_point(rv)
        )
        points[rv] = rv.type.filter_variable(point)
    values = interpret([], [points.get(variable, variable) for variable in variables.values()])()
    return {
        name: np.array(value, np.float64) for name, value in zip(variables, values, strict=True)
    }


def check_prior(name: str, parameter: Parameter) -> None:
    """Refuse a prior with invalid arguments, or one that reaches outside the domain."""
    import pymc as pm

    from bayesddc._graphs import interpret

    with pm.Model(model=None) as model:
        variable = add_priors({name: parameter})[name]
    sizes = [model.rvs_to_values[rv].type.shape for rv in model.free_RVs]
    value = model.replace_rvs_by_values([variable])[0]
    evaluate = interpret(model.value_vars, [value, model.logp()])
    try:
        valid = np.isfinite(evaluate(*map(np.zeros, sizes))[1])
        # Samplers move on the whole real line, which the prior's transform maps to its support.
        extremes = [evaluate(*(np.full(n, far) for n in sizes))[0] for far in (-25.0, 25.0)]
    except pm.logprob.utils.ParameterValueError:
        valid = False
    if not valid:
        raise ModelError(
            f"The prior of {name}, {describe(parameter.prior)}, has invalid arguments."
        )
    if not all(in_domain(extreme, parameter.domain) for extreme in extremes):
        fitting = {"positive": "LogNormal", "simplex": "Dirichlet"}.get(parameter.domain, "Beta")
        raise ModelError(
            f"{name} must be {DOMAINS[parameter.domain]}, but its prior "
            f"{describe(parameter.prior)} allows other values. Use one such as {fitting}."
        )


def labels(name: str, coords: Mapping[str, Sequence[Any]]) -> list[str]:
    """A name for each element: theta[linear], p[0]."""
    axes = list(coords.values())
    return [
        f"{name}[{', '.join(str(axis[i]) for axis, i in zip(axes, index, strict=True))}]"
        if index
        else name
        for index in np.ndindex(*map(len, axes))
    ]
