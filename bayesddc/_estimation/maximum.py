"""Finding a likelihood's maximum, and making sure that it is one."""

from __future__ import annotations

import itertools
from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from functools import cached_property

import numpy as np

from bayesddc._estimation.log_likelihood import Likelihood, Values
from bayesddc._estimation.optimise import climb, highest, polish, scattered
from bayesddc._estimation.relabelling import relabelled
from bayesddc._estimation.surface import Mask, Point, Spectrum, Surface
from bayesddc._kernels.jit import Floats
from bayesddc._statement.coordinates import Coordinates
from bayesddc._statement.spec import Spec
from bayesddc._support.errors import EstimationError

IMPOSSIBLE = (
    "The data has probability zero at the starting values. A fixed parameter probably rules out "
    "something that was observed: change its value, or give it a prior."
)
AT_BOUNDARY = 1e-7  # a probability this near to 0 or 1 has no standard error
_FLAT_LOGIT = 6
_PROBE, _FARTHEST_PROBE = 0.02, 30  # in standard errors, and in lengths
_TOLERANCE = 1e-7


def listed(names: Sequence[str]) -> str:
    return ", ".join(names[:8]) + (", ..." if len(names) > 8 else "")


def involved(directions: Floats) -> Mask:
    """The coordinates that have a part in any of some unit vectors, which are columns."""
    return (abs(directions) > 0.05).any(1)


@dataclass(frozen=True)
class Peak:
    """The end of a search."""

    point: Point

    @cached_property
    def jacobian(self) -> Floats:
        surface = self.point.surface
        return surface.coordinates.jacobian(surface.values_at(self.point.z))

    @cached_property
    def inside(self) -> Mask:
        """The coordinates that are not at the edge of their range."""
        bounded = self.point.surface.coordinates.bounded
        return ~bounded | (abs(self.jacobian).max(0, initial=0) > AT_BOUNDARY)

    @cached_property
    def hessian(self) -> Spectrum:
        return self.point.spectrum(self.point.curvature, self.inside)

    @cached_property
    def bhhh(self) -> Spectrum:
        return self.point.spectrum(self.point.outer_product(), self.inside)

    @property
    def names(self) -> list[str]:
        return self.point.surface.coordinates.names[self.inside].tolist()

    def names_in(self, directions: Floats) -> list[str]:
        return list(itertools.compress(self.names, involved(directions)))

    def _falls(self, error: Floats, gradient: Floats) -> bool:
        """Whether the likelihood bends down on both sides as the Hessian says it does.

        It does not along a ridge, nor where it rises for ever towards a limit.
        """
        point, direction = self.point, np.zeros(self.point.z.size)
        direction[self.inside] = error
        distance = min(_PROBE, _FARTHEST_PROBE / abs(direction / point.lengths).max())
        bends = []
        for move in (distance, -distance):
            value, there = point.surface.objective(point.z + move * direction)
            if np.isfinite(value):
                bends.append((gradient - there) @ direction / move)
        if all(0.5 < bend < 2 for bend in bends):
            return True
        # A straight line soon leaves a curved ridge. The scores tell whether it is a level one.
        return all(bend > 0.2 for bend in bends) and not self.bhhh.null.size

    def require_unique(self) -> None:
        """Raise if the data leaves a parameter infinite or undetermined."""
        if not self.inside.any():
            return
        hessian, gradient = self.hessian, self.point.surface.objective(self.point.z)[1]
        loose = hessian.null
        for error in hessian.root.T:
            if not self._falls(error, gradient):
                direction = error / hessian.scale
                loose = np.column_stack([loose, direction / np.linalg.norm(direction)])
        if loose.size:
            raise EstimationError(
                f"No finite, unique maximum likelihood estimate exists for "
                f"{listed(self.names_in(loose))}: the likelihood is flat there, or keeps rising. "
                "Fix some parameters, or use fit(), where priors decide."
            )


@dataclass(frozen=True)
class Search:
    """For the maximum of one likelihood in some parameters.

    `solves` says whether the likelihood needs the model's solution, and `slack` by what factor a
    coordinate's length may be under 1 before the search changes its unit.
    """

    spec: Spec
    likelihood: Likelihood
    names: Sequence[str]
    solves: bool
    slack: float

    def still(self, values: Values) -> dict[str, Mask]:
        """The rows of transition matrices that no observation touches. They stay where they are."""
        parameters = {name: self.spec.parameters[name] for name in self.names}
        matrices = [n for n, p in parameters.items() if p.domain == "simplex" and len(p.shape) > 1]
        gradients = self.likelihood(values)[1] if matrices else {}
        return {name: ~gradients[name].any(-1) for name in matrices}

    def surface(self, values: Values, still: Mapping[str, Mask] | None = None) -> Surface:
        parameters = {name: self.spec.parameters[name] for name in self.names}
        coordinates = Coordinates(parameters, values, self.still(values) | dict(still or {}))
        return Surface(self.likelihood, coordinates, values)

    def peak(self, values: Values, still: Mapping[str, Mask] | None = None) -> Peak:
        surface = self.surface(values, still)
        return Peak(surface.at(surface.coordinates.origin))

    def _require_possible(self, values: Values) -> None:
        if not np.isfinite(self.likelihood(values)[0]):
            for own in self.spec.by_class(values):
                self.spec.solver.solve(own)  # names the cause, if it is there
            raise EstimationError(IMPOSSIBLE)

    def _climb(self, surface: Surface, z: Floats, units: Floats, tolerance: float) -> Floats:
        def objective(u: Floats) -> tuple[float, Floats]:
            value, gradient = surface.objective(u * units)
            return value, gradient * units

        def check(u: Floats) -> None:
            self.spec.extrapolation.refuse(self.spec.by_class(surface.values_at(u * units)))

        return units * climb(objective, z / units, tolerance, check=check if self.solves else None)

    def _past_false_modes(
        self, surface: Surface, start: Floats, z: Floats, units: Floats
    ) -> Floats:
        """Latent classes give false modes: climb from other starts, and from swapped labels."""
        classes, coordinates = self.spec.classes, surface.coordinates
        latent = classes.has_free_types and not set(classes.varying).isdisjoint(self.names)
        if not latent and not any(p.ordered for p in coordinates.parameters.values()):
            return z

        def rough(start: Floats) -> Floats:
            return self._climb(surface, start, units, 1e-2)

        def height(point: Floats) -> float:
            return surface.objective(point)[0]

        z = highest(surface.objective, rough, z, units * scattered(start / units))
        z = self._climb(surface, z, units, _TOLERANCE)
        for i, j in itertools.combinations(range(classes.n if latent else 0), 2):
            order = np.arange(classes.n)
            order[[i, j]] = j, i
            swapped = relabelled(self.spec.parameters, surface.values_at(z), classes.dim, order)
            other = coordinates.vector(swapped)
            if 1e-6 < abs(height(other) - height(z)) < np.inf:  # something fixed tells them apart
                z = max(z, self._climb(surface, other, units, _TOLERANCE), key=height)
        return z

    def approach(self, values: Values, scatter: bool = True) -> Values:
        """Values close to the maximum."""
        surface = self.surface(values)
        coordinates = surface.coordinates
        if not coordinates.origin.size:
            self._require_possible(values)
            return values
        start = surface.shrunk(coordinates.origin)
        self._require_possible(surface.values_at(start))
        units = surface.units(start, slack=self.slack)
        z = self._climb(surface, start, units, _TOLERANCE)
        if scatter:
            z = self._past_false_modes(surface, start, z, units)
        # A parameter can be stranded where its log or logit is flat, short of the maximum.
        stranded = coordinates.bounded & (abs(z) > _FLAT_LOGIT)
        freed = np.where(stranded, 3 * np.sign(z), surface.lifted(z))
        if (freed != z).any() and np.isfinite(surface.objective(freed)[0]):
            again = self._climb(surface, freed, units, _TOLERANCE)
            z = max(z, again, key=lambda point: surface.objective(point)[0])
        return surface.values_at(z)

    def maximise(self, values: Values, scatter: bool = True) -> Values:
        """The maximum to full precision. Its `peak` tells whether it is finite and unique."""
        values = self.approach(values, scatter)
        point = self.peak(values).point
        if not point.z.size:
            return values
        if point.flat.any():
            Peak(point).require_unique()

        def objective(u: Floats) -> tuple[float, Floats]:
            value, gradient = point.surface.objective(point.z + u * point.lengths)
            return value, gradient * point.lengths

        u, promised = polish(objective, np.zeros(point.z.size))
        values = point.surface.values_at(point.z + u * point.lengths)
        if not promised < _TOLERANCE:
            self.peak(values).require_unique()
            raise EstimationError(
                f"The search for the maximum likelihood estimate of {', '.join(self.names)} did "
                "not converge. It starts at the centre of the priors: centre them nearer, or use "
                "fit()."
            )
        return values
