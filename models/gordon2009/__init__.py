"""Gordon (2009): adopting and replacing PC processors. README.md here is the model card."""

from ._composites import composite_products
from ._model import Processor
from ._results import elasticities, mean_cycles, owned_ages, replacement_cycle

__all__ = [
    "Processor",
    "composite_products",
    "elasticities",
    "mean_cycles",
    "owned_ages",
    "replacement_cycle",
]
