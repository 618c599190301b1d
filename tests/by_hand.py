"""Scores, curvatures and sandwiches by finite differences, for the machine's panels."""

import numpy as np
import reference
from machines import machine_log_probs


def derivatives(function, x, step=1e-4):
    shifts = step * np.eye(len(x))
    return np.array([function(x + h) - function(x - h) for h in shifts]) / (2 * step)


def curvature(function, x):
    return -derivatives(lambda y: derivatives(lambda z: function(z).sum(), y, 3e-4), x, 3e-4)


def roots(covariance):
    return np.sqrt(np.diag(covariance))


def sandwich(bread, meat):
    inverse = np.linalg.inv(bread)
    return roots(inverse @ meat @ inverse.T)


def rows_of(data):
    """Wear, action, and for each row that follows another, the wear that it started from."""
    wear, renew = data["wear"].to_numpy(), (data["action"] == "renew").to_numpy().astype(int)
    follows = data["unit"].diff().eq(0).to_numpy()
    return wear, renew, follows, np.roll(wear * (1 - renew), 1)


def machine_terms(data):
    """Each row's log-likelihood of its choice and of its move, in (slope, cost, p0, p1)."""
    wear, renew, follows, before = rows_of(data)

    def choices(x):
        return machine_log_probs(x[0], x[1], [*x[2:], 1 - x[2:].sum()])[wear, renew]

    def moves(x):
        matrix = reference.bus_transition([*x[2:], 1 - x[2:].sum()], 8)[0]
        return np.log(np.where(follows, matrix[before, wear], 1))

    return choices, moves


def vector(found):
    return np.array([found["slope"], found["cost"], *found["p"][:2]])


def by_unit(data, function):
    return lambda x: np.bincount(data["unit"], function(x))
