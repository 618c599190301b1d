"""Units that differ: latent types, random coefficients, or observed groups with partial pooling.

In each case a unit belongs to one class, and each class is a copy of the plain model with its own
values of the parameters that vary.
"""

# PyMC is imported on use, to keep `bayesddc check` quick.
# ruff: noqa: PLC0415

from __future__ import annotations

import dataclasses
from collections.abc import Collection, Mapping
from functools import cached_property, partial
from typing import Any, Protocol

import numpy as np
import pytensor.tensor as pt
from pytensor.tensor import TensorVariable

from bayesddc._compile.graphs import as_floats, depends_on
from bayesddc._kernels.jit import Floats
from bayesddc._statement.counts import log_sum_exp
from bayesddc._statement.definition import Definition
from bayesddc._statement.hook_types import Expression, Labelled, Params, TensorOrFloats
from bayesddc._statement.normalised import Normalised
from bayesddc._statement.parameters import Parameter
from bayesddc._statement.priors import Prior
from bayesddc._statement.quadrature import NormalTypes, shifted
from bayesddc._statement.statement import Stated, Statement
from bayesddc._support.errors import ModelError, Named, require_count, unknown

MAX_CLASSES = 64
PLAIN = {"varying": (), "n_types": 1, "type_covariates": (), "pool_by": None, "pool_levels": None}


def _pooled(name: str, domain: str, shape: tuple[int, ...], p: Params) -> TensorVariable:
    import pymc as pm

    mean, spread = p[f"{name}_mean"], p[f"{name}_spread"]
    if domain == "real":
        return pm.Normal.dist(mean, spread, shape=shape)
    if domain == "positive":
        return pm.LogNormal.dist(pt.log(mean), spread, shape=shape)
    if domain == "simplex":
        # Its mode is the centre. Counts below 1 would have tails that NUTS cannot follow.
        return pm.Dirichlet.dist(1 + mean / spread**2, shape=shape)
    return pm.LogitNormal.dist(pt.log(mean / (1 - mean)), spread, shape=shape)


def _spread(base: Parameter, width: float) -> Prior:
    """The prior of a spread. Its median is a tenth of the parameter's own prior's sd."""
    has_scale = base.domain == "real" and isinstance(base.prior, Prior)
    sigma = base.prior.arguments.get("sigma") if has_scale else None
    median = 0.1 * (sigma if isinstance(sigma, float) else 3.0)
    return Prior("LogNormal", mu=round(np.log(median), 2), sigma=width)


def _differs_by_type(prior: Any, parameter: Parameter) -> bool:
    if isinstance(prior, Prior):
        return any(_differs_by_type(value, parameter) for value in prior.arguments.values())
    if callable(prior) or np.ndim(prior) < len(parameter.shape):
        return False
    return bool(np.ptp(prior, axis=0).any())


class Classes:
    """`base` has the plain model's parameters. `normalised` has those with fixed elements."""

    def __init__(
        self, model: Definition, base: Mapping[str, Parameter], normalised: Mapping[str, Normalised]
    ) -> None:
        self.varying, self.covariates = model.varying, model.type_covariates
        self.base, self.normalised = base, normalised
        self.normal = model.n_types if isinstance(model.n_types, NormalTypes) else None
        if self.normal:
            n_types = self.normal.nodes ** max(len(self.varying), 1)
        else:
            n_types = require_count("n_types", model.n_types)
        self.latent, self.dim = n_types > 1, model.pool_by or "type"
        self.has_free_types = self.latent and not self.normal
        labels = (model.pool_levels or [0]) if model.pool_by else range(n_types)
        self.n, self.labels = len(labels), list(labels[:MAX_CLASSES])
        if self.latent and model.pool_by:
            raise ModelError("Use latent types (n_types) or observed groups (pool_by), not both.")
        if bool(self.varying) != bool(self.latent or model.pool_by):
            raise ModelError(
                "Name the parameters that differ in varying, and say across what with n_types or "
                "pool_by. Neither works without the other."
            )
        if model.pool_levels is not None and not model.pool_by:
            raise ModelError("pool_levels needs pool_by, the column that holds them.")
        if self.covariates and not self.has_free_types:
            raise ModelError(
                "type_covariates needs n_types of 2 or more. With NormalTypes, make the column a "
                "Covariate and let it shift the coefficient in payoffs()."
            )
        if self.n > MAX_CLASSES:
            raise ModelError(f"There are {self.n} of {self.dim}, and the limit is {MAX_CLASSES}.")

    @cached_property
    def rule(self) -> tuple[Floats, Floats]:
        assert self.normal
        return self.normal.rule(len(self.varying))

    @property
    def differing(self) -> list[str]:
        """The parameters that make the classes differ."""
        return [f"{name}_spread" if self.normal else name for name in self.varying]

    def behind(self, name: str) -> list[str]:
        """The parameters that give one of the plain model's its values."""
        is_random = self.normal and name in self.varying
        return [f"{name}_mean", f"{name}_spread"] if is_random else [name]

    def parameters(self, priors: Mapping[str, object]) -> dict[str, Parameter]:
        """The plain model's parameters with a class axis on those that vary, and user's priors."""
        base = self.base
        for name in self.varying:
            if name not in base:
                raise ModelError(f"In varying: {unknown('parameter', name, base)}")
        found: Named[Parameter] = Named("parameter", {})
        first = next((name for name in self.varying if not base[name].coords), None)
        if self.has_free_types and first is None:
            raise ModelError("Types are ordered by a single number, so varying must include one.")
        for name, parameter in base.items():
            if name in self.normalised:
                parameter = self.normalised[name].free_part(priors.get(name, parameter.prior))
            elif name in priors:
                parameter = dataclasses.replace(parameter, prior=priors[name])
            if name not in self.varying:
                found[name] = parameter
            elif self.normal:
                found.update(self._random(name, parameter))
            else:
                coords = {self.dim: self.labels, **parameter.coords}
                own = dataclasses.replace(parameter, coords=coords)
                if self.latent:
                    found[name] = dataclasses.replace(own, ordered=False)
                else:
                    found.update(self._hierarchy(name, parameter, own))
        if self.has_free_types:
            found.update(self._shares())
        for name in priors.keys() - base.keys():
            found[name] = dataclasses.replace(found[name], prior=priors[name])
        if self.has_free_types and first and not self._pinned(found, first):
            found[first] = dataclasses.replace(found[first], ordered=True)
        return dict(found)

    def _random(self, name: str, base: Parameter) -> dict[str, Parameter]:
        if base.coords or base.is_latent:
            raise ModelError(f"A random coefficient is a single number, and {name} is not one.")
        return {
            f"{name}_mean": dataclasses.replace(base, description=f"centre of {name}"),
            f"{name}_spread": Parameter(_spread(base, 1.0), "positive", {}, f"spread of {name}"),
        }

    def _pinned(self, parameters: Mapping[str, Parameter], first: str) -> bool:
        """Whether priors or fixed values tell the types apart, so that their labels are not free.

        Sorting `first` would then pair one type's value of it with what was said of another.
        """
        effect = parameters.get("type_effect")
        if effect and effect.is_fixed and np.any(effect.prior):
            return True
        names = [name for name in (*self.varying, "type_share") if name != first]
        if parameters[first].is_fixed:
            names.append(first)
        return any(_differs_by_type(parameters[name].prior, parameters[name]) for name in names)

    def _hierarchy(self, name: str, base: Parameter, own: Parameter) -> dict[str, Parameter]:
        if not isinstance(base.prior, Prior):
            raise ModelError(f"{name} is fixed, so it cannot vary by {self.dim}. Give it a prior.")
        spread = _spread(base, 0.5)
        prior = partial(_pooled, name, base.domain, own.shape)
        return {
            f"{name}_mean": dataclasses.replace(base, description=f"centre of {name}"),
            f"{name}_spread": Parameter(spread, "positive", {}, f"spread of {name} by {self.dim}"),
            name: dataclasses.replace(own, prior=prior),
        }

    def _shares(self) -> dict[str, Parameter]:
        share = Parameter(Prior("Dirichlet", a=2), "simplex", {"type": self.labels}, "type shares")
        if not self.covariates:
            return {"type_share": share}
        coords = {"later_type": self.labels[1:], "covariate": self.covariates}
        effect = Parameter(
            Prior("Normal", mu=0, sigma=2), "real", coords, "log odds against type 0"
        )
        return {"type_share": share, "type_effect": effect}

    def values_of(self, k: int, values: Mapping[str, TensorOrFloats]) -> dict[str, TensorOrFloats]:
        """The plain model's parameters for one class, from arrays or tensors."""
        if self.normal:
            return self.values_at(self.rule[0][k], values)
        own = {n: values[n][k, ...] if n in self.varying else values[n] for n in self.base}
        return self._filled(own)

    def values_at(
        self, scores: Floats, values: Mapping[str, TensorOrFloats]
    ) -> dict[str, TensorOrFloats]:
        """The same where the random coefficients have some standard scores."""
        own = dict(values)
        for name, score in zip(self.varying, scores, strict=True):
            mean, spread = (values[part] for part in self.behind(name))
            own[name] = shifted(mean, score * spread, self.base[name].domain)
        return self._filled({name: own[name] for name in self.base})

    def _filled(self, values: dict[str, TensorOrFloats]) -> dict[str, TensorOrFloats]:
        return values | {name: own.filled(values[name]) for name, own in self.normalised.items()}

    def odds(
        self, values: Mapping[str, TensorOrFloats], covariates: TensorOrFloats
    ) -> TensorOrFloats:
        """(units, types): log shares up to a constant, from arrays or tensors."""
        if self.normal:
            return np.log(self.rule[1])[None]
        xp = np if isinstance(values["type_share"], np.ndarray) else pt
        odds = xp.log(values["type_share"])[None]
        if not self.covariates:
            return odds
        effects = xp.concatenate([np.zeros((1, len(self.covariates))), values["type_effect"]])
        return odds + covariates @ effects.T


class _Common(Named[TensorVariable]):
    def __missing__(self, key: str) -> TensorVariable:
        raise ModelError(f"likelihood() uses {key}, so it must be a parameter that does not vary.")


def _with_coords(quantity: Expression | Labelled) -> Labelled:
    return quantity if isinstance(quantity, tuple) else (quantity, {})


class Classified(Protocol):
    """The part of a `Spec` that a population is made from."""

    @property
    def classes(self) -> Classes: ...

    @property
    def plain(self) -> Stated: ...


class Population:
    """A model's statement for each class, at given parameter variables."""

    def __init__(self, spec: Classified, variables: Params) -> None:
        self.classes, self.variables = spec.classes, variables
        plain = spec.plain
        self.statements = [
            Statement(plain, self.classes.values_of(k, variables)) for k in range(self.classes.n)
        ]
        self._differing = {name: variables[name] for name in self.classes.differing}

    @cached_property
    def common(self) -> Params:
        """The parameters that all classes share."""
        varying, own = self.classes.varying, self.statements[0].variables
        if not varying:
            return own
        every = {**self.variables, **own}
        return _Common("parameter", {n: v for n, v in every.items() if n not in varying})

    def varies(self, i: int) -> bool:
        """Whether the law of block i differs between classes. Raises where it may not."""
        first = self.statements[0]
        block = first.blocks[i]
        names = depends_on([block.matrix.values], self._differing)
        if names and (self.classes.latent or i >= len(first.outside.inner_blocks)):
            raise ModelError(
                f"{names[0]} moves {block.name}, so it cannot vary by {self.classes.dim}. Types "
                "differ in payoffs and beta, and groups also in transitions that are their own."
            )
        return bool(names)

    def log_shares(self, covariates: TensorVariable) -> TensorVariable:
        odds = as_floats(self.classes.odds(self.variables, covariates))
        return odds - log_sum_exp(odds, 1)[:, None]

    def derived(self) -> dict[str, tuple[TensorVariable, Mapping[str, Collection[object]]]]:
        """The model's derived quantities and their labels, by class where they differ."""
        each = []
        for statement in self.statements:
            with statement.in_hook():
                each.append(statement.spec.model.derived(statement.variables))
        found = {}
        for name in each[0]:
            pairs = [_with_coords(quantities[name]) for quantities in each]
            found[name] = expression, coords = as_floats(pairs[0][0]), pairs[0][1]
            if depends_on([expression], self._differing):
                stack = pt.stack([as_floats(pair[0]) for pair in pairs])
                found[name] = stack, {self.classes.dim: self.classes.labels, **coords}
        return found
