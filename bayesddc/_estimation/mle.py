"""Maximum likelihood, on the same likelihood that the posterior uses."""

from __future__ import annotations

import warnings
from collections.abc import Sequence
from typing import Any, NamedTuple

from bayesddc._estimation.clusters import divide
from bayesddc._estimation.log_likelihood import Likelihood, Values, first_likelihood, likelihoods
from bayesddc._estimation.maximum import IMPOSSIBLE as IMPOSSIBLE
from bayesddc._estimation.maximum import Peak, Search
from bayesddc._estimation.relabelling import in_order
from bayesddc._estimation.standard_errors import (
    ERRORS,
    bhhh_serves,
    by_name,
    clustered,
    warn_of_edges,
)
from bayesddc._likelihood.observations import Observations
from bayesddc._likelihood.observed import Observed
from bayesddc._statement.prior_model import central_values
from bayesddc._statement.spec import Spec
from bayesddc._support.errors import FitWarning, ModelError, unknown

TRANSITIONS = ("joint", "two-step")
# By what factor a coordinate's length may be under 1 before a search changes its unit. A market's
# figures are precise, so its lengths are short in any units.
_PANEL_SLACK, _MARKET_SLACK = 30, 1e4


class Maximum(NamedTuple):
    """What `Estimate` holds, without the model."""

    params: dict[str, Any]
    se: dict[str, Any]
    choice_loglik: float
    transition_loglik: float
    errors: str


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


def _free_names(spec: Spec) -> list[str]:
    if latent := [name for name, p in spec.parameters.items() if p.is_latent]:
        raise ModelError(
            f"{latent[0]} has a prior that depends on other parameters, so there is no maximum "
            'likelihood estimate. Use fit(), with transitions="joint".'
        )
    return [name for name, p in spec.parameters.items() if not p.is_fixed]


def _search(
    observations: Observed, likelihood: Likelihood, names: Sequence[str], solves: bool = True
) -> Search:
    slack = _PANEL_SLACK if isinstance(observations, Observations) else _MARKET_SLACK
    return Search(observations.spec, likelihood, names, solves, slack)


def _peaks(searches: Sequence[Search], values: Values) -> list[Peak]:
    """Of the searches that had something to find. Raises unless each is finite and unique."""
    peaks = [search.peak(values) for search in searches if search.names]
    for peak in peaks:
        peak.require_unique()
    return peaks


def first_step(observations: Observed) -> Values:
    """The estimates of the parameters that the likelihood without choices informs."""
    spec = observations.spec
    free, first = _free_names(spec), first_likelihood(observations)
    search = _search(observations, first, [n for n in free if n in first.names], solves=False)
    values = search.maximise(central_values(spec.parameters))
    for peak in _peaks([search], values):
        warn_of_edges(peak)
    return {name: values[name] for name in search.names}


def estimate(observations: Observed, transitions: str, errors: str | None = None) -> Maximum:
    check_transitions(transitions)
    kind = _kind_of_errors(errors, isinstance(observations, Observations))
    observations.require_maximum()
    for message in observations.concerns():
        warnings.warn(message, FitWarning, stacklevel=3)
    spec = observations.spec
    free = _free_names(spec)
    if not free:
        raise ModelError("Every parameter is fixed, so there is nothing to estimate.")
    first, choices, joint = likelihoods(observations)
    early = _search(observations, first, [n for n in free if n in first.names], solves=False)
    late = _search(observations, choices, [n for n in free if n not in first.names])
    whole = _search(observations, joint, free)

    values = central_values(spec.parameters)
    if transitions == "joint":
        values = late.approach(early.approach(values))
        values, searches = whole.maximise(values, scatter=False), [whole]
    else:
        values, searches = late.maximise(early.maximise(values)), [early, late]
    values = in_order(spec.parameters, values, joint)
    peaks = _peaks(searches, values)
    for peak in peaks:
        warn_of_edges(peak)
    spec.extrapolation.warn(spec.by_class(values))
    for message in observations.concerns_at(values):
        warnings.warn(message, FitWarning, stacklevel=3)

    if kind == "bhhh" and not bhhh_serves(peaks, demanded=errors is not None):
        kind = "hessian"
    se: Values = {}
    if kind == "cluster":
        assert isinstance(observations, Observations)
        alone = early.names if transitions == "two-step" else ()
        peak = whole.peak(values, early.still(values)) if alone else peaks[0]
        se = by_name(peak, clustered(peak, divide(observations, first, values), first, alone))
    else:
        for peak in peaks:
            se |= by_name(peak, (peak.bhhh if kind == "bhhh" else peak.hessian).root)

    def plain(found: Values) -> dict[str, Any]:
        return {name: found[name] if found[name].ndim else float(found[name]) for name in free}

    return Maximum(plain(values), plain(se), choices(values)[0], first(values)[0], kind)
