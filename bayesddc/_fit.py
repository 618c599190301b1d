"""`Fit`: a posterior, and what can be computed from it."""

from __future__ import annotations

import copy
import os
from collections.abc import Iterator, Mapping, Sequence
from functools import cached_property
from pathlib import Path
from typing import TYPE_CHECKING, Any

import pandas as pd
import xarray as xr

from bayesddc import _compat, _diagnostics, _policies, _predictive
from bayesddc._bands import Bands
from bayesddc._draws import Draws
from bayesddc._observations import Observations
from bayesddc._pointwise import Pointwise
from bayesddc._policies import PolicyComparison
from bayesddc._predictive import Predictive
from bayesddc._scenarios import Scenario
from bayesddc._solution import Solution

if TYPE_CHECKING:
    from bayesddc._model import Model

Scenarios = Mapping[str, Mapping[str, Any]]


class Fit:
    """A model's posterior given data. `Model.fit` and `load` make one."""

    def __init__(
        self,
        model: Model,
        data: pd.DataFrame,
        groups: Mapping[str, xr.Dataset],
        info: Mapping[str, Any],
        observations: Observations | None = None,
    ) -> None:
        self._data, self._groups, self._info = data, dict(groups), dict(info)
        self._draws = Draws(model, groups["posterior"])
        if observations is not None:
            self._observations = observations

    def __reduce__(self) -> Any:
        return Fit, (self.model, self._data, self._groups, self._info)

    @cached_property
    def _observations(self) -> Observations:
        return self.model._observe(self._data)

    @cached_property
    def _pointwise(self) -> Pointwise:
        return Pointwise(self._draws, self._observations)

    @property
    def model(self) -> Model:
        """The model, with the settings that the data decided and a first step's estimates."""
        return self._draws.model

    @property
    def data(self) -> pd.DataFrame:
        """A copy of the data."""
        return self._data.copy()

    @property
    def info(self) -> dict[str, Any]:
        """The sampler's settings and seed, the count of failed solves, and package versions."""
        return copy.deepcopy(self._info)

    @property
    def warnings(self) -> list[str]:
        """The reasons not to trust this fit. Empty if the checks found none."""
        return list(self._info["warnings"])

    @cached_property
    def idata(self) -> Any:
        """The fit as ArviZ data. The log_likelihood of each row's choice is computed on demand."""
        groups = {name: group.copy(deep=True) for name, group in self._groups.items()}
        return _compat.inference_data({**groups, **self._pointwise.groups()})

    def summary(self, prob: float = 0.95) -> pd.DataFrame:
        """A row for each parameter: mean, sd, equal-tailed interval and convergence measures."""
        return _diagnostics.summary(self._draws.posterior, prob)

    def loo(self, by: str = "observation") -> Any:
        """PSIS leave-one-out fit of the choices, by "observation" or by "unit", for az.compare."""
        return self._pointwise.loo(by)

    def posterior_predictive(
        self, *, draws: int = 400, random_seed: int | None = None
    ) -> Predictive:
        """Run each unit's history forward from its first observed state, under each draw.

        The seed is the fit's unless one is given.
        """
        seed = self._info["random_seed"] if random_seed is None else random_seed
        return _predictive.predict(self._draws, self._observations, draws, seed)

    def compare_policies(
        self,
        scenarios: Scenarios,
        *,
        horizon: int | None = None,
        start: str = "last",
        draws: int = 1000,
    ) -> PolicyComparison:
        """Solve the model again under each scenario, for each draw.

        Parameters
        ----------
        scenarios
            By name, the changes to make: ``{"subsidy": {"RC": lambda rc: 0.75 * rc}}``. A key is
            a parameter, or a state variable to change its transition matrix. A change is a new
            value or a function of the old one. It is permanent, and known to the agent.
        horizon
            The number of periods to follow. By default, as many as the data covers.
        start
            Where units begin: at their "last" or "first" observed state, or "new".
        draws
            The most posterior draws to use.
        """
        return _policies.compare(self._draws, self._observations, scenarios, horizon, start, draws)

    def solutions(
        self, changes: Mapping[str, Any] | None = None, *, draws: int = 200
    ) -> Iterator[Solution]:
        """The model solved at up to `draws` draws, after `changes` like those of one scenario."""
        scenario = Scenario(self.model, "changes", changes) if changes else None
        policy = None
        for values in self._draws.evenly(draws):
            policy = self.model._solver.solve(values, policy)
            yield Solution(scenario.solve(policy) if scenario else policy)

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
        return _policies.demand_curve(
            self._draws, self._observations, parameter, values, actions, horizon, start, draws
        )

    def report(
        self,
        path: str | os.PathLike[str],
        *,
        scenarios: Scenarios | None = None,
        overwrite: bool = False,
    ) -> Path:
        """Write one self-contained HTML page, with a comparison of `scenarios` if any are given."""
        from bayesddc._report import write_report

        return write_report(self, Path(path), scenarios, overwrite)

    def save(self, path: str | os.PathLike[str], *, overwrite: bool = False) -> Path:
        """Write the draws, the data and the model's settings to one netCDF file."""
        from bayesddc._storage import save

        return save(self, Path(path), overwrite)

    def __repr__(self) -> str:
        chains, draws = self._draws.shape
        verdict = f"{len(self.warnings)} warnings" if self.warnings else "no warnings"
        return f"<Fit of {type(self.model).__name__}: {chains} chains of {draws} draws, {verdict}>"
