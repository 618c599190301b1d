"""Every model's report is one page that needs no other file."""

import re
from pathlib import Path

import pytest

import bayesddc as ddc

FOLDER = Path(__file__).parents[1] / "fits"


@pytest.mark.parametrize("model", ["das1992", "cho2001", "gordon2009", "lorincz2005"])
def test_each_models_report(model, tmp_path, monkeypatch):
    monkeypatch.setattr("bayesddc._report.page.WORK", 1)
    fit = ddc.load(next(FOLDER.glob(f"{model}-pymc*.nc")))
    page = fit.report(tmp_path / "report.html").read_text("utf-8")
    assert "The data is simulated" in page
    assert page.count("<img") >= 7
    assert model != "lorincz2005" or "<th>1996.25</th>" in page
    assert model != "lorincz2005" or "normalisation of flow" in page
    assert set(re.findall(r'(?:src|href)="(\w+)', page)) == {"data"}


def test_the_report_is_self_contained_and_keeps_text_as_text(bus_fit, tmp_path):
    name = r"<script>$\bad$"
    page = bus_fit.report(tmp_path / "r.html", scenarios={name: {"RC": 5}}).read_text("utf-8")
    assert "<script>" not in page
    assert "&lt;script&gt;" in page
    assert "The data is simulated" in page
    assert "The sampler converged" in page
    assert f"{bus_fit.summary().loc['RC', 'mean']:.4g}" in page
    assert set(re.findall(r'(?:src|href)="(\w+)', page)) == {"data"}
