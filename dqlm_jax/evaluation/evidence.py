"""Evidence that can be set side by side: of the same observations, under the same measure."""

from __future__ import annotations

from typing import Any

import numpy as np

from dqlm_jax.base.errors import warn
from dqlm_jax.methods.options import COUNTS
from dqlm_jax.result.draws import log_jacobian
from dqlm_jax.result.fit import Fit


def _scored(result: Any, powers_differ: bool) -> np.ndarray:
    """The observations that the evidence counts at their own values."""
    if result.y.ndim == 2:
        return np.ones(len(result.y), bool)  # a joint fit ignores nothing
    problem = result._problem
    # A power has no finite slope at 0, so the density there belongs to the transformed value.
    singular = (problem.series.y == 0) & (powers_differ and problem.power not in (None, 1))
    return ~np.isnan(problem.y) & ~problem.wild & ~singular


def comparable_evidence(entries: list[tuple[Any, int, float]]) -> tuple[list[float], int | None] | None:
    """For results, each with the row of its summary and its evidence, the evidence of what all of them scored.

    Also returns the number of those observations if it is not each result's own. None, with a warning, means
    that there is no such evidence.
    """
    results = [result for result, _, _ in entries]
    if len({result.likelihood in COUNTS for result in results}) > 1:
        warn("There is no Bayes factor between a probability of counts and a density. Compare their check losses.")
        return None
    powers = {result._problem.power for result in results if result.y.ndim == 1}
    scored = np.array([_scored(result, len(powers) > 1) for result in results])
    common = scored.all(0)
    if (scored == common).all():
        return [evidence for _, _, evidence in entries], None
    if not common.any() or not all(isinstance(result, Fit) for result in results):
        warn("There is no Bayes factor, since the evidence is of different observations. Ignore the same ones in all.")
        return None
    densities = (
        fit._online[row % len(fit._tracks)]["log_density"] + log_jacobian(fit._problem) for fit, row, _ in entries
    )
    return [float(density[common].sum()) for density in densities], int(common.sum())
