"""Which labels maximum likelihood may exchange. All data is simulated."""

import numpy as np
import pandas as pd
import pytest
from by_hand import curvature, derivatives, rows_of, sandwich
from machines import RISES, TRUTH, Machine, machine_log_probs, normal
from scipy.special import log_softmax, logsumexp

import bayesddc as ddc

pytestmark = pytest.mark.filterwarnings("error::bayesddc.FitWarning", "error::RuntimeWarning")


def histories(rows, slope, costs, log_shares):
    wear, renew, _, _ = rows_of(rows)
    logs = [machine_log_probs(slope, cost, RISES)[wear, renew] for cost in costs]
    return logsumexp(np.transpose([np.bincount(rows["unit"], x) for x in logs]) + log_shares, 1)


@pytest.mark.parametrize("costs", [[6.0, 2.0], pytest.param([2.0, 6.0], marks=pytest.mark.slow)])
def test_fixed_shares_keep_their_types(costs):
    model = Machine(n_types=2, varying=["cost"], priors={"type_share": [0.8, 0.2], "p": RISES})
    rows = model.simulate({"slope": 0.4, "cost": costs}, n_units=150, n_periods=30, random_seed=1)
    estimate = model.mle(rows)
    total = histories(rows, *estimate.params.values(), np.log([0.8, 0.2])).sum()
    assert estimate.choice_loglik == pytest.approx(total)
    assert (abs(estimate.params["cost"] - costs) < 4 * estimate.se["cost"]).all()


@pytest.mark.heavy
def test_types_with_covariates_are_put_in_order_and_clustered(monkeypatch):
    model = Machine(n_types=2, varying=["cost"], type_covariates=["big"], priors={"p": RISES})
    truth = {"slope": 0.4, "cost": [2, 6], "type_share": [0.7, 0.3], "type_effect": [[1.5]]}
    big = np.arange(150) % 2
    rows = model.simulate(truth, n_units=150, n_periods=30, start={"big": big}, random_seed=1)
    backwards = {**model.prior_centre(), "cost": [6, 2]}
    start = {name: np.array(value, float) for name, value in backwards.items()}
    monkeypatch.setattr("bayesddc._estimation.mle.central_values", lambda parameters: start)
    estimate = model.mle(rows, errors="cluster")

    def flat(d):
        return np.array([d["slope"], *d["cost"], d["type_share"][1], d["type_effect"].item()])

    def units(x):
        odds = np.log([1 - x[3], x[3]]) + np.outer(big, [0, x[4]])
        return histories(rows, x[0], x[1:3], log_softmax(odds, 1))

    x = flat(estimate.params)
    assert x[1] < x[2]
    assert estimate.choice_loglik == pytest.approx(units(x).sum())
    scores = derivatives(units, x)
    expected = sandwich(curvature(units, x), scores @ scores.T)
    np.testing.assert_allclose(flat(estimate.se), expected, rtol=1e-4)


@pytest.mark.heavy
def test_observed_levels_are_never_permuted():
    class Sized(Machine):
        def states(self):
            return {"wear": np.arange(8), "size": [0, 1]}

        def parameters(self):
            cost = ddc.Parameter(normal(), coords={"size": ["small", "large"]}, ordered=True)
            return {**super().parameters(), "cost": cost}

        def payoffs(self, p, s):
            return {"keep": -p["slope"] * s["wear"], "renew": -p["cost"][s["size"]]}

    model, plain = Sized(priors={"p": RISES, "slope": 0.4}), Machine()
    parts = [
        plain.simulate({**TRUTH, "cost": cost}, n_units=30, n_periods=20, random_seed=size)
        for size, cost in enumerate([5, 2])
    ]
    rows = pd.concat([d.assign(size=i, unit=d["unit"] + 30 * i) for i, d in enumerate(parts)])
    with pytest.warns(ddc.FitWarning, match="cost is ordered, but .* reported as found"):
        estimate = model.mle(rows)
    total = sum(
        machine_log_probs(0.4, cost, RISES)[rows_of(part)[:2]].sum()
        for cost, part in zip(estimate.params["cost"], parts, strict=True)
    )
    assert estimate.choice_loglik == pytest.approx(total)
