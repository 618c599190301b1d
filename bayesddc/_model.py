"""`Model`: state the economics once, and estimation, simulation and policies follow."""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from typing import TYPE_CHECKING, Any

import pandas as pd

from bayesddc import _mends, _reading, _simulation
from bayesddc._configured import Configured
from bayesddc._definition import Variables
from bayesddc._errors import DataError, ModelError, require_count, unknown
from bayesddc._observations import Observations
from bayesddc._panel import Panel, on_complete_rows
from bayesddc._prior_model import central_values, check_domains
from bayesddc._solution import Solution

if TYPE_CHECKING:
    import pymc as pm

    from bayesddc._fit import Fit
    from bayesddc._identification import Identification
    from bayesddc._mle import Estimate


@dataclass(frozen=True)
class Example:
    """A model, data simulated from it, and the parameter values that made the data."""

    model: Any
    data: pd.DataFrame
    truth: dict[str, Any]


class Model(Configured):
    """A dynamic discrete choice model with logit shocks. Instances are immutable.

    A subclass declares its settings as annotated attributes, and defines `states`, `actions`,
    `parameters`, `payoffs` and `transitions`. In those, `p` holds the parameters and `s` the
    state variables, by name.

    Parameters
    ----------
    beta
        The discount factor: a number in [0, 1), or a prior to estimate it.
    priors
        Priors by parameter name, in place of the defaults. A number fixes the parameter.
    varying
        The parameters that differ between latent types, or between observed groups.
    n_types, type_covariates
        The number of latent types, and the columns that their shares depend on.
    pool_by, pool_levels
        The column of observed groups, and its values, which are by default those in the data.
    polynomial_degree
        If given, the likelihood approximates the values by polynomials of this degree.
    """

    def read(
        self,
        *sources: _reading.Source,
        columns: Mapping[str, str | int] | None = None,
        mend: str | Sequence[str] = (),
        encoding: str | None = None,
        decimal: str | None = None,
        sheet: str | None = None,
        date_format: str | None = None,
    ) -> pd.DataFrame:
        """Read CSV, TSV, Excel, Stata, Parquet or MATLAB files, or DataFrames, into one table.

        Parameters
        ----------
        columns
            From the model's names to yours, or to positions counted from 1.
        mend
            The coding mistakes to put right. An error names the one that would help.
        encoding, decimal, sheet, date_format
            Needed only where a file is ambiguous, and an error then says so.
        """
        options = (columns, encoding, decimal, sheet, date_format)
        return _mends.mended(self, _reading.read(sources, self.layout, *options), mend)

    def check(self, data: pd.DataFrame) -> pd.Series:
        """Check data against the model without compiling anything, and say what was read."""
        return self._observe(data).describe()

    def build(self, data: pd.DataFrame, *, transitions: str | None = None) -> pm.Model:
        """The priors and the likelihood as a plain PyMC model. See `fit` for `transitions`.

        It holds this data's distinct states as well as their counts, so for other data build it
        again: `pm.set_data` cannot change both.
        """
        from bayesddc._posterior import build, prepared

        return build(*prepared(self, data, transitions or self.default_transitions()))

    def fit(
        self,
        data: pd.DataFrame,
        *,
        draws: int | None = None,
        tune: int | None = None,
        chains: int = 4,
        cores: int | None = None,
        target_accept: float | None = None,
        transitions: str | None = None,
        random_seed: int | None = None,
        progressbar: bool = True,
    ) -> Fit:
        """Sample the posterior with NUTS, and warn if the draws cannot be trusted.

        Parameters
        ----------
        draws, tune, chains
            The draws kept from each chain, those spent on tuning it, and the number of chains.
            The defaults are 1,000 and 400, unless the model card gives others.
        cores
            How many chains run at once. It does not change the draws.
        target_accept
            0.8 unless the model card says otherwise. Raise it towards 1 against divergences.
        transitions
            "joint" estimates everything together. "two-step" fixes the transition parameters at
            their own maximum likelihood estimates, so the intervals leave out their uncertainty.
            The default is "joint", unless the model card says otherwise.
        """
        from bayesddc._posterior import fit
        from bayesddc._sampling import Sampler

        given = {"draws": draws, "tune": tune, "target_accept": target_accept}
        for name in self.sampler_defaults().keys() - given.keys():
            raise ModelError(f"In sampler_defaults(): {unknown('setting', name, given)}")
        settings = {**self.sampler_defaults(), **{k: v for k, v in given.items() if v is not None}}
        sampler = Sampler(**settings, chains=chains, random_seed=random_seed)
        transitions = transitions or self.default_transitions()
        return fit(self, data, transitions, sampler, cores, progressbar)

    def mle(
        self, data: pd.DataFrame, *, transitions: str | None = None, errors: str | None = None
    ) -> Estimate:
        """Maximum likelihood estimates. Priors play no part, but a fixed parameter stays fixed.

        Parameters
        ----------
        errors
            How standard errors are found: "bhhh", "hessian", or "cluster", which allows any
            dependence among a unit's rows. The default is "bhhh" for panels, "hessian" for markets.
        """
        from bayesddc._mle import estimate

        transitions = transitions or self.default_transitions()
        return estimate(self._settled(self.settings_for_mle())._observe(data), transitions, errors)

    def identification(self, data: pd.DataFrame) -> Identification:
        """Find the combinations of parameters that the data cannot tell apart, without sampling."""
        from bayesddc._identification import identify

        return identify(self._settled(self.settings_for_mle())._observe(data))

    def prior_predictive(
        self, data: pd.DataFrame, *, draws: int = 200, random_seed: int | None = None
    ) -> Any:
        """What `Fit.posterior_predictive` gives, under draws from the priors."""
        from bayesddc._posterior import from_priors

        check_domains(self._parameters)
        fit = from_priors(self, data, require_count("draws", draws), random_seed)
        return fit._prior_predictive(draws, random_seed)

    def prior_centre(self) -> dict[str, Any]:
        """A typical value of each parameter under its prior."""
        return {name: value[()] for name, value in central_values(self._parameters).items()}

    def solve(self, params: Variables, *, group: Any = None) -> Solution:
        """Solve at the given parameter values. Fixed parameters may be left out.

        Where parameters vary, `group` is the latent type or the observed group to solve for.
        """
        model = self._for(params)
        values = model._by_class(model._values(params))[model._class_of(group)]
        policy = model._solver.solve(values)
        model._extrapolation.warn([values])
        return Solution(policy)

    def simulate(
        self,
        params: Variables,
        *,
        n_units: int = 100,
        n_periods: int = 120,
        start: Variables | str | None = None,
        random_seed: int | None = None,
    ) -> pd.DataFrame:
        """Simulate a panel that `fit` accepts.

        Units begin "new", or at `start`: values by state variable, one for all or one for each.
        `start` may also give each unit's "market", its group and its type's covariates.
        """
        sizes = require_count("n_units", n_units), require_count("n_periods", n_periods)
        return _simulation.simulate(self._for(params), params, *sizes, start, random_seed)

    def _panel(self, data: pd.DataFrame) -> Panel:
        return Panel(data, self.unit_name, self.period_name, self.periods_per_year)

    def _observe(self, data: pd.DataFrame) -> Any:
        try:
            return self._observe_as_given(data)
        except DataError as error:
            if not isinstance(data, pd.DataFrame):
                raise
            raise _mends.explained(self, data, error) from None

    def _observe_as_given(self, data: pd.DataFrame) -> Any:
        def observe(panel: Panel) -> Observations:
            settings = dict(self.settings_from_data(panel))
            if self.pool_by and self.pool_levels is None:
                settings["pool_levels"] = panel.codes(self.pool_by)[1]
            return Observations(self._settled(settings), panel)

        self.check_periods_as_given(data)
        return on_complete_rows(self._panel(data), observe)

    @property
    def _fit_class(self) -> type[Fit]:
        from bayesddc._fit import Fit

        return Fit
