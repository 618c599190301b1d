"""`policies` and `forecast` on a saved fit, against the same calls in Python."""

import numpy as np
import pandas as pd
import pytest
from machines import TRUTH, Machine, fit_at

import bayesddc as ddc
from bayesddc._cli.config import Config
from bayesddc._cli.parser import main
from bayesddc._cli.policy_tables import scenarios_in
from bayesddc._statement.spec import spec_of

CONFIG = """
[policies]
money = "900/RC"
horizon = 4
draws = 3
[scenarios."=grant"]
subsidy = {replace = 100}
start = 1
periods = 2
announced = true
[[scenarios."=grant".then]]
periods = 1
RC = {times = 1.5}
"""
GRANT = ddc.Scenario(subsidy={"replace": 100}, start=1, periods=2, announced=True).then(
    {"RC": lambda rc: 1.5 * rc}, periods=1
)
OPTIONS = {"money": lambda p: 900 / p["RC"], "draws": 3}


@pytest.fixture
def saved(bus, tmp_path):
    fit = fit_at(bus.model, bus.data, bus.truth)
    (tmp_path / "run.toml").write_text(CONFIG)
    return fit, [str(fit.save(tmp_path / "fit.nc")), "--config", str(tmp_path / "run.toml")]


@pytest.mark.heavy
def test_policies_and_forecasts_from_a_saved_fit(saved, tmp_path, capsys):
    fit, arguments = saved
    assert main(["policies", *arguments, "--horizon", "9"]) == 0
    expected = fit.compare_policies({"a": GRANT}, horizon=9, **OPTIONS).effects()
    table = pd.read_csv(tmp_path / "effects.csv")
    np.testing.assert_allclose(table["mean"], expected["mean"])
    assert set(table["scenario"]) == {"'=grant"}
    assert main(["forecast", *arguments, "--scenario", "=grant"]) == 0
    forecast = fit.forecast(4, GRANT, **OPTIONS)
    for name, own in [("units", forecast.by_unit()), ("forecast", forecast.by_period())]:
        np.testing.assert_allclose(pd.read_csv(tmp_path / f"{name}.csv")[list(own)], own)
    assert (tmp_path / "policies.png").stat().st_size > 10_000
    assert main(["policies", *arguments]) == 1
    assert main(["forecast", *arguments, "--scenario", "loan", "--overwrite"]) == 1
    assert "Unknown scenario 'loan'" in capsys.readouterr().err


class Taxed(Machine):
    def parameters(self):
        return {**super().parameters(), "tax": ddc.Parameter(0)}


def test_a_parameter_keeps_a_name_that_scenarios_also_use():
    tables = {"own": {"tax": 2}, "both": {"changes": {"tax": 2}, "tax": {"keep": TRUTH["cost"]}}}
    own, both = (
        x.phases[0] for x in scenarios_in(Config(scenarios=tables), spec_of(Taxed())).values()
    )
    assert (own.changes, own.tax) == ({"tax": 2}, {})
    assert (both.changes, both.tax) == ({"tax": 2}, {"keep": 3.0})
