"""Whom results average over, what they must not depend on, and the notes that they carry."""

import dataclasses
import html
import runpy
from pathlib import Path

import numpy as np
import pandas as pd
import pytensor.tensor as pt
import pytest
import reference
import xarray as xr
from machines import TRUTH, Machine, fit_at, machine_log_probs, normal
from scipy.special import logsumexp

import bayesddc as ddc
from bayesddc._api.fit import fitted_of
from bayesddc._results.attrition import Attrition

pytestmark = pytest.mark.filterwarnings("error::bayesddc.FitWarning")

AGES = 6
SIZES, PRICES = np.array([0.0, 1.0, 2.0]), np.array([-1.0, 1.0])
PRICE_CHAIN = np.array([[0.9, 0.1], [0.2, 0.8]])
SHOP = {"margin": 0.2, "scale": 0.4, "wear": 0.1}
GRANT = {"grant": {"margin": lambda margin: margin + 0.1}}


class Shop(ddc.Model):
    """It has a size for good, and faces a price. Both are in any order and any units."""

    beta = 0.9
    size_order: tuple = (0, 1, 2)
    price_order: tuple = (0, 1)
    units: float = 1.0
    exits: bool = True

    def states(self):
        sizes, prices = SIZES[list(self.size_order)], PRICES[list(self.price_order)]
        return {"age": np.arange(AGES), "size": sizes * self.units, "price": prices * self.units}

    def actions(self, s):
        close = ddc.Action(terminal=True) if self.exits else ddc.Action(sets={"age": 0})
        return {"run": ddc.Action(), "close": close}

    def parameters(self):
        return {name: ddc.Parameter(normal()) for name in SHOP}

    def payoffs(self, p, s):
        traits = (p["scale"] * s["size"] + 0.3 * s["price"]) / self.units
        return {"run": p["margin"] + traits - p["wear"] * s["age"], "close": 0}

    def transitions(self, p):
        chain = PRICE_CHAIN[np.ix_(self.price_order, self.price_order)]
        return {"age": ddc.Ageing(), "price": ddc.Chain(chain)}


def plain_shop(margin, scale, wear):
    """Log choice probabilities, values and expected lives, by age, size and price."""
    age, size, price = np.meshgrid(np.arange(AGES), SIZES, PRICES, indexing="ij")
    run = (margin + scale * size + 0.3 * price - wear * age).ravel()
    ageing = np.eye(AGES)[np.minimum(np.arange(AGES) + 1, AGES - 1)]
    moves = np.kron(np.kron(ageing, np.eye(3)), PRICE_CHAIN)
    logs, value = reference.solve(np.c_[run, 0 * run], np.stack([moves, 0 * moves]), 0.9)
    life = np.linalg.solve(np.eye(run.size) - np.exp(logs[:, :1]) * moves, np.ones(run.size))
    return logs.reshape(*age.shape, 2), value.reshape(age.shape), life.reshape(age.shape)


def positions(rows):
    return rows["size"].to_numpy(int), (rows["price"].to_numpy() > 0) * 1


def shops(model, params, seed=0, n=60):
    """Simulated shops whose size, price and region go together, first seen at several ages."""
    rng = np.random.default_rng(seed)
    size = rng.choice(3, n, p=rng.dirichlet([4, 4, 4]))
    high = rng.random(n) < 0.2 + 0.3 * size
    start = {"age": rng.integers(3, size=n), "size": SIZES[size], "price": PRICES[high * 1]}
    if model.pool_by:
        start["region"] = np.where(size + rng.random(n) > 1.3, "south", "north")
    return model.simulate(params, n_units=n, n_periods=8, start=start, random_seed=seed)


def lives(comparison):
    return comparison.draws["periods_between"].sel(action="close", draw=0).to_numpy()


@pytest.fixture(scope="module")
def shop_fit():
    return fit_at(Shop(), shops(Shop(), SHOP), SHOP, draws=1)


POOLED = {**SHOP, "margin": [-0.3, 0.4], "margin_mean": 0.0, "margin_spread": 1.0}


@pytest.fixture(scope="module")
def pooled_fit():
    model = Shop(varying=["margin"], pool_by="region", pool_levels=["north", "south"])
    return fit_at(model, shops(model, POOLED), POOLED, draws=1)


def test_new_units_have_the_datas_traits_and_no_age(shop_fit):
    size, price = positions(shop_fit.data.groupby("unit").first())
    plain = [plain_shop(margin, 0.4, 0.1) for margin in (0.2, 0.3)]
    values, expected = (np.array([one[i][0, size, price].mean() for one in plain]) for i in (1, 2))
    found = shop_fit.compare_policies(GRANT, start="new")
    np.testing.assert_allclose(lives(found), expected, rtol=1e-6)
    np.testing.assert_allclose(found.draws["value"][0], values, rtol=1e-8)
    curve = shop_fit.demand_curve("margin", [0.2, 0.3], actions="close")
    np.testing.assert_allclose(1 / curve.draws[0, :, 0], expected, rtol=1e-6)
    (solution,) = shop_fit.solutions(GRANT["grant"])
    assert 1 / solution.long_run_rates[1].item() == pytest.approx(expected[1])
    for result in (found, found.paths, curve, solution):
        assert "age at 0; size and price as on the first rows of the data's 60" in result.notes[0]
        assert "Note: " in repr(result)


def test_new_unit_has_the_first_word(shop_fit):
    class Large(Shop):
        def new_unit(self):
            return {"size": np.array([1.0, 2.0]), "age": 1}

    price = positions(shop_fit.data.groupby("unit").first())[1]
    found = fit_at(Large(), shop_fit.data, SHOP, draws=1).compare_policies(GRANT)
    assert lives(found)[0] == pytest.approx(plain_shop(**SHOP)[2][1, 1:][:, price].mean())


def test_lives_are_averaged_over_groups_with_their_own_traits(pooled_fit):
    first = pooled_fit.data.groupby("unit").first()
    (size, price), south = positions(first), (first["region"] == "south").to_numpy()
    life = np.array([plain_shop(margin, 0.4, 0.1)[2][0] for margin in POOLED["margin"]])
    each = life[south * 1, size, price]
    assert lives(pooled_fit.compare_policies(GRANT))[0] == pytest.approx(each.mean())
    (solution,) = pooled_fit.solutions(group="south")
    assert 1 / solution.long_run_rates[1].item() == pytest.approx(each[south].mean())


def test_lives_are_averaged_over_types_given_each_history():
    model = Shop(varying=["margin"], n_types=2)
    params = {**SHOP, "margin": [-0.8, 0.4], "type_share": [0.3, 0.7]}
    data = shops(model, params)
    plain = [plain_shop(margin, 0.4, 0.1) for margin in params["margin"]]
    at = (data["age"], *positions(data), (data["action"] == "close") * 1)
    logs = pd.DataFrame(np.transpose([one[0][at] for one in plain])).groupby(data["unit"]).sum()
    joint = logs.to_numpy() + np.log(params["type_share"])
    member = np.exp(joint - logsumexp(joint, axis=1, keepdims=True))
    life = np.transpose([one[2][0][positions(data.groupby("unit").first())] for one in plain])
    found = fit_at(model, data, params, draws=1).compare_policies(GRANT)
    assert lives(found)[0] == pytest.approx((member * life).sum(1).mean())


@pytest.mark.parametrize("seed", range(4))
def test_results_ignore_the_order_of_grids_their_units_and_the_labels_of_types(seed):
    rng = np.random.default_rng(seed)
    params = {name: rng.normal(value, 0.2) for name, value in SHOP.items()}
    params |= {"margin": rng.normal(0, 0.5, 2), "type_share": rng.dirichlet([3, 3])}
    model = Shop(varying=["margin"], n_types=2, exits=bool(seed % 2))
    data, units = shops(model, params, seed), 10.0 ** rng.integers(-3, 6)
    order = tuple(np.roll([0, 1, 2], rng.integers(1, 3)).tolist())
    other = model.replace(size_order=order, price_order=(1, 0), units=units)
    scaled = data.assign(size=data["size"] * units, price=data["price"] * units)
    swapped = {**params, "margin": params["margin"][::-1], "type_share": params["type_share"][::-1]}
    fits = fit_at(model, data, params, draws=1), fit_at(other, scaled, swapped, draws=1)
    for start in ("new", "first"):
        xr.testing.assert_allclose(*(f.compare_policies(GRANT, start=start).draws for f in fits))
    xr.testing.assert_allclose(*(fit.demand_curve("wear", [0, 1]).draws for fit in fits))
    rates = (next(fit.solutions(group=k)).long_run_rates for k, fit in enumerate(fits))
    xr.testing.assert_allclose(*rates)
    by_size = (fit.posterior_predictive().rates("size", bins=2).observed for fit in fits)
    np.testing.assert_allclose(*by_size)


def test_solve_warns_only_where_the_start_decides():
    with pytest.warns(ddc.FitWarning, match=r"start of size and price, which new_unit\(\)"):
        _ = Shop().solve(SHOP).long_run_rates
    with pytest.warns(ddc.FitWarning, match="start of size, which"):  # the price forgets its own
        _ = Shop(exits=False).solve(SHOP).long_run_rates
    sizeless = Shop(exits=False).solve({**SHOP, "scale": 0})
    assert sizeless.long_run_rates.sum() == pytest.approx(1)
    with pytest.warns(ddc.FitWarning, match="start of size"):
        _ = sizeless.long_run_distribution
    assert Machine().solve(TRUTH).long_run_distribution.sum() == pytest.approx(1)


def test_simulate_starts_new_and_warns_of_a_trait_that_nobody_chose():
    options = {"n_units": 6, "n_periods": 3, "random_seed": 1}
    new = Machine().simulate(TRUTH, start="new", **options)
    assert new.equals(Machine().simulate(TRUTH, start={"wear": 0}, **options))
    for start in ("last", 3, [1, 2]):
        with pytest.raises(ddc.ModelError, match="start must be 'new', or values by state"):
            Machine().simulate(TRUTH, start=start)
    with pytest.warns(ddc.FitWarning, match="begins with size = 0.0, first on the grid"):
        Shop().simulate(SHOP, **options)


def test_simulated_groups_have_the_state_that_names_them():
    model = Shop(varying=["wear"], pool_by="size", pool_levels=SIZES.tolist())
    params = {"margin": -30, "scale": 30, "wear": [0, 0, 0]}
    data = model.simulate(params, n_units=9, n_periods=1, random_seed=1)
    assert list(data.loc[data["size"] != 1, "action"]) == ["close", "run"] * 3


def test_a_tax_on_large_coal_plants_shortens_the_fleets_life(real_data):
    model = runpy.run_path(str(Path(__file__).parents[1] / "examples" / "coal_model.py"))["Coal"]()
    panel = pd.read_csv(real_data / "eia860_coal_panel.csv").dropna(subset="prev_status")
    data = model.read(panel.query("unit != '10382_GEN1' or year <= 2013"))
    p = model.mle(data).params
    fit, tax = fit_at(model, data, p, draws=1), np.array([0, 0.2, 0.2])
    found = fit.compare_policies({"tax": {"margin": lambda margin: margin - tax}})

    idle, age = np.divmod(np.arange(182), 91)
    moves = np.zeros((3, 182, 182))
    for action in (0, 1):
        moves[action, np.arange(182), 91 * action + np.minimum(age + 1, 90)] = 1

    def life(margin):
        operate = margin - p["wear"] * age / 10 - p["restart"] * idle
        payoff = np.c_[operate, -p["upkeep"] - p["mothball"] * (1 - idle), 0 * age]
        chain = np.einsum("sa,ast->st", np.exp(reference.solve(payoff, moves, 0.9)[0]), moves)
        return np.linalg.solve(np.eye(182) - chain, np.ones(182))[[0, 91]]

    first = fit.observations.sort_values("period").groupby("unit").first()
    expected = [
        np.array([*map(life, margins)])[first["size"], first["was_idle"]].mean()
        for margins in (p["margin"], p["margin"] - tax)
    ]
    np.testing.assert_allclose(found.draws["periods_between"][0, :, 2], expected, rtol=1e-6)
    assert expected[1] < expected[0] - 5


# Units that leave the sample


def sampled(design, data, rng):
    n, unit, age = data["unit"].max() + 1, data["unit"], data["period"]
    period = age + (0 if design == "attrition" else rng.integers(8, size=n)[unit])
    kept = {
        "window": age < 4,
        "attrition": age < rng.geometric(0.2, n)[unit],
        "staggered": period < 9,
        "by size": age < 2 + 2 * data["size"],
        "missing rows": rng.random(len(data)) > 0.2,
    }
    kept["all"] = kept["window"] & kept["attrition"] & kept["staggered"]
    return data.assign(period=period)[kept[design]]


@pytest.mark.parametrize(
    "design", ["window", "attrition", "staggered", "all", "by size", "missing rows"]
)
def test_the_predictive_check_allows_for_units_that_leave_the_sample(design):
    truth = {"margin": 0.8, "scale": 0.4, "wear": 0.4}
    start = {"size": np.resize(SIZES, 6000)}
    whole = Shop().simulate(truth, n_units=6000, n_periods=30, start=start, random_seed=1)
    data = sampled(design, whole, np.random.default_rng(1))

    def z_scores(params):
        predictive = fit_at(Shop(), data, params, draws=40).posterior_predictive()
        simulated, observed = (
            counts["period"].sum("period").to_numpy()
            for counts in (predictive.simulated, predictive.observed)
        )
        share = simulated[:, 1] / simulated.sum(1)
        return (observed[1] / observed.sum() - share.mean()) / share.std()

    assert abs(z_scores(truth)) < 3
    assert abs(z_scores({**truth, "margin": 0.6})) > 5


def test_a_window_is_drawn_as_the_window():
    rng = np.random.default_rng(0)
    first, life = rng.integers(10, size=500), rng.geometric(0.15, 500)
    rows = [
        (unit, first[unit] + t, t + 1 == life[unit])
        for unit in range(500)
        for t in range(min(life[unit], 5, 12 - first[unit]))
    ]
    data = pd.DataFrame(rows, columns=["unit", "period", "exits"])
    drawn = Attrition(ddc.Panel(data), data["exits"].to_numpy(), {}).draw(rng)[1]
    np.testing.assert_array_equal(drawn, np.minimum(first + 4, 11))


# Rows whose likelihood is the same in every draw


class Forced(Machine):
    def actions(self, s):
        return {**super().actions(s), "keep": ddc.Action(available=s["wear"] < 3)}

    def payoffs(self, p, s):
        return {"keep": -p["slope"] * s["wear"], "renew": -p["cost"] * pt.minimum(s["wear"], 1)}


def test_loo_scores_rows_that_no_draw_bears_on():
    model = Forced(beta=0.0, priors={"p": TRUTH["p"], "slope": 0.4})
    data = model.simulate({"cost": 2.0}, n_units=10, n_periods=20, random_seed=1)
    cost = np.random.default_rng(1).normal(2, 0.1, (2, 200))
    posterior = xr.Dataset({"cost": (("chain", "draw"), cost)})
    posterior = posterior.assign_coords(chain=range(2), draw=range(200))
    fit = ddc.Fit(model, data, {"posterior": posterior}, {"random_seed": 0, "warnings": []})
    wear, sign = data["wear"].to_numpy(), np.where(data["action"] == "keep", 1, -1)
    gain = cost.reshape(-1, 1) * (wear > 0) - 0.4 * wear
    expected = np.where(wear < 3, -np.log(np.mean(1 + np.exp(-sign * gain), axis=0)), 0)
    assert {0, 1, 3} <= set(wear)

    comparison = ddc.compare({"one": fit, "same": fit})
    np.testing.assert_allclose(comparison.scores["one"], expected, atol=2e-3)
    assert (comparison.scores["one"][wear >= 3].abs() < 1e-12).all()
    assert (comparison.k_hat < 0.7).all(axis=None)
    assert not fit.loo().warning


# Scenarios


def test_a_change_can_be_given_by_group(pooled_fit):
    expected = pooled_fit.compare_policies(GRANT).draws
    by_label = {"south": 0.5, "north": -0.2}
    for margin in ([-0.2, 0.5], by_label, pd.Series(by_label)):
        found = pooled_fit.compare_policies({"grant": {"margin": margin}}).draws
        xr.testing.assert_allclose(found, expected)
    (solution,) = pooled_fit.solutions({"margin": by_label}, group="north")
    assert solution.params["margin"] == -0.2
    with pytest.raises(ddc.ModelError, match="margin_mean describes how units differ"):
        pooled_fit.compare_policies({"grant": {"margin_mean": 1}})


def test_labelled_changes_are_read_by_label(shop_fit):
    fit = fit_at(Machine(), Machine().simulate(TRUTH, n_units=5, random_seed=1), TRUTH, draws=1)
    expected = np.exp(machine_log_probs(0.4, 3.0, [0.5, 0.4, 0.1]))
    shift = pd.Series({2: -0.1, 1: 0.0, 0: 0.1})
    for change in ({2: 0.1, 1: 0.4, 0: 0.5}, lambda p: p + shift):
        (solution,) = fit.solutions({"p": change})
        np.testing.assert_allclose(solution.choice_probabilities, expected, atol=1e-8)
    backwards = pd.DataFrame(PRICE_CHAIN, PRICES, PRICES).iloc[::-1, ::-1]
    (solution,) = shop_fit.solutions({"price": backwards})
    np.testing.assert_allclose(solution.value, plain_shop(**SHOP)[1], atol=1e-8)


CAVEAT = "It rests on a normalisation."


class Careful(Machine):
    def parameters(self):
        found = super().parameters()
        found["cost"] = dataclasses.replace(found["cost"], caveat=CAVEAT)
        found["slope"] = dataclasses.replace(found["slope"], caveat="It is only a slope.")
        return {**found, "spare": ddc.Parameter(1.0)}

    def results(self, fit, draws):
        table = pd.DataFrame({"value": [next(fit.solutions({"slope": 1})).value[0].item()]})
        table.attrs["notes"] = ["A table's <own> note."]
        return {"Demand": fit.demand_curve("cost", [2, 3]), "Table": table}


@pytest.fixture(scope="module")
def careful_fit():
    return fit_at(Careful(), Careful().simulate(TRUTH, n_units=5, random_seed=1), TRUTH, draws=2)


@pytest.mark.parametrize(("name", "text"), [("cost", CAVEAT), ("spare", "spare has no effect")])
def test_a_caveat_or_an_idle_change_warns_once_and_stays_with_the_result(careful_fit, name, text):
    for call in (
        lambda: careful_fit.compare_policies({"a": {name: 1}, "b": {name: 2}}),
        lambda: careful_fit.demand_curve(name, [1, 2]),
        lambda: list(careful_fit.solutions({name: 1}))[-1],
    ):
        with pytest.warns(ddc.FitWarning, match=text) as caught:
            result = call()
        assert [warning.filename for warning in caught] == [__file__]
        assert sum(text in note for note in result.notes) == 1


def test_a_report_prints_notes_in_their_sections_and_does_not_warn(careful_fit, tmp_path):
    rng, posterior = np.random.default_rng(0), fitted_of(careful_fit).groups["posterior"]
    posterior = posterior.isel(chain=[0, 0], draw=[0] * 20)
    posterior = posterior.assign_coords(chain=range(2), draw=range(20))
    posterior["p"] = posterior["p"].copy(data=rng.dirichlet([40, 40, 20], (2, 20)))
    for name in ("slope", "cost"):
        posterior[name] = posterior[name] + rng.normal(0, 0.05, (2, 20))
    info = {**careful_fit.info, "versions": {}}
    fit = ddc.Fit(careful_fit.model, careful_fit.data, {"posterior": posterior}, info)
    page = fit.report(tmp_path / "report.html", scenarios={"a": {"spare": 2}}).read_text("utf-8")
    sections = dict(part.split("</h2>") for part in page.split("<h2>")[1:])
    assert CAVEAT in sections["Demand"]
    assert "<own>" not in page
    assert "A table's <own> note." in html.unescape(sections["Table"])
    assert "spare has no effect" in sections["Policy comparison"]
    assert "only a slope" in sections["Notes on the results below"]
    assert CAVEAT not in sections["Notes on the results below"]
    assert "5 units, run from their first rows" in sections["Predictive check"]


class Buyers(ddc.MarketModel):
    """Households wait for a low price, which they expect with some chance."""

    beta = 0.9

    def states(self):
        return {"price": [1.0, 2.0]}

    def actions(self, s):
        return {"wait": ddc.Action(), "buy": ddc.Action(terminal=True)}

    def parameters(self):
        return {
            "gain": ddc.Parameter(normal()),
            "low": ddc.Parameter(0.5, "unit"),
            "households": ddc.Parameter(100.0, caveat=CAVEAT),
            "noise": ddc.Parameter(0.2, "positive"),
        }

    def payoffs(self, p, s):
        return {"wait": 0, "buy": p["gain"] - s["price"]}

    def transitions(self, p):
        return {"price": pt.ones((2, 1)) * pt.stack([p["low"], 1 - p["low"]])}

    def prepare(self, table):
        return table.period, table.numbers("sales")

    def outcomes(self, p, market, value):
        (period, sales), rate = market, pt.exp(p["gain"] - 2 - value[1])
        mean, coords = p["households"] * rate * (1 - rate) ** period, {"period": period}
        return {"sales": ddc.Counts(mean, sales, coords, p["noise"]), "buyers": (mean, coords)}


def test_a_markets_scenarios_say_what_they_leave_unchanged():
    data = pd.DataFrame({"period": range(4), "sales": [9, 8, 7, 6]})
    fit = fit_at(Buyers(), data, {"gain": 0.0}, draws=2)
    assert "expectations" not in repr(fit.compare_policies({"a": {"gain": 1}}))
    text = "a change in low changes expectations and not the observed path"
    assert text in fit.compare_policies({"a": {"low": 0.9}}).paths("buyers").notes[1]
    assert text in next(fit.predictions({"low": 0.9})).attrs["notes"][0]
    with pytest.warns(ddc.FitWarning, match=f"{CAVEAT}$") as caught:
        list(fit.predictions({"households": 200}))
    assert len(caught) == 1
    with pytest.warns(ddc.FitWarning, match="noise has no effect"):
        assert "noise has no effect" in fit.compare_policies({"a": {"noise": 1}}).notes[-1]
