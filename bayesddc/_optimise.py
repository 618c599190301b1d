"""Finding a maximum, and the curvature there, from a function and its gradient."""

from __future__ import annotations

from collections.abc import Callable

import numpy as np
from scipy.optimize import minimize

from bayesddc._kernels.jit import Floats

Objective = Callable[[Floats], tuple[float, Floats]]

_MAX_NEWTON_STEPS = 60


def curvature(objective: Objective, z: Floats, step: float = 1e-5) -> Floats:
    """Minus the Hessian, by central differences of the exact gradient."""
    shifts = np.diag(step * (1 + abs(z)))
    rows = np.array([objective(z - h)[1] - objective(z + h)[1] for h in shifts])
    rows /= 2 * np.diag(shifts)[:, None]
    return (rows + rows.T) / 2


def inverse_root(matrix: Floats, floor: float = 1e-10) -> Floats:
    """R with R R' = the inverse of the matrix, after its eigenvalues are made positive."""
    scale = np.sqrt(np.maximum(abs(np.diag(matrix)), 1e-300))
    eigenvalues, vectors = np.linalg.eigh(matrix / np.outer(scale, scale))
    return vectors / np.sqrt(np.maximum(abs(eigenvalues), floor)) / scale[:, None]


def climb(objective: Objective, z: Floats, tolerance: float) -> Floats:
    """BFGS from a point where the objective is finite."""

    def negative(z: Floats) -> tuple[float, Floats]:
        value, gradient = objective(z)
        if not (np.isfinite(value) and np.isfinite(gradient).all()):
            return 1e300, np.zeros(z.size)
        return -value, -gradient

    with np.errstate(all="ignore"):
        return minimize(negative, z, jac=True, method="BFGS", options={"gtol": tolerance}).x


def polish(objective: Objective, z: Floats) -> tuple[Floats, float]:
    """Newton steps to full precision. Also gives the gain that one more step would promise."""
    value, gradient = objective(z)
    promised = np.inf
    for _ in range(_MAX_NEWTON_STEPS):
        hessian = curvature(objective, z)
        if not np.isfinite(hessian).all():
            break
        root = inverse_root(hessian)
        step = root @ (root.T @ gradient)
        promised = float(gradient @ step)
        if promised < 1e-12:
            break
        step /= max(1.0, float(np.max(abs(step) / (1 + abs(z)))))
        for _ in range(30):
            trial, trial_gradient = objective(z + step)
            if trial >= value - 1e-13 * abs(value) and np.isfinite(trial_gradient).all():
                break
            step /= 2
        else:
            break
        z, value, gradient = z + step, trial, trial_gradient
    return z, promised
