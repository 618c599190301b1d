"""Policy comparisons and demand curves, on the simulated bus fleet."""

import numpy as np
import pytest
import reference
from buses import SUBSIDY, chain_and_probs, draw

import bayesddc as ddc

pytestmark = pytest.mark.filterwarnings("ignore::bayesddc.FitWarning")


def test_policy_outcomes_match_the_reference(bus, bus_fit):
    slower = reference.bus_transition([0.6, 0.4], 90)
    scenarios = {
        **SUBSIDY,
        "nothing": {},
        "impatient": {"beta": 0.9},
        "slower": {"p": [0.6, 0.4]},
        "slower by matrix": {"mileage": slower[0]},
    }
    comparison = bus_fit.compare_policies(scenarios, horizon=30, draws=5)
    params = draw(bus_fit)
    expected = {
        "baseline": chain_and_probs(params),
        "subsidy": chain_and_probs({**params, "RC": 0.75 * params["RC"]}),
        "nothing": chain_and_probs(params),
        "impatient": chain_and_probs({**params, "beta": 0.9}),
        "slower": chain_and_probs(params, slower),
        "slower by matrix": chain_and_probs(params, slower),
    }
    last = (bus.data.query("period == 119")["mileage"] // 5000).astype(int)
    start = np.bincount(last, minlength=90) / 100
    for name, (chain, probs, value) in expected.items():
        found = comparison.draws.sel(scenario=name, draw=0)
        long_run = np.linalg.matrix_power(chain, 2**16)[0] @ probs
        path = [start @ np.linalg.matrix_power(chain, t) @ probs for t in range(30)]
        np.testing.assert_allclose(found["long_run_rate"], long_run, rtol=1e-5)
        np.testing.assert_allclose(found["periods_between"], 1 / long_run, rtol=1e-5)
        np.testing.assert_allclose(found["rate"], path, rtol=1e-7)
        np.testing.assert_allclose(found["horizon_rate"], np.mean(path, axis=0), rtol=1e-7)
        assert found["value"] == pytest.approx(start @ value)

    table = comparison.summary()
    row = table.loc["subsidy", "long_run_rate", "replace"]
    change = comparison.differences["long_run_rate"].sel(scenario="subsidy", action="replace")
    assert row["difference"] == pytest.approx(row["policy"] - row["baseline"])
    assert row["2.5%"] == pytest.approx(np.quantile(change, 0.025))
    np.testing.assert_allclose(table.loc["nothing"][["2.5%", "97.5%"]], 0, atol=1e-6)
    assert len(comparison.plot().axes) == 3


@pytest.mark.parametrize(
    ("scenarios", "message"),
    [
        ({"a": {"rc": 1}}, "scenario 'a': Unknown parameter or state 'rc'"),
        ({"a": {"beta": 1.0}}, r"scenario 'a': beta must be in \[0, 1\)"),
        ({"a": {"RC": lambda rc: rc * np.nan}}, "RC must be a finite number"),
        ({"a": {"p": lambda p: 1.1 * p}}, "sum to one"),
        ({"a": {"mileage": lambda matrix: 0.9 * matrix}}, "row from mileage = 2500.0 sums to 0.9"),
        ({"RC": 5}, "must be a dict of changes"),
        ({"baseline": {}}, "Rename that scenario"),
    ],
)
def test_bad_scenarios_are_named(bus_fit, scenarios, message):
    with pytest.raises(ddc.ModelError, match=message):
        bus_fit.compare_policies(scenarios)


def test_the_demand_curve_is_per_year(bus_fit):
    curve = bus_fit.demand_curve("RC", [4, 8], actions="replace", draws=20)
    chain, probs, _ = chain_and_probs({**draw(bus_fit), "RC": 8})
    expected = 12 * np.linalg.matrix_power(chain, 2**16)[0] @ probs[:, 1]
    assert curve.draws.sel(draw=0, RC=8, action="replace") == pytest.approx(expected, rel=1e-5)
    assert list(curve.summary()) == ["mean", "2.5%", "97.5%"]
    assert curve.plot().axes[0].get_ylabel() == "times per bus and year"
