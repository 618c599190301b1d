"""Coordinates for a posterior in which some positive parameters may be near zero.

Such a parameter is sampled as its logarithm, which then has a long lower tail. The others make up
for its value, so the ridge that it lies on turns a corner that no quadratic follows. One map
shortens the tail and follows the ridge. Its Jacobian is counted, so the target stays the same.
"""

from __future__ import annotations

from dataclasses import dataclass, replace
from functools import partial

import numpy as np

from bayesddc._compile.chains import SOFT
from bayesddc._estimation.optimise import Objective
from bayesddc._estimation.whitening import Whitening
from bayesddc._kernels.jit import Floats, Ints

WIDE = 0.3  # the sd of a logarithm, below which its exponential is as good as quadratic
PROBES = (-3.0, -2.0, 1.5)  # in sds from the mode
WORTH_SHEARING = 3.0  # in log density, over the probes
TAIL_SDS, TAIL_DROP = 2.5, 5.0  # where an exponential tail that has fallen this far should lie


def _below(t: Floats) -> tuple[Floats, Floats]:
    """r, a smooth max(-t, 0), and h, such that the slope of r is -r / h."""
    h = np.hypot(t, SOFT)
    return (h - t) / 2, h


@dataclass(frozen=True)
class Shear:
    """With t = y[logs] - origins and d = t - stretches r(t)^2, x[logs] is origins + d.

    The rest of x is y + (exp(d) - 1 - t) leans. `_compile/native.py` has its twin.
    """

    logs: Ints
    origins: Floats
    stretches: Floats
    leans: Floats

    @classmethod
    def along(cls, logs: Ints, mode: Floats, root: Floats) -> Shear:
        """Unstretched. At the mode, the others move as the normal approximation says."""
        leans = np.linalg.solve(root[logs] @ root[logs].T, root[logs] @ root.T)
        leans[:, logs] = 0
        return cls(logs, mode[logs], np.zeros(logs.size), leans)

    def __call__(self, y: Floats) -> Floats:
        t = y[..., self.logs] - self.origins
        d = t - self.stretches * _below(t)[0] ** 2
        x = y + (np.expm1(d) - t) @ self.leans
        x[..., self.logs] += d - t
        return x

    def log_jacobian(self, y: Floats) -> Floats:
        r, h = _below(y[..., self.logs] - self.origins)
        return np.log1p(2 * self.stretches * r**2 / h).sum(-1)

    def pulled_back(self, density: Objective, y: Floats) -> tuple[float, Floats]:
        """The log density of y, and its gradient."""
        x, t = self(y), y[self.logs] - self.origins
        (value, on_x), (r, h) = density(x), _below(t)
        excess, gradient = 2 * self.stretches * r**2 / h, on_x.copy()
        growth = np.exp(x[self.logs] - self.origins) * (1 + excess) - 1
        gradient[self.logs] += excess * on_x[self.logs] + growth * (self.leans @ on_x)
        gradient[self.logs] -= excess / (1 + excess) * (2 + t / h) / h
        return value + np.log1p(excess).sum(), gradient


def _line(root: Floats, i: int) -> Floats:
    """The step that moves x[i] by one sd, and the others to their conditional means."""
    return root @ root[i] / np.linalg.norm(root[i])


def _stretch(density: Objective, mode: Floats, root: Floats, i: int) -> float:
    """That which brings in the lower tail of x[i], as the density falls along its ridge."""
    shear, line, top = Shear.along(np.array([i]), mode, root), _line(root, i), density(mode)[0]
    sds = TAIL_SDS
    while sds < 40 and density(shear(mode - 1.2 * sds * line))[0] > top - TAIL_DROP:
        sds *= 1.2
    return (sds - TAIL_SDS) * line[i] / _below(-TAIL_SDS * line[i])[0] ** 2


def _helps(density: Objective, mode: Floats, root: Floats, i: int) -> bool:
    shear = Shear.along(np.array([i]), mode, root)
    with np.errstate(all="ignore"):
        points = mode + np.outer(PROBES, _line(root, i))
        gains = np.array([density(shear(y))[0] - density(y)[0] for y in points])
    return bool(gains.min() > -1 and gains.sum() > WORTH_SHEARING)


@dataclass(frozen=True)
class Coordinates:
    """What chains move in: a whitening of y, and then a shear from y to x."""

    whitening: Whitening
    shear: Shear

    @classmethod
    def of(
        cls, density: Objective, mode: Floats, root: Floats, logs: Ints, always_bent: bool = False
    ) -> Coordinates:
        """`logs` are the places of logarithms in x. Those are sheared for which that helps."""
        wide = logs[np.linalg.norm(root[logs], axis=1) > WIDE]
        chosen = np.array([i for i in wide if _helps(density, mode, root, i)], np.int64)
        stretches = np.array([_stretch(density, mode, root, i) for i in chosen])
        shear = replace(Shear.along(chosen, mode, root), stretches=stretches)
        on_y = partial(shear.pulled_back, density)
        return cls(Whitening.linear(mode, root).bent(on_y, always_bent), shear)

    def to_x(self, u: Floats) -> Floats:
        return self.shear(self.whitening.to_x(u))

    def log_jacobian(self, u: Floats) -> Floats:
        """Up to a constant."""
        return self.shear.log_jacobian(self.whitening.to_x(u))
