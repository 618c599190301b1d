"""Bayesian estimation of dynamic discrete choice models."""

# Names load on first use, since importing PyMC takes seconds and `bayesddc --help` should not.
# __init__.pyi lists them, for this module and for type checkers.
import lazy_loader

from bayesddc._support import garbage as _garbage

_getattr, __dir__, __all__ = lazy_loader.attach_stub(__name__, __file__)


def __getattr__(name: str) -> object:
    if name == "__version__":
        from importlib.metadata import version  # noqa: PLC0415  (it is slow to import)

        return version("bayesddc")
    with _garbage.seldom_collecting():
        return _getattr(name)
