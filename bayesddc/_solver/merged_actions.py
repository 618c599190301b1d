"""Actions that a sweep can treat as one.

If several actions each lead to one post-decision state from everywhere, as buying a new machine
does, and their payoffs differ by the same amounts everywhere, then the odds between them are the
same in every controlled state. A sweep needs only their log-sum, found once.
"""

from __future__ import annotations

from collections.abc import Mapping
from typing import Any

import numpy as np

from bayesddc._kernels import layout as at
from bayesddc._kernels.jit import Ints
from bayesddc._solver.payoff_layout import Term, term_sections


def pooled_sections(sections: Mapping[int, Any], terms: list[list[Term]]) -> dict[int, Ints]:
    """The plans of the pool and of the smaller problem, or nothing if no actions can be pooled."""
    n_states, n_actions, n_x, n_post = sections[at.SIZES]
    following = sections[at.NEXT]
    known_first = sections[at.POST_ORDER][: sections[at.POST_BLOCK][1]]
    groups: dict[tuple[Term, ...], list[int]] = {}
    for a in range(n_actions):
        if (following[:, a] == following[0, a]).all() and following[0, a] in known_first:
            groups.setdefault(tuple(t for t in terms[a] if not t.is_uniform), []).append(a)
    common = max(groups, key=lambda key: len(groups[key]), default=())
    pooled = groups.get(common, [])
    if len(pooled) < 2:
        return {}
    others = [a for a in range(n_actions) if a not in pooled]
    # The pool is the smaller problem's last action and its last post-decision state.
    onward = following[:, others] + (following[:, others] >= n_post)
    onward = np.column_stack([onward, np.full(n_states, n_post)])
    smaller = {
        **sections,
        at.SIZES: (n_states, len(others) + 1, n_x, n_post + 1),
        at.NEXT: onward,
        **term_sections([*(terms[a] for a in others), list(common)], onward != n_post + 2),
    }
    own = [[term for term in terms[a] if term.is_uniform] for a in pooled]
    pool = {at.NEXT: following[0, pooled], **term_sections(own, np.ones((1, len(pooled)), bool))}
    return {
        at.POOLED_ORDER: np.array(others + pooled),
        at.POOLED_PLAN: at.pack(smaller),
        at.POOL: at.pack(pool),
    }
