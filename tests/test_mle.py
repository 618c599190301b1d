"""Maximum likelihood and identification, against plain NumPy. All data is simulated."""

import numpy as np
import pandas as pd
import pymc as pm
import pytensor.tensor as pt
import pytest
import reference
from machines import TRUTH, Machine, machine_log_probs, normal
from scipy.special import expit, log_softmax, logsumexp

import bayesddc as ddc

pytestmark = pytest.mark.filterwarnings("error::bayesddc.FitWarning", "error::RuntimeWarning")

RISES = [0.4, 0.4, 0.2]


@pytest.fixture(scope="module")
def data():
    return Machine().simulate(TRUTH, n_units=60, n_periods=20, random_seed=1)


def derivatives(function, x, step=1e-4):
    shifts = step * np.eye(len(x))
    return np.array([function(x + h) - function(x - h) for h in shifts]) / (2 * step)


def curvature(function, x):
    return -derivatives(lambda y: derivatives(lambda z: function(z).sum(), y, 3e-4), x, 3e-4)


def roots(covariance):
    return np.sqrt(np.diag(covariance))


def sandwich(bread, meat):
    inverse = np.linalg.inv(bread)
    return roots(inverse @ meat @ inverse.T)


def rows_of(data):
    """Wear, action, and for each row that follows another, the wear that it started from."""
    wear, renew = data["wear"].to_numpy(), (data["action"] == "renew").to_numpy().astype(int)
    follows = data["unit"].diff().eq(0).to_numpy()
    return wear, renew, follows, np.roll(wear * (1 - renew), 1)


def machine_terms(data):
    """Each row's log-likelihood of its choice and of its move, in (slope, cost, p0, p1)."""
    wear, renew, follows, before = rows_of(data)

    def choices(x):
        return machine_log_probs(x[0], x[1], [*x[2:], 1 - x[2:].sum()])[wear, renew]

    def moves(x):
        matrix = reference.bus_transition([*x[2:], 1 - x[2:].sum()], 8)[0]
        return np.log(np.where(follows, matrix[before, wear], 1))

    return choices, moves


def vector(found):
    return np.array([found["slope"], found["cost"], *found["p"][:2]])


def by_unit(data, function):
    return lambda x: np.bincount(data["unit"], function(x))


# Units


def firm(chain, unit, prior, domain="real", names=("b1", "b2", "b3")):
    class Firm(ddc.Model):
        beta = 0.9

        def states(self):
            return {"was_in": [0, 1], "x": np.arange(1, 7) * unit}

        def actions(self, s):
            return {"out": ddc.Action({"was_in": 0}), "in": ddc.Action({"was_in": 1})}

        def parameters(self):
            plain = {name: ddc.Parameter(normal()) for name in ("b0", "entry")}
            return plain | {name: ddc.Parameter(prior, domain) for name in names}

        def payoffs(self, p, s):
            x = s["x"] * 1.0
            profit = p["b0"] + p["b1"] * x - p["b2"] * x**2 + p["b3"] * x**3
            if "twin" in names:
                profit = profit + p["twin"] * x**2 / unit
            return {"out": 0, "in": profit - p["entry"] * (1 - s["was_in"])}

        def transitions(self, p):
            return {"x": ddc.Chain(chain)}

    return Firm()


@pytest.mark.parametrize(
    ("seed", "prior", "domain"),
    [
        (0, normal(), "real"),
        pytest.param(1, normal(mu=1), "real", marks=pytest.mark.slow),
        pytest.param(2, ddc.Prior("LogNormal", mu=0, sigma=1), "positive", marks=pytest.mark.slow),
    ],
)
def test_results_do_not_depend_on_units(seed, prior, domain):
    rng = np.random.default_rng(seed)
    chain = rng.dirichlet(np.full(6, 3), 6)
    truth = np.array([-2, 1, 2.4, 0.8, 0.075]) * rng.uniform(0.95, 1.05, 5)
    names, powers = ["b0", "entry", "b1", "b2", "b3"], np.array([0, 0, 1, 2, 3])
    rows = firm(chain, 1, normal()).simulate(
        dict(zip(names, truth, strict=True)), n_units=400, n_periods=25, random_seed=seed
    )
    was_in, x = np.repeat([0, 1], 6), np.tile(np.arange(1, 7), 2)
    moves = np.array([np.kron(np.eye(2)[[a, a]], chain) for a in (0, 1)])
    cell = (rows["was_in"] * 6 + rows["x"] - 1).to_numpy(), (rows["action"] == "in").to_numpy() * 1

    def logs(b):
        profit = b[0] - b[1] * (1 - was_in) + b[2] * x - b[3] * x**2 + b[4] * x**3
        return reference.solve(np.column_stack([0 * profit, profit]), moves, 0.9)[0][cell]

    for unit in (1e-3, 1e6):
        model, scaled = firm(chain, unit, prior, domain), rows.assign(x=rows["x"] * unit)
        estimate = model.mle(scaled)
        found, se = ([d[n] for n in names] * unit**powers for d in (estimate.params, estimate.se))
        scores = derivatives(logs, found, 1e-6)
        expected = roots(np.linalg.inv(scores @ scores.T))
        np.testing.assert_allclose(se, expected, rtol=1e-4)
        assert abs(np.linalg.solve(scores @ scores.T, scores.sum(1)) / expected).max() < 1e-3
        assert model.identification(scaled).passed


@pytest.mark.parametrize("unit", [1e-3, 1e6])
def test_what_is_not_identified_is_found_in_any_units(unit):
    chain, truth = np.full((6, 6), 1 / 6), {"b0": -1, "entry": 1, "b1": 0.3, "b2": 0, "b3": 0}
    rows = firm(chain, 1, normal()).simulate(truth, n_units=100, n_periods=20, random_seed=1)
    model = firm(chain, unit, normal(), names=("b1", "b2", "b3", "twin"))
    scaled = rows.assign(x=rows["x"] * unit)
    assert model.identification(scaled).unidentified == [("b2", "twin")]
    with pytest.raises(ddc.EstimationError, match=r"No finite, unique .* for b2, twin:"):
        model.mle(scaled)
    separated = scaled.assign(action=np.where(rows["x"] > 3, "in", "out"))
    separated["was_in"] = separated.groupby("unit")["action"].shift().eq("in") * 1
    with pytest.raises(ddc.EstimationError, match="No finite, unique"):
        firm(chain, unit, normal()).mle(separated)


@pytest.mark.parametrize(("form", "names"), [("level", "extra"), ("product", "slope, extra")])
def test_a_constant_and_a_product_have_no_estimate(data, form, names):
    class Redundant(Machine):
        def parameters(self):
            return {**super().parameters(), "extra": ddc.Parameter(normal(mu=1))}

        def payoffs(self, p, s):
            plain = super().payoffs(p, s)
            if form == "level":
                return {action: payoff + p["extra"] for action, payoff in plain.items()}
            return {**plain, "keep": plain["keep"] * p["extra"]}

    with pytest.raises(ddc.EstimationError, match=f"No finite, unique .* for {names}:"):
        Redundant(priors={"p": RISES}).mle(data)


@pytest.mark.parametrize("unit", [1e-4, 1e6])
@pytest.mark.slow
def test_latent_types_are_identified_in_any_units(unit):
    class Scaled(Machine):
        def payoffs(self, p, s):
            return {action: payoff * unit for action, payoff in super().payoffs(p, s).items()}

    types = {"n_types": 2, "varying": ["cost"], "priors": {"p": RISES}}
    truth = {"slope": 0.4, "cost": [2, 6], "type_share": [0.6, 0.4]}
    rows = Machine(**types).simulate(truth, n_units=100, n_periods=20, random_seed=1)
    assert Scaled(**types).identification(rows).passed


def test_weakness_is_the_datas_information_over_the_priors(data):
    model = Machine(priors={"p": RISES, "slope": 0.4, "cost": normal(3, 0.01)})
    table = model.identification(data).summary()
    scores = derivatives(machine_terms(data)[0], np.array([0.4, 3, 0.4, 0.4]))[1]
    assert table["verdict"].tolist() == ["weak: the prior says more"]
    # The prior's spread is measured from 200 draws.
    assert table["information"].item() == pytest.approx(scores @ scores * 0.01**2, rel=0.35)


# Kinds of standard error


@pytest.mark.parametrize("transitions", ["joint", pytest.param("two-step", marks=pytest.mark.slow)])
def test_three_kinds_of_errors(data, transitions):
    found = {
        errors: Machine().mle(data, transitions=transitions, errors=errors)
        for errors in (None, "hessian", "cluster")
    }
    assert [estimate.errors for estimate in found.values()] == ["bhhh", "hessian", "cluster"]
    x, (choices, moves) = vector(found[None].params), machine_terms(data)
    of_choices, of_moves = derivatives(choices, x), derivatives(moves, x)
    bread, in_moves = curvature(choices, x), curvature(moves, x)
    if transitions == "two-step":
        of_choices[2:], bread[2:] = 0, 0
    bread = hessian = bread + in_moves
    if transitions == "two-step":
        hessian = bread * np.kron(np.eye(2), np.ones((2, 2)))
    units = np.array([np.bincount(data["unit"], row) for row in of_choices + of_moves])
    expected = {
        None: roots(np.linalg.inv(of_choices @ of_choices.T + of_moves @ of_moves.T)),
        "hessian": roots(np.linalg.inv(hessian)),
        "cluster": sandwich(bread, units @ units.T),
    }
    for errors, se in expected.items():
        np.testing.assert_allclose(vector(found[errors].se), se, rtol=1e-4)


def test_errors_that_cannot_be_had_are_refused(data):
    with pytest.raises(ddc.ModelError, match="Did you mean 'cluster'"):
        Machine().mle(data, errors="clustered")
    with pytest.raises(ddc.EstimationError, match="more units than the 4 free parameters"):
        Machine().mle(data.query("unit < 4"), errors="cluster")
    with pytest.raises(ddc.ModelError, match="no units to cluster by"):
        Levels().mle(SHARES, errors="cluster")


@pytest.mark.parametrize("shared", [True, False])
@pytest.mark.slow
def test_each_move_of_a_shared_path_is_a_cluster(shared):
    class Priced(Machine):
        def states(self):
            return {"wear": np.arange(8), "dear": [0, 1]}

        def parameters(self):
            stay = ddc.Parameter(ddc.Prior("Beta", alpha=2, beta=2), "unit")
            return {**super().parameters(), "stay": stay}

        def payoffs(self, p, s):
            return {"keep": -p["slope"] * s["wear"], "renew": -p["cost"] * (1 + s["dear"])}

        def transitions(self, p):
            chain = p["stay"] * np.eye(2) + (1 - p["stay"]) * (1 - np.eye(2))
            return {**super().transitions(p), "dear": ddc.Chain(chain, shared=shared)}

    model, truth = Priced(priors={"p": RISES}), {"slope": 0.4, "cost": 2, "stay": 0.7}
    rows = model.simulate(truth, n_units=40, n_periods=30, random_seed=1)
    estimate = model.mle(rows, errors="cluster")
    (wear, renew, follows, _), dear = rows_of(rows), rows["dear"].to_numpy(int)

    def choices(x):
        chain = np.where(np.eye(2), x[2], 1 - x[2])
        moves = np.array([np.kron(m, chain) for m in reference.bus_transition(RISES, 8)])
        payoff = np.column_stack([-x[0] * np.repeat(np.arange(8), 2), -x[1] * np.tile([1, 2], 8)])
        return reference.solve(payoff, moves, 0.9)[0][2 * wear + dear, renew]

    def prices(x):
        counted = follows & (rows["unit"].eq(0).to_numpy() | (not shared))
        return counted * np.log(np.where(dear == np.roll(dear, 1), x[2], 1 - x[2]))

    x = np.array([*estimate.params.values()])
    units = derivatives(by_unit(rows, lambda y: choices(y) + prices(y) * (not shared)), x)
    path = derivatives(prices, x) * shared
    bread = curvature(lambda y: choices(y) + prices(y), x)
    expected = sandwich(bread, units @ units.T + path @ path.T)
    np.testing.assert_allclose([*estimate.se.values()], expected, rtol=1e-4)


@pytest.mark.slow
def test_every_kind_of_law_is_clustered():
    """In the first step each estimate is a mean, whose clustered error has a closed form."""

    class Varied(Machine):
        def states(self):
            grids = {"price": np.linspace(0, 2e4, 3), "value": np.linspace(0, 1, 3)}
            return {**super().states(), "mood": [0, 1, 2], **grids}

        def parameters(self):
            chance = ddc.Parameter(ddc.Prior("Beta", alpha=2, beta=2), "unit")
            return {
                **super().parameters(),
                **dict.fromkeys(["stay", "factor"], chance),
                "level": ddc.Parameter(normal()),
                "noise": ddc.Parameter(ddc.Prior("LogNormal", mu=0, sigma=1), "positive"),
                "moods": ddc.Chain.parameter("mood", [0, 1, 2]),
            }

        def transitions(self, p):
            return {
                "wear": {"keep": ddc.Increments(p["p"]), "renew": ddc.Ageing()},
                "price": ddc.Autoregression(p["level"], 0.0, p["noise"]),
                "value": ddc.Decay(p["stay"], p["factor"], 0.01),
                "mood": ddc.Chain(p["moods"]),
            }

    rng, shape = np.random.default_rng(0), (40, 6)
    renew = rng.random(shape) < 0.3
    rise, mood = rng.choice(3, shape, p=[0.6, 0.3, 0.1]), rng.integers(2, size=shape)
    wear = np.zeros(shape, int)
    for t in range(1, 6):
        wear[:, t] = np.where(renew[:, t - 1], 1, wear[:, t - 1] + rise[:, t])
    assert (wear[:, :-1] < 6).all()  # so that no rise is cut short
    factor = np.where(rng.random(shape) < 0.5, 1, rng.normal(0.8, 0.01, shape))
    price = 1e4 + 1e3 * (rng.normal(size=shape) + rng.normal(size=(40, 1)))
    columns = {"wear": wear, "price": price, "value": factor.cumprod(1), "mood": mood}
    columns |= dict(zip(["unit", "period"], np.indices(shape), strict=True), action=renew * 1)
    rows = pd.DataFrame({name: column.ravel() for name, column in columns.items()})
    with pytest.warns(ddc.FitWarning, match="never observed"):
        estimate = Varied().mle(rows, transitions="two-step", errors="cluster")

    def error_of_mean(values, counted):
        values, counted = values[:, 1:], np.roll(counted, 1, 1)[:, 1:]
        return np.linalg.norm(((values - values[counted].mean()) * counted).sum(1)) / counted.sum()

    every, se = np.ones(shape, bool), estimate.se
    assert se["level"] == pytest.approx(error_of_mean(price, every), rel=1e-5)
    assert se["stay"] == pytest.approx(error_of_mean(factor == 1, every), rel=1e-5)
    falls_next = np.roll(factor < 1, -1, 1)
    assert se["factor"] == pytest.approx(error_of_mean(factor, falls_next), rel=1e-5)
    assert se["p"][0] == pytest.approx(error_of_mean(rise == 0, ~renew), rel=1e-5)
    assert se["moods"][0, 1] == pytest.approx(error_of_mean(mood, mood == 0), rel=1e-5)


ODDS = np.array([-1.0, -0.8, -1.3, 0.5])
SHARES = pd.DataFrame({"period": range(4), "share": expit(ODDS)})


class Levels(ddc.MarketModel):
    """Three noisy readings of one level, and a single one of another, which it fits exactly."""

    beta = 0.5

    def states(self):
        return {"age": np.arange(2)}

    def actions(self, s):
        return {"wait": ddc.Action(), "adopt": ddc.Action(terminal=True)}

    def parameters(self):
        return {name: ddc.Parameter(normal()) for name in ("early", "late")}

    def payoffs(self, p, s):
        return {"wait": 0, "adopt": 0}

    def transitions(self, p):
        return {"age": np.eye(2)}

    def prepare(self, table):
        return table.period, table.numbers("share")

    def outcomes(self, p, market, value):
        rate = pt.sigmoid(pt.stack([p["early"]] * 3 + [p["late"]]))
        return {"share": ddc.Shares(rate, market[1], {"period": market[0]}, 0.2)}


def test_a_market_gets_the_hessian_which_keeps_a_direction_whose_score_vanishes():
    estimate = Levels().mle(SHARES)
    assert estimate.errors == "hessian"
    assert estimate.params == pytest.approx({"early": ODDS[:3].mean(), "late": ODDS[3]})
    assert estimate.se == pytest.approx({"early": 0.2 / np.sqrt(3), "late": 0.2})
    assert Levels().identification(SHARES).summary().empty
    with pytest.raises(ddc.EstimationError, match=r'for late, .* exists: use errors="hessian"'):
        Levels().mle(SHARES, errors="bhhh")


# The likelihood hook


def hooked(hook, **extra):
    class Hooked(Machine):
        def parameters(self):
            return {**super().parameters(), **extra}

        def likelihood(self, p, panel):
            return hook(p, panel)

    return Hooked()


def invoice(p, panel):
    pm.Potential("invoice", -(((p["cost"] - 3.5) / 0.1) ** 2) / 2)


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


# Labels


def histories(rows, slope, costs, log_shares):
    wear, renew, _, _ = rows_of(rows)
    logs = [machine_log_probs(slope, cost, RISES)[wear, renew] for cost in costs]
    return logsumexp(np.transpose([np.bincount(rows["unit"], x) for x in logs]) + log_shares, 1)


@pytest.mark.parametrize("costs", [[6.0, 2.0], pytest.param([2.0, 6.0], marks=pytest.mark.slow)])
def test_fixed_shares_keep_their_types(costs):
    model = Machine(n_types=2, varying=["cost"], priors={"type_share": [0.8, 0.2], "p": RISES})
    rows = model.simulate({"slope": 0.4, "cost": costs}, n_units=150, n_periods=30, random_seed=1)
    estimate = model.mle(rows)
    total = histories(rows, *estimate.params.values(), np.log([0.8, 0.2])).sum()
    assert estimate.choice_loglik == pytest.approx(total)
    assert (abs(estimate.params["cost"] - costs) < 4 * estimate.se["cost"]).all()


def test_types_with_covariates_are_put_in_order_and_clustered(monkeypatch):
    model = Machine(n_types=2, varying=["cost"], type_covariates=["big"], priors={"p": RISES})
    truth = {"slope": 0.4, "cost": [2, 6], "type_share": [0.7, 0.3], "type_effect": [[1.5]]}
    big = np.arange(150) % 2
    rows = model.simulate(truth, n_units=150, n_periods=30, start={"big": big}, random_seed=1)
    backwards = {**model.prior_centre(), "cost": [6, 2]}
    start = {name: np.array(value, float) for name, value in backwards.items()}
    monkeypatch.setattr("bayesddc._estimation.mle.central_values", lambda parameters: start)
    estimate = model.mle(rows, errors="cluster")

    def flat(d):
        return np.array([d["slope"], *d["cost"], d["type_share"][1], d["type_effect"].item()])

    def units(x):
        odds = np.log([1 - x[3], x[3]]) + np.outer(big, [0, x[4]])
        return histories(rows, x[0], x[1:3], log_softmax(odds, 1))

    x = flat(estimate.params)
    assert x[1] < x[2]
    assert estimate.choice_loglik == pytest.approx(units(x).sum())
    scores = derivatives(units, x)
    expected = sandwich(curvature(units, x), scores @ scores.T)
    np.testing.assert_allclose(flat(estimate.se), expected, rtol=1e-4)


def test_observed_levels_are_never_permuted():
    class Sized(Machine):
        def states(self):
            return {"wear": np.arange(8), "size": [0, 1]}

        def parameters(self):
            cost = ddc.Parameter(normal(), coords={"size": ["small", "large"]}, ordered=True)
            return {**super().parameters(), "cost": cost}

        def payoffs(self, p, s):
            return {"keep": -p["slope"] * s["wear"], "renew": -p["cost"][s["size"]]}

    model, plain = Sized(priors={"p": RISES, "slope": 0.4}), Machine()
    parts = [
        plain.simulate({**TRUTH, "cost": cost}, n_units=30, n_periods=20, random_seed=size)
        for size, cost in enumerate([5, 2])
    ]
    rows = pd.concat([d.assign(size=i, unit=d["unit"] + 30 * i) for i, d in enumerate(parts)])
    with pytest.warns(ddc.FitWarning, match="cost is ordered, but .* reported as found"):
        estimate = model.mle(rows)
    total = sum(
        machine_log_probs(0.4, cost, RISES)[rows_of(part)[:2]].sum()
        for cost, part in zip(estimate.params["cost"], parts, strict=True)
    )
    assert estimate.choice_loglik == pytest.approx(total)
