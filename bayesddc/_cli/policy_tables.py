"""A run file's [scenarios] and [policies] tables, read against a model."""

from __future__ import annotations

import re
from collections.abc import Collection
from numbers import Real
from typing import Any

from bayesddc._cli.config import Config
from bayesddc._results.changes import in_scenario
from bayesddc._results.fleet import STARTS
from bayesddc._results.market_timeline import for_market
from bayesddc._results.money import NO_SCALE, Money, scales
from bayesddc._results.regimes import plans
from bayesddc._results.scenario import Scenario
from bayesddc._statement.definition import Aggregate
from bayesddc._statement.prior_model import central_values
from bayesddc._statement.spec import Spec
from bayesddc._support.errors import ModelError, require_count, unknown

PHASE_KEYS = ("changes", "periods", "subsidy", "tax", "without", "outlay")
FIRST_KEYS = (*PHASE_KEYS, "start", "announced", "then")


def _change(key: str, given: object) -> object:
    if not isinstance(given, dict):
        return given
    if given.keys() - {"times", "plus"} or not all(isinstance(x, Real) for x in given.values()):
        raise ModelError(f"{key} must be a value, {{times = NUMBER}} or {{plus = NUMBER}}.")
    return lambda old: old * given.get("times", 1) + given.get("plus", 0)


def _arguments(table: object, keys: Collection[str], names: Collection[str]) -> dict[str, Any]:
    """A name of the model's own is a change, unless the changes have a table to themselves."""
    if not isinstance(table, dict):
        raise ModelError("each phase must be a table, under [[scenarios.NAME.then]].")
    is_apart = "changes" in table and "changes" not in names
    arguments = {k: x for k, x in table.items() if k in keys and (is_apart or k not in names)}
    changes = {key: x for key, x in table.items() if key not in arguments}
    for key in changes:
        if key not in names:
            raise ModelError(unknown("parameter or state", key, [*names, *keys]))
    if not isinstance(apart := arguments.get("changes", {}), dict):
        raise ModelError("changes must be a table, such as {RC = {times = 0.75}}.")
    return arguments | {"changes": {k: _change(k, x) for k, x in (changes | apart).items()}}


def scenarios_in(config: Config, spec: Spec) -> dict[str, Scenario]:
    if not config.scenarios:
        return {}
    blocks = [block.name for block in spec.statement.blocks]
    names, found = dict.fromkeys([*spec.plain.parameters, *spec.parameters, *blocks]), {}
    for name, table in config.scenarios.items():
        with in_scenario(name):
            arguments = _arguments(table, FIRST_KEYS, names)
            later = arguments.pop("then", [])
            found[name] = Scenario(**arguments)
            for phase in later if isinstance(later, list) else [later]:
                found[name] = found[name].then(**_arguments(phase, PHASE_KEYS, names))
    return found


def _money(given: object, spec: Spec) -> Money:
    """A number, or text such as 4343/RC."""
    number, _, name = (part.strip() for part in str(given).partition("/"))
    if not re.fullmatch(r"(\d+\.?\d*|\.\d+)([eE][-+]?\d+)?", number) or not float(number):
        raise ModelError(
            f"money must be a positive number, or one over a parameter such as '4343/RC', not "
            f"{given!r}."
        )
    if "/" not in str(given):
        return float(number)
    if name not in spec.plain.parameters:
        raise ModelError(f"In money: {unknown('parameter', name, spec.plain.parameters)}")
    return lambda p: float(number) / p[name]


def policy_options(config: Config, spec: Spec) -> dict[str, Any]:
    """The options of `compare_policies`."""
    options = dict(config.policies)
    refused = {"horizon", "start", "by"} if isinstance(spec.model, Aggregate) else set()
    for key in options.keys() & refused:
        raise ModelError(f"{key} is for panels: a market's whole history is run again. Drop it.")
    for key in options.keys() & {"horizon", "draws"}:
        require_count(key, options[key])
    if options.get("start", "last") not in STARTS:
        raise ModelError(unknown("start", options["start"], STARTS))
    return options | ({"money": _money(options["money"], spec)} if "money" in options else {})


def checked_policies(config: Config, spec: Spec) -> dict[str, Any]:
    """The arguments that a report takes for the run's scenarios, checked without a fit."""
    scenarios, options = scenarios_in(config, spec), policy_options(config, spec)
    if not scenarios:
        if options:
            raise ModelError("[policies] is for scenarios. Add some, or drop it.")
        return {}
    if isinstance(spec.model, Aggregate):
        for_market(spec, scenarios)
    for plan in plans(spec, scenarios):
        is_paid = any(phase.subsidy or phase.tax for phase in plan.scenario.phases)
        lacks_money = is_paid and "money" not in options
        if lacks_money and scales(spec, None, central_values(spec.parameters)) is None:
            raise ModelError(f"In scenario {plan.name!r}: {NO_SCALE} It goes in [policies].")
    return {"scenarios": scenarios, **options}
