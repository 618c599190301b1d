"""A payoff means what it says in NumPy."""

import numpy as np
import pytensor.tensor as pt
import pytest
import reference
from machines import (
    FEW,
    TABLE,
    TRUTH,
    WEAR,
    Machine,
    normal,
    plain_probabilities,
)
from scipy import stats

import bayesddc as ddc
from bayesddc._estimation.density import Density


def with_term(term):
    class Model(Machine):
        def payoffs(self, p, s):
            return {"keep": -p["slope"] * s["wear"] + term(s["wear"], p["cost"]), "renew": -3.0}

    return Model()


SPELLINGS = {
    "equal": lambda x, c: 1.0 * (x == 5),
    "reversed": lambda x, c: c * (np.int64(5) == x),
    "unequal": lambda x, c: c * (x != 5),
    "of an expression": lambda x, c: c * ((x + 1) % 2 == 0),
    "of a parameter": lambda x, c: (c * x == 6) * 1.0,
    "where": lambda x, c: np.where(x == 2, c, -x),
    "isin": lambda x, c: np.isin(x, [1, 4]) * c,
    "select": lambda x, c: np.select([x < 2, x == 3], [c, 2], -1),
    "logical": lambda x, c: np.logical_and(x, x < 4) - 1.0 * np.logical_not(x > 6),
    "ufuncs": lambda x, c: np.log1p(np.maximum(x - c, 0)) + np.clip(x, 1, 3) / 4,
    "isclose": lambda x, c: np.isclose(x / 10, 0.3) * c,
    "lookup": lambda x, c: TABLE[x] * c,
    "digitize": lambda x, c: np.digitize(x, [2, 5]) * c / 4,
    "interp": lambda x, c: np.interp(x, [0, 3, 7], [0, 1, 0]) * c,
    "small integers": lambda x, c: ((x > 2) * 100 + (x > 4) * 100) / 400,
}


@pytest.mark.parametrize("term", SPELLINGS.values(), ids=SPELLINGS)
def test_a_payoff_means_what_it_does_in_numpy(term):
    expected = plain_probabilities(-0.4 * WEAR + term(WEAR, 3.0))
    np.testing.assert_allclose(with_term(term).solve(TRUTH).choice_probabilities, expected)


def test_a_comparison_works_after_one_of_pytensors_functions_and_nowhere_else():
    model = with_term(lambda x, c: c * (pt.floor(x / 2) == 1))
    expected = plain_probabilities(-0.4 * WEAR + 3 * (WEAR // 2 == 1))
    np.testing.assert_allclose(model.solve(TRUTH).choice_probabilities, expected)
    assert (pt.scalar() == 5) is False


@pytest.mark.parametrize(
    ("term", "message"),
    [
        (lambda x, c: x * float(isinstance(x, np.ndarray)), "one thing in NumPy"),
        (lambda x, c: c * (x == "worn"), "compared with the text 'worn'"),
    ],
)
def test_a_payoff_that_would_mean_something_else_is_refused(term, message):
    with pytest.raises(ddc.ModelError, match=message):
        with_term(term).solve(TRUTH)


PRICES, MOVES = np.array([1.0, 2.0, 3.0]), np.array([[8, 2, 0], [2, 7, 1], [0, 5, 5]]) / 10


def priced(keep, renew):
    class Model(Machine):
        def states(self):
            return {"wear": WEAR, "price": PRICES}

        def payoffs(self, p, s):
            return {"keep": -p["slope"] * keep(s["wear"]), "renew": -p["cost"] * renew(s["price"])}

        def transitions(self, p):
            return {**super().transitions(p), "price": ddc.Chain(MOVES, shared=True)}

    return Model(priors=TRUTH | {"slope": normal()})


@pytest.mark.parametrize(
    "keep", [lambda x: x / x.max(), lambda x: x - x.mean(), lambda x: TABLE[:, None]]
)
def test_a_payoff_may_use_the_whole_grid_of_a_units_own_state(keep):
    payoff = np.stack(np.broadcast_arrays(-0.7 * keep(WEAR[:, None]), -3 * PRICES), -1)
    transition = np.array([np.kron(own, MOVES) for own in reference.bus_transition(TRUTH["p"], 8)])
    logs = reference.solve(payoff.reshape(-1, 2), transition, 0.9)[0].reshape(8, 3, 2)
    expected = logs[FEW["wear"], FEW["price"].astype(int) - 1, FEW["action"]].sum()
    expected += np.log([0.4, 0.2, 0.4]).sum()  # the rises in wear
    density = Density(priced(keep, lambda price: price).build(FEW), compiled=False)
    assert density(np.array([0.7]))[0] == pytest.approx(expected + stats.norm(0, 5).logpdf(0.7))


@pytest.mark.parametrize("renew", [lambda x: x / x.mean(), lambda x: PRICES[None]])
def test_a_payoff_may_not_use_the_whole_grid_of_a_shared_state(renew):
    model = priced(lambda x: x, renew)
    with pytest.raises(ddc.ModelError, match="not elementwise in price"):
        model.build(FEW)
    with pytest.raises(ddc.ModelError, match="not elementwise in price"):
        model.simulate({"slope": 0.4})
