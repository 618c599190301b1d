"""Latent types and pooled groups."""

import numpy as np
import pandas as pd
import pytest
import reference
from machines import with_fewer_draws
from recovery import z_scores
from scipy.special import logsumexp

import bayesddc as ddc
from bayesddc._estimation.log_likelihood import likelihoods
from bayesddc._likelihood.observe import observe
from bayesddc._statement.spec import spec_of
from bayesddc_models import BusEngine

TYPES = BusEngine(n_states=30, n_types=2, varying=["RC"], type_covariates=["urban"])

TYPED = {
    "RC": [4, 8],
    "theta": 20,
    "p": [0.4, 0.6],
    "type_share": [0.6, 0.4],
    "type_effect": [[1.0]],
}


@pytest.mark.long
def test_two_latent_types_are_recovered():
    data = TYPES.simulate(
        TYPED, n_units=300, n_periods=80, start={"urban": np.arange(300) % 2}, random_seed=1
    )
    fit = TYPES.fit(data, random_seed=1, progressbar=False)
    assert fit.summary()["r_hat"].max() <= 1.01
    assert abs(z_scores(fit, TYPED)).max() < 3.5

    p = next(fit.parameter_draws(1))
    state, action = (data["mileage"] // 5000).astype(int), (data["action"] == "replace") * 1
    logs = [
        reference.bus(rc, 0.001 * p["theta"] * np.arange(30), p["p"], 0.9999)[0][state, action]
        for rc in p["RC"]
    ]
    odds = np.log(p["type_share"]) + np.outer(np.arange(300) % 2, [0, p["type_effect"].item()])
    joint = pd.DataFrame(np.transpose(logs)).groupby(data["unit"]).sum() + odds
    expected = np.exp(joint - logsumexp(joint, axis=1, keepdims=True))
    np.testing.assert_allclose(fit.type_probabilities(draws=1), expected, atol=1e-8)
    short = with_fewer_draws(fit, 200)
    guessed = short.type_probabilities().idxmax(axis=1)
    assert (guessed == data.groupby("unit")["true_type"].first()).mean() > 0.9
    assert short.loo(by="unit").n_data_points == 300

    rates = [fit.model.solve(p, group=k).long_run_rates for k in (0, 1)]
    found = fit.compare_policies({"same": {}}, draws=1).draws["long_run_rate"][0, 0]
    np.testing.assert_allclose(found, expected.mean() @ np.array(rates), rtol=1e-6)
    replaced = fit.posterior_predictive(draws=50).summary().loc["replace"]
    assert replaced["2.5%"] < replaced["observed"] < replaced["97.5%"]


@pytest.mark.heavy
def test_pooled_groups_each_get_their_own_likelihood(check_gradient):
    model = BusEngine(
        n_states=30, varying=["RC", "p"], pool_by="depot", pool_levels=["a", "b", "c"]
    )
    truth = {"RC": [4, 5, 6], "theta": 20, "p": [[0.4, 0.6], [0.6, 0.4], [0.5, 0.5]]}
    data = model.simulate(truth, n_units=30, n_periods=60, random_seed=1)
    check_gradient(model, data)
    observations = observe(spec_of(model), data)
    total = likelihoods(observations)[2](observations.spec.values(truth))[0]
    expected = 0
    for k, (_, own) in enumerate(data.groupby("depot")):
        plain = observe(spec_of(BusEngine(n_states=30)), own)
        values = plain.spec.values({"RC": truth["RC"][k], "theta": 20, "p": truth["p"][k]})
        expected += likelihoods(plain)[2](values)[0]
    assert total == pytest.approx(expected)
    with pytest.raises(ddc.ModelError, match="no maximum likelihood estimate"):
        model.mle(data)
