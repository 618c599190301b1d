"""Restarted GMRES for z = b + G z, with G known only by its products.

Newton's method solves a run of similar systems. Each solve leaves an approximate inverse on the
space that it explored, and those precondition the next: see `Memory`.
"""

from __future__ import annotations

from collections.abc import Callable
from typing import TypeVar

import numpy as np

from bayesddc._kernels.jit import Floats, Ints, borrowed, inlined, inner
from bayesddc._kernels.memory import empty
from bayesddc._kernels.vectors import add_scaled, copy, dot, fill

MAX_PRODUCTS = 4000
BASIS_NUMBERS = 2**24
MIN_RESTART, MAX_RESTART = 30, 250
MAX_REMEMBERED = 60

Context = TypeVar("Context")
Memory = tuple[Floats, Floats, Ints]
"""Rows c and d, and the solve that each pair came from, or 0. A solve maps v to v + d' c v."""


@inner
def new_memory(size: int) -> Memory:
    """Room for vectors of this size. Zero gives a memory that keeps nothing."""
    n = min(MAX_REMEMBERED, BASIS_NUMBERS // (2 * size)) if size else 0
    return empty(n, size), empty(n, size), np.zeros(n, np.int64)


@inner
def _precondition(memory: Memory, v: Floats) -> None:
    images, changes, solve = memory
    weights, end = np.empty(solve.size), solve.size
    for i in range(solve.size - 1, -1, -1):
        if not solve[i]:
            end = i
            continue
        weights[i] = dot(images[i], v)
        if i == 0 or solve[i - 1] != solve[i]:
            for k in range(i, end):
                add_scaled(v, weights[k], changes[k])
            end = i


@inner
def _remember(
    memory: Memory, basis: Floats, triangle: Floats, rotations: Floats, used: int
) -> None:
    images, changes, solve = memory
    first = 0
    while first < solve.size and solve[first]:
        first += 1
    used = min(used, solve.size - first)
    rest = basis[0].copy()
    for j in range(used):
        image, source = images[first + j], changes[first + j]
        c, s = rotations[j, 0], rotations[j, 1]
        for i in range(rest.size):
            image[i], rest[i] = c * rest[i] + s * basis[j + 1, i], c * basis[j + 1, i] - s * rest[i]
            source[i] = basis[j, i] / triangle[j, j]
        for i in range(j):
            add_scaled(source, -triangle[j, i] / triangle[j, j], changes[first + i])
    for j in range(first, first + used):
        add_scaled(changes[j], -1.0, images[j])
        solve[j] = first + 1


@inner
def _extend(
    basis: Floats, triangle: Floats, rotations: Floats, target: Floats, j: int, v: Floats
) -> None:
    """Take G v, given in basis[j + 1], into the basis and the least-squares problem."""
    basis = borrowed(basis)
    new, column = basis[j + 1], triangle[j]
    for i in range(new.size):
        new[i] = v[i] - new[i]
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
    fill(z, 0.0)
    for j in range(used - 1, -1, -1):
        target[j] /= triangle[j, j]
        for i in range(j):
            target[i] -= triangle[j, i] * target[j]
        add_scaled(z, target[j], basis[j])


@inlined
def gmres(
    product: Callable[[Context, Floats, Floats], None],
    context: Context,
    b: Floats,
    tolerance: float,
    memory: Memory,
    power: int,
) -> tuple[Floats, bool]:
    """Solve to a residual of `tolerance` times |b|. `product(context, v, out)` sets out = G v.

    It works with G to the `power`, which needs fewer vectors where they cost more than products.
    """
    restart = min(max(BASIS_NUMBERS // max(b.size, 1), MIN_RESTART), MAX_RESTART)
    basis, triangle = empty(restart + 1, b.size), np.empty((restart, restart))
    rotations, target = np.empty((restart, 2)), np.empty(restart + 1)
    z, v, spare = np.zeros(b.size), np.empty(b.size), np.empty(b.size)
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
            copy(v, basis[used])
            _precondition(memory, v)
            for k in range(power):
                copy(spare, basis[used + 1] if k else v)
                product(context, spare, basis[used + 1])
            _extend(basis, triangle, rotations, target, used, v)
            used += 1
            error = abs(target[used])
        products += used * power
        _combine(basis, triangle, target, used, v)
        _precondition(memory, v)
        add_scaled(z, 1.0, v)
        for _ in range(power - 1):
            product(context, v, spare)
            copy(v, spare)
            add_scaled(z, 1.0, v)
        _remember(memory, basis, triangle, rotations, used)
        if error > goal:
            product(context, z, residual)
            for i in range(b.size):
                residual[i] += b[i] - z[i]
            error = np.sqrt(dot(residual, residual))
    return z, error <= goal
