import numpy as np
import pytest
import reference
from marks import only_first
from scipy.stats import norm, truncnorm

import bayesddc as ddc
from bayesddc._compile.graphs import interpret
from bayesddc._estimation.log_likelihood import likelihoods
from bayesddc._likelihood.observe import observe
from bayesddc._solver.matrices import to_array
from bayesddc._statement.spec import spec_of
from bayesddc_models import Mainframe

SMALL = Mainframe(
    max_capacity=6, sizes=(2, 4), n_ages=8, n_demand=3, n_cost=3,
    demand_range=(2, 6), max_cost=1, demand_unit=1,
)  # fmt: skip
TRUTH = {
    "revenue": 0.5, "maintenance": 2.0, "shortage": 1.5, "upgrade_revenue": 0.5,
    "upgrade_cost": 6.0, "new_revenue": 0.3, "replace_size": 1.0, "replace_cost": 2.5, "scrap": 0.5,
    "upgrade_fixed": 2.0, "replace_fixed": 3.0, "demand_drift": 0.004, "rho": 0.95, "sigma": 0.03,
    "b": 0.75, "mu": 0.93, "nu": 0.03,
}  # fmt: skip


@pytest.fixture(scope="module")
def data():
    return SMALL.simulate(TRUTH, n_units=20, n_periods=60, random_seed=1)


def dense(model, p):
    """The problem written out state by state, on the model's own demand and cost matrices."""
    policy = spec_of(model).solver.solve(spec_of(model).values(p))
    blocks = zip(spec_of(model).statement.blocks, policy.entries, strict=True)
    market = np.kron(*[to_array(b.matrix, x).toarray() for b, x in blocks][2:])
    grids = model.states().values()
    k, age, d, c = (x.ravel() * 1.0 for x in np.meshgrid(*grids, indexing="ij"))
    q, root = 4 * k / np.sqrt(age + 1), np.sqrt((age + 1) / 36)
    revenue = p["revenue"] * q * d / 100
    payoffs = [revenue - (p["maintenance"] * k * root + p["shortage"] * np.maximum(d - q, 0)) / 10]
    after = [(k, age)]
    for h in (1, 2):
        u = revenue + p["upgrade_revenue"] * h * d / 100 - p["maintenance"] * (k + h) * root / 10
        cost = p["upgrade_fixed"] + p["upgrade_cost"] * c * h / 10
        payoffs.append(np.where(k + h <= 6, u - cost, -np.inf))
        after.append((np.minimum(k + h, 6), age))
    for size in model.sizes:
        cost = p["replace_fixed"] + (p["replace_size"] + p["replace_cost"] * c) * size / 10
        payoffs.append(p["new_revenue"] * size * d / 100 - cost + p["scrap"] * k / 10)
        after.append((0 * k + size, 0 * age))
    transition = np.zeros((5, k.size, k.size))
    for a, (capacity, older) in enumerate(after):
        for s, inner in enumerate(((capacity - 1) * 8 + np.minimum(older + 1, 7)).astype(int)):
            transition[a, s, inner * 9 : inner * 9 + 9] = market[s % 9]
    return reference.solve(np.column_stack(payoffs), transition, 0.999)


def test_the_exact_solver_matches_a_dense_one_in_values_and_gradients():
    log_probs, value = dense(SMALL, TRUTH)
    solution = SMALL.solve(TRUTH)
    np.testing.assert_allclose(solution.value.to_numpy().ravel(), value, rtol=1e-9)
    np.testing.assert_allclose(
        solution.choice_probabilities.to_numpy().reshape(-1, 5), np.exp(log_probs), atol=1e-9
    )

    rows = solution.value.to_dataframe().reset_index().assign(unit=range(432), period=0)
    rows = rows.assign(market=rows["unit"], action=np.where(rows["age"] > 4, "replace_4", "keep"))
    rows = rows[rows["cost"] > 0]

    def total(name, x):
        return dense(SMALL, {**TRUTH, name: x})[0][rows["unit"], 4 * (rows["age"] > 4)].sum()

    gradients = likelihoods(observe(spec_of(SMALL), rows))[1](spec_of(SMALL).values(TRUTH))[1]
    for name in ("shortage", "replace_cost", "rho", "b"):
        slope = reference.finite_difference(lambda x, name=name: total(name, x), TRUTH[name])
        assert gradients[name] == pytest.approx(slope, rel=1e-6)


@pytest.mark.parametrize(
    "settings",
    only_first(
        [{"form": "sqrt"}, {"form": "cubic"}, {"form": "minimum"}, {"polynomial_degree": 3}]
    ),
    ids=str,
)
@pytest.mark.heavy
def test_gradients_match_finite_differences(data, check_gradient, settings):
    at = (
        TRUTH if settings.get("form", "sqrt") == "sqrt" else {k: TRUTH[k] for k in list(TRUTH)[-8:]}
    )
    check_gradient(SMALL.replace(**settings), data, at)


@pytest.mark.long
def test_the_parametric_error_falls_as_the_basis_grows(data):
    def logs(model):
        observations = observe(spec_of(model), data)
        found = observations.choices.by_row(observations.spec.population)
        values = spec_of(model).values(TRUTH)
        return interpret([*observations.spec.population.variables.values()], [found])(
            *values.values()
        )[0]

    exact = logs(SMALL.replace(n_demand=40, n_cost=30))
    errors = [
        abs(np.exp(logs(SMALL.replace(polynomial_degree=n))) - np.exp(exact)).mean()
        for n in (1, 3, 6)
    ]
    assert errors[0] > 2 * errors[1] > 4 * errors[2]


def test_demand_and_cost_count_once_a_month(data):
    path = data.groupby("period")[["demand", "cost"]].first()
    x = np.log(path["demand"].to_numpy() / np.sqrt(12))
    factor = (path["cost"] / path["cost"].shift()).dropna()
    falls = factor[factor < 1]
    expected = norm.logpdf(x[1:], 0.004 + 0.95 * x[:-1], 0.03).sum()
    expected += len(falls) * np.log(0.25) + (len(factor) - len(falls)) * np.log(0.75)
    expected += truncnorm.logpdf(falls, -0.93 / 0.03, 0.07 / 0.03, 0.93, 0.03).sum()
    assert likelihoods(observe(spec_of(SMALL), data))[0](spec_of(SMALL).values(TRUTH))[
        0
    ] == pytest.approx(expected)


def test_plain_actions_take_their_size_from_the_next_month(data):
    kept = data.assign(action=data["action"].mask(data["period"] == 59, "keep"))
    plain = kept["action"].str.partition("_")[0]
    for actions in (plain, plain.map(["keep", "upgrade", "replace"].index)):
        found = observe(spec_of(SMALL), kept.assign(action=actions)).to_frame()
        assert found["action"].tolist() == kept["action"].tolist()
    with pytest.raises(ddc.DataError, match="month 59: no next month shows the size"):
        SMALL.check(kept.assign(action=plain.mask(kept["period"] == 59, "replace")))


def test_unexplained_capacity_and_rising_cost_are_named(data):
    row = data.query("unit == 3 and period > 5 and action == 'keep' and capacity < 6").iloc[0]
    changed = data.copy()
    changed.loc[row.name + 1, "capacity"] += 1
    message = f"System 3, month {row['period'] + 1}: capacity goes from .*Record an upgrade"
    with pytest.raises(ddc.DataError, match=message):
        SMALL.check(changed)
    with pytest.raises(ddc.DataError, match=r"System 0, month 40: cost rises .*running minimum"):
        SMALL.check(data.assign(cost=data["cost"].mask(data["period"] == 40, 1.0)))


def test_the_full_grid_has_the_papers_size():
    assert (
        np.prod([len(grid) for grid in Mainframe(n_demand=30, n_cost=15).states().values()])
        == 540_000
    )


@pytest.mark.parametrize(
    ("kind", "costs"),
    [
        ("upgrade", ["upgrade_cost", "upgrade_fixed"]),
        ("replace", ["replace_cost", "replace_fixed", "replace_size"]),
    ],
)
def test_a_credit_lowers_the_price_of_capacity_and_a_broad_one_all_costs(kind, costs):
    for credit, lowered in [(f"{kind}_credit", costs[:1]), (f"broad_{kind}_credit", costs)]:
        expected = dense(SMALL, TRUTH | {name: 0.7 * TRUTH[name] for name in lowered})[0]
        found = SMALL.solve({**TRUTH, credit: 0.3}).choice_probabilities.to_numpy()
        np.testing.assert_allclose(found.reshape(-1, 5), np.exp(expected), atol=1e-9)
    assert not SMALL.parameters()[f"{kind}_credit"].caveat
    assert "normalisation" in SMALL.parameters()[f"broad_{kind}_credit"].caveat


def test_a_credit_enters_inside_a_curved_cost():
    """Section 7.1.1 has f((1 - tau) c), and not (1 - tau) f(c). For a root, 0.64 becomes 0.8."""
    model = SMALL.replace(form="sqrt")
    credited = model.solve(TRUTH | {"upgrade_credit": 0.36, "replace_credit": 0.36})
    cheaper = model.solve(TRUTH | {n: 0.8 * TRUTH[n] for n in ("upgrade_cost", "replace_cost")})
    np.testing.assert_allclose(credited.value, cheaper.value, rtol=1e-9)
