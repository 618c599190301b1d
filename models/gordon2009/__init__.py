"""Gordon (2009): adopting and replacing PC processors. README.md here is the model card."""

from ._composites import composite_products
from ._model import Processor
from ._results import (
    cycle_spread,
    cycles_by_year,
    elasticities,
    mean_cycles,
    owned_ages,
    replacement_cycle,
)

__all__ = [
    "Processor",
    "composite_products",
    "cycle_spread",
    "cycles_by_year",
    "elasticities",
    "mean_cycles",
    "owned_ages",
    "replacement_cycle",
]
