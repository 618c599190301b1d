"""A small model with every kind of state variable, and a plain version that enumerates them."""

import itertools
from functools import cached_property

import numpy as np
import pandas as pd
import reference
from machines import normal
from scipy.special import expit, logsumexp

import bayesddc as ddc

WEAR, ROUTES, ZONES, FUEL = np.arange(5), [0.5, 1.0, 2.0], ["town", "hill"], [1.0, 3.0]
FUEL_MOVES = np.array([[0.8, 0.2], [0.4, 0.6]])
ACTIONS = ["keep", "renew", "sell"]
VANS = {"slope": 0.35, "cost": 2.0, "price": -2.5, "rate": 0.3}


def rises(rate, by, stack=np.stack):
    """(values of `by`, 3): a binomial of two trials, whose odds grow with `by`."""
    q = 1 / (1 + np.exp(-rate * by))
    return stack([(1 - q) ** 2, 2 * q * (1 - q), q**2], axis=-1)


class Van(ddc.Model):
    """The states are in the worst order."""

    beta = 0.9
    horizon: int | None = None
    given: str | None = "route"
    shared: bool = False
    exits: bool = True

    def states(self):
        return {
            "fuel": FUEL,
            "wear": WEAR,
            "route": ddc.Covariate(ROUTES),
            **({"t": ddc.Clock(self.horizon)} if self.horizon else {}),
            "zone": ddc.Covariate(ZONES),
        }

    def actions(self, s):
        return {
            "keep": ddc.Action(),
            "renew": ddc.Action(sets={"wear": np.where(s["zone"] == "hill", 1, 0)}),
            "sell": ddc.Action(terminal=self.exits, available=(s["route"] < 2) & (s["wear"] > 0)),
        }

    def parameters(self):
        return {name: ddc.Parameter(normal(0, 2)) for name in VANS}

    def payoffs(self, p, s):
        running = p["slope"] * s["wear"] * s["route"] + 0.2 * s["fuel"] * (s["zone"] == "hill")
        cost = p["cost"] + 0.1 * s.get("t", 0)
        return {"keep": -running, "renew": -cost, "sell": p["price"] + 0.1 * s["fuel"]}

    def transitions(self, p):
        law = ddc.Increments(rises(p["rate"], 1.0))
        if self.given:
            law = ddc.Increments(lambda by: rises(p["rate"], by), given=self.given)
        return {
            "wear": {"keep": law, "renew": ddc.Increments([0.9, 0.1]), "sell": None},
            "fuel": ddc.Chain(FUEL_MOVES, shared=self.shared),
        }

    def new_unit(self):
        return {"fuel": FUEL}


class Plain:
    """`Van`, state by state, with dense matrices."""

    def __init__(self, model, p):
        self.model, self.p, self.beta = model, p, p.get("beta", model.beta)
        grids = {name: np.asarray(grid).tolist() for name, grid in model.states().items()}
        self.states = pd.DataFrame(itertools.product(*grids.values()), columns=list(grids))
        self.index = pd.MultiIndex.from_frame(self.states)
        self.shape = [len(grid) for grid in grids.values()]

    def at(self, rows):
        return self.index.get_indexer(pd.MultiIndex.from_frame(rows[list(self.states)]))

    @cached_property
    def payoff(self):
        s, p = self.states, self.p
        keep = -p["slope"] * s.wear * s.route - 0.2 * s.fuel * (s.zone == "hill")
        sell = np.where((s.route < 2) & (s.wear > 0), p["price"] + 0.1 * s.fuel, -np.inf)
        return np.column_stack([keep, -p["cost"] - 0.1 * s.get("t", 0) + 0 * s.wear, sell])

    @cached_property
    def transition(self):
        model, place = self.model, {key: i for i, key in enumerate(self.index)}
        matrix = np.zeros((3, len(place), len(place)))
        for i, s in enumerate(self.states.to_dict("records")):
            if model.horizon and s["t"] == model.horizon - 1:
                continue
            q = expit(self.p["rate"] * (s[model.given] if model.given else 1))
            moves = [(s["wear"], [(1 - q) ** 2, 2 * q * (1 - q), q**2])]
            moves += [
                (int(s["zone"] == "hill"), [0.9, 0.1]),
                (s["wear"], [1.0 * (not model.exits)]),
            ]
            for a, (wear, chances) in enumerate(moves):
                for (rise, chance), (f, fuel) in itertools.product(
                    enumerate(chances), enumerate(FUEL)
                ):
                    later = {**s, "wear": min(wear + rise, 4), "fuel": fuel}
                    later |= {"t": s["t"] + 1} if model.horizon else {}
                    fuel_chance = FUEL_MOVES[FUEL.index(s["fuel"]), f]
                    matrix[a, i, place[tuple(later.values())]] += chance * fuel_chance
        return matrix

    def back(self, value, payoff=None):
        """One period of backward induction: log probabilities and values."""
        v = (self.payoff if payoff is None else payoff) + self.beta * (self.transition @ value).T
        return v - logsumexp(v, 1, keepdims=True), logsumexp(v, 1)

    def solve(self, payoff):
        if not self.model.horizon:
            return reference.solve(payoff, self.transition, self.beta)
        value = np.zeros(len(payoff))
        for _ in range(self.model.horizon):
            log_probs, value = self.back(value, payoff)
        return log_probs, value

    @cached_property
    def solution(self):
        return self.solve(self.payoff)

    @cached_property
    def chain(self):
        return np.einsum("sa,ast->st", np.exp(self.solution[0]), self.transition)

    def by_row(self, data, bridge=False):
        """The log-likelihood of each row's choice, and of the move to it."""
        state, action = self.at(data), data["action"].map(ACTIONS.index).to_numpy()
        gap = data.groupby("unit")["period"].diff().fillna(0).to_numpy(int)
        moves = np.zeros(len(data))
        for i in np.flatnonzero(gap > 0 if bridge else gap == 1):
            mass = self.transition[action[i - 1], state[i - 1]]
            mass = mass @ np.linalg.matrix_power(self.chain, gap[i] - 1)
            moves[i] = np.log(mass[state[i]] / mass.sum())
        return self.solution[0][state, action], moves

    def simulate(self, n_units, n_periods, seed):
        rng, s = np.random.default_rng(seed), self.states
        new = np.flatnonzero((s.wear == 0) & (s.get("t", 0) == 0))
        unit, state, rows = np.arange(n_units), rng.choice(new, n_units), []
        for period in range(n_periods):
            action = (self.solution[0][state] + rng.gumbel(size=(state.size, 3))).argmax(1)
            labels = np.array(ACTIONS)[action]
            rows.append(s.iloc[state].assign(unit=unit, period=period, action=labels))
            onward = self.transition[action, state]
            stays = onward.sum(1) > 0
            unit = unit[stays]
            state = (onward[stays].cumsum(1) < rng.random((unit.size, 1))).sum(1)
        return pd.concat(rows).sort_values(["unit", "period"]).reset_index(drop=True)


def likelihood_of(model, data, **options):
    """From values to the package's log-likelihoods of the choices and of the rest, and gradient."""
    from bayesddc._estimation.log_likelihood import likelihoods
    from bayesddc._likelihood.observe import observe
    from bayesddc._statement.spec import spec_of

    observations = observe(spec_of(model).deciding(**options), data)
    first, _, joint = likelihoods(observations)

    def at(params):
        values = observations.spec.values(params)
        total, gradient = joint(values)
        early = first(values)[0] if first.terms else 0.0
        return total - early, early, gradient

    return at


def slopes(function, params):
    """Central differences, by name."""

    def along(name):
        return reference.finite_difference(lambda x: function({**params, name: x}), params[name])

    return {name: along(name) for name in params}
