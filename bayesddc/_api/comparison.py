"""`compare`: fits of the same data, ranked by how well they predict."""

from __future__ import annotations

from collections.abc import Iterable, Mapping

import pandas as pd

from bayesddc._api.fit import Fit, fitted_of
from bayesddc._api.market_fit import MarketFit
from bayesddc._compile import compat
from bayesddc._results.model_comparison import ModelComparison, same_data, shared_series
from bayesddc._statement.hook_types import Values
from bayesddc._support.errors import ModelError


def _scores(fit: Fit, rivals: Iterable[Fit], options: Values) -> pd.DataFrame:
    if isinstance(fit, MarketFit):
        series = shared_series([fitted_of(one) for one in (fit, *rivals)])
        return fit.forecast_score(**{"series": series, **options})
    result = fit.loo(**options)
    return pd.DataFrame({"score": compat.loo_values(result), "k_hat": result.pareto_k})


def compare(fits: Mapping[str, Fit], **options: object) -> ModelComparison:
    """Compare fits of the same data, given by name.

    Panels are scored by `Fit.loo`, and markets by `MarketFit.forecast_score` on the series that all
    the fits share. `options` go to that method, as in by="unit".
    """
    if not isinstance(fits, Mapping) or len(fits) < 2:
        raise ModelError("Give two or more fits by name: {'myopic': fit, 'patient': other}.")
    first = next(iter(fits.values()))
    for name, fit in fits.items():
        if type(fit) is not type(first) or not same_data(fitted_of(first), fitted_of(fit)):
            raise ModelError(f"The fit {name!r} is of other data, so it cannot be compared.")
    tables = {str(name): _scores(fit, fits.values(), options) for name, fit in fits.items()}
    return ModelComparison.of(tables)
