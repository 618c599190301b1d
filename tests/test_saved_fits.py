"""Fits in each format, which every release must open, and the reports made from them."""

import json
import re
from pathlib import Path

import numpy as np
import pytest

import bayesddc as ddc

pytestmark = pytest.mark.filterwarnings("error:.*(is not the model|format 1):bayesddc.FitWarning")

FOLDER = Path(__file__).parent / "fits"
# For each file: the versions that wrote it, a scenario, and what it gave then.
EXPECTED = json.loads((FOLDER / "format1.json").read_text("utf-8"))


@pytest.mark.parametrize("name", EXPECTED)
def test_a_format_1_fit_gives_what_it_gave(name, tmp_path):
    fit, expected = ddc.load(FOLDER / name), EXPECTED[name]
    again = ddc.load(fit.save(tmp_path / "again.nc"))
    assert again.model == fit.model
    assert again.data.equals(fit.data)
    assert fit.info["versions"]["pymc"] == expected["pymc"]
    np.testing.assert_allclose(again.summary()["mean"][:20], expected["means"], rtol=1e-9)
    policies = again.compare_policies({"policy": expected["scenario"]}, draws=3).summary()
    np.testing.assert_allclose(policies["policy"], expected["policy"], rtol=1e-5, atol=1e-9)


@pytest.mark.parametrize("model", ["das1992", "cho2001", "gordon2009", "lorincz2005"])
def test_each_models_report(model, tmp_path, monkeypatch):
    monkeypatch.setattr("bayesddc._report.WORK", 1)
    fit = ddc.load(next(FOLDER.glob(f"{model}-pymc*.nc")))
    page = fit.report(tmp_path / "report.html").read_text("utf-8")
    assert "The data is simulated" in page
    assert page.count("<img") >= 7
    assert model != "lorincz2005" or "<th>1996.25</th>" in page
    assert set(re.findall(r'(?:src|href)="(\w+)', page)) == {"data"}


def test_a_damaged_number_is_an_error(tmp_path):
    import h5py

    source = next(FOLDER.glob("rust1987-pymc*.nc"))
    with h5py.File(source) as file:
        place = file["posterior/RC"].id.get_chunk_info(0).byte_offset + 20
    content = bytearray(source.read_bytes())
    content[place] ^= 1
    (tmp_path / "fit.nc").write_bytes(content)
    with pytest.raises(ddc.DataError, match="is damaged"):
        ddc.load(tmp_path / "fit.nc")
