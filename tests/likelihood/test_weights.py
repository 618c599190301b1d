"""Weighted rows against the same rows repeated."""

import numpy as np
import pandas as pd
import pytest
import xarray as xr
from machines import RISES, TRUTH, Machine, fit_at
from vans import VANS, Plain, Van, likelihood_of

import bayesddc as ddc
from bayesddc._statement.spec import spec_of


def weighted(data):
    return data.assign(count=data["unit"] * 7 % 4)


def expanded(data):
    copies = [data[data["count"] > k].assign(unit=data["unit"] * 10 + k) for k in range(3)]
    return pd.concat(copies).drop(columns="count").astype({"unit": int})


@pytest.mark.parametrize("errors", ["bhhh", "hessian", "cluster"])
@pytest.mark.filterwarnings("ignore:The paths of wear are the same")
def test_estimates_and_errors_are_those_of_the_repeated_rows(errors):
    data = weighted(Machine().simulate(TRUTH, n_units=24, n_periods=20, random_seed=0))
    found, expected = (
        Machine().mle(data, weights="count", errors=errors),
        Machine().mle(expanded(data), errors=errors),
    )
    pd.testing.assert_frame_equal(found.summary(), expected.summary(), rtol=1e-5)
    assert found.transition_loglik == pytest.approx(expected.transition_loglik)


@pytest.mark.heavy
def test_weights_reach_types_given_laws_gaps_and_continuous_laws():
    data = weighted(Plain(Van(exits=False), VANS).simulate(12, 6, seed=0).query("period != 3"))
    model = Van(n_types=2, varying=["cost"], exits=False)
    params = {**VANS, "cost": [1.0, 3.0], "type_share": [0.3, 0.7]}
    found = likelihood_of(model, data, weights="count", gaps="bridge")(params)
    assert found[:2] == pytest.approx(
        likelihood_of(model, expanded(data), gaps="bridge")(params)[:2]
    )

    class Drifting(Machine):
        def states(self):
            return {"wear": np.arange(8), "load": np.linspace(-3, 3, 5)}

        def transitions(self, p):
            return {"wear": ddc.Increments(RISES), "load": ddc.Autoregression(0, p["slope"], 0.5)}

    start = {"load": 0.0}
    data = weighted(Drifting().simulate(TRUTH, n_units=8, n_periods=4, start=start, random_seed=0))
    found = likelihood_of(Drifting(), data, weights="count")(TRUTH)
    assert found[:2] == pytest.approx(likelihood_of(Drifting(), expanded(data))(TRUTH)[:2])


def test_a_table_of_counts_needs_no_units():
    model = Machine(priors={"p": RISES})
    rows = model.simulate(TRUTH, n_units=50, n_periods=20, random_seed=0)
    counts = rows.groupby(["wear", "action"]).size().rename("count").reset_index()
    found = model.mle(counts, weights="count").summary()
    pd.testing.assert_frame_equal(found, model.mle(rows).summary(), rtol=1e-5)
    many = model.mle(counts.assign(count=counts["count"] * 10**6), weights="count").summary()
    np.testing.assert_allclose(many["se"] * 1000, found["se"], rtol=1e-4)

    params = {"slope": 0.4, "cost": 3.0}
    fit = fit_at(spec_of(model).deciding(weights="count").model, counts, params, draws=300)
    shares = fit.posterior_predictive().simulated["period"].sel(action="renew").sum("period")
    chance = model.solve(params).probabilities(rows)["renew"]
    assert shares.mean() == pytest.approx(chance.sum(), abs=3)
    assert shares.std() == pytest.approx(np.sqrt((chance * (1 - chance)).sum()), rel=0.15)


def test_results_are_those_of_the_repeated_rows():
    data = weighted(Plain(Van(), VANS).simulate(16, 4, seed=0))
    fits = [
        fit_at(spec_of(Van()).deciding(weights="count").model, data, VANS, draws=1),
        fit_at(Van(), expanded(data), VANS, draws=1),
    ]
    found, expected = (fit.compare_policies({"grant": {"cost": 1.0}}) for fit in fits)
    xr.testing.assert_allclose(found.draws, expected.draws)
    assert found.notes == expected.notes
    xr.testing.assert_equal(*(fit.posterior_predictive().observed["wear"] for fit in fits))


@pytest.mark.parametrize(
    ("counts", "message"),
    [
        ([1.5, 1.5], "count is 1.5.*Sampling weights"),
        ([-1, -1], "count is -1"),
        ([np.nan, 1], "count is missing"),
        ([1, 2], "count changes"),
        ([0, 0], "Every weight"),
    ],
)
def test_bad_weights_are_refused(counts, message):
    data = pd.DataFrame({"unit": 0, "period": [0, 1], "wear": 0, "action": 0, "count": counts})
    with pytest.raises(ddc.DataError, match=message):
        Machine().check(data, weights="count")
    assert Machine().check(data)["rows"] == "2"
