"""Lőrincz (2005): dynamic nested logit demand for servers. README.md here is the model card."""

from ._model import Server
from ._published import published_inclusive_values
from ._within import WithinLogit, within_logit

__all__ = ["Server", "WithinLogit", "published_inclusive_values", "within_logit"]
