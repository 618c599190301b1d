"""Gordon's processors on simulated data: the paper's comparisons.

    python examples/processor_cycles.py [--all]

It compares myopic with forward-looking consumers, and aggregate data with a panel of households.
--all also ranks the five specifications of Table 2. Each fit takes several minutes, and is saved in
the current folder so that a second run reuses it.
"""

import sys
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd

import bayesddc as ddc
from bayesddc_models import Processor
from bayesddc_models.gordon2009 import elasticities, replacement_cycle


def fitted(name: str, model: Processor, data: pd.DataFrame) -> Any:
    path = Path(f"processor {name}.nc".replace(" ", "_"))
    if not path.exists():
        model.fit(data, random_seed=1).save(path)
    return ddc.load(path)


def main() -> None:
    example = Processor.example(random_seed=1)
    models = example.model.specifications()
    names = list(models) if "--all" in sys.argv else ["myopic", "one segment", "two segments"]
    fits = {name: fitted(name, models[name], example.data) for name in names}
    truth = replacement_cycle(example.model.predict(example.truth, example.data))
    print(f"Simulated data, in which the mean replacement cycle is {truth:.2f} years")
    for name in ("myopic", "one segment", "two segments"):
        cycles = [replacement_cycle(one) for one in fits[name].predictions(draws=100)]
        own = np.einsum("dii->d", elasticities(fits[name], draws=50).draws) / 4
        print(
            f"{name}: cycle {np.mean(cycles):.2f} (sd {np.std(cycles):.2f}) years, "
            f"own-price elasticity {own.mean():.2f} (sd {own.std():.2f})"
        )
    faster = {"25% faster": {"innovation": 1.25}, "50% faster": {"innovation": 1.5}}
    fits["two segments"].compare_policies(faster).plot().savefig("processor_innovation.png")

    followed = example.model.replace(series=["households"])
    panel = fitted("panel", followed, followed.simulate(example.truth, n_units=2000, random_seed=1))
    tables = {"aggregate": fits["two segments"].summary(), "2,000 households": panel.summary()}
    tastes = pd.concat(tables, axis=1).filter(regex=r"^(quality|price|brand)\[", axis=0)
    print(tastes.loc[:, (slice(None), ["mean", "sd"])])
    if "--all" in sys.argv:
        print(ddc.compare(fits))


if __name__ == "__main__":
    main()
