"""Restarted GMRES for z = b + G z, with G known only by its products."""

from __future__ import annotations

from collections.abc import Callable
from typing import Any

import numpy as np

from bayesddc._kernels.jit import Floats, inlined, inner
from bayesddc._kernels.vectors import add_scaled, copy, dot

MAX_PRODUCTS = 5000
BASIS_NUMBERS = 2**24
MIN_RESTART, MAX_RESTART = 30, 250


@inner
def _extend(basis: Floats, triangle: Floats, rotations: Floats, target: Floats, j: int) -> None:
    """Take G basis[j], given in basis[j + 1], into the basis and the least-squares problem."""
    new, column = basis[j + 1], triangle[j]
    for i in range(new.size):
        new[i] = basis[j, i] - new[i]
    for i in range(j + 1):
        column[i] = dot(basis[i], new)
        add_scaled(new, -column[i], basis[i])
    length = np.sqrt(dot(new, new))
    if length > 0.0:
        for i in range(new.size):
            new[i] /= length
    for i in range(j):
        c, s = rotations[i, 0], rotations[i, 1]
        column[i], column[i + 1] = (
            c * column[i] + s * column[i + 1],
            c * column[i + 1] - s * column[i],
        )
    radius = np.hypot(column[j], length)
    c, s = column[j] / radius, length / radius
    rotations[j, 0], rotations[j, 1] = c, s
    column[j] = radius
    target[j], target[j + 1] = c * target[j], -s * target[j]


@inner
def _combine(basis: Floats, triangle: Floats, target: Floats, used: int, z: Floats) -> None:
    for j in range(used - 1, -1, -1):
        target[j] /= triangle[j, j]
        for i in range(j):
            target[i] -= triangle[j, i] * target[j]
        add_scaled(z, target[j], basis[j])


@inlined
def gmres(
    product: Callable[[Any, Floats, Floats], None], context: Any, b: Floats, tolerance: float
) -> tuple[Floats, bool]:
    """Solve to a residual of `tolerance` times |b|. `product(context, v, out)` sets out = G v."""
    restart = min(max(BASIS_NUMBERS // max(b.size, 1), MIN_RESTART), MAX_RESTART)
    basis, triangle = np.empty((restart + 1, b.size)), np.empty((restart, restart))
    rotations, target = np.empty((restart, 2)), np.empty(restart + 1)
    z = np.zeros(b.size)
    residual = basis[0]
    copy(residual, b)
    error = np.sqrt(dot(b, b))
    goal = tolerance * error
    products = 0
    while error > goal and products < MAX_PRODUCTS:
        for i in range(b.size):
            residual[i] /= error
        target[0] = error
        used = 0
        while error > goal and used < restart:
            product(context, basis[used], basis[used + 1])
            _extend(basis, triangle, rotations, target, used)
            used += 1
            error = abs(target[used])
        products += used
        _combine(basis, triangle, target, used, z)
        if error > goal:
            product(context, z, residual)
            for i in range(b.size):
                residual[i] += b[i] - z[i]
            error = np.sqrt(dot(residual, residual))
    return z, error <= goal
