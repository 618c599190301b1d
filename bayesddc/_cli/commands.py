"""What each command does. Its docstring is its line in --help."""

# Each command imports what it needs as late as it can, so that --help and mistakes come at once.
# ruff: noqa: PLC0415

from __future__ import annotations

import json
import math
import sys
from argparse import Namespace
from pathlib import Path
from typing import TYPE_CHECKING

from bayesddc._api import registry
from bayesddc._support.errors import DataError, ModelError
from bayesddc._support.files import require_free
from bayesddc._support.progress import showing_progress

if TYPE_CHECKING:
    import pandas as pd

    from bayesddc._api.fit import Fit
    from bayesddc._api.model import Model
    from bayesddc._cli.config import Config

_DIGITS = "{:.5g}".format


def models(options: Namespace) -> None:
    """List the installed models."""
    for name, entry in registry.registered().items():
        print(f"{name:<14}{entry.attr}")


def _inputs(options: Namespace) -> tuple[Config, Model, pd.DataFrame]:
    """The run's configuration, model and data."""
    registry.require_model(options.model)
    from bayesddc._cli.config import config_from

    config = config_from(options)
    from bayesddc._cli.options import model_and_data

    return config, *model_and_data(options, config)


def fit(options: Namespace) -> None:
    """Sample the posterior, and write fit.nc, summary.csv and report.html."""
    paths = saved, table, page = [options.out / n for n in ("fit.nc", "summary.csv", "report.html")]
    for path in paths:
        require_free(path, options.overwrite)
    config, model, data = _inputs(options)
    from bayesddc._likelihood.observe import observe
    from bayesddc._report.export import export
    from bayesddc._results.scenarios import check_scenarios
    from bayesddc._statement.spec import spec_of

    # Mistakes should show now, and not after an hour of sampling.
    settled, sampled = observe(spec_of(model), data).spec, options.out / "sampled.nc"
    if config.scenarios:
        check_scenarios(settled, config.scenarios)
    if config.reweight:
        observe(settled.replace(**{k: v for k, v in config.reweight.items() if k != "draws"}), data)
        require_free(sampled, options.overwrite)
    options.out.mkdir(parents=True, exist_ok=True)
    seed, bar = config.sampler.pop("seed", None), sys.stderr.isatty()
    with showing_progress():
        result = model.fit(data, random_seed=seed, progressbar=bar, **config.sampler, **config.rows)
    if config.reweight and not result.info["interrupted"]:
        result.save(sampled, overwrite=options.overwrite)
        print(f"Wrote {sampled}", file=sys.stderr)
        result = result.reweight(**config.reweight)
        print(f"k-hat is {result.info['reweighting']['k_hat']:.2f}; below 0.7 is reliable.")
    result.save(saved, overwrite=options.overwrite)
    if result.info["interrupted"]:
        print(f"Wrote the draws so far to {saved}", file=sys.stderr)
        raise KeyboardInterrupt
    summary = result.summary()
    export(summary, table, overwrite=options.overwrite)
    print(summary.to_string(float_format=_DIGITS, max_rows=40))
    _write_report(result, page, config, options)
    print(f"\nWrote {saved}, {table} and {page}")


def _write_report(result: Fit, page: Path, config: Config, options: Namespace) -> None:
    tables = page.with_name("tables") if options.tables else None
    result.report(page, scenarios=config.scenarios, tables=tables, overwrite=options.overwrite)


def _json_ready(value: object) -> object:
    """JSON has no NaN, so a missing standard error is null."""
    value = value.tolist() if hasattr(value, "tolist") else value
    if isinstance(value, dict):
        return {key: _json_ready(item) for key, item in value.items()}
    if isinstance(value, list):
        return [_json_ready(item) for item in value]
    return None if isinstance(value, float) and not math.isfinite(value) else value


def mle(options: Namespace) -> None:
    """Estimate by maximum likelihood."""
    config, model, data = _inputs(options)
    transitions = config.sampler.get("transitions")
    estimate = model.mle(data, transitions=transitions, **config.mle, **config.rows)
    if options.json:
        names = ("params", "se", "choice_loglik", "transition_loglik", "errors")
        print(json.dumps(_json_ready({name: getattr(estimate, name) for name in names}), indent=2))
        return
    print(estimate.summary().to_string(float_format="{:.6g}".format))
    print(f"\nchoice log-likelihood      {estimate.choice_loglik:.3f}")
    print(f"transition log-likelihood  {estimate.transition_loglik:.3f}")
    print(f"standard errors            {estimate.errors}")


def check(options: Namespace) -> None:
    """Show how the data is read, without compiling anything."""
    if not options.data:
        raise DataError("Name the data to check.")
    config, model, data = _inputs(options)
    lines = model.check(data, **config.rows)
    for name, line in lines.items():
        print(f"{name:<{max(map(len, lines.index)) + 2}}{line}")


def simulate(options: Namespace) -> None:
    """Write data simulated at the example's parameter values, or at those given with --set."""
    registry.require_model(options.model)
    require_free(options.out, options.overwrite)
    if options.out.suffix.lower() != ".csv":
        raise DataError(f"The output is CSV, so its name must end in .csv: {options.out}")

    from bayesddc._cli.config import config_from
    from bayesddc._cli.options import configure
    from bayesddc._report.export import export
    from bayesddc._statement.priors import Prior
    from bayesddc._statement.spec import spec_of

    config = config_from(options)
    seed = config.sampler.get("seed")
    example = registry.model_class(options.model).example(random_seed=seed)
    changes, data = config.settings, example.data
    for name, value in changes.items():
        if isinstance(value, Prior):
            raise ModelError(f"To simulate, give {name} a value and not a prior.")
    sizes = {"n_units": options.units, "n_periods": options.periods}
    sizes = {name: size for name, size in sizes.items() if size is not None}
    if changes or sizes:
        model = configure(example.model, changes)
        truth = {
            k: v
            for k, v in example.truth.items()
            if k in spec_of(model).parameters and k not in changes
        }
        data = model.simulate(truth, random_seed=seed, **sizes)
    export(data.reset_index(drop=True), options.out, overwrite=options.overwrite)
    print(f"Wrote {len(data):,} simulated rows to {options.out}")


def report(options: Namespace) -> None:
    """Write the HTML report of a saved fit."""
    page = options.out or options.fit.with_name("report.html")
    require_free(page, options.overwrite)

    from bayesddc._api.saving.storage import load
    from bayesddc._cli.config import config_from

    model = registry.model_class(options.model) if options.model else None
    _write_report(load(options.fit, model=model), page, config_from(options), options)
    print(f"Wrote {page}")


def download(options: Namespace) -> None:
    """Fetch a public data set. No other command uses the network."""
    mirror = {"source": options.source} if options.source else {}
    registry.find(options.dataset, "dataset")(options.folder, **mirror)
    print(f"The {options.dataset} files are in {options.folder}")
