"""Maximum likelihood, on the same likelihood that the posterior uses."""

from __future__ import annotations

import warnings
from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from functools import cached_property
from typing import TYPE_CHECKING, Any

import numpy as np
import pandas as pd
import pymc as pm
import pytensor
import pytensor.tensor as pt
from scipy.stats import norm

from bayesddc._coordinates import Coordinates
from bayesddc._counts import outcomes_of
from bayesddc._errors import EstimationError, FitWarning, ModelError, unknown
from bayesddc._graphs import depends_on, interpret
from bayesddc._intervals import interval_labels
from bayesddc._kernels.jit import Floats
from bayesddc._observations import Observations
from bayesddc._optimise import climb, polish
from bayesddc._parameters import central_values, labels

if TYPE_CHECKING:
    from bayesddc._model import Model

TRANSITIONS = ("joint", "two-step")
_AT_BOUNDARY = 1e-7  # a probability this near to 0 or 1 has no standard error

Values = dict[str, Floats]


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


class _Likelihood:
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
        return interpret(inputs, [self._total, *gradients])

    def __call__(self, values: Values) -> tuple[float, Values]:
        try:
            total, *gradients = self._function(*(values[name] for name in self._variables))
        except pm.logprob.utils.ParameterValueError:
            return -np.inf, {name: np.zeros(value.shape) for name, value in values.items()}
        return float(total), dict(zip(self._variables, gradients, strict=True))

    def information(self, coordinates: Coordinates, values: Values) -> Floats:
        """The sum over observations of the outer product of each one's score."""
        outcomes = [outcomes_of(*pair) for pair in self._observed]
        function = interpret(list(self._variables.values()), [logs for _, logs in outcomes])

        def at(z: Floats) -> list[Floats]:
            moved = {**values, **coordinates.values(z)}
            return function(*(moved[name] for name in self._variables))

        z = coordinates.origin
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


class _Estimator:
    def __init__(self, observations: Observations) -> None:
        self.model = model = observations.model
        self.observations = observations
        with pm.Model(model=None) as holder:
            observations.add_first_step(model._statement)
            n_first = len(holder.observed_RVs)
            observations.add_choices(model._statement)
        observed = [(rv, holder.rvs_to_values[rv]) for rv in holder.observed_RVs]
        self.first, self.choices, self.joint = (
            _Likelihood(model._statement.variables, part)
            for part in (observed[:n_first], observed[n_first:], observed)
        )
        self.free = [name for name, p in model._parameters.items() if not p.is_fixed]
        self.first_names = [name for name in self.free if name in self.first.names]
        self.start = central_values(model._parameters)

    def coordinates(self, names: Sequence[str], values: Values) -> Coordinates:
        return Coordinates({name: self.model._parameters[name] for name in names}, values)

    def maximise(self, likelihood: _Likelihood, names: Sequence[str], values: Values) -> Values:
        if not np.isfinite(likelihood(values)[0]):
            self.model._solver.solve(values)
            raise EstimationError(IMPOSSIBLE)
        coordinates = self.coordinates(names, values)
        if not coordinates.origin.size:
            return values

        def objective(z: Floats) -> tuple[float, Floats]:
            moved = coordinates.values(z)
            total, gradients = likelihood({**values, **moved})
            gradient = np.concatenate([np.ravel(gradients[name]) for name in names])
            return total, gradient @ coordinates.jacobian(moved)

        values = {**values, **coordinates.values(climb(objective, coordinates.origin, 1e-4))}
        coordinates = self.coordinates(names, values)
        z, promised = polish(objective, coordinates.origin)
        values = {**values, **coordinates.values(z)}
        if not promised < 1e-7:
            self.standard_errors(likelihood, names, values)
            raise EstimationError(
                f"The search for the maximum likelihood estimate of {', '.join(names)} did not "
                "converge. It starts at the centre of the priors: centre them nearer, or use fit()."
            )
        return values

    def standard_errors(
        self, likelihood: _Likelihood, names: Sequence[str], values: Values
    ) -> Values:
        """Raises if the data leaves a parameter infinite or undetermined."""
        if not names:
            return {}
        coordinates = self.coordinates(names, values)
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
            message = f"Estimated at the edge of its range, with no standard error: {at_edge}."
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


def first_step(observations: Observations) -> Values:
    """The estimates of the parameters that the likelihood without choices informs."""
    estimator = _Estimator(observations)
    values = estimator.maximise(estimator.first, estimator.first_names, estimator.start)
    estimator.standard_errors(estimator.first, estimator.first_names, values)
    return {name: values[name] for name in estimator.first_names}


def estimate(observations: Observations, transitions: str) -> Estimate:
    check_transitions(transitions)
    if unbounded := observations.prior_decides():
        raise EstimationError(
            f"No finite maximum likelihood estimate of {', '.join(unbounded)} exists, because the "
            f"action {' and '.join(map(repr, observations.never_chosen))} is never chosen in this "
            "data. Add data in which it is, or use fit(), where the prior decides."
        )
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

    def plain(found: Values) -> dict[str, Any]:
        return {name: found[name] if found[name].ndim else float(found[name]) for name in free}

    logliks = estimator.choices(values)[0], estimator.first(values)[0]
    return Estimate(plain(values), plain(se), *logliks, observations.model)
