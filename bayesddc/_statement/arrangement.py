"""The order in which the engine keeps a model's state variables, whatever order they came in.

Covariates and the clock are first, and the variables from outside last. In between, those that
only chance moves follow the others, so that the solvers need not multiply their laws out.
"""

from __future__ import annotations

from collections.abc import Collection, Mapping, Sequence
from dataclasses import dataclass

from bayesddc._support.errors import ModelError

COVARIATE, CLOCK, STILL, CONTROLLED, BY_CHANCE, OUTSIDE = range(6)


@dataclass(frozen=True)
class Mover:
    """What matters here of the law of some variables."""

    names: tuple[str, ...]
    given: tuple[str, ...] = ()
    is_still: bool = True
    by_chance: bool = False  # alone, and alike after every action
    is_outside: bool = False


def arranged(
    names: Sequence[str],
    movers: Sequence[Mover],
    touched: Collection[str],
    leading: Mapping[str, int],
) -> tuple[str, ...]:
    """`touched` are those that actions read or move. `leading` has COVARIATE or CLOCK by name."""
    mover_of = {name: Mover((name,)) for name in names}
    for mover in movers:  # a statement refuses names that are unknown, or stated twice
        if all(mover_of.get(name) == Mover((name,)) for name in mover.names):
            mover_of |= dict.fromkeys(mover.names, mover)
    givens = {name for mover in movers for name in mover.given}

    def rank(mover: Mover) -> int:
        if mover.names[0] in leading:
            return leading[mover.names[0]]
        if mover.is_outside:
            return OUTSIDE
        is_free = not mover.given and all(n not in touched and n not in givens for n in mover.names)
        if mover.is_still and CLOCK in leading.values():
            return STILL
        return BY_CHANCE if is_free and mover.by_chance else CONTROLLED

    placed: dict[Mover, None] = {}

    def place(mover: Mover, waiting: tuple[Mover, ...] = ()) -> None:
        if mover in waiting:
            circle = [name for other in waiting for name in other.names]
            raise ModelError(
                f"In transitions: the law of {circle[0]} is given itself, by way of "
                f"{', '.join(circle)}. Give such variables one Chain, under a tuple of their names."
            )
        for name in mover.given:
            if name in mover_of and not mover_of[name].is_outside:
                place(mover_of[name], (*waiting, mover))
        placed[mover] = None

    for mover in sorted(dict.fromkeys(mover_of.values()), key=rank):
        place(mover)
    return tuple(name for mover in placed for name in mover.names)
