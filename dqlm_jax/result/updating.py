"""A fit's tracks after more observations: new ones at the end, or late ones for times that were missing."""

from __future__ import annotations

from dataclasses import replace

from dqlm_jax.base.errors import warn
from dqlm_jax.data.series import Series
from dqlm_jax.methods import dispatch
from dqlm_jax.methods.problem import Job, Problem, Track
from dqlm_jax.result.forecasting import joined


def updated(jobs: list[Job], later: Series) -> tuple[Problem, tuple[Track, ...]]:
    """`later` follows the jobs' series, or replaces it if it begins at the start."""
    return _extended(jobs, later) if later.first else _revised(jobs, later)


def _extended(jobs: list[Job], later: Series) -> tuple[Problem, tuple[Track, ...]]:
    """Filter only the new observations. What was smoothed no longer holds, and is dropped."""
    problem, tracks = jobs[0].problem, []
    for job, track in zip(jobs, dispatch.advance(jobs, later), strict=True):
        dispatch.check_finite(problem, later, track.online)
        info = dict(track.info)
        if "log_evidence" in info:
            info["log_evidence"] = info["log_evidence"] + track.online["log_density"].sum(dtype=float)
        tracks.append(replace(track, online=joined(job.track.online, track.online), info=info, draws={}))
    return replace(problem, series=problem.series.followed_by(later)), tuple(tracks)


def _revised(jobs: list[Job], series: Series) -> tuple[Problem, tuple[Track, ...]]:
    """A track keeps only its last state, so a value from before it means running the method again."""
    problem = replace(jobs[0].problem, series=series)
    fresh = [Job(problem, Track(job.track.params, job.track.law, job.track.info), job.stream) for job in jobs]
    tracks = tuple(dispatch.run(fresh, held=True))
    for track in tracks:
        dispatch.check_finite(problem, series, track.smooth)
        for reason in dispatch.doubts(problem, track):
            warn(reason)
    return problem, tracks
