"""A scenario at one draw: solved backwards from its lasting regime, and followed forwards."""

from __future__ import annotations

from collections.abc import Iterator, Sequence
from dataclasses import dataclass, field
from functools import cached_property
from typing import NamedTuple

import numpy as np

from bayesddc._kernels.jit import Floats
from bayesddc._statement.policy import Policy
from bayesddc._statement.single_period import Period, by_state


@dataclass(frozen=True)
class Steady:
    """Periods in which agents expect no change: `length` of them, or all that remain.

    `pay` is what the sponsor pays: by action, by (state, action), or None for nothing.
    """

    policy: Policy
    length: int | None
    pay: Floats | None = None

    @cached_property
    def period(self) -> Period:
        return Period(self.policy.solver, self.policy.params)

    @property
    def beta(self) -> float:
        return float(self.policy.params["beta"])

    def probs(self, t: int) -> Floats:
        return self.policy.probs

    def later(self, t: int) -> Floats:
        return self.policy.value

    def advance(self, t: int, mass: Floats, n: int) -> tuple[Floats, Floats]:
        return self.policy.advance(mass, n)


@dataclass(frozen=True)
class Passing:
    """Periods under one set of rules, with a known change ahead. `values` has one more."""

    period: Period
    values: Sequence[Floats]
    cubes: Sequence[Floats]
    pay: Floats | None = None

    @classmethod
    def solved(cls, period: Period, length: int, later: Floats, pay: Floats | None) -> Passing:
        values, cubes = [later], []
        for _ in range(length):
            value, probs = period.back(values[-1])
            values.append(value)
            cubes.append(probs)
        return cls(period, values[::-1], cubes[::-1], pay)

    @property
    def length(self) -> int:
        return len(self.cubes)

    @property
    def beta(self) -> float:
        return self.period.beta

    def probs(self, t: int) -> Floats:
        return by_state(self.cubes[t])

    def later(self, t: int) -> Floats:
        return self.values[t + 1]

    def advance(self, t: int, mass: Floats, n: int) -> tuple[Floats, Floats]:
        taken = np.empty((n, self.cubes[0].shape[1]))
        for i in range(n):
            taken[i], mass = self.period.forward(self.cubes[t + i], mass)
        return taken, mass


Spell = Steady | Passing


class Flows(NamedTuple):
    """By period and action: the mass that takes it, that is paid for it, and what is paid."""

    taken: Floats
    paid: Floats
    spent: Floats


def _flows(spell: Spell, mass: Floats, n: int) -> tuple[Flows, Floats]:
    """Over a spell's first n periods, and the mass after them."""
    pay = spell.pay
    if pay is None or pay.ndim == 1:
        taken, mass = spell.advance(0, mass, n)
        pay = np.zeros(()) if pay is None else pay
        return Flows(taken, taken * (pay > 0), taken * pay), mass
    flows, is_paid = Flows(*np.zeros((3, n, pay.shape[1]))), pay > 0
    for t in range(n):
        probs = spell.probs(t)
        flows.paid[t], flows.spent[t] = mass @ (probs * is_paid), mass @ (probs * pay)
        (flows.taken[t],), mass = spell.advance(t, mass, 1)
    return flows, mass


def _joined(parts: Sequence[Flows], n: int) -> Flows:
    return Flows(*(np.concatenate(own)[:n] for own in zip(*parts, strict=True)))


def _present_value(spell: Steady, mass: Floats) -> float:
    """Of all that a lasting regime pays to a mass of units."""
    policy, space = spell.policy, spell.policy.solver.space
    if spell.pay is None:
        return 0.0
    if not space.clock:
        each_period = (policy.probs * spell.pay).sum(1)
        return float(policy.discounted_visits(mass, spell.beta) @ each_period)
    n = space.grids[space.clock].size
    return float(spell.beta ** np.arange(n) @ _flows(spell, mass, n)[0].spent.sum(1))


class Followed(NamedTuple):
    """A mass of units under a scenario. Its value and outlay are present values, for all time."""

    flows: Flows
    value: float
    outlay: float


@dataclass(frozen=True)
class Timeline:
    """`spells` follow each other from period 0, and `lasting` follows them.

    Agents learn of the scenario at the first spell that is not steady, or else at `lasting`.
    """

    lasting: Steady
    spells: Sequence[Spell] = field(default_factory=tuple)

    def periods(self, n: int) -> Iterator[tuple[Spell, int]]:
        """For each of the first n periods, its spell and its place in that."""
        for spell in [*self.spells, self.lasting]:
            length = min(spell.length or n, n)
            yield from ((spell, t) for t in range(length))
            n -= length

    def _value(self, mass: Floats) -> float:
        """What units can expect to get, a surprise included."""
        first, *rest = [*self.spells, self.lasting]
        if isinstance(first, Passing):
            return float(mass @ first.values[0])
        value = mass @ first.policy.value
        if first.length:
            news = rest[0].values[0] if isinstance(rest[0], Passing) else rest[0].policy.value
            then = first.advance(0, mass, first.length)[1]
            value += first.beta**first.length * then @ (news - first.policy.value)
        return float(value)

    def follow(self, mass: Floats, horizon: int) -> Followed:
        value, parts, outlay, discount, n_done = self._value(mass), [], 0.0, 1.0, 0
        for spell in self.spells:
            length = spell.length or 0
            flows, mass = _flows(spell, mass, length)
            parts.append(flows)
            outlay += discount * float(spell.beta ** np.arange(length) @ flows.spent.sum(1))
            discount, n_done = discount * spell.beta**length, n_done + length
        outlay += discount * _present_value(self.lasting, mass)
        parts.append(_flows(self.lasting, mass, max(horizon - n_done, 0))[0])
        return Followed(_joined(parts, horizon), value, outlay)

    def paid_anyway(self, baseline: Policy, mass: Floats, horizon: int) -> Floats:
        """By action, the mass that would qualify for a payment if nobody changed their choices."""
        spells, found = [*self.spells, self.lasting], np.zeros(len(baseline.solver.space.actions))
        while spells and spells[-1].pay is None:
            spells.pop()
        for spell in spells:
            length = min(spell.length or horizon, horizon)
            flows, mass = _flows(Steady(baseline, length, spell.pay), mass, length)
            found, horizon = found + flows.paid.sum(0), horizon - length
        return found
