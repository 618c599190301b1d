"""A positive parameter that may be near zero, on a ridge with another."""

import numpy as np
import pymc as pm
import pytest
from scipy import stats

from bayesddc._estimation.density import Density
from bayesddc._estimation.sampling import Running, Sampler, coordinates_around, locate, run_nuts
from bayesddc._estimation.straightening import Shear


def test_the_shears_jacobian_matches_finite_differences():
    leans = np.array([[0, 0.7, 0], [0, -0.4, 0]])
    shear = Shear(np.array([0, 2]), np.array([0.3, -1.0]), np.array([1.5, 0.2]), leans)
    for y in np.random.default_rng(0).normal(0, 2, (5, 3)):
        jacobian = [(shear(y + h) - shear(y - h)) / 2e-6 for h in 1e-6 * np.eye(3)]
        assert shear.log_jacobian(y) == pytest.approx(np.linalg.slogdet(jacobian)[1], abs=1e-6)


@pytest.mark.heavy
def test_chains_reach_the_whole_lower_tail():
    with pm.Model() as model:
        cost = pm.Gamma("cost", alpha=0.4, beta=1)
        pm.Normal("other", -cost, 0.05)
    density = Density(model)
    coordinates = coordinates_around(density, locate(density, density.centre()))
    assert coordinates.shear.logs.tolist() == [0]
    sampler = Sampler(2000, 400, 2, 0.95, random_seed=0)
    run = run_nuts(density, coordinates, sampler, Running(1, False))
    cost, other = np.exp(run.x[..., 0]).ravel(), run.x[..., 1].ravel()
    levels = np.array([0.02, 0.1, 0.5, 0.9])
    below = (stats.gamma(0.4).cdf(cost)[:, None] < levels).mean(0)
    assert (abs(below - levels) < 4 * np.sqrt(levels * (1 - levels) / 1000)).all()
    assert (other + cost).std() == pytest.approx(0.05, rel=0.1)
    assert run.stats["lp"][0, :9] == pytest.approx([density(x)[0] for x in run.x[0, :9]])
