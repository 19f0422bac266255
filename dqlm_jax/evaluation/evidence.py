"""Evidence that can be set side by side: of the same observations, under the same measure."""

from __future__ import annotations

from collections.abc import Sequence

import numpy as np

from dqlm_jax.base.arrays import Mask
from dqlm_jax.base.errors import warn
from dqlm_jax.distributions.special import check_loss
from dqlm_jax.model.keys import SCALE
from dqlm_jax.result.comparable import Entry
from dqlm_jax.result.solution import Solution


def _scored(entry: Entry, powers_differ: bool) -> np.ndarray:
    """The observations that the evidence counts at their own values."""
    if entry.panel is not None:
        return entry.panel.scored
    problem = entry.problem
    # A power has no finite slope at 0, so the density there belongs to the transformed value.
    singular = (problem.series.y == 0) & (powers_differ and problem.power not in (None, 1))
    return np.asarray(problem.seen & ~problem.wild & ~singular)


def at_one_scale(fits: Sequence[tuple[Solution, int]], rows: Mask) -> list[float]:
    """For one quantile of several fits, some of whose scales allow for dependence: their evidence over these rows.

    Such a scale is a learning rate, and the evidence under one says nothing of that under another. Each path's check
    loss is therefore weighed at their median, and charged one for each value that it is free to fit (Akaike, 1974).
    """
    losses, freedoms, scales = [], [], []
    for solution, index in fits:
        problem, posterior, p = solution.problem, solution.smoothed[index], solution.problem.quantiles[index]
        job, signal, scale = posterior.job, posterior.signal, float(posterior.law.parameters()[SCALE])
        losses.append(check_loss((problem.series.y - solution.band().mean[index])[rows], p).sum())
        dependence = float(job.climate.dependence) if job.climate is not None and job.holds_scale else 1.0
        freedoms.append(np.sum((signal.variance / problem.sizes() ** 2)[rows]) * dependence * p * (1 - p) / scale**2)
        if job.holds_scale:
            scales.append(scale * losses[-1] / check_loss((problem.y - signal.mean)[rows], p).sum())
    scale = np.exp(np.median(np.log(np.maximum(scales, 1e-300))))
    return list(rows.sum() * np.log(p * (1 - p) / scale) - np.array(losses) / scale - np.array(freedoms))


def is_tempered(solution: Solution | None) -> bool:
    return solution is not None and solution.posteriors[0].job.holds_scale


def comparable_evidence(rows: list[tuple[Entry, int, float]]) -> tuple[list[float], int | None] | None:
    """For results, each with the row of its summary and its evidence, the evidence of what all of them scored.

    Also returns the number of those observations if it is not each result's own. None, with a warning, means
    that there is no such evidence.
    """
    entries = [entry for entry, _, _ in rows]
    if len({entry.problem.family.discrete for entry in entries}) > 1:
        warn("There is no Bayes factor between a probability of counts and a density. Compare their check losses.")
        return None
    powers = {entry.problem.power for entry in entries if entry.y.ndim == 1}
    scored = np.array([_scored(entry, len(powers) > 1) for entry in entries])
    common = np.asarray(scored.all(0))
    solved = [(entry.solution, row) for entry, row, _ in rows if entry.solution]
    if len(rows) > 1 and any(entry.panel and entry.panel.tempered for entry in entries):
        warn('A joint threshold that allows for dependence has no Bayes factor. Compare fits with target="forecast".')
        return None
    if len(rows) > 1 and common.any() and any(is_tempered(entry.solution) for entry in entries):
        if len(solved) == len(rows) and all(entry.problem.labels for entry in entries):
            return at_one_scale(solved, common), None if (scored == common).all() else int(common.sum())
        warn('A threshold has a Bayes factor only against other fits of its quantile. Fit it with target="forecast".')
        return None
    if (scored == common).all():
        return [evidence for _, _, evidence in rows], None
    if not common.any() or len(solved) < len(rows):
        warn("There is no Bayes factor, since the evidence is of different observations. Ignore the same ones in all.")
        return None
    densities = (own.online[row % len(own.online)].log_density + own.problem.log_jacobian() for own, row in solved)
    return [float(density[common].sum()) for density in densities], int(common.sum())
