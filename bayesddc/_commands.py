"""What each command does. Its docstring is its line in --help."""

from __future__ import annotations

import json
import math
import sys
from argparse import Namespace
from typing import Any

from bayesddc import _registry
from bayesddc._errors import DataError, ModelError
from bayesddc._files import require_free, writing

_DIGITS = "{:.5g}".format


def models(options: Namespace) -> None:
    """List the installed models."""
    for name, entry in _registry.registered().items():
        print(f"{name:<14}{entry.attr}")


def fit(options: Namespace) -> None:
    """Sample the posterior, and write fit.nc, summary.csv and report.html."""
    _registry.require(options.model)
    paths = saved, table, page = [options.out / n for n in ("fit.nc", "summary.csv", "report.html")]
    for path in paths:
        require_free(path, options.overwrite)

    from bayesddc._options import model_and_data

    model, data = model_and_data(options)
    model.check(data)
    options.out.mkdir(parents=True, exist_ok=True)
    print("Compiling, which takes a minute or so the first time, and sampling.", file=sys.stderr)
    names = ("draws", "tune", "chains", "cores", "target_accept", "transitions")
    settings = {name: value for name in names if (value := getattr(options, name)) is not None}
    result = model.fit(data, random_seed=options.seed, progressbar=sys.stderr.isatty(), **settings)
    result.save(saved, overwrite=options.overwrite)
    summary = result.summary()
    with writing(table, options.overwrite) as temporary:
        summary.to_csv(temporary)
    print(summary.to_string(float_format=_DIGITS, max_rows=40))
    result.report(page, overwrite=options.overwrite)
    print(f"\nWrote {saved}, {table} and {page}")


def _json_ready(value: Any) -> Any:
    """JSON has no NaN, so a missing standard error is null."""
    value = value.tolist() if hasattr(value, "tolist") else value
    if isinstance(value, dict):
        return {key: _json_ready(item) for key, item in value.items()}
    if isinstance(value, list):
        return [_json_ready(item) for item in value]
    return value if math.isfinite(value) else None


def mle(options: Namespace) -> None:
    """Estimate by maximum likelihood."""
    _registry.require(options.model)

    from bayesddc._options import model_and_data

    model, data = model_and_data(options)
    estimate = model.mle(data, transitions=options.transitions)
    if options.json:
        names = ("params", "se", "choice_loglik", "transition_loglik")
        print(json.dumps(_json_ready({name: getattr(estimate, name) for name in names}), indent=2))
        return
    print(estimate.summary().to_string(float_format="{:.6g}".format))
    print(f"\nchoice log-likelihood      {estimate.choice_loglik:.3f}")
    print(f"transition log-likelihood  {estimate.transition_loglik:.3f}")


def check(options: Namespace) -> None:
    """Show how the data is read, without compiling anything."""
    _registry.require(options.model)
    if not options.data:
        raise DataError("Name the data to check.")

    from bayesddc._options import model_and_data

    model, data = model_and_data(options)
    lines = model.check(data)
    for name, line in lines.items():
        print(f"{name:<{max(map(len, lines.index)) + 2}}{line}")


def simulate(options: Namespace) -> None:
    """Write data simulated at the example's parameter values, or at those given with --set."""
    _registry.require(options.model)
    require_free(options.out, options.overwrite)
    if options.out.suffix.lower() != ".csv":
        raise DataError(f"The output is CSV, so its name must end in .csv: {options.out}")

    from bayesddc._options import changes_from, configure
    from bayesddc._priors import Prior

    example = _registry.find(options.model).example(random_seed=options.seed)
    changes, data = changes_from(options), example.data
    for name, value in changes.items():
        if isinstance(value, Prior):
            raise ModelError(f"To simulate, give {name} a value and not a prior.")
    sizes = {"n_units": options.units, "n_periods": options.periods}
    sizes = {name: size for name, size in sizes.items() if size is not None}
    if changes or sizes:
        model = configure(example.model, changes)
        truth = {
            k: v for k, v in example.truth.items() if k in model._parameters and k not in changes
        }
        data = model.simulate(truth, random_seed=options.seed, **sizes)
    with writing(options.out, options.overwrite) as temporary:
        data.to_csv(temporary, index=False)
    print(f"Wrote {len(data):,} simulated rows to {options.out}")


def report(options: Namespace) -> None:
    """Write the HTML report of a saved fit."""
    page = options.out or options.fit.with_name("report.html")
    require_free(page, options.overwrite)

    from bayesddc._storage import load

    print(f"Wrote {load(options.fit).report(page, overwrite=options.overwrite)}")


def download(options: Namespace) -> None:
    """Fetch a public data set. No other command uses the network."""
    mirror = {"source": options.source} if options.source else {}
    _registry.find(options.dataset, "dataset")(options.folder, **mirror)
    print(f"The {options.dataset} files are in {options.folder}")
