"""How far a run is through all its stages, also if they are asked for one at a time."""

from __future__ import annotations

from neuroloom.pipeline.jobs import Job
from neuroloom.pipeline.stages import STAGES

STAGE_COSTS = {
    "align": 7,
    "segment": 43,
    "agglomerate": 22,
    "synapses": 38,
    "morphology": 37,
    "classify": 13,
    "connectome": 2,
}
"""The sums of the steps' costs with the default settings. A run's later steps are not yet known."""


def share_done(job: Job) -> float | None:
    """A job's own `run_done` reaches 1 at the last stage that it asks for, and the next job's then
    starts lower. This one does not fall from one stage to the next."""
    progress, given = job.progress, job.request.get("inputs")
    if progress is None or progress.run_done is None:
        return None
    if given and "images" not in given:  # a run from cells or tables has stages of its own
        return progress.run_done
    last = None if "changed" in job.request else job.request.get("until")
    share = progress.run_done * _share_of_first(STAGES.index(last or STAGES[-1]) + 1)
    place = STAGES.index(progress.stage)
    return min(max(share, _share_of_first(place)), _share_of_first(place + 1))


def _share_of_first(count: int) -> float:
    return sum(STAGE_COSTS[stage] for stage in STAGES[:count]) / sum(STAGE_COSTS.values())
