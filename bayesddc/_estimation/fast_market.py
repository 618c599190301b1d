"""The fast route for markets."""

from __future__ import annotations

from bayesddc._estimation.request import Drawn, Job
from bayesddc._estimation.sampling import coordinates, run_nuts
from bayesddc._support.progress import stage


def sample_market(job: Job) -> Drawn:
    """Short chains on the exact density."""
    sampler = job.request.sampler(400, 150, job.request.exact.target_accept)
    with stage("Sampling"):
        run = run_nuts(job.density, coordinates(job.density, job.peak), sampler, job.running)
    return Drawn(run, sampler, {})
