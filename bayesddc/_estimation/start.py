"""From the centre of the priors to a point from which the posterior mode is easily found."""

from __future__ import annotations

from collections.abc import Iterator

import numpy as np
import xarray as xr

from bayesddc._estimation.density import Density
from bayesddc._estimation.optimise import Check, approach, climb, curvature, highest, scattered
from bayesddc._kernels.jit import Floats
from bayesddc._statement.prior_model import UNSORTED
from bayesddc._support.errors import EstimationError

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


def _swapped(density: Density, x: Floats, types: str) -> Iterator[Floats]:
    """The point with each two neighbouring types exchanged, for labels that priors pin."""
    blocks = density.by_class(types)[0]
    for i in range(len(density.model.coords[types]) - 1):
        other = x.copy()
        for at in blocks:
            if len(at) > i + 1:
                other[at[[i, i + 1]]] = x[at[[i + 1, i]]]
        yield other


def possible_point(density: Density, centre: Floats) -> Floats:
    """The centre or, if an Op raises there, a point around it at which none does."""
    if np.isfinite(density(centre)[0]) or not density.raised.count:
        return centre
    for width in 2.0 ** np.arange(-4, 6):
        for x in centre + width * (scattered(centre) - centre):
            if np.isfinite(density(x)[0]):
                return x
    raise EstimationError(
        f"The model raised an exception at the centre of the priors ({density.raised.cause}), and "
        "has no density at any point tried around it. Centre the priors on values that it accepts."
    )


def starting_point(
    density: Density, centre: Floats, check: Check | None = None, types: str | None = None
) -> Floats:
    """`check` may raise at a point. That ends the first climb, but only skips a further one.

    `types` is the axis of latent types, if there are any.
    """
    ordered = [name.removesuffix(UNSORTED) for name in density.blocks if name.endswith(UNSORTED)]
    if not (density.iterates or ordered or types):
        return centre
    first, informed = density.without_solves()

    def climbed(x: Floats) -> Floats:
        if density.iterates:
            return approach(first, density, x, informed, check)
        return climb(density, x, 1e-2, check=check)

    x = climbed(centre)
    if ordered or types:
        density.warm_start(x)
        prior_sd = np.fmax(np.diag(curvature(first, centre)), 1e-12) ** -0.5
        x = highest(density, climbed, x, np.where(informed, x, scattered(centre, prior_sd)))
    if types and types in density.model.coords and not ordered:
        before = None
        while x is not before:
            before, x = x, highest(density, climbed, x, _swapped(density, x, types))
    for name in ordered:
        before = None
        while x is not before:
            others = _exchanges(density.constrained(x[None, None]), name)
            starts = (density.unconstrained(other)[0] for other in others)
            before, x = x, highest(density, climbed, x, starts)
    density.warm_start(x)
    return x
