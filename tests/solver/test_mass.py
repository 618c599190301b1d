"""The Op that moves a population from period to period."""

import numpy as np
import pytensor.tensor as pt
import reference

import bayesddc as ddc
from bayesddc._compile.graphs import interpret


def test_move_mass_has_the_right_gradient():
    rng = np.random.default_rng(0)
    values = [rng.random((2, 4)), *rng.random((3, 5, 2, 4))]
    inputs, weights = [pt.tensor(shape=x.shape) for x in values], rng.normal(size=(6, 2, 4))
    total = (ddc.move_mass(*inputs) * weights).sum()
    function = interpret(inputs, [total, *pt.grad(total, inputs)])
    for i, gradient in enumerate(function(*values)[1:]):
        slope = reference.finite_difference(
            lambda x, i=i: function(*values[:i], x, *values[i + 1 :])[0], values[i]
        )
        np.testing.assert_allclose(gradient, slope, atol=1e-8)
