import subprocess
import sys
from pathlib import Path

import numpy as np
import pymc as pm
import pytensor
import pytensor.sparse
import pytensor.tensor as pt
import pytest
import scipy.sparse
from numba.core.runtime import _nrt_python, rtsys
from pytensor.graph.basic import Apply
from pytensor.graph.op import Op
from pytensor.link.numba import cache
from pytensor.raise_op import Assert, CheckAndRaise
from scipy.special import digamma
from scipy.stats import truncnorm

import bayesddc as ddc
from bayesddc._compile import caches, compat, linker
from bayesddc._compile.graphs import interpret, structure
from bayesddc._compile.linker import compile_graph
from bayesddc._estimation.density import Density
from bayesddc._estimation.sampling import Sampler, sample
from bayesddc._estimation.start import possible_point


def counts():
    with pm.Model() as model:
        pm.NegativeBinomial("y", mu=20, alpha=pm.LogNormal("alpha", 1, 0.5), observed=[9, 31, 18])
    return model


def test_digamma_matches_scipy():
    x = np.array([-7.3, -0.5, 1e-6, 0.3, 1, 2.5, 40, 3e8])
    found = interpret([], [compat.digamma(pt.as_tensor(x))])()[0]
    np.testing.assert_allclose(found, digamma(x), rtol=1e-12)


@pytest.mark.long
def test_a_graph_with_gamma_functions_is_cached(capsys):
    with pytensor.config.change_flags(compiler_verbose=True):
        compiled, x = Density(counts()), np.array([0.7])
    assert "will not be cached" not in capsys.readouterr().out
    assert compiled(x)[1] == pytest.approx(Density(counts(), compiled=False)(x)[1], rel=1e-10)


@pytest.mark.heavy
def test_a_graph_that_cannot_be_cached_still_samples():
    with pm.Model() as model:
        pm.Normal("x", 3, 0.5)
    with pytensor.config.change_flags(numba__cache=False):
        density = Density(model)
        groups = sample(density, density.centre(), Sampler(random_seed=1), 1, False).groups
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


class Scaled(Op):
    """Its props leave out its factor, so PyTensor holds any two to be equal."""

    __props__ = ()

    def __init__(self, factor):
        self.factor = factor

    def make_node(self, x):
        return Apply(self, [x], [x.type()])

    def perform(self, node, inputs, storage):
        storage[0][0] = self.factor * inputs[0]


def test_graphs_that_differ_never_share_a_key():
    x = pt.matrix(shape=(2000, 1))

    def keys(k):
        long = np.where(np.arange(2000) == 1000, k, 1.0)
        sparse = scipy.sparse.csr_matrix(long[None])
        graphs = [pytensor.sparse.structured_dot(sparse, x), long @ x, Scaled(k)(x)]
        return [structure([x], [graph])[0] for graph in graphs]

    assert all(one != other for one, other in zip(keys(1.0), keys(1 + 1e-9), strict=True))
    assert keys(2.0)[:2] == keys(2.0)[:2]


@pytest.mark.parametrize(("what", "factors"), [("log density", (1.1, 1)), ("gradient", (1, 1.5))])
def test_machine_code_that_is_not_the_graphs_is_refused(what, factors):
    density = Density(counts())
    right = density.function
    density.function = lambda *given: [k * v for k, v in zip(factors, right(*given), strict=False)]
    with pytest.raises(ddc.EstimationError, match=f"compiled {what} is .* but NumPy gives"):
        density.laplace(density.centre())


def guarded(limit):
    with pm.Model() as model:
        x = pm.Normal("x", 3, 0.5)
        pm.Potential("guard", 1e-9 * Assert("x is too small")(x, x > limit))
    return model


def test_a_point_that_raises_is_rejected_and_counted():
    density = Density(guarded(2.5))
    groups, failures, (message,), *_ = sample(
        density, np.array([3.4]), Sampler(random_seed=1), 2, False
    )
    draws, exact = groups["posterior"]["x"].to_numpy(), truncnorm(-1, np.inf, 3, 0.5)
    assert draws.min() > 2.5
    assert [draws.mean(), draws.std()] == pytest.approx([exact.mean(), exact.std()], abs=0.05)
    assert not failures
    assert density.raised.count >= groups["sample_stats"]["diverging"].sum() > 0
    assert f"at {density.raised.count} points" in message
    assert "AssertionError: x is too small" in message


def test_the_search_starts_beside_a_centre_that_raises():
    density = Density(guarded(3.5), compiled=False)
    assert possible_point(density, density.centre()) > 3.5
    density = Density(guarded(1e9), compiled=False)
    with pytest.raises(ddc.EstimationError, match="AssertionError: x is too small"):
        possible_point(density, density.centre())


def test_compiling_survives_a_cache_that_is_gone_damaged_or_unwritable(tmp_path, monkeypatch):
    folder, x = tmp_path / "numba", pt.vector()
    for module in (cache, caches):
        monkeypatch.setattr(module, "NUMBA_CACHE_PATH", folder)

    def check():
        monkeypatch.setattr(linker, "_functions", {})
        assert compile_graph([x], [x[::-1]])(np.arange(2.0))[0].tolist() == [1, 0]

    check()
    for path in folder.iterdir():
        path.write_bytes(b"")
    with pytest.warns(RuntimeWarning, match="cannot be used"):
        check()
    folder.rename(tmp_path / "old")
    folder.touch()  # permissions would not stop a superuser
    with pytest.warns(RuntimeWarning, match="base_compiledir"):
        check()


@pytest.mark.slow
def test_the_kernels_compile_with_nowhere_to_cache_them():
    script = """
from numba.core import caching
def refuse(self): raise PermissionError
caching._CacheLocator.ensure_cache_path, before = refuse, caching._CacheLocator.ensure_cache_path
from bayesddc._compile.caches import _LastResort
_LastResort.ensure_cache_path = before
from machines import TRUTH, Machine, machine_log_probs
import numpy as np
found = Machine().solve(TRUTH).choice_probabilities
np.testing.assert_allclose(found, np.exp(machine_log_probs(**TRUTH)))
"""
    folder = Path(__file__).parents[1]
    run = subprocess.run([sys.executable, "-c", script], cwd=folder, capture_output=True, text=True)
    assert run.returncode == 0, run.stderr
    assert "NUMBA_CACHE_DIR" in run.stderr
