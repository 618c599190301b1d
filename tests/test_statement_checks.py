"""A statement means what it says in NumPy, and what is labelled is read by label."""

import numpy as np
import pandas as pd
import pytensor
import pytensor.tensor as pt
import pytest
import reference
import xarray as xr
from machines import TRUTH, Machine, machine_log_probs, normal
from scipy import stats

import bayesddc as ddc
from bayesddc._estimation.density import Density

WEAR = np.arange(8)
TABLE = np.array([0.3, -1, 2, 0.5, 0, 1, -0.2, 0.7])


def with_term(term):
    class Model(Machine):
        def payoffs(self, p, s):
            return {"keep": -p["slope"] * s["wear"] + term(s["wear"], p["cost"]), "renew": -3.0}

    return Model()


def plain_probabilities(keep, renew=-3.0):
    payoff = np.column_stack([keep, renew + 0 * WEAR])
    return np.exp(reference.solve(payoff, reference.bus_transition(TRUTH["p"], 8), 0.9)[0])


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


FEW = pd.DataFrame(
    {
        "unit": 0,
        "period": range(4),
        "wear": [0, 1, 3, 1],
        "price": [1.0, 2, 2, 1],
        "action": [0, 0, 1, 0],
    }
)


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


class Taxed(Machine):
    base: object = None
    tax: object = None

    def payoffs(self, p, s):
        return {"keep": -p["slope"] * s["wear"], "renew": -(self.base + 2 * self.tax)}


def test_array_settings_stay_arrays_and_cannot_change():
    base = 3 + TABLE
    model = Taxed(base=base, tax=pd.Series(WEAR / 4))
    expected = plain_probabilities(-0.4 * WEAR, -(3 + TABLE + WEAR / 2))
    base[:] = 0
    np.testing.assert_allclose(model.solve(TRUTH).choice_probabilities, expected)
    with pytest.raises(ValueError, match="read-only"):
        model.base[0] = 1
    assert model == model.replace(base=3 + TABLE) != model.replace(base=TABLE)


def test_array_settings_still_serve_models_that_take_them_for_tuples():
    sizes = Taxed(base=np.array([0, 4])).base
    assert (sizes or None) is sizes
    assert sizes == (0, 4)
    assert (9,) + sizes == (9, 0, 4)  # noqa: RUF005
    assert sizes.index(4) == 1
    assert {sizes: 1}[0, 4] == 1


LEVELS = list("abcdefgh")


class Effects(Machine):
    def parameters(self):
        return {**super().parameters(), "fe": ddc.Parameter(normal(), coords={"level": LEVELS})}

    def payoffs(self, p, s):
        return {"keep": p["fe"][s["wear"]] + p["fe"]["c"], "renew": -p["cost"]}


SHUFFLED = pd.Series(TABLE, LEVELS).iloc[[3, 0, 7, 1, 2, 6, 5, 4]]


@pytest.mark.parametrize(
    "fe",
    [
        SHUFFLED,
        SHUFFLED.to_dict(),
        SHUFFLED.rename_axis("level").to_xarray(),
        SHUFFLED.rename("fe[{}]".format),
        pd.Series(TABLE),
    ],
    ids=["series", "dict", "data array", "summary", "no labels"],
)
def test_labelled_values_are_read_by_label(fe):
    expected = plain_probabilities(TABLE + TABLE[2])
    np.testing.assert_allclose(Effects().solve({**TRUTH, "fe": fe}).choice_probabilities, expected)
    np.testing.assert_allclose(Effects(priors={"fe": fe}).priors["fe"], TABLE)
    prior = ddc.Prior("Normal", mu=fe, sigma=1)
    np.testing.assert_allclose(Effects(priors={"fe": prior}).priors["fe"].arguments["mu"], TABLE)


def test_two_labelled_axes_may_come_in_either_order():
    model = Effects(n_types=2, varying=["cost", "fe"])
    fe = xr.DataArray([2 * SHUFFLED, SHUFFLED], {"type": [1, 0], "level": SHUFFLED.index}).T
    solution = model.solve({**TRUTH, "fe": fe}, group=1)
    np.testing.assert_allclose(solution.params["fe"], 2 * TABLE)


def test_other_labels_are_refused():
    with pytest.raises(ddc.ModelError, match=r"labels of fe are D, A, .* must be a, b"):
        Effects().solve({**TRUTH, "fe": SHUFFLED.rename(str.upper)})


def test_a_labelled_matrix_is_read_by_label():
    matrix = pd.DataFrame(reference.bus_transition(TRUTH["p"], 8)[0]).iloc[::-1, ::-1]

    class Model(Machine):
        def transitions(self, p):
            return {"wear": ddc.Chain(matrix)}

    expected = np.exp(machine_log_probs(**TRUTH))
    np.testing.assert_allclose(Model().solve(TRUTH).choice_probabilities, expected)


def test_a_classs_own_prior_is_checked_against_the_domain():
    class Model(Machine):
        def parameters(self):
            return {**super().parameters(), "slope": ddc.Parameter(normal(), "positive")}

    for use in (Model().fit, Model().prior_predictive):
        with pytest.raises(ddc.ModelError, match="slope must be positive, but its prior Normal"):
            use(FEW)


def worn_out(n_units=300):
    """Simulated in plain NumPy, with half the rows in the top state and each rise recorded."""
    rng, renews = np.random.default_rng(1), np.exp(machine_log_probs(0.1, 4, TRUTH["p"]))[:, 1]
    wear, rise, rows = np.zeros(n_units, int), np.full(n_units, np.nan), []
    for period in range(30):
        action = rng.random(n_units) < renews[wear]
        columns = {"unit": range(n_units), "wear": wear, "action": action * 1, "rise": rise}
        rows.append(pd.DataFrame({**columns, "period": period}))
        rise = rng.choice(3, n_units, p=TRUTH["p"])
        wear = np.minimum(np.where(action, 0, wear) + rise, 7)
    return pd.concat(rows).sort_values(["unit", "period"], ignore_index=True)


class Recorded(Machine):
    by_action: bool = False

    def transitions(self, p):
        law = ddc.Increments(p["p"], observed="rise")
        return {"wear": {"keep": law, "renew": law} if self.by_action else law}


@pytest.mark.parametrize("by_action", [False, True])
def test_recorded_rises_count_in_full_in_the_top_state(by_action):
    data = worn_out()
    model = Recorded(by_action=by_action, priors={"slope": 0.1, "cost": 4})
    expected = data["rise"].value_counts(normalize=True).sort_index()
    np.testing.assert_allclose(model.mle(data, transitions="two-step").params["p"], expected, 1e-6)


def test_a_column_of_differences_between_states_is_top_coded():
    data, model = worn_out(), Recorded(priors={"slope": 0.1, "cost": 4})
    before = (data["wear"] * (1 - data["action"])).groupby(data["unit"]).shift()
    found = model.mle(data.assign(rise=data["wear"] - before), transitions="two-step")
    assert (abs(found.params["p"] - TRUTH["p"]) < 3 * found.se["p"]).all()


@pytest.mark.parametrize("name", ["slope", "beta"])
def test_a_probability_can_be_pooled(name, check_gradient):
    share = ddc.Prior("Beta", alpha=2, beta=2)

    class Model(Machine):
        def parameters(self):
            return {**super().parameters(), "slope": ddc.Parameter(share, "unit")}

    data = pd.concat([FEW.assign(region="a"), FEW.assign(unit=1, region="b")])
    model = Model(pool_by="region", varying=[name], beta=share)
    check_gradient(model, data)
    density = Density(model.build(data), compiled=False)
    drawn = density.values(np.full(density.size, -5.0))[name]
    np.testing.assert_allclose(drawn, [1 / (1 + np.exp(5))] * 2)


def test_a_logit_normal_prior_has_its_density():
    model = Machine(priors=TRUTH | {"slope": ddc.Prior("LogitNormal", mu=-1, sigma=0.5)})
    density = Density(model.build(FEW), compiled=False)

    def expected(z):
        logs = machine_log_probs(1 / (1 + np.exp(-z)), 3, TRUTH["p"])
        return logs[FEW["wear"], FEW["action"]].sum() + stats.norm(-1, 0.5).logpdf(z)

    found = density(np.array([0.3]))[0] - density(np.array([-2.0]))[0]
    assert found == pytest.approx(expected(0.3) - expected(-2.0))


def test_types_are_not_sorted_where_fixed_values_tell_them_apart():
    model = Machine(n_types=2, varying=["cost"], priors={"type_share": [0.8, 0.2]})
    for shares, cost in [([0.8, 0.2], [6, 2]), ([0.5, 0.5], [2, 6])]:
        fixed = {"type_share": shares, "slope": 0.4, "p": TRUTH["p"]}
        density = Density(model.replace(priors=fixed).build(FEW), compiled=False)
        np.testing.assert_allclose(density.values(np.array([6.0, 2.0]))["cost"], cost)


def test_single_precision_is_named():
    with (
        pytensor.config.change_flags(floatX="float32"),
        pytest.raises(ddc.ModelError, match="floatX=float32"),
    ):
        Machine().build(FEW)


def test_a_parameters_transform_is_sampled_in():
    import pymc as pm

    class Model(Machine):
        def parameters(self):
            slope = ddc.Parameter(normal(), transform=pm.distributions.transforms.log)
            return {**super().parameters(), "slope": slope}

    density = Density(Model().build(FEW), compiled=False)
    assert density.values(np.ones(density.size))["slope"] == pytest.approx(np.e)
