"""From the centre of the priors to a point from which the posterior mode is easily found."""

from __future__ import annotations

from collections.abc import Iterator

import numpy as np
import xarray as xr

from bayesddc._density import Density
from bayesddc._kernels.jit import Floats
from bayesddc._optimise import Check, approach, climb, curvature, highest, scattered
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


def starting_point(density: Density, centre: Floats, check: Check | None = None) -> Floats:
    """`check` may raise at a point. That ends the first climb, but only skips a further one."""
    names = [rv.name for rv in density.model.free_RVs]
    ordered = [name.removesuffix(UNSORTED) for name in names if name.endswith(UNSORTED)]
    if not (density.iterates or ordered):
        return centre
    first, informed = density.without_solves()

    def climbed(x: Floats) -> Floats:
        if density.iterates:
            return approach(first, density, x, informed, check)
        return climb(density, x, 1e-2, check=check)

    x = climbed(centre)
    if ordered:
        density.warm_start(x)
        prior_sd = np.fmax(np.diag(curvature(first, centre)), 1e-12) ** -0.5
        x = highest(density, climbed, x, np.where(informed, x, scattered(centre, prior_sd)))
    for name in ordered:
        before = None
        while x is not before:
            others = _exchanges(density.constrained(x[None, None]), name)
            starts = (density.unconstrained(other)[0] for other in others)
            before, x = x, highest(density, climbed, x, starts)
    density.warm_start(x)
    return x
