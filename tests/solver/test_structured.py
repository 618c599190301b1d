"""Every structured solver against the dense one, on random structures."""

import functools
import math

import numpy as np
import pytensor
import pytensor.tensor as pt
import pytest
import reference
from hypothesis import given, settings
from hypothesis import strategies as st
from pytensor.graph.traversal import ancestors
from scipy import sparse

import bayesddc as ddc
from bayesddc._compile.graphs import interpret
from bayesddc._kernels import layout


def pattern(kind, n, rng):
    index = np.arange(n)
    if kind == "ageing":
        return np.minimum(index + 1, n - 1)[:, None] == index
    if kind == "banded":
        return (index - index[:, None] >= 0) & (index - index[:, None] <= 2)
    if kind == "random":
        return (rng.random((n, n)) < 0.3) | (rng.integers(n, size=(n, 1)) == index)
    return np.eye(n, dtype=bool) if kind == "fixed" else np.ones((n, n), bool)


KINDS = st.sampled_from(["ageing", "banded", "random", "fixed", "full"])


@settings(max_examples=50, deadline=None, derandomize=True, database=None)
@given(
    axes=st.lists(st.tuples(KINDS, st.integers(1, 5)), min_size=1, max_size=3),
    span=st.integers(1, 3),
    n_actions=st.integers(1, 4),
    ends=st.sampled_from(["never", "sometimes", "horizon"]),
    beta=st.sampled_from([0, 0.5, 0.95, 0.9999]),
    method=st.sampled_from(["auto", "sparse", "sweep"]),
    resets=st.booleans(),
    seed=st.integers(0, 10**6),
)
@pytest.mark.heavy
def test_structured_solvers_agree_with_the_dense_one(
    axes, span, n_actions, ends, beta, method, resets, seed
):
    rng = np.random.default_rng(seed)
    if ends == "horizon":
        axes, span = [("ageing", axes[0][1]), *axes[1:]], 1
    shape = tuple(n for _, n in axes)
    n_states, n_rows = math.prod(shape), math.prod(shape[:span])
    table = rng.integers(n_rows, size=(n_rows, n_actions))
    table[:, 0] = np.arange(n_rows)
    terminal = rng.random(table.shape) < (0.2 if ends == "sometimes" else 0)
    if ends == "horizon":
        table[:] = table[:, :1]
        terminal[-1] = True
    available = rng.random(table.shape) < 0.8
    available[:, 0] = True
    resets &= ends != "horizon"
    if resets:  # actions that a sweep can pool
        table[:, 1:], terminal[:, 1:], available[:, 1:] = table[0, 1:], False, True

    values, inputs = [np.array(float(beta))], [pt.scalar()]

    def variable(*shape):
        values.append(rng.normal(size=shape))
        inputs.append(pt.tensor(shape=shape))
        return inputs[-1]

    factors, matrices = [], []
    for kind, n in axes:
        allowed = pattern(kind, n, rng)
        matrix = pt.exp(variable(n, n)) * allowed
        matrices.append(matrix / matrix.sum(1, keepdims=True))
        places = np.nonzero(allowed)
        factor = ddc.SparseMatrix(matrices[-1].ravel(), *places, (n, n), places[0] * n + places[1])
        factors.append(matrices[-1] if kind == "full" else factor)

    def term():
        return variable(*(n if rng.random() < 0.6 else 1 for n in shape))

    common = term()
    payoffs = {a: common + term() - term() for a in range(n_actions)}
    if resets:
        scrap = variable(*shape)
        for a in range(1, n_actions):
            payoffs[a] = scrap + variable(*(1 for _ in shape[:span]), *shape[span:])
    structured = ddc.bellman(
        payoffs, ddc.Transition(factors, table), inputs[0],
        terminal=terminal, available=available, method=method,
    )  # fmt: skip

    n_x = n_states // n_rows
    wide = (table[:, None] * n_x + np.arange(n_x)[:, None]).reshape(n_states, n_actions)
    product = functools.reduce(pt.linalg.kron, matrices)
    available, terminal = available.repeat(n_x, axis=0), terminal.repeat(n_x, axis=0)
    dense = ddc.bellman(
        pt.stack([pt.broadcast_to(u, shape).ravel() for u in payoffs.values()], axis=1),
        pt.specify_shape(product[wide.T], (n_actions, n_states, n_states)), inputs[0],
        terminal=terminal, available=available, method="dense",
    )  # fmt: skip

    on_probs, on_value = rng.normal(size=available.sum()), rng.normal(size=n_states)
    outputs = []
    for out in (structured, dense):
        loss = on_probs @ out.log_probs[available] + (1 - beta) * on_value @ out.value
        gradients = pytensor.grad(loss, inputs, disconnected_inputs="ignore")
        outputs += [out.log_probs[available], out.value, *gradients]
    results = interpret(inputs, outputs)(*values)
    for got, want in zip(results[: len(outputs) // 2], results[len(outputs) // 2 :], strict=True):
        assert np.isfinite(want).all()
        np.testing.assert_allclose(got, want, rtol=1e-6, atol=1e-6 * (1 + np.abs(want).max()))


@pytest.mark.parametrize("sizes", [(5, 4), (13, 10)])
@pytest.mark.usefixtures("without_c")
@pytest.mark.heavy
def test_a_kronecker_model_matches_the_plain_reference_under_numba(sizes):
    rng = np.random.default_rng(1)
    ageing = pattern("ageing", 6, rng).astype(float)
    chains = [rng.dirichlet(np.ones(n), size=n) for n in sizes]
    table = np.column_stack([np.arange(6), np.zeros(6, int)])
    wear, price = np.arange(6.0)[:, None, None], rng.random((1, *sizes))
    scale = pt.scalar()
    transition = ddc.Transition([sparse.csr_array(ageing), *chains], table)
    out = ddc.bellman({"keep": -scale * wear, "replace": -2 - price}, transition, 0.999)
    assert out.method == "sweep"
    loss = out.log_probs[:, 1].sum()
    found = pytensor.function([scale], [loss, pytensor.grad(loss, scale)], mode="NUMBA")(0.3)

    product = np.kron(ageing, np.kron(*chains))
    full = np.stack([product, product[np.arange(len(product)) % math.prod(sizes)]])

    def plain(scale):
        payoff = np.stack(np.broadcast_arrays(-scale * wear, -2 - price), axis=-1).reshape(-1, 2)
        return reference.solve(payoff, full, 0.999)[0][:, 1].sum()

    np.testing.assert_allclose(found, [plain(0.3), reference.finite_difference(plain, 0.3)], 1e-7)


@pytest.mark.parametrize("tolerance", [None, 1e-9])
def test_pooled_actions_match_the_plain_reference(tolerance):
    """Three ways to buy a new machine, none of them possible at the first price."""
    rng = np.random.default_rng(4)
    ageing, chain = pattern("ageing", 7, rng).astype(float), rng.dirichlet(np.ones(20), size=20)
    table = np.column_stack([np.tile([0, 0, 1], (7, 1)), np.arange(7)])
    wear, prices = np.arange(7.0)[:, None], 2 + rng.random((3, 1, 20))
    prices[..., 0] = np.inf

    def payoffs(scale):
        scrap = -0.1 * scale * wear
        return [*(scrap - price for price in prices), -scale * wear]

    scale, transition = pt.scalar(), ddc.Transition([ageing, chain], table)
    out = ddc.bellman(dict(enumerate(payoffs(scale))), transition, 0.999, tolerance=tolerance)
    loss = out.log_probs[1::20, 1].sum() + 1e-3 * out.value.sum()
    plan = next(v for v in ancestors([loss]) if str(v.name).startswith("plan")).get_value()
    assert plan[layout.POOL + 1] > plan[layout.POOL]

    def plain(scale):
        payoff = np.stack(np.broadcast_arrays(*payoffs(scale)), axis=-1).reshape(-1, 4)
        full = np.stack([np.kron(ageing[rows], chain) for rows in table.T])
        log_probs, value = reference.solve(payoff, full, 0.999)
        return log_probs[1::20, 1].sum() + 1e-3 * value.sum()

    found = interpret([scale], [loss, pytensor.grad(loss, scale)])(0.3)
    np.testing.assert_allclose(found, [plain(0.3), reference.finite_difference(plain, 0.3)], 1e-7)


def test_the_method_follows_the_structure():
    rng = np.random.default_rng(2)
    bus = reference.bus_transition([0.3, 0.6, 0.1], 50)
    assert ddc.bellman(np.zeros((50, 2)), bus, 0.9).method == "sparse"
    full = rng.dirichlet(np.ones(9), size=(2, 9))
    assert ddc.bellman(np.zeros((9, 2)), full, 0.9).method == "dense"
    horizon = ddc.Transition([pattern("ageing", 9, rng)], np.arange(9).repeat(2).reshape(9, 2))
    last = np.arange(9)[:, None] == 8
    assert ddc.bellman(np.zeros((9, 2)), horizon, 0.9, terminal=last).method == "sweep"


def test_a_pattern_that_fills_in_falls_back_on_gmres():
    rng = np.random.default_rng(3)
    n = 3000
    matrix = sparse.csr_array(
        (np.full(4 * n, 0.25), (np.arange(n).repeat(4), rng.integers(n, size=4 * n)))
    )
    table, payoff = rng.integers(n, size=(n, 2)), rng.normal(size=(n, 2))
    out = ddc.bellman(payoff, ddc.Transition([matrix], table), 0.9999)
    assert out.method == "sweep"
    (value,) = interpret([], [out.value])()
    residual = np.logaddexp.reduce(payoff + 0.9999 * (matrix @ value)[table], axis=1) - value
    assert np.abs(residual).max() < 1e-10


def test_a_model_too_large_for_memory_is_refused(monkeypatch):
    factors = [np.full((100, 100), 0.01)] * 5
    transition = ddc.Transition(factors, np.zeros((100, 2), int))
    with pytest.raises(ddc.ModelError, match=r"10,000,000,000 states.*GB.*limit is 4 GB"):
        ddc.bellman({"keep": 0.0, "replace": -1.0}, transition, 0.9)
    monkeypatch.setenv("BAYESDDC_MEMORY_LIMIT_GB", "0.001")
    with pytest.raises(ddc.ModelError, match=r"limit is 0\.001 GB"):
        ddc.bellman({"a": 0.0, "b": 1.0}, ddc.Transition(factors[:2], np.zeros((100, 2), int)), 0.9)
