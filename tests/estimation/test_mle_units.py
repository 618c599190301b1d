"""Maximum likelihood and identification do not depend on units. All data is simulated."""

import numpy as np
import pytest
import reference
from by_hand import derivatives, machine_terms, roots
from machines import RISES, TRUTH, Machine, normal

import bayesddc as ddc

pytestmark = pytest.mark.filterwarnings("error::bayesddc.FitWarning", "error::RuntimeWarning")


@pytest.fixture(scope="module")
def data():
    return Machine().simulate(TRUTH, n_units=60, n_periods=20, random_seed=1)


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
@pytest.mark.heavy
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
@pytest.mark.heavy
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
