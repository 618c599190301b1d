"""What `fit` is asked for, and what a fast route is given and gives back."""

from __future__ import annotations

import dataclasses
from collections.abc import Mapping
from dataclasses import dataclass
from typing import NamedTuple

from bayesddc._estimation.density import Density
from bayesddc._estimation.sampling import Peak, Run, Running, Sampler
from bayesddc._likelihood.observed import Observed
from bayesddc._support.errors import ModelError, unknown

METHODS = ("nuts", "fast")
ENOUGH = 1000  # the smallest bulk ESS at which a fast route stops, unless it is given `draws`


@dataclass(frozen=True)
class Request:
    """`exact` has the settings for NUTS on the exact solver. The caller gave those in `stated`."""

    method: str
    exact: Sampler
    stated: tuple[str, ...] = ()

    def __post_init__(self) -> None:
        if self.method not in METHODS:
            raise ModelError(unknown("method", self.method, METHODS))

    def sampler(self, draws: int, tune: int, target_accept: float) -> Sampler:
        """A route's own choice of settings, overruled by those that the caller gave."""
        own = dataclasses.replace(self.exact, draws=draws, tune=tune, target_accept=target_accept)
        return dataclasses.replace(own, **self.as_stated)

    @property
    def as_stated(self) -> dict[str, int]:
        return {name: getattr(self.exact, name) for name in self.stated}


class Job(NamedTuple):
    """`density` is the exact one, and is ready for sampling around `peak`."""

    observations: Observed
    density: Density
    peak: Peak
    request: Request
    running: Running


class Drawn(NamedTuple):
    """Draws of the exact posterior. Unless interrupted, `run` has `sampler`'s chains and draws.

    `details` go to `Fit.info["fast"]`: plain numbers and text, with "k_hat" if there were weights.
    """

    run: Run
    sampler: Sampler
    details: Mapping[str, object]


class Unreliable(Exception):
    """A fast route failed its check. The text says how, as in "k-hat is 1.20, above 0.7"."""
