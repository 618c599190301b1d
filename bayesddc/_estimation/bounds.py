"""Posteriors that pile up on a bound that their prior sets."""

from __future__ import annotations

import dataclasses
from collections.abc import Mapping
from dataclasses import dataclass

import numpy as np
import pytensor.tensor as pt
import xarray as xr
from pytensor.graph.traversal import ancestors

from bayesddc._compile.graphs import interpret
from bayesddc._kernels.jit import Floats
from bayesddc._statement.parameters import Parameter, labels
from bayesddc._statement.prior_model import draw_priors, prior_model
from bayesddc._statement.priors import Prior, describe
from bayesddc._support.errors import ModelError

# The first decile of the draws' distances from a bound, over their median. It is 0.15 where the
# data wants to be far beyond the bound, and 0.25 where it wants to be one sd within it.
TOUCHING = 0.26
# Half of the posterior is within that median. Less of the prior must be, or the data did not push.
MAX_PRIOR_SHARE = 0.3
PRIOR_DRAWS = 500
_EDGES = {"real": (), "positive": (0.0,), "unit": (0.0, 1.0), "discount": (0.0, 1.0)}


@dataclass(frozen=True)
class Pile:
    """`label` is the element of the parameter `name` whose draws pile up."""

    name: str
    label: str
    prior: Prior
    side: str
    bound: float

    def __str__(self) -> str:
        return (
            f"The posterior of {self.label} piles up on {self.bound:.6g}, the {self.side} bound of "
            f"the prior of {self.name}, {describe(self.prior)}. The data would go beyond it, so "
            "the bound decides this estimate and can shift the others. Widen that prior, unless "
            "the bound is certain."
        )


def _support(name: str, parameter: Parameter) -> Floats:
    """(2, elements): the ends of the prior's range, to which its transform maps the real line."""
    plain = dataclasses.replace(parameter, ordered=False, transform=None)
    model, variables = prior_model({name: plain})
    rv, far = variables[name], [np.full(parameter.shape, end) for end in (-np.inf, np.inf)]
    if transform := model.rvs_to_transforms.get(rv):
        ends = [transform.backward(pt.constant(end), *rv.owner.inputs) for end in far]
        if not set(ancestors(ends)) & set(model.free_RVs):  # an estimated bound can give way
            far = interpret([], ends)()
    return np.sort(np.reshape(far, (2, -1)), axis=0)


def _prior_share(name: str, parameter: Parameter, i: int, bound: float, within: float) -> float:
    try:
        draws = draw_priors({name: parameter}, PRIOR_DRAWS, 0)[name].to_numpy()
    except ModelError:  # a flat prior
        return 0.0
    return float(np.mean(abs(draws.reshape(PRIOR_DRAWS, -1)[:, i] - bound) < within))


def _piles_of(name: str, parameter: Parameter, draws: Floats) -> list[Pile]:
    found = []
    for side, bounds in zip(("lower", "upper"), _support(name, parameter), strict=True):
        for i in np.flatnonzero(np.isfinite(bounds)):
            bound = float(bounds[i])
            decile, median = np.quantile(abs(draws[:, i] - bound), [0.1, 0.5])
            # A bound such as 0.9999 for beta stands for the edge of the domain.
            natural = any(abs(edge - bound) <= decile for edge in _EDGES[parameter.domain])
            if natural or not decile < TOUCHING * median:
                continue
            if _prior_share(name, parameter, int(i), bound, median) < MAX_PRIOR_SHARE:
                label = labels(name, parameter.coords)[i]
                found.append(Pile(name, label, parameter.prior, side, bound))
    return found


def piles(parameters: Mapping[str, Parameter], posterior: xr.Dataset) -> list[Pile]:
    """Where the data pushes against a prior's bound. A domain's own edge does not count."""
    found = []
    for name, parameter in parameters.items():
        if isinstance(parameter.prior, Prior) and parameter.domain in _EDGES:
            draws = posterior[name].to_numpy().reshape(-1, int(np.prod(parameter.shape)))
            found += _piles_of(name, parameter, draws)
    return found
