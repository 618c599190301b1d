"""From the centre of the priors to a point from which the posterior mode is easily found."""

from __future__ import annotations

from collections.abc import Iterator

import numpy as np
import xarray as xr

from bayesddc._density import Density
from bayesddc._kernels.jit import Floats
from bayesddc._optimise import approach, climb
from bayesddc._prior_model import UNSORTED

TIED, APART = 0.02, 0.1  # relative to the values


def _exchanges(point: xr.Dataset, name: str) -> Iterator[xr.Dataset]:
    """The point with two neighbouring classes exchanged in all but the parameter that orders them.

    A climb can pair one class's value of `name` with the other's remaining parameters. It then
    ends at a false mode, or where the two values tie.
    """
    found, dim = point[name].to_numpy().ravel(), point[name].dims[-1]
    for i in range(found.size - 1):
        order, values = np.arange(found.size), found.copy()
        order[[i, i + 1]] = i + 1, i
        if values[i + 1] - values[i] <= TIED * (abs(values[i + 1]) + 1e-9):
            values[i] -= APART * abs(values[i])
        yield point.isel({dim: order}).assign({name: (point[name].dims, [[np.sort(values)]])})


def starting_point(density: Density, centre: Floats) -> Floats:
    def climbed(x: Floats) -> Floats:
        return (
            approach(first, density, x, informed) if density.iterates else climb(density, x, 1e-2)
        )

    def improved(x: Floats, name: str) -> Floats | None:
        for other in _exchanges(density.constrained(x[None, None]), name):
            trial = density.unconstrained(other)[0]
            if np.isfinite(density(trial)[0]):
                trial = climbed(trial)
                if density(trial)[0] > density(x)[0] + 0.1:
                    return trial
        return None

    names = [rv.name for rv in density.model.free_RVs]
    ordered = [name.removesuffix(UNSORTED) for name in names if name.endswith(UNSORTED)]
    if density.iterates:
        first, informed = density.without_solves()
    elif not ordered:
        return centre
    x = climbed(centre)
    for name in ordered:
        while (higher := improved(x, name)) is not None:
            x = higher
    density.warm_start(x)
    return x
