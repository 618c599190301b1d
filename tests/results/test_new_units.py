"""Whom results average over, and what they must not depend on."""

import runpy
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
import reference
import xarray as xr
from machines import TRUTH, Machine, fit_at
from scipy.special import logsumexp
from shops import GRANT, POOLED, SHOP, SIZES, Shop, plain_shop, positions, shops

import bayesddc as ddc

pytestmark = pytest.mark.filterwarnings("error::bayesddc.FitWarning")


def lives(comparison):
    return comparison.draws["periods_between"].sel(action="close", draw=0).to_numpy()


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
@pytest.mark.heavy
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


@pytest.mark.heavy
def test_a_tax_on_large_coal_plants_shortens_the_fleets_life(real_data):
    model = runpy.run_path(str(Path(__file__).parents[2] / "examples" / "coal_model.py"))["Coal"]()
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
