"""The pointwise likelihood, leave-one-out scores and comparisons of models."""

import arviz as az
import numpy as np
import pandas as pd
import pytensor.tensor as pt
import pytest
import xarray as xr
from buses import QUICK, chain_and_probs, draw
from machines import TRUTH, Machine, with_fewer_draws

import bayesddc as ddc
from bayesddc._api.fit import fitted_of
from bayesddc_models import BusEngine


@pytest.fixture(scope="module")
def short_fit(bus_fit):
    return with_fewer_draws(bus_fit, 400)


def test_loo_in_parts_equals_loo_at_once(bus, short_fit, monkeypatch):
    whole = short_fit.loo()
    monkeypatch.setattr("bayesddc._results.pointwise.MAX_NUMBERS", 10_000)
    again = ddc.Fit(short_fit.model, bus.data, fitted_of(short_fit).groups, short_fit.info)
    assert str(again.loo()) == str(whole)
    xr.testing.assert_allclose(again.loo().pareto_k, whole.pareto_k)


@pytest.mark.heavy
def test_compare_prefers_the_model_that_made_the_data(bus, short_fit):
    flat = BusEngine(priors={"theta": 0}).fit(bus.data, random_seed=1, progressbar=False)
    flat = with_fewer_draws(flat, 400)
    table = ddc.compare({"flat": flat, "true": short_fit}, by="unit").summary()
    assert list(table.index) == ["true", "flat"]
    assert table.loc["flat", "difference"] < -4 * table.loc["flat", "se"]
    other = ddc.Fit(flat.model, bus.data[100:], fitted_of(flat).groups, flat.info)
    with pytest.raises(ddc.ModelError, match="'other' is of other data"):
        ddc.compare({"true": short_fit, "other": other})


@pytest.mark.filterwarnings("ignore::bayesddc.FitWarning")
def test_the_pointwise_likelihood_is_by_row_in_the_datas_order(bus):
    data = bus.data.sample(frac=1, random_state=1)
    fit = bus.model.fit(data, random_seed=1, **QUICK)
    probs = chain_and_probs(draw(fit, 7))[1]
    expected = probs[(data["mileage"] // 5000).astype(int), (data["action"] == "replace") * 1]
    np.testing.assert_allclose(
        fit.idata.log_likelihood["action"][0, 7], np.log(expected), atol=1e-8
    )


@pytest.mark.filterwarnings("ignore::bayesddc.FitWarning")
@pytest.mark.heavy
@pytest.mark.filterwarnings("ignore:Estimated shape parameter")
def test_arviz_works_with_no_glue(bus):
    data = bus.data.query("unit < 25 and period >= 100")
    fits = {beta: BusEngine(beta=beta).fit(data, random_seed=1, **QUICK) for beta in (0.9999, 0.0)}
    fit = fits[0.9999]
    assert "RC" in az.summary(fit.idata).index
    theirs, ours = az.loo(fit.idata, pointwise=True), fit.loo()
    assert str(ours) == str(theirs)
    np.testing.assert_allclose(ours.pareto_k, theirs.pareto_k)
    direct = az.compare({str(beta): f.idata for beta, f in fits.items()})
    through_loo = az.compare({str(beta): f.loo() for beta, f in fits.items()})
    pd.testing.assert_frame_equal(direct, through_loo, atol=1e-4)
    assert fit.loo(by="unit").n_data_points == 25
    for plot in (az.plot_trace, az.plot_forest, az.plot_pair, az.plot_energy):
        assert plot(fit.idata) is not None


class Forced(Machine):
    def actions(self, s):
        return {**super().actions(s), "keep": ddc.Action(available=s["wear"] < 3)}

    def payoffs(self, p, s):
        return {"keep": -p["slope"] * s["wear"], "renew": -p["cost"] * pt.minimum(s["wear"], 1)}


@pytest.mark.filterwarnings("error::bayesddc.FitWarning")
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
