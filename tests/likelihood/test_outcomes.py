"""Observed outcomes, against SciPy's densities."""

import numpy as np
import pymc as pm
import pytest
from machines import RISES, Machine, fit_at, machine_log_probs, normal
from scipy import stats
from scipy.special import logsumexp, softmax
from vans import likelihood_of

import bayesddc as ddc

BILLS = {"slope": 0.4, "cost": 3.0, "level": np.array([5.0, 6.0]), "type_share": [0.4, 0.6]}


class Billed(Machine):
    n_types = 2
    varying = ("level",)

    def states(self):
        return {"wear": np.arange(8), "site": ddc.Covariate(["dry", "wet"])}

    def parameters(self):
        return {name: ddc.Parameter(normal()) for name in ("slope", "cost", "level")}

    def transitions(self, p):
        return {"wear": ddc.Increments(RISES)}

    @ddc.outcome
    def bill(self, p, s):
        mean = p["level"] + p["slope"] * s["wear"] + 0.3 * (s["site"] == "wet")
        return {"keep": pm.LogNormal.dist(mean, 0.5)}

    @ddc.outcome
    def faults(self, p, s):
        return pm.Poisson.dist(p["cost"])


@pytest.fixture(scope="module")
def data():
    data = Billed().simulate(BILLS, n_units=150, n_periods=8, random_seed=0)
    return data.assign(bill=data["bill"].mask(data.index % 7 == 0))


def mean_log(data, level):
    return level + 0.4 * data["wear"] + 0.3 * (data["site"] == "wet")


def test_outcomes_are_drawn_from_their_laws(data):
    scores = (np.log(data["bill"]) - mean_log(data, BILLS["level"][data["true_type"]])) / 0.5
    assert stats.kstest(scores.dropna(), "norm").pvalue > 0.001
    assert data.loc[data["action"] == "renew", "bill"].isna().all()
    assert data["faults"].mean() == pytest.approx(3, abs=0.2)


def test_outcomes_count_and_tell_of_the_type(data):
    renewed = (data["action"] == "renew").to_numpy(int)
    common = machine_log_probs(0.4, 3.0, RISES)[data["wear"], renewed]
    common = common + stats.poisson.logpmf(data["faults"], 3)
    joint = np.log(BILLS["type_share"]) + np.zeros((150, 2))
    for k, level in enumerate(BILLS["level"]):
        bills = stats.lognorm.logpdf(data["bill"], 0.5, scale=np.exp(mean_log(data, level)))
        joint[:, k] += np.bincount(data["unit"], common + np.nan_to_num(bills))
    assert likelihood_of(Billed(), data)(BILLS)[0] == pytest.approx(logsumexp(joint, 1).sum())
    found = fit_at(Billed(), data, BILLS, draws=1).type_probabilities()
    np.testing.assert_allclose(found, softmax(joint, 1), atol=1e-10)


def test_the_predictive_check_sees_a_wrong_outcome(data):
    for factor, is_inside in [(1, True), (2, False)]:
        fit = fit_at(Billed(), data.assign(faults=data["faults"] * factor), BILLS, draws=30)
        check = fit.posterior_predictive().outcomes["faults"]
        row = check.summary(0.999).loc["mean"]
        assert row["observed"] == pytest.approx(factor * data["faults"].mean())
        assert (abs(row["observed"] - row["mean"]) < 0.2) == is_inside
    by_wear = check.moments("wear").observed.sel(statistic="sd", wear=1)
    assert by_wear == pytest.approx(2 * data.loc[data["wear"] == 1, "faults"].std(ddof=0))
    assert len(check.plot().axes) == 6


@pytest.mark.parametrize(
    ("change", "message"),
    [
        ({"bill": 3.0}, "no law after 'renew'"),
        ({"bill": 0.0}, "bill is 0, which its law does not allow"),
        ({"faults": 0.5}, "whole numbers"),
        ({"faults": np.nan}, "No row has a value of faults"),
    ],
)
def test_values_that_a_law_cannot_give_are_refused(data, change, message):
    with pytest.raises(ddc.DataError, match=message):
        Billed().check(data.assign(**change))


def test_an_outcome_must_be_an_elementwise_distribution(data):
    class Centred(Billed):
        def faults(self, p, s):
            return pm.Poisson.dist(1.0 + s["wear"].max())

    class Plain(Billed):
        def faults(self, p, s):
            return p["cost"] * s["wear"]

    with pytest.raises(ddc.ModelError, match="not elementwise"):
        Centred().check(data)
    with pytest.raises(ddc.ModelError, match="must give a distribution"):
        Plain().check(data)
