import numpy as np
import pymc as pm
import pytensor
import pytensor.tensor as pt
import pytest
from numba.core.runtime import _nrt_python, rtsys
from pytensor.raise_op import CheckAndRaise
from scipy.special import digamma

from bayesddc import _compat
from bayesddc._density import Density
from bayesddc._graphs import interpret
from bayesddc._linker import compile_graph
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


def test_a_graph_that_cannot_be_cached_still_samples():
    with pm.Model() as model:
        pm.Normal("x", 3, 0.5)
    with pytensor.config.change_flags(numba__cache=False):
        density = Density(model)
        groups, _ = sample(density, density.centre(), Sampler(random_seed=1), 1, False)
    draws = groups["posterior"]["x"].to_numpy()
    assert [draws.mean(), draws.std()] == pytest.approx([3, 0.5], abs=0.05)


def test_linked_calls_match_the_interpreter_and_free_what_they_allocate():
    x, index = pt.vector(), pt.vector(dtype="int64")
    checked = CheckAndRaise(ValueError, "too large")(x, x[0] < 5)
    head, _, tail = pt.split(pt.exp(checked), [1, 2, index.size], n_splits=3)
    total = (tail[index] * np.array([1.0, 2.0, 3.0])).sum() + head[0]
    outputs = [total, total, x, pt.constant([4.0, 5.0]), tail[::-1], pytensor.grad(total, x)]
    values = np.linspace(-1, 1, 6), np.array([2, 0, 2])
    compiled, expected = compile_graph([x, index], outputs), interpret([x, index], outputs)(*values)
    _nrt_python.memsys_enable_stats()
    try:
        before = rtsys.get_allocation_stats()
        for _ in range(3):
            assert all(map(np.allclose, compiled(*values), expected))
        after = rtsys.get_allocation_stats()
    finally:
        _nrt_python.memsys_disable_stats()
    assert after.mi_alloc - before.mi_alloc == after.mi_free - before.mi_free > 0
    np.testing.assert_array_equal(values[0], np.linspace(-1, 1, 6))
    with pytest.raises(ValueError, match="too large"):
        compiled(values[0] + 9, values[1])
