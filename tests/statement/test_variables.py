"""Clocks, covariates and laws given another state, against a model that enumerates its states."""

import numpy as np
import pandas as pd
import pytest
from machines import Machine, fit_at, normal
from scipy import sparse
from scipy.special import logsumexp
from vans import ROUTES, VANS, Plain, Van, likelihood_of, rises, slopes

import bayesddc as ddc

SETTINGS = [
    {"horizon": 4, "beta": 1.0},
    {"horizon": 3, "given": "t", "shared": True},
    {"horizon": 3, "given": "fuel"},
    {"given": "route", "shared": True},
    {"given": "fuel", "exits": False},
]


def flat(array, plain):
    """In the order of the plain model's states."""
    array = array.unstack("covariates").sel(route=ROUTES, zone=["town", "hill"])
    return array.transpose(*plain.states, ...).to_numpy().reshape(len(plain.states), -1)


@pytest.mark.parametrize("settings", SETTINGS, ids=str)
def test_solutions_likelihoods_and_gradients_are_the_plain_ones(settings):
    model = Van(**settings)
    plain, solution = Plain(model, VANS), model.solve(VANS)
    probs = flat(solution.choice_probabilities, plain)
    np.testing.assert_allclose(probs, np.exp(plain.solution[0]), atol=1e-10)
    np.testing.assert_allclose(flat(solution.value, plain)[:, 0], plain.solution[1], atol=1e-9)

    data = plain.simulate(12, 5, seed=1)
    data = data if not model.shared else data.assign(market=data["unit"])
    data = data[data["period"] > 0]
    params = {**VANS, "beta": 0.8}

    def total(p):
        return np.sum(Plain(model, p).by_row(data))

    at = likelihood_of(model.replace(beta=ddc.Prior("Beta", alpha=1, beta=1)), data)
    choices, moves, gradient = at(params)
    assert choices == pytest.approx(Plain(model, params).by_row(data)[0].sum())
    # The fuel's law has no parameter, so the package leaves out its constant.
    other = {**params, "rate": -0.4}
    assert moves + choices - sum(at(other)[:2]) == pytest.approx(total(params) - total(other))
    for name, expected in slopes(total, params).items():
        assert gradient[name] == pytest.approx(expected, rel=1e-6, abs=1e-8)


@pytest.mark.parametrize("settings", [{"horizon": 5}, {"given": "fuel"}], ids=str)
def test_simulation_the_long_run_and_following_units(settings):
    model = Van(**settings)
    plain, solution = Plain(model, VANS), model.solve(VANS)
    s = plain.states
    new = 1.0 * ((s.wear == 0) & (s.get("t", 0) == 0)).to_numpy()
    new, probs = new / new.sum(), np.exp(plain.solution[0])
    masses = np.array([new @ np.linalg.matrix_power(plain.chain, t) for t in range(5)])

    data = model.simulate(VANS, n_units=20_000, n_periods=5, random_seed=0)
    counts = pd.crosstab(data["period"], data["action"]).to_numpy() / 20_000
    np.testing.assert_allclose(counts, masses @ probs, atol=0.012)
    assert list(data)[2:-1] == list(model.states())

    units = s[new > 0].assign(unit=range((new > 0).sum()))
    followed = solution.follow(pd.concat([units.assign(period=t) for t in range(5)]))
    followed = followed.sum(followed.dims[1:-1]) / len(units)
    np.testing.assert_allclose(followed, masses @ probs, atol=1e-10)
    if model.horizon:
        visits = masses.sum(0) / masses.sum()
        np.testing.assert_allclose(solution.long_run_rates, visits @ probs, atol=1e-10)


class Long(ddc.Model):
    """Rows so long that the solver keeps them as a band."""

    beta = 1

    def states(self):
        return {"x": np.arange(30), "kind": [0, 1], "z": ddc.Covariate(), "t": ddc.Clock(3, 1990)}

    def actions(self, s):
        return {"keep": ddc.Action(), "renew": ddc.Action(sets={"x": 0})}

    def parameters(self):
        return {"slope": ddc.Parameter(normal()), "rate": ddc.Parameter(normal())}

    def payoffs(self, p, s):
        return {"keep": -p["slope"] * s["x"] * (1 + s["kind"]), "renew": -0.5 * (s["t"] - 1988)}

    def transitions(self, p):
        return {"x": ddc.Chain(lambda z: upward(p["rate"], z), given="z")}


def upward(rate, z):
    gap = np.arange(30) - np.arange(30)[:, None]
    weights = np.exp(-rate * z[:, None, None] * abs(gap)) * (gap >= 0)
    return weights / weights.sum(-1, keepdims=True)


def test_a_banded_law_and_its_gradient():
    params, z = {"slope": 0.05, "rate": 0.2}, np.array([0.3, 1.7, 1.0])
    start = {"z": np.resize(z, 30), "kind": np.resize([0, 1], 30), "x": np.arange(30) // 2}
    data = Long().simulate(params, n_units=30, n_periods=9, start=start, random_seed=0)
    assert data.groupby("unit").size().eq(3).all()
    place = data["z"].map(dict(zip(z, range(3), strict=True))).to_numpy()

    def total(p):
        matrices, value, logs = upward(p["rate"], z), np.zeros((3, 30, 2)), []
        for t in (1992, 1991, 1990):
            later = matrices @ value
            keep = later - p["slope"] * np.outer(np.arange(30), [1, 2])
            v = np.stack([keep, later[:, :1] - 0.5 * (t - 1988) + 0 * keep], -1)
            value = logsumexp(v, -1)
            logs.insert(0, v - value[..., None])
        renewed = (data["action"] == "renew").to_numpy()
        x, follows = data["x"].to_numpy(), data["period"].to_numpy() > 0
        choices = np.array(logs)[data["period"], place, x, data["kind"], 1 * renewed]
        moves = matrices[place, np.roll(x * ~renewed, 1), x][follows]
        return choices.sum() + np.log(moves).sum()

    choices, moves, gradient = likelihood_of(Long(), data)(params)
    assert choices + moves == pytest.approx(total(params))
    for name, expected in slopes(total, params).items():
        assert gradient[name] == pytest.approx(expected, rel=1e-6)


class Sized(Machine):
    law: object = None
    size: object = None

    def states(self):
        return {"wear": np.arange(8), "size": ddc.Covariate(self.size)}

    def parameters(self):
        return {"slope": ddc.Parameter(normal()), "cost": ddc.Parameter(normal())}

    def payoffs(self, p, s):
        return {"keep": -p["slope"] * s["wear"] * s["size"], "renew": -p["cost"]}

    def transitions(self, p):
        return {"wear": self.law or ddc.Increments(lambda size: rises(0.3, size), given="size")}


SIZED = {"slope": 0.3, "cost": 3.0}


def matrix(size):
    return sum(
        q * np.eye(8)[np.minimum(np.arange(8) + k, 7)] for k, q in enumerate(rises(0.3, size))
    )


@pytest.mark.parametrize(
    "law",
    [
        ddc.Increments(rises(0.3, np.array([2.0, 1.0])), given="size"),
        ddc.Increments({1.0: rises(0.3, 1.0), 2.0: rises(0.3, 2.0)}, given="size"),
        ddc.Chain(np.array([matrix(2.0), matrix(1.0)]), given="size"),
        ddc.Chain(lambda size: [sparse.csr_array(matrix(x)) for x in size], given="size"),
    ],
)
def test_every_way_to_state_a_given_law_follows_the_values_and_not_their_order(law):
    model, usual = Sized(size=[2.0, 1.0], law=law), Sized(size=[1.0, 2.0])
    data = usual.simulate(SIZED, n_units=10, n_periods=6, random_seed=0)
    for rows in (data, data[data["size"] == 2]):
        expected = likelihood_of(usual, rows)(SIZED)[0]
        assert likelihood_of(model, rows)(SIZED)[0] == pytest.approx(expected)


def test_only_the_datas_covariates_are_solved_and_results_average_over_its_units():
    sizes = np.array([0.7, 0.7, 0.7, 2.2])
    data = Sized().simulate(SIZED, n_units=4, n_periods=6, start={"size": sizes}, random_seed=0)
    fit = fit_at(Sized(), data, SIZED, draws=1)
    assert fit.model.solve(SIZED).value["size"].to_numpy().tolist() == [0.7, 2.2]
    each = [Sized(size=[size]).solve(SIZED).long_run_rates for size in sizes]
    found = fit.compare_policies({"same": {"cost": 3.0}}, by="size")
    rates = found.draws["long_run_rate"].isel(draw=0, scenario=0)
    np.testing.assert_allclose(rates, np.mean(each, 0), rtol=1e-6)
    for size, expected in [(0.7, each[0]), (2.2, each[3])]:
        own = found.groups[size].draws["long_run_rate"].isel(draw=0, scenario=0)
        np.testing.assert_allclose(own, expected, rtol=1e-6)
    assert found.summary().index.names[0] == "size"
    assert "3.1" in fit.model.check(data.assign(size=3.1))["size"]


def test_what_cannot_be_meant_is_refused():
    data = Sized(size=[1.0]).simulate(SIZED, n_units=2, n_periods=3, random_seed=0)
    with pytest.raises(ddc.DataError, match="Unit 0, period 1: size changes"):
        Sized().check(data.assign(size=[1, 2, 2, 1, 1, 1]))
    with pytest.raises(ddc.DataError, match="size is '1,5x', not a number"):
        Sized().check(data.assign(size=["1,5x", 2, 2, 1, 1, 1]))
    with pytest.raises(ddc.ModelError, match="size has no values without data"):
        Sized().solve(SIZED)
    with pytest.raises(ddc.ModelError, match="an array cannot give"):
        Sized(law=ddc.Increments([[0.5, 0.5]], given="size")).check(data)
    with pytest.raises(ddc.ModelError, match="where size is 3"):
        Sized(size=[1.0], law=ddc.Increments([[0.5, 0.5, 0]], given="size")).check(
            data.assign(size=3)
        )
    with pytest.raises(ddc.ModelError, match="is given itself"):
        Sized(law=ddc.Increments(np.ones((8, 1)), given="wear")).check(data)
    with pytest.raises(ddc.ModelError, match="only with given="):
        Sized(law=ddc.Chain(matrix)).check(data)
    with pytest.raises(ddc.ModelError, match="neither for nor on a variable that is shared"):
        Van(given="fuel", shared=True).solve(VANS)
    with pytest.raises(ddc.ModelError, match=r"beta must be in \[0, 1\)"):
        Van(beta=1)
    with pytest.raises(ddc.ModelError, match="polynomial_degree does not work"):
        likelihood_of(Sized(polynomial_degree=2), data)


def test_payoffs_by_position_keep_the_stated_axes():
    table = np.arange(24.0).reshape(3, 8) % 5 / 4

    class Positional(Machine):
        def states(self):
            return {"demand": [0, 1, 2], "wear": np.arange(8)}

        def payoffs(self, p, s):
            return {"keep": -p["slope"] * table, "renew": -p["cost"]}

        def transitions(self, p):
            return {"wear": ddc.Increments(p["p"]), "demand": np.eye(3)}

    params = {"slope": 1.0, "cost": 2.0, "p": [0.4, 0.4, 0.2]}
    found = Positional(beta=0).solve(params).choice_probabilities
    assert found.dims == ("demand", "wear", "action")
    np.testing.assert_allclose(found.sel(action="keep"), 1 / (1 + np.exp(table - 2)))
