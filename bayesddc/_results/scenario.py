"""`Scenario`: what a policy changes, when, and whether agents see it coming."""

from __future__ import annotations

import copy
from collections.abc import Callable, Iterable, Mapping, Sequence
from dataclasses import dataclass
from typing import Any, Self

from numpy.typing import ArrayLike

from bayesddc._statement.hook_types import StateArrays
from bayesddc._support.errors import ModelError, require_count

BASELINE = "baseline"

Changes = Mapping[str, Any]
"""By parameter or state variable: a new value, or a function of the old one."""

Amounts = Mapping[str, float | Callable[[StateArrays], ArrayLike]]
"""In currency, by action or kind of action: a number, or a function of the states."""


@dataclass(frozen=True)
class Phase:
    """Some periods under one set of rules, each stated against the fitted model."""

    changes: Changes
    periods: int | None
    subsidy: Amounts
    tax: Amounts
    without: Sequence[str]
    outlay: Amounts | None

    def __post_init__(self) -> None:
        if not isinstance(self.changes, Mapping):
            raise ModelError(
                "A scenario's changes must be a dict, such as {'RC': lambda rc: 0.75 * rc}."
            )
        if self.periods is not None:
            require_count("periods", self.periods)
        for name in ("subsidy", "tax", "outlay"):
            if not isinstance(getattr(self, name), Mapping | None):
                raise ModelError(f"{name} must be a dict by action, such as {{'replace': 1000}}.")
        if self.outlay and not self.changes:
            raise ModelError(
                "outlay says what a scenario's changes cost, and there are none. To pay for an "
                "action, give subsidy."
            )

    @property
    def implies_outlay(self) -> bool:
        """Whether its outlay is the change in payoffs, which needs a scale."""
        return bool(self.changes) and self.outlay is None


def _phase(
    changes: Changes | None,
    periods: int | None,
    payments: tuple[Amounts | None, Amounts | None, Amounts | None],
    without: Iterable[str] | str,
) -> Phase:
    subsidy, tax, outlay = payments
    if not isinstance(without, Iterable):
        raise ModelError(f"without must be a list of actions, such as ['idle'], not {without!r}.")
    barred = (without,) if isinstance(without, str) else tuple(without)
    changes, subsidy, tax = ({} if x is None else x for x in (changes, subsidy, tax))
    return Phase(changes, periods, subsidy, tax, barred, outlay)


class Scenario:
    """A policy, in force in periods ahead `start` to `start + periods - 1`.

    Parameters
    ----------
    changes
        By parameter, or by state variable for its transition matrix: a new value, or a function
        of the old one.
    start, periods
        The first period ahead in which it holds, and for how many. By default, for good from 0.
    announced
        Whether agents know all of it from period 0. If not, they learn all of it at `start`.
    subsidy, tax
        An amount of currency for each time that an action, or a kind of action, is taken. A
        function of the states, such as ``lambda s: 1000 * (s["age"] >= 10)``, says who gets it.
    without
        The actions that cannot be taken.
    outlay
        What `changes` cost their sponsor, stated like a subsidy. By default that is the change in
        payoffs, in currency. ``{}`` says that nobody pays, as with a shock to a price.
    """

    def __init__(
        self,
        changes: Changes | None = None,
        *,
        start: int = 0,
        periods: int | None = None,
        announced: bool = False,
        subsidy: Amounts | None = None,
        tax: Amounts | None = None,
        without: Iterable[str] | str = (),
        outlay: Amounts | None = None,
    ) -> None:
        if announced not in (True, False):
            raise ModelError(
                f"announced must be True or False, not {announced!r}. For notice of six periods, "
                "give start=6 and announced=True."
            )
        self.start, self.announced = require_count("start", start, 0), bool(announced)
        self.phases: tuple[Phase, ...] = (
            _phase(changes, periods, (subsidy, tax, outlay), without),
        )

    def then(
        self,
        changes: Changes | None = None,
        *,
        periods: int | None = None,
        subsidy: Amounts | None = None,
        tax: Amounts | None = None,
        without: Iterable[str] | str = (),
        outlay: Amounts | None = None,
    ) -> Self:
        """A copy with one more phase, whose changes are also to the fitted model."""
        if self.is_lasting:
            raise ModelError("No phase can follow one that lasts for good. Give that one periods.")
        longer = copy.copy(self)
        longer.phases = (*self.phases, _phase(changes, periods, (subsidy, tax, outlay), without))
        return longer

    @property
    def is_lasting(self) -> bool:
        """Whether the last phase holds for good. If not, the fitted model returns after it."""
        return self.phases[-1].periods is None

    @property
    def settles(self) -> int:
        """The first period ahead after which the rules no longer change."""
        return self.start + sum(phase.periods or 0 for phase in self.phases)

    def __repr__(self) -> str:
        end = "for good" if self.is_lasting else f"to {self.settles - 1}"
        told = ", announced" if self.announced and self.start else ""
        return f"<Scenario from period {self.start} {end}{told}>"


Scenarios = Mapping[str, Changes | Scenario]


def as_scenario(name: str, given: Changes | Scenario) -> Scenario:
    if not isinstance(given, Scenario | Mapping):
        raise ModelError(
            f"Scenario {name!r} must be a dict of changes, such as "
            "{'RC': lambda rc: 0.75 * rc}, or a ddc.Scenario."
        )
    return given if isinstance(given, Scenario) else Scenario(given)


def by_name(scenarios: object) -> dict[str, Scenario]:
    if not isinstance(scenarios, Mapping) or not scenarios:
        raise ModelError("Give scenarios by name: {'subsidy': {'RC': lambda rc: 0.75 * rc}}.")
    if BASELINE in scenarios:
        raise ModelError(
            f"The name {BASELINE!r} stands for the fitted model. Rename that scenario."
        )
    return {name: as_scenario(name, given) for name, given in scenarios.items()}


def changes_in(scenarios: Iterable[Scenario]) -> list[Changes]:
    return [phase.changes for scenario in scenarios for phase in scenario.phases]
