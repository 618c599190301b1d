"""The chance of moving between two states over periods in which a unit was not seen.

Unseen choices and moves are summed out on a graph of the states that could lie on the way. Each
period has a layer for the choice and one for each law, so no product of laws is formed.
"""

from __future__ import annotations

from dataclasses import dataclass
from typing import NamedTuple

import numpy as np
import pytensor.tensor as pt
from pytensor.tensor import TensorVariable

from bayesddc._compile.graphs import held
from bayesddc._kernels.jit import Floats, Ints
from bayesddc._solver.matrices import elements, in_rows
from bayesddc._solver.path_sum import PathSum
from bayesddc._statement.counts import safe_log
from bayesddc._statement.laws import Fixed
from bayesddc._statement.statement import Statement
from bayesddc._support.errors import ModelError
from bayesddc._support.limits import VARIABLE, limit_in_bytes

CHOICE, ONE = -1, -2  # kinds of edge; any other is the position of a block
BYTES_AN_EDGE = 150


class Nodes(NamedTuple):
    """Flat states, each on the way from one origin. After `action` they are post-decision."""

    origin: Ints
    state: Ints
    action: Ints


@dataclass(frozen=True)
class Journeys:
    """Each leaves an origin, and is in the `target` state after some periods."""

    origin: Ints
    periods: Ints
    target: Ints


class _Edges(NamedTuple):
    source: Ints
    target: Ints
    kind: int
    row: Ints  # with `column`, a state and an action, or a place in a block's matrix
    column: Ints

    def where(self, kept: Ints) -> _Edges:
        return _Edges(
            self.source[kept], self.target[kept], self.kind, self.row[kept], self.column[kept]
        )


class Routes:
    """`start` is after a choice unless `chooses_first`. Its nodes have the given `mass`.

    With `given_survival`, chances are conditional on not exiting on the way.
    """

    def __init__(
        self,
        statement: Statement,
        start: Nodes,
        mass: Floats,
        journeys: Journeys,
        *,
        chooses_first: bool,
        given_survival: bool = False,
    ) -> None:
        self._space, self._blocks, self._edges = statement.space, statement.blocks, list[_Edges]()
        self._n_nodes = start.state.size
        self._ends = np.full(journeys.target.size, -1)
        self._survivors = np.zeros(journeys.target.size, np.int64) if given_survival else None
        longest = np.zeros(start.origin.max() + 1, np.int64)
        np.maximum.at(longest, journeys.origin, journeys.periods)
        nodes, ids = start, np.arange(self._n_nodes)
        for period in range(int(longest.max()) + 1):
            due = np.flatnonzero(journeys.periods == period)
            if period:
                going = longest[nodes.origin] >= period
                nodes, ids = Nodes(*(x[going] for x in nodes)), ids[going]
                if period > 1 or chooses_first:
                    nodes, ids = self._choose(nodes, ids)
                if due.size and self._survivors is not None:
                    self._survivors[due] = self._totals(nodes, ids, journeys.origin[due])
                nodes, ids = self._move(nodes, ids)
            self._ends[due] = self._find(nodes, ids, journeys.origin[due], journeys.target[due])
        self.is_possible = self._ends >= 0
        self._prune(mass)

    def _require_room(self, more: int) -> None:
        count = more + sum(edges.source.size for edges in self._edges)
        if BYTES_AN_EDGE * count > limit_in_bytes():
            raise ModelError(
                f"Summing out the unseen periods takes over {count:,} moves, too many for memory. "
                f"Use coarser grids, or raise {VARIABLE}. Or leave out gaps and since_new, and "
                "name the states that tell of a unit's type in type_covariates."
            )

    def _layer(
        self, sources: Ints, reached: Nodes, kind: int, row: Ints, column: Ints
    ) -> tuple[Nodes, Ints]:
        n_actions, size = len(self._space.actions), self._space.size
        keys = (reached.origin * size + reached.state) * n_actions + reached.action
        _, first, position = np.unique(keys, return_index=True, return_inverse=True)
        self._edges.append(_Edges(sources, self._n_nodes + position, kind, row, column))
        ids = self._n_nodes + np.arange(first.size)
        self._n_nodes += first.size
        return Nodes(*(x[first] for x in reached)), ids

    def _choose(self, nodes: Nodes, ids: Ints) -> tuple[Nodes, Ints]:
        self._require_room(ids.size * len(self._space.actions))
        node, action = np.indices((ids.size, len(self._space.actions))).reshape(2, -1)
        post = self._space.after(nodes.state[node], action)
        node, action, post = node[post >= 0], action[post >= 0], post[post >= 0]
        reached = Nodes(nodes.origin[node], post, self._alike(action))
        return self._layer(ids[node], reached, CHOICE, nodes.state[node], action)

    def _alike(self, action: Ints) -> Ints:
        """For each action, the first that has the same laws."""
        every = np.arange(len(self._space.actions))
        laws = np.column_stack([block.law_after(every) + 0 * every for block in self._blocks])
        _, first, position = np.unique(laws, axis=0, return_index=True, return_inverse=True)
        return first[position.ravel()][action]

    def _move(self, nodes: Nodes, ids: Ints) -> tuple[Nodes, Ints]:
        """The last block moves first, while any that it is given still has today's value."""
        space, stride = self._space, 1
        moving = [k for k, block in enumerate(self._blocks) if not isinstance(block.law, Fixed)]
        for k, block in reversed(list(enumerate(self._blocks))):
            if k in moving:
                matrix, rows = block.matrix, block.row(space, nodes.state, nodes.action)
                self._require_room(int(np.bincount(matrix.rows)[rows].sum()))
                entry, node = in_rows(matrix, rows)
                # Entries in one place are one move.
                node, column = np.divmod(
                    np.unique(node * block.size + matrix.columns[entry]), block.size
                )
                state = nodes.state[node] + stride * (column - rows[node] % block.size)
                reached = Nodes(nodes.origin[node], state, nodes.action[node] * (k > moving[0]))
                nodes, ids = self._layer(ids[node], reached, k, rows[node], column)
            stride *= block.size
        return nodes, ids

    def _totals(self, nodes: Nodes, ids: Ints, origins: Ints) -> Ints:
        """For each of the origins, a new node that gathers all of its mass."""
        wanted, position = np.unique(origins, return_inverse=True)
        kept = np.isin(nodes.origin, wanted)
        sinks = self._n_nodes + np.searchsorted(wanted, nodes.origin[kept])
        self._edges.append(_Edges(ids[kept], sinks, ONE, 0 * sinks, 0 * sinks))
        self._n_nodes += wanted.size
        return self._n_nodes - wanted.size + position

    def _find(self, nodes: Nodes, ids: Ints, origins: Ints, states: Ints) -> Ints:
        keys, wanted = (a * self._space.size + b for a, b in (nodes[:2], (origins, states)))
        order = np.append(np.argsort(keys), -1)
        at = order[np.searchsorted(keys[order[:-1]], wanted)]
        return np.where(np.append(keys, -1)[at] == wanted, np.append(ids, -1)[at], -1)

    def _prune(self, mass: Floats) -> None:
        """Keep only what leads to an end, and number it afresh."""
        needed = np.zeros(self._n_nodes, bool)
        needed[self._ends[self.is_possible]] = True
        if self._survivors is not None:
            needed[self._survivors] = True
        for i in reversed(range(len(self._edges))):
            self._edges[i] = kept = self._edges[i].where(needed[self._edges[i].target])
            needed[kept.source] = True
        self._number = needed.cumsum() - 1
        self._start = np.append(mass, np.zeros(self._n_nodes - mass.size))[needed]

    @property
    def states(self) -> Ints:
        """Those at which a choice is made on the way."""
        chosen = [edges.row for edges in self._edges if edges.kind == CHOICE]
        return np.unique(np.concatenate([np.zeros(0, np.int64), *chosen]))

    def logs(self, statement: Statement, table: TensorVariable, cells: Ints) -> TensorVariable:
        """Each journey's log chance. `table` has the log choice probabilities at `cells`."""
        weights, offset = [pt.ones(1, dtype="float64")], 1
        places = [np.zeros(edges.source.size, np.int64) for edges in self._edges]
        for kind in sorted({edges.kind for edges in self._edges} - {ONE}):
            layers = [i for i, edges in enumerate(self._edges) if edges.kind == kind]
            width = len(self._space.actions) if kind == CHOICE else self._blocks[kind].size
            keys = [self._edges[i].row * width + self._edges[i].column for i in layers]
            distinct = np.unique(np.concatenate(keys))
            row, column = np.divmod(distinct, width)
            if kind == CHOICE:
                at = held(np.searchsorted(cells, row) * width + column, "choices")
                weights.append(pt.exp(table.ravel()[at]))
            else:
                weights.append(elements(statement.blocks[kind].matrix, row, column))
            for i, own in zip(layers, keys, strict=True):
                places[i] = offset + np.searchsorted(distinct, own)
            offset += distinct.size
        layers_of_edges = [
            np.column_stack([self._number[edges.source], self._number[edges.target], place])
            for edges, place in zip(self._edges, places, strict=True)
        ]
        every = np.concatenate([np.zeros((0, 3)), *layers_of_edges]).astype(np.uint32).ravel()
        mass = PathSum()(held(every, "edges"), pt.concatenate(weights), held(self._start, "start"))
        logs = safe_log(mass[held(self._number[self._ends], "ends")])
        if self._survivors is None:
            return logs
        return logs - pt.log(mass[held(self._number[self._survivors], "survivors")])
