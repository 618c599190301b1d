"""Prior and posterior predictive checks, on the simulated bus fleet."""

import numpy as np
from buses import SUBSIDY

import bayesddc as ddc
from bayesddc_models import BusEngine


def test_the_prior_predictive_is_wider_than_the_posteriors(bus, bus_fit):
    model = BusEngine(priors={"RC": ddc.Prior("Normal", mu=10, sigma=2)})
    prior = model.prior_predictive(bus.data, draws=50, random_seed=1).summary().loc["replace"]
    posterior = bus_fit.posterior_predictive(draws=50).summary().loc["replace"]
    assert prior["2.5%"] < posterior["2.5%"] < posterior["97.5%"] < prior["97.5%"]


def test_predictive_histories_follow_the_chain(bus, bus_fit):
    predictive = bus_fit.posterior_predictive(draws=200)
    simulated = predictive.simulated["period"]
    assert (simulated.sum("action") == 100).all()
    assert (
        predictive.summary().loc["replace", "observed"] == (bus.data["action"] == "replace").mean()
    )
    path = bus_fit.compare_policies(SUBSIDY, start="first", draws=200).draws["rate"]
    for periods in (slice(0, 60), slice(60, 120)):
        counts = simulated[:, periods].sel(action="replace").sum("period")
        exact = 100 * path.sel(scenario="baseline", action="replace")[:, periods].sum(
            "periods_ahead"
        )
        assert abs(counts.mean() - exact.mean()) < 4 * counts.std() / np.sqrt(200)
    table = predictive.summary("mileage", bins=[0, 200_000, 450_000]).xs("replace", level="action")
    expected = (bus.data["action"] == "replace").groupby(bus.data["mileage"] > 200_000).mean()
    np.testing.assert_allclose(table["observed"], expected)
    assert [ax.get_xlabel() for ax in predictive.plot().axes] == ["mileage", "period"]
