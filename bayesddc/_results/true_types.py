"""True values under the labels that a posterior gives to latent types."""

from __future__ import annotations

from collections.abc import Mapping

import numpy as np

from bayesddc._kernels.jit import Floats, Ints
from bayesddc._statement.parameters import checked
from bayesddc._statement.spec import Spec

Values = Mapping[str, Floats]


def _fixed(spec: Spec) -> dict[str, Floats]:
    return {name: checked(name, p, p.prior) for name, p in spec.parameters.items() if p.is_fixed}


def _permuted(spec: Spec, values: Values, order: Ints) -> dict[str, Floats]:
    """The same population, with type order[k] called k."""
    moved = dict(values)
    for name in {*spec.model.varying, "type_share"} & values.keys():
        moved[name] = values[name][order]
    if spec.model.type_covariates and "type_effect" in values:
        later = values["type_effect"]
        effects = np.vstack([np.zeros_like(later[:1]), later])[order]
        moved["type_effect"] = effects[1:] - effects[0]  # they are measured against type 0
    return moved


def descending(fitted: Spec, truth: Values) -> list[str]:
    """The parameters whose true values fall somewhere, though every draw of them rises."""
    return [
        name
        for name, parameter in fitted.parameters.items()
        if parameter.ordered and not parameter.is_fixed and name in truth
        if np.ndim(truth[name]) and (np.diff(truth[name]) < 0).any()
    ]


def as_fitted(spec: Spec, fitted: Spec, truth: Values) -> Values:
    """The truth of `model`, with its types in the order in which `fitted` reports them.

    It is returned as it is unless the labels are exchangeable, which a fixed share can prevent.
    """
    keys = [name for name in descending(fitted, truth) if name in fitted.model.varying]
    if (
        not keys
        or not 1 < spec.model.n_types == fitted.model.n_types
        or keys[0] not in spec.model.varying
    ):
        return truth
    order = np.argsort(truth[keys[0]], kind="stable")
    true = _permuted(spec, {**_fixed(spec), **truth}, order)
    held = _fixed(fitted)
    for name, moved in _permuted(fitted, held, order).items():
        if not any(_agree(held[name], value) for value in (moved, true.get(name))):
            return truth
    return {name: true[name] for name in truth}


def _agree(first: Floats, second: Floats | None) -> bool:
    return second is not None and first.shape == second.shape and np.allclose(first, second, atol=0)
