"""Timed scenarios in a user's own market, against a plain recursion."""

from pathlib import Path

import numpy as np
import pandas as pd
import pytensor.tensor as pt
import pytest
import xarray as xr
from machines import fit_at, normal
from numpy.testing import assert_allclose

import bayesddc as ddc
from bayesddc._api.market_fit import as_fit
from bayesddc._cli import main
from bayesddc._estimation.fitted import Fitted
from bayesddc._statement.spec import spec_of

N, PRICE = 12, 100.0
DATA = pd.DataFrame({"period": range(N), "sales": 50})
SCHEME = ddc.Scenario({"price": 80}, start=4, periods=3, announced=True)


class Released(ddc.MarketModel):
    """1,000 households each wait, or adopt for good."""

    beta = 0.9

    def states(self):
        return {"waiting": [1]}

    def actions(self, s):
        return {"wait": ddc.Action(), "adopt": ddc.Action(terminal=True)}

    def parameters(self):
        return {"gain": ddc.Parameter(normal()), "price": ddc.Parameter(PRICE, "positive")}

    def payoffs(self, p, s):
        return {"wait": 0, "adopt": p["gain"] - 0.02 * p["price"]}

    def transitions(self, p):
        return {}

    def prepare(self, table):
        return table.period, table.numbers("sales")

    def choose(self, p, value):
        adopt, wait = p["gain"] - 0.02 * p["price"], p["beta"] * value[0]
        return pt.sigmoid(adopt - wait), pt.logaddexp(adopt, wait)

    def outcomes(self, p, market, value):
        rate, worth, price = (x * np.ones(N) for x in (*self.choose(p, value), p["price"]))
        waiting = ddc.move_mass([[1000.0]], rate[:, None, None], 0)[:-1, 0, 0]
        found = {"bought": waiting * rate, "rate": rate, "worth": worth, "paid": price}
        when = {"period": market[0]}
        sales = ddc.Counts(found["bought"], market[1], when, 0.2)
        return {name: (x, when) for name, x in found.items()} | {"sales": sales}


def accounts(p, market, usual, changed):
    gain = usual["bought"] / usual["rate"] * (changed["worth"] - usual["worth"])
    return ddc.ScenarioAccounts(
        gain.expand_dims(town=["A"], axis=1),
        changed["bought"] - usual["bought"],
        changed["bought"] * (usual["paid"] - changed["paid"]),
    )


class Timed(Released):
    by_period: tuple = ("rate", "worth", "paid")

    def scenario_rules(self):
        return ddc.ScenarioRules(self.by_period, accounts=accounts, prices=["price"])


class Present(Timed):
    """Its outcomes take `value` for this period's, which is right only if nothing changes."""

    def choose(self, p, value):
        return pt.exp(p["gain"] - 0.02 * p["price"] - value[0]), value[0]


def plain(gain, prices):
    """Sales by period, and the first period's value. The last price lasts."""
    value, rates = 0, []
    for price in [prices[-1]] * 400 + prices[::-1]:
        value = np.logaddexp(gain - 0.02 * price, 0.9 * value)
        rates.insert(0, np.exp(gain - 0.02 * price - value))
    rates = np.array(rates[:N])
    return 1000 * rates * np.cumprod(np.r_[1, 1 - rates[:-1]]), value


def fit_of(model):
    return fit_at(model, DATA, {"gain": 0.0}, draws=1)


def test_surplus_is_paired_over_draws_and_takes_money():
    gains, prices = [-1.0, 0.0, 0.5], [PRICE] * 4 + [80] * 3 + [PRICE]
    posterior = xr.Dataset({"gain": (("chain", "draw"), [gains])}, {"chain": [0], "draw": range(3)})
    fit = as_fit(Fitted(spec_of(Timed()), DATA, {"posterior": posterior}, {"random_seed": 0}))
    found = fit.compare_policies({"a": SCHEME}, money=lambda p: 50 + p["gain"])
    assert_allclose(found.draws["bought"][:, 1], [plain(gain, prices)[0] for gain in gains])
    surplus = [1000 * (50 + g) * (plain(g, prices)[1] - plain(g, [PRICE])[1]) for g in gains]
    expected = [np.mean(surplus), *np.quantile(surplus, [0.5, 0.1, 0.9])]
    assert_allclose(found.effects(0.8).loc["a", "surplus", "all"], expected)
    with pytest.raises(ddc.ModelError, match="money must be a positive number"):
        fit.compare_policies({"a": SCHEME}, money=lambda p: p["gain"])


def test_without_money_surplus_is_in_payoffs_and_nobody_need_pay():
    shock = ddc.Scenario({"price": 80}, periods=2, outlay={}).then({"price": 90}, periods=1)
    table = fit_of(Timed()).compare_policies({"a": shock}).effects()
    sales, value = plain(0, [80, 80, 90, PRICE])
    means = table["mean"]["a"][:, "all"]
    assert means["surplus in payoffs"] == pytest.approx(1000 * (value - plain(0, [PRICE])[1]))
    assert means["outlay"] == pytest.approx(0.9**2 * 10 * sales[2])
    assert "For currency, give money" in table.attrs["notes"][0]


def test_the_myopic_have_spending_but_no_present_values():
    table = fit_of(Timed(beta=0)).compare_policies({"a": SCHEME}, money=50).effects()
    rate, cheap = 1 / (1 + np.exp([2, 1.6]))
    spending = 20 * 1000 * (1 - rate) ** 4 * (1 - (1 - cheap) ** 3)
    assert table["mean"].iloc[3:].tolist() == pytest.approx([spending])
    assert "no present values" in table.attrs["notes"][0]


def test_a_released_model_takes_lasting_changes_and_names_the_hook_for_others():
    fit = fit_of(Released())
    found = fit.compare_policies({"dict": {"price": 80}, "same": ddc.Scenario({"price": 80})})
    assert_allclose(found.draws["bought"][0, 1:], [plain(0, [80])[0]] * 2)
    for refused in (
        lambda: fit.predictions(SCHEME),
        lambda: fit.compare_policies({"a": {"price": 80}}, money=50),
        found.effects,
    ):
        with pytest.raises(ddc.ModelError, match=r"scenario_rules\(\)"):
            refused()


@pytest.mark.parametrize(
    ("model", "message"),
    [
        (Timed(by_period=("rate", "paid")), "value reaches worth other than through"),
        (Timed(by_period=("bought", "rate", "worth")), "bought depends on earlier periods"),
        (Timed(by_period=("rate", "sales")), "must name outcomes that are"),
        (Timed(by_period=("rate", "worth")), "price can only change for good"),
        (Present(), "only as the next period's"),
    ],
)
def test_rules_that_would_give_wrong_numbers_are_refused(model, message):
    with pytest.raises(ddc.ModelError, match=message):
        fit_of(model).compare_policies({"a": SCHEME})


FITS = Path(__file__).parents[1] / "fits"
RUN = """
[scenarios.sale]
price_factor = {times = 0.9}
start = 6
periods = 3
announced = true

[policies]
draws = 2
"""


def command(name, fit, text, folder):
    (folder / "run.toml").write_text(text)
    out = folder / "report.html" if name == "report" else folder
    arguments = [FITS / fit, "--config", folder / "run.toml", "--out", out]
    return main([name, *map(str, arguments)])


@pytest.mark.heavy
def test_the_policies_command_writes_a_markets_effects(tmp_path, capsys):
    paid = '[scenarios.grant]\nsubsidy = {"AMD frontier" = 20}'
    assert command("policies", "gordon2009-pymc6.nc", paid, tmp_path) != 0
    assert "change price_factor" in capsys.readouterr().err
    assert command("policies", "gordon2009-pymc6.nc", RUN, tmp_path) == 0
    means = pd.read_csv(tmp_path / "effects.csv", index_col=[0, 1, 2])["mean"]["sale"][:, "all"]
    assert means["additional purchases by its start"] < 0 < means["surplus"]
    assert "all households" in capsys.readouterr().out


@pytest.mark.slow
@pytest.mark.usefixtures("short_reports")
@pytest.mark.parametrize("fit", ["gordon2009-pymc6.nc", "lorincz2005-pymc6.nc"])
def test_a_markets_report_takes_a_timed_scenario(fit, tmp_path):
    assert command("report", fit, RUN + "money = 40", tmp_path) == 0
    page = (tmp_path / "report.html").read_text("utf-8")
    assert "Policy comparison: what it adds and costs" in page
    assert "additional purchases by its start" in page
