"""Single-precision data on a decimal grid, and NumPy functions that take no tensors."""

import numpy as np
import pandas as pd
import pytest

import bayesddc as ddc
from bayesddc._statement.grid_points import nearest

PRICES = [0.1, 0.2, 0.3]


def priced(payoff=lambda price: price, law=None):
    class Priced(ddc.Model):
        beta = 0.0

        def states(self):
            return {"wear": np.arange(4) * 0.001, "price": PRICES}

        def actions(self, s):
            return {"wait": ddc.Action(), "buy": ddc.Action()}

        def parameters(self):
            return {"slope": ddc.Parameter(ddc.Prior("Normal", mu=0, sigma=1))}

        def payoffs(self, p, s):
            return {"wait": 0, "buy": p["slope"] * payoff(s["price"])}

        def transitions(self, p):
            return {"price": law or ddc.Chain(np.full((3, 3), 1 / 3), shared=True)}

    return Priced()


def panel(dtype):
    columns = {"unit": 1, "period": [1, 2, 3], "wear": 0.003, "price": PRICES, "action": [0, 1, 0]}
    return pd.DataFrame(columns).astype({"wear": dtype, "price": dtype})


def log_odds(model, data):
    probabilities = model.solve({"slope": 1.0}).probabilities(data).to_numpy()
    return np.log(probabilities[:, 1] / probabilities[:, 0])


def test_single_precision_is_on_the_grid(tmp_path):
    model, single, path = priced(), panel("float32"), tmp_path / "panel.dta"
    single.to_stata(path, write_index=False)
    widened = single.astype({"wear": float, "price": float})
    for data in (single, widened, model.read(single), model.read(path)):
        pd.testing.assert_series_equal(model.check(data), model.check(panel(float)))


def test_payoffs_see_the_grid_value_of_a_shared_state():
    found = log_odds(priced(lambda price: price == 0.2), panel("float32"))
    np.testing.assert_allclose(found, [0, 1, 0], atol=1e-12)


@pytest.mark.parametrize("wear", [np.float32(0.00301), 0.003 * (1 + 3e-8)])
def test_other_values_are_still_off_the_grid(wear):
    with pytest.raises(ddc.DataError, match="not on the model's grid"):
        priced().check(panel(float).assign(wear=wear))


def test_arithmetic_in_single_precision_finds_its_points():
    steps = np.arange(1000)[::-1]
    index, found = nearest(steps * 0.001, steps.astype("float32") * np.float32(0.001))
    assert found.all()
    np.testing.assert_array_equal(index, np.arange(1000))


def test_points_that_single_precision_merges_are_refused():
    grid = np.array([0.1, 0.1 + 2e-9, 0.3])
    assert nearest(grid, grid.astype("float32"))[1].tolist() == [False, False, True]
    index, found = nearest(grid, grid)
    assert found.all()
    assert index.tolist() == [0, 1, 2]


def test_close_points_that_single_precision_keeps_apart_are_found():
    grid = 1e6 + np.arange(5) * 0.1
    index, found = nearest(grid, grid.astype("float32"))
    assert found.all()
    assert index.tolist() == [0, 1, 2, 3, 4]


@pytest.mark.parametrize(
    ("name", "payoff"),
    [
        ("interp", lambda price: np.interp(price, [0, 1], [0, 2])),
        ("digitize", lambda price: np.digitize(price, [0.15])),
        ("searchsorted", lambda price: np.searchsorted([0.15], price)),
        ("heaviside", lambda price: np.heaviside(price - 0.15, 0.5)),
    ],
)
@pytest.mark.parametrize(
    "law",
    [None, ddc.Chain(np.eye(3), binned=True), ddc.Autoregression(0.1, 0.5, 0.1)],
    ids=["shared", "binned", "continuous"],
)
def test_a_function_that_takes_no_tensor_is_named(name, payoff, law):
    with pytest.raises(ddc.ModelError, match=rf"NumPy's {name} .*pytensor\.tensor.* price "):
        log_odds(priced(payoff, law), panel(float))
