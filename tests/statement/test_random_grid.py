"""Expectations on a random grid."""

import numpy as np

import bayesddc as ddc
from bayesddc._compile.graphs import interpret


def test_a_random_grid_integrates_a_var():
    law = ddc.Autoregression([0.1, 0], [[0.8, 0.1], [0, 0.7]], [0.3, 0.2], [0.5])
    start, slope = np.array([[0.3, -0.2]]), np.array([0.5, 0.4])
    mean, root = [0.1 + 0.24 - 0.02, -0.14], np.array([[0.3, 0], [0.15, 0.2]])
    errors = []
    for size in (16, 4096):
        grid = ddc.RandomGrid([0, 0], [[0.3, 0.1], [0.1, 0.2]], size)
        weights = interpret([], [grid.weights(law, start)])()[0][0]
        np.testing.assert_allclose(weights @ grid.points, mean)
        np.testing.assert_allclose(
            (grid.points - mean).T * weights @ (grid.points - mean), root @ root.T
        )
        exact = np.exp(slope @ mean + np.sum((slope @ root) ** 2) / 2)
        errors.append(abs(weights @ np.exp(grid.points @ slope) / exact - 1))
    assert errors[1] < errors[0] < 0.01
