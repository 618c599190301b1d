"""What a run of NUTS takes and gives, by either route."""

from __future__ import annotations

import dataclasses
from collections.abc import Callable, Sequence
from typing import NamedTuple, Protocol

import numpy as np
from numpy.typing import NDArray

from bayesddc._compile.linker import Function
from bayesddc._kernels.jit import Floats, Ints

SOFT = 0.5  # the width, in a logarithm, over which a shear's stretch sets in
N_STATUSES = 64
RAISED = 0  # a solve that succeeds has this status, so its count is free for exceptions


@dataclasses.dataclass(frozen=True)
class Rejections:
    """What the chains write as they run: counts by status, and the first point that raised."""

    counts: Ints
    first_raised: Floats

    @classmethod
    def none(cls, size: int) -> Rejections:
        return cls(np.zeros(N_STATUSES, np.int64), np.zeros(size))

    @property
    def raised(self) -> int:
        return int(self.counts[RAISED])

    @property
    def failed_solves(self) -> dict[int, int]:
        return {status: int(n) for status, n in enumerate(self.counts) if n and status != RAISED}


class Whitening(Protocol):
    """y = centre + root (u + bends' products), for each pair of the first `loose` of u."""

    @property
    def centre(self) -> Floats: ...
    @property
    def root(self) -> Floats: ...
    @property
    def loose(self) -> int: ...
    @property
    def bends(self) -> Floats: ...
    def to_x(self, u: Floats) -> Floats: ...


class Shear(Protocol):
    """From y to x, as `_estimation/straightening.py` defines it."""

    @property
    def logs(self) -> Ints: ...
    @property
    def origins(self) -> Floats: ...
    @property
    def leans(self) -> Floats: ...
    @property
    def stretches(self) -> Floats: ...
    def pulled_back(
        self, density: Callable[[Floats], tuple[float, Floats]], y: Floats
    ) -> tuple[float, Floats]: ...


class Coordinates(Protocol):
    @property
    def whitening(self) -> Whitening: ...
    @property
    def shear(self) -> Shear: ...
    def log_jacobian(self, u: Floats) -> Floats: ...
    def to_x(self, u: Floats) -> Floats: ...


class Target(NamedTuple):
    """`function(x, *data)` gives the log density, its gradient and a status.

    The chains move in the coordinates' u. `initial_point` gives one from a seed.
    """

    function: Function
    data: Sequence[Floats | Ints]
    coordinates: Coordinates
    initial_point: Callable[[int], Floats]


class Chains(NamedTuple):
    """u and the statistics after tuning, by chain and draw."""

    draws: Floats
    stats: dict[str, NDArray[np.generic]]
    rejections: Rejections

    @classmethod
    def of(
        cls, chains: list[list[NDArray[np.generic]]], stats: Sequence[str], rejections: Rejections
    ) -> Chains:
        """From each chain's draws, followed by its statistics.

        After an interrupt, the chains at least half as long as the longest are cut to one length.
        """
        longest = max((len(chain[0]) for chain in chains), default=0)
        if not longest:
            return cls(np.zeros((0, 0, 0)), {}, rejections)
        chains = [chain for chain in chains if 2 * len(chain[0]) >= longest]
        n = min(len(chain[0]) for chain in chains)
        draws, *found = (np.stack([x[:n] for x in column]) for column in zip(*chains, strict=True))
        return cls(np.asarray(draws, np.float64), dict(zip(stats, found, strict=True)), rejections)
