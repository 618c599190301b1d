"""Fits and what is computed from them, on the simulated bus fleet."""

import pickle
import re

import arviz as az
import numpy as np
import pandas as pd
import pymc as pm
import pytest
import reference
import xarray as xr
from pytensor.compile.mode import Mode

import bayesddc as ddc
from bayesddc._api.fit import fitted_of
from bayesddc._estimation.diagnostics import problems
from bayesddc_models import BusEngine

SUBSIDY = {"subsidy": {"RC": lambda rc: 0.75 * rc}}
QUICK = {"draws": 100, "tune": 100, "chains": 2, "progressbar": False}

pytestmark = pytest.mark.filterwarnings("ignore::bayesddc.FitWarning")


def draw(fit, i=0):
    return {name: array[0, i].to_numpy() for name, array in fit.idata.posterior.data_vars.items()}


def chain_and_probs(params, transition=None):
    transition = reference.bus_transition(params["p"], 90) if transition is None else transition
    cost = 0.001 * params["theta"] * np.arange(90)
    payoff = np.column_stack([-cost, np.full(90, -params["RC"])])
    log_probs, value = reference.solve(payoff, transition, params.get("beta", 0.9999))
    return np.einsum("sa,ast->st", np.exp(log_probs), transition), np.exp(log_probs), value


def test_the_fit_recovers_the_truth(bus, bus_fit):
    table = bus_fit.summary()
    assert list(table.index) == ["RC", "theta", "p[0]", "p[1]", "p[2]"]
    truth = np.hstack(list(bus.truth.values()))
    assert np.all(abs(table["mean"] - truth) < 3.5 * table["sd"])
    rc = bus_fit.idata.posterior["RC"]
    assert table.loc["RC", "97.5%"] == pytest.approx(np.quantile(rc, 0.975))
    assert bus_fit.summary(0.9).loc["RC", "5%"] == pytest.approx(np.quantile(rc, 0.05))
    assert bus_fit.idata.posterior["p"].dims == ("chain", "draw", "increment")
    assert bus_fit.warnings == []


def test_a_seed_gives_the_same_draws_on_any_number_of_cores(bus):
    one, two, other = (
        bus.model.fit(bus.data, random_seed=seed, cores=cores, **QUICK).idata.posterior["RC"]
        for seed, cores in [(3, 1), (3, 2), (4, 2)]
    )
    np.testing.assert_array_equal(one, two)
    assert not np.allclose(one, other)


def test_two_step_fixes_the_increments_at_their_frequencies(bus):
    built = bus.model.build(bus.data, transitions="two-step")
    assert [rv.name for rv in built.free_RVs] == ["RC", "theta"]
    fit = bus.model.fit(bus.data, transitions="two-step", random_seed=1, **QUICK)
    counts = built["mileage_transitions_counts"].get_value()
    np.testing.assert_allclose(fit.model.priors["p"], counts / counts.sum(), atol=1e-7)
    with pytest.raises(ddc.ModelError, match="transitions 'twostep'"):
        bus.model.fit(bus.data, transitions="twostep")


def test_problems_are_put_in_plain_words(bus, bus_fit):
    with pytest.warns(ddc.FitWarning) as caught:
        bus.model.fit(bus.data, draws=20, tune=50, random_seed=1, progressbar=False)
    assert any("effective sample size is below 400" in str(w.message) for w in caught)
    posterior, stats = (
        fitted_of(bus_fit).groups[name].copy(deep=True) for name in ("posterior", "sample_stats")
    )
    posterior["RC"][0] += 1
    stats["diverging"][0, :3] = True
    text = " ".join(problems({"posterior": posterior, "sample_stats": stats}, {1: 7}))
    assert "3 of 4000 draws ended in a divergence" in text
    assert "R-hat is above 1.01 for RC" in text
    assert re.search(r"7 solves .* failed.*payoff was NaN", text)


def test_the_pointwise_likelihood_is_by_row_in_the_datas_order(bus):
    data = bus.data.sample(frac=1, random_state=1)
    fit = bus.model.fit(data, random_seed=1, **QUICK)
    probs = chain_and_probs(draw(fit, 7))[1]
    expected = probs[(data["mileage"] // 5000).astype(int), (data["action"] == "replace") * 1]
    np.testing.assert_allclose(
        fit.idata.log_likelihood["action"][0, 7], np.log(expected), atol=1e-8
    )


def test_arviz_works_with_no_glue(bus):
    data = bus.data.query("unit < 25")
    fits = {beta: BusEngine(beta=beta).fit(data, random_seed=1, **QUICK) for beta in (0.9999, 0.0)}
    fit = fits[0.9999]
    assert "RC" in az.summary(fit.idata).index
    theirs, ours = az.loo(fit.idata, pointwise=True), fit.loo()
    assert str(ours) == str(theirs)
    np.testing.assert_allclose(ours.pareto_k, theirs.pareto_k)
    direct = az.compare({str(beta): f.idata for beta, f in fits.items()})
    through_loo = az.compare({str(beta): f.loo() for beta, f in fits.items()})
    pd.testing.assert_frame_equal(direct, through_loo, atol=1e-4)
    assert fit.loo(by="unit").n_data_points == 25
    for plot in (az.plot_trace, az.plot_forest, az.plot_pair, az.plot_energy):
        assert plot(fit.idata) is not None


def test_pymc_works_on_the_built_model_with_spawned_workers(bus, bus_fit):
    with bus.model.build(bus.data):
        mode = pm.find_MAP(progressbar=False)
        idata = pm.sample(
            300, tune=300, chains=2, cores=2, nuts_sampler="pymc", mp_ctx="spawn",
            random_seed=1, progressbar=False,
        )  # fmt: skip
    assert mode["RC"] == pytest.approx(bus.model.mle(bus.data).params["RC"], abs=0.1)
    assert "diverging" in idata.sample_stats  # NUTS ran, so every gradient was there
    row = bus_fit.summary().loc["RC"]
    error = az.mcse(idata, var_names=["RC"])["RC"].item()
    assert idata.posterior["RC"].mean().item() == pytest.approx(row["mean"], abs=4 * error)


def test_forward_sampling_sees_choices_and_transitions(bus):
    built = bus.model.build(bus.data)
    assert not built.potentials
    mode = Mode(linker="py", optimizer="fast_compile")
    choices, rises = pm.draw(
        [built["choices"], built["mileage_transitions"]], random_seed=1, mode=mode
    )
    np.testing.assert_array_equal(choices.sum(1), built["choices_counts"].get_value().sum(1))
    assert rises.sum() == built["mileage_transitions_counts"].get_value().sum()


def test_predictive_histories_follow_the_chain(bus, bus_fit):
    predictive = bus_fit.posterior_predictive(draws=200)
    simulated = predictive.simulated["period"]
    assert (simulated.sum("action") == 100).all()
    assert (
        predictive.summary().loc["replace", "observed"] == (bus.data["action"] == "replace").mean()
    )
    path = bus_fit.compare_policies(SUBSIDY, start="first", draws=200).draws["rate"]
    for periods in (slice(0, 60), slice(60, 120)):
        counts = simulated[:, periods].sel(action="replace").sum("period")
        exact = 100 * path.sel(scenario="baseline", action="replace")[:, periods].sum(
            "periods_ahead"
        )
        assert abs(counts.mean() - exact.mean()) < 4 * counts.std() / np.sqrt(200)
    table = predictive.summary("mileage", bins=[0, 200_000, 450_000]).xs("replace", level="action")
    expected = (bus.data["action"] == "replace").groupby(bus.data["mileage"] > 200_000).mean()
    np.testing.assert_allclose(table["observed"], expected)
    assert [ax.get_xlabel() for ax in predictive.plot().axes] == ["mileage", "period"]


def test_policy_outcomes_match_the_reference(bus, bus_fit):
    slower = reference.bus_transition([0.6, 0.4], 90)
    scenarios = {
        **SUBSIDY,
        "nothing": {},
        "impatient": {"beta": 0.9},
        "slower": {"p": [0.6, 0.4]},
        "slower by matrix": {"mileage": slower[0]},
    }
    comparison = bus_fit.compare_policies(scenarios, horizon=30, draws=5)
    params = draw(bus_fit)
    expected = {
        "baseline": chain_and_probs(params),
        "subsidy": chain_and_probs({**params, "RC": 0.75 * params["RC"]}),
        "nothing": chain_and_probs(params),
        "impatient": chain_and_probs({**params, "beta": 0.9}),
        "slower": chain_and_probs(params, slower),
        "slower by matrix": chain_and_probs(params, slower),
    }
    last = (bus.data.query("period == 119")["mileage"] // 5000).astype(int)
    start = np.bincount(last, minlength=90) / 100
    for name, (chain, probs, value) in expected.items():
        found = comparison.draws.sel(scenario=name, draw=0)
        long_run = np.linalg.matrix_power(chain, 2**16)[0] @ probs
        path = [start @ np.linalg.matrix_power(chain, t) @ probs for t in range(30)]
        np.testing.assert_allclose(found["long_run_rate"], long_run, rtol=1e-5)
        np.testing.assert_allclose(found["periods_between"], 1 / long_run, rtol=1e-5)
        np.testing.assert_allclose(found["rate"], path, rtol=1e-7)
        np.testing.assert_allclose(found["horizon_rate"], np.mean(path, axis=0), rtol=1e-7)
        assert found["value"] == pytest.approx(start @ value)

    table = comparison.summary()
    row = table.loc["subsidy", "long_run_rate", "replace"]
    change = comparison.differences["long_run_rate"].sel(scenario="subsidy", action="replace")
    assert row["difference"] == pytest.approx(row["policy"] - row["baseline"])
    assert row["2.5%"] == pytest.approx(np.quantile(change, 0.025))
    np.testing.assert_allclose(table.loc["nothing"][["2.5%", "97.5%"]], 0, atol=1e-6)
    assert len(comparison.plot().axes) == 3


@pytest.mark.parametrize(
    ("scenarios", "message"),
    [
        ({"a": {"rc": 1}}, "scenario 'a': Unknown parameter or state 'rc'"),
        ({"a": {"beta": 1.0}}, r"scenario 'a': beta must be in \[0, 1\)"),
        ({"a": {"RC": lambda rc: rc * np.nan}}, "RC must be a finite number"),
        ({"a": {"p": lambda p: 1.1 * p}}, "sum to one"),
        ({"a": {"mileage": lambda matrix: 0.9 * matrix}}, "row from mileage = 2500.0 sums to 0.9"),
        ({"RC": 5}, "must be a dict of changes"),
        ({"baseline": {}}, "Rename that scenario"),
    ],
)
def test_bad_scenarios_are_named(bus_fit, scenarios, message):
    with pytest.raises(ddc.ModelError, match=message):
        bus_fit.compare_policies(scenarios)


def test_the_demand_curve_is_per_year(bus_fit):
    curve = bus_fit.demand_curve("RC", [4, 8], actions="replace", draws=20)
    chain, probs, _ = chain_and_probs({**draw(bus_fit), "RC": 8})
    expected = 12 * np.linalg.matrix_power(chain, 2**16)[0] @ probs[:, 1]
    assert curve.draws.sel(draw=0, RC=8, action="replace") == pytest.approx(expected, rel=1e-5)
    assert list(curve.summary()) == ["mean", "2.5%", "97.5%"]
    assert curve.plot().axes[0].get_ylabel() == "times per bus and year"


def test_a_saved_fit_opens_whole(bus, tmp_path):
    data = bus.data.assign(
        unit="bus/" + bus.data["unit"].astype(str),
        note=["é", None] * 6000,
        when=pd.Timestamp("1980-01-01"),
        kind=pd.Categorical(["a", "b"] * 6000, ["b", "a", "c"]),
        flag=True,
    )[::-1]
    model = BusEngine(priors={"RC": ddc.Prior("Normal", mu=10.0, sigma=10.0)})
    fit = model.fit(data, random_seed=1, **QUICK)
    for loaded in (ddc.load(fit.save(tmp_path / "fit.nc")), pickle.loads(pickle.dumps(fit))):
        assert loaded.model == fit.model
        assert loaded.info == fit.info
        pd.testing.assert_frame_equal(loaded.data, data, check_index_type=False)
        pd.testing.assert_frame_equal(loaded.summary(), fit.summary())
        xr.testing.assert_equal(
            *(f.compare_policies(SUBSIDY, draws=5).draws for f in (loaded, fit))
        )
        xr.testing.assert_equal(*(f.idata.log_likelihood["action"][0, 0] for f in (loaded, fit)))
    xr.testing.assert_equal(
        az.from_netcdf(tmp_path / "fit.nc").posterior["p"], fit.idata.posterior["p"]
    )
    with pytest.raises(FileExistsError, match="overwrite=True"):
        fit.save(tmp_path / "fit.nc")
    assert [path.name for path in tmp_path.iterdir()] == ["fit.nc"]


def test_unreadable_fits_are_named(bus_fit, tmp_path):
    import h5netcdf

    path = bus_fit.save(tmp_path / "fit.nc")
    (tmp_path / "cut.nc").write_bytes(path.read_bytes()[:50_000])
    with pytest.raises(ddc.DataError, match=r"cut\.nc is damaged"):
        ddc.load(tmp_path / "cut.nc")
    with h5netcdf.File(path, "a") as file:
        file.attrs["bayesddc_format"] = 99
    with pytest.raises(ddc.DataError, match=r"format 99.*Upgrade"):
        ddc.load(path)


def test_the_report_is_self_contained_and_keeps_text_as_text(bus_fit, tmp_path):
    name = r"<script>$\bad$"
    page = bus_fit.report(tmp_path / "r.html", scenarios={name: {"RC": 5}}).read_text("utf-8")
    assert "<script>" not in page
    assert "&lt;script&gt;" in page
    assert "The data is simulated" in page
    assert "The sampler converged" in page
    assert f"{bus_fit.summary().loc['RC', 'mean']:.4g}" in page
    assert set(re.findall(r'(?:src|href)="(\w+)', page)) == {"data"}
