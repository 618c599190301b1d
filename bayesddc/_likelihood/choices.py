"""The likelihood of a panel's choices: as counts, or as histories with the type summed out."""

from __future__ import annotations

from dataclasses import dataclass
from functools import cached_property
from typing import NamedTuple

import numpy as np
import pytensor.tensor as pt
from pytensor.tensor import TensorVariable

from bayesddc._compile.graphs import held
from bayesddc._kernels.jit import Floats, Ints
from bayesddc._likelihood.rows import Rows
from bayesddc._statement.counts import log_sum_exp, observe_counts, observe_histories
from bayesddc._statement.heterogeneity import Population
from bayesddc._statement.laws import distinct

NAME = "choices"


@dataclass(frozen=True)
class Chosen:
    """Each row's action and observed group, and each unit's covariates of its latent type."""

    action: Ints
    group: Ints | None
    covariates: Floats


class Terms(NamedTuple):
    """The choices in a PyMC model: their log-likelihood, made from tables of log-probabilities.

    Tables are (cells, actions). With `counts` there is one table, and those weigh its entries.
    """

    tables: list[TensorVariable]
    log_likelihood: TensorVariable
    counts: Ints | None


def _keep(terms: Terms) -> None:
    import pymc as pm  # noqa: PLC0415  (checking data does without it)

    pm.modelcontext(None)[NAME].tag.terms = terms


def terms_of(variable: TensorVariable) -> Terms:
    """From a PyMC model's variable `NAME`."""
    return variable.tag.terms


class Counted:
    """A cell is a distinct observed state, and an outcome is a class, a cell and an action."""

    def __init__(self, rows: Rows, chosen: Chosen) -> None:
        self.covariates = chosen.covariates
        self.rows, n_points = rows, len(rows.points)
        self.n_actions = len(rows.spec.space.actions)
        self.cells, cell, _ = distinct(
            rows.inner * n_points + rows.point, rows.outside.n_inner * n_points
        )
        if chosen.group is not None:
            cell = cell + chosen.group * self.cells.size
        self.outcome = cell * self.n_actions + chosen.action
        self.size = self.cells.size * self.n_actions * rows.spec.classes.n

    def _log_probs(self, population: Population) -> list[TensorVariable]:
        points = self.rows.points
        inner, point = np.divmod(self.cells, len(points))
        return [statement.log_probs(inner, point, points) for statement in population.statements]

    def add(self, population: Population) -> None:
        counts = np.bincount(self.outcome, minlength=self.size).reshape(-1, self.n_actions)
        table = pt.concatenate(self._log_probs(population))
        observe_counts(NAME, table, counts)
        _keep(Terms([table], pt.where(counts > 0, counts * table, 0.0).sum(), counts))

    @cached_property
    def _distinct(self) -> tuple[Ints, Ints, Ints]:
        return distinct(self.outcome, self.size)

    @property
    def column(self) -> Ints:
        """Each row's position in `by_row`."""
        return self._distinct[1]

    def by_row(self, population: Population) -> TensorVariable:
        """The log-likelihood of each distinct kind of row, given the rest of the data."""
        return pt.concatenate(self._log_probs(population)).ravel()[self._distinct[0]]

    def _totals(
        self, logs: TensorVariable, unit: Ints, column: Ints, counts: Ints
    ) -> TensorVariable:
        weighted = logs[held(column, "outcomes")] * held(counts * 1.0, "counts")
        return pt.zeros_like(held(np.zeros(unit[-1] + 1), "units"))[held(unit, "unit")].inc(
            weighted
        )

    @cached_property
    def _pairs(self) -> tuple[Ints, Ints, Ints, Ints]:
        """The distinct pairs of unit and outcome, how often each occurs, and each row's pair."""
        keys = self.rows.panel.unit * self.size + self.outcome
        pairs, pair, counts = np.unique(keys, return_inverse=True, return_counts=True)
        return *np.divmod(pairs, self.size), counts, pair

    def by_unit(self, population: Population) -> TensorVariable:
        logs = pt.concatenate(self._log_probs(population)).ravel()
        return self._totals(logs, *self._pairs[:3])


class Mixed(Counted):
    """Each unit's whole history, with its latent type summed out."""

    def _by_type(self, population: Population) -> tuple[TensorVariable, list[TensorVariable]]:
        """log P(type, history) as (units, types), and each type's log-probabilities of outcomes."""
        return self._joint(population, self._log_probs(population))

    def _joint(
        self, population: Population, tables: list[TensorVariable]
    ) -> tuple[TensorVariable, list[TensorVariable]]:
        logs = [table.ravel() for table in tables]
        totals = pt.stack([self._totals(own, *self._pairs[:3]) for own in logs], axis=1)
        return totals + population.log_shares(held(self.covariates, "covariates")), logs

    def add(self, population: Population) -> None:
        tables = self._log_probs(population)
        by_unit = log_sum_exp(self._joint(population, tables)[0], 1)
        observe_histories(NAME, by_unit, len(self.covariates))
        _keep(Terms(tables, by_unit.sum(), None))

    @property
    def column(self) -> Ints:
        return self._pairs[3]

    def by_row(self, population: Population) -> TensorVariable:
        (joint, logs), (unit, outcome, _, _) = self._by_type(population), self._pairs
        without = joint[unit] - pt.stack([own[outcome] for own in logs], axis=1)
        return log_sum_exp(joint, 1)[unit] - log_sum_exp(without, 1)

    def by_unit(self, population: Population) -> TensorVariable:
        return log_sum_exp(self._by_type(population)[0], 1)

    def ingredients(self, population: Population) -> TensorVariable:
        """Each type's log-probability of each outcome that occurs, and each unit's log shares."""
        logs = [own.ravel()[self._distinct[0]] for own in self._log_probs(population)]
        shares = population.log_shares(held(self.covariates, "covariates"))
        return pt.concatenate([*logs, pt.maximum(shares.ravel(), -1e300)])  # a share may be zero

    def type_probabilities(self, population: Population) -> TensorVariable:
        joint = self._by_type(population)[0]
        return pt.exp(joint - log_sum_exp(joint, 1)[:, None])
