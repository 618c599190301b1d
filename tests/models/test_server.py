import numpy as np
import pandas as pd
import pytensor.tensor as pt
import pytest
from marks import only_first
from scipy.special import logsumexp, softmax
from scipy.stats import multivariate_normal, norm

import bayesddc as ddc
from bayesddc._compile.graphs import interpret
from bayesddc._estimation.density import Density
from bayesddc._likelihood.observe import observe
from bayesddc._solver.matrices import to_array
from bayesddc._statement.prior_model import prior_model
from bayesddc._statement.spec import spec_of
from bayesddc_models import Server
from bayesddc_models.lorincz2005 import _inclusive, published_inclusive_values, within_logit


@pytest.mark.parametrize("firm_effects", [False, True])
@pytest.mark.parametrize("built", [False, True])
def test_step_1_agrees_with_linearmodels(real_data, built, firm_effects):
    from linearmodels.iv import IV2SLS

    own = ["hpwt", "air", "mpd", "space"]
    for _, cars in pd.read_csv(real_data / "blp_products.csv").groupby("region"):
        year = cars["market_ids"]
        instruments = cars[[f"demand_instruments{i}" for i in range(3)]]
        if built:
            counted = cars[own].assign(one=1.0)
            instruments = (
                counted.groupby([year, cars["firm_ids"]]).transform("sum") - counted
            ).add_prefix("z")
        y = np.log(cars["shares"] / cars["shares"].groupby(year).transform("sum"))
        exogenous = pd.concat([cars[own], pd.get_dummies(year.astype(str), dtype=float)], axis=1)
        years = exogenous.columns[4:]
        if firm_effects:
            firms = pd.get_dummies(cars["firm_ids"], prefix="firm", drop_first=True, dtype=float)
            exogenous = exogenous.join(firms)
        theirs = IV2SLS(y, exogenous, cars["prices"], instruments).fit(
            cov_type="unadjusted", debiased=True
        )
        ours = within_logit(
            cars["shares"], cars["prices"], cars[own], year, firm=cars["firm_ids"],
            instruments=None if built else instruments, firm_effects=firm_effects,
        )  # fmt: skip
        slopes = ["prices", *own]
        np.testing.assert_allclose(ours.coefficients, theirs.params[slopes], rtol=1e-6)
        np.testing.assert_allclose(ours.covariance, theirs.cov.loc[slopes, slopes], rtol=1e-5)
        np.testing.assert_allclose(ours.inclusive_values, -theirs.params[years], rtol=1e-6)
        np.testing.assert_allclose(
            ours.inclusive_covariance, theirs.cov.loc[years, years], rtol=1e-5
        )


def test_the_reduced_model_equals_a_product_level_nested_logit():
    rng, q, beta = np.random.default_rng(0), 0.05, 0.9
    model = Server(beta=beta, formats=["a", "b"], n_points=3, propagate=False)
    p = {**model.prior_centre(), "q": q, "var_scale": [0.6, 0.8], "var_spillover": 0.3}
    p |= {"nesting": rng.uniform(0.3, 0.9, (2, 2)), "constant": rng.normal(-1, 1, (2, 2))}
    p["map"] = np.array([[[0.3, 0.2, 0, 0]], [[-0.2, 0.1, 0, 0]]])
    solution = model.solve(p)
    chain = to_array(
        spec_of(model).statement.blocks[1].matrix, solution._policy.entries[1]
    ).toarray()
    aggregate = np.array(np.meshgrid(*[[-1.6, 0, 1.6]] * 2, indexing="ij")).reshape(2, 9, 1)
    contrast = p["map"][:, :, :1] + p["map"][:, :, 1:2] * aggregate.clip(-1, 1)
    inclusive = aggregate + contrast * np.array([1, -1]) / np.sqrt(2)
    # Three products in each format, with utilities that have those inclusive values.
    within = np.log(rng.dirichlet(np.ones(3), (2, 9, 2)))
    nesting = p["nesting"][:, None, :, None]
    products = p["constant"][:, None, :, None] + nesting * (inclusive[..., None] + within)

    value = np.zeros((3, 9))
    for _ in range(400):
        future = beta * value @ chain.T
        holding = ((1 - q) * future[1:] + q * future[0]).T
        scaled = (products + holding[..., None]) / nesting
        nests = nesting[..., 0] * logsumexp(scaled, axis=3)
        choices = np.column_stack([future[0], nests[0]])
        value = np.vstack([logsumexp(choices, axis=1), np.logaddexp(holding, nests[1]).T])
    probs = solution.choice_probabilities.to_numpy().reshape(3, 9, 4)
    each = softmax(choices, axis=1)[:, 1:, None] * softmax(scaled[0], axis=2)
    np.testing.assert_allclose(probs[0, :, 1:3, None] * np.exp(within[0]), each, rtol=1e-9)
    np.testing.assert_allclose(probs[1:, :, 3], np.exp(nests[1].T - value[1:]), rtol=1e-9)


def test_probabilities_at_grid_points_are_the_solutions(servers):
    p = {**servers.truth, "aggregate": 0 * servers.truth["aggregate"] + [0.8, -1.6]}
    model = observe(spec_of(servers.model), servers.data).spec.model
    found = model.predict(p, servers.data).isel(period=-1, region=0)
    probs = model.solve(p).choice_probabilities[:, 5, 2]
    np.testing.assert_allclose(found["new_probability"], probs[0, 1:6])
    np.testing.assert_allclose(found["upgrade_probability"], probs[1:, 6])


def test_installed_bases_follow_the_recursion(servers):
    found = servers.model.predict(servers.truth, servers.data).sel(region="Japan")
    new = servers.data.query("sale == 'new' and region == 'Japan'")
    sold = new.pivot_table("units", "period", "format", "sum", fill_value=0)
    shares = sold.sum().mask(sold.iloc[0] == 0, 0)
    base = expected = (600_000 * shares / shares.sum()).to_numpy()
    for t, own in enumerate(sold.to_numpy()):
        base, expected = 0.9825 * base, 0.9825 * expected
        np.testing.assert_allclose(found["owners"][t], base)
        np.testing.assert_allclose(found["expected_owners"][t], expected)
        base = base + own
        expected = expected + (4e6 - expected.sum()) * found["new_probability"][t].to_numpy()


def test_step_1_undoes_the_endogeneity_of_prices(servers):
    def error(model):
        logits = observe(spec_of(model), servers.data).market[0].logits.values()
        return np.mean([(x.coefficients[0] + 0.5) / np.sqrt(x.covariance[0, 0]) for x in logits])

    assert abs(error(servers.model)) < 3 / np.sqrt(10)
    assert error(servers.model.replace(firm_effects=False)) > 3


@pytest.mark.heavy
def test_a_format_without_upgrades_has_no_option_of_them(servers):
    data = servers.data.query("format != 'Unix' or sale == 'new'")
    keen = servers.truth["constant"] + 5 * np.outer([0, 1], np.eye(5)[4])
    usual, changed = (
        servers.model.predict({**servers.truth, "constant": x}, data)["new_probability"]
        for x in (servers.truth["constant"], keen)
    )
    np.testing.assert_allclose(usual, changed)


def test_optimal_stopping_and_flows_match_value_iteration():
    q, beta, flow, constant = 0.1, 0.9, np.array([0.3, -0.1]), np.array([-2.0, -1.0])
    model = Server(specification="stopping", beta=beta, formats=["a", "b"], propagate=False)
    p = {**model.prior_centre(), "q": q, "flow": flow, "constant": [constant, [3, 3]]}
    found = model.solve({**p, "nesting": np.full((2, 2), 1e-12)}).choice_probabilities
    waiting, owning = 0, np.zeros(2)
    for _ in range(400):
        holding = beta * ((1 - q) * owning + q * waiting)
        choices = np.append(beta * waiting, constant + holding)
        waiting, owning = logsumexp(choices), flow + holding
    np.testing.assert_allclose(found[0, 4, 4], softmax(choices), rtol=1e-8)


CASES = {
    "priors on q, beta and the base": (
        {
            "beta": ddc.Prior("Beta", alpha=97, beta=3),
            "priors": {
                "q": ddc.Prior("Beta", alpha=4, beta=200),
                "initial_base": ddc.Prior("LogNormal", mu=13.3, sigma=0.1),
            },
        },
        "units >= 0",
    ),
    "a quarter without sales": (
        {"specification": "stopping"},
        "period != '1999Q2' or format != 'Unix'",
    ),
    "a format without upgrades": ({}, "format != 'Unix' or sale == 'new'"),
    "no upgrades": ({"specification": "static", "propagate": False}, "sale == 'new'"),
}


@pytest.mark.parametrize("case", only_first(CASES))
@pytest.mark.heavy
def test_gradients_match_finite_differences(servers, check_gradient, case):
    settings, rows = CASES[case]
    data = servers.data.query(rows).copy()
    data.loc[(data["period"] == "2000Q1") & (data["format"] == "Other"), "units"] = 0
    check_gradient(Server(**settings), data, None if case == "no upgrades" else servers.truth)


@pytest.mark.heavy
def test_the_published_dummies_start_at_step_2(check_gradient):
    data = published_inclusive_values()
    assert Server().check(data)["Linux, new"] == "13 inclusive values"
    assert "nesting" not in Server().build(data).named_vars
    check_gradient(Server(), data)


@pytest.mark.parametrize("size", [1, 2])
@pytest.mark.heavy
def test_the_slopes_coordinates_leave_its_prior_as_it_is(size):
    slope = Server(sales=["new", "upgrade"][:size]).parameters()["var_slope"]
    model, _ = prior_model({"var_slope": slope})
    density = Density(model, compiled=False)

    def plain(x):
        return density.constrained(x[None, None])["var_slope"].to_numpy().ravel()

    for x in np.random.default_rng(0).normal(0, 1.5, (3, size**2)):  # explosive ones too
        jacobian = [(plain(x + h) - plain(x - h)) / 2e-6 for h in 1e-6 * np.eye(x.size)]
        expected = norm.logpdf(plain(x), 0.6 * np.eye(size).ravel(), 0.3).sum()
        assert density(x)[0] == pytest.approx(expected + np.linalg.slogdet(jacobian)[1], abs=1e-6)
        np.testing.assert_allclose(density.unconstrained(density.constrained(x[None, None]))[0], x)


def test_an_error_in_a_series_scale_is_integrated_out():
    rng = np.random.default_rng(0)
    mean, observed, variance = rng.normal(size=6), rng.normal(size=6), rng.uniform(0.5, 1, 6)
    rows = (pt.as_tensor(x[None]) for x in (mean, variance, observed))
    centre, spread = interpret([], _inclusive._with_scale_error(*rows, 0.3))()
    joint = multivariate_normal(mean, np.diag(variance) + 0.3 * np.outer(mean, mean))
    assert norm.logpdf(observed, centre, spread**0.5).sum() == pytest.approx(joint.logpdf(observed))
