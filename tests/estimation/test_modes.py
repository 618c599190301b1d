"""The mode nearest the priors' centre can be a false one, or one of several."""

import re

import numpy as np
import pandas as pd
import pymc as pm
import pytensor.tensor as pt
import pytest
from machines import TRUTH, Machine, normal
from scipy.special import expit, softmax

import bayesddc as ddc
from bayesddc._estimation.density import Density
from bayesddc._estimation.modes import Modes
from bayesddc._estimation.optimise import climb
from bayesddc._estimation.start import starting_point


class Trap(ddc.MarketModel):
    """The data fits exactly at bend = 1, but a barrier stands between that and bend = 0."""

    beta = 0.9

    def states(self):
        return {"age": np.arange(2)}

    def actions(self, s):
        return {"wait": ddc.Action(), "adopt": ddc.Action(terminal=True)}

    def parameters(self):
        normal = ddc.Prior("Normal", mu=0, sigma=2)
        return {
            "taste": ddc.Parameter(normal, "real", {"class": range(2)}, ordered=True),
            "bend": ddc.Parameter(normal),
        }

    def payoffs(self, p, s):
        return {"wait": 0, "adopt": 0}

    def transitions(self, p):
        return {"age": np.eye(2)}

    def prepare(self, table):
        return table.period, table.numbers("share")

    def likelihood(self, p, market):
        pass

    def outcomes(self, p, market, value):
        bend = p["bend"] + value[1] - value[0]  # the two ages are worth the same
        odds = pt.stack([*p["taste"], bend, 20 * bend * pt.exp(-25 * bend**2)])
        rate = pt.sigmoid(pt.repeat(odds, 2))
        return {"share": ddc.Shares(rate, market[1], {"period": market[0]}, 0.05)}


ODDS = np.add.outer([-1, 1, 1, 0], [-0.05, 0.05]).ravel()
DATA = pd.DataFrame({"period": range(8), "share": expit(ODDS)})


def test_the_posteriors_search_passes_a_false_mode():
    density = Density(Trap().build(DATA), compiled=False)
    assert abs(density.values(climb(density, density.centre(), 1e-4))["bend"]) < 0.1
    found = density.values(starting_point(density, density.centre()))
    assert [*found["taste"], found["bend"]] == pytest.approx([-1, 1, 1], abs=0.01)


def test_maximum_likelihood_passes_it_too():
    found = Trap().mle(DATA).params
    assert [*found["taste"], found["bend"]] == pytest.approx([-1, 1, 1], abs=1e-4)


@pytest.mark.heavy
def test_a_check_ends_the_first_climb_but_only_skips_a_later_one():
    density = Density(Trap().build(DATA), compiled=False)

    def at_most(limit):
        def check(x):
            if density.values(x)["bend"] > limit:
                raise ddc.EstimationError("too far")

        return check

    found = density.values(starting_point(density, density.centre(), at_most(0.5)))
    assert abs(found["bend"]) < 0.1
    with pytest.raises(ddc.EstimationError, match="too far"):
        starting_point(density, density.centre(), at_most(-1))


def searched(built, types=None):
    density = Density(built, compiled=False)
    mode, _ = density.laplace(starting_point(density, density.centre(), types=types))
    modes = Modes(density, mode, types)
    return modes, [density.values(found.x) for found in modes.found]


# After Figure 1 of Abbring and Daljord, in which two discount factors fit the same choices.
MOVES = {
    "one": np.array([[0.25, 0.25, 0.5], [0, 0.25, 0.75], [0, 1, 0]]),
    "other": np.array([[0.9, 0, 0.1], [0, 0.9, 0.1], [0, 1, 0]]),
}
RATES, ROWS = np.array([0.5, 0.49, 0.1]), 1_000_000


class TwoBetas(ddc.Model):
    beta = ddc.Prior("Beta", alpha=1, beta=1)

    def states(self):
        return {"x": np.arange(3)}

    def actions(self, s):
        return {name: ddc.Action() for name in MOVES}

    def parameters(self):
        return {name: ddc.Parameter(normal()) for name in "ab"}

    def payoffs(self, p, s):
        return {"one": p["a"] * (s["x"] < 2) + p["b"] * (s["x"] > 1), "other": 0}

    def transitions(self, p):
        return {"x": {name: ddc.Chain(matrix) for name, matrix in MOVES.items()}}


def marginal_of_beta(betas):
    """By policy iteration, Fisher scoring of the two payoffs, and a normal integral over them."""
    one, other = MOVES.values()

    def odds(payoffs, beta):
        u, value = payoffs[[0, 0, 1]], np.zeros(3)
        for _ in range(8):
            v = np.array([u + beta * one @ value, beta * other @ value])
            p = expit(v[0] - v[1])[:, None]
            chain = np.eye(3) - beta * (p * one + (1 - p) * other)
            value = value + np.linalg.solve(chain, np.logaddexp(*v) - value)
        return u + beta * (one - other) @ value

    logs, payoffs = [], np.array([0, -2.2])
    for beta in betas:
        for _ in range(3):
            z = odds(payoffs, beta)
            slopes = np.array([(odds(payoffs + 1e-6 * e, beta) - z) / 1e-6 for e in np.eye(2)])
            information = slopes * expit(z) * expit(-z) @ slopes.T
            payoffs = payoffs + np.linalg.solve(information, slopes @ (RATES - expit(z)))
        p = expit(odds(payoffs, beta))
        fit = ROWS * (RATES @ np.log(p) + (1 - RATES) @ np.log1p(-p))
        logs.append(fit - np.linalg.slogdet(information)[1] / 2 - payoffs @ payoffs / 50)
    return softmax(logs)


@pytest.fixture(scope="module")
def two_betas():
    """The counts of a hundred rows in each state are scaled up, which is quicker to read."""
    action = (np.arange(100) >= np.round(100 * RATES)[:, None]).ravel().astype(int)
    data = pd.DataFrame({"unit": range(300), "period": 0, "x": np.arange(300) // 100})
    built = TwoBetas().build(data.assign(action=action))
    with built:
        pm.Potential("more_rows", (ROWS / 100 - 1) * built.observedlogp)
    return built


@pytest.mark.parametrize("large", [False, True])
@pytest.mark.heavy
def test_two_discount_factors_get_their_shares(two_betas, large, monkeypatch):
    if large:  # only the profile over beta is left
        monkeypatch.setattr("bayesddc._estimation.modes.MAX_STATES", 0)
    modes, places = searched(two_betas)
    betas = np.arange(0.005, 1, 0.01)
    low = marginal_of_beta(betas)[betas < 0.7].sum()
    assert [place["beta"] for place in places] == pytest.approx([0.34, 0.95], abs=0.02)
    assert modes.shares == pytest.approx([low, 1 - low], abs=0.03)
    (message,) = modes.concerns(modes.found[0].x[None])
    assert re.search(
        r"100% of the draws, near beta = 0\.3.* 0% of the draws, near beta = 0\.9", message
    )
    assert "do not describe the whole" in message
    (message,) = modes.concerns(np.array([mode.x for mode in modes.found]))
    assert "The draws cover each" in message


@pytest.mark.parametrize(("mu", "pivot", "unit"), [(0, 0, 1), (0.3, 0, 1e-3), (0, 0.8, 100)])
def test_a_square_has_two_modes_that_share_as_the_prior_does(mu, pivot, unit):
    with pm.Model() as built:
        x = pm.Normal("x", mu * unit, unit) / unit
        pm.Normal("y", (x - pivot) ** 2, 0.01, observed=0.25)
    modes, places = searched(built)
    roots = np.array([place["x"] / unit for place in places])
    assert sorted(roots) == pytest.approx([pivot - 0.5, pivot + 0.5], abs=0.01)
    assert modes.shares == pytest.approx(softmax(-((roots - mu) ** 2) / 2), abs=0.01)


def test_the_heaviest_mode_comes_first_though_it_is_lower():
    with pm.Model() as built:
        pm.NormalMixture("x", [0.2, 0.8], mu=[1, -1], sigma=[0.01, 0.2])
    density = Density(built, compiled=False)
    modes = Modes(density, np.ones(1))
    assert [mode.x[0] for mode in modes.found] == pytest.approx([-1, 1], abs=0.01)
    assert modes.shares == pytest.approx([0.8, 0.2], abs=0.01)


def test_a_curved_ridge_is_one_mode():
    with pm.Model() as built:
        a, b = pm.Normal("a", 1, 1), pm.Normal("b", 0, 3)
        pm.Normal("y", b - a**2, 0.01, observed=0)
    assert len(searched(built)[1]) == 1


@pytest.mark.parametrize("centres", [4, pytest.param([3.9, 4.1], marks=pytest.mark.slow)])
@pytest.mark.heavy
def test_exchanged_labels_are_not_another_mode(centres):
    model = Machine(n_types=2, varying=["cost"], priors={"p": TRUTH["p"], "cost": normal(centres)})
    truth = {"slope": 0.4, "cost": [2, 6], "type_share": [0.6, 0.4]}
    data = model.simulate(truth, n_units=80, n_periods=40, random_seed=1)
    (place,) = searched(model.build(data), "type")[1]
    assert sorted(place["cost"]) == pytest.approx([2, 6], rel=0.2)
