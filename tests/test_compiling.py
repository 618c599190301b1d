import numpy as np
import pymc as pm
import pytensor
import pytensor.tensor as pt
import pytest
from scipy.special import digamma

from bayesddc import _compat, _density
from bayesddc._density import Density
from bayesddc._graphs import interpret
from bayesddc._sampling import Sampler, sample


def counts():
    with pm.Model() as model:
        pm.NegativeBinomial("y", mu=20, alpha=pm.LogNormal("alpha", 1, 0.5), observed=[9, 31, 18])
    return model


def test_digamma_matches_scipy():
    x = np.array([-7.3, -0.5, 1e-6, 0.3, 1, 2.5, 40, 3e8])
    found = interpret([], [_compat.digamma(pt.as_tensor(x))])()[0]
    np.testing.assert_allclose(found, digamma(x), rtol=1e-12)


def test_a_graph_with_gamma_functions_is_cached(capsys):
    with pytensor.config.change_flags(compiler_verbose=True):
        compiled, x = Density(counts()), np.array([0.7])
    assert "will not be cached" not in capsys.readouterr().out
    assert compiled(x)[1] == pytest.approx(Density(counts(), compiled=False)(x)[1], rel=1e-10)


def test_a_graph_that_cannot_be_cached_still_samples(monkeypatch):
    def draws():
        monkeypatch.setattr(_density, "_compiled", {})
        density, sampler = Density(counts()), Sampler(20, 20, 1, random_seed=1)
        return sample(density, density.centre(), sampler, 1, False)[0]["posterior"]["alpha"]

    cached = draws()
    with pytensor.config.change_flags(numba__cache=False):
        np.testing.assert_allclose(draws(), cached, rtol=1e-6)
