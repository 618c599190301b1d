"""Models written with the public interface alone, heterogeneity, and the checks."""

import runpy
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
import reference
import xarray as xr
from scipy.special import logsumexp

import bayesddc as ddc
from bayesddc._api.fit import fitted_of
from bayesddc._cli import main
from bayesddc._estimation.log_likelihood import likelihoods
from bayesddc._likelihood.observe import observe
from bayesddc._statement.spec import spec_of
from bayesddc_models import BusEngine

COAL = Path(__file__).parent.parent / "examples" / "coal_model.py"
WIDE = ddc.Prior("Normal", mu=0, sigma=3)


class Roof(ddc.Model):
    """Over twelve years, damage moves by one chain if it is ignored and by another if patched."""

    beta = 0.95

    def states(self):
        return {"age": np.arange(12), "damage": np.arange(4)}

    def actions(self, s):
        return {name: ddc.Action(terminal=s["age"] == 11) for name in ("ignore", "patch")}

    def parameters(self):
        return {
            "leak": ddc.Parameter(WIDE),
            "cost": ddc.Parameter(WIDE),
            "worsens": ddc.Parameter(ddc.Prior("Dirichlet", a=1), "simplex", {"rise": [0, 1]}),
            "patched": ddc.Chain.parameter("damage", range(4)),
        }

    def payoffs(self, p, s):
        return {"ignore": -p["leak"] * s["damage"], "patch": -p["cost"]}

    def transitions(self, p):
        laws = {"ignore": ddc.Increments(p["worsens"]), "patch": ddc.Chain(p["patched"])}
        return {"age": ddc.Ageing(), "damage": laws}


ROOF = {
    "leak": 0.4,
    "cost": 1.5,
    "worsens": [0.6, 0.4],
    "patched": 0.1 + 0.6 * np.eye(4)[[0, 0, 0, 1]],
}


def z_scores(fit, truth):
    draws = fit.idata.posterior
    z = [
        (draws[n].mean(["chain", "draw"]) - np.array(v)) / draws[n].std(["chain", "draw"])
        for n, v in truth.items()
    ]
    return np.concatenate([np.ravel(x) for x in z])


def test_a_finite_horizon_with_transitions_by_action_is_solved_and_recovered(tmp_path):
    value, ignored = np.zeros(4), reference.bus_transition(ROOF["worsens"], 4)[0]
    for _ in range(12):
        value = np.logaddexp(
            -0.4 * np.arange(4) + 0.95 * ignored @ value, -1.5 + 0.95 * ROOF["patched"] @ value
        )
    np.testing.assert_allclose(Roof().solve(ROOF).value[0], value)

    data = Roof().simulate(ROOF, n_units=1000, n_periods=12, random_seed=1)
    fit = Roof().fit(data, random_seed=1, progressbar=False)
    assert fit.warnings == []
    assert abs(z_scores(fit, ROOF)).max() < 3.5
    estimate = Roof().mle(data)
    assert estimate.params["leak"] == pytest.approx(
        fit.summary().loc["leak", "mean"], abs=estimate.se["leak"] / 2
    )
    cheaper = fit.compare_policies({"grant": {"cost": 1.0}}, start="new", draws=20).differences
    assert (cheaper["horizon_rate"].sel(action="patch") > 0).all()
    with pytest.raises(ddc.ModelError, match="model=Roof"):
        ddc.load(fit.save(tmp_path / "fit.nc"))
    pd.testing.assert_frame_equal(
        ddc.load(tmp_path / "fit.nc", model=Roof).summary(), fit.summary()
    )


def test_the_coal_panel_from_the_command_line(real_data, tmp_path, capsys):
    source = real_data / "eia860_coal_panel.csv"
    assert main(["check", f"{COAL}:Coal", str(source)]) == 1
    assert (
        "Generator 10382_GEN1, year 2014: this row comes after 'retire'" in capsys.readouterr().err
    )
    panel = pd.read_csv(source).query("prev_status != 'RE'")
    panel.to_csv(tmp_path / "coal.csv", index=False)
    arguments = [f"{COAL}:Coal", str(tmp_path / "coal.csv"), "--seed", "1", "--out", str(tmp_path)]
    assert main(["fit", *arguments]) == 0

    fit = ddc.load(tmp_path / "fit.nc", model=runpy.run_path(str(COAL))["Coal"])
    (warning,) = fit.warnings
    assert "1,415 of 7,471 rows lack prev_status" in warning
    rates = fit.posterior_predictive(draws=100).summary()
    assert rates["observed"].between(rates["2.5%"], rates["97.5%"]).all()
    assert (
        rates.loc["retire", "observed"]
        == (panel.dropna(subset="prev_status")["choice"] == "retire").mean()
    )


def test_a_mistake_in_a_model_file_names_its_line(tmp_path, capsys):
    (tmp_path / "mine.py").write_text("import bayesddc\n\nrate = 1 / 0\n")
    assert main(["fit", f"{tmp_path}/mine.py:Mine", "--out", str(tmp_path)]) == 1
    assert "mine.py, line 3: ZeroDivisionError" in capsys.readouterr().err


TYPES = BusEngine(n_states=30, n_types=2, varying=["RC"], type_covariates=["urban"])
TYPED = {
    "RC": [4, 8],
    "theta": 20,
    "p": [0.4, 0.6],
    "type_share": [0.6, 0.4],
    "type_effect": [[1.0]],
}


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
    guessed = fit.type_probabilities().idxmax(axis=1)
    assert (guessed == data.groupby("unit")["true_type"].first()).mean() > 0.9
    assert fit.loo(by="unit").n_data_points == 300

    rates = [fit.model.solve(p, group=k).long_run_rates for k in (0, 1)]
    found = fit.compare_policies({"same": {}}, draws=1).draws["long_run_rate"][0, 0]
    np.testing.assert_allclose(found, expected.mean() @ np.array(rates), rtol=1e-6)
    replaced = fit.posterior_predictive(draws=50).summary().loc["replace"]
    assert replaced["2.5%"] < replaced["observed"] < replaced["97.5%"]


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


class Redundant(BusEngine):
    def parameters(self):
        return {**super().parameters(), "level": ddc.Parameter(WIDE), "scale": ddc.Parameter(WIDE)}

    def payoffs(self, p, s):
        payoffs = super().payoffs(p, s)
        return {
            "keep": p["level"] + p["scale"] * payoffs["keep"],
            "replace": p["level"] + payoffs["replace"],
        }


def test_identification_names_a_constant_and_a_product(bus):
    assert bus.model.identification(bus.data).passed
    found = Redundant().identification(bus.data)
    assert sorted(found.unidentified) == [("level",), ("theta", "scale")]
    assert "Not identified" in str(found)


def test_the_prior_predictive_is_wider_than_the_posteriors(bus, bus_fit):
    model = BusEngine(priors={"RC": ddc.Prior("Normal", mu=10, sigma=2)})
    prior = model.prior_predictive(bus.data, draws=50, random_seed=1).summary().loc["replace"]
    posterior = bus_fit.posterior_predictive(draws=50).summary().loc["replace"]
    assert prior["2.5%"] < posterior["2.5%"] < posterior["97.5%"] < prior["97.5%"]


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
def test_reweighting_warns_when_the_cheap_posterior_is_too_unlike():
    # Two months say little, so the posterior is nearly the prior: normal, or with heavy tails.
    def model(prior):
        return BusEngine(cost="cubic", priors={"theta": prior, "RC": 10}, n_states=5)

    data = pd.DataFrame({"unit": 0, "period": [0, 1], "state": [0, 1], "action": "keep"})
    cheap = model(ddc.Prior("Normal", mu=0, sigma=1)).fit(data, random_seed=1, progressbar=False)
    fit = cheap.reweight(priors=model(ddc.Prior("StudentT", nu=0.3, mu=0, sigma=1)).priors)
    assert fit.info["reweighting"]["k_hat"] > 0.7
    assert "Reweighting failed" in fit.warnings[0]


def test_loo_in_parts_equals_loo_at_once(bus, bus_fit, monkeypatch):
    whole = bus_fit.loo()
    monkeypatch.setattr("bayesddc._results.pointwise.MAX_NUMBERS", 100_000)
    again = ddc.Fit(bus_fit.model, bus.data, fitted_of(bus_fit).groups, bus_fit.info)
    assert str(again.loo()) == str(whole)
    xr.testing.assert_allclose(again.loo().pareto_k, whole.pareto_k)


def test_compare_prefers_the_model_that_made_the_data(bus, bus_fit):
    flat = BusEngine(priors={"theta": 0}).fit(bus.data, random_seed=1, progressbar=False)
    table = ddc.compare({"flat": flat, "true": bus_fit}, by="unit").summary()
    assert list(table.index) == ["true", "flat"]
    assert table.loc["flat", "difference"] < -4 * table.loc["flat", "se"]
    other = ddc.Fit(flat.model, bus.data[100:], fitted_of(flat).groups, flat.info)
    with pytest.raises(ddc.ModelError, match="'other' is of other data"):
        ddc.compare({"true": bus_fit, "other": other})
