"""What draws or replications can be shared among."""

from __future__ import annotations

from concurrent.futures import Executor
from typing import Protocol, TypeAlias


class DaskClient(Protocol):
    def get_executor(self, *, pure: bool) -> Executor: ...


Workers: TypeAlias = Executor | DaskClient
