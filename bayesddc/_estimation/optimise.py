"""Finding a maximum, and the curvature there, from a function and its gradient."""

from __future__ import annotations

import contextlib
from collections.abc import Callable, Iterable

import numpy as np
from numpy.typing import NDArray

from bayesddc._kernels.jit import Floats
from bayesddc._support.errors import EstimationError

Objective = Callable[[Floats], tuple[float, Floats]]
Check = Callable[[Floats], None]

_MAX_NEWTON_STEPS, _MAX_BFGS_STEPS = 60, 2000
_MAX_STEP, _PATIENCE = 0.5, 8
_SCATTERED = 8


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


def _evaluated(objective: Objective, z: Floats) -> tuple[float, Floats]:
    value, gradient = objective(z)
    return (value if np.isfinite(gradient).all() else -np.inf), gradient


def climb(
    objective: Objective,
    z: Floats,
    tolerance: float,
    whitened: bool = False,
    check: Check | None = None,
) -> Floats:
    """BFGS from a point where the objective is finite, until a step promises under `tolerance`.

    Steps are short. A long one can reach values at which a solve takes minutes to fail, or strand a
    probability where its logit is flat. Unless z is `whitened`, the curvature is measured afresh
    from time to time, since it changes greatly between a prior's centre and the mode. `check`
    sees each point that is reached, and may raise.
    """
    value, gradient = objective(z)
    inverse, age, reach = np.eye(z.size), 0, np.inf if whitened else _MAX_STEP
    history = [value]
    with np.errstate(all="ignore"):
        for _ in range(_MAX_BFGS_STEPS):
            if check:
                check(z)
            if not age and not whitened:
                rows = [(gradient - objective(z + h)[1]) / 1e-5 for h in 1e-5 * np.eye(z.size)]
                hessian = np.nan_to_num(np.add(rows, np.transpose(rows)) / 2, posinf=0, neginf=0)
                root = inverse_root(hessian + 1e-9 * np.eye(z.size))
                inverse = root @ root.T
            step = inverse @ gradient
            settled = not gradient @ step > tolerance
            step /= max(1, (abs(step) / (1 + abs(z) / 2)).max() / reach)
            for _ in range(0 if settled else 25):
                trial, trial_gradient = _evaluated(objective, z + step)
                if trial >= value + 1e-4 * gradient @ step:
                    break
                step /= 3
            else:
                if not age or whitened:
                    break
                age = 0
                continue
            history.append(trial)
            if len(history) > _PATIENCE and trial - history[-_PATIENCE] < tolerance:
                break  # at a kink
            change = gradient - trial_gradient
            if step @ change > 0:
                turn = np.eye(z.size) - np.outer(step, change) / (step @ change)
                inverse = turn @ inverse @ turn.T + np.outer(step, step) / (step @ change)
            z, value, gradient, age = z + step, trial, trial_gradient, (age + 1) % (20 + z.size)
    return z


def climb_part(
    objective: Objective, z: Floats, moving: NDArray[np.bool_], check: Check | None
) -> Floats:
    """A rough climb in the coordinates that the mask `moving` marks."""

    def whole(own: Floats) -> Floats:
        point = z.copy()
        point[moving] = own
        return point

    def part(own: Floats) -> tuple[float, Floats]:
        value, gradient = objective(whole(own))
        return value, gradient[moving]

    if not moving.any():
        return z
    return whole(climb(part, z[moving], 1e-2, check=check and (lambda own: check(whole(own)))))


def approach(
    first: Objective,
    whole: Objective,
    z: Floats,
    informed: NDArray[np.bool_],
    check: Check | None = None,
) -> Floats:
    """A start for `whole`: climb `first` in the `informed` coordinates, then `whole` in the rest.

    Far from the mode, the choices would otherwise drag the transitions to absurd values.
    """
    return climb_part(whole, climb_part(first, z, informed, None), ~informed, check)


def scattered(centre: Floats, limit: Floats | float = np.inf) -> Floats:
    """Further starts, the same in every run. Their sd is half of `limit` at most.

    Latent classes give false modes. On the processor example about two in three of these starts
    reach the true one, where the centre of the priors often does not.
    """
    sd = np.minimum(1 + abs(centre) / 2, limit) / 2
    return centre + sd * np.random.default_rng(0).normal(size=(_SCATTERED, centre.size))


def highest(
    objective: Objective, climbed: Callable[[Floats], Floats], z: Floats, starts: Iterable[Floats]
) -> Floats:
    """z, or a clearly higher point climbed from a start. A climb that a check stops is skipped."""
    height = objective(z)[0]
    for start in starts:
        if np.isfinite(_evaluated(objective, start)[0]):
            with contextlib.suppress(EstimationError):
                trial = climbed(start)
                if (reached := objective(trial)[0]) > height + 0.1:
                    z, height = trial, reached
    return z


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
        before, promised = promised, float(gradient @ step)
        if promised < 1e-12 or before / 1.5 < promised < 1e-8:  # done, or held up by rounding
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
