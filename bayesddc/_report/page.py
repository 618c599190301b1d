"""A fit as one self-contained HTML page."""

from __future__ import annotations

import base64
import io
import os
import re
from collections.abc import Callable, Iterable, Mapping
from dataclasses import dataclass
from importlib.resources import files
from pathlib import Path
from typing import TYPE_CHECKING, Any, NamedTuple, Protocol

import jinja2
import matplotlib.pyplot as plt
import numpy as np
import pandas as pd

from bayesddc._estimation.diagnostics import MAX_R_HAT, MIN_ESS, by_element
from bayesddc._estimation.fitted import Fitted
from bayesddc._report.export import export, label, shown
from bayesddc._results.bands import panels
from bayesddc._results.fleet import default_start
from bayesddc._results.market_results import MarketComparison, MarketPredictive
from bayesddc._results.policies import PolicyComparison
from bayesddc._results.predictive import Predictive
from bayesddc._results.result import Result
from bayesddc._results.scenario import Scenarios
from bayesddc._results.sensitivity import Sensitivity
from bayesddc._statement.priors import describe
from bayesddc._support.files import require_free, writing
from bayesddc._support.notes import as_notes, collected_cautions

if TYPE_CHECKING:
    from matplotlib.figure import Figure


MAX_TRACES, MAX_ELEMENTS = 12, 12
WORK = 2e7  # pairs of state and action to solve for, over the draws of one result
MAX_OPEN_ROWS = 25  # longer tables start folded


class _Author(Protocol):
    def results(self, fit: Any, draws: int) -> Mapping[str, Result | pd.DataFrame]:
        """`fit` is the one being reported, of a class that this layer does not know."""


class Reported(Protocol):
    """What the page needs of a fit."""

    @property
    def model(self) -> _Author: ...

    def summary(self) -> pd.DataFrame: ...

    def prior_sensitivity(self) -> Sensitivity: ...

    def posterior_predictive(self, *, draws: int) -> Predictive | MarketPredictive: ...

    @property
    def compare_policies(self) -> Callable[..., Result]: ...


class Policies(NamedTuple):
    """The scenarios to compare, if any, and the options of `compare_policies`."""

    scenarios: Scenarios | None
    options: Mapping[str, Any]


class Destination(NamedTuple):
    """The page's file, and the folder for its tables if they are wanted."""

    page: Path
    tables: str | os.PathLike[str] | None
    overwrite: bool


@dataclass(frozen=True)
class _Section:
    title: str
    text: str = ""
    table: pd.DataFrame | None = None
    figure: Figure | None = None
    folded: bool = False
    notes: tuple[str, ...] = ()


def _image(figure: Figure) -> str:
    buffer = io.BytesIO()
    figure.savefig(buffer, format="png", dpi=130)
    plt.close(figure)
    return base64.b64encode(buffer.getvalue()).decode()


def _traces(fitted: Fitted) -> Figure:
    """The scalars first, and then the elements of arrays."""
    draws = by_element(fitted.draws.posterior)
    names = sorted(
        draws["parameter"].to_numpy(), key=lambda name: name.count("[") + name.count(",")
    )[:MAX_TRACES]
    with panels(len(names), 3, 1.7) as (figure, axes):
        for ax, name in zip(axes, names, strict=True):
            ax.plot(draws.sel(parameter=name).T, linewidth=0.4, alpha=0.7)
            ax.set_title(name)
    return figure


def _sections(fit: Reported, fitted: Fitted, policies: Policies) -> list[_Section]:
    spec = fitted.spec
    priors = pd.DataFrame(
        [
            (name, p.description, ("fixed at " if p.is_fixed else "") + describe(p.prior))
            for name, p in spec.parameters.items()
        ],
        columns=["parameter", "meaning", "prior"],
    ).set_index("parameter")
    pairs = spec.space.size * len(spec.space.actions) * spec.classes.n
    draws = int(np.clip(WORK // pairs, 20, 160 if fitted.is_market else 400))
    predictive, sensitivity = fit.posterior_predictive(draws=draws), fit.prior_sensitivity()
    summary = fit.summary()
    variable = summary.index.str.partition("[").get_level_values(0)
    is_long = variable.map(variable.value_counts()) > MAX_ELEMENTS
    sections = [
        _Section("Data", table=fitted.observations.describe().rename_axis("").to_frame()),
        _Section("Priors", table=priors),
        _Section(
            "Estimates",
            "Posterior means and standard deviations, with equal-tailed 95% credible intervals.",
            summary[~is_long],
        ),
        *(
            [_Section("Estimates of larger arrays", table=summary[is_long], folded=True)]
            if is_long.any()
            else []
        ),
        _Section(
            "Priors beside posteriors",
            "Contraction is the share of the prior's 90% interval that the data took away. Shift "
            "is how many standard deviations the mean would move if one prior counted twice.",
            sensitivity.summary(),
            sensitivity.plot(),
        ),
        _Section("Traces", "Each colour is a chain. They should overlap.", figure=_traces(fitted)),
        _Section(
            "Predictive check",
            f"The data, simulated again under {draws} posterior draws. Where observed values "
            "leave the bands, the model misses something.",
            predictive.summary(),
            predictive.plot() if predictive.observed else None,
            notes=as_notes(predictive.notes),
        ),
    ]
    if not predictive.observed:
        sections.pop()
    outcomes = predictive.outcomes if isinstance(predictive, Predictive) else {}
    sections += [_section(f"Predictive check of {name}", own) for name, own in outcomes.items()]
    return [*sections, *_result_sections(fit, fitted, policies, draws)]


def _section(title: str, result: Result | pd.DataFrame) -> _Section:
    if isinstance(result, pd.DataFrame):
        return _Section(title, table=result, notes=as_notes(result.attrs.get("notes")))
    table = result.summary()
    in_table = as_notes(getattr(table, "attrs", {}).get("notes"))
    notes = as_notes([*as_notes(getattr(result, "notes", ())), *in_table])
    return _Section(title, "", table, result.plot(), notes=notes)


def _with_effects(title: str, result: Result | pd.DataFrame) -> list[_Section]:
    sections = [_section(title, result)]
    if isinstance(result, PolicyComparison | MarketComparison) and result.has_effects:
        table = result.effects()
        sections.append(
            _Section(f"{title}: what it adds and costs", table.attrs["notes"][0], table)
        )
    return sections


def _result_sections(
    fit: Reported, fitted: Fitted, policies: Policies, draws: int
) -> list[_Section]:
    """The model's own results and the scenarios. What would warn is printed with them."""
    with collected_cautions() as cautions:
        results = {} if fitted.spec.model.varying else dict(fit.model.results(fit, draws))
        if policies.scenarios:
            options = {"draws": 2 * draws, **default_start(fitted), **policies.options}
            results["Policy comparison"] = fit.compare_policies(policies.scenarios, **options)
        sections = [section for item in results.items() for section in _with_effects(*item)]
    # A result that the model builds from solutions or predictions may not pass their notes on.
    printed = " ".join(note for section in sections for note in section.notes)
    if others := as_notes(note for note in cautions if note not in printed):
        sections.insert(0, _Section("Notes on the results below", notes=others))
    return sections


def _export_tables(sections: Iterable[_Section], folder: Path, overwrite: bool) -> None:
    for section in sections:
        if section.table is not None:
            name = "-".join(re.findall(r"\w+", section.title.lower()))
            for suffix in (".csv", ".tex"):
                export(section.table, folder / (name + suffix), overwrite=overwrite)


def write_report(
    fit: Reported, fitted: Fitted, policies: Policies, destination: Destination
) -> Path:
    path, tables, overwrite = destination
    require_free(path, overwrite)
    environment = jinja2.Environment(autoescape=True, trim_blocks=True, lstrip_blocks=True)
    environment.filters.update(cell=shown, label=label, image=_image)
    template = environment.from_string(files(__package__).joinpath("page.html").read_text("utf-8"))
    with plt.ioff():
        sections = _sections(fit, fitted, policies)
        page = template.render(
            title=type(fit.model).__name__,
            model=repr(fit.model),
            info=fitted.info,
            options="".join(f"{n}={x!r}, " for n, x in fitted.spec.decided.arguments.items()),
            sections=sections,
            max_r_hat=MAX_R_HAT,
            min_ess=MIN_ESS,
            max_open_rows=MAX_OPEN_ROWS,
        )
    with writing(path, overwrite) as temporary:
        temporary.write_text(page, "utf-8")
    if tables:
        _export_tables(sections, Path(tables), overwrite)
    return path
