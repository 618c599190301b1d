"""`compare`: fits of the same data, ranked by how well they predict."""

from __future__ import annotations

from collections.abc import Mapping
from dataclasses import dataclass
from typing import TYPE_CHECKING, Any

import numpy as np
import pandas as pd

from bayesddc._results.bands import panels
from bayesddc._support.errors import ModelError

if TYPE_CHECKING:
    from matplotlib.figure import Figure

    from bayesddc._api.fit import Fit


@dataclass(frozen=True)
class ModelComparison:
    """Log predictive densities, with a column for each fit.

    Attributes
    ----------
    scores
        A row for each observation, unit or block of periods that was left out.
    k_hat
        The Pareto k of each score's importance weights. Above 0.7, that score is not reliable.
    """

    scores: pd.DataFrame
    k_hat: pd.DataFrame

    def summary(self) -> pd.DataFrame:
        """The best fit first, and each one's paired difference from it with its standard error."""
        totals = self.scores.sum().sort_values(ascending=False)
        gaps = self.scores.sub(self.scores[totals.index[0]], axis=0)
        table = {
            "score": totals,
            "difference": gaps.sum(),
            "se": np.sqrt(len(gaps)) * gaps.std(),
            "k-hat above 0.7": (self.k_hat > 0.7).sum(),
        }
        return pd.DataFrame(table).loc[totals.index].rename_axis("model")

    def plot(self) -> Figure:
        table = self.summary()
        with panels(1, height=1 + 0.35 * len(table)) as (figure, (ax,)):
            ax.errorbar(table["difference"], range(len(table)), xerr=2 * table["se"], fmt="o")
            ax.axvline(0, color="grey", linewidth=0.8)
            ax.set_yticks(range(len(table)), table.index)
            ax.set(ylim=(len(table) - 0.5, -0.5), xlabel="score less the best, ± 2 standard errors")
        return figure

    def __repr__(self) -> str:
        return self.summary().to_string(float_format="{:.1f}".format)


def compare(fits: Mapping[str, Fit], **options: Any) -> ModelComparison:
    """Compare fits of the same data, given by name.

    Panels are scored by `Fit.loo`, and markets by `MarketFit.forecast_score` on the series that all
    the fits share. `options` go to that method, as in by="unit".
    """
    if not isinstance(fits, Mapping) or len(fits) < 2:
        raise ModelError("Give two or more fits by name: {'myopic': fit, 'patient': other}.")
    first, *others = fits.values()
    for name, fit in fits.items():
        if type(fit) is not type(first) or not first._scores_same_data(fit):
            raise ModelError(f"The fit {name!r} is of other data, so it cannot be compared.")
    found = {str(name): fit._scores([first, *others], **options) for name, fit in fits.items()}
    return ModelComparison(
        *(
            pd.DataFrame({n: own[column] for n, own in found.items()})
            for column in ("score", "k_hat")
        )
    )
