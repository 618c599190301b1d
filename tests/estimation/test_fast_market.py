import numpy as np
import pandas as pd
import pytensor.tensor as pt
import pytest
from levels import ODDS, SHARES, Levels
from scipy.special import digamma, polygamma

from bayesddc._compile.graphs import interpret
from bayesddc._estimation import fast_market
from bayesddc._estimation.ridges import fitted_to_bulk
from bayesddc._estimation.split_hmc import Chain
from bayesddc._estimation.whitening import Whitening
from bayesddc_models import Server


def ridge(x):
    """x[0] is pinned to a curved function of the other, standard normal, elements."""
    miss = (x[0] - x[1:].sum() - 0.1 * x[1] * x[2] - 0.05 * x[3] ** 2) / 0.05
    slopes = np.array([-1, 1 + 0.1 * x[2], 1 + 0.1 * x[1], 1 + 0.1 * x[3], 1, 1])
    return -(miss**2 + x[1:] @ x[1:]) / 2, miss * slopes / 0.05 - np.append(0, x[1:])


def test_a_curved_ridge_becomes_nearly_normal():
    slopes = np.append(-1, np.ones(5)) / 0.05
    root = np.linalg.cholesky(np.linalg.inv(np.outer(slopes, slopes) + np.diag([0] + [1] * 5)))
    u = np.random.default_rng(1).normal(size=(200, 6))

    def spread(whitening):
        return np.std([ridge(x)[0] for x in whitening.to_x(u)] + (u**2).sum(1) / 2)

    assert spread(Whitening.linear(np.zeros(6), root)) > 3
    assert spread(fitted_to_bulk(ridge, np.zeros(6), root)) < 0.2


def test_a_moved_whitening_is_the_same_map_with_a_constant_jacobian():
    rng = np.random.default_rng(0)
    quadratics = np.zeros((6, 3, 3))
    quadratics[4:] = rng.normal(size=(2, 3, 3))
    whitening = Whitening.of(
        rng.normal(size=6), rng.normal(size=(6, 6)), quadratics + quadratics.transpose(0, 2, 1)
    )
    mean, lower = rng.normal(size=6), np.eye(6) + np.tril(rng.normal(0, 0.2, (6, 6)))
    moved = whitening.moved(mean, lower)
    for v in rng.normal(size=(3, 6)):
        np.testing.assert_allclose(moved.to_x(v), whitening.to_x(mean + lower @ v))
        jacobian = (moved.to_x(v + 1e-4 * np.eye(6)) - moved.to_x(v - 1e-4 * np.eye(6))) / 2e-4
        assert np.linalg.det(jacobian) == pytest.approx(np.linalg.det(moved.root), rel=1e-6)
        value, gradient = moved.pulled_back(ridge, v)
        assert value == pytest.approx(ridge(moved.to_x(v))[0])
        np.testing.assert_allclose(gradient, jacobian @ ridge(moved.to_x(v))[1], rtol=1e-6)


def test_moves_keep_a_skewed_density_although_many_are_refined():
    """The log of a gamma variable has a wall on one side and a long tail on the other."""

    def density(u):
        return float(2 * (u - np.exp(u)).sum()), 2 * (1 - np.exp(u))

    chain = Chain(density, 2, np.random.default_rng(0))
    with np.errstate(all="ignore"):
        for _ in range(15_000):
            chain.draw(1.6)
    draws = np.array(chain.draws)
    assert np.mean([move.n_steps > 2 for move in chain.stats]) > 0.05
    assert draws.mean() == pytest.approx(digamma(2) - np.log(2), abs=0.03)
    assert draws.var() == pytest.approx(polygamma(1, 2), rel=0.06)


@pytest.mark.heavy
def test_a_market_matches_its_closed_form_and_falls_back_if_draws_stay_too_few(monkeypatch):
    options = {"method": "fast", "random_seed": 1, "progressbar": False}
    fit = Levels().fit(SHARES, **options)
    prior = Levels().parameters()["early"].prior.arguments
    precision = np.array([3, 1]) / 0.2**2 + prior["sigma"] ** -2.0
    total = np.array([ODDS[:3].sum(), ODDS[3]]) / 0.2**2 + prior["mu"] / prior["sigma"] ** 2
    table = fit.summary()
    assert fit.info["method"] == "fast" and table["ess_bulk"].min() >= 1000
    np.testing.assert_allclose((table["mean"] - total / precision) * precision**0.5, 0, atol=0.1)
    np.testing.assert_allclose(table["sd"], precision**-0.5, rtol=0.08)
    pd.testing.assert_frame_equal(Levels().fit(SHARES, cores=1, **options).summary(), table)

    monkeypatch.setattr(fast_market, "ENOUGH", 10**6)
    monkeypatch.setattr(fast_market, "MOST_DRAWS", 3000)
    info = Levels().fit(SHARES, **options).info
    assert info["method"] == "nuts" and "too few" in info["fast"]["fell_back"]


def test_the_soft_clip_is_one_to_one_and_has_its_jacobian():
    y, clip = pt.vector(dtype="float64"), Server().parameters()["nesting"].transform
    x = clip.backward(y)
    function = interpret([y], [x, clip.forward(x), clip.log_jac_det(y)])
    points = np.linspace(-4, 4, 17)
    values, back, log_slopes = function(points)
    slopes = (function(points + 1e-4)[0] - function(points - 1e-4)[0]) / 2e-4
    assert 0 < values[0] < 1e-4 and 1 - 1e-4 < values[-1] < 1
    np.testing.assert_allclose(back, points, atol=1e-8)
    np.testing.assert_allclose(log_slopes, np.log(slopes), atol=1e-6)
