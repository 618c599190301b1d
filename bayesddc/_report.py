"""A fit as one self-contained HTML page."""

from __future__ import annotations

import base64
import io
from dataclasses import dataclass
from importlib.resources import files
from pathlib import Path
from typing import TYPE_CHECKING, Any

import jinja2
import matplotlib.pyplot as plt
import numpy as np
import pandas as pd

from bayesddc._bands import panels
from bayesddc._diagnostics import MAX_R_HAT, MIN_ESS, by_element
from bayesddc._files import require_free, writing
from bayesddc._priors import describe

if TYPE_CHECKING:
    from matplotlib.figure import Figure

    from bayesddc._fit import Fit, Scenarios

MAX_TRACES = 12
MAX_OPEN_ROWS = 25  # longer tables start folded


@dataclass(frozen=True)
class _Section:
    title: str
    text: str = ""
    table: pd.DataFrame | None = None
    figure: Figure | None = None


def _cell(value: Any) -> str:
    if not isinstance(value, float):
        return str(value)
    if np.isnan(value):
        return ""
    if 1000 <= abs(value) < 1e9:
        return f"{value:,.0f}"
    return f"{value:.4g}" if value == round(value, 2) else f"{value:#.4g}"


def _image(figure: Figure) -> str:
    buffer = io.BytesIO()
    figure.savefig(buffer, format="png", dpi=130)
    plt.close(figure)
    return base64.b64encode(buffer.getvalue()).decode()


def _traces(fit: Fit) -> Figure:
    """The scalars first, and then the elements of arrays."""
    draws = by_element(fit._draws.posterior)
    names = sorted(draws["parameter"].to_numpy(), key=lambda name: "[" in name)[:MAX_TRACES]
    with panels(len(names), 3, 1.7) as (figure, axes):
        for ax, name in zip(axes, names, strict=True):
            ax.plot(draws.sel(parameter=name).T, linewidth=0.4, alpha=0.7)
            ax.set_title(name)
    return figure


def _sections(fit: Fit, scenarios: Scenarios | None) -> list[_Section]:
    model = fit.model
    priors = pd.DataFrame(
        [
            (name, p.description, ("fixed at " if p.is_fixed else "") + describe(p.prior))
            for name, p in model._parameters.items()
        ],
        columns=["parameter", "meaning", "prior"],
    ).set_index("parameter")
    predictive = fit.posterior_predictive()
    sections = [
        _Section("Data", table=fit._observations.describe().rename_axis("").to_frame()),
        _Section("Priors", table=priors),
        _Section(
            "Estimates",
            "Posterior means and standard deviations, with equal-tailed 95% credible intervals.",
            fit.summary(),
        ),
        _Section("Traces", "Each colour is a chain. They should overlap.", figure=_traces(fit)),
        _Section(
            "Predictive check",
            "The data, simulated again under posterior draws. Where observed rates leave the "
            "bands, the model misses something.",
            predictive.summary(),
            predictive.plot(),
        ),
    ]
    results = dict(model.results(fit))
    if scenarios:
        results["Policy comparison"] = fit.compare_policies(scenarios)
    sections += [_Section(title, "", r.summary(), r.plot()) for title, r in results.items()]
    return sections


def write_report(fit: Fit, path: Path, scenarios: Scenarios | None, overwrite: bool) -> Path:
    require_free(path, overwrite)
    environment = jinja2.Environment(autoescape=True, trim_blocks=True, lstrip_blocks=True)
    environment.filters.update(cell=_cell, image=_image)
    template = environment.from_string(files("bayesddc").joinpath("report.html").read_text("utf-8"))
    with plt.ioff():
        page = template.render(
            title=type(fit.model).__name__,
            model=repr(fit.model),
            info=fit.info,
            sections=_sections(fit, scenarios),
            max_r_hat=MAX_R_HAT,
            min_ess=MIN_ESS,
            max_open_rows=MAX_OPEN_ROWS,
        )
    with writing(path, overwrite) as temporary:
        temporary.write_text(page, "utf-8")
    return path
