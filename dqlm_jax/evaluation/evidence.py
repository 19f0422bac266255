"""Evidence that can be set side by side: of the same observations, under the same measure."""

from __future__ import annotations

import numpy as np

from dqlm_jax.base.errors import warn
from dqlm_jax.result.comparable import Entry


def _scored(entry: Entry, powers_differ: bool) -> np.ndarray:
    """The observations that the evidence counts at their own values."""
    if entry.y.ndim == 2:
        return np.ones(len(entry.y), bool)  # a joint fit ignores nothing
    problem = entry.problem
    # A power has no finite slope at 0, so the density there belongs to the transformed value.
    singular = (problem.series.y == 0) & (powers_differ and problem.power not in (None, 1))
    return np.asarray(problem.seen & ~problem.wild & ~singular)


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
    common = scored.all(0)
    if (scored == common).all():
        return [evidence for _, _, evidence in rows], None
    solved = [(entry.solution, row) for entry, row, _ in rows if entry.solution]
    if not common.any() or len(solved) < len(rows):
        warn("There is no Bayes factor, since the evidence is of different observations. Ignore the same ones in all.")
        return None
    densities = (own.online[row % len(own.online)].log_density + own.problem.log_jacobian() for own, row in solved)
    return [float(density[common].sum()) for density in densities], int(common.sum())
