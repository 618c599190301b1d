import json
import subprocess
import sys

import pandas as pd
import pytest

import bayesddc as ddc
from bayesddc._cli import main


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
        (["report", "missing.nc"], "missing.nc"),
    ],
)
def test_mistakes_get_one_line_and_a_failing_exit(capsys, arguments, message):
    code, _, err = run(capsys, *arguments)
    assert code == 1
    assert message in err
