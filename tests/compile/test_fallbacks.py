"""Each shortcut through a library's private names, switched off or broken."""

import subprocess
import sys
import warnings

import numpy as np
import pymc as pm
import pytensor
import pytensor.tensor as pt
import pytest
from pytensor.raise_op import Assert
from scipy.stats import truncnorm

import bayesddc as ddc
from bayesddc._compile import (
    kernel_calls,
    lazy_array,
    linker,
    native,
    nuts,
    parts,
    psis,
    pymc_model,
)
from bayesddc._compile.chains import Target
from bayesddc._compile.routes import SWITCH, Shortcut
from bayesddc._estimation.density import Density
from bayesddc._estimation.sampling import Sampler, sample
from bayesddc._estimation.straightening import Coordinates, Shear
from bayesddc._estimation.whitening import Whitening
from bayesddc._solver.ops import Extrapolate

SHORTCUTS = [
    kernel_calls.KERNEL_CALLS,
    lazy_array.LAZY_ARRAY,
    linker.LINKER,
    native.NATIVE,
    parts.PARTS,
    psis.PSIS,
    pymc_model.CENTRE,
]
LOGS = np.random.default_rng(0).normal(0, 1.5, 1000)


@pytest.fixture(autouse=True)
def untested(monkeypatch):
    """Every test starts as a new process would, and leaves no verdict behind."""
    monkeypatch.delenv(SWITCH, raising=False)
    for shortcut in SHORTCUTS:
        for name, value in {"tested": False, "warned": False, "fault": shortcut.fault}.items():
            monkeypatch.setattr(shortcut, name, value)
    psis._sign.cache_clear()
    yield
    psis._sign.cache_clear()


def gone(*arguments, **options):
    raise AttributeError("it has gone")


def falls_back(library):
    return pytest.warns(RuntimeWarning, match=rf"does not work with .*{library} \d")


def check_truncated_normal():
    with pm.Model() as model:
        x = pm.Normal("x", 3, 0.5)
        pm.Potential("guard", 1e-9 * Assert("x is too small")(x, x > 2.5))
    sampler = Sampler(chains=2, tune=200, random_seed=1)
    groups, _, (message,), *_ = sample(Density(model), np.array([3.4]), sampler, 2, False)
    draws, exact = groups["posterior"]["x"].to_numpy(), truncnorm(-1, np.inf, 3, 0.5)
    assert [draws.mean(), draws.std()] == pytest.approx([exact.mean(), exact.std()], abs=0.07)
    assert "AssertionError: x is too small" in message


def test_every_assumption_holds_for_the_installed_libraries():
    assert all(shortcut.is_open() for shortcut in SHORTCUTS)


@pytest.mark.long
def test_the_public_routes_give_the_same_posterior(bus, bus_fit, monkeypatch):
    monkeypatch.setenv(SWITCH, "1")
    for shortcut in SHORTCUTS:
        monkeypatch.setattr(shortcut, "tested", False)
    fit = bus.model.fit(bus.data, draws=400, tune=150, chains=2, random_seed=2, progressbar=False)
    assert fit.idata.log_likelihood["action"].shape[:2] == (2, 400)
    assert not any(shortcut.tested for shortcut in SHORTCUTS)
    found, expected = fit.summary(), bus_fit.summary()
    assert (abs(found["mean"] - expected["mean"]) < 0.2 * expected["sd"]).all()
    np.testing.assert_allclose(found["sd"], expected["sd"], rtol=0.15)


def test_a_shortcut_is_tested_once_and_warns_once():
    runs = []
    shortcut = Shortcut("add", ["numpy"], lambda: gone(runs.append(1)))
    with falls_back("numpy") as caught:
        assert [shortcut.take(gone, lambda: 1) for _ in range(2)] == [1, 1]
    assert len(runs) == len(caught) == 1


def test_an_error_on_both_routes_is_not_blamed_on_a_library():
    with warnings.catch_warnings(), pytest.raises(ZeroDivisionError):
        warnings.simplefilter("error")
        Shortcut("add", ["numpy"], lambda: None).take(gone, lambda: 1 / 0)


@pytest.mark.heavy
def test_a_linker_that_confuses_ops_is_not_used(monkeypatch):
    monkeypatch.setattr(linker, "_link", lambda *graph: lambda x: [x[::-1], x[::-1]])
    monkeypatch.setattr("bayesddc._estimation.density._compiled", {})
    with falls_back("pytensor"):
        check_truncated_normal()


@pytest.mark.parametrize("fault", ["raises", "misreads"])
@pytest.mark.heavy
def test_chains_run_in_python_if_nutpie_changes(fault, monkeypatch):
    read = native._after_tuning

    def misread(trace, stats):
        return ([draws + 5, *rest] for draws, *rest in read(trace, stats))

    monkeypatch.setattr(native, "_after_tuning", gone if fault == "raises" else misread)
    with falls_back("nutpie"):
        check_truncated_normal()


def test_the_gradient_in_python_follows_the_bends():
    rng = np.random.default_rng(0)
    centre, root, bends, u = (rng.normal(size=n) for n in (3, (3, 3), (3, 3), 3))
    whitening = Whitening(centre=centre, root=root, loose=2, bends=bends)
    shear = Shear(np.array([1]), np.array([0.3]), np.array([1.5]), np.array([[0.4, 0, -0.2]]))
    coordinates = Coordinates(whitening, shear)
    logp = nuts._InPython(Target(lambda x: (-x @ x / 2, -x, 0), [], coordinates, gone)).logp
    expected = [(logp(u + h)[0] - logp(u - h)[0]) / 2e-6 for h in 1e-6 * np.eye(3)]
    assert logp(u)[1] == pytest.approx(expected, rel=1e-5)


def test_kernels_are_called_through_perform_if_they_cannot_be_linked(monkeypatch):
    monkeypatch.setattr(kernel_calls, "linked", gone)
    inputs = [pt.vector(), pt.matrix(), pt.vector()]
    with falls_back("numba"):
        warnings.filterwarnings("ignore", ".*object mode")
        function = pytensor.function(inputs, Extrapolate()(*inputs), mode="NUMBA")
        assert function(np.ones(2), np.eye(2), np.arange(2.0)).tolist() == [1, 2]


def test_smoothing_finds_the_sign_that_arviz_wants(monkeypatch):
    expected, psislw = psis.smoothed(LOGS)[0], psis._psislw
    monkeypatch.setattr(psis, "_psislw", lambda values: psislw(-values))
    psis._sign.cache_clear()
    np.testing.assert_array_equal(psis.smoothed(LOGS)[0], expected)


@pytest.mark.parametrize("broken", [gone, lambda values: (values, 0.0)])
def test_smoothing_does_without_arviz(broken, monkeypatch):
    expected, expected_k = psis._psislw(psis._sign() * LOGS)
    monkeypatch.setattr(psis, "_psislw", broken)
    psis._sign.cache_clear()
    with falls_back("arviz"):
        found, k_hat = psis.smoothed(LOGS)
    np.testing.assert_allclose(found, expected, atol=0.05)
    assert k_hat == pytest.approx(expected_k, abs=0.05)


def test_an_array_that_cannot_be_lazy_is_read_at_once(monkeypatch):
    monkeypatch.setattr(lazy_array, "indexing", None)
    with falls_back("xarray"):
        found = lazy_array.lazy_variable(("a", "b"), lazy_array._Probe())
    assert found.to_numpy().tolist() == [[0, 1, 2], [3, 4, 5]]


def test_the_priors_centre_is_found_by_the_models_own_method(monkeypatch):
    with pm.Model() as model:
        pm.Normal("x", pm.HalfNormal("scale", 2.0), 1)
    monkeypatch.setattr(pymc_model, "_by_expression", gone)
    with falls_back("pymc"):
        np.testing.assert_allclose(pymc_model.unconstrained_centre(model), [np.log(2), 2])


def test_a_prior_that_cannot_be_settled_names_the_version(monkeypatch):
    with pm.Model() as model:
        x = pm.Normal("x")
    monkeypatch.setattr(type(model), "create_value_var", gone)
    with pytest.raises(ddc.ModelError, match=r"with pymc \d"):
        pymc_model.settle(model, x, (), pm.distributions.transforms.log)


@pytest.mark.heavy
def test_the_package_imports_without_the_private_names():
    script = """
import numba.core.caching as a, nutpie.compile_pymc as b, xarray.backends as c
import pytensor.link.numba.cache as d, pytensor.link.numba.dispatch.basic as e
del a._CacheLocator, b.CompiledPyMCModel, c.BackendArray, d.NUMBA_CACHE_PATH
del e.register_funcify_default_op_cache_key, e.numba_typify
import bayesddc._estimation.sampling, bayesddc._results.pointwise
from bayesddc._compile import kernel_calls, lazy_array, linker, native
for shortcut in kernel_calls.KERNEL_CALLS, lazy_array.LAZY_ARRAY, linker.LINKER, native.NATIVE:
    assert not shortcut.is_open()
"""
    run = subprocess.run([sys.executable, "-c", script], capture_output=True, text=True)
    assert run.returncode == 0, run.stderr
    assert run.stderr.count("does not work with") == 4
