"""Priors, fixed values, and the coordinates that parameters are sampled in."""

from types import SimpleNamespace

import numpy as np
import pandas as pd
import pytest
from machines import FEW, TRUTH, Machine, machine_log_probs, normal
from scipy import stats

import bayesddc as ddc
from bayesddc._compile.graphs import interpret
from bayesddc._estimation.density import Density
from bayesddc_models import BusEngine


@pytest.mark.heavy
def test_every_kind_of_prior_gives_the_same_density(bus):
    import matplotlib.style.core  # noqa: F401  (PreliZ 0.24 uses it without importing it)
    import preliz

    extras = SimpleNamespace(distribution="Gamma", parameters={"mu": 9, "sigma": 3}, transform=None)

    def log_density(prior):
        built = BusEngine(priors={"RC": prior}).build(bus.data)
        value = built.rvs_to_values[built["RC"]]
        return interpret([value], [built.logp([built["RC"]], jacobian=False)])(np.log(7.0))[0]

    for prior in (ddc.Prior("Gamma", alpha=9, beta=1), preliz.Gamma(mu=9, sigma=3), extras):
        assert log_density(prior) == pytest.approx(stats.gamma(9).logpdf(7))
    truncated = preliz.Truncated(preliz.Normal(0, 5), lower=0)
    assert log_density(truncated) == pytest.approx(stats.halfnorm(0, 5).logpdf(7))


def test_a_number_fixes_a_parameter(bus):
    model = BusEngine(priors={"theta": 2.5, "p": [0.35, 0.64, 0.01]})
    assert [rv.name for rv in model.build(bus.data).free_RVs] == ["RC"]
    assert list(model.mle(bus.data).params) == ["RC"]


def test_a_classs_own_prior_is_checked_against_the_domain():
    class Model(Machine):
        def parameters(self):
            return {**super().parameters(), "slope": ddc.Parameter(normal(), "positive")}

    for use in (Model().fit, Model().prior_predictive):
        with pytest.raises(ddc.ModelError, match="slope must be positive, but its prior Normal"):
            use(FEW)


@pytest.mark.parametrize("name", ["slope", "beta"])
@pytest.mark.heavy
def test_a_probability_can_be_pooled(name, check_gradient):
    share = ddc.Prior("Beta", alpha=2, beta=2)

    class Model(Machine):
        def parameters(self):
            return {**super().parameters(), "slope": ddc.Parameter(share, "unit")}

    data = pd.concat([FEW.assign(region="a"), FEW.assign(unit=1, region="b")])
    model = Model(pool_by="region", varying=[name], beta=share)
    check_gradient(model, data)
    density = Density(model.build(data), compiled=False)
    drawn = density.values(np.full(density.size, -5.0))[name]
    np.testing.assert_allclose(drawn, [1 / (1 + np.exp(5))] * 2)


def test_a_logit_normal_prior_has_its_density():
    model = Machine(priors=TRUTH | {"slope": ddc.Prior("LogitNormal", mu=-1, sigma=0.5)})
    density = Density(model.build(FEW), compiled=False)

    def expected(z):
        logs = machine_log_probs(1 / (1 + np.exp(-z)), 3, TRUTH["p"])
        return logs[FEW["wear"], FEW["action"]].sum() + stats.norm(-1, 0.5).logpdf(z)

    found = density(np.array([0.3]))[0] - density(np.array([-2.0]))[0]
    assert found == pytest.approx(expected(0.3) - expected(-2.0))


def test_types_are_not_sorted_where_fixed_values_tell_them_apart():
    model = Machine(n_types=2, varying=["cost"], priors={"type_share": [0.8, 0.2]})
    for shares, cost in [([0.8, 0.2], [6, 2]), ([0.5, 0.5], [2, 6])]:
        fixed = {"type_share": shares, "slope": 0.4, "p": TRUTH["p"]}
        density = Density(model.replace(priors=fixed).build(FEW), compiled=False)
        np.testing.assert_allclose(density.values(np.array([6.0, 2.0]))["cost"], cost)


def test_a_parameters_transform_is_sampled_in():
    import pymc as pm

    class Model(Machine):
        def parameters(self):
            slope = ddc.Parameter(normal(), transform=pm.distributions.transforms.log)
            return {**super().parameters(), "slope": slope}

    density = Density(Model().build(FEW), compiled=False)
    assert density.values(np.ones(density.size))["slope"] == pytest.approx(np.e)
