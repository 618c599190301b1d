import numpy as np
import pymc as pm
import pytensor
import pytensor.tensor as pt
import pytest
import reference
from scipy.special import softmax

import bayesddc as ddc
from bayesddc._compile.graphs import interpret
from bayesddc._kernels.vectors import add_log, exp_in_place

METHODS = ["dense", "sparse", "sweep"]


def evaluate(out):
    return interpret([], [out.log_probs, out.value])()


def random_process(seed, n_states=5, n_actions=3):
    rng = np.random.default_rng(seed)
    return rng.normal(size=(n_states, n_actions)), rng.normal(size=(n_actions, n_states, n_states))


@pytest.mark.parametrize("method", METHODS)
@pytest.mark.parametrize("beta", [0, 0.95, 0.9999])
def test_values_match_the_reference(method, beta):
    payoff, logits = random_process(1)
    transition = softmax(3 * logits, axis=-1)
    log_probs, value = evaluate(ddc.bellman(payoff, transition, beta, method=method))
    expected = reference.solve(payoff, transition, beta)
    np.testing.assert_allclose(log_probs, expected[0], atol=1e-9)
    np.testing.assert_allclose(value, expected[1], rtol=1e-9)


@pytest.mark.parametrize("method", [*METHODS, "unsized"])
@pytest.mark.parametrize("terminal", [None, [2]])
@pytest.mark.parametrize("beta", [0, 0.95, 0.9999])
def test_gradients_match_finite_differences(method, terminal, beta):
    payoff, logits = random_process(2)
    available = np.ones(payoff.shape, bool)
    available[1, 0] = available[3, 2] = False
    rng = np.random.default_rng(3)
    on_probs, on_value = rng.normal(size=payoff.shape), rng.normal(size=5) * (1 - beta)

    sized = method != "unsized"
    u = pt.matrix(shape=payoff.shape if sized else (None, None))
    z = pt.tensor3(shape=logits.shape if sized else (None,) * 3)
    b = pt.scalar()
    out = ddc.bellman(
        u, pt.special.softmax(z, axis=-1), b,
        terminal=terminal, available=available, method=method if sized else "auto",
    )  # fmt: skip
    loss = (on_probs[available] * out.log_probs[available]).sum() + on_value @ out.value
    found = interpret([u, z, b], [loss, *pytensor.grad(loss, [u, z, b])])(payoff, logits, beta)

    def plain(u, z, b):
        transition = softmax(z.astype(np.longdouble), axis=-1)
        transition[terminal or []] = 0
        log_probs, value = reference.solve(np.where(available, u, -np.inf), transition, b)
        return on_probs[available] @ log_probs[available] + on_value @ value

    expected = [
        plain(payoff, logits, beta),
        reference.finite_difference(lambda u: plain(u, logits, beta), payoff, 5e-3),
        reference.finite_difference(lambda z: plain(payoff, z, beta), logits, 5e-3),
        reference.finite_difference(lambda b: plain(payoff, logits, b), beta, 2e-3 * (1 - beta)),
    ]
    for got, want in zip(found, expected, strict=True):
        np.testing.assert_allclose(got, want, rtol=1e-6, atol=1e-6)


def test_choice_probabilities_settle_as_beta_nears_one():
    payoff = np.column_stack([-0.0026 * np.arange(90), np.full(90, -9.8)])
    transition = reference.bus_transition([0.35, 0.64, 0.01], 90)
    near, nearer, nearest = (
        evaluate(ddc.bellman(payoff, transition, 1 - gap))[0] for gap in (1e-6, 1e-9, 1e-12)
    )
    np.testing.assert_allclose(near, reference.solve(payoff, transition, 1 - 1e-6)[0], atol=1e-7)
    # Log-probabilities are smooth in beta, so each step in is a thousand times smaller.
    np.testing.assert_allclose(1000 * (nearest - nearer), nearer - near, atol=1e-7)


def test_minus_infinity_makes_an_action_unavailable():
    payoff, logits = random_process(4)
    payoff[2, 1] = -np.inf
    transition = softmax(logits, axis=-1)
    log_probs, _ = evaluate(ddc.bellman(payoff, transition, 0.9))
    np.testing.assert_allclose(log_probs, reference.solve(payoff, transition, 0.9)[0], atol=1e-10)


def test_rows_of_terminal_actions_are_ignored_and_all_may_be_terminal():
    payoff, _ = random_process(5)
    out = ddc.bellman(payoff, np.zeros((3, 5, 5)), 0.9, terminal=[0, 1, 2])
    np.testing.assert_allclose(np.exp(evaluate(out)[0]), softmax(payoff, axis=1))


def test_a_start_changes_only_rounding():
    payoff, logits = random_process(6)
    transition = softmax(logits, axis=-1)
    log_probs, value = evaluate(ddc.bellman(payoff, transition, 0.9999))
    for start in (value + 0.1, -value, np.full(5, np.nan)):
        warm, _ = evaluate(ddc.bellman(payoff, transition, 0.9999, start=start, states=[4, 0]))
        np.testing.assert_allclose(warm, log_probs[[4, 0]], atol=1e-11)


def test_vectorised_exp_and_log_are_accurate():
    import numba

    @numba.njit
    def both(exponents, total, numbers):
        exp_in_place(exponents)
        add_log(total, numbers)

    x = np.append(-np.geomspace(1e-12, 599, 10_000), [0, -np.inf])
    y = np.append(1 + np.geomspace(1e-12, 1e6, 10_000), 1)
    exps, logs = x.copy(), np.zeros(y.size)
    both(exps, logs, y)
    np.testing.assert_allclose(exps, np.exp(x), rtol=1e-15)
    np.testing.assert_allclose(logs, np.log(y), rtol=1e-15)


GOOD = np.zeros((2, 2)), np.full((2, 2, 2), 0.5)


def changed(array, index, value):
    array = array.copy()
    array[index] = value
    return array


@pytest.mark.parametrize(
    ("payoff", "transition", "beta", "message"),
    [
        (GOOD[0], changed(GOOD[1], (1, 0, 0), 0.4), 0.9, "action 1 in state 0 sums to 0.9.*one"),
        (GOOD[0], changed(GOOD[1], (0, 1), [1.5, -0.5]), 0.9, "state 1 holds the negative"),
        (GOOD[0], changed(GOOD[1], (0, 1, 0), np.nan), 0.9, "holds NaN"),
        (changed(GOOD[0], (1, 0), np.nan), GOOD[1], 0.9, "payoff of action 0 in state 1 is NaN"),
        (changed(GOOD[0], 1, -np.inf), GOOD[1], 0.9, "No action is available in state 1"),
        (*GOOD, 1.0, r"beta.*\[0, 1\)"),
        (*GOOD, -0.1, r"beta.*\[0, 1\)"),
        (*GOOD, np.nan, r"beta.*\[0, 1\)"),
        (np.zeros((3, 2)), GOOD[1], 0.9, r"payoff has shape \(3, 2\)"),
        (GOOD[0], GOOD[1][0], 0.9, "actions, states, states"),
        (GOOD[0], ddc.Transition([np.eye(2)], [[0, 2], [1, 0]]), 0.9, "rows from 0 to 1"),
        (GOOD[0], ddc.Transition([0.9 * np.eye(2)], [[0, 0], [1, 0]]), 0.9, "Row 0.*sums to 0.9"),
    ],
)
def test_bad_constants_are_named(payoff, transition, beta, message):
    with pytest.raises(ddc.ModelError, match=message):
        ddc.bellman(payoff, transition, beta)


@pytest.mark.parametrize("mode", ["interpreted", "NUMBA"])
@pytest.mark.usefixtures("without_c")
def test_bad_values_at_run_time_give_nan_and_a_status(mode):
    inputs = [pt.matrix(), pt.tensor3(), pt.scalar()]
    out = ddc.bellman(*inputs)
    outputs = [out.status, out.log_probs, pytensor.grad(out.log_probs[0, 0], inputs[0])]
    if mode == "NUMBA":
        function = pytensor.function(inputs, outputs, mode=mode)
    else:
        function = interpret(inputs, outputs)
    for expected, arguments in enumerate(
        [
            (*GOOD, 0.9),
            (changed(GOOD[0], (0, 0), np.nan), GOOD[1], 0.9),
            (GOOD[0], 0.9 * GOOD[1], 0.9),
            (*GOOD, 1.0),
            (changed(GOOD[0], 1, -np.inf), GOOD[1], 0.9),
        ]
    ):
        status, log_probs, gradient = function(*arguments)
        assert status == expected
        assert np.isnan(log_probs).all() == np.isnan(gradient).all() == (expected > 0)


def own_model():
    """A user's model with one parameter, and its posterior mean and sd by quadrature."""
    transition = reference.bus_transition([0.4, 0.6], 6)
    counts = np.array([[40, 1], [30, 3], [25, 5], [12, 6], [6, 5], [2, 4]])
    with pm.Model() as model:
        rc = pm.Normal("RC", 2, 2)
        payoff = pt.stack([pt.as_tensor(-0.3 * np.arange(6)), pt.full((6,), -rc)], axis=1)
        out = ddc.bellman(payoff, transition, 0.95)
        pm.Binomial("y", counts.sum(1), pt.exp(out.log_probs[:, 1]), observed=counts[:, 1])
    grid = np.linspace(1, 7, 121)
    logp = [
        (counts * reference.bus(x, 0.3 * np.arange(6), [0.4, 0.6], 0.95)[0]).sum() for x in grid
    ]
    weights = softmax(logp - (grid - 2) ** 2 / 8)
    mean = weights @ grid
    return model, mean, np.sqrt(weights @ (grid - mean) ** 2)


@pytest.mark.usefixtures("without_c")
@pytest.mark.long
def test_nutpie_samples_a_users_own_model():
    model, mean, sd = own_model()
    options = {"tune": 300, "chains": 2, "random_seed": 1, "progressbar": False}
    draws = pm.sample(500, nuts_sampler="nutpie", model=model, **options).posterior["RC"]
    assert draws.mean() == pytest.approx(mean, abs=4 * sd / np.sqrt(250))
    assert draws.std() == pytest.approx(sd, rel=0.15)
