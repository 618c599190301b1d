"""`export`: a table as CSV or LaTeX, in which text stays text."""

from __future__ import annotations

import os
from collections.abc import Iterable
from pathlib import Path
from typing import Protocol

import numpy as np
import pandas as pd

from bayesddc._support.errors import DataError
from bayesddc._support.files import writing

_LATEX = str.maketrans(
    {character: f"\\{character}" for character in "&%$#_{}"}
    | {"[": "{[}", "]": "{]}", "*": "{*}", "\n": " ", "\r": " "}
    | {
        character: f"\\text{name}{{}}"
        for character, name in zip(
            "\\~^<>|",
            ["backslash", "asciitilde", "asciicircum", "less", "greater", "bar"],
            strict=True,
        )
    }
)


class Summarised(Protocol):
    def summary(self) -> pd.DataFrame: ...


def shown(value: object) -> str:
    """A cell for a reader: numbers to four digits."""
    if not isinstance(value, float):
        return str(value)
    if np.isnan(value):
        return ""
    if 1000 <= abs(value) < 1e9:
        return f"{value:,.0f}"
    return f"{value:.4g}" if value == round(value, 2) else f"{value:#.4g}"


def label(value: object) -> str:
    """A row's label. Four digits would merge the quarters of a year."""
    return f"{value:.8g}" if isinstance(value, float) else str(value)


def _inert(value: object) -> object:
    """A spreadsheet runs text that starts like a formula, unless an apostrophe comes first."""
    risky = isinstance(value, str) and value.lstrip().startswith(("=", "+", "-", "@"))
    return f"'{value}" if risky else value


def _latex(table: pd.DataFrame, n_labels: int) -> str:
    def line(cells: Iterable[object]) -> str:
        texts = [(label if i < n_labels else shown)(cell) for i, cell in enumerate(cells)]
        return " & ".join(text.translate(_LATEX) for text in texts) + r" \\"

    sides = "".join("r" if dtype.kind in "iuf" else "l" for dtype in table.dtypes)
    body = [line(row) for row in table.itertuples(index=False)]
    lines = [rf"\begin{{tabular}}{{{sides}}}", r"\hline", line(table.columns), r"\hline", *body]
    return "\n".join([*lines, r"\hline", r"\end{tabular}", ""])


def export(
    table: pd.DataFrame | pd.Series | Summarised,
    path: str | os.PathLike[str],
    *,
    overwrite: bool = False,
) -> Path:
    """Write a DataFrame, or the `summary()` of a fit or a result, to a .csv or a .tex file."""
    path = Path(path)
    if path.suffix.lower() not in (".csv", ".tex"):
        raise DataError(f"The name of a table must end in .csv or .tex: {path}")
    table = pd.DataFrame(table if isinstance(table, pd.DataFrame | pd.Series) else table.summary())
    n_values = table.shape[1]
    if table.index.names != [None] or not isinstance(table.index, pd.RangeIndex):
        table = table.reset_index(allow_duplicates=True)
    with writing(path, overwrite) as temporary:
        if path.suffix.lower() == ".tex":
            temporary.write_text(_latex(table, table.shape[1] - n_values), "utf-8")
        else:
            safe = table.apply(
                lambda c: c if c.dtype.kind in "biufM" else c.astype(object).map(_inert)
            )
            safe.rename(columns=_inert).to_csv(temporary, index=False)
    return path
