"""A market model written with the public interface alone, small enough for quadrature."""

import numpy as np
import pandas as pd
import pytensor.tensor as pt
import pytest
from scipy.special import logsumexp
from scipy.stats import nbinom, norm

import bayesddc as ddc


class Adoption(ddc.MarketModel):
    """10,000 households each wait, or adopt for good."""

    beta = 0.9

    def states(self):
        return {"waiting": [1]}

    def actions(self, s):
        return {"wait": ddc.Action(), "adopt": ddc.Action(terminal=True)}

    def parameters(self):
        return {"gain": ddc.Parameter(ddc.Prior("Normal", mu=-2, sigma=1))}

    def payoffs(self, p, s):
        return {"wait": 0, "adopt": p["gain"]}

    def transitions(self, p):
        return {}

    def prepare(self, table):
        return table.period, table.numbers("sales")

    def outcomes(self, p, market, value):
        (period, sales), rate = market, pt.exp(p["gain"] - value[0])
        expected = 1e4 * rate * (1 - rate) ** ddc.as_data(period)
        return {"sales": ddc.Counts(expected, sales, {"period": period}, 0.2)}

    def record(self, data, market, drawn, rng):
        return data.assign(sales=drawn["sales"].to_numpy())


@pytest.mark.long
def test_the_posterior_and_the_forecast_score_match_quadrature():
    blank = pd.DataFrame({"period": range(18), "sales": 1})
    data = Adoption().simulate({"gain": -2.5}, like=blank, random_seed=1)
    fit = Adoption().fit(data, random_seed=1, progressbar=False)

    gain, value = np.linspace(-3.5, -1.5, 2001), 0
    for _ in range(400):
        value = np.logaddexp(gain, 0.9 * value)
    rate = np.exp(gain - value)[:, None]
    means = 1e4 * rate * (1 - rate) ** np.arange(18)
    logs = nbinom.logpmf(data["sales"].to_numpy(), 25, 25 / (25 + means)).cumsum(1)
    logs += norm.logpdf(gain, -2, 1)[:, None]
    evidence, row = logsumexp(logs, axis=0), fit.summary().loc["gain"]
    expected = gain @ np.exp(logs[:, -1] - evidence[-1])
    assert row["mean"] == pytest.approx(expected, abs=4 * row["mcse_mean"])
    np.testing.assert_allclose(fit.forecast_score()["score"], np.diff(evidence[11:]), atol=0.01)

    wrong = Adoption(priors={"gain": ddc.Prior("Normal", mu=-1, sigma=0.01)})
    rival = wrong.fit(data, random_seed=1, progressbar=False)
    assert list(ddc.compare({"wrong": rival, "right": fit}).summary().index) == ["right", "wrong"]
