"""`method="fast"`: the route for the kind of data, and exact NUTS if that fails its check."""

from __future__ import annotations

import dataclasses

from bayesddc._estimation.fast_market import sample_market
from bayesddc._estimation.fast_panel import sample_panel
from bayesddc._estimation.request import Job, Unreliable
from bayesddc._estimation.sampling import Sampled, collect, sample_around
from bayesddc._likelihood.observations import Observations
from bayesddc._support.progress import note


def sample_fast(job: Job) -> Sampled:
    """Its `info["method"]` is what made the draws, and `info["fast"]` has what was asked."""
    route = sample_panel if isinstance(job.observations, Observations) else sample_market
    asked = {"arguments": job.request.as_stated}
    try:
        drawn = route(job)
    except Unreliable as failure:
        reason = str(failure)
    else:
        details = {**asked, **drawn.details}
        info = {**dataclasses.asdict(drawn.sampler), "method": "fast", "fast": details}
        return collect(job.density, job.peak, drawn.run)._replace(info=info)
    note(f"The fast method is not reliable here: {reason}. Going on with exact NUTS.")
    sampled = sample_around(job.density, job.peak, job.request.exact, job.running)
    return sampled._replace(info={"method": "nuts", "fast": {**asked, "fell_back": reason}})
