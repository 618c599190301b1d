"""Vectors with a fixed element, and random coefficients."""

import numpy as np
import pytest
from machines import RISES, Machine, fit_at, machine_log_probs, normal, plain_probabilities
from scipy import integrate, stats
from vans import likelihood_of

import bayesddc as ddc

SIZES = ["small", "medium", "large"]
MARGINS = {"margin": {"small": 0.5, "medium": -0.4, "large": 1.0}, "cost": 3.0}


class Margins(Machine):
    def states(self):
        return {"wear": np.arange(8), "size": ddc.Covariate(SIZES)}

    def parameters(self):
        prior = ddc.Prior("Normal", mu={"large": 1, "small": 2, "medium": 3}, sigma=5)
        margin = ddc.Parameter(prior, coords={"size": SIZES}, fixed={"small": 0.5})
        return {"margin": margin, "cost": ddc.Parameter(normal())}

    def payoffs(self, p, s):
        margin = sum(p["margin"][size] * (s["size"] == size) for size in SIZES)
        return {"keep": margin - 0.4 * s["wear"], "renew": -p["cost"]}

    def transitions(self, p):
        return {"wear": ddc.Increments(RISES)}


def test_a_fixed_element_is_used_and_not_estimated():
    model = Margins()
    for params in (MARGINS, {**MARGINS, "margin": {"large": 1.0, "medium": -0.4}}):
        found = model.solve(params).choice_probabilities
        for size, margin in MARGINS["margin"].items():
            expected = plain_probabilities(margin - 0.4 * np.arange(8))
            np.testing.assert_allclose(found.sel(size=size), expected)
    np.testing.assert_array_equal(model.prior_centre()["margin"], [3, 1])
    with pytest.raises(ddc.ModelError, match="has fixed elements"):
        model.solve({**MARGINS, "margin": [0, 1, 2]})
    whole = Margins(priors={"margin": {"large": 1.0, "small": 0.5, "medium": -0.4}})
    np.testing.assert_array_equal(whole.prior_centre()["margin"], [-0.4, 1])

    data = model.simulate(MARGINS, n_units=300, n_periods=20, random_seed=0)
    table = model.mle(data).summary()
    assert list(table.index) == ["margin[medium]", "margin[large]", "cost"]
    assert (abs(table["estimate"] - [-0.4, 1, 3]) < 3.5 * table["se"]).all()

    # A change reaches the fixed element too, so this is a lower cost by another name.
    fit = fit_at(model, data, {"margin": [-0.4, 1.0], "cost": 3.0}, draws=1)
    found = fit.compare_policies({"a": {"margin": lambda m: m - 1}, "b": {"cost": 2.0}})
    np.testing.assert_allclose(*found.draws["long_run_rate"].sel(draw=0, scenario=["a", "b"]))


RANDOM = {"slope": 0.4, "cost_mean": 3.0, "cost_spread": 0.6}


def test_random_coefficients_integrate_over_a_normal():
    model = Machine(varying=["cost"], n_types=ddc.NormalTypes(21), priors={"p": RISES})
    data = model.simulate(RANDOM, n_units=6, n_periods=8, random_seed=0)
    assert data["true_cost"].nunique() == 6
    renewed = (data["action"] == "renew").to_numpy(int)

    def histories(cost):
        logs = machine_log_probs(0.4, cost, RISES)[data["wear"], renewed]
        return np.exp(np.bincount(data["unit"], logs)) * stats.norm.pdf(cost, 3.0, 0.6)

    expected = np.log(integrate.quad_vec(histories, -1, 7, epsrel=1e-8)[0]).sum()
    assert likelihood_of(model, data)(RANDOM)[0] == pytest.approx(expected, abs=1e-5)


@pytest.mark.long
def test_random_coefficients_are_recovered_and_a_coarse_rule_is_noticed():
    model = Machine(varying=["cost"], n_types=ddc.NormalTypes(7), priors={"p": RISES})
    data = model.simulate(RANDOM, n_units=600, n_periods=30, random_seed=0)
    table = model.mle(data).summary()
    assert (abs(table["estimate"] - list(RANDOM.values())) < 3.5 * table["se"]).all()
    assert table.loc["cost_spread", "se"] < 0.15

    long = model.simulate({**RANDOM, "cost_spread": 1.2}, n_units=30, n_periods=400, random_seed=0)
    with pytest.warns(ddc.FitWarning, match="quadrature is too coarse"):
        model.replace(n_types=ddc.NormalTypes(3)).mle(long)
