import functools
import io
import json
import os
import signal
import subprocess
import sys
import threading

import pandas as pd
import pytest

import bayesddc as ddc
from bayesddc._cli import main

pytestmark = pytest.mark.usefixtures("short_reports")


def run(capsys, *arguments):
    code = main([str(argument) for argument in arguments])
    return code, *capsys.readouterr()


def test_help_and_models_import_nothing_heavy():
    code = (
        "import sys; from bayesddc._cli import main; main(['models']); "
        "assert not {'numpy', 'pymc', 'pandas'} & set(sys.modules)"
    )
    done = subprocess.run([sys.executable, "-c", code], capture_output=True, text=True, check=True)
    assert "rust1987" in done.stdout


def test_fit_without_data_says_that_it_is_simulated(capsys, tmp_path):
    code, _, err = run(capsys, "fit", "rust1987", "--out", tmp_path, "--seed", 1, "--draws", 50)
    assert code == 0
    assert "simulated" in err
    assert "Warning: The effective sample size" in err
    assert "The data is simulated" in (tmp_path / "report.html").read_text("utf-8")
    saved = pd.read_csv(tmp_path / "summary.csv", index_col=0)
    pd.testing.assert_frame_equal(saved, ddc.load(tmp_path / "fit.nc").summary())
    code, _, err = run(capsys, "fit", "rust1987", "--out", tmp_path)
    assert code == 1
    assert "--overwrite" in err


@pytest.mark.heavy
def test_a_label_that_the_output_cannot_encode_is_escaped(processors, tmp_path, monkeypatch):
    processors.data.replace({"AMD": "Citroën"}).to_csv(tmp_path / "market.csv", index=False)
    pipe = io.TextIOWrapper(io.BytesIO(), encoding="ascii", write_through=True)
    monkeypatch.setattr(sys, "stdout", pipe)
    assert main(["check", "gordon2009", str(tmp_path / "market.csv")]) == 0
    assert rb"Citro\xebn frontier" in pipe.buffer.getvalue()


def test_simulated_data_round_trips_through_renamed_columns(capsys, tmp_path):
    path = tmp_path / "fleet.csv"
    run(capsys, "simulate", "rust1987", "--out", path, "--set", "RC=6", "--units", 300, "--seed", 1)
    pd.read_csv(path).rename(columns={"unit": "vehicle"}).to_csv(path, index=False)
    code, _, err = run(capsys, "check", "rust1987", path)
    assert code == 1
    assert "--column unit=" in err
    assert "36,000" in run(capsys, "check", "rust1987", path, "--column", "unit=vehicle")[1]
    found = json.loads(
        run(capsys, "mle", "rust1987", path, "--column", "unit=vehicle", "--json")[1]
    )
    assert found["params"]["RC"] == pytest.approx(6, abs=4 * found["se"]["RC"])


@pytest.mark.heavy
def test_the_kind_of_errors_comes_from_the_flag_or_the_run_file(capsys, tmp_path, bus):
    (tmp_path / "run.toml").write_text('[mle]\nerrors = "hessian"')
    arguments = ["mle", "rust1987", "--seed", 1, "--json", "--config", tmp_path / "run.toml"]
    for flag, kind in [([], "hessian"), (["--errors", "cluster"], "cluster")]:
        found = json.loads(run(capsys, *arguments, *flag)[1])
        assert found["errors"] == kind
        assert found["se"]["RC"] == pytest.approx(bus.model.mle(bus.data, errors=kind).se["RC"])


def test_mle_on_rusts_folder(capsys, real_data):
    settings = ["--set", "groups=4", "--set", "beta=0"]
    found = json.loads(
        run(capsys, "mle", "rust1987", real_data / "madison", *settings, "--json")[1]
    )
    assert found["params"]["RC"] == pytest.approx(7.6358, abs=5e-4)
    assert found["choice_loglik"] == pytest.approx(-165.458, abs=1e-3)


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        (["mle", "rust87"], "Did you mean 'rust1987'"),
        (["mle", "rust1987", "missing.csv"], "missing.csv"),
        (["mle", "rust1987", "--set", "beta=1"], "beta must be in [0, 1)"),
        (["mle", "rust1987", "--set", "cost=log"], "Unknown cost form 'log'"),
        (["mle", "rust1987", "--set", "betta=0.5"], "Did you mean 'beta'"),
        (["mle", "rust1987", "--set", "RC=Normal(1, 2)"], "Name the arguments"),
        (["mle", "rust1987", "--mend", "odometer"], "--mend is for data, and none was given"),
        (["mle", "rust1987", "--set", "groups=2"], "no column 'group'"),
        (["report", "missing.nc"], "missing.nc"),
    ],
)
def test_mistakes_get_one_line_and_a_failing_exit(capsys, arguments, message):
    code, _, err = run(capsys, *arguments)
    assert code == 1
    assert message in err


CONFIG = """
[settings]
beta = 0.99
[priors]
RC = "Normal(mu=10, sigma=5)"
[sampler]
draws = 50
seed = 3
[scenarios]
"<script>" = {RC = {times = 0.5}}
"=1+1" = {RC = 5}
"50%_a" = {theta = {plus = 1}}
"""


@pytest.mark.heavy
def test_a_config_file_and_names_that_stay_text(capsys, tmp_path):
    (tmp_path / "run.toml").write_text(CONFIG)
    arguments = ["--config", tmp_path / "run.toml", "--out", tmp_path, "--tables", "--draws", 60]
    code, _, lines = run(capsys, "fit", "rust1987", *arguments)
    assert code == 0
    for stage in ("Compiling", "Finding the mode", "Sampling", "Writing the report"):
        assert f"{stage}...\n" in lines
    fit = ddc.load(tmp_path / "fit.nc")
    assert (fit.model.beta, fit.info["draws"], fit.info["random_seed"]) == (0.99, 60, 3)
    assert fit.model.priors["RC"] == ddc.Prior("Normal", mu=10, sigma=5)
    page = (tmp_path / "report.html").read_text("utf-8")
    assert "<script>" not in page
    assert all(name in page for name in ("&lt;script&gt;", "=1+1", "50%_a"))
    table = pd.read_csv(tmp_path / "tables" / "policy-comparison.csv")
    assert table["scenario"].unique().tolist() == ["<script>", "'=1+1", "50%_a"]
    halved = {"a": {"RC": lambda rc: rc / 2}}
    expected = fit.compare_policies(halved, draws=40).summary()  # as many as a short report takes
    assert table["difference"][:6].tolist() == pytest.approx(expected["difference"].tolist())
    latex = (tmp_path / "tables" / "policy-comparison.tex").read_text("utf-8")
    assert all(name in latex for name in (r"\textless{}script\textgreater{}", r"50\%\_a"))


@pytest.mark.parametrize(
    ("text", "message"),
    [
        ("[sampler]\ndraw = 5", "Did you mean 'draws'"),
        ("[sampler]\ndraws = 'many'", "draws must be a whole number"),
        ("[scenarios.a]\nrc = 1", "Unknown parameter or state 'rc'"),
        ("[scenarios.a]\nperiod = 1", "Did you mean 'periods'"),
        ("[scenarios.a]\nsubsidy = {replace = 9}", "It goes in [policies]"),
        ("[scenarios.a]\nRC = 1\n[policies]\nmoney = '9/rc'", "In money: Unknown parameter"),
        ("[policies]\nhorizon = 5", "is for scenarios"),
        ("[scenarios.a]\nRC = {double = 1}", "times = NUMBER"),
        ("beta = 0.9", "Unknown table 'beta'"),
        ("[settings", "is not TOML"),
    ],
)
def test_a_bad_config_is_refused_before_sampling(capsys, tmp_path, text, message):
    (tmp_path / "run.toml").write_text(text)
    code, _, err = run(
        capsys, "fit", "rust1987", "--config", tmp_path / "run.toml", "--out", tmp_path
    )
    assert code == 1
    assert message in err


@pytest.mark.heavy
def test_ctrl_c_keeps_the_draws_so_far(capsys, tmp_path, monkeypatch):
    import nutpie

    sample = nutpie.sample

    @functools.wraps(sample)
    def interrupted(*arguments, **options):
        if options["draws"] == 500_000:  # and not the self-test of the sampler
            threading.Timer(1, os.kill, [os.getpid(), signal.SIGINT]).start()
        return sample(*arguments, **options)

    monkeypatch.setattr(nutpie, "sample", interrupted)
    previous = signal.signal(signal.SIGINT, signal.default_int_handler)
    try:
        code, _, err = run(capsys, "fit", "rust1987", "--out", tmp_path, "--draws", 500_000)
    finally:
        signal.signal(signal.SIGINT, previous)
    assert code == 130
    assert "Sampling was interrupted" in err
    fit = ddc.load(tmp_path / "fit.nc")
    assert 0 < fit.idata.posterior.sizes["draw"] < 500_000
    assert fit.summary().loc["RC", "mean"] == pytest.approx(9.75, abs=4)
