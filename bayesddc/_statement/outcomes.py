"""Observed outcomes, such as a wage or a repair bill, whose law depends on state and action."""

# PyMC is imported on use, to keep `bayesddc check` quick.
# ruff: noqa: PLC0415

from __future__ import annotations

from collections.abc import Callable, Mapping
from typing import TypeVar

from pytensor.tensor import TensorVariable

from bayesddc._statement.definition import Aggregate, Definition
from bayesddc._statement.hook_types import States
from bayesddc._statement.space import RESERVED
from bayesddc._statement.statement import Statement
from bayesddc._support.errors import ModelError, Named, unknown

Method = TypeVar("Method", bound=Callable[..., object])
_MARK = "is_bayesddc_outcome"


def outcome(method: Method) -> Method:
    """Mark a model's method `(self, p, s)` as the law of the data's column of the same name.

    It returns a PyMC distribution's ``dist``, elementwise in the states, or a dict of them for the
    actions after which the outcome exists. Given those, the outcome is independent of all else.
    """
    setattr(method, _MARK, True)
    return method


def outcome_names(model: Definition) -> list[str]:
    """A method that overrides an outcome is one too, unless it is None."""
    kinds = reversed(type(model).__mro__)
    marked = [n for kind in kinds for n, x in vars(kind).items() if getattr(x, _MARK, None) is True]
    names = [name for name in dict.fromkeys(marked) if getattr(model, name) is not None]
    if names and isinstance(model, Aggregate):
        raise ModelError(f"{names[0]} is an outcome by row, which is for panels. Use outcomes().")
    return names


def outcome_laws(statement: Statement, name: str, states: States) -> dict[int, TensorVariable]:
    """The outcome's distribution at some states, by the position of each action that has one."""
    from pymc.logprob.abstract import MeasurableOp

    space = statement.space
    if name in (*space.names, *RESERVED):
        raise ModelError(f"The outcome {name} has the name of a state or a column. Rename it.")
    with statement.in_hook():
        method = getattr(statement.spec.model, name)
        given = method(statement.variables, Named("state variable", states))
    by_action = given if isinstance(given, Mapping) else dict.fromkeys(space.actions, given)
    laws: dict[int, TensorVariable] = {}
    for label, law in by_action.items():
        own = [
            a for a, kind in enumerate(space.kind) if label in (space.actions[a], space.kinds[kind])
        ]
        if not own:
            raise ModelError(f"In {name}(): {unknown('action', label, space.actions)}")
        op = law.owner.op if isinstance(law, TensorVariable) and law.owner else None
        if not isinstance(op, MeasurableOp) or law.ndim > 1 or getattr(op, "ndim_supp", 0):
            raise ModelError(
                f"{name}() must give a distribution of one number for each state, such as "
                f"pm.Normal.dist(mean, sd), or a dict of them by action, not {law!r}."
            )
        laws |= dict.fromkeys(own, law)
    return laws
