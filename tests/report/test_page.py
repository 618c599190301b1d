"""The page of a sampled fit."""

import re

import pytest


@pytest.mark.usefixtures("short_reports")
def test_the_report_is_self_contained_and_keeps_text_as_text(bus_fit, tmp_path):
    name = r"<script>$\bad$"
    page = bus_fit.report(tmp_path / "r.html", scenarios={name: {"RC": 5}}).read_text("utf-8")
    assert "<script>" not in page
    assert "&lt;script&gt;" in page
    assert "The data is simulated" in page
    assert "The sampler converged" in page
    assert f"{bus_fit.summary().loc['RC', 'mean']:.4g}" in page
    assert set(re.findall(r'(?:src|href)="(\w+)', page)) == {"data"}
