"""Maximum likelihood, on the same likelihood that the posterior uses."""

from __future__ import annotations

import warnings
from collections.abc import Sequence
from dataclasses import dataclass
from functools import partial
from typing import TYPE_CHECKING, Any

import numpy as np
import pandas as pd
from scipy.stats import norm

from bayesddc._coordinates import Coordinates
from bayesddc._errors import EstimationError, FitWarning, ModelError, unknown
from bayesddc._intervals import interval_labels
from bayesddc._kernels.jit import Floats
from bayesddc._likelihood import Likelihood, Values, likelihoods
from bayesddc._optimise import climb, highest, polish, scattered
from bayesddc._parameters import labels
from bayesddc._prior_model import central_values

if TYPE_CHECKING:
    from bayesddc._model import Model

TRANSITIONS = ("joint", "two-step")
_FLAT_LOGIT = 6
_AT_BOUNDARY = 1e-7  # a probability this near to 0 or 1 has no standard error


@dataclass(frozen=True)
class Estimate:
    """Maximum likelihood estimates.

    Attributes
    ----------
    params, se
        The estimates and their BHHH standard errors, by name. Fixed parameters are left out.
    choice_loglik, transition_loglik
        The two parts of the log-likelihood at the estimates.
    model
        The model, with the settings that the data decided.
    """

    params: dict[str, Any]
    se: dict[str, Any]
    choice_loglik: float
    transition_loglik: float
    model: Model

    def summary(self, prob: float = 0.95) -> pd.DataFrame:
        """A row for each estimate, with its normal confidence interval."""
        lower, upper = interval_labels(prob)
        parameters = self.model._parameters
        index = [label for name in self.params for label in labels(name, parameters[name].coords)]
        value, se = (np.concatenate([*map(np.ravel, d.values())]) for d in (self.params, self.se))
        width = norm.ppf((1 + prob) / 2) * se
        table = {"estimate": value, "se": se, lower: value - width, upper: value + width}
        return pd.DataFrame(table, pd.Index(index, name="parameter"))


class _Estimator:
    def __init__(self, observations: Any) -> None:
        self.model = model = observations.model
        if latent := [name for name, p in model._parameters.items() if p.is_latent]:
            raise ModelError(
                f"{latent[0]} has a prior that depends on other parameters, so there is no maximum "
                'likelihood estimate. Use fit(), with transitions="joint".'
            )
        self.first, self.choices, self.joint = likelihoods(observations)
        self.free = [name for name, p in model._parameters.items() if not p.is_fixed]
        self.first_names = [name for name in self.free if name in self.first.names]
        self.start = central_values(model._parameters)

    def coordinates(
        self, likelihood: Likelihood, names: Sequence[str], values: Values
    ) -> Coordinates:
        """Rows of a transition matrix that no observation touches stay where they are."""
        parameters = {name: self.model._parameters[name] for name in names}
        gradients = likelihood(values)[1]
        still = {
            name: ~gradients[name].any(-1)
            for name, p in parameters.items()
            if p.domain == "simplex" and len(p.shape) > 1
        }
        return Coordinates(parameters, values, still)

    def maximise(self, likelihood: Likelihood, names: Sequence[str], values: Values) -> Values:
        if not np.isfinite(likelihood(values)[0]):
            for own in self.model._by_class(values):
                self.model._solver.solve(own)
            raise EstimationError(IMPOSSIBLE)
        coordinates = self.coordinates(likelihood, names, values)
        if not coordinates.origin.size:
            return values
        objective = likelihood.along(coordinates, values)

        def check(z: Floats) -> None:
            moved = values | coordinates.values(z)
            self.model._extrapolation.refuse(self.model._by_class(moved))

        climbed = partial(climb, objective, check=None if likelihood is self.first else check)
        z = climbed(coordinates.origin, 1e-7)
        if likelihood is not self.joint and any(p.ordered for p in coordinates.parameters.values()):
            rough = partial(climbed, tolerance=1e-2)
            z = climbed(highest(objective, rough, z, scattered(coordinates.origin)), 1e-7)
        # A probability can be stranded where its logit is flat, short of the maximum.
        stranded = coordinates.bounded & (abs(z) > _FLAT_LOGIT)
        if stranded.any():
            again = climb(objective, np.where(stranded, 3 * np.sign(z), z), 1e-7)
            z = max(z, again, key=lambda point: objective(point)[0])
        values = {**values, **coordinates.values(z)}
        coordinates = self.coordinates(likelihood, names, values)
        z, promised = polish(likelihood.along(coordinates, values), coordinates.origin)
        values = {**values, **coordinates.values(z)}
        if not promised < 1e-7:
            self.standard_errors(likelihood, names, values)
            raise EstimationError(
                f"The search for the maximum likelihood estimate of {', '.join(names)} did not "
                "converge. It starts at the centre of the priors: centre them nearer, or use fit()."
            )
        return values

    def standard_errors(
        self, likelihood: Likelihood, names: Sequence[str], values: Values
    ) -> Values:
        """Raises if the data leaves a parameter infinite or undetermined."""
        if not names:
            return {}
        coordinates = self.coordinates(likelihood, names, values)
        jacobian = coordinates.jacobian(values)
        inside = ~coordinates.bounded | (abs(jacobian).max(0) > _AT_BOUNDARY)
        covariance = np.zeros((0, 0))
        if inside.any():
            information = likelihood.information(coordinates, values)[np.ix_(inside, inside)]
            covariance = _inverse(
                information, coordinates.origin[inside], coordinates.names[inside]
            )
        se = np.sqrt(np.einsum("ij,jk,ik->i", jacobian[:, inside], covariance, jacobian[:, inside]))
        edge = abs(jacobian[:, ~inside]).sum(1) >= abs(jacobian[:, inside]).sum(1) * 0.25
        se[edge & (se < 1e3 * _AT_BOUNDARY)] = np.nan
        if np.isnan(se).any():
            at_edge = ", ".join(np.array(coordinates.elements)[np.isnan(se)][:8])
            message = (
                f"At the edge of its range or never observed, with no standard error: {at_edge}."
            )
            warnings.warn(message, FitWarning, stacklevel=4)
        parts = np.split(se, np.cumsum([values[name].size for name in names]))
        return {
            name: part.reshape(values[name].shape) for name, part in zip(names, parts, strict=False)
        }


IMPOSSIBLE = (
    "The data has probability zero at the starting values. A fixed parameter probably rules out "
    "something that was observed: change its value, or give it a prior."
)


def _inverse(information: Floats, z: Floats, names: Any) -> Floats:
    scale = np.sqrt(np.diag(information))
    loose = ~(scale * (1 + abs(z)) > 1e-3)
    if not loose.any():
        eigenvalues, vectors = np.linalg.eigh(information / np.outer(scale, scale))
        loose = (abs(vectors[:, eigenvalues < 1e-11]) > 0.05).any(1)
    if not loose.any():
        covariance = (vectors / eigenvalues) @ vectors.T / np.outer(scale, scale)
        loose = np.sqrt(np.diag(covariance)) > 1e3 * (1 + abs(z))
    if loose.any():
        listed = ", ".join(names[loose][:8]) + (", ..." if loose.sum() > 8 else "")
        raise EstimationError(
            f"No finite, unique maximum likelihood estimate exists for {listed}: the likelihood is "
            "flat there, or keeps rising. Fix some parameters, or use fit(), where priors decide."
        )
    return covariance


def check_transitions(transitions: str) -> None:
    if transitions not in TRANSITIONS:
        raise ModelError(unknown("value of transitions", transitions, TRANSITIONS))


def first_step(observations: Any) -> Values:
    """The estimates of the parameters that the likelihood without choices informs."""
    estimator = _Estimator(observations)
    values = estimator.maximise(estimator.first, estimator.first_names, estimator.start)
    estimator.standard_errors(estimator.first, estimator.first_names, values)
    return {name: values[name] for name in estimator.first_names}


def _in_order(model: Model, values: Values, found: Values) -> Values:
    """Classes relabelled so that the ordered parameter rises, as it does in a posterior."""
    found = dict(found)
    for name, parameter in model._parameters.items():
        if parameter.ordered and not parameter.is_fixed:
            order, dim = np.argsort(values[name]), next(iter(parameter.coords))
            if model.type_covariates and order[0]:
                continue  # their effects are measured against type 0
            for other in found:
                for axis, own in enumerate(model._parameters[other].coords):
                    if own in (dim, f"later_{dim}"):
                        found[other] = found[other].take(
                            order if own == dim else order[1:] - 1, axis
                        )
    return found


def estimate(observations: Any, transitions: str, errors: str | None = None) -> Estimate:
    check_transitions(transitions)
    observations.require_maximum()
    for message in observations.concerns():
        warnings.warn(message, FitWarning, stacklevel=3)
    estimator = _Estimator(observations)
    free, first = estimator.free, estimator.first_names
    if not free:
        raise ModelError("Every parameter is fixed, so there is nothing to estimate.")
    second = [name for name in free if name not in first]
    values = estimator.maximise(estimator.first, first, estimator.start)
    values = estimator.maximise(estimator.choices, second, values)
    if transitions == "joint":
        values = estimator.maximise(estimator.joint, free, values)
        se = estimator.standard_errors(estimator.joint, free, values)
    else:
        se = estimator.standard_errors(estimator.first, first, values)
        se |= estimator.standard_errors(estimator.choices, second, values)

    observations.model._extrapolation.warn(observations.model._by_class(values))

    def plain(found: Values) -> dict[str, Any]:
        return {name: found[name] if found[name].ndim else float(found[name]) for name in free}

    logliks = estimator.choices(values)[0], estimator.first(values)[0]
    values, se = (_in_order(observations.model, values, found) for found in (values, se))
    return Estimate(plain(values), plain(se), *logliks, observations.model)
