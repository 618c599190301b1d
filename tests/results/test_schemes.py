"""Temporary and announced scenarios, and their money, against plain backward induction."""

from concurrent.futures import ThreadPoolExecutor

import numpy as np
import pytest
import xarray as xr
from machines import TRUTH, Machine, fit_at
from schemes import PlainScheme, Rule
from vans import VANS, Plain, Van

import bayesddc as ddc

MONEY, HORIZON, USUAL = 450.0, 9, Rule()
RENEW = np.array([0, 1.0, 0])
MODELS = {"exits": Van(), "no exits": Van(exits=False), "clock": Van(horizon=9, given="fuel")}


def cases(plain):
    """By name: a scenario, its rules by period, and the period from which it is known."""
    grant, cheaper = Rule(cash=500 * RENEW), Rule({"cost": 0.75 * plain.p["cost"]})
    worn = Rule(cash=np.outer((plain.states.wear > 2) * plain.states.fuel, 300 * RENEW))
    taxed, slower = Rule(cash=np.array([-90.0, 0, 0])), Rule({"rate": -0.5, "beta": 0.8})
    less = {"cost": lambda cost: 0.75 * cost}
    for_worn = {"renew": lambda s: 300 * (s["wear"] > 2) * s["fuel"]}
    return {
        "announced": (
            ddc.Scenario(subsidy={"renew": 500}, start=2, periods=3, announced=True),
            [USUAL] * 2 + [grant] * 3 + [USUAL], 0,
        ),
        "surprise": (
            ddc.Scenario(less, start=2, periods=3), [USUAL] * 2 + [cheaper] * 3 + [USUAL], 2,
        ),
        "late and lasting": (ddc.Scenario(subsidy=for_worn, start=3), [USUAL] * 3 + [worn], 3),
        "ban": (ddc.Scenario(without="sell", periods=2), [Rule(barred=(2,))] * 2 + [USUAL], 0),
        "past the horizon": (
            ddc.Scenario(subsidy=for_worn, start=7, periods=5, announced=True),
            [USUAL] * 7 + [worn] * 5 + [USUAL], 0,
        ),
        "phases": (
            ddc.Scenario({"rate": -0.5, "beta": 0.8}, start=1, periods=2, announced=True)
            .then(periods=1).then(less, periods=1).then(tax={"keep": 90}),
            [USUAL, slower, slower, USUAL, cheaper, taxed], 0,
        ),
    }  # fmt: skip


def fleet(model):
    data = Plain(model, VANS).simulate(40, 3, seed=1)
    last = data.groupby("unit").tail(1)
    return data, last[(last["action"] != "sell") | (not model.exits)]


@pytest.fixture(scope="module", params=MODELS)
def compared(request):
    model = MODELS[request.param]
    (data, last), plain = fleet(model), Plain(model, VANS)
    scenarios = {name: case[0] for name, case in cases(plain).items()}
    found = fit_at(model, data, VANS, 1).compare_policies(scenarios, horizon=HORIZON, money=MONEY)
    return model, plain, plain.at(last), found


def numbers(draws):
    return (draws["rate"] * draws["remaining"]).fillna(0)


@pytest.mark.parametrize("name", cases(Plain(Van(), VANS)))
def test_paths_values_and_outlays_match_backward_induction(compared, name):
    model, plain, states, comparison = compared
    mass = np.bincount(states, minlength=len(plain.states)) / states.size
    scheme = PlainScheme(model, VANS, *cases(plain)[name][1:], MONEY)
    taken, spent, paid, value, outlay = scheme.follow(mass)
    usual, *_, usual_value, _ = PlainScheme(model, VANS, [USUAL], 0, MONEY).follow(mass)
    scheme.log_probs = [plain.solution[0]] * len(scheme.periods)
    scheme.periods = [(plain, *own[1:]) for own in scheme.periods]
    anyway = scheme.follow(mass, HORIZON)[2].sum(0)
    found, added = comparison.draws.sel(scenario=name, draw=0), (taken - usual)[:HORIZON].cumsum(0)
    gain, n_paid = MONEY * (value - usual_value), paid[:HORIZON].sum(0)
    expected = {"value": value, "gain": gain, "outlay": outlay, "net": gain - outlay}
    if name == "phases":  # it changes beta
        expected |= {"gain": np.nan, "net": np.nan}
    expected |= {"spending": spent[:HORIZON], "additional": added}
    expected["acted_anyway"] = anyway / np.where(n_paid > 0, n_paid, np.nan)
    np.testing.assert_allclose(numbers(found), taken[:HORIZON], atol=1e-9)
    for quantity, right in expected.items():
        np.testing.assert_allclose(found[quantity], right, 1e-7, 1e-6, err_msg=quantity)
    if name == "announced":
        assert added[1, 1] < 0 < added[4, 1]
        cost = found["cost_per_additional"].sel(action="renew")
        assert cost == pytest.approx(spent.sum() / added[-1, 1])
        is_off = abs(taken - usual)[:HORIZON, 1] > 0.05 * usual[:HORIZON, 1]
        worn_off = np.flatnonzero(is_off).max() + 1
        assert found["worn_off"][1] == (worn_off if worn_off < HORIZON else np.inf)


def test_they_match_units_simulated_one_by_one(compared):
    model, plain, states, comparison = compared
    scheme = PlainScheme(model, VANS, *cases(plain)["phases"][1:], MONEY)
    actions, cash = scheme.simulate(np.tile(states, 400), HORIZON, np.random.default_rng(0))
    found, n = comparison.draws.sel(scenario="phases", draw=0), len(actions)
    np.testing.assert_allclose(
        numbers(found), (actions[..., None] == range(3)).mean(0), 0, 2 / n**0.5
    )
    assert (abs(found["spending"] - cash.mean(0)) <= 4 * cash.std(0) / n**0.5).all()


def test_taking_an_exit_away_for_good_says_what_it_does_to_the_long_run():
    fit = fit_at(Van(), fleet(Van())[0], VANS, 1)
    scenarios = {
        "ban": ddc.Scenario(without="sell"),
        "pause": ddc.Scenario(without="sell", periods=1),
    }
    assert "In 'ban' an exit is taken away" in fit.compare_policies(scenarios).notes[-1]


def test_each_latent_type_has_its_own_solution_and_scale():
    data, last = fleet(Van())
    costs, model = [1.0, 3.0], Van(n_types=2, varying=["cost"])
    fit = fit_at(model, data, {**VANS, "cost": costs, "type_share": [0.3, 0.7]}, 1)
    plains = [Plain(Van(), {**VANS, "cost": cost}) for cost in costs]
    odds = np.exp([np.bincount(data["unit"], own.by_row(data)[0]) for own in plains]).T * [0.3, 0.7]
    member, expected = (odds / odds.sum(1, keepdims=True))[last["unit"]], np.zeros(2)
    for own, weights in zip(plains, member.T, strict=True):
        mass = np.bincount(own.at(last), weights, len(own.states)) / len(last)
        scenario, *rules = cases(own)["announced"]
        money = 900 / own.p["cost"]
        *_, value, outlay = PlainScheme(Van(), own.p, *rules, money).follow(mass)
        expected += money * (value - mass @ own.solution[1]), outlay
    found = fit.compare_policies({"a": scenario}, money=lambda p: 900 / p["cost"], by="zone")
    draws = found.draws.sel(scenario="a", draw=0)
    np.testing.assert_allclose([draws["gain"], draws["outlay"]], expected, 1e-7)
    outlays = found.effects()["mean"].xs("outlay", level="quantity").to_numpy()
    np.testing.assert_allclose([outlays[0], outlays[1:].sum()], len(last) * expected[1], 1e-7)


@pytest.fixture(scope="module")
def fit():
    return fit_at(Machine(), Machine().simulate(TRUTH, n_units=9, random_seed=1), TRUTH, draws=2)


def test_a_scenario_that_lasts_equals_plain_changes_and_the_limit_of_long_ones(fit):
    less = {"cost": 2.0}
    scenarios = {
        "plain": less,
        "lasting": ddc.Scenario(less),
        "cash": ddc.Scenario(subsidy={"renew": 20}),
        "long": ddc.Scenario(less, periods=400),
    }
    draws = fit.compare_policies(scenarios, horizon=10, money=20).draws
    plain = draws.sel(scenario="plain", drop=True)
    for name in ("lasting", "cash"):
        xr.testing.assert_allclose(draws.sel(scenario=name, drop=True), plain)
    short_run = ["rate", "value", "outlay", "acted_anyway"]
    xr.testing.assert_allclose(draws.sel(scenario="long", drop=True)[short_run], plain[short_run])


def test_an_outlay_can_be_stated_without_a_scale(fit):
    scenarios = {
        "stated": ddc.Scenario({"cost": 2.0}, periods=2, outlay={"renew": 70}),
        "unknown": {"cost": 2.0},
    }
    with ThreadPoolExecutor(1) as executor:
        found = fit.compare_policies(scenarios, horizon=4, executor=executor)
    stated = found.draws.sel(scenario="stated", draw=0, action="renew")
    np.testing.assert_allclose(stated["spending"], 70 * stated["rate"] * [1, 1, 0, 0])
    assert "gain" not in found.draws
    assert found.draws["outlay"].sel(scenario="unknown").isnull().all()
    assert "outlay" not in found.summary().loc["unknown"].index.get_level_values(0)
    assert "outlay" not in fit.compare_policies({"a": {"cost": 2.0}}).draws


def test_a_scheme_that_raises_money_has_a_negative_cost(fit):
    found = fit.compare_policies({"a": ddc.Scenario(tax={"keep": 5})}, money=10, horizon=3)
    means = found.effects()["mean"].droplevel(["scenario", "action"])
    cost = means["spending by the horizon"] / means["additional by the horizon"]
    assert means["cost of each additional"] == pytest.approx(cost)
    assert cost < 0


def test_tables_and_the_plot_leave_out_what_says_nothing(fit):
    scheme = ddc.Scenario(subsidy={"renew": 5}, start=2, periods=3, announced=True)
    found = fit.compare_policies({"scheme": scheme, "lasting": {"cost": 2.0}}, money=10, horizon=20)
    rows = found.summary().index
    assert [row for row in rows if "periods_between" in row] == [
        ("lasting", "periods_between", "renew")
    ]
    effects, draws = found.effects()["mean"].xs("scheme"), found.draws.sel(scenario="scheme")
    added = 9 * draws["additional"].sel(action="renew", draw=0)
    for when, period in [("its start", 1), ("its end", 4), ("the horizon", 19)]:
        assert effects[f"additional by {when}", "renew"] == pytest.approx(added[period])
    assert "keep" not in effects.index.get_level_values("action")
    assert found.effects(units=1).loc[("scheme", "net", ""), "mean"] == draws["net"].mean()
    np.testing.assert_allclose(found.plot().axes[1].lines[1].get_ydata(), added)


@pytest.mark.parametrize(
    ("scenario", "reason"),
    [
        ({"cost": lambda cost: 0.75 * cost}, "scales or sets cost"),
        ({"cost": 2.0}, "scales or sets cost"),
        (ddc.Scenario(periods=1).then({"p": [0.2, 0.4, 0.4]}), "transitions, through p"),
        ({"wear": lambda old: old @ old}, "transitions, through wear"),
        ({"beta": 0.8}, "changes beta"),
        ({"cost": lambda cost: cost - 1}, None),
        ({"slope": lambda slope: slope / 2}, None),
        (ddc.Scenario(subsidy={"renew": 1}), None),
    ],
)
def test_a_scenario_says_if_it_rests_on_a_normalisation(fit, scenario, reason):
    results = fit.compare_policies({"a": scenario}, money=1), fit.forecast(1, scenario, money=1)
    for result in results:
        notes = [note for note in result.notes if "normalisation" in note]
        assert [reason in note for note in notes] == [True] * bool(reason)


@pytest.mark.parametrize(
    ("arguments", "money", "message"),
    [
        ({"subsidy": {"renew": 1}}, None, "scenario 'a': a subsidy or a tax is in currency"),
        ({"subsidy": {"renwe": 1}}, 1, "Did you mean 'renew'"),
        ({"tax": {"renew": "much"}}, 1, "amount for 'renew' must be a finite number"),
        ({"tax": {"renew": [1, 2]}}, 1, "amount for 'renew' must be a finite number"),
        ({"tax": {"renew": lambda s: 1 if s["wear"] > 2 else 0}}, 1, "Write np.where"),
        ({"subsidy": 5}, 1, "subsidy must be a dict by action"),
        ({"without": ["keep", "renew"], "periods": 1}, 1, "Take fewer actions away"),
        ({"changes": {"wear": lambda m: m / 2}, "periods": 1}, 1, "sums to 0.5"),
        ({"periods": 0}, 1, "periods must be a whole number"),
        ({"periods": 10**9}, 1, "leave periods out"),
        ({"start": -1}, 1, "start must be a whole number"),
        ({"announced": 6}, 1, "give start=6"),
        ({"outlay": {"renew": 1}}, 1, "give subsidy"),
        ({}, -3, "money must be a positive number"),
        ({}, lambda p: p["price"], "Unknown parameter 'price'"),
    ],
)
def test_mistakes_are_named(fit, arguments, money, message):
    with pytest.raises(ddc.ModelError, match=message):
        fit.compare_policies({"a": ddc.Scenario(**arguments)}, money=money, horizon=2)


def test_no_phase_follows_a_lasting_one_and_solutions_take_only_changes(fit):
    with pytest.raises(ddc.ModelError, match="lasts for good"):
        ddc.Scenario().then()
    with pytest.raises(ddc.ModelError, match="compare_policies or forecast"):
        fit.solutions(ddc.Scenario())
