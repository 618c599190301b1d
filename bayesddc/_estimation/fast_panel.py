"""The fast route for panels."""

from __future__ import annotations

from bayesddc._estimation.request import Drawn, Job, Unreliable


def sample_panel(job: Job) -> Drawn:
    raise Unreliable("it has no route for panels")
