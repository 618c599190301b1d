"""Looking for a posterior's other modes, which chains that start at one would never see."""

from __future__ import annotations

import contextlib
from collections.abc import Iterator, Sequence
from dataclasses import dataclass

import numpy as np
from scipy.special import softmax

from bayesddc._estimation.density import Density
from bayesddc._estimation.optimise import Check, climb, climb_part, curvature, inverse_root
from bayesddc._kernels.jit import Floats, Ints
from bayesddc._statement.prior_model import UNSORTED
from bayesddc._support.errors import EstimationError

WORTH_TELLING = 0.01  # of the posterior's mass
MAX_PARAMETERS, MAX_STATES = 30, 2000  # beyond either, only beta is searched
MAX_SEPARATE_BETAS = 4
VALLEY = 0.5  # how far the log density must dip between two modes
_SCATTER = (1, 1, 2, 4)  # each gives two opposite starts
_ALONG_AXES = 2.0 ** np.arange(-2, 4.1, 0.5)
# In beta's unconstrained coordinate, which spans its prior's range: 0.002 to 0.999 of the way.
_BETA_GRID = np.array([-6, -5, -4, *np.arange(-3, 4, 0.25), 4, 4.5, 5, 6, 7])


@dataclass(frozen=True)
class Mode:
    """A peak and its normal approximation. `proper` is false at a saddle, a kink or a wall."""

    x: Floats
    height: float
    root: Floats
    proper: bool

    @classmethod
    def at(cls, density: Density, x: Floats) -> Mode:
        (height, gradient), hessian = density(x), curvature(density, x)
        if not np.isfinite(hessian).all():
            return cls(x, height, np.eye(x.size), False)
        root = inverse_root(hessian, 1e-10)
        concave = np.linalg.eigvalsh(root.T @ hessian @ root)[0] > 0.5
        return cls(x, height, root, bool(concave and np.linalg.norm(gradient @ root) < 0.5))

    @property
    def sd(self) -> Floats:
        return np.linalg.norm(self.root, axis=1)

    @property
    def log_mass(self) -> float:
        """By Laplace's approximation, up to a constant."""
        return self.height + np.linalg.slogdet(self.root)[1]

    def holds(self, x: Floats) -> bool:
        """Whether x is within a standard deviation of this peak."""
        return self.proper and bool(np.linalg.norm(np.linalg.solve(self.root, x - self.x)) < 1)


class _Known(Exception):
    """A climb has come to a mode that was found before."""


def is_cheap(density: Density) -> bool:
    """By size and not by a clock, so that a seed gives the same draws on any machine."""
    return density.size <= MAX_PARAMETERS and density.n_states <= MAX_STATES


def _reflected_and_scattered(mode: Mode, centre: Floats, scale: Floats) -> Iterator[Floats]:
    """Signs are flipped singly and together, since a square or a product hides them."""
    yield from mode.x * (1 - 2 * np.eye(mode.x.size))
    yield -mode.x
    rng = np.random.default_rng(0)
    for width in _SCATTER:
        step = width * scale * rng.normal(size=scale.size)
        yield centre + step
        yield centre - step


def _beyond_valleys(density: Density, mode: Mode, scale: Floats) -> Iterator[Floats]:
    """Along each axis, either way, the first point at which the density rises again."""
    for direction in (*np.diag(scale), *np.diag(-scale)):
        for distance in _ALONG_AXES:
            x = mode.x + distance * direction
            height, gradient = density(x)
            if not np.isfinite(height):
                continue
            if gradient @ direction > 0:
                yield x
                break


def _betas(density: Density) -> list[Ints]:
    """The sets of coordinates to profile over: all discount factors together, and each alone."""
    blocks = {name.removesuffix(UNSORTED): at.ravel() for name, at in density.blocks.items()}
    if "beta" not in blocks:
        return []
    together = np.concatenate([blocks[name] for name in ("beta", "beta_mean") if name in blocks])
    if 1 < blocks["beta"].size <= MAX_SEPARATE_BETAS:
        return [together, *blocks["beta"][:, None]]
    return [together]


def _profile_peaks(
    density: Density, mode: Mode, held: Ints, grid: Floats, check: Check | None
) -> Iterator[Floats]:
    """Walk `held` away from the mode with the rest at their best, and give each rise's top."""
    moving, origin = ~np.isin(np.arange(mode.x.size), held), mode.x[held].mean()
    for sign, stops in ((1, grid[grid > origin]), (-1, grid[grid < origin][::-1])):
        x, height, top = mode.x, mode.height, None
        for stop in stops:
            x = np.where(moving, x, mode.x + stop - origin)
            if not np.isfinite(density(x)[0]):
                continue
            try:
                x = climb_part(density, x, moving, check)
            except EstimationError:
                break
            before, (height, gradient) = height, density(x)
            if sign * gradient[held].sum() > 0 or height > before:
                top = x
            elif top is not None:
                yield top
                top = None
        if top is not None:
            yield top


class Modes:
    """The modes worth telling of, the heaviest first.

    `types` is the axis of latent types, if there are any. Their labels, and those of any ordered
    classes, can be exchanged without making another mode.
    """

    def __init__(
        self, density: Density, first: Floats, types: str | None = None, check: Check | None = None
    ) -> None:
        self._density, self._check = density, check
        self._by_class, self._compared = density.by_class(types)
        self.found: list[Mode] = []
        if not (is_cheap(density) or _betas(density)):
            return
        with np.errstate(all="ignore"), density.uncounted():
            self.found.append(Mode.at(density, first))
            for start in self._starts():
                self._climb_from(start)
        self.found.sort(key=lambda mode: -mode.log_mass)
        kept = self.shares >= WORTH_TELLING
        self.found = [mode for mode, keep in zip(self.found, kept, strict=True) if keep]

    @property
    def shares(self) -> Floats:
        return softmax([mode.log_mass for mode in self.found])

    def _starts(self) -> Iterator[Floats]:
        density, cheap = self._density, is_cheap(self._density)

        def highest() -> Mode:
            return max(self.found, key=lambda mode: mode.height)

        if cheap:
            # The scale follows each parameter's units.
            centre, mode = density.centre(), highest()
            scale = abs(mode.x - centre) + 3 * mode.sd
            yield from _reflected_and_scattered(mode, centre, scale)
            yield from _beyond_valleys(density, highest(), scale)
            if highest() is not mode:
                yield from _reflected_and_scattered(highest(), centre, scale)
        grid = _BETA_GRID if cheap else _BETA_GRID[::2]
        for held in _betas(density):
            yield from _profile_peaks(density, highest(), held, grid, self._check)

    def _stop_if_known(self, x: Floats) -> None:
        if any(mode.holds(x) for mode in self.found):
            raise _Known
        if self._check:
            self._check(x)

    def _climb_from(self, start: Floats) -> None:
        height, gradient = self._density(start)
        if np.isfinite([height, *gradient]).all():
            with contextlib.suppress(_Known, EstimationError):
                top = climb(self._density, start, 1e-4, check=self._stop_if_known)
                self._add(Mode.at(self._density, top))

    def _add(self, new: Mode) -> None:
        """A point that is no proper peak is kept only while nothing is higher."""
        if not new.proper and any(mode.height > new.height - 0.1 for mode in self.found):
            return
        copies = [mode for mode in self.found if self._same(mode, new)]
        if any(mode.height > new.height - 0.1 for mode in copies):
            return
        self.found = [
            mode
            for mode in self.found
            if all(mode is not copy for copy in copies)
            and (mode.proper or mode.height > new.height + 0.1)
        ]
        self.found.append(new)

    def _order(self, x: Floats) -> Ints:
        """The coordinates, with every parameter that varies by class in rising order."""
        order = np.arange(x.size)
        for at in self._by_class:
            order[at] = np.take_along_axis(at, np.argsort(x[at], axis=0), axis=0)
        return order[self._compared]

    def _unlabelled(self, mode: Mode) -> tuple[Floats, Floats]:
        order = self._order(mode.x)
        return mode.x[order], mode.sd[order]

    def _same(self, one: Mode, other: Mode) -> bool:
        if self._by_class:
            (x, x_sd), (y, y_sd) = self._unlabelled(one), self._unlabelled(other)
            if np.all(abs(x - y) < x_sd + y_sd):
                return True
        between = np.linspace(one.x, other.x, 12)[1:-1]
        lowest = np.min([self._density(x)[0] for x in between])
        return bool(lowest > min(one.height, other.height) - VALLEY)

    def _visits(self, draws: Floats) -> Floats:
        """The share of the draws (draw, size) that is nearest to each mode."""
        points = np.array([x[self._order(x)] for x in draws])
        distances = [
            (((points - x) / sd) ** 2).sum(1) + 2 * np.log(sd).sum()
            for x, sd in map(self._unlabelled, self.found)
        ]
        return np.bincount(np.argmin(distances, axis=0), minlength=len(self.found)) / len(draws)

    def _telling_names(self) -> list[str]:
        """The few parameters that tell the modes apart best."""
        apart = np.ptp([mode.x for mode in self.found], axis=0)
        apart /= np.max([mode.sd for mode in self.found], axis=0)
        gaps = {name: apart[at].max() for name, at in self._density.blocks.items()}
        names = sorted(gaps, key=lambda name: -gaps[name])
        telling = [
            name.removesuffix(UNSORTED) for name in names if gaps[name] > 1 or name == names[0]
        ]
        return sorted(telling, key=lambda name: name != "beta")[:3]

    def concerns(self, draws: Floats) -> list[str]:
        """A warning if there are several modes, which says how far the draws cover them."""
        if len(self.found) < 2:
            return []
        names, shares, visits = self._telling_names(), self.shares, self._visits(draws)
        places = [
            f"about {share:.0%} of the mass, and {visited:.0%} of the draws, near "
            + _place(self._density.values(mode.x), names)
            for mode, share, visited in zip(self.found, shares, visits, strict=True)
        ]
        if np.all((visits > shares / 2) & (abs(visits - shares) < 0.15)):
            advice = (
                "The draws cover each, but a mean or an interval can lie between them. Look at the "
                "draws' histogram."
            )
        else:
            advice = (
                "So the results do not describe the whole posterior. Fit once for each mode, with "
                "a prior that keeps to it, and report them all or say why you rule one out."
            )
        return [f"The posterior has {len(places)} modes: {'; '.join(places)}. {advice}"]


def _place(values: dict[str, Floats], names: Sequence[str]) -> str:
    def shown(value: Floats) -> str:
        return np.array2string(
            np.ravel(value) if np.ndim(value) else np.asarray(value),
            threshold=6,
            separator=", ",
            formatter={"float": "{:.3g}".format},
        )

    return ", ".join(f"{name} = {shown(values[name])}" for name in names)
