"""The total weight of the paths to each node of a graph without cycles.

`edges` holds a source, a target and a position in `weights` for each edge, sources before targets.
"""

from __future__ import annotations

import numpy as np

from bayesddc._kernels.calls import Bind, Call
from bayesddc._kernels.jit import INDEX, VECTOR, Floats, Ints, kernel


@kernel(INDEX, VECTOR, VECTOR)
def _forward(edges: Ints, weights: Floats, start: Floats) -> Floats:
    mass = start.copy()
    for k in range(0, edges.size, 3):
        mass[edges[k + 1]] += mass[edges[k]] * weights[edges[k + 2]]
    return mass


@kernel(INDEX, VECTOR, VECTOR, VECTOR)
def _backward(edges: Ints, weights: Floats, mass: Floats, on_mass: Floats) -> Floats:
    total, on_weights = on_mass.copy(), np.zeros(weights.size)
    for k in range(edges.size - 3, -1, -3):
        total[edges[k]] += total[edges[k + 1]] * weights[edges[k + 2]]
        on_weights[edges[k + 2]] += total[edges[k + 1]] * mass[edges[k]]
    return on_weights


def forward_call(bind: Bind) -> Call:
    run = bind(_forward)

    def forward(edges: Ints, weights: Floats, start: Floats) -> Floats:
        return run((edges.ravel(), weights.ravel(), start.ravel()))

    return forward


def backward_call(bind: Bind) -> Call:
    run = bind(_backward)

    def backward(edges: Ints, weights: Floats, mass: Floats, on_mass: Floats) -> Floats:
        return run((edges.ravel(), weights.ravel(), mass.ravel(), on_mass.ravel()))

    return backward
