"""Which folders a study resumes in, and which true values it sets its estimates against."""

import json
from concurrent.futures import ThreadPoolExecutor

import numpy as np
import pytest
import xarray as xr
from machines import TRUTH, Machine, fit_at, normal
from scipy.special import softmax

import bayesddc as ddc
from bayesddc._api.fit import fitted_of
from bayesddc._results.true_types import as_fitted
from bayesddc._statement.spec import spec_of

pytestmark = pytest.mark.filterwarnings("error::bayesddc.FitWarning")

SIZES = {"n_units": 10, "n_periods": 6}
TYPES = {"n_types": 2, "varying": ["cost", "slope"]}
FALLING = {**TRUTH, "cost": [6.0, 2.0], "slope": [0.3, 0.5], "type_share": [0.8, 0.2]}
RISING = {**TRUTH, "cost": [2.0, 6.0], "slope": [0.5, 0.3], "type_share": [0.2, 0.8]}


class Unsampled(Machine):
    """Its fits are the rising values, so that a study needs no sampler."""

    table: object = None

    def fit(self, data, **options):
        values = RISING if self.varying else TRUTH
        fit = fit_at(self, data, {n: v for n, v in values.items() if n not in self.priors})
        fitted_of(fit).groups["sample_stats"] = xr.Dataset({"diverging": False})
        fitted_of(fit).info["interrupted"] = False
        return fit


def edited(**members):
    return type("Unsampled", (Unsampled,), members)()


def study(folder, model, truth=TRUTH, n=1, **options):
    with ThreadPoolExecutor(1) as thread:
        return ddc.recover(
            model, truth, folder, replications=n, simulate=SIZES, executor=thread, **options
        )


def test_a_study_does_not_resume_with_an_edited_class(tmp_path):
    study(tmp_path, Unsampled())
    steeper = edited(payoffs=lambda self, p, s: {"keep": -s["wear"], "renew": -p["cost"]})
    tighter = edited(
        parameters=lambda self: {**Machine().parameters(), "cost": ddc.Parameter(normal(3, 1))}
    )
    with pytest.raises(ddc.ModelError, match=r"another fit_with.*payoff of 'keep'"):
        study(tmp_path, Unsampled(), fit_with=steeper)
    with pytest.raises(ddc.ModelError, match=r"another model.*payoff of 'keep'"):
        study(tmp_path, steeper, fit_with=Unsampled())
    with pytest.raises(ddc.ModelError, match="the prior of cost"):
        study(tmp_path, tighter)
    with pytest.raises(ddc.ModelError, match="the setting beta"):
        study(tmp_path, Unsampled(beta=0.8))
    same = edited(parameters=lambda self: {**Machine().parameters(), "credit": ddc.Parameter(0)})
    assert study(tmp_path, same, n=2).summary()["replications"].eq(2).all()


def test_an_edit_that_vanishes_at_the_truth_is_seen(tmp_path):
    truth = {**TRUTH, "slope": 0}
    study(tmp_path, Unsampled(), truth)
    other = edited(payoffs=lambda self, p, s: {"keep": p["slope"] * s["wear"], "renew": -p["cost"]})
    with pytest.raises(ddc.ModelError, match="payoff of 'keep'"):
        study(tmp_path, Unsampled(), truth, fit_with=other)


def test_a_study_without_a_fingerprint_resumes_with_a_warning(tmp_path):
    text = "Unsampled(beta=0.9, table=(1.0, 2.0))"
    truth = {"slope": 0.4, "cost": 3.0, "p": [0.4, 0.4, 0.2]}
    design = {"model": text, "fit_with": text, "simulate": SIZES, "fit": {}, "seed": 0}
    (tmp_path / "study.json").write_text(json.dumps({**design, "truth": truth}))
    for n in (1, 2):
        with pytest.warns(ddc.FitWarning, match="cannot be checked"):
            study(tmp_path, Unsampled(table=np.array([1.0, 2.0])), n=n)
    with pytest.raises(ddc.ModelError, match="another model"):
        study(tmp_path, Unsampled(table=np.array([1.0, 3.0])))


def test_falling_types_are_compared_under_the_posteriors_labels(tmp_path):
    table = study(tmp_path, Unsampled(**TYPES), FALLING).summary()
    assert table.loc[["cost[0]", "slope[0]", "type_share[0]"], "truth"].tolist() == [2, 0.5, 0.2]
    np.testing.assert_allclose(table["bias"], 0, atol=1e-12)


def test_types_with_fixed_shares_keep_their_labels(tmp_path):
    model = Unsampled(**TYPES, priors={"type_share": [0.8, 0.2]})
    assert study(tmp_path, model, FALLING).summary().loc["cost[0]", "truth"] == 6


def test_an_ordered_vector_that_is_not_over_types_is_not_relabelled(tmp_path):
    rising = ddc.Parameter(ddc.Prior("Dirichlet", a=1), "simplex", {"rise": range(3)}, ordered=True)
    model = edited(parameters=lambda self: {**Machine().parameters(), "p": rising})
    with pytest.warns(ddc.FitWarning, match="true values of p do not rise"):
        assert study(tmp_path, model).summary().loc["p[2]", "truth"] == 0.2


def test_relabelling_keeps_each_units_chance_of_each_cost():
    model, rng = (
        Machine(n_types=3, varying=["cost"], type_covariates=["a", "b"]),
        np.random.default_rng(0),
    )
    covariates = rng.normal(size=(5, 2))

    def chances(values):
        effects = np.vstack([[0, 0], values["type_effect"]])
        return softmax(np.log(values["type_share"]) + covariates @ effects.T, axis=1)

    for _ in range(10):
        truth = {
            "cost": rng.normal(size=3),
            "type_share": rng.dirichlet([1, 1, 1]),
            "type_effect": rng.normal(size=(2, 2)),
        }
        found = as_fitted(spec_of(model), spec_of(model), truth)
        np.testing.assert_array_equal(found["cost"], np.sort(truth["cost"]))
        np.testing.assert_allclose(chances(found), chances(truth)[:, np.argsort(truth["cost"])])
