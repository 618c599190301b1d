"""A scenario checked against a model, and from each draw's solution to its timeline."""

from __future__ import annotations

from functools import cached_property

import numpy as np

from bayesddc._kernels.jit import Floats
from bayesddc._results.changes import Changer, in_scenario
from bayesddc._results.money import NO_SCALE, actions_named, by_action
from bayesddc._results.scenario import Phase, Scenario, by_name
from bayesddc._results.timeline import Passing, Spell, Steady, Timeline
from bayesddc._statement.policy import PER_CURRENCY, Numbers, Policy, Solver, Terms
from bayesddc._statement.single_period import Period, as_table
from bayesddc._statement.spec import Spec
from bayesddc._support.errors import ModelError
from bayesddc._support.limits import require_room_for_periods


class _Regime:
    """One phase's rules, for every class of units."""

    def __init__(self, spec: Spec, phase: Phase) -> None:
        space, self.phase = spec.space, phase
        self._changers = [Changer(spec, phase.changes, k) for k in range(spec.classes.n)]
        barred = [action for name in phase.without for action in actions_named(space, name)]
        self._terms = Terms(by_action(space, phase.subsidy, phase.tax), barred)
        self._stated = by_action(space, phase.outlay or {})
        self._solver: Solver | None = None

    def numbers(self, baseline: Policy, k: int, scale: float | None) -> tuple[Solver, Numbers]:
        spec, values = self._changers[k](baseline)
        if self._terms.payments and scale is None:
            raise ModelError(NO_SCALE)
        if self._solver is None:
            blocks, terms = tuple(self._changers[k].blocks), self._terms
            is_plain = not blocks and not any(terms)
            self._solver = spec.solver if is_plain else Solver(spec, blocks, terms)
        return self._solver, {**values, PER_CURRENCY: np.array(1 / (scale or 1))}

    def pay(
        self, baseline: Policy, solver: Solver, values: Numbers, scale: float | None
    ) -> Floats | None:
        """What the sponsor pays, as a spell takes it."""
        scale = scale if self.phase.implies_outlay else None
        if not (scale or self._terms.payments or self._stated):
            return None
        zero, payments = np.zeros(()), self._terms.payments
        arrays = [payments.get(a, zero) + self._stated.get(a, zero) for a in solver.space.actions]
        if scale:
            old, new = baseline.solver.own_payoffs(baseline.params), solver.own_payoffs(values)
            gaps = map(payoff_gap, old, new)
            arrays = [array + scale * gap for array, gap in zip(arrays, gaps, strict=True)]
        if all(np.ptp(array) == 0 for array in arrays):
            flat = np.array([array.flat[0] for array in arrays])
            return flat if flat.any() else None
        return as_table(solver, arrays)


def payoff_gap(old: Floats, new: Floats) -> Floats:
    """The change in an action's payoff: 0 where it is barred, and where it is only rounding."""
    with np.errstate(invalid="ignore"):
        gap = new - old
        return np.where(np.isfinite(gap) & (abs(gap) > 1e-14 * abs(old)), gap, 0.0)


class Plan:
    """A scenario for a model of a panel. It keeps its graphs, and each class's latest solution."""

    def __init__(self, spec: Spec, name: str, scenario: Scenario) -> None:
        self.name, self.scenario = name, scenario
        with in_scenario(name):
            self._regimes = [_Regime(spec, phase) for phase in scenario.phases]
            require_room_for_periods(spec.space.size, len(spec.space.actions), scenario.settles)
        self._latest: dict[int, Policy] = {}

    @cached_property
    def needs_scale_for_outlay(self) -> bool:
        return any(phase.implies_outlay for phase in self.scenario.phases)

    def pays(self, has_scale: bool) -> bool:
        """Whether its sponsor pays anything, and all of that is known."""
        if self.needs_scale_for_outlay:
            return has_scale
        return any(phase.subsidy or phase.tax or phase.outlay for phase in self.scenario.phases)

    def forget(self) -> None:
        """So that the next solution does not depend on which draws came before it."""
        self._latest.clear()

    def timeline(self, baseline: Policy, k: int = 0, scale: float | None = None) -> Timeline:
        """For class k, whose solution without the scenario is `baseline`."""
        with in_scenario(self.name):
            return self._timeline(baseline, k, scale)

    def _timeline(self, baseline: Policy, k: int, scale: float | None) -> Timeline:
        scenario, lasting = self.scenario, Steady(baseline, None)
        spells: list[Spell] = []
        later = baseline.value
        for regime in reversed(self._regimes):
            solver, values = regime.numbers(baseline, k, scale)
            pay, length = regime.pay(baseline, solver, values, scale), regime.phase.periods
            if length is None:
                self._latest[k] = policy = solver.solve(values, self._latest.get(k, baseline))
                lasting, later = Steady(policy, None, pay), policy.value
            else:
                passing = Passing.solved(Period(solver, values), length, later, pay)
                spells, later = [passing, *spells], passing.values[0]
        if scenario.start and scenario.announced:
            usual = Period(baseline.solver, baseline.params)
            spells.insert(0, Passing.solved(usual, scenario.start, later, None))
        elif scenario.start:
            spells.insert(0, Steady(baseline, scenario.start))
        return Timeline(lasting, spells)


def plans(spec: Spec, scenarios: object) -> list[Plan]:
    """It refuses scenarios that do not suit the model."""
    return [Plan(spec, name, scenario) for name, scenario in by_name(scenarios).items()]
