"""Forecasts, against units simulated one by one from dense matrices."""

import numpy as np
import pytest
from machines import fit_at
from schemes import PlainScheme, Rule, moved
from vans import ACTIONS, VANS, Plain, Van

import bayesddc as ddc

HORIZON, COPIES, MONEY = 5, 3000, 100
SCHEME = ddc.Scenario({"rate": 1.5}, subsidy={"renew": 150}, start=1, periods=2, announced=True)
RULE = Rule({"rate": 1.5}, np.array([0, 150.0, 0]))


def in_service(data):
    return data.groupby("unit").tail(1).query("action != 'sell'")


def simulated(model, params, last):
    """(copies, units, periods): the actions, and the payments."""
    rng, plain = np.random.default_rng(0), Plain(model, params)
    state, action = (
        np.tile(x, COPIES) for x in (plain.at(last), last["action"].map(ACTIONS.index))
    )
    state = moved(plain, np.arange(state.size), state, action, rng)[1]
    scheme = PlainScheme(model, params, [Rule(), RULE, RULE, Rule()], 0, MONEY)
    return (x.reshape(COPIES, len(last), -1) for x in scheme.simulate(state, HORIZON, rng))


@pytest.mark.parametrize("model", [Van(), Van(horizon=7)], ids=["endless", "clock"])
@pytest.mark.heavy
def test_chances_counts_and_their_spread_match_a_plain_simulation(model):
    data = Plain(model, VANS).simulate(25, 3, seed=2)
    last = in_service(data)
    actions, cash = simulated(model, VANS, last)
    taken = actions[..., None] == range(3)
    found = fit_at(model, data, VANS, draws=200).forecast(HORIZON, SCHEME, money=MONEY)
    draws, error = found.draws, 4 / COPIES**0.5
    assert draws["unit"].to_numpy().tolist() == last["unit"].tolist()
    np.testing.assert_allclose(draws["chance"][0], taken.any(2).mean(0), 0, error / 2)
    np.testing.assert_allclose(draws["times"].sum("unit"), draws["expected"].sum("periods_ahead"))
    counts = taken.sum(1)
    assert (abs(draws["expected"][0] - counts.mean(0)) <= error * counts.std(0) + 1e-9).all()
    for ours, theirs in [(draws["count"], counts), (draws["spending"], cash.sum(1))]:
        assert (abs(ours.mean("draw") - theirs.mean(0)) <= 0.3 * theirs.std(0)).all()
        np.testing.assert_allclose(ours.sum("periods_ahead").std("draw"), theirs.sum(1).std(0), 0.2)
    assert found.summary().loc["renew", "mean"] == pytest.approx(counts.sum(1)[:, 1].mean(), 0.02)
    by_period = found.by_period()["mean"].unstack()
    np.testing.assert_allclose(by_period["(spending)"], draws["expected_spending"][0])
    np.testing.assert_allclose(by_period["(spending)"], cash.sum(1).mean(0), 0.03, 1e-9)
    assert found.by_unit().shape == (3 * len(last), 3)
    to_date = found.plot().axes[-1].lines[0].get_ydata()
    np.testing.assert_allclose(to_date, draws["count"].mean("draw")[:, -1].cumsum())


class Fuelled(Van):
    """Nearly all renew when fuel is dear, and nearly none when it is cheap."""

    def payoffs(self, p, s):
        return {**super().payoffs(p, s), "keep": 15 * (2 - s["fuel"]) - p["slope"] * s["wear"]}


@pytest.mark.parametrize("shared", [True, False])
def test_a_shared_variable_moves_the_whole_fleet_together(shared):
    model = Fuelled(shared=shared, exits=False)
    start = {"fuel": 1.0, "route": 2.0, "zone": "town"}
    data = model.simulate(VANS, n_units=100, n_periods=1, start=start, random_seed=0)
    found = fit_at(model, data, VANS, draws=200).forecast(1).draws.sel(action="renew")
    assert found["expected"].mean() == pytest.approx(20, abs=0.01)
    assert found["count"].std() == pytest.approx(40 if shared else 4, rel=0.2)


@pytest.mark.heavy
def test_types_weights_and_a_choice_of_units():
    data = Plain(Van(), VANS).simulate(12, 3, seed=2)
    data = data.assign(n=1 + data["unit"] % 3, unit="van " + data["unit"].astype(str))
    typed = Van(n_types=2, varying=["cost"], _decided={"weights": "n"})
    fit = fit_at(typed, data, {**VANS, "cost": [1.0, 3.0], "type_share": [0.5, 0.5]}, draws=100)
    last = in_service(data).head(4)
    found = fit.forecast(HORIZON, SCHEME, money=MONEY, units=last["unit"]).draws
    times = 0
    for k, cost in enumerate([1.0, 3.0]):
        actions, _ = simulated(Van(), {**VANS, "cost": cost}, last)
        times += (actions == 1).sum(2).mean(0) * fit.type_probabilities().loc[last["unit"], k]
    renewals = found.sel(action="renew", unit=last["unit"].tolist())
    np.testing.assert_allclose(renewals["times"][0], times, atol=0.06)
    total = renewals["count"].sum("periods_ahead")
    assert total.mean() == pytest.approx(last["n"].to_numpy() @ times, abs=0.4 * float(total.std()))
    with pytest.raises(ddc.ModelError, match="'lorry', which is not in the data"):
        fit.forecast(1, units=["lorry"])
