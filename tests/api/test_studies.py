import os
import signal
import threading
import time
from concurrent.futures import ThreadPoolExecutor

import numpy as np
import pandas as pd
import pytest
import xarray as xr

import bayesddc as ddc
from bayesddc_models import BusEngine

TRUTH = {"RC": 9.75, "theta": 2.63, "p": [0.35, 0.6, 0.05]}
SIZES = {"simulate": {"n_units": 60}, "fit": {"chains": 2, "draws": 100, "tune": 100}}


def study(folder, n=6, **options):
    return ddc.recover(BusEngine(), TRUTH, folder, replications=n, **SIZES, **options)


@pytest.fixture(scope="module")
def local(tmp_path_factory, bus_fit):
    return study(tmp_path_factory.mktemp("local"))


@pytest.mark.heavy
def test_recovery_reports_bias_and_coverage(local):
    table, rc = local.summary(), local.replications.xs("RC", level="parameter")
    assert table.loc["RC", "bias"] == pytest.approx(rc["mean"].mean() - 9.75)
    assert rc["mean"].nunique() == 6
    assert table["inside 95% interval"].mean() > 0.75
    assert len(local.plot().axes) == 5


@pytest.mark.long
def test_a_stopped_study_resumes_without_compiling_again(local, tmp_path, monkeypatch):
    with ThreadPoolExecutor(2) as threads:
        study(tmp_path, 3, executor=threads)
        (tmp_path / "replication-00001.json").unlink()
        kept = (tmp_path / "replication-00002.json").stat().st_mtime_ns
        monkeypatch.setattr("bayesddc._estimation.density.compile_graph", None)
        resumed = study(tmp_path, executor=threads)
        with pytest.raises(ddc.ModelError, match="another seed"):
            study(tmp_path, executor=threads, random_seed=1)
    assert (tmp_path / "replication-00002.json").stat().st_mtime_ns == kept
    pd.testing.assert_frame_equal(resumed.replications, local.replications)


@pytest.mark.long
def test_a_dask_cluster_gives_the_same_and_survives_losing_a_worker(local, bus_fit, tmp_path):
    from distributed import Client, LocalCluster

    options = {"host": "127.0.0.1", "dashboard_address": None, "threads_per_worker": 1}
    with LocalCluster(n_workers=2, **options) as cluster, Client(cluster) as client:
        victim, killed = next(iter(client.run(os.getpid).values())), []

        def kill():
            while not list(tmp_path.glob("replication-*")):
                time.sleep(0.01)
            os.kill(victim, signal.SIGTERM)
            killed.append(len(list(tmp_path.glob("replication-*"))))

        threading.Thread(target=kill, daemon=True).start()
        found = study(tmp_path, executor=client)
        scenarios = {"subsidy": {"RC": lambda rc: 0.75 * rc}}
        there, here = (
            bus_fit.compare_policies(scenarios, draws=120, executor=e) for e in (client, None)
        )
    assert killed[0] < 6
    pd.testing.assert_frame_equal(found.replications, local.replications)
    xr.testing.assert_identical(there.draws, here.draws)


@pytest.mark.long
def test_calibration_draws_its_truths_from_the_priors(tmp_path):
    model = BusEngine(
        priors={
            "RC": ddc.Prior("Normal", mu=8.0, sigma=0.5),
            "theta": ddc.Prior("Normal", mu=3.0, sigma=0.5),
        }
    )
    with ThreadPoolExecutor(1) as thread:
        first, more = (
            ddc.calibrate(model, tmp_path / str(n), replications=n, executor=thread, **SIZES)
            for n in (2, 4)
        )
    pd.testing.assert_frame_equal(first.replications, more.replications.loc[:1])
    rc = more.replications.xs("RC", level="parameter")
    assert rc["truth"].nunique() == 4
    assert rc["truth"].between(6, 10).all()
    assert ((rc["rank"] > 49) == (rc["truth"] > rc["mean"])).mean() >= 0.75


@pytest.mark.parametrize(("spread", "passed"), [(1, True), (1.4, False)])
def test_the_rank_test_sees_a_posterior_that_is_too_narrow(spread, passed):
    rng = np.random.default_rng(0)
    row = {"truth": 0, "mean": 0, "sd": 1, "2.5%": -2, "97.5%": 2}
    ranks = (rng.normal(size=(500, 99)) < rng.normal(0, spread, (500, 1))).sum(1)
    found = ddc.Calibration.of(
        [{"parameters": {"x": {**row, "rank": r}}, "divergences": 0} for r in ranks]
    )
    assert found.passed is passed
    assert len(found.plot().axes) == 1
