"""Priors as plain data, so that they can be compared, printed and saved as JSON."""

# PyMC is imported on use, to keep `bayesddc check` quick.
# ruff: noqa: PLC0415

from __future__ import annotations

import inspect
from collections.abc import Mapping
from types import MappingProxyType
from typing import TYPE_CHECKING, Any, TypeAlias

import numpy as np

from bayesddc._support.arrays import Array
from bayesddc._support.errors import ModelError, suggestion, unknown
from bayesddc._support.labels import Coords, by_label, has_labels, without_labels
from bayesddc._support.settings import Marked, as_tuples

if TYPE_CHECKING:
    from pymc import Distribution
    from pytensor.tensor import TensorVariable

_WRAPPED = "dist"  # the argument of Truncated that is a distribution, not a hyperparameter


class Prior:
    """A PyMC distribution by name, with its arguments: ``Prior("Normal", mu=0, sigma=10)``.

    An argument is a number, an array, or a `Prior`, which becomes an estimated hyperparameter
    named ``<parameter>_<argument>``.
    """

    def __init__(self, distribution: str, **arguments: object) -> None:
        if not isinstance(distribution, str):
            raise ModelError(
                f"A Prior starts with the name of a PyMC distribution, not {distribution!r}: "
                'Prior("Normal", mu=0, sigma=1).'
            )
        self._distribution = distribution
        self._arguments = {
            key: as_prior(value, f"argument {key!r} of the {distribution} prior")
            for key, value in arguments.items()
            if value is not None
        }
        self.labelled = {key: value for key, value in arguments.items() if is_labelled(value)}

    @property
    def distribution(self) -> str:
        return self._distribution

    @property
    def arguments(self) -> Mapping[str, Any]:
        return MappingProxyType(self._arguments)

    def __repr__(self) -> str:
        arguments = "".join(f", {key}={value!r}" for key, value in self._arguments.items())
        return f"Prior({self._distribution!r}{arguments})"

    def __eq__(self, other: object) -> bool:
        return isinstance(other, Prior) and to_json(self) == to_json(other)

    def __hash__(self) -> int:
        return hash(self._distribution)


PriorOrValue: TypeAlias = Prior | float | tuple["PriorOrValue", ...]
"""A prior, or the number or nested tuples that fix a parameter."""


def with_labels(prior: object, coords: Coords, what: str) -> PriorOrValue:
    """`as_prior`, with labelled values and arguments put in the order of `coords`."""
    if isinstance(prior, Mapping) and "distribution" in prior:
        prior = Prior(**prior)
    if not isinstance(prior, Prior):
        return as_prior(by_label(prior, coords, what), what)
    if not prior.labelled:
        return prior
    ordered = {key: with_labels(value, coords, what) for key, value in prior.labelled.items()}
    return Prior(prior.distribution, **{**prior.arguments, **ordered})


def is_labelled(prior: object) -> bool:
    """Whether a prior's values or arguments have labels, and so await a parameter's coords."""
    if isinstance(prior, Mapping) and "distribution" in prior:
        prior = Prior(**prior)
    return bool(prior.labelled) if isinstance(prior, Prior) else has_labels(prior)


def as_prior(value: Any, what: str) -> PriorOrValue:
    """A Prior, or the number or tuples that fix a parameter, from anything that stands for one."""
    if isinstance(value, Prior):
        return value
    if isinstance(value, Mapping) and "distribution" in value:
        return Prior(**value)
    if hasattr(value, "to_pymc") and hasattr(value, "params_dict"):  # PreliZ
        if not getattr(value, "is_frozen", True):
            raise ModelError(f"The PreliZ distribution for {what} has no parameter values.")
        name, arguments = type(value).__name__, dict(value.params_dict)
        if name == "Truncated":
            return Prior(name, dist=value.dist, lower=arguments["lower"], upper=arguments["upper"])
        return Prior(name, **arguments)
    if hasattr(value, "distribution") and hasattr(value, "parameters"):  # pymc-extras
        if getattr(value, "transform", None) is not None:
            raise ModelError(
                f"The pymc-extras Prior for {what} has a transform, which is not supported. "
                "Name the distribution of the transformed value, such as LogNormal."
            )
        return Prior(value.distribution, **value.parameters)
    try:
        numbers = np.asarray(without_labels(value))
    except ValueError:
        numbers = np.asarray(None)
    if numbers.dtype.kind not in "iuf" or np.isnan(numbers).any():
        raise ModelError(
            f"Cannot use {value!r} for {what}. Give a number, a ddc.Prior, a PreliZ distribution "
            "or a pymc-extras Prior."
        )
    return as_tuples(numbers.astype(np.float64))


def to_json(value: object) -> Any:
    """Settings and priors as JSON values. `as_prior` reads the priors back."""
    if isinstance(value, Prior):
        return {"distribution": value.distribution, **to_json(value.arguments)}
    if isinstance(value, Marked):
        return repr(value)
    if isinstance(value, np.ndarray):
        return value.tolist()
    if isinstance(value, Mapping):
        return {key: to_json(item) for key, item in value.items()}
    return [to_json(item) for item in value] if isinstance(value, tuple) else value


def describe(prior: Any) -> str:
    if callable(prior):
        return "follows from the other parameters"
    if not isinstance(prior, Prior):
        return np.array2string(
            np.asarray(prior), threshold=8, separator=", ", formatter={"float": "{:.8g}".format}
        )
    arguments = ", ".join(f"{key}={describe(value)}" for key, value in prior.arguments.items())
    return f"{prior.distribution}({arguments})"


def _distribution(prior: Prior, name: str) -> type[Distribution]:
    import pymc as pm

    known = [
        key for key, item in vars(pm).items() if isinstance(item, type) and hasattr(item, "dist")
    ]
    if prior.distribution not in known:
        hint = suggestion(prior.distribution, known)
        raise ModelError(
            f"The prior of {name}: PyMC has no distribution {prior.distribution!r}.{hint}"
        )
    return getattr(pm, prior.distribution)


def create(
    prior: Prior, name: str, shape: tuple[int, ...], dims: tuple[str, ...] = ()
) -> TensorVariable:
    """Add the prior to the current PyMC model."""
    import pymc as pm

    def arguments_of(prior: Prior) -> dict[str, Array | TensorVariable]:
        # PyMC lets some misspelt arguments pass, which would leave the default in their place.
        signature = inspect.signature(_distribution(prior, name).dist).parameters.values()
        accepted = [item.name for item in signature if "VAR_" not in item.kind.name]
        arguments = {}
        for key, value in prior.arguments.items():
            if key not in accepted:
                raise ModelError(f"The prior of {name}: {unknown('argument', key, accepted)}")
            if not isinstance(value, Prior):
                arguments[key] = np.asarray(value)
            elif key == _WRAPPED:
                arguments[key] = _distribution(value, name).dist(**arguments_of(value))
            else:
                arguments[key] = create(value, f"{name}_{key}", ())
        return arguments

    distribution = _distribution(prior, name)
    try:
        arguments = arguments_of(prior)
        for value in arguments.values():
            if isinstance(value, np.ndarray) and prior.distribution != "MvNormal":
                np.broadcast_to(value, shape)
        if prior.distribution == "Dirichlet" and "a" in arguments:
            arguments["a"] = arguments["a"] * np.ones(shape)
        if prior.distribution == "LogitNormal":  # PyMC gives it no transform
            arguments["default_transform"] = pm.distributions.transforms.logodds
        variable = distribution(name, **arguments, shape=shape, dims=dims or None)
    except ModelError:
        raise
    except (TypeError, ValueError) as error:
        raise ModelError(
            f"The prior {describe(prior)} does not fit {name}, which has shape {shape}: {error}"
        ) from error
    if variable.dtype != "float64":
        raise ModelError(f"The prior of {name} must be continuous, but {describe(prior)} is not.")
    return variable
