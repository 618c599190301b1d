import numpy as np
import pandas as pd
import pytensor.tensor as pt
import pytest
from marks import only_first
from scipy.special import softmax

import bayesddc as ddc
from bayesddc._compile.graphs import interpret
from bayesddc._estimation.density import Density
from bayesddc._likelihood.observe import observe
from bayesddc._statement.spec import spec_of
from bayesddc_models import Processor
from bayesddc_models.gordon2009 import _simulated, replacement_cycle


@pytest.fixture(scope="module")
def market(processors):
    return processors


@pytest.fixture(scope="module")
def predicted(market):
    return market.model.predict(market.truth, market.data)


@pytest.fixture(scope="module")
def short(market):
    data = market.model.simulate(market.truth, n_units=30, n_periods=30, random_seed=1)
    return data.assign(cost=data["price"] + np.random.default_rng(0).normal(0, 10, len(data)))


def test_mass_is_conserved_and_matches_simulated_consumers(market, predicted):
    mass, buys, shares = (
        predicted[n].to_numpy() for n in ("mass", "buy_probability", "product_share")
    )
    np.testing.assert_allclose(
        mass.sum(2), np.tile(market.truth["segment_share"], (138, 1)), rtol=1e-12
    )
    rng, n = np.random.default_rng(1), 200_000
    segment, owned = np.divmod(rng.choice(mass[0].size, n, p=mass[0].ravel()), mass.shape[2])
    sales, bought_at, spells = np.zeros((138, 4)), np.full(n, -1), []
    for t in range(138):
        if t % 45 == 0:
            counts = np.bincount(segment * mass.shape[2] + owned, minlength=mass[t].size)
            assert np.all(abs(counts - n * mass[t].ravel()) <= 5 * np.sqrt(n * mass[t].ravel()) + 2)
        buyers = np.flatnonzero(rng.random(n) < buys[t, segment, owned])
        product = (np.log(shares[t, segment[buyers]]) + rng.gumbel(size=(buyers.size, 4))).argmax(1)
        spells.append(t - 10 + 0 * buyers[(bought_at[buyers] == 10) & (segment[buyers] == 1)])
        owned[buyers], bought_at[buyers] = predicted["becomes"].to_numpy()[t, product], t
        sales[t] = np.bincount(product, minlength=4)
    expected = predicted["monthly_sales"].to_numpy() * n / 1e8
    assert np.mean((sales - expected) ** 2 / expected) == pytest.approx(1, abs=0.25)
    spells = np.concatenate(spells) / 12
    cycle = market.model.tabulate(predicted)["cycle_in_years"][10, 1]
    assert cycle == pytest.approx(spells.mean(), abs=4 * spells.std() / np.sqrt(spells.size))


@pytest.mark.parametrize(("adoption_only", "gamma"), [(False, 0.1), (True, 0.02)])
def test_choices_match_a_plain_solution_without_the_reductions(adoption_only, gamma):
    """One product at a steady price, with absolute qualities as the state."""
    rungs, alpha, brand, chance = np.arange(170), 2.5, -0.1, 0.3
    model = Processor(
        n_segments=1, products=[("A", "x")], usual_prices=[200], usual_lags=[0], growth=0.03,
        grid_covariance=[[1e-8]], n_lags=80, adoption_only=adoption_only,
    )  # fmt: skip
    p = {"quality": gamma, "price": alpha, "brand": brand, "initial_owners": 0.3, "initial_lag": 1}
    p |= {"var_intercept": 0, "var_slope": 0, "var_scale": 1e-4, "sales_noise": 0.1}
    p |= {"jump_odds": np.log(chance / (1 - chance)), "jump_size": 1e-7, "catch_up": 0}
    frontier = np.arange(40) * 3 // 10
    data = pd.DataFrame({"period": range(40), "quality": frontier / 10}).assign(
        firm="A", product="x", price=200, sales=10, market_size=1000
    )
    found = model.predict(p, data)

    flow = np.append(gamma * rungs / 10 + brand, 0)[:, None]  # the last row owns nothing
    value = np.zeros((rungs.size + 1, rungs.size))
    for _ in range(1500):
        keep = flow + 0.98 * ((1 - chance) * value + chance * value[:, np.minimum(rungs + 1, 169)])
        buy = keep[rungs, rungs] - 2 * alpha
        may = (np.arange(rungs.size + 1) == rungs.size) | (not adoption_only)
        buy = np.where(may[:, None], buy, -700)
        value = np.logaddexp(keep, buy)
    for t in (5, 39):
        expected = softmax([buy[:, frontier[t]], keep[:, frontier[t]]], axis=0)[0]
        at = found.isel(period=t, segment=0)
        assert at["buy_probability"][0] == pytest.approx(expected[-1], rel=0.01)
        assert at["buy_probability"][int(found["becomes"][0, 0])] == pytest.approx(
            expected[0], rel=0.01
        )


def test_the_example_behaves_like_the_papers_market(market, predicted):
    penetration = market.model.tabulate(predicted)["penetration"]
    assert penetration[[0, -1]].to_numpy() == pytest.approx([0.28, 0.74], abs=0.03)
    assert replacement_cycle(predicted) == pytest.approx(3.3, abs=0.15)


@pytest.mark.heavy
def test_consumers_expect_the_growth_that_the_ladder_gives(market):
    _, quality = _simulated.paths(
        market.model._expected, market.truth, 20_000, np.random.default_rng(0)
    )
    values = {name: pt.as_tensor(value) for name, value in market.truth.items()}
    rises, chances = market.model._expected._rises(values)
    assert rises @ interpret([], [chances])()[0] == pytest.approx(quality[-1].mean() / 2e4, 0.02)


@pytest.mark.heavy
def test_the_last_months_prices_do_not_decide_the_cycle(market, predicted):
    data = market.data.copy()
    data.loc[data["period"] == 137, "price"] *= 0.9
    sale = replacement_cycle(market.model.predict(market.truth, data))
    assert sale == pytest.approx(replacement_cycle(predicted), rel=0.02)


def test_tabulated_penetration_is_what_the_surveys_measure(market, predicted):
    monthly = market.model.tabulate(predicted)["penetration"]
    np.testing.assert_allclose(monthly[5::6], predicted["penetration"][:, 0])


def test_the_brand_premium_at_table_2(market):
    p = {"price": [1.803, 1.620], "brand": [[0.257, 2.084], [0.341, 2.568]], "beta": 0.98}
    premium = market.model.replace(price_unit=1).derived({k: np.array(v) for k, v in p.items()})
    assert premium["brand_premium"][0].round().ravel().tolist() == [51, 69]


@pytest.mark.parametrize(
    "settings",
    only_first(
        [
            {"instruments": ["cost"]},
            {"expectations": "joint", "grid_covariance": None, "taste_shock": True, "n_lags": 10},
            {"adoption_only": True, "n_segments": 1},
            {"series": ["households"]},
        ]
    ),
    ids=str,
)
@pytest.mark.heavy
def test_gradients_match_finite_differences(market, short, check_gradient, settings):
    at = dict(market.truth)
    if "n_segments" in settings:  # at the priors' centre, rounding swamps a finite difference
        own = ("quality", "price", "brand", "initial_owners", "initial_lag")
        at |= {name: at[name][:1] for name in own} | {"segment_share": [1.0]}
    check_gradient(market.model.replace(**settings), short, at)


@pytest.mark.heavy
def test_the_household_likelihood_is_the_product_of_monthly_choices(market):
    model = market.model.replace(series=["households"])
    data = model.simulate(market.truth, n_units=12, n_periods=60, random_seed=2)
    found, observations = model.predict(market.truth, data), observe(spec_of(model), data)
    mass, buys, shares = (found[n].to_numpy() for n in ("mass", "buy_probability", "product_share"))
    expected = []
    for _, home in data.dropna(subset="household").groupby("household"):
        first, item = home.iloc[0], 0
        if first["owns"] != "none":
            same = found["owned_firm"] == ["AMD", "Intel"].index(first["owns"])
            item = int(
                np.argmax(
                    (same & np.isclose(found["owned_quality"], first["owns_quality"])).to_numpy()
                )
            )
        chance, bought = mass[0, :, item].copy(), home.dropna(subset="buys").set_index("period")
        for t in range(60):
            if t in bought.index:
                j = model.products.index((bought["firm"][t], bought["buys"][t]))
                chance, item = (
                    chance * buys[t, :, item] * shares[t, :, j],
                    int(found["becomes"][t, j]),
                )
            else:
                chance *= 1 - buys[t, :, item]
        expected.append(np.log(chance.sum()))
    logs = interpret(observations._inputs, [observations.outcomes["households"].predicted])
    np.testing.assert_allclose(logs(*observations.complete(market.truth).values())[0], expected)


@pytest.mark.long
def test_prior_draws_that_cannot_be_solved_are_counted(market):
    model = market.model.replace(n_lags=8)
    with pytest.warns(ddc.FitWarning) as caught:
        sales = model.prior_predictive(market.data, draws=12, random_seed=1).simulated["sales"]
    unsolved, rough = (str(w.message) for w in caught if w.category is ddc.FitWarning)
    assert unsolved.startswith(f"{12 - sales.sizes['draw']} of 12 draws were left out")
    assert "beyond their grid" in rough


@pytest.mark.heavy
def test_a_fit_can_start_where_nearly_everyone_would_own(market):
    density = Density(market.model.replace(n_segments=1).build(market.data), compiled=False)
    logp, gradient = density(density.centre())
    assert np.isfinite([logp, *gradient]).all()


@pytest.mark.heavy
def test_table_2_is_estimated_in_two_steps(market):
    models = market.model.specifications()
    assert {model.default_transitions() for model in models.values()} == {"two-step"}
    model = models["without ownership"]
    for transitions, sampled in [(None, False), ("joint", True)]:
        built = model.build(market.data, transitions=transitions)
        assert ("var_slope" in [rv.name for rv in built.free_RVs]) == sampled
