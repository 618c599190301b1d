"""How well a market's last periods are predicted from its earlier ones."""

from __future__ import annotations

import copy
import warnings
from collections.abc import Collection, Sequence

import numpy as np
import pandas as pd

from bayesddc._data.table import Table
from bayesddc._estimation.density import Density
from bayesddc._estimation.fitted import Fitted
from bayesddc._estimation.importance import MAX_K_HAT
from bayesddc._estimation.posterior import build
from bayesddc._estimation.transport import Source, thinned
from bayesddc._kernels.jit import Floats
from bayesddc._support.errors import (
    FitWarning,
    ModelError,
    require_count,
    unknown,
)


def _scored(known: Collection[str], series: Sequence[str] | None) -> list[str]:
    scored = [series] if isinstance(series, str) else list(series or known)
    for name in scored:
        if name not in known:
            raise ModelError(unknown("series", name, known))
    return scored


def _ends(table: Table, scored: Sequence[str], share: float, blocks: int) -> Floats:
    """The last period before the forecast, and then the last of each block."""
    periods = table.period_axis(np.unique(table.period))
    n_kept = round(periods.size * (1 - share))
    if not scored or not 0 < n_kept <= periods.size - require_count("blocks", blocks):
        raise ModelError(
            f"There is too little to forecast in {blocks} blocks. Change share or blocks."
        )
    return periods[np.linspace(n_kept - 1, periods.size - 1, blocks + 1).round().astype(int)]


def forecast_score(
    fitted: Fitted, series: Sequence[str] | None, share: float, blocks: int, n: int
) -> pd.DataFrame:
    """Each block's score is a ratio of the marginal likelihoods with it and without it."""
    observations = copy.copy(fitted.market_observations)
    scored = _scored(fitted.market_observations.measurements, series)
    ends = _ends(observations.panel, scored, share, blocks)

    def up_to(end: float) -> Density:
        observations.keep = lambda name, at: at <= (end if name in scored else ends[0])
        return Density(build(fitted.spec, observations))

    source = Source(Density(build(fitted.spec, observations)), thinned(fitted.draws.posterior, n))
    carried = [source.carry(up_to(end)) for end in ends]
    k_hat = np.array([one.k_hat for one in carried])
    if not k_hat.max() < MAX_K_HAT:
        message = (
            f"The forecast score is rough: k-hat reaches {k_hat.max():.2f}, above {MAX_K_HAT}. "
            "Trust only large differences, or forecast a smaller share."
        )
        warnings.warn(message, FitWarning, stacklevel=3)
    scores = np.diff([one.log_ratio for one in carried])
    columns = {"score": scores, "k_hat": np.maximum(k_hat[1:], k_hat[:-1])}
    return pd.DataFrame(columns, pd.Index(ends[1:], name="up to"))
