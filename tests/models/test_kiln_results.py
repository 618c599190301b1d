"""Das's results, against plain backward induction and kilns simulated one by one."""

import numpy as np
import pandas as pd
import plain_kilns as plain
import pytest
from machines import fit_at
from plain_kilns import ACTIONS, KILN, MAX_AGE, PRICES, PlainKiln

import bayesddc as ddc
from bayesddc_models import CementKiln
from bayesddc_models.das1992 import chi_square, fitted_shares, fuel_shock, sensitivity

MODEL = CementKiln(max_age=MAX_AGE, grids=plain.GRIDS)
DEARER, GRANT = {"dearer": 1.8}, {"grant": 400_000}


@pytest.fixture(scope="module")
def data():
    """Out of order, and with a kiln that drops out of sight a year early."""
    rows = plain.panel()
    lost = rows.query("period == 1975")["unit"].iloc[0]
    return rows[(rows["unit"] != lost) | (rows["period"] < 1975)].sample(frac=1, random_state=0)


@pytest.fixture(scope="module")
def fit(data):
    return fit_at(MODEL, data, KILN, draws=60)


@pytest.fixture(scope="module", params=["plain", "weights"])
def case(request, data, fit):
    """A row for each single kiln and year, and a fit."""
    if request.param == "plain":
        return data, fit
    rows = data.assign(n=1 + data["unit"] % 23 // 4)
    single = rows.loc[rows.index.repeat(rows["n"])]
    single = single.assign(unit=10 * single["unit"] + single.groupby(level=0).cumcount().to_numpy())
    return single, fit_at(MODEL.replace(_decided={"weights": "n"}), rows, KILN, draws=30)


def in_service(data):
    last = data.sort_values(["unit", "period"]).groupby("unit").tail(1)
    return last[(last["action"] != "retire") & (last["age"] < MAX_AGE)]


def chosen(data):
    return data["action"].to_numpy()[:, None] == np.array(ACTIONS)


def means(values, group):
    return np.array([values[group == label].mean(0) for label in np.unique(group)])


@pytest.mark.parametrize(("by", "labels"), [("year", range(1972, 1976)), ("age", [5, 15, 25])])
def test_fitted_shares_are_mean_probabilities_at_the_observed_prices(case, by, labels):
    data, fit = case
    group = data["period"] if by == "year" else np.digitize(data["age"], [10, 20])
    found = fitted_shares(fit, by, draws=1)
    assert found.draws[by].to_numpy().tolist() == list(labels)
    np.testing.assert_allclose(found.draws[0], means(plain.probabilities(data), group), 1e-9)
    np.testing.assert_allclose(found.observed, means(chosen(data), group))


def test_chi_square_is_the_papers_sum_and_its_replicates_have_the_exact_mean(case):
    data, fit = case
    probs, year = plain.probabilities(data), data["period"].to_numpy()
    predicted = means(probs, year)
    found = chi_square(fit, draws=30)
    statistic = ((means(chosen(data), year) - predicted) ** 2 / predicted).sum()
    np.testing.assert_allclose(found.observed, statistic, 1e-9)
    variances = means(probs * (1 - probs), year) / np.unique(year, return_counts=True)[1][:, None]
    error = 4 * found.replicated.std() / 30**0.5
    assert found.replicated.mean() == pytest.approx((variances / predicted).sum(), abs=error)
    assert found.p_value == pytest.approx((found.replicated >= statistic).mean())


def test_sensitivity_moves_one_variable_from_the_mean_kiln(case):
    data, fit = case
    typical = {**data[PRICES].mean(), **data[["age", "capacity"]].mean().round().astype(int)}
    curves = sensitivity(fit, draws=1)
    assert set(curves) == {*PRICES[:3], "capacity", "age"}
    for name, curve in curves.items():
        x = curve.draws[name].to_numpy()
        assert [x[0], x[-1]] == pytest.approx([data[name].min(), data[name].max()], abs=5e-4)
        rows = pd.DataFrame({**typical, name: x}).astype({"age": int})
        np.testing.assert_allclose(curve.draws[0], plain.probabilities(rows), 1e-9, err_msg=name)


def test_a_fuel_shock_is_a_known_spell_of_dear_fuel_for_the_last_years_kilns(case):
    data, fit = case
    last = in_service(data).query("period == 1975")
    assert last["age"].max() + 6 > MAX_AGE
    found = fuel_shock(fit, 1.8, years=3, horizon=6, draws=1).draws[0]
    shocks = {"none": [{}], "temporary": [DEARER] * 3 + [{}], "permanent": [DEARER]}
    for shock, rules in shocks.items():
        expected = plain.ahead(last, rules, 6).mean(0)
        np.testing.assert_allclose(found.sel(shock=shock), expected, 1e-9, err_msg=shock)


def test_gains_and_outlays_are_in_dollars(data, fit):
    """A grant for retiring, and a holding cost that falls by 20 cents a ton, for two years."""
    cheaper = {"ch": KILN["ch"] - 0.2 * KILN["c"]}
    scenarios = {
        "grant": ddc.Scenario(subsidy={"retire": 400_000}, periods=2),
        "holding": ddc.Scenario(cheaper, periods=2),
    }
    found = fit.compare_policies(scenarios, horizon=4, draws=1).draws.sel(draw=0)
    last = in_service(data)
    cells = plain.cell_of(last[PRICES].to_numpy())
    for name, rule in [("grant", GRANT), ("holding", cheaper)]:
        kilns = {k: (PlainKiln(k), PlainKiln(k, [rule, rule, {}])) for k in plain.CAPACITIES}
        gains, spent = [], []
        for capacity, age, cell in zip(last["capacity"], last["age"], cells, strict=True):
            usual, helped = kilns[capacity]
            gains.append((helped.values[0] - usual.values[0])[age, cell] * 1e8 / KILN["c"])
            dollars = [0, 0, 400_000] if name == "grant" else [0.2 * capacity] * 2 + [0]
            spent.append(helped.follow(age, np.eye(len(plain.CELLS))[cell], 2) @ dollars)
        own, spending = found.sel(scenario=name), np.mean(spent, 0)
        assert own["gain"] == pytest.approx(np.mean(gains), rel=1e-9)
        assert own["outlay"] == pytest.approx(spending @ [1, 0.9], rel=1e-9)
        np.testing.assert_allclose(own["spending"], [*spending, 0, 0], 1e-9)


@pytest.mark.heavy
def test_a_forecast_under_a_passing_scheme_matches_single_kilns(data, fit):
    scheme = ddc.Scenario(
        {"fuel_factor": 1.8}, subsidy={"retire": 400_000}, outlay={},
        start=1, periods=2, announced=True,
    )  # fmt: skip
    rules, last = [{}, DEARER | GRANT, DEARER | GRANT, {}], in_service(data).query("period == 1975")
    found = fit.forecast(4, scheme, units=last["unit"], draws=60).draws
    exact = plain.ahead(last, rules, 4)
    np.testing.assert_allclose(found["expected"][0], exact.sum(0), 1e-9)
    np.testing.assert_allclose(found["times"][0], exact.sum(1), 1e-9)
    np.testing.assert_allclose(found["chance"][0, :, 2], exact[..., 2].sum(1), 1e-9)
    counts = plain.simulated_counts(last, rules, 4, 2000, np.random.default_rng(0))
    assert (abs(found["count"].mean("draw") - exact.sum(0)) < 4 * counts.std(0) / 60**0.5).all()
    np.testing.assert_allclose(found["count"].std("draw"), counts.std(0), 4 / 120**0.5)
    np.testing.assert_allclose(found["spending"], found["count"][..., 2] * [0, 4e5, 4e5, 0])
