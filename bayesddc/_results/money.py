"""Currency: its scale against payoffs, and amounts that are paid for actions."""

from __future__ import annotations

from collections.abc import Callable, Mapping
from numbers import Real
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from bayesddc._kernels.jit import Floats
from bayesddc._results.scenario import Amounts
from bayesddc._statement.space import Space
from bayesddc._statement.spec import Spec
from bayesddc._support.errors import ModelError, Named, unknown

Money = float | Callable[[Mapping[str, Any]], ArrayLike]
"""The currency that one unit of payoff is worth, or a function from a draw to it."""

NO_SCALE = (
    "a subsidy or a tax is in currency, and this model does not say what a unit of payoff is "
    "worth. Give money: a number, or a function of a draw. If the amounts are in the payoffs' own "
    "units, that number is 1."
)


def scales(spec: Spec, money: Money | None, values: Mapping[str, Floats]) -> Floats | None:
    """Each class's currency for one unit of payoff at a draw, if the user or the model says."""
    by_class = spec.by_class(values)
    draw = {**values, **by_class[0]}
    draw |= {name: np.array([own[name] for own in by_class]) for name in spec.model.varying}
    source = spec.model.currency_per_payoff if money is None else money
    if callable(source):
        scale = source(Named("parameter", {name: np.array(x)[()] for name, x in draw.items()}))
    elif isinstance(source, Real) and not isinstance(source, bool):
        scale = source
    else:
        raise ModelError(f"money must be a number or a function of a draw, not {money!r}.")
    if scale is None and money is None:
        return None
    found, n = np.asarray(scale), spec.classes.n
    is_numbers = found.dtype.kind in "iuf" and found.shape in ((), (n,))
    if not is_numbers or not ((found > 0) & (found < np.inf)).all():
        each = f", or one for each {spec.classes.dim}" if n > 1 else ""
        raise ModelError(
            f"money must be a positive number{each}, in every draw, but is {scale!r}. It is the "
            "currency that one unit of payoff is worth. If it divides by a parameter, give that "
            "one a prior that keeps its sign."
        )
    return np.broadcast_to(found * 1.0, n)


def actions_named(space: Space, name: str) -> list[str]:
    """The actions of a kind, or the one of that name."""
    if name in space.kinds:
        kind = space.kinds.index(name)
        return [action for action, k in zip(space.actions, space.kind, strict=True) if k == kind]
    if name not in space.actions:
        raise ModelError(unknown("action", name, dict.fromkeys([*space.kinds, *space.actions])))
    return [name]


def _on_grid(space: Space, name: str, amount: object) -> Floats:
    if callable(amount):
        try:
            amount = amount(Named("state variable", space.stated_values))
        except ValueError as error:
            if "truth value" not in str(error):
                raise
            raise ModelError(
                f"the amount for {name!r} gets arrays of states, so it cannot use `if` or `and`. "
                "Write np.where(s['age'] >= 10, 1000, 0), and join conditions with & or |."
            ) from None
    array, n_axes = np.asarray(amount), len(space.stated_names)
    fits = array.ndim == 0 or (
        array.ndim == n_axes
        and all(n in (1, size) for n, size in zip(array.shape, space.stated_shape, strict=True))
    )
    if array.dtype.kind not in "biuf" or not fits or not np.isfinite(array).all():
        raise ModelError(
            f"the amount for {name!r} must be a finite number, or a function of the states such as "
            "lambda s: 1000 * (s['age'] >= 10)."
        )
    return (array.transpose(space.order(space.stated_names)) if array.ndim else array) * 1.0


def by_action(space: Space, paid: Amounts, charged: Amounts | None = None) -> dict[str, Floats]:
    """Net amounts that broadcast to the states. Those for a kind and for its action add up."""
    found: dict[str, Floats] = {}
    for sign, amounts in [(1, paid), (-1, charged or {})]:
        for name, amount in amounts.items():
            actions, array = actions_named(space, name), sign * _on_grid(space, name, amount)
            found |= {action: found.get(action, 0.0) + array for action in actions}
    return found
