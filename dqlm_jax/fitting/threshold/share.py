"""Make a threshold hold its share of the data.

Under a scale that allows for dependence the likelihood is broad, and on one side of a far quantile it is much broader
than on the other. The posterior mean then lies too far out. The likelihood's own quantile is moved to make up for it.
"""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import replace

import numpy as np

from dqlm_jax.base.records import narrowed
from dqlm_jax.distributions import host
from dqlm_jax.engines.common.job import Job
from dqlm_jax.engines.common.posterior import Posterior
from dqlm_jax.engines.ep import propagate
from dqlm_jax.families.common.quantile import QuantileLaw

_ROUNDS, _TOLERANCE = 3, 0.05
"""Each round runs EP until the path is within this many sds, which settles its share."""
_SLACK = 0.004
"""A share within this of the quantile, or half a binomial sd, stays. To force it would pull the path inwards."""
_MOST_TIED = 0.08
"""If this share of the values are equal, the share below a path jumps, and cannot be set."""
_MOST_ODDS = 3.0
"""One round changes the odds of the likelihood's quantile by no more than this factor."""


def _corrected(posterior: Posterior) -> Job | None:
    job, problem, law = posterior.job, posterior.problem, narrowed(posterior.law, QuantileLaw)
    p, seen, signal = problem.quantiles[job.stream], problem.seen, posterior.signal
    y, sd = problem.y[seen], np.sqrt(np.asarray(signal.variance)[seen])
    # A path leans towards each value, and one that has not seen it is too far off. Halfway, errors are true to size.
    errors = y - np.asarray(signal.mean + (signal.cavity() or [signal.mean])[0])[seen] / 2
    miss = np.mean(errors < 0) - p
    slack = max(min(_SLACK, p / 2, (1 - p) / 2), np.sqrt(p * (1 - p) / len(y)) / 2, 1 / len(y))
    if abs(miss) <= slack or not np.isfinite(errors + sd).all():
        return None
    # At the posterior, the chances that each value lies under the path average to the likelihood's quantile.
    shift, weights = np.quantile(errors, p + np.sign(miss) * slack / 2), 1 / problem.sizes()[problem.seen]
    before, after = (
        np.clip(np.average(host.ndtr((x - errors) / sd), weights=weights), 1e-9, 1 - 1e-9) for x in (0, shift)
    )
    odds = (
        law.quantile
        / (1 - law.quantile)
        * np.clip(after / (1 - after) * (1 - before) / before, 1 / _MOST_ODDS, _MOST_ODDS)
    )
    return replace(job, law=replace(law, quantile=float(odds / (1 + odds))), converged=True)


def _can_be_set(job: Job) -> bool:
    y = job.problem.y[job.problem.seen]
    return job.holds_scale and np.unique(y, return_counts=True)[1].max() < max(_MOST_TIED * len(y), 2)


def holding_shares(given: Sequence[Job]) -> list[Job]:
    jobs = list(given)
    pending = [index for index, job in enumerate(jobs) if _can_be_set(job)]
    for _ in range(_ROUNDS):
        if pending:
            found = zip(pending, map(_corrected, propagate([jobs[i] for i in pending], _TOLERANCE)), strict=True)
            changed = {index: job for index, job in found if job is not None}
            jobs, pending = [changed.get(index, job) for index, job in enumerate(jobs)], list(changed)
    return jobs
