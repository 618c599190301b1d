"""The fast method on panels, against quadrature and against NUTS on the exact solver."""

import html

import numpy as np
import pytest
from machines import TRUTH, Machine, machine_log_probs, normal
from scipy.special import ndtri, softmax

import bayesddc as ddc
from bayesddc._estimation.importance import Weights, require_reliable_spread
from bayesddc._estimation.request import Unreliable

FAST = {"method": "fast", "random_seed": 1, "progressbar": False}
KNOWN = {"p": TRUTH["p"]}


@pytest.fixture(scope="module")
def data():
    return Machine().simulate(TRUTH, n_units=10, n_periods=25, random_seed=1)


@pytest.fixture(scope="module")
def fit(data):
    return Machine(priors=KNOWN).fit(data, **FAST, cores=1)


def counts_in(data):
    counts = np.zeros((8, 2))
    np.add.at(counts, (data["wear"], (data["action"] == "renew").astype(int)), 1)
    return counts


def assert_moments(row, values, mass):
    mean = mass @ values
    sd = np.sqrt(mass @ (values - mean) ** 2)
    assert row["mean"] == pytest.approx(mean, abs=0.12 * sd)
    assert row["sd"] == pytest.approx(sd, rel=0.1)


def test_the_posterior_is_that_of_quadrature(fit, data):
    table, counts = fit.summary(), counts_in(data)
    axes = [row["mean"] + row["sd"] * np.linspace(-5, 6, 21) for _, row in table.iterrows()]
    slope, cost = (axis.ravel() for axis in np.meshgrid(*axes))
    logs = [(counts * machine_log_probs(*x, TRUTH["p"])).sum() for x in np.c_[slope, cost]]
    mass = softmax(logs - (slope**2 + cost**2) / 50)
    assert_moments(table.loc["slope"], slope, mass)
    assert_moments(table.loc["cost"], cost, mass)
    assert table["ess_bulk"].min() >= 1000
    assert (fit.info["method"], fit.warnings) == ("fast", [])
    assert fit.info["fast"]["k_hat"] < 0.7


@pytest.mark.filterwarnings("ignore::bayesddc.FitWarning")
def test_stated_settings_are_used_on_any_number_of_cores(data, capsys):
    given = {**FAST, "draws": 250, "tune": 90, "chains": 3, "target_accept": 0.85}
    model = Machine(priors=KNOWN)
    one = model.fit(data, **given, cores=1)
    assert not capsys.readouterr().err
    two = model.fit(data, **given | {"progressbar": True}, cores=2)
    lines = capsys.readouterr().err
    assert all(f"\n{x}" in f"\n{lines}" for x in ("Compiling", "Finding", "Sampling", "Correcting"))
    assert one.idata.posterior["cost"].shape == (3, 250)
    assert (one.info["tune"], one.info["target_accept"]) == (90, 0.85)
    np.testing.assert_array_equal(one.idata.posterior["cost"], two.idata.posterior["cost"])


@pytest.mark.heavy
def test_a_saved_fit_reports_its_method(fit, tmp_path, capsys, short_reports):
    loaded = ddc.load(fit.save(tmp_path / "fit.nc"), model=Machine)
    assert loaded.info == fit.info
    page = html.unescape(loaded.report(tmp_path / "report.html").read_text("utf-8"))
    assert '.fit(data, method="fast", chains=4,' in page
    assert "corrected the draws by exact solves" in page
    assert "Writing the report..." in capsys.readouterr().err


@pytest.mark.filterwarnings("ignore::bayesddc.FitWarning")
@pytest.mark.heavy
def test_a_posterior_far_from_linear_falls_back(data, caplog):
    class Ring(Machine):
        def payoffs(self, p, s):
            cost = (p["slope"] ** 2 + p["cost"] ** 2) ** 0.5
            return {"keep": -TRUTH["slope"] * s["wear"], "renew": -cost}

    model = Ring(priors={**KNOWN, "slope": normal(0, 2), "cost": normal(1, 2)})
    with caplog.at_level("INFO", "bayesddc"):
        fit = model.fit(data, **FAST, target_accept=0.95)
    assert fit.info["method"] == "nuts"
    assert f"{fit.info['fast']['fell_back']}. Going on with exact NUTS" in caplog.text
    assert (fit.idata.posterior["cost"] < 0).any()  # the far side of the ring


def test_resampling_keeps_the_order_and_follows_the_weights():
    index = Weights(np.array([0.5, 0, 0.25, 0.25]), 0.0).picks((2, 4))
    assert index.ravel().tolist() == [0, 0, 0, 0, 2, 2, 3, 3]


def test_weights_that_would_understate_a_spread_are_refused():
    x = ndtri((np.arange(3000) + 0.5) / 3000)
    require_reliable_spread(x**2 / 2 * (1 - 1 / 1.1**2), x[:, None])
    wider = x**2 / 2 * (1 - 1 / 1.8**2)
    weights = Weights.smoothed(wider)
    assert weights.k_hat < 0.7
    assert np.sqrt(weights.values @ x**2) < 0.92 * 1.8
    with pytest.raises(Unreliable, match="variances"):
        require_reliable_spread(wider, x[:, None])


def test_an_unknown_method_is_refused(data):
    with pytest.raises(ddc.ModelError, match="fast"):
        Machine().fit(data, method="quick")


class Limited(Machine):
    """A new machine has one action."""

    def actions(self, s):
        return {"keep": ddc.Action(), "renew": ddc.Action({"wear": 0}, available=s["wear"] > 0)}


CLASSES = {"varying": ["cost"], "priors": KNOWN}
GROUPS = {"cost": np.array([2.5, 3.5]), "cost_mean": 3.0, "cost_spread": 0.5}
VARIANTS = {
    "types": (
        Machine(n_types=2, **CLASSES),
        {"cost": np.array([2.0, 5.0]), "type_share": np.array([0.5, 0.5])},
        {},
    ),
    "groups": (Machine(pool_by="site", pool_levels=["a", "b"], **CLASSES), GROUPS, {}),
    "unavailable": (Limited(), {}, {"transitions": "two-step"}),
    "polynomial": (Machine(polynomial_degree=3), {}, {}),
    "beta": (Machine(beta=ddc.Prior("Beta", alpha=40, beta=5)), {"beta": 0.9}, {}),
}


@pytest.mark.slow
@pytest.mark.filterwarnings("ignore::bayesddc.FitWarning")
@pytest.mark.parametrize("name", VARIANTS)
def test_other_kinds_of_panel_agree_with_nuts(name):
    model, truth, options = VARIANTS[name]
    data = model.simulate(TRUTH | truth, n_units=60, n_periods=40, random_seed=1)
    fast = model.fit(data, **FAST, **options)
    exact = model.fit(data, **FAST | {"method": "nuts"}, **options).summary()
    assert fast.info["method"] == "fast", fast.info["fast"]
    gaps = (fast.summary() - exact)[["mean", "sd"]].div(exact["sd"], axis=0)
    assert gaps.abs().max(axis=None) < 0.15
