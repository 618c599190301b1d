"""Scenarios for `Van` by dense matrices: backward induction, and units followed one by one."""

from dataclasses import dataclass, field

import numpy as np
from vans import Plain


@dataclass
class Rule:
    """`cash` is (states, actions) in currency. `barred` are positions of actions."""

    changes: dict = field(default_factory=dict)
    cash: object = 0.0
    barred: tuple = ()


class PlainScheme:
    """`rules` has one for each period until the last, which lasts. Agents know from `known`."""

    def __init__(self, model, params, rules, known, money):
        self.base, plains = Plain(model, params), {}
        self.periods = []  # of (plain, payoff, pay)
        for rule in rules:
            plain = plains.setdefault(id(rule), Plain(model, {**params, **rule.changes}))
            payoff = plain.payoff + rule.cash / money
            payoff[:, list(rule.barred)] = -np.inf
            with np.errstate(invalid="ignore"):
                pay = money * (payoff - self.base.payoff)
            self.periods.append((plain, payoff, np.where(np.isfinite(pay), pay, 0)))
        plain, payoff, _ = self.periods[-1]
        log_probs, value = plain.solve(payoff)
        self.log_probs = [log_probs]
        for t in reversed(range(len(rules) - 1)):
            plain, payoff, _ = self.periods[t]
            log_probs, value = plain.back(value, payoff)
            self.log_probs.insert(0, log_probs if t >= known else self.base.solution[0])

    def at(self, t):
        t = min(t, len(self.periods) - 1)
        return *self.periods[t], self.log_probs[t]

    def follow(self, mass, n=400):
        """By period: actions taken, spending and paid actions; and the two present values.

        The value adds up each period's payoffs and expected shocks, without any Bellman value.
        """
        taken, spent, paid, value, outlay, discount = [], [], [], 0.0, 0.0, 1.0
        for t in range(n):
            plain, payoff, pay, log_probs = self.at(t)
            flow = mass[:, None] * np.exp(log_probs)
            taken.append(flow.sum(0))
            spent.append((flow * pay).sum())
            paid.append((flow * (pay > 0)).sum(0))
            some = flow > 0
            value += discount * flow[some] @ (payoff[some] - log_probs[some])
            outlay, discount = outlay + discount * spent[-1], discount * plain.beta
            mass = np.einsum("sa,ast->t", flow, plain.transition)
        return np.array(taken), np.array(spent), np.array(paid), value, outlay

    def simulate(self, state, n, rng):
        """(units, periods): actions, or -1 after an exit, and what each is paid."""
        actions, cash = np.full((state.size, n), -1), np.zeros((state.size, n))
        unit = np.arange(state.size)
        for t in range(n):
            plain, _, pay, log_probs = self.at(t)
            action = (log_probs[state] + rng.gumbel(size=(state.size, 3))).argmax(1)
            actions[unit, t], cash[unit, t] = action, pay[state, action]
            unit, state = moved(plain, unit, state, action, rng)
        return actions, cash


def moved(plain, unit, state, action, rng):
    onward = plain.transition[action, state]
    stays = onward.sum(1) > 0
    return unit[stays], (onward[stays].cumsum(1) < rng.random((stays.sum(), 1))).sum(1)
