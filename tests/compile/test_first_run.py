"""What shortens compiling: views without a function, functions in parts, and the helper."""

import gc
import os
import subprocess
import sys
import warnings
from pathlib import Path

import numba
import numpy as np
import pytensor.tensor as pt
import pytest

from bayesddc._compile import helper, parts
from bayesddc._compile.linker import compile_graph, is_machine_code
from bayesddc._kernels import gradient, sparse
from bayesddc._support.garbage import seldom_collecting


def test_views_match_numpy_and_refuse_wrong_shapes():
    x, sizes, m = pt.vector(), pt.vector(dtype="int64"), pt.matrix()
    row = pt.specify_shape(m, (1, None))
    outputs = [*pt.split(x, sizes, n_splits=3), x[::-1][:, None], row.squeeze(0)]
    function = compile_graph([x, sizes, m], outputs)
    assert is_machine_code(function)
    values, one_row = np.arange(5.0), np.array([[3.0, 4.0]])
    expected = [*np.split(values, [2, 2]), values[::-1][:, None], one_row[0]]
    for found, wanted in zip(function(values, np.array([2, 0, 3]), one_row), expected, strict=True):
        np.testing.assert_array_equal(found, wanted, strict=True)
    for wrong in ([2, 0, 2], [6, -1, 0], [2, 3]):
        with pytest.raises(ValueError, match="Split"):
            function(values, np.array(wrong), one_row)
    with pytest.raises((AssertionError, ValueError), match=r"SpecifyShape|DimShuffle"):
        function(values, np.array([2, 0, 3]), np.ones((2, 2)))


def test_parts_may_raise_recur_and_call_python():
    part = numba.njit(no_cpython_wrapper=True, no_cfunc_wrapper=True)

    @part
    def doubled(n):
        with numba.objmode(found="int64"):
            found = int(str(n)) * 2
        return found

    @part
    def triangle(n):
        if n < 0:
            raise ValueError("negative", n)
        return 0 if n == 0 else n + triangle(n - 1)

    with parts.quickly():
        whole = numba.njit("int64(int64)")(lambda n: doubled(n) + triangle(n))
    assert whole(4) == 8 + 10
    with pytest.raises(ValueError, match="negative"):
        whole(-1)
    assert numba.njit(lambda n: triangle(n))(3) == 6  # compiled in Numba's usual way


def test_parts_that_fail_their_self_test_are_not_used(monkeypatch):
    for name, value in {"tested": False, "warned": False, "fault": ""}.items():
        monkeypatch.setattr(parts.PARTS, name, value)
    monkeypatch.setattr(parts, "_in_parts", None)
    with pytest.warns(RuntimeWarning, match="compile quickly"), parts.quickly():
        assert numba.njit(lambda n: n + 1)(1) == 2


def test_the_collector_is_left_as_it_was():
    before = gc.get_threshold()
    with pytest.raises(KeyError), seldom_collecting(), seldom_collecting():
        raise KeyError
    assert gc.get_threshold() == before


@pytest.mark.parametrize("program", ["", "print(flush=True); input()", "print(flush=True)"])
def test_a_helper_that_dies_holds_nothing_up(program, monkeypatch):
    monkeypatch.setattr(helper, "_PROGRAM", program)
    dying = helper.Helper("sparse")
    for kernel in helper.needed_later("sparse"):
        dying.claim(kernel)
    dying.thread.join()
    assert dying.process.returncode is not None


def test_a_helper_that_cannot_start_is_no_error(monkeypatch, tmp_path):
    monkeypatch.setattr(helper, "_helpers", {})
    monkeypatch.setattr(sys, "executable", str(tmp_path / "python"))
    with warnings.catch_warnings():
        warnings.simplefilter("error")
        helper._start(sparse.solve)
        with helper.with_help(gradient.seed):
            assert not helper._helpers


@pytest.mark.slow
def test_a_seed_gives_the_same_draws_whoever_compiled_the_kernels(tmp_path):
    script = """
import sys
from bayesddc._compile import helper
helper._has_spare_core = lambda: sys.argv[1] == "helped"
from machines import TRUTH, Machine
data = Machine().simulate(TRUTH, n_units=50, n_periods=20, random_seed=1)
fit = Machine().fit(data, draws=50, random_seed=1, progressbar=False)
print(len(helper._helpers), fit.idata.posterior["cost"].to_numpy().tobytes().hex())
"""

    def run(way, cache):
        env = {"NUMBA_CACHE_DIR": str(cache / "n"), "PYTENSOR_FLAGS": f"base_compiledir={cache}/p"}
        command, folder = [sys.executable, "-c", script, way], Path(__file__).parents[1]
        return subprocess.check_output(command, cwd=folder, env=os.environ | env, text=True).split()

    cold, warm = run("helped", tmp_path / "a"), run("helped", tmp_path / "a")
    alone = run("alone", tmp_path / "b")
    assert [cold[0], warm[0], alone[0]] == ["1", "0", "0"]
    assert cold[1] == warm[1] == alone[1]
