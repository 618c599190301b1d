"""A panel's likelihood divided among its units, for clustered standard errors.

A unit owns its choices, its own transitions, and its rows of the `likelihood` hook. A shared path
and evidence from outside the panel belong to no unit.
"""

from __future__ import annotations

from collections.abc import Callable, Iterator
from dataclasses import dataclass

import numpy as np
import pymc as pm
import pytensor.tensor as pt
from pytensor.tensor import TensorVariable

from bayesddc._compile.graphs import as_data, constant_value, depends_on
from bayesddc._data.panel import Panel
from bayesddc._estimation.log_likelihood import Likelihood, Term, Values, terms_of
from bayesddc._kernels.jit import Floats, Ints
from bayesddc._likelihood.observations import Observations
from bayesddc._likelihood.own_likelihood import add_own_likelihood
from bayesddc._solver.matrices import SparseMatrix, elements
from bayesddc._statement.conditional import ByAction
from bayesddc._statement.continuous import SAME, Decay
from bayesddc._statement.counts import safe_log
from bayesddc._statement.laws import Increments, Law, Steps
from bayesddc._support.errors import DataError, ModelError

_REMEDY = 'use errors="hessian" or "bhhh".'

Owned = tuple[Ints, TensorVariable]  # some rows of the panel, and a log-likelihood for each


@dataclass(frozen=True)
class Clusters:
    """`choices` and `first` have a term with an element for each unit, which has a weight."""

    weights: Ints
    choices: Likelihood
    first: Likelihood
    shared: Likelihood
    outside: Likelihood


def _terms(add: Callable[..., object], *arguments: object) -> list[Term]:
    with pm.Model(model=None) as holder:
        add(*arguments)
    return terms_of(holder)


def _by_first_axis(logs: TensorVariable) -> TensorVariable:
    return logs.sum(tuple(range(1, logs.ndim))) if logs.ndim > 1 else logs


def _moves(law: Law, matrix: SparseMatrix, steps: Steps) -> Iterator[Owned]:
    """What the law's `add_likelihood` counts, row by row."""
    rows = np.flatnonzero(steps.seen)
    if not rows.size:
        return
    before, after = steps.before[rows], steps.after[rows]
    if isinstance(law, ByAction):
        which, position = np.divmod(steps.before, law.height)
        for i, own in enumerate(law.laws.values()):
            own_matrix = own.matrix(law.grids)
            if constant_value(own_matrix.values) is None:
                seen = steps.seen & (which == i)
                yield from _moves(own, own_matrix, Steps(position, steps.after, seen))
    elif isinstance(law, Increments):
        p, rise = matrix.values, as_data(after - before)
        at_least = pt.cumsum(p[::-1])[::-1]
        at_top = as_data(after == matrix.shape[1] - 1)
        yield rows, safe_log(pt.where(at_top, at_least[rise], p[rise]))
    elif isinstance(law, Decay):
        stays, sizes = _terms(law.add_likelihood, "moves", matrix, steps)
        falls = after[:, 0] / before[:, 0] < 1 - SAME
        yield rows, stays.logs[as_data(falls.astype(int))]
        yield rows[falls], sizes.logs
    elif law.continuous:
        for term in _terms(law.add_likelihood, "moves", matrix, steps):
            yield rows, _by_first_axis(term.logs)
    else:
        yield rows, safe_log(elements(matrix, before, after))


class _Division:
    def __init__(self, observations: Observations, values: Values) -> None:
        self.observations, self.values = observations, values
        self.spec, self.panel = observations.spec, observations.panel
        self.population = self.spec.population
        self.owned: list[Owned] = []
        self.shared: list[Term] = []
        self.outside: list[Term] = []

    def likelihood(self, terms: list[Term]) -> Likelihood:
        return Likelihood(self.population.variables, terms)

    def _hook(self, panel: Panel) -> tuple[list[Term], set[str]]:
        with pm.Model(model=None) as holder:
            covered = add_own_likelihood(self.spec, self.population.common, panel)
        return terms_of(holder), set(covered)

    def _evaluated(self, terms: list[Term]) -> dict[str, Floats]:
        parts = self.likelihood(terms).by_term(self.values)
        return {
            term.name: np.asarray(term.counts) * np.where(np.asarray(term.counts) > 0, logs, 0)
            for term, logs in zip(terms, parts, strict=True)
        }

    def add_hook(self) -> set[str]:
        """The hook is run again on every other unit, to see whose rows each term holds."""
        panel = self.panel
        terms, covered = self._hook(panel)
        if not terms:
            return covered
        half = panel.unit % 2 == 0
        try:
            on_half = self._evaluated(self._hook(panel.select(half))[0])
        except (DataError, IndexError, ValueError):
            on_half = {}
        on_all = self._evaluated(terms)
        for term in terms:
            if depends_on([term.logs], dict(self.population.variables)):
                self.place(term, on_all[term.name], on_half.get(term.name), half)
            else:
                self.outside.append(term)
        return covered

    def place(self, term: Term, whole: Floats, part: Floats | None, half: Ints) -> None:
        def matches(expected: Floats) -> bool:
            return part is not None and part.shape == expected.shape and np.allclose(part, expected)

        panel = self.panel
        if matches(whole):
            self.outside.append(term)
            return
        for marked in (np.ones(len(panel), bool), panel.follows, panel.is_first):
            rows = np.flatnonzero(marked)
            if whole.shape[:1] == rows.shape and matches(whole[half[rows]]):
                logs = pt.where(np.asarray(term.counts) > 0, term.logs, 0) * term.counts
                self.owned.append((rows, _by_first_axis(logs)))
                return
        unit = self.spec.model.unit_name
        raise ModelError(
            f"Errors cannot be clustered, because {term.name} in likelihood() cannot be divided by "
            f"{unit}. Give it an element for each row of the panel, for each row that follows "
            f"another, or for each {unit}, in the panel's order; or {_REMEDY}"
        )

    def add_transitions(self, covered: set[str]) -> None:
        population, group = self.population, self.observations.group
        for i, block in enumerate(population.statements[0].blocks):
            estimated = depends_on([block.matrix.values], dict(population.variables))
            if not estimated or set(block.names) <= covered:
                continue
            steps, varies = self.observations.steps[block.name], population.varies(i)
            for k, statement in enumerate(population.statements[: None if varies else 1]):
                own = statement.blocks[i]
                seen = steps.seen & (group == k) if varies else steps.seen
                moves = Steps(steps.before, steps.after, seen)
                if not own.law.shared:
                    self.owned += _moves(own.law, own.matrix, moves)
                elif seen.any():
                    self.shared += _terms(own.law.add_likelihood, block.name, own.matrix, moves)

    def by_unit(self) -> TensorVariable:
        totals = pt.zeros(int(self.panel.is_first.sum()), dtype="float64")
        for rows, logs in self.owned:
            totals = totals[as_data(self.panel.unit[rows])].inc(logs)
        return totals


def divide(observations: Observations, first: Likelihood, values: Values) -> Clusters:
    """Raises unless the parts of `first` add up to it at `values`."""
    division = _Division(observations, values)
    division.add_transitions(division.add_hook())
    choices, own = (
        division.likelihood([Term("units", logs.sum(), logs)])
        for logs in (observations.choices.by_unit(division.population), division.by_unit())
    )
    shared, outside = division.likelihood(division.shared), division.likelihood(division.outside)
    weights, others = observations.unit_weights, (shared, outside)
    total = own.logs(values) @ weights + sum(part(values)[0] for part in others if part.terms)
    if not np.isclose(total, first(values)[0], 1e-9, 1e-6):
        raise ModelError(
            "Errors cannot be clustered, because the likelihood of this model's transitions cannot "
            f"be divided by {observations.spec.model.unit_name}. Instead, {_REMEDY}"
        )
    return Clusters(weights, choices, own, shared, outside)
