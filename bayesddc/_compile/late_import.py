"""nutpie, without the seconds that its `import arviz` takes.

nutpie needs ArviZ only to convert a trace, and a fit reads the raw trace. So nutpie is given a
stand-in, which imports ArviZ when anything is first asked of it.
"""

from __future__ import annotations

import contextlib
import importlib
import sys
from collections.abc import Iterator
from types import ModuleType

from bayesddc._compile.routes import public_only


class _StandIn(ModuleType):
    def withdraw(self) -> None:
        if sys.modules.get(self.__name__) is self:
            del sys.modules[self.__name__]

    def __getattr__(self, name: str) -> object:
        self.withdraw()
        return getattr(importlib.import_module(self.__name__), name)


@contextlib.contextmanager
def postponing(name: str) -> Iterator[None]:
    """Within, `import name` gives a stand-in, unless the module is there already."""
    stand_in = _StandIn(name)
    if not public_only():
        sys.modules.setdefault(name, stand_in)
    try:
        yield
    finally:
        stand_in.withdraw()


with postponing("arviz"):
    import nutpie

__all__ = ["nutpie", "postponing"]
