"""Clocks, covariates, outcomes, weights and the rest, through fitting, reports and saving."""

import numpy as np
import pandas as pd
import pymc as pm
import pytest
import xarray as xr
from machines import RISES, TRUTH, Machine, normal
from vans import VANS, Plain, Van

import bayesddc as ddc

pytestmark = pytest.mark.filterwarnings("ignore::bayesddc.FitWarning")


class Billed(Van):
    def parameters(self):
        rates = ddc.Parameter(normal(0, 2), coords={"place": ["town", "hill"]}, fixed={"town": 0})
        return {**super().parameters(), "extra": rates}

    @ddc.outcome
    def bill(self, p, s):
        extra = np.where(s["zone"] == "hill", p["extra"]["hill"], p["extra"]["town"])
        return {"keep": pm.Normal.dist(p["slope"] * s["wear"] + extra, 0.5)}


def clock_outcome_and_weights():
    model = Billed(horizon=6)
    data = model.simulate({**VANS, "extra": [0, 1]}, n_units=120, n_periods=6, random_seed=0)
    return model, data.assign(count=1 + data["unit"] % 3), {"weights": "count"}


def gaps():
    data = Plain(Van(exits=False), VANS).simulate(80, 9, seed=0)
    return Van(exits=False), data[data["period"] % 2 == 0], {"gaps": "bridge"}


def types_seen_late():
    model = Machine(n_types=2, varying=["cost"], priors={"p": RISES})
    truth = {"slope": 0.4, "cost": [1.5, 5.0], "type_share": [0.5, 0.5]}
    data = model.simulate(truth, n_units=150, n_periods=25, random_seed=0)
    return model, data.assign(age=data["period"]).query("age >= 4"), {"since_new": "age"}


def random_coefficients():
    model = Machine(n_types=ddc.NormalTypes(7), varying=["cost"], priors={"p": RISES})
    truth = {"slope": TRUTH["slope"], "cost_mean": 3.0, "cost_spread": 0.7}
    return model, model.simulate(truth, n_units=200, n_periods=25, random_seed=0), {}


CASES = [clock_outcome_and_weights, gaps, types_seen_late, random_coefficients]
GRANT = {"grant": {"cost": lambda cost: cost - 1}}


@pytest.mark.parametrize(
    "case", [CASES[0], *(pytest.param(case, marks=pytest.mark.slow) for case in CASES[1:])]
)
@pytest.mark.long
def test_a_saved_fit_gives_the_same_results(case, tmp_path, without_nuts, short_reports):
    model, data, options = case()
    fit = model.fit(data, draws=10, chains=2, random_seed=0, progressbar=False, **options)
    loaded = ddc.load(fit.save(tmp_path / "fit.nc"), model=type(model))
    pd.testing.assert_frame_equal(loaded.summary(), fit.summary())
    both = (own.compare_policies(GRANT, start="first", draws=3).draws for own in (fit, loaded))
    xr.testing.assert_allclose(*both)
    page = loaded.report(tmp_path / "page.html", scenarios=GRANT, progressbar=False).read_text()
    assert "grant" in page
    assert all(f"{key}=" in page for key in options)


@pytest.mark.slow
@pytest.mark.parametrize("case", CASES)
def test_both_methods_agree_with_maximum_likelihood(case):
    model, data, options = case()
    options |= {"random_seed": 1, "progressbar": False}
    exact = model.fit(data, draws=500, **options).summary()
    fast = model.fit(data, method="fast", **options).summary()
    gaps = (fast - exact)[["mean", "sd"]].div(exact["sd"], axis=0)
    assert gaps.abs().max(axis=None) < 0.15
    del options["random_seed"], options["progressbar"]
    peak = model.mle(data, errors="hessian", **options).summary()
    assert (abs(exact["mean"] - peak["estimate"]).dropna() < 0.6 * peak["se"]).all()
    np.testing.assert_allclose(exact["sd"][peak.index], peak["se"], rtol=0.25)
