"""From the centre of the priors to a point from which the posterior mode is easily found."""

from __future__ import annotations

import numpy as np
import xarray as xr

from bayesddc._density import Density
from bayesddc._kernels.jit import Floats
from bayesddc._optimise import approach, climb
from bayesddc._prior_model import UNSORTED

TIED, APART = 0.02, 0.1  # relative to the values


def _untied(point: xr.Dataset, name: str) -> xr.Dataset | None:
    """The point with two classes exchanged, if their order is all that holds them back."""
    values, dim = point[name].to_numpy().ravel(), point[name].dims[-1]
    gaps = np.diff(values) / (abs(values[1:]) + 1e-9)
    if gaps.min() > TIED:
        return None
    order, i = np.arange(values.size), int(gaps.argmin())
    order[[i, i + 1]] = i + 1, i
    values = values.copy()
    values[i] -= APART * abs(values[i])
    return point.isel({dim: order}).assign({name: (point[name].dims, [[np.sort(values)]])})


def starting_point(density: Density, centre: Floats) -> Floats:
    def climbed(x: Floats) -> Floats:
        return (
            approach(first, density, x, informed) if density.iterates else climb(density, x, 1e-2)
        )

    names = [rv.name for rv in density.model.free_RVs]
    ordered = [name.removesuffix(UNSORTED) for name in names if name.endswith(UNSORTED)]
    if density.iterates:
        first, informed = density.without_solves()
    elif not ordered:
        return centre
    x = climbed(centre)
    for name in ordered:
        while (other := _untied(density.constrained(x[None, None]), name)) is not None:
            trial = climbed(density.unconstrained(other)[0])
            if not density(trial)[0] > density(x)[0] + 0.1:
                break
            x = trial
    density.warm_start(x)
    return x
