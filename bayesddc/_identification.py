"""Which combinations of parameters the data cannot tell apart.

A combination is not identified if moving along it changes no observation's likelihood, so that the
outer product of the scores is singular. It is measured near the posterior mode, in units of the
priors' spread, so an eigenvalue is the data's information over the prior's.
"""

from __future__ import annotations

from dataclasses import dataclass
from functools import partial
from typing import Any

import numpy as np
import pandas as pd
from scipy.linalg import qr
from threadpoolctl import threadpool_limits

from bayesddc._coordinates import Coordinates
from bayesddc._draws import Draws
from bayesddc._errors import EstimationError, ModelError
from bayesddc._kernels.jit import Floats
from bayesddc._likelihood import likelihoods
from bayesddc._mle import IMPOSSIBLE
from bayesddc._optimise import approach, climb
from bayesddc._prior_model import central_values, draw_priors

NOT_IDENTIFIED, WEAK = "not identified", "weak: the prior says more"
FLAT_PRIOR_SPREAD = 10.0


@dataclass(frozen=True)
class Identification:
    """The result of `Model.identification`.

    Attributes
    ----------
    unidentified
        For each combination that the data says nothing about, the parameters in it.
    """

    unidentified: list[tuple[str, ...]]
    _table: pd.DataFrame

    @property
    def passed(self) -> bool:
        return not self.unidentified

    def summary(self) -> pd.DataFrame:
        """Each doubtful combination, with the data's information on it over the prior's."""
        return self._table.copy()

    def __repr__(self) -> str:
        verdict = "The data tells all the parameters apart."
        if not self.passed:
            names = "; ".join(" and ".join(names) for names in self.unidentified)
            verdict = f"Not identified: {names}. Fix one parameter in each combination."
        return verdict if self._table.empty else f"{verdict}\n{self._table.to_string()}"


def _spread(model: Any, coordinates: Coordinates) -> Floats:
    try:
        draws = Draws(model, draw_priors(model._parameters, 200, 0))
    except ModelError:
        return np.full(coordinates.origin.size, FLAT_PRIOR_SPREAD)
    quartiles = np.quantile([*map(coordinates.vector, draws.evenly(None))], [0.25, 0.75], axis=0)
    return (quartiles[1] - quartiles[0]) / 1.349


def _sparsest(vectors: Floats) -> Floats:
    """The basis of the same space in which each vector has a parameter to itself."""
    if not vectors.size:
        return vectors
    pivots = np.sort(qr(vectors.T, mode="r", pivoting=True)[1][: vectors.shape[1]])
    return vectors @ np.linalg.inv(vectors[pivots])


def identify(observations: Any) -> Identification:
    model, (first, _, joint) = observations.model, likelihoods(observations)
    parameters, values = model._parameters, central_values(model._parameters)
    hierarchical = any(p.is_latent for p in parameters.values())
    free = {
        name: p
        for name, p in parameters.items()
        if not p.is_fixed and (name in joint.names or not hierarchical)
    }
    if not free:
        raise ModelError("Every parameter is fixed, so there is nothing to identify.")
    coordinates = Coordinates(free, values)
    spread, centre = _spread(model, coordinates), values

    def posterior(z: Floats, part: Any = joint) -> tuple[float, Floats]:
        total, gradient = part.along(coordinates, centre)(coordinates.origin + spread * z)
        return total - float(z @ z) / 2, gradient * spread - z

    # Away from round numbers: at zero, a product of two coefficients hides both.
    jitter = np.random.default_rng(0).normal(0, 1e-3, spread.size)
    if not np.isfinite(posterior(jitter)[0]):
        raise EstimationError(IMPOSSIBLE)
    with threadpool_limits(1):
        informed = np.array([name.split("[")[0] in first.names for name in coordinates.names])
        without_choices = partial(posterior, part=first)
        mode = (
            climb(posterior, approach(without_choices, posterior, jitter, informed), 1e-3) + jitter
        )
        values = {**values, **coordinates.values(coordinates.origin + spread * mode)}
        information = joint.information(coordinates, values) * np.outer(spread, spread)
    strengths, vectors = np.linalg.eigh(information)
    null = strengths < max(1e-6, 1e-12 * strengths[-1])
    weak = ~null & (strengths < 1)
    found = [(vector, 0.0, NOT_IDENTIFIED, 1e-3) for vector in _sparsest(vectors[:, null]).T]
    found += [(v, s, WEAK, 0.25) for v, s in zip(vectors.T[weak], strengths[weak], strict=True)]
    rows, unidentified = [], []
    for vector, strength, verdict, least in found:
        inside = abs(vector) > least * abs(vector).max()
        names, step = tuple(coordinates.names[inside].tolist()), (vector * spread)[inside]
        ratios = " : ".join(f"{x:.3g}" for x in step / step[0])
        rows.append((", ".join(names), ratios, strength, verdict))
        unidentified += [names] if verdict == NOT_IDENTIFIED else []
    table = pd.DataFrame(rows, columns=["parameters", "moving as", "information", "verdict"])
    return Identification(unidentified, table.set_index("parameters"))
