"""Giving latent classes the labels that a posterior gives them."""

from __future__ import annotations

import warnings
from collections.abc import Mapping

import numpy as np

from bayesddc._estimation.log_likelihood import Likelihood, Values
from bayesddc._kernels.jit import Ints
from bayesddc._statement.parameters import Parameter
from bayesddc._support.errors import FitWarning


def relabelled(
    parameters: Mapping[str, Parameter], values: Values, dim: str, order: Ints
) -> Values:
    """The free parameters with the classes of `dim` in another order.

    An axis named later_`dim` holds contrasts with the first class, which change with it.
    """
    found = dict(values)
    for name, parameter in parameters.items():
        for axis, own in enumerate(() if parameter.is_fixed else parameter.coords):
            value = found[name]
            if own == dim:
                found[name] = value.take(order, axis)
            elif own == f"later_{dim}" and value.shape[axis] == order.size - 1:
                levels = np.insert(value, 0, 0.0, axis)
                found[name] = levels.take(order[1:], axis) - levels.take(order[:1], axis)
    return found


def in_order(parameters: Mapping[str, Parameter], values: Values, likelihood: Likelihood) -> Values:
    """Classes relabelled so that ordered parameters rise, if that changes no likelihood."""
    for name, parameter in parameters.items():
        if not parameter.ordered or parameter.is_fixed or not parameter.coords:
            continue
        if (np.diff(values[name]) >= 0).all():
            continue
        dim = list(parameter.coords)[-1]
        order = np.argsort(values[name].reshape(-1, parameter.shape[-1])[0])
        other = relabelled(parameters, values, dim, order)
        rises = (np.diff(other[name]) >= 0).all()
        if rises and np.allclose(likelihood.logs(other), likelihood.logs(values), 1e-9, 1e-6):
            values = other
            continue
        message = (
            f"{name} is ordered, but its maximum likelihood estimates do not rise, and the data or "
            f"a fixed parameter tells the levels of {dim} apart. They are reported as found, while "
            "fit() imposes the order. Drop ordered=True unless you mean it as a restriction."
        )
        warnings.warn(message, FitWarning, stacklevel=4)
    return values
