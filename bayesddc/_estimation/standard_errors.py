"""The standard errors of maximum likelihood estimates: Hessian, BHHH, or clustered by unit."""

from __future__ import annotations

import itertools
import warnings
from collections.abc import Collection, Sequence

import numpy as np

from bayesddc._estimation.clusters import Clusters
from bayesddc._estimation.log_likelihood import Likelihood, Values
from bayesddc._estimation.maximum import AT_BOUNDARY, Peak, listed
from bayesddc._kernels.jit import Floats
from bayesddc._support.errors import EstimationError, FitWarning

ERRORS = ("bhhh", "hessian", "cluster")
_FAR_APART = 3  # a ratio of standard errors that sampling noise does not explain
_FEW_UNITS = 20


def warn_of_edges(peak: Peak) -> None:
    """Name the probabilities that have no standard error."""
    unknown = np.isnan(_of_elements(peak, peak.hessian.root))
    if unknown.any():
        elements = [*itertools.compress(peak.point.surface.coordinates.elements, unknown)]
        at_edge = ", ".join(elements[:8])
        message = f"At the edge of its range or never observed, with no standard error: {at_edge}."
        warnings.warn(message, FitWarning, stacklevel=4)


def _of_elements(peak: Peak, root: Floats) -> Floats:
    """By the delta method, from a root of the covariance of the coordinates."""
    inside, outside = peak.jacobian[:, peak.inside], peak.jacobian[:, ~peak.inside]
    se = np.linalg.norm(inside @ root, axis=1)
    edge = abs(outside).sum(1) >= abs(inside).sum(1) * 0.25
    return np.where(edge & (se < 1e3 * AT_BOUNDARY), np.nan, se)


def by_name(peak: Peak, root: Floats) -> Values:
    """The standard errors, in the shapes of their parameters."""
    parameters = peak.point.surface.coordinates.parameters
    ends = np.cumsum([np.prod(p.shape, dtype=int) for p in parameters.values()])
    parts = np.split(_of_elements(peak, root), ends[:-1])
    return {n: x.reshape(p.shape) for (n, p), x in zip(parameters.items(), parts, strict=True)}


def bhhh_serves(peaks: Sequence[Peak], demanded: bool) -> bool:
    """Whether the outer product of the scores gives errors. Warns if they are doubtful."""
    if lost := [name for peak in peaks for name in peak.names_in(peak.bhhh.null)]:
        cause = f"BHHH gives no standard error for {listed(lost)}, whose scores vanish."
        if demanded:
            raise EstimationError(f'{cause} The estimate exists: use errors="hessian".')
        message = f'{cause} The errors are the Hessian\'s instead, as with errors="hessian".'
        warnings.warn(message, FitWarning, stacklevel=4)
        return False
    doubtful: list[str] = []
    for peak in peaks:
        bhhh, hessian = (np.linalg.norm(s.root, axis=1) for s in (peak.bhhh, peak.hessian))
        doubtful += itertools.compress(peak.names, abs(np.log(bhhh / hessian)) > np.log(_FAR_APART))
    if doubtful:
        message = (
            f"The BHHH standard errors of {listed(doubtful)} differ from the Hessian's by a factor "
            f"of more than {_FAR_APART}. Few observations bear on them, or the model fits badly. "
            'Use errors="hessian".'
        )
        warnings.warn(message, FitWarning, stacklevel=4)
    return True


def clustered(
    peak: Peak, clusters: Clusters, first: Likelihood, first_alone: Collection[str]
) -> Floats:
    """A root of the sandwich, for a peak of the whole likelihood in all the free parameters.

    The parameters in `first_alone` were estimated from `first` alone. Their equations are stacked
    with the others', so their uncertainty reaches the second step. Each move of a shared path
    is a cluster of its own, and evidence from outside the panel adds its curvature.
    """
    point, inside = peak.point, peak.inside
    surface = point.surface
    early = np.array([name.split("[")[0] in first_alone for name in surface.coordinates.names])

    by_unit = point.scores(clusters.first) + point.scores(clusters.choices) * ~early[:, None]
    _require_units(int(clusters.weights.sum()), int(inside.sum()))
    bread = point.curvature
    if early.any():
        bread = np.where(early[:, None], point.curvature_of(first), bread)
    meat = (by_unit * clusters.weights) @ by_unit.T + point.outer_product(clusters.shared)
    meat += point.information_in(clusters.outside)
    scale = 1 / np.sqrt(abs(np.diag(bread)[inside]))
    bread, meat = (m[np.ix_(inside, inside)] * np.outer(scale, scale) for m in (bread, meat))
    strengths, vectors = np.linalg.eigh(meat)
    if lost := peak.names_in(vectors[:, strengths < 1e-10]):
        raise EstimationError(
            f"The errors of {listed(lost)} cannot be clustered, because too few units bear on "
            'them: one unit\'s score is zero at its own estimate. Use errors="hessian".'
        )
    return scale[:, None] * np.linalg.solve(bread, vectors * np.sqrt(strengths))


def _require_units(n_units: int, n_parameters: int) -> None:
    if n_units <= n_parameters:
        raise EstimationError(
            f"Clustered errors need more units than the {n_parameters} free parameters, and the "
            f'data has {n_units}. Use errors="hessian" or "bhhh".'
        )
    if n_units < _FEW_UNITS:
        message = (
            f"Errors clustered on only {n_units} units tend to be too small. Compare them with "
            'errors="hessian".'
        )
        warnings.warn(message, FitWarning, stacklevel=5)
