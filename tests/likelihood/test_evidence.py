"""Laws of motion that the data does not show, or shows many times over, and the `observe` hook."""

import numpy as np
import pandas as pd
import pytest
from machines import TRUTH, Machine, normal

import bayesddc as ddc
from bayesddc._likelihood.observe import observe
from bayesddc._statement.spec import spec_of


class Priced(ddc.Model):
    beta = 0.9
    law: str = "chain"
    shared: bool = False

    def states(self):
        return {"price": np.linspace(-6, 6, 5) if self.law == "normal" else [0, 1]}

    def actions(self, s):
        return {"wait": ddc.Action(), "buy": ddc.Action()}

    def parameters(self):
        chain = ddc.Chain.parameter("price", [0, 1])
        return {"b": ddc.Parameter(normal()), "rho": ddc.Parameter(normal()), "T": chain}

    def payoffs(self, p, s):
        return {"wait": 0, "buy": p["b"] * s["price"]}

    def transitions(self, p):
        if self.law == "normal":
            return {"price": ddc.Autoregression(0, p["rho"], 1, shared=self.shared)}
        chain = ddc.Chain(p["T"], shared=self.shared)
        return {"price": {"wait": chain, "buy": p["T"]} if self.law == "by action" else chain}


def paths(law, n, length, rng):
    if law == "normal":
        return rng.normal(size=(n, length)).round(2)
    return (rng.random((n, length)) < 0.25).cumsum(1) % 2


def panel_of(prices, rng):
    """Unbalanced: each unit has a stretch of its path, with gaps."""
    unit, period = np.indices(prices.shape)
    start = rng.integers(0, prices.shape[1] // 2, (len(prices), 1))
    seen = (period >= start) & (period <= start + prices.shape[1] // 2)
    seen &= rng.random(prices.shape) < 0.97
    action = rng.integers(0, 2, prices.shape)
    columns = {"unit": unit, "period": period, "price": prices, "action": action}
    return pd.DataFrame({name: values[seen] for name, values in columns.items()})


def warning(model, data):
    return " ".join(observe(spec_of(model), data).concerns())


@pytest.mark.parametrize("law", ["chain", "by action", "normal"])
@pytest.mark.parametrize("n_paths", [1, 8])
def test_paths_copied_over_units_are_noticed(law, n_paths):
    rng = np.random.default_rng(0)
    data = panel_of(paths(law, n_paths, 60, rng)[np.arange(80) % n_paths], rng)
    found = warning(Priced(law=law), data)
    assert "The paths of price are the same" in found
    assert "shared=True" in found


@pytest.mark.parametrize("law", ["chain", "normal"])
def test_a_national_path_copied_over_markets_is_noticed(law):
    rng, model = np.random.default_rng(0), Priced(law=law, shared=True)
    data = panel_of(paths(law, 1, 30, rng)[[0] * 60], rng)
    assert not warning(model, data)
    regions = data.assign(market=data["unit"] % 20)
    assert "same for more than one market" in model.check(regions)["warning"]
    assert not warning(model.replace(priors={"rho": 0, "T": [[0.5, 0.5]] * 2}), regions)


@pytest.mark.parametrize("law", ["chain", "by action", "normal"])
def test_independent_paths_raise_no_alarm(law):
    rng, model = np.random.default_rng(0), Priced(law=law)
    for n, length in [(2, 200), (5, 6), (30, 30), (2000, 4), (1000, 40)] * 3:
        prices = paths(law, n, length, rng)
        prices[: n // 3] = 1  # a constant is no copy
        assert "paths" not in warning(model, panel_of(prices, rng))


def test_ages_raise_no_alarm():
    unit, period = np.divmod(np.arange(600), 12)
    data = pd.DataFrame({"unit": unit, "period": period, "wear": np.minimum(period, 7)})
    assert "paths" not in warning(Machine(), data.assign(action="keep"))


@pytest.fixture(scope="module")
def machines():
    return Machine().simulate(TRUTH, n_units=20, n_periods=15, random_seed=1)


def test_a_law_without_transitions_is_not_estimated(machines):
    apart = machines.assign(unit=range(len(machines)))
    with pytest.raises(ddc.EstimationError, match=r"no transition of wear.*--set p="):
        Machine().mle(apart)
    assert "no transition of wear" in warning(Machine(), apart)
    assert not warning(Machine(priors={"p": TRUTH["p"]}), apart)


def test_a_law_after_one_action_needs_its_own_transitions(machines):
    class Apart(Machine):
        def parameters(self):
            return {**super().parameters(), "q": super().parameters()["p"]}

        def transitions(self, p):
            return {"wear": {"keep": ddc.Increments(p["p"]), "renew": ddc.Increments(p["q"])}}

    spells = machines.assign(unit=((machines["action"] == "renew") | (machines["period"] == 14)))
    spells["unit"] = spells["unit"].shift(fill_value=False).cumsum()
    with pytest.raises(ddc.EstimationError, match=r"^q cannot.*wear after 'renew'"):
        Apart().mle(spells)


def test_other_data_may_stand_for_the_transitions(machines):
    class Surveyed(Machine):
        def likelihood(self, p, panel):
            import pymc as pm

            pm.Multinomial("survey", 100, p["p"], observed=[40, 40, 20])

    assert not warning(Surveyed(), machines.assign(unit=range(len(machines))))


@pytest.mark.parametrize(
    ("change", "message"),
    [
        (lambda wear: None, "must return a dict"),
        (lambda wear: {}, "gives nothing for wear"),
        (lambda wear: {"wear": wear, "actions": wear * 0}, "Did you mean 'action'"),
        (lambda wear: {"wear": wear[1:]}, "300 rows"),
        (lambda wear: {"wear": wear[:, None]}, "300 rows"),
        (lambda wear: {"wear": wear * np.nan}, "finite"),
        (lambda wear: {"wear": wear, "action": wear * 0 - 1}, "from 0 to 1"),
        (lambda wear: {"wear": wear, "action": wear * 0 + 0.5}, "from 0 to 1"),
        (lambda wear: {"wear": wear, "action": ["keep"] * 300}, "must hold numbers"),
    ],
)
def test_what_observe_returns_is_checked(machines, change, message):
    class Own(Machine):
        def observe(self, panel):
            return change(panel.numbers("wear"))

    with pytest.raises(ddc.BayesDDCError, match=message):
        Own().check(machines)


def test_an_entry_of_observe_that_is_no_state_is_warned_of(machines):
    class Own(Machine):
        def observe(self, panel):
            return {"wear": panel.numbers("wear"), "colour": 1}

    assert "Unknown entry 'colour'" in Own().check(machines)["warning"]
