"""The manual's snippets and the example scripts run."""

import re
import runpy
import sys
from pathlib import Path

import pytest

pytestmark = pytest.mark.usefixtures("short_reports")

ROOT = Path(__file__).parents[2]
PAGES = [ROOT / "README.md", *sorted(ROOT.glob("docs/*.md")), *sorted(ROOT.glob("models/*/*.md"))]


def snippets(page):
    return re.findall(r"```python\n(.*?)```", page.read_text("utf-8"), re.DOTALL)


def name(path):
    return str(path.relative_to(ROOT))


def weighed(page):
    return pytest.param(page, marks=pytest.mark.long if page.stem == "recipes" else ())


@pytest.mark.parametrize("page", [weighed(page) for page in PAGES if snippets(page)], ids=name)
@pytest.mark.heavy
def test_snippets_run(page, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    namespace = {"__name__": "snippet"}
    for snippet in snippets(page):
        exec(compile(snippet, name(page), "exec"), namespace)
    if "fit" in namespace:
        assert namespace["fit"].warnings == []


@pytest.mark.parametrize("page", PAGES, ids=name)
def test_links_lead_somewhere(page):
    for target in re.findall(r"\]\((?!https?:)([^)#]+)", page.read_text("utf-8")):
        assert (page.parent / target).exists()


@pytest.mark.long
def test_the_bus_script_runs(tmp_path, monkeypatch, capsys):
    monkeypatch.chdir(tmp_path)
    monkeypatch.setattr(sys, "argv", ["bus_posterior.py"])
    runpy.run_path(str(ROOT / "examples" / "bus_posterior.py"), run_name="__main__")
    assert "simulated" in capsys.readouterr().out
    assert len(list(tmp_path.glob("*.png"))) == 3
