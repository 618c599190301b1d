"""What the `likelihood` hook adds counts in estimates and their errors."""

import numpy as np
import pymc as pm
import pytensor.tensor as pt
import pytest
from by_hand import curvature, derivatives, machine_terms, roots, rows_of, sandwich, vector
from levels import SHARES, Levels
from machines import RISES, TRUTH, Machine, normal

import bayesddc as ddc

pytestmark = pytest.mark.filterwarnings("error::bayesddc.FitWarning", "error::RuntimeWarning")


@pytest.fixture(scope="module")
def data():
    return Machine().simulate(TRUTH, n_units=60, n_periods=20, random_seed=1)


def hooked(hook, **extra):
    class Hooked(Machine):
        def parameters(self):
            return {**super().parameters(), **extra}

        def likelihood(self, p, panel):
            return hook(p, panel)

    return Hooked()


def invoice(p, panel):
    pm.Potential("invoice", -(((p["cost"] - 3.5) / 0.1) ** 2) / 2)


@pytest.mark.heavy
def test_a_potential_counts(data):
    (choices, moves), model = machine_terms(data), hooked(invoice)
    estimate = model.mle(data)
    x, outside = vector(estimate.params), np.diag([0, 100, 0, 0])
    of_choices, of_moves = derivatives(choices, x, 1e-5), derivatives(moves, x, 1e-5)
    slope = (of_choices + of_moves).sum(1) - outside @ (x - 3.5)
    np.testing.assert_allclose(slope, 0, atol=1e-3)
    information = of_choices @ of_choices.T + of_moves @ of_moves.T + outside
    np.testing.assert_allclose(vector(estimate.se), roots(np.linalg.inv(information)), rtol=1e-4)
    units = np.array([np.bincount(data["unit"], row) for row in of_choices + of_moves])
    bread = curvature(lambda y: choices(y) + moves(y), x) + outside
    np.testing.assert_allclose(
        vector(model.mle(data, errors="cluster").se),
        sandwich(bread, units @ units.T + outside),
        rtol=1e-4,
    )
    assert model.mle(data, transitions="two-step").params["cost"] == pytest.approx(3.5)


@pytest.mark.heavy
def test_one_potential_can_identify_two_parameters(data):
    def hook(p, panel):
        pm.Potential("survey", -((p["a"] - 1) ** 2) / 2 - 2 * (p["b"] - 2) ** 2)

    model = hooked(hook, a=ddc.Parameter(normal()), b=ddc.Parameter(normal()))
    assert model.identification(data).passed
    estimate = model.mle(data)
    assert [estimate.se["a"], estimate.se["b"]] == pytest.approx([1, 0.5])


def test_a_potential_in_a_markets_outcomes_counts():
    class Informed(Levels):
        def outcomes(self, p, market, value):
            pm.Potential("survey", -(((p["late"] - 1.5) / 0.2) ** 2) / 2)
            return super().outcomes(p, market, value)

    estimate = Informed().mle(SHARES)
    assert [estimate.params["late"], estimate.se["late"]] == pytest.approx([1, 0.2 / np.sqrt(2)])


def test_observed_variables_may_depend_on_each_other(data):
    def hook(p, panel):
        first = pm.Normal("first", 0, 1, observed=2.0)
        pm.Normal("second", first + p["a"], 1, observed=[4.0, 6.0])
        pm.Potential("third", -((p["a"] - 3 * first) ** 2) / 2)

    estimate = hooked(hook, a=ddc.Parameter(normal())).mle(data, errors="hessian")
    assert estimate.params["a"] == pytest.approx((2 + 4 + 6) / 3)


@pytest.mark.heavy
def test_bhhh_gives_way_or_warns_where_few_observations_bear_on_a_parameter(data):
    def model(observed):
        def hook(p, panel):
            pm.Normal("readings", p["a"], 0.5, observed=observed)

        return hooked(hook, a=ddc.Parameter(normal()))

    with pytest.warns(ddc.FitWarning, match="no standard error for a, .* Hessian's instead"):
        estimate = model([2.0]).mle(data)
    assert (estimate.errors, estimate.se["a"]) == ("hessian", pytest.approx(0.5))
    with pytest.warns(ddc.FitWarning, match="errors of a differ from the Hessian's"):
        model([1.99, 2.01]).mle(data)


@pytest.mark.slow
def test_a_hooks_rows_are_clustered_with_their_units(data):
    rng = np.random.default_rng(0)
    rows = data.assign(fuel=rng.normal(size=60)[data["unit"]] + rng.normal(size=len(data)))

    def model(chosen):
        def hook(p, panel):
            pm.Normal("fuel", p["a"], 1, observed=panel.numbers("fuel")[chosen(panel)])

        return hooked(hook, a=ddc.Parameter(normal()))

    later = rows[rows_of(rows)[2]]
    residuals = np.bincount(later["unit"], later["fuel"] - later["fuel"].mean())
    estimate = model(lambda panel: panel.follows).mle(rows, errors="cluster")
    assert estimate.se["a"] == pytest.approx(np.linalg.norm(residuals) / len(later))
    with pytest.raises(ddc.ModelError, match=r"fuel in likelihood.* cannot be divided by unit"):
        model(lambda panel: panel.numbers("wear") > 2).mle(rows, errors="cluster")


def test_a_free_variable_is_for_a_joint_fit_alone(data):
    def hook(p, panel):
        pm.Normal("invoices", p["cost"], pm.HalfNormal("noise", 1), observed=[3.1, 2.9])

    model = hooked(hook)
    for call in (model.mle, model.identification, lambda d: model.build(d, transitions="two-step")):
        with pytest.raises(ddc.ModelError, match=r"variable noise.*Declare it in parameters"):
            call(data)
    assert "noise" in [rv.name for rv in model.build(data).free_RVs]


def test_a_bare_name_is_one_name(data):
    def hook(p, panel):
        pm.Categorical("rises", p["p"], observed=np.repeat([0, 1, 2], [40, 40, 20]))
        return "wear"

    se = hooked(hook).mle(data, transitions="two-step").se["p"]
    np.testing.assert_allclose(se, np.sqrt(np.array(RISES) * (1 - np.array(RISES)) / 100), 1e-5)


@pytest.mark.parametrize(
    ("returned", "message"),
    [
        (["waer"], "Did you mean 'wear'"),
        (True, "returned True"),
        ({"wear": False}, "Return the names"),
        (pt.ones(2), "count without being returned"),
    ],
)
def test_what_a_hook_returns_is_checked(data, returned, message):
    with pytest.raises(ddc.ModelError, match=message):
        hooked(lambda p, panel: returned).build(data)


def test_a_hook_cannot_stand_for_part_of_a_block(data):
    class Joint(Machine):
        def states(self):
            return {**super().states(), "a": [0, 1], "b": [0, 1]}

        def transitions(self, p):
            return {**super().transitions(p), ("a", "b"): np.full((4, 4), 0.25)}

        def likelihood(self, p, panel):
            return ["a"]

    with pytest.raises(ddc.ModelError, match=r"a and b move together.* does not return b"):
        Joint().build(data.assign(a=0, b=0))
