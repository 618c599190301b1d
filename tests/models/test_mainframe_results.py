"""Cho's results, against a plain dense solution and systems simulated one by one."""

import numpy as np
import pandas as pd
import plain_mainframes as plain
import pytest
from machines import fit_at
from plain_mainframes import ACTIONS, BETA, BOUGHT, GRID, KIND, SETTINGS, SYSTEM, PlainMainframe

import bayesddc as ddc
from bayesddc_models import Mainframe
from bayesddc_models.cho2001 import (
    capacity_path,
    choice_curve,
    credits_at_equal_outlay,
    expenditure,
)

MODEL, MONTHS = Mainframe(**SETTINGS), 8
CREDIT = {"upgrade_credit": 0.8}
SCHEME = ddc.Scenario(
    CREDIT, start=1, periods=2, announced=True,
    outlay={"upgrade_1": lambda s: 0.8 * s["cost"], "upgrade_2": lambda s: 1.6 * s["cost"]},
)  # fmt: skip
RULES = [{}, CREDIT, CREDIT, {}]


@pytest.fixture(scope="module")
def data():
    """Two markets. One system joins late, and another drops out of sight early."""
    rows = plain.panel(2, 4, MONTHS).query(
        "(unit != 1 or period > 2) and (unit != 6 or period < 6)"
    )
    return rows.assign(n=1)


@pytest.fixture(scope="module")
def fit(data):
    return fit_at(MODEL, data, SYSTEM, draws=1)


@pytest.fixture(scope="module", params=["plain", "weights and dates"])
def case(request, data, fit):
    """The rows with their weights `n`, and a fit."""
    if request.param == "plain":
        return data, fit
    rows = data.assign(n=1 + data["unit"] ** 2)
    dated = rows.assign(period=pd.date_range("1999-08", periods=9, freq="MS")[rows["period"]])
    model = MODEL.replace(_decided={"weights": "n"})
    return rows, fit_at(model, dated.sample(frac=1, random_state=0), SYSTEM, draws=1)


@pytest.fixture(scope="module")
def usual():
    return PlainMainframe()


def last_rows(data):
    return data.sort_values(["unit", "period"]).groupby("unit").tail(1)


def followed(usual, rows):
    """(rows, system, action), for each row's system as it was first seen."""
    found = np.empty((len(rows), *plain.NEXT.shape))
    for own in rows.groupby("unit").indices.values():
        found[own] = usual.along(rows.iloc[own])
    return found


def by_month(rows, values):
    """Sums over the systems that the rows stand for."""
    return (np.eye(MONTHS)[rows["period"] - 1].T * rows["n"].to_numpy()) @ values


def spent(rows, actions):
    """(months, 2): the running totals, from each row's chance of each action."""
    each = (actions * BOUGHT * rows[["cost"]].to_numpy()) @ KIND[:, 1:]
    return by_month(rows, each).cumsum(0)


def test_capacity_paths_follow_each_system_with_some_variables_held(case, usual):
    rows, fit = case
    found, count = capacity_path(fit), by_month(rows, np.ones(len(rows)))
    first = rows.query("period == 1").groupby("market").first()
    for effect, held in [
        ("both move", []),
        ("demand only", ["cost"]),
        ("technology only", ["demand"]),
        ("neither", ["demand", "cost"]),
    ]:
        path = rows.assign(**{name: rows["market"].map(first[name]) for name in held})
        expected = by_month(rows, followed(usual, path).sum(2) @ plain.CAPACITY) / count
        np.testing.assert_allclose(found.draws.sel(effect=effect)[0, :, 0], expected, 1e-6)
    np.testing.assert_allclose(found.observed[:, 0], by_month(rows, rows["capacity"]) / count)


def test_expenditure_is_capacity_bought_times_its_cost(case, usual):
    rows, fit = case
    found, chosen = expenditure(fit), rows["action"].to_numpy()[:, None] == np.array(ACTIONS)
    np.testing.assert_allclose(found.observed, spent(rows, chosen))
    np.testing.assert_allclose(found.draws[0], spent(rows, followed(usual, rows).sum(1)), 1e-6)


def test_expenditure_counts_only_the_months_in_which_a_system_is_seen(data, usual):
    """In a gap, a system's demand and cost are those of the month before."""
    is_gap = (data["unit"] == 2) & data["period"].isin([4, 5])
    rows, market = data.copy(), ["demand", "cost"]
    rows.loc[is_gap, market] = plain.markets_of(data.query("unit == 2 and period == 3"))[0]
    expected = spent(rows.assign(n=1 - is_gap), followed(usual, rows).sum(1))
    found = expenditure(fit_at(MODEL, data[~is_gap], SYSTEM, draws=1))
    np.testing.assert_allclose(found.draws[0], expected, 1e-6)


@pytest.mark.parametrize(
    ("variable", "options"), [("cost", {}), ("demand", {"age": 2, "capacity": 1})]
)
def test_choice_curves_hold_the_other_variable_at_its_mean(case, usual, variable, options):
    rows, fit = case
    each = rows.loc[rows.index.repeat(rows["n"])]
    x = np.linspace(rows[variable].min(), rows[variable].max(), 25)
    markets = plain.markets_of(pd.DataFrame({**each[["demand", "cost"]].mean(), variable: x}))
    system = plain.system_of(**{"capacity": int(each["capacity"].median()), "age": 36} | options)
    found = choice_curve(fit, variable, **options).draws[0]
    np.testing.assert_allclose(found[variable], x)
    np.testing.assert_allclose(found, usual.probs(markets)[:, system] @ KIND[:, 1:], 1e-6)


def test_the_reports_demand_curves_are_yearly_rates_over_three_years(data, fit):
    results, start = fit.model.results(fit, 1), plain.spread(last_rows(data)).mean(0)
    for title, name, values in [
        ("A tax credit for upgrades", "upgrade_credit", [0, 0.1, 0.2, 0.3]),
        ("A tax credit for replacements", "replace_credit", [0, 0.1, 0.2, 0.3]),
        ("The service price", "gamma", [0.5, 1, 1.5, 2]),
    ]:
        taken = [PlainMainframe([{name: x}]).follow(start, 36).sum((0, 1)) for x in values]
        found = results[f"{title}, over three years"].draws[0].sel({name: values})
        np.testing.assert_allclose(found, taken @ KIND[:, 1:] / 3, 1e-6, err_msg=name)


def test_the_credits_cost_the_same_and_add_what_backward_induction_says(data, fit, usual):
    comparison = credits_at_equal_outlay(fit, 0.3, months=3, horizon=7)
    start, rates, outlays = plain.spread(last_rows(data)).mean(0), [], []
    for k, (name, scenario) in enumerate(comparison.scenarios.items(), 1):
        kind, (rule,) = ["upgrade", "replace"][k - 1], [own.changes for own in scenario.phases]
        rates.append(rule[f"{kind}_credit"])
        assert name == f"{kind} credit of {100 * rates[-1]:.3g}%"
        scheme = PlainMainframe([rule] * 3 + [{}])
        taken, found = scheme.follow(start, 7), comparison.draws.sel(scenario=name, draw=0)
        spending = rates[-1] * (taken[:3] @ (BOUGHT * KIND[:, k])) @ GRID[:, 1]
        outlays.append(spending @ BETA ** np.arange(3))
        added = (taken - usual.follow(start, 7)).sum(1).cumsum(0) @ KIND
        assert found["outlay"] == pytest.approx(outlays[-1], rel=1e-6)
        assert found["value"] == pytest.approx((start * scheme.values[0]).sum(), rel=1e-6)
        np.testing.assert_allclose(found["spending"], [*spending, 0, 0, 0, 0], 1e-6)
        np.testing.assert_allclose(found["additional"], added, 1e-5)
    assert max(rates) == pytest.approx(0.3)
    assert outlays[0] == pytest.approx(outlays[1], rel=1e-3)


def test_a_forecasts_chances_match_a_recursion_on_the_grid(data, fit):
    last, scheme = last_rows(data), PlainMainframe(RULES)
    found = fit.forecast(5, SCHEME).draws.sel(draw=0)
    chosen = last["action"].to_numpy()[:, None] == np.array(ACTIONS)
    starts = [*map(plain.moved, plain.spread(last)[..., None] * chosen[:, None, None])]
    taken = np.array([scheme.follow(start, 5).sum(1) @ KIND for start in starts])
    chances = [
        [scheme.follow(start, 5, until=k).sum((0, 1)) @ KIND[:, k] for k in range(3)]
        for start in starts
    ]
    np.testing.assert_allclose(found["expected"], taken.sum(0), 1e-6)
    np.testing.assert_allclose(found["times"], taken.sum(1), 1e-6)
    np.testing.assert_allclose(found["chance"], chances, 1e-6)


@pytest.fixture(scope="module")
def simulated():
    """A forecast of 40 like markets, and the counts and spending in 2,000 plain copies of one.

    The 200 systems of a market share one path of demand and cost, off the grid.
    """
    system = {"capacity": 2, "age": 3, "demand": 14.0, "cost": 150.0, "action": "upgrade_1"}
    rows = pd.DataFrame({"unit": range(40), "market": range(40), "period": 1, "n": 200, **system})
    fit = fit_at(MODEL.replace(_decided={"weights": "n"}), rows, SYSTEM, draws=40)
    rng = np.random.default_rng(0)
    markets, systems = plain.onward(np.tile([14.0, 150.0], (2000, 1)), rng), plain.system_of(3, 4)
    counts, spending = [], []
    history = PlainMainframe(RULES).simulate(np.full((2000, 200), systems), markets, 4, rng)
    for rule, (markets, _, actions) in zip(RULES, history, strict=True):
        taken = np.eye(5)[actions].sum(1)
        counts.append(taken @ KIND)
        spending.append(rule.get("upgrade_credit", 0) * markets[:, 1] * (taken[:, 1:3] @ [1, 2]))
    return fit.forecast(4, SCHEME).draws, np.stack(counts, 1), np.stack(spending, 1)


def is_near(found, copies):
    """Whether the mean for a market is within four standard errors of the copies' mean."""
    error = copies.std(0) * np.sqrt(1 / 2000 + 1 / 40**2)
    return (abs(found.mean("draw") / 40 - copies.mean(0)) <= 4 * error).all()


@pytest.mark.heavy
def test_a_forecasts_counts_match_systems_simulated_off_the_grid(simulated):
    found, counts, _ = simulated
    assert is_near(found["count"], counts)
    totals = found["count"].sum("periods_ahead")
    np.testing.assert_allclose(totals.std("draw") / 40**0.5, counts.sum(1).std(0), 4 / 80**0.5)


@pytest.mark.heavy
def test_a_forecasts_spending_is_at_the_simulated_cost(simulated):
    found, _, spending = simulated
    assert is_near(found["spending"], spending)
