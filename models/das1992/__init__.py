"""Das (1992): operate, idle or retire a cement kiln. README.md in this folder is the model card."""

from ._allocation import allocate_output
from ._model import CementKiln
from ._results import ChiSquare, chi_square, fitted_shares, fuel_shock, sensitivity

__all__ = [
    "CementKiln",
    "ChiSquare",
    "allocate_output",
    "chi_square",
    "fitted_shares",
    "fuel_shock",
    "sensitivity",
]
