import numpy as np
import pandas as pd
import pytest
import reference
from scipy.special import logsumexp
from scipy.stats import gamma, lognorm, norm

import bayesddc as ddc
from bayesddc._compile.graphs import interpret
from bayesddc._estimation.log_likelihood import likelihoods
from bayesddc._likelihood.observe import observe
from bayesddc._statement.spec import spec_of
from bayesddc_models import CementKiln
from bayesddc_models.das1992 import allocate_output

PRICES = ["electricity_price", "fuel_price", "cement_price", "wage"]
TABLE_V = {"c": 33.5966, "ch": 0.4292, "cd": 0.0009, "cSV": 3.2018}


@pytest.fixture(scope="module")
def kilns():
    return CementKiln.example(random_seed=1)


def backward_induction(p, grids, capacity):
    """Values by age and price state, and log choice probabilities."""
    pe, pf, price, wage = (x.ravel() for x in np.meshgrid(*grids, indexing="ij"))
    chain = np.kron(np.kron(p["electricity_chain"], p["fuel_chain"]), p["cement_chain"])
    k, values, log_probs = capacity / 1e8, [np.zeros(pe.size)], []
    for age in range(80, -1, -1):
        cost = p["alpha"] * price + p["AVLI"] * wage + p["AVEI"] * pe
        cost = cost + (1 + p["delta"]) ** age * p["AVFI0"] * pf
        idle = -p["ch"] * k - p["cd"] * age + p.get("beta", 0.9) * chain @ values[0]
        v = np.column_stack([idle + p["c"] * (price - cost) * k, idle, np.full(pe.size, p["cSV"])])
        values.insert(0, logsumexp(v, axis=1))
        log_probs.insert(0, v - values[0][:, None])
    return np.array(values[:-1]), np.array(log_probs)


def test_values_match_backward_induction(kilns):
    solution = kilns.model.solve(kilns.truth)
    for i, capacity in enumerate(kilns.model.capacities):
        value, log_probs = backward_induction(kilns.truth, kilns.model.grids, capacity)
        np.testing.assert_allclose(solution.value[i].to_numpy().reshape(81, 144), value, rtol=1e-11)
        found = solution.choice_probabilities[i].to_numpy().reshape(81, 144, 3)
        np.testing.assert_allclose(found, np.exp(log_probs), atol=1e-11)


def test_the_likelihood_and_its_gradient_match_backward_induction(kilns):
    model, data = kilns.model, kilns.data.query("capacity == 160_000")
    cell = np.ravel_multi_index(
        [np.searchsorted(grid, data[name]) for name, grid in zip(PRICES, model.grids, strict=True)],
        (4, 4, 3, 3),
    )
    action = data["action"].map(["operate", "idle", "retire"].index)

    def expected(name, value):
        log_probs = backward_induction({**kilns.truth, name: value}, model.grids, 160_000)[1]
        return log_probs[data["age"], cell, action].sum()

    values = spec_of(model).values(kilns.truth)
    total, gradients = likelihoods(observe(spec_of(model), data))[1](values)
    assert total == pytest.approx(expected("beta", 0.9), rel=1e-11)
    for name in [
        "alpha",
        "AVLI",
        "AVFI0",
        "delta",
        "AVEI",
        "c",
        "ch",
        "cd",
        "cSV",
        "beta",
        "fuel_chain",
    ]:
        slope = reference.finite_difference(
            lambda x, name=name: expected(name, x), values[name], 1e-5
        )
        np.testing.assert_allclose(gradients[name], slope, rtol=1e-5, atol=1e-6)


@pytest.mark.parametrize(
    ("name", "price", "operate", "idle"),
    [
        ("cement_price", 6.25, 39.4, 51.7), ("cement_price", 35, 61.8, 33.8),
        ("fuel_price", 0.25, 52.8, 42), ("fuel_price", 2.3, 28.2, 55),
        ("electricity_price", 1.27, 51, 43.4), ("electricity_price", 12.14, 44, 48),
    ],
)  # fmt: skip
def test_the_ratios_of_section_5(name, price, operate, idle):
    model = CementKiln(capacities=[186_000])
    tables = {"alpha": 0.4965, "AVEI": 0.3667, "AVFI0": 5.0832, "delta": 0.0087, "AVLI": 0.5744}
    tables |= TABLE_V
    means = dict(zip(PRICES, [4.18, 0.54, 18.62, 4.04], strict=True))
    kiln = pd.DataFrame([{**means, name: price, "capacity": 186_000, "age": 32}])
    probs = model.solve({**model.prior_centre(), **tables}).probabilities(kiln).iloc[0]
    ratio = probs["operate"] / (probs["operate"] + probs["idle"])
    assert ratio == pytest.approx(operate / (operate + idle), abs=0.015)


def test_prices_count_once_for_each_market_and_inputs_once_for_each_plant(kilns):
    data, truth = kilns.data, kilns.truth
    built = CementKiln().build(data)
    moves = data.groupby("market")["period"].nunique().sum() - data["market"].nunique()
    assert built["fuel_price_transitions_counts"].get_value().sum() == moves
    expected = 0
    for _, plant in data[data["output"] > 0].groupby(["plant", "period"]):
        fuel = plant["output"] @ (truth["AVFI0"] * (1 + truth["delta"]) ** plant["age"])
        expected += norm.logpdf(np.log(plant["fuel_use"].iloc[0] / fuel), 0, 0.15)
    names = ["AVFI0", "delta", "fuel_use_noise"]
    logp = built.logp([built["fuel_use"]], jacobian=False)
    found = interpret([built.rvs_to_values[built[name]] for name in names], [logp])
    assert found(np.log(truth["AVFI0"]), truth["delta"], np.log(0.15))[0] == pytest.approx(expected)


def test_without_plant_data_table_iv_gives_the_priors(kilns):
    model = observe(
        spec_of(CementKiln()), kilns.data.drop(columns=["fuel_use", "electricity_use"])
    ).spec.model
    assert model.parameters()["AVFI0"].prior == ddc.Prior("Gamma", mu=5.0832, sigma=0.4657)
    assert "fuel_use_noise" not in model.parameters()


def test_grids_come_from_the_prices(kilns):
    noise = np.random.default_rng(0).uniform(0.99, 1.01, (16, 9))
    data = kilns.data.assign(
        fuel_price=lambda d: 10 * d["fuel_price"] * noise[d["market"], d["period"] - 1972]
    )
    np.testing.assert_allclose(
        observe(spec_of(CementKiln()), data).spec.model.grids[1], [3, 4.5, 6.5, 9], rtol=0.005
    )


@pytest.mark.parametrize(
    ("total", "output", "actions"),
    [
        (20, [0, 0, 0, 20], "iiii"),
        (160, [0, 60, 0, 100], "ioio"),
        (250, [0, 75, 75, 100], "iooo"),
        (330, [30, 100, 100, 100], "oooo"),
    ],
)
def test_output_goes_to_the_youngest_kilns(total, output, actions):
    plant = pd.DataFrame({"unit": [3, 1, 2, 0], "age": [40, 20, 20, 5]}).assign(
        period=1972, plant="A", capacity=100, plant_output=total, retired=0
    )
    found = allocate_output(plant)
    assert found["output"].tolist() == output
    assert "".join(found["action"].str[0]) == actions
    assert allocate_output(plant.assign(retired=[1, 0, 0, 0]))["action"][0] == "retire"


@pytest.mark.parametrize(
    ("column", "value", "message"),
    [
        ("action", "retire", "year 1974: this row comes after 'retire' in year 1973"),
        ("age", 81, "year 1973: age 81 is past the horizon"),
        ("capacity", 123_000, "year 1973: capacity changes from .* to 123,000"),
        ("wage", -1, "year 1973: wage must be positive"),
    ],
)
def test_bad_rows_name_the_kiln_and_the_year(kilns, column, value, message):
    data = kilns.data.copy()
    unit = data.groupby("unit").size().idxmax()
    data.loc[(data["unit"] == unit) & (data["period"] == 1973), column] = value
    with pytest.raises(ddc.DataError, match=f"Kiln {unit}, {message}"):
        CementKiln().check(data)


def default_prior(name):
    prior = CementKiln().parameters()[name].prior
    families = {
        "Gamma": lambda alpha, beta: gamma(alpha, scale=1 / beta),
        "LogNormal": lambda mu, sigma: lognorm(sigma, scale=np.exp(mu)),
        "Normal": lambda mu, sigma: norm(mu, sigma),
    }
    return families[prior.distribution](**prior.arguments)


@pytest.mark.parametrize("name", TABLE_V)
def test_the_default_priors_cover_table_v_and_the_example(kilns, name):
    low, high = default_prior(name).interval(0.95)
    assert low < TABLE_V[name] < high
    assert low < kilns.truth[name] < high


@pytest.mark.heavy
def test_data_made_at_table_v_has_its_holding_cost_inside_the_interval(kilns):
    """By quadrature over ch at the prior's quantiles, with the other parameters known."""
    truth, grids = kilns.truth | TABLE_V, kilns.model.grids
    first = kilns.data.groupby("unit").first()
    start = {name: first[name].to_numpy() for name in ["market", "age", *PRICES]}
    data = kilns.model.simulate(
        truth, n_units=150, n_periods=9, start=start | {"capacity": 160_000}, random_seed=1
    )
    places = [np.searchsorted(grid, data[name]) for name, grid in zip(PRICES, grids, strict=True)]
    action = data["action"].map(["operate", "idle", "retire"].index)
    rows = data["age"], np.ravel_multi_index(places, (4, 4, 3, 3)), action
    ch = default_prior("ch").ppf((np.arange(100) + 0.5) / 100)
    logs = np.array(
        [backward_induction(truth | {"ch": x}, grids, 160_000)[1][rows].sum() for x in ch]
    )
    assert 0.025 < np.exp(logs - logsumexp(logs))[ch / truth["c"] < 0.0128].sum() < 0.975


def test_format_1_priors_are_given_only_where_the_default_still_stands():
    class Own(CementKiln):
        def parameters(self):
            own = ddc.Parameter(ddc.Prior("LogNormal", mu=0, sigma=1), "positive")
            return {**super().parameters(), "ch": own}

    cd = {"cd": ddc.Prior("Gamma", alpha=2, beta=100)}
    assert CementKiln().priors_in_format_1() == {
        "ch": ddc.Prior("Gamma", alpha=2, beta=0.008),
        **cd,
    }
    assert Own().priors_in_format_1() == cd
