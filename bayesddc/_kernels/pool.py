"""Between a problem and its smaller form, in which some actions are pooled (see `_pooling`).

`shares` (pooled actions, X) holds the probabilities of the pool's actions, given the pool.
"""

from __future__ import annotations

import numpy as np

from bayesddc._kernels import layout as at
from bayesddc._kernels.jit import Floats, Ints, inner
from bayesddc._kernels.layout import section, sizes
from bayesddc._kernels.memory import use_huge_pages
from bayesddc._kernels.vectors import add_scaled, copy


@inner
def smaller(plan: Ints) -> tuple[Ints, Ints, Floats]:
    """The plan to sweep, the pool's plan, and room for the shares, which is empty if no pool."""
    pool, n_x = section(plan, at.POOL), sizes(plan)[2]
    if not pool.size:
        return plan, pool, np.zeros((0, n_x))
    return section(plan, at.POOLED_PLAN), pool, np.zeros((section(pool, at.NEXT).size, n_x))


@inner
def unpooled(plan: Ints, probs: Floats, shares: Floats) -> Floats:
    """The probabilities of all actions."""
    n_states, n_actions, n_x, _ = sizes(plan)
    order, n_others = section(plan, at.POOLED_ORDER), n_actions - len(shares)
    full = np.empty((n_states, n_actions, n_x))
    use_huge_pages(full.ravel())
    for e in range(n_states):
        for i in range(n_others):
            copy(full[e, order[i]], probs[e, i])
        for i in range(len(shares)):
            row, total, share = full[e, order[n_others + i]], probs[e, n_others], shares[i]
            for x in range(n_x):
                row[x] = total[x] * share[x]
    return full


@inner
def pooled(plan: Ints, full: Floats, shares: Floats) -> Floats:
    """The reverse of `unpooled`. It fills `shares`, which must start at zero."""
    n_states, n_actions, n_x, _ = sizes(plan)
    order, n_others = section(plan, at.POOLED_ORDER), n_actions - len(shares)
    probs, total = np.empty((n_states, n_others + 1, n_x)), np.zeros(n_x)
    use_huge_pages(probs.ravel())
    for e in range(n_states):
        for i in range(n_others + 1):
            copy(probs[e, i], full[e, order[i]])
        for i in range(len(shares)):
            if i:
                add_scaled(probs[e, n_others], 1.0, full[e, order[n_others + i]])
            add_scaled(shares[i], 1.0, full[e, order[n_others + i]])
        add_scaled(total, 1.0, probs[e, n_others])
    for i in range(len(shares)):
        for x in range(n_x):
            shares[i, x] = shares[i, x] / total[x] if total[x] > 0.0 else 0.0
    return probs
