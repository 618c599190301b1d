"""Cho (2001): keep, upgrade or replace a mainframe. README.md in this folder is the model card."""

from ._model import Mainframe
from ._results import capacity_path, choice_curve, credits_at_equal_outlay, expenditure

__all__ = ["Mainframe", "capacity_path", "choice_curve", "credits_at_equal_outlay", "expenditure"]
