"""What is asked of a PyMC model beyond its documented methods."""

from __future__ import annotations

from typing import TYPE_CHECKING

import numpy as np
import pytensor
from pytensor.tensor import TensorVariable

from bayesddc._compile.graphs import interpret, plain_mode, without_c
from bayesddc._compile.routes import Shortcut, cause_of, require, versions
from bayesddc._kernels.jit import Floats
from bayesddc._support.errors import ModelError

if TYPE_CHECKING:
    import pymc as pm
    from pymc.logprob.transforms import Transform


def _by_expression(model: pm.Model) -> list[Floats]:
    from pymc.initial_point import make_initial_point_expression  # noqa: PLC0415

    points = make_initial_point_expression(
        free_rvs=model.free_RVs,
        rvs_to_transforms=model.rvs_to_transforms,
        initval_strategies={},
        return_transformed=True,
    )
    return interpret([], points)()


def _by_method(model: pm.Model) -> list[Floats]:
    with without_c(), pytensor.config.change_flags(mode=plain_mode()):
        point = model.initial_point(random_seed=0)
    return [point[model.rvs_to_values[rv].name] for rv in model.free_RVs]


def _self_test() -> None:
    import pymc as pm  # noqa: PLC0415

    with pm.Model(model=None) as model:
        pm.HalfNormal("x", 3.0)
    require(np.allclose(_by_expression(model), np.log(3.0)), "a prior's centre is wrong")


CENTRE = Shortcut("find the priors' centre", ("pymc",), _self_test)


def unconstrained_centre(model: pm.Model) -> list[Floats]:
    """A typical value of each free variable, on the sampler's scale."""
    return CENTRE.take(lambda: _by_expression(model), lambda: _by_method(model))


def settle(
    model: pm.Model, rv: TensorVariable, shape: tuple[int, ...], transform: Transform | None
) -> None:
    """Give a variable a known shape, and a transform if it has none.

    PyMC has no public way to do so once the variable exists, so a failure here is an error.
    """
    own = model.rvs_to_transforms[rv]
    if None not in rv.type.shape and (own or not transform):
        return
    try:
        rv.type = rv.type.clone(shape=shape)
        del model.values_to_rvs[model.rvs_to_values[rv]]
        model.create_value_var(rv, default_transform=None, transform=own or transform)
        value = model.rvs_to_values[rv]
        require(model.values_to_rvs[value] is rv, "the new value variable is not registered")
        require(model.rvs_to_transforms[rv] is (own or transform), "the transform is not taken")
    except Exception as error:
        raise ModelError(
            f"The prior of {rv.name} cannot be given its shape and transform with "
            f"{versions(['pymc'])} ({cause_of(error)}). Upgrade bayesddc, or use an earlier PyMC."
        ) from error
