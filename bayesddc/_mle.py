"""Maximum likelihood, on the same likelihood that the posterior uses."""

from __future__ import annotations

import warnings
from collections.abc import Sequence
from dataclasses import dataclass
from typing import TYPE_CHECKING, Any

import numpy as np
import pandas as pd
from scipy.stats import norm

from bayesddc._clusters import divide
from bayesddc._errors import FitWarning, ModelError, unknown
from bayesddc._intervals import interval_labels
from bayesddc._likelihood import Likelihood, Values, first_likelihood, likelihoods
from bayesddc._maximum import IMPOSSIBLE as IMPOSSIBLE
from bayesddc._maximum import Peak, Search
from bayesddc._observations import Observations
from bayesddc._parameters import labels
from bayesddc._prior_model import central_values
from bayesddc._relabelling import in_order
from bayesddc._standard_errors import ERRORS, bhhh_serves, by_name, clustered, warn_of_edges

if TYPE_CHECKING:
    from bayesddc._model import Model

TRANSITIONS = ("joint", "two-step")
# By what factor a coordinate's length may be under 1 before a search changes its unit. A market's
# figures are precise, so its lengths are short in any units.
_PANEL_SLACK, _MARKET_SLACK = 30, 1e4


@dataclass(frozen=True)
class Estimate:
    """Maximum likelihood estimates.

    Attributes
    ----------
    params, se
        The estimates and their standard errors, by name. Fixed parameters are left out.
    choice_loglik, transition_loglik
        The two parts of the log-likelihood at the estimates.
    model
        The model, with the settings that the data decided.
    errors
        How the standard errors were found: "bhhh", "hessian" or "cluster".
    """

    params: dict[str, Any]
    se: dict[str, Any]
    choice_loglik: float
    transition_loglik: float
    model: Model
    errors: str = "bhhh"

    def summary(self, prob: float = 0.95) -> pd.DataFrame:
        """A row for each estimate, with its normal confidence interval."""
        lower, upper = interval_labels(prob)
        parameters = self.model._parameters
        index = [label for name in self.params for label in labels(name, parameters[name].coords)]
        value, se = (np.concatenate([*map(np.ravel, d.values())]) for d in (self.params, self.se))
        width = norm.ppf((1 + prob) / 2) * se
        table = {"estimate": value, "se": se, lower: value - width, upper: value + width}
        return pd.DataFrame(table, pd.Index(index, name="parameter"))


def check_transitions(transitions: str) -> None:
    if transitions not in TRANSITIONS:
        raise ModelError(unknown("value of transitions", transitions, TRANSITIONS))


def _kind_of_errors(errors: str | None, is_panel: bool) -> str:
    if errors is None:
        return "bhhh" if is_panel else "hessian"
    if errors not in ERRORS:
        raise ModelError(unknown("value of errors", errors, ERRORS))
    if errors == "cluster" and not is_panel:
        raise ModelError(
            'A market\'s data is totals, with no units to cluster by. Use errors="hessian".'
        )
    return errors


def _free_names(model: Model) -> list[str]:
    if latent := [name for name, p in model._parameters.items() if p.is_latent]:
        raise ModelError(
            f"{latent[0]} has a prior that depends on other parameters, so there is no maximum "
            'likelihood estimate. Use fit(), with transitions="joint".'
        )
    return [name for name, p in model._parameters.items() if not p.is_fixed]


def _search(
    observations: Any, likelihood: Likelihood, names: Sequence[str], solves: bool = True
) -> Search:
    slack = _PANEL_SLACK if isinstance(observations, Observations) else _MARKET_SLACK
    return Search(observations.model, likelihood, names, solves, slack)


def _peaks(searches: Sequence[Search], values: Values) -> list[Peak]:
    """Of the searches that had something to find. Raises unless each is finite and unique."""
    peaks = [search.peak(values) for search in searches if search.names]
    for peak in peaks:
        peak.require_unique()
    return peaks


def first_step(observations: Any) -> Values:
    """The estimates of the parameters that the likelihood without choices informs."""
    model = observations.model
    free, first = _free_names(model), first_likelihood(observations)
    search = _search(observations, first, [n for n in free if n in first.names], solves=False)
    values = search.maximise(central_values(model._parameters))
    for peak in _peaks([search], values):
        warn_of_edges(peak)
    return {name: values[name] for name in search.names}


def estimate(observations: Any, transitions: str, errors: str | None = None) -> Estimate:
    check_transitions(transitions)
    kind = _kind_of_errors(errors, isinstance(observations, Observations))
    observations.require_maximum()
    for message in observations.concerns():
        warnings.warn(message, FitWarning, stacklevel=3)
    model = observations.model
    free = _free_names(model)
    if not free:
        raise ModelError("Every parameter is fixed, so there is nothing to estimate.")
    first, choices, joint = likelihoods(observations)
    early = _search(observations, first, [n for n in free if n in first.names], solves=False)
    late = _search(observations, choices, [n for n in free if n not in first.names])
    whole = _search(observations, joint, free)

    values = central_values(model._parameters)
    if transitions == "joint":
        values = late.approach(early.approach(values))
        values, searches = whole.maximise(values, scatter=False), [whole]
    else:
        values, searches = late.maximise(early.maximise(values)), [early, late]
    values = in_order(model._parameters, values, joint)
    peaks = _peaks(searches, values)
    for peak in peaks:
        warn_of_edges(peak)
    model._extrapolation.warn(model._by_class(values))

    if kind == "bhhh" and not bhhh_serves(peaks, demanded=errors is not None):
        kind = "hessian"
    se: Values = {}
    if kind == "cluster":
        alone = early.names if transitions == "two-step" else ()
        peak = whole.peak(values, early.still(values)) if alone else peaks[0]
        se = by_name(peak, clustered(peak, divide(observations, first, values), first, alone))
    else:
        for peak in peaks:
            se |= by_name(peak, (peak.bhhh if kind == "bhhh" else peak.hessian).root)

    def plain(found: Values) -> dict[str, Any]:
        return {name: found[name] if found[name].ndim else float(found[name]) for name in free}

    return Estimate(plain(values), plain(se), choices(values)[0], first(values)[0], model, kind)
