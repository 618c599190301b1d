"""The kinds of standard error, against plain NumPy. All data is simulated."""

import numpy as np
import pandas as pd
import pytest
import reference
from by_hand import by_unit, curvature, derivatives, machine_terms, roots, rows_of, sandwich, vector
from levels import ODDS, SHARES, Levels
from machines import RISES, TRUTH, Machine, normal

import bayesddc as ddc

pytestmark = pytest.mark.filterwarnings("error::bayesddc.FitWarning", "error::RuntimeWarning")


@pytest.fixture(scope="module")
def data():
    return Machine().simulate(TRUTH, n_units=60, n_periods=20, random_seed=1)


@pytest.mark.parametrize("transitions", ["joint", pytest.param("two-step", marks=pytest.mark.slow)])
def test_three_kinds_of_errors(data, transitions):
    found = {
        errors: Machine().mle(data, transitions=transitions, errors=errors)
        for errors in (None, "hessian", "cluster")
    }
    assert [estimate.errors for estimate in found.values()] == ["bhhh", "hessian", "cluster"]
    x, (choices, moves) = vector(found[None].params), machine_terms(data)
    of_choices, of_moves = derivatives(choices, x), derivatives(moves, x)
    bread, in_moves = curvature(choices, x), curvature(moves, x)
    if transitions == "two-step":
        of_choices[2:], bread[2:] = 0, 0
    bread = hessian = bread + in_moves
    if transitions == "two-step":
        hessian = bread * np.kron(np.eye(2), np.ones((2, 2)))
    units = np.array([np.bincount(data["unit"], row) for row in of_choices + of_moves])
    expected = {
        None: roots(np.linalg.inv(of_choices @ of_choices.T + of_moves @ of_moves.T)),
        "hessian": roots(np.linalg.inv(hessian)),
        "cluster": sandwich(bread, units @ units.T),
    }
    for errors, se in expected.items():
        np.testing.assert_allclose(vector(found[errors].se), se, rtol=1e-4)


def test_errors_that_cannot_be_had_are_refused(data):
    with pytest.raises(ddc.ModelError, match="Did you mean 'cluster'"):
        Machine().mle(data, errors="clustered")
    with pytest.raises(ddc.EstimationError, match="more units than the 4 free parameters"):
        Machine().mle(data.query("unit < 4"), errors="cluster")
    with pytest.raises(ddc.ModelError, match="no units to cluster by"):
        Levels().mle(SHARES, errors="cluster")


@pytest.mark.parametrize("shared", [True, False])
@pytest.mark.slow
def test_each_move_of_a_shared_path_is_a_cluster(shared):
    class Priced(Machine):
        def states(self):
            return {"wear": np.arange(8), "dear": [0, 1]}

        def parameters(self):
            stay = ddc.Parameter(ddc.Prior("Beta", alpha=2, beta=2), "unit")
            return {**super().parameters(), "stay": stay}

        def payoffs(self, p, s):
            return {"keep": -p["slope"] * s["wear"], "renew": -p["cost"] * (1 + s["dear"])}

        def transitions(self, p):
            chain = p["stay"] * np.eye(2) + (1 - p["stay"]) * (1 - np.eye(2))
            return {**super().transitions(p), "dear": ddc.Chain(chain, shared=shared)}

    model, truth = Priced(priors={"p": RISES}), {"slope": 0.4, "cost": 2, "stay": 0.7}
    rows = model.simulate(truth, n_units=40, n_periods=30, random_seed=1)
    estimate = model.mle(rows, errors="cluster")
    (wear, renew, follows, _), dear = rows_of(rows), rows["dear"].to_numpy(int)

    def choices(x):
        chain = np.where(np.eye(2), x[2], 1 - x[2])
        moves = np.array([np.kron(m, chain) for m in reference.bus_transition(RISES, 8)])
        payoff = np.column_stack([-x[0] * np.repeat(np.arange(8), 2), -x[1] * np.tile([1, 2], 8)])
        return reference.solve(payoff, moves, 0.9)[0][2 * wear + dear, renew]

    def prices(x):
        counted = follows & (rows["unit"].eq(0).to_numpy() | (not shared))
        return counted * np.log(np.where(dear == np.roll(dear, 1), x[2], 1 - x[2]))

    x = np.array([*estimate.params.values()])
    units = derivatives(by_unit(rows, lambda y: choices(y) + prices(y) * (not shared)), x)
    path = derivatives(prices, x) * shared
    bread = curvature(lambda y: choices(y) + prices(y), x)
    expected = sandwich(bread, units @ units.T + path @ path.T)
    np.testing.assert_allclose([*estimate.se.values()], expected, rtol=1e-4)


@pytest.mark.slow
def test_every_kind_of_law_is_clustered():
    """In the first step each estimate is a mean, whose clustered error has a closed form."""

    class Varied(Machine):
        def states(self):
            grids = {"price": np.linspace(0, 2e4, 3), "value": np.linspace(0, 1, 3)}
            return {**super().states(), "mood": [0, 1, 2], **grids}

        def parameters(self):
            chance = ddc.Parameter(ddc.Prior("Beta", alpha=2, beta=2), "unit")
            return {
                **super().parameters(),
                **dict.fromkeys(["stay", "factor"], chance),
                "level": ddc.Parameter(normal()),
                "noise": ddc.Parameter(ddc.Prior("LogNormal", mu=0, sigma=1), "positive"),
                "moods": ddc.Chain.parameter("mood", [0, 1, 2]),
            }

        def transitions(self, p):
            return {
                "wear": {"keep": ddc.Increments(p["p"]), "renew": ddc.Ageing()},
                "price": ddc.Autoregression(p["level"], 0.0, p["noise"]),
                "value": ddc.Decay(p["stay"], p["factor"], 0.01),
                "mood": ddc.Chain(p["moods"]),
            }

    rng, shape = np.random.default_rng(0), (40, 6)
    renew = rng.random(shape) < 0.3
    rise, mood = rng.choice(3, shape, p=[0.6, 0.3, 0.1]), rng.integers(2, size=shape)
    wear = np.zeros(shape, int)
    for t in range(1, 6):
        wear[:, t] = np.where(renew[:, t - 1], 1, wear[:, t - 1] + rise[:, t])
    assert (wear[:, :-1] < 6).all()  # so that no rise is cut short
    factor = np.where(rng.random(shape) < 0.5, 1, rng.normal(0.8, 0.01, shape))
    price = 1e4 + 1e3 * (rng.normal(size=shape) + rng.normal(size=(40, 1)))
    columns = {"wear": wear, "price": price, "value": factor.cumprod(1), "mood": mood}
    columns |= dict(zip(["unit", "period"], np.indices(shape), strict=True), action=renew * 1)
    rows = pd.DataFrame({name: column.ravel() for name, column in columns.items()})
    with pytest.warns(ddc.FitWarning, match="never observed"):
        estimate = Varied().mle(rows, transitions="two-step", errors="cluster")

    def error_of_mean(values, counted):
        values, counted = values[:, 1:], np.roll(counted, 1, 1)[:, 1:]
        return np.linalg.norm(((values - values[counted].mean()) * counted).sum(1)) / counted.sum()

    every, se = np.ones(shape, bool), estimate.se
    assert se["level"] == pytest.approx(error_of_mean(price, every), rel=1e-5)
    assert se["stay"] == pytest.approx(error_of_mean(factor == 1, every), rel=1e-5)
    falls_next = np.roll(factor < 1, -1, 1)
    assert se["factor"] == pytest.approx(error_of_mean(factor, falls_next), rel=1e-5)
    assert se["p"][0] == pytest.approx(error_of_mean(rise == 0, ~renew), rel=1e-5)
    assert se["moods"][0, 1] == pytest.approx(error_of_mean(mood, mood == 0), rel=1e-5)


def test_a_market_gets_the_hessian_which_keeps_a_direction_whose_score_vanishes():
    estimate = Levels().mle(SHARES)
    assert estimate.errors == "hessian"
    assert estimate.params == pytest.approx({"early": ODDS[:3].mean(), "late": ODDS[3]})
    assert estimate.se == pytest.approx({"early": 0.2 / np.sqrt(3), "late": 0.2})
    assert Levels().identification(SHARES).summary().empty
    with pytest.raises(ddc.EstimationError, match=r'for late, .* exists: use errors="hessian"'):
        Levels().mle(SHARES, errors="bhhh")
