"""Carrying a posterior over to other priors without sampling again."""

import numpy as np
import pandas as pd
import pytest

import bayesddc as ddc
from bayesddc_models import BusEngine


@pytest.mark.heavy
def test_sensitivity_predicts_a_refit_and_reweighting_matches_it(bus):
    def model(sigma):
        return BusEngine(priors={"RC": ddc.Prior("Normal", mu=5, sigma=sigma)})

    once, twice = (
        model(s).fit(bus.data, random_seed=1, progressbar=False) for s in (2.0, 2 / np.sqrt(2))
    )
    before, after = once.summary().loc["RC"], twice.summary().loc["RC"]
    row = once.prior_sensitivity().summary().loc["RC"]
    assert row["shift"] == pytest.approx((after["mean"] - before["mean"]) / before["sd"], abs=0.2)
    assert row["by the prior of"] == "RC"
    assert (row["verdict"] == "a prior pulls") == (abs(row["shift"]) > 0.5)

    carried = once.reweight(priors=twice.model.priors)
    assert carried.info["reweighting"]["k_hat"] < 0.7
    found = carried.summary().loc["RC"]
    assert found["mean"] == pytest.approx(
        after["mean"], abs=4 * np.hypot(found["mcse_mean"], after["mcse_mean"])
    )
    assert found["sd"] == pytest.approx(after["sd"], rel=0.1)


@pytest.mark.filterwarnings("ignore::bayesddc.FitWarning")
@pytest.mark.usefixtures("without_nuts")
@pytest.mark.long
def test_reweighting_warns_when_the_cheap_posterior_is_too_unlike():
    # Two months say little, so the posterior is nearly the prior: normal, or with heavy tails.
    def model(prior):
        return BusEngine(cost="cubic", priors={"theta": prior, "RC": 10}, n_states=5)

    data = pd.DataFrame({"unit": 0, "period": [0, 1], "state": [0, 1], "action": "keep"})
    cheap = model(ddc.Prior("Normal", mu=0, sigma=1)).fit(data, random_seed=1, progressbar=False)
    fit = cheap.reweight(
        priors=model(ddc.Prior("StudentT", nu=0.3, mu=0, sigma=1)).priors, draws=1000
    )
    assert fit.info["reweighting"]["k_hat"] > 0.7
    assert "Reweighting failed" in fit.warnings[0]
