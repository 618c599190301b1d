"""`Model`: state the economics once, and estimation, simulation and policies follow."""

from __future__ import annotations

import dataclasses
import os
from collections.abc import Collection, Mapping
from dataclasses import dataclass, field
from functools import cached_property, partial
from types import MappingProxyType
from typing import TYPE_CHECKING, Any, ClassVar, Self, dataclass_transform

import numpy as np
import pandas as pd

from bayesddc import _simulation
from bayesddc._errors import ModelError, require_count, unknown
from bayesddc._files import read_table
from bayesddc._kernels.jit import Floats
from bayesddc._observations import Observations
from bayesddc._panel import Panel
from bayesddc._parameters import Parameter, check_prior, checked, complete
from bayesddc._priors import Prior, as_prior, frozen, to_json
from bayesddc._solution import Solution
from bayesddc._solver import Policy, Solver
from bayesddc._space import Action, Space
from bayesddc._statement import Named, Statement, placeholders

if TYPE_CHECKING:
    import pymc as pm

    from bayesddc._fit import Fit
    from bayesddc._mle import Estimate

Variables = Mapping[str, Any]


@dataclass(frozen=True)
class Example:
    """A model, data simulated from it, and the parameter values that made the data."""

    model: Model
    data: pd.DataFrame
    truth: dict[str, Any]


@dataclass_transform(kw_only_default=True, frozen_default=True, field_specifiers=(field,))
class _Settings:
    """Makes each subclass a frozen dataclass of its annotated attributes."""

    def __init_subclass__(cls) -> None:
        # Without an annotation, `beta = 0.9` in a subclass would be ignored in silence.
        base: Any = cls
        for item in dataclasses.fields(base) if dataclasses.is_dataclass(base) else ():
            if item.name in vars(cls):
                cls.__annotations__.setdefault(item.name, "Any")
        dataclass(frozen=True, kw_only=True, eq=False, repr=False)(cls)


class Model(_Settings):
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
    """

    beta: Any
    priors: Mapping[str, Any] = field(default_factory=dict)

    unit_name: ClassVar[str] = "unit"
    period_name: ClassVar[str] = "period"
    periods_per_year: ClassVar[int | None] = None

    # The statement

    def states(self) -> Mapping[str, Any]:
        """Each state variable's grid. List first those that actions move or depend on."""
        raise NotImplementedError(f"{type(self).__name__} must define states().")

    def actions(self, s: Variables) -> Mapping[str, Action]:
        """The actions by name. `s` holds NumPy arrays that broadcast against each other."""
        raise NotImplementedError(f"{type(self).__name__} must define actions().")

    def parameters(self) -> Mapping[str, Parameter]:
        """The parameters other than beta, with their default priors."""
        raise NotImplementedError(f"{type(self).__name__} must define parameters().")

    def payoffs(self, p: Variables, s: Variables) -> Mapping[str, Any]:
        """Each action's payoff, as a PyTensor expression that is elementwise in the states."""
        raise NotImplementedError(f"{type(self).__name__} must define payoffs().")

    def transitions(self, p: Variables) -> Mapping[Any, Any]:
        """A law of motion for each state variable, or tuple of them. The others stay put."""
        raise NotImplementedError(f"{type(self).__name__} must define transitions().")

    # What a model may add to it

    def check_settings(self) -> None:
        """Raise a ModelError for settings that are not valid."""

    def derived(self, p: Variables) -> Mapping[str, Any]:
        """Functions of the parameters to report with them: scalars, or (expression, coords)."""
        return {}

    def new_unit(self) -> Variables:
        """The state of a new unit. A variable left out starts at its first grid point."""
        return {}

    def observe(self, panel: Panel) -> Mapping[str, Any]:
        """Each row's value of each state variable. By default, the columns of the same names."""
        observed = {}
        for name, grid in self._space.grids.items():
            if grid.dtype.kind in "iuf":
                observed[name] = panel.numbers(name)
            else:
                codes, values = panel.codes(name)
                observed[name] = np.array(values)[codes]
        return observed

    def likelihood(self, p: Variables, panel: Panel) -> Collection[str] | None:
        """Add observed PyMC variables for data other than choices and transitions.

        If they stand for the transitions of some state variables, return those variables' names.
        """
        return None

    def sampler_defaults(self) -> Mapping[str, Any]:
        """The values of draws, tune and target_accept that suit this model's posterior."""
        return {}

    def settings_from_data(self, panel: Panel) -> Mapping[str, Any]:
        """Values for the settings that were left for the data to decide."""
        return {}

    def settings_from_params(self, params: Variables) -> Mapping[str, Any]:
        """Values for the settings that the shapes of given parameters decide."""
        return {}

    def results(self, fit: Fit) -> Mapping[str, Any]:
        """The model's own results for a report, by title. Each has summary() and plot()."""
        return {}

    def read(self, *paths: str | os.PathLike[str]) -> pd.DataFrame:
        """Read the model's data from files."""
        return pd.concat([read_table(path) for path in paths], ignore_index=True)

    @classmethod
    def example(cls, random_seed: int | None = None) -> Example:
        """A model, with data simulated from it at known parameter values."""
        raise ModelError(f"{cls.__name__} has no example. Give it data, or define example().")

    # Using a model

    def replace(self, **settings: Any) -> Self:
        """A copy with some settings changed."""
        for name in settings:
            if name not in self._settings():
                raise ModelError(unknown("setting", name, self._settings()))
        return dataclasses.replace(self, **settings) if settings else self

    def check(self, data: pd.DataFrame) -> pd.Series:
        """Check data against the model without compiling anything, and say what was read."""
        return self._observe(data).describe()

    def build(self, data: pd.DataFrame, *, transitions: str = "joint") -> pm.Model:
        """The priors and the likelihood as a plain PyMC model. See `fit` for `transitions`."""
        from bayesddc._posterior import build, for_transitions

        observations = self._observe(data)
        return build(for_transitions(observations, transitions), observations)

    def fit(
        self,
        data: pd.DataFrame,
        *,
        draws: int | None = None,
        tune: int | None = None,
        chains: int = 4,
        cores: int | None = None,
        target_accept: float | None = None,
        transitions: str = "joint",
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
        """
        from bayesddc._posterior import fit
        from bayesddc._sampling import Sampler

        given = {"draws": draws, "tune": tune, "target_accept": target_accept}
        settings = {**self.sampler_defaults(), **{k: v for k, v in given.items() if v is not None}}
        sampler = Sampler(**settings, chains=chains, random_seed=random_seed)
        return fit(self._observe(data), data, transitions, sampler, cores, progressbar)

    def mle(self, data: pd.DataFrame, *, transitions: str = "joint") -> Estimate:
        """Maximum likelihood estimates, with BHHH standard errors.

        Priors play no part, but a parameter that is fixed stays fixed.
        """
        from bayesddc._mle import estimate

        return estimate(self._observe(data), transitions)

    def solve(self, params: Variables) -> Solution:
        """Solve at the given parameter values. Fixed parameters may be left out."""
        return Solution(self._policy(params))

    def simulate(
        self,
        params: Variables,
        *,
        n_units: int = 100,
        n_periods: int = 120,
        start: Variables | None = None,
        random_seed: int | None = None,
    ) -> pd.DataFrame:
        """Simulate a panel that `fit` accepts.

        Units begin new, or at `start`: values by state variable, one for all or one for each.
        Where variables are shared, `start` may also give each unit's "market".
        """
        n_units, n_periods = (
            require_count("n_units", n_units),
            require_count("n_periods", n_periods),
        )
        policy = self._policy(params)
        start = {**policy.solver.model.new_unit(), **dict({} if start is None else start)}
        return _simulation.simulate(policy, n_units, n_periods, start, random_seed)

    # Internals

    def __post_init__(self) -> None:
        if not isinstance(self.priors, Mapping):
            raise ModelError(f"priors must be a dict by parameter name, not {self.priors!r}.")
        if "beta" in self.priors:
            raise ModelError("Give the discount factor's value or prior as beta=, not in priors.")
        settings = {name: frozen(value) for name, value in self._settings().items()}
        settings["beta"] = as_prior(self.beta, "beta")
        settings["priors"] = MappingProxyType(
            {name: as_prior(prior, f"the prior of {name}") for name, prior in self.priors.items()}
        )
        for name, value in settings.items():
            object.__setattr__(self, name, value)
        if not isinstance(self.beta, Prior):
            checked("beta", Parameter(0, "discount"), self.beta)
        self.check_settings()
        for name in ("beta", *self.priors):
            parameter = self._parameters[name]
            if parameter.is_fixed:
                checked(name, parameter, parameter.prior)
            else:
                check_prior(name, parameter)

    def _settings(self) -> dict[str, Any]:
        settings = {item.name: getattr(self, item.name) for item in dataclasses.fields(self)}
        return {**settings, "priors": dict(self.priors)}

    def __repr__(self) -> str:
        shown = (f"{name}={value!r}" for name, value in self._settings().items() if value != {})
        return f"{type(self).__name__}({', '.join(shown)})"

    def __eq__(self, other: Any) -> bool:
        return type(other) is type(self) and to_json(self._settings()) == to_json(other._settings())

    def __hash__(self) -> int:
        return hash(type(self))

    def __reduce__(self) -> Any:
        return partial(type(self), **self._settings()), ()

    @cached_property
    def _parameters(self) -> dict[str, Parameter]:
        parameters = Named("parameter", self.parameters())
        for name, prior in self.priors.items():
            parameters[name] = dataclasses.replace(parameters[name], prior=prior)
        return {**parameters, "beta": Parameter(self.beta, "discount", {}, "discount factor")}

    @cached_property
    def _space(self) -> Space:
        return Space(self.states(), lambda s: self.actions(Named("state variable", s)))

    @cached_property
    def _statement(self) -> Statement:
        return Statement(self, placeholders(self))

    @cached_property
    def _solver(self) -> Solver:
        return Solver(self)

    @cached_property
    def _new_units(self) -> Floats:
        """The distribution of new units over states."""
        blocks = self._statement.outside.blocks
        off_grid = [name for block in blocks if block.law.off_grid for name in block.names]
        states = np.ravel(self._space.locate(self.new_unit(), "new_unit()", off_grid))
        return np.bincount(states, minlength=self._space.size) / states.size

    @cached_property
    def _variants(self) -> dict[str, Self]:
        return {}

    def _settled(self, settings: Mapping[str, Any]) -> Self:
        """`replace`, remembered so that repeated calls share their graphs."""
        key = repr({name: frozen(value) for name, value in settings.items()})
        if key not in self._variants:
            self._variants[key] = self.replace(**settings)
        return self._variants[key]

    def _observe(self, data: pd.DataFrame) -> Observations:
        panel = Panel(data, self.unit_name, self.period_name)
        return Observations(self._settled(self.settings_from_data(panel)), panel)

    def _policy(self, params: Variables) -> Policy:
        if not isinstance(params, Mapping):
            raise ModelError(f"params must be a dict of values by parameter name, not {params!r}.")
        model = self._settled(self.settings_from_params(params))
        return model._solver.solve(complete(model._parameters, params))
