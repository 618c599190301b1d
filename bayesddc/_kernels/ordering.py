"""Finding, once for each structure, the order in which the solvers visit the states."""

from __future__ import annotations

from dataclasses import dataclass
from functools import cached_property

import numpy as np
from numpy.typing import ArrayLike
from scipy import sparse
from scipy.sparse.csgraph import connected_components

from bayesddc._kernels import layout as at
from bayesddc._kernels.jit import INDEX, INTEGER, Ints, kernel
from bayesddc._kernels.kronecker import BLOCK_NUMBERS
from bayesddc._kernels.sparse import fill_pattern

# Past these multiples of the matrix's own entries, GMRES is cheaper than LU.
FILL_BUDGET, WORK_BUDGET = 20, 300


def _index(values: ArrayLike) -> Ints:
    return np.ascontiguousarray(values, dtype=np.uint32).ravel()


@kernel(INDEX, INDEX, INDEX, INDEX, INTEGER)
def _depths(order: Ints, following: Ints, start: Ints, source: Ints, n_actions: int) -> Ints:
    """For states and then post-decision states, the longest chain of updates that each awaits."""
    n_states, n_post = order.size, start.size - 1
    depth = np.zeros(n_states + n_post, np.int64)
    known = np.zeros(n_post, np.bool_)
    for e in order:
        for p in following[e * n_actions : (e + 1) * n_actions]:
            if p >= n_post:
                continue
            if not known[p]:
                known[p] = True
                for other in source[start[p] : start[p + 1]]:
                    if other < n_states:
                        depth[n_states + p] = max(depth[n_states + p], depth[other] + 1)
            depth[e] = max(depth[e], depth[n_states + p])
    return depth


@dataclass(frozen=True)
class Graph:
    """Which post-decision states each state leads to, and which states those lead to."""

    following: Ints  # (E, A)
    start: Ints
    column: Ints

    @property
    def n_states(self) -> int:
        return len(self.following)

    @property
    def n_post(self) -> int:
        return self.start.size - 1

    @cached_property
    def _choices(self) -> tuple[Ints, Ints]:
        """The state and the post-decision state of each action that continues."""
        continues = self.following < self.n_post
        return np.nonzero(continues)[0], self.following[continues]

    @cached_property
    def _row(self) -> Ints:
        return np.repeat(np.arange(self.n_post), np.diff(self.start))

    @cached_property
    def _edges(self) -> tuple[Ints, Ints]:
        """Edges between nodes: the states, and then the post-decision states."""
        state, post = self._choices
        return (
            np.concatenate([state, self.n_states + self._row]),
            np.concatenate([self.n_states + post, self.column]),
        )

    def _first_use(self, rank: Ints) -> Ints:
        state, post = self._choices
        first = np.full(self.n_post, self.n_states)
        np.minimum.at(first, post, rank[state])
        return first

    def _early(self, rank: Ints) -> Ints:
        """Which transition entries a sweep in this order reads before it has updated them."""
        return rank[self.column] >= self._first_use(rank)[self._row]

    @cached_property
    def rank(self) -> Ints:
        """Each state's place in a sweep: successors first, as far as cycles allow."""
        n = self.n_states + self.n_post
        edges = sparse.coo_array((np.ones(self._edges[0].size, bool), self._edges), shape=(n, n))
        # SciPy numbers strong components successors first. Were it to stop, more reads would be
        # early: slower, but still exact.
        component = connected_components(edges, connection="strong")[1][: self.n_states]
        index = np.arange(self.n_states)
        ranks = [np.argsort(np.lexsort((way * index, component))) for way in (-1, 1)]

        def cost(rank: Ints) -> tuple[int, int]:
            early = self._early(rank)
            return np.unique(self.column[early]).size, int(early.sum())

        return min(ranks, key=cost)

    @property
    def is_acyclic(self) -> bool:
        return not self._early(self.rank).any()

    def sweep_sections(self, n_x: int) -> dict[int, ArrayLike]:
        early = self._early(self.rank)
        feedback, slot = np.unique(self.column[early], return_inverse=True)
        source = self.column.copy()
        source[early] = self.n_states + slot
        arrays = (np.argsort(self.rank), self.following, self.start, source)
        depth = _depths(*map(_index, arrays), self.following.shape[1])
        state_depth, post_depth = depth[: self.n_states], depth[self.n_states :]

        order = np.argsort(state_depth, kind="stable")
        sorted_depth = state_depth[order]
        place = np.arange(self.n_states) - np.searchsorted(sorted_depth, sorted_depth)
        block_start = np.flatnonzero(place % max(1, BLOCK_NUMBERS // n_x) == 0)
        # Post-decision states that no action reaches go into a last block without states.
        post_block = np.searchsorted(sorted_depth[block_start], post_depth)
        post_block[self._first_use(self.rank) == self.n_states] = block_start.size
        post_order = np.argsort(post_block, kind="stable")
        return {
            at.STATE_ORDER: order,
            at.STATE_BLOCK: np.append(block_start, [self.n_states, self.n_states]),
            at.POST_ORDER: post_order,
            at.POST_BLOCK: np.searchsorted(post_block[post_order], np.arange(block_start.size + 2)),
            at.FEEDBACK: feedback,
            at.SOURCE: source,
        }

    def lu_sections(self, max_entries: int, *, budgeted: bool) -> dict[int, ArrayLike] | None:
        """The plan of a sparse LU, or None if it would be too large or (if budgeted) too slow."""
        n = self.n_states + self.n_post
        # A post-decision state that many states share, such as a new machine, is eliminated
        # late: that makes it one full column, where otherwise its whole row would be copied.
        shared = np.bincount(self._choices[1], minlength=self.n_post) > self.following.shape[1]
        last_input = np.maximum.reduceat(self.rank[self.column], self.start[:-1])
        post_rank = np.where(shared, last_input, self._first_use(self.rank))
        position = np.argsort(
            np.argsort(np.append(2 * self.rank + 1, 2 * post_rank), kind="stable")
        )

        tail, head = (position[nodes] for nodes in self._edges)
        edges = sparse.csr_array((np.ones(tail.size, bool), (tail, head)), shape=(n, n))
        matrix = edges + sparse.eye_array(n, dtype=bool, format="csr")
        max_entries, max_work = min(max_entries, n * n), 2**62
        if budgeted:
            max_entries = min(max_entries, FILL_BUDGET * matrix.nnz)
            max_work = WORK_BUDGET * matrix.nnz
        start, column = fill_pattern(
            _index(matrix.indptr), _index(matrix.indices), max_entries, max_work
        )
        if not start.size:
            return None
        keys = np.sort(np.repeat(np.arange(n) * n, np.diff(start)) + column)
        slots = np.searchsorted(keys, tail * n + head)
        n_choices = self._choices[0].size
        choice_slot = np.full(self.following.shape, keys.size)
        choice_slot[self.following < self.n_post] = slots[:n_choices]
        return {
            at.POSITION: position,
            at.LU_START: start,
            at.LU_DIAGONAL: np.searchsorted(keys, np.arange(n) * (n + 1)),
            at.LU_COLUMN: keys % n,
            at.CHOICE_SLOT: choice_slot,
            at.ENTRY_SLOT: slots[n_choices:],
        }
