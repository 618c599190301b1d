"""`Fit`: a posterior, and what can be computed from it."""

from __future__ import annotations

import copy
import os
from collections.abc import Iterator, Mapping, Sequence
from functools import cached_property
from pathlib import Path
from typing import TYPE_CHECKING, Any, Self, cast

import numpy as np
import pandas as pd
import xarray as xr

from bayesddc._compile import compat
from bayesddc._estimation import diagnostics
from bayesddc._estimation.fitted import Fitted
from bayesddc._likelihood.observations import Observations
from bayesddc._likelihood.observed import Observed
from bayesddc._results import counterfactuals, predictive
from bayesddc._results.bands import Bands
from bayesddc._results.pointwise import Pointwise
from bayesddc._results.policies import PolicyComparison
from bayesddc._results.predictive import Predictive
from bayesddc._results.sensitivity import Sensitivity, sensitivity
from bayesddc._results.solution import Solution
from bayesddc._statement.spec import spec_of
from bayesddc._support.errors import ModelError

if TYPE_CHECKING:
    from bayesddc._api.model import Model

Scenarios = Mapping[str, Mapping[str, Any]]


class Fit:
    """A model's posterior given data. `Model.fit` and `load` make one."""

    def __init__(
        self,
        model: Model,
        data: pd.DataFrame,
        groups: Mapping[str, xr.Dataset],
        info: Mapping[str, Any],
        observations: Observed | None = None,
    ) -> None:
        self._fitted = Fitted(spec_of(model), data, groups, info, observations)

    def __reduce__(self) -> Any:
        return type(self), (self.model, self._fitted.data, self._fitted.groups, self._fitted.info)

    @cached_property
    def _pointwise(self) -> Pointwise:
        return Pointwise(self._fitted.draws, self._fitted.observations)

    @property
    def model(self) -> Model:
        """The model, with the settings that the data decided and a first step's estimates."""
        return cast("Model", self._fitted.spec.model)

    @property
    def data(self) -> pd.DataFrame:
        """A copy of the data."""
        return self._fitted.data.copy()

    @property
    def observations(self) -> pd.DataFrame:
        """The rows as the model read them: unit, period, market, the states and the action."""
        return self._fitted.observations.to_frame()

    @property
    def info(self) -> dict[str, Any]:
        """The sampler's settings and seed, the count of failed solves, and package versions."""
        return copy.deepcopy(self._fitted.info)

    @property
    def warnings(self) -> list[str]:
        """The reasons not to trust this fit. Empty if the checks found none."""
        return list(self._fitted.info["warnings"])

    @cached_property
    def idata(self) -> Any:
        """The fit as ArviZ data. The log_likelihood of each row's choice is computed on demand."""
        groups = {name: group.copy(deep=True) for name, group in self._fitted.groups.items()}
        return compat.inference_data({**groups, **self._data_groups()})

    def _data_groups(self) -> dict[str, xr.Dataset]:
        return self._pointwise.groups()

    def summary(self, prob: float = 0.95) -> pd.DataFrame:
        """A row for each parameter: mean, sd, equal-tailed interval and convergence measures."""
        return diagnostics.summary(self._fitted.draws.posterior, prob)

    def loo(self, by: str = "observation") -> Any:
        """PSIS leave-one-out fit of the choices, by "observation" or by "unit", for az.compare."""
        return self._pointwise.loo(by)

    def _scores_same_data(self, other: Fit) -> bool:
        mine, theirs = self._fitted.observations, other._fitted.observations
        pairs = (mine.action, theirs.action), (mine.panel.rows, theirs.panel.rows)
        return all(np.array_equal(*pair) for pair in pairs)

    def _scores(self, rivals: Sequence[Fit], **options: Any) -> pd.DataFrame:
        result = self.loo(**options)
        return pd.DataFrame({"score": compat.loo_values(result), "k_hat": result.pareto_k})

    def _prior_predictive(self, draws: int, random_seed: int | None) -> Any:
        return self.posterior_predictive(draws=draws, random_seed=random_seed)

    def prior_sensitivity(self) -> Sensitivity:
        """Priors beside posteriors, and which estimates the priors decide or pull."""
        return sensitivity(self._fitted.draws, self._fitted.info["random_seed"])

    def type_probabilities(self, *, draws: int = 400) -> pd.DataFrame:
        """The posterior probability of each unit's being of each latent type."""
        if not self._fitted.spec.classes.latent:
            raise ModelError("This model has no latent types. Give it n_types and varying.")
        panel, total, n = self._fitted.observations.panel, np.zeros(()), 0
        for found in counterfactuals.memberships(
            self._fitted.draws, self._fitted.observations, draws
        ):
            total, n = total + found, n + 1
        units = pd.Index(map(panel.unit_label, np.flatnonzero(panel.is_first)), name="unit")
        return pd.DataFrame(total / n, units).rename_axis(columns="type")

    def reweight(self, *, draws: int | None = None, **settings: Any) -> Self:
        """The posterior under a better solution, such as a finer grid, by importance sampling.

        `settings` change the model; without any, a polynomial solution gives way to the exact one.
        `info["reweighting"]` of the result has k-hat. Above 0.7 it comes with a warning.
        """
        from bayesddc._estimation.transport import reweight

        better = reweight(self._fitted, settings or {"polynomial_degree": None}, draws)
        model = cast("Model", better.spec.model)
        return type(self)(model, better.data, better.groups, better.info, better.observations)

    def posterior_predictive(
        self, *, draws: int = 400, random_seed: int | None = None
    ) -> Predictive:
        """Run each unit's history forward from its first observed state, under each draw.

        Simulated units leave the sample as the data's do. The seed is the fit's unless given.
        """
        seed = self._fitted.info["random_seed"] if random_seed is None else random_seed
        return predictive.predict(self._fitted.draws, self._fitted.observations, draws, seed)

    def compare_policies(
        self,
        scenarios: Scenarios,
        *,
        horizon: int | None = None,
        start: str = "last",
        draws: int = 1000,
        executor: Any = None,
    ) -> PolicyComparison:
        """Solve the model again under each scenario, for each draw.

        Parameters
        ----------
        scenarios
            By name, the changes to make: ``{"subsidy": {"RC": lambda rc: 0.75 * rc}}``. A key is
            a parameter, or a state variable to change its transition matrix. A change is a new
            value or a function of the old one. It is permanent, and known to the agent. With
            types or groups a function acts on each one's value, and a new value is for all of
            them unless it has their axis too.
        horizon
            The number of periods to follow. By default, as many as the data covers.
        start
            Where units begin: at their "last" or "first" observed state, or "new".
        draws
            The most posterior draws to use.
        executor
            A `concurrent.futures` executor or a Dask client to share the draws among.
        """
        return counterfactuals.compare(
            self._fitted.draws,
            self._fitted.observations,
            scenarios,
            horizon,
            start,
            draws,
            executor,
        )

    def parameter_draws(self, draws: int = 200) -> Iterator[dict[str, Any]]:
        """Up to `draws` draws, evenly from all chains, each as values by parameter name."""
        return self._fitted.draws.evenly(draws)

    def solutions(
        self, changes: Mapping[str, Any] | None = None, *, draws: int = 200, group: Any = None
    ) -> Iterator[Solution]:
        """The model solved at up to `draws` draws, after `changes` like those of one scenario.

        Long-run results are for new units like the data's: those of `group`, if one is given.
        """
        k = self._fitted.spec.class_of(group)
        return counterfactuals.solutions(self._fitted.draws, self._units(), changes, draws, k)

    def _units(self) -> Observations | None:
        return cast(Observations, self._fitted.observations)

    def demand_curve(
        self,
        parameter: str,
        values: Sequence[float],
        *,
        actions: Sequence[str] | str | None = None,
        horizon: int | None = None,
        start: str = "last",
        draws: int = 200,
    ) -> Bands:
        """How often actions are taken as one parameter is set to each of `values`.

        Rates are per unit and year if the model knows its periods' length, and else per period.
        They are for the long run, or over `horizon` periods from `start`.
        """
        actions = [actions] if isinstance(actions, str) else actions
        return counterfactuals.demand_curve(
            self._fitted.draws,
            self._fitted.observations,
            parameter,
            values,
            actions,
            horizon,
            start,
            draws,
        )

    def report(
        self,
        path: str | os.PathLike[str],
        *,
        scenarios: Scenarios | None = None,
        tables: str | os.PathLike[str] | None = None,
        overwrite: bool = False,
    ) -> Path:
        """Write one self-contained HTML page, with a comparison of `scenarios` if any are given.

        `tables` names a folder for each of the page's tables, as CSV and as LaTeX.
        """
        from bayesddc._report.page import write_report

        return write_report(self, self._fitted, Path(path), scenarios, tables, overwrite)

    def save(self, path: str | os.PathLike[str], *, overwrite: bool = False) -> Path:
        """Write the draws, the data and the model's settings to one netCDF file."""
        from bayesddc._api.saving.storage import save

        return save(self._fitted, Path(path), overwrite)

    def __repr__(self) -> str:
        chains, draws = self._fitted.draws.shape
        verdict = f"{len(self.warnings)} warnings" if self.warnings else "no warnings"
        return f"<Fit of {type(self.model).__name__}: {chains} chains of {draws} draws, {verdict}>"


def fitted_of(fit: Fit) -> Fitted:
    return fit._fitted  # noqa: SLF001  (the one way in, for the rest of the package)
