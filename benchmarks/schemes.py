"""A temporary, announced grant against a permanent change, over 1,000 draws of the bus model."""

import time

from common import report

import bayesddc as ddc
from bayesddc_models import BusEngine

example = BusEngine.example(random_seed=1)
fit = example.model.fit(example.data, random_seed=1, progressbar=False)
grant = ddc.Scenario(subsidy={"replace": 1000}, start=6, periods=12, announced=True)


def seconds(scenario: object, **options: object) -> float:
    """The least CPU time of three runs."""
    times = []
    for _ in range(3):
        began = time.process_time()
        fit.compare_policies({"policy": scenario}, horizon=60, draws=1000, **options)
        times.append(time.process_time() - began)
    return min(times)


report(
    permanent=seconds({"RC": lambda rc: 0.75 * rc}),
    temporary=seconds(grant, money=lambda p: 4343 / p["RC"]),
)
