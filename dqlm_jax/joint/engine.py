"""Tune and fit a model whose observation at each time is a vector."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass, replace
from functools import cached_property
from typing import NamedTuple

import numpy as np

from dqlm_jax.base.arrays import Array, Values
from dqlm_jax.base.errors import InputError
from dqlm_jax.base.records import narrowed
from dqlm_jax.data.pilot import Pilot, noise_of
from dqlm_jax.data.series import Series
from dqlm_jax.data.smoothing import QUIET
from dqlm_jax.engines.common.engine import Moments
from dqlm_jax.engines.common.posterior import Posterior
from dqlm_jax.families.common.location import ScaledLaw
from dqlm_jax.fitting.start import start
from dqlm_jax.fitting.tune import tune
from dqlm_jax.model.keys import Params
from dqlm_jax.model.template import Template, assemble
from dqlm_jax.problem.problem import Problem, Span
from dqlm_jax.statespace.filter import forecast
from dqlm_jax.statespace.space import Belief

_LEAST_SIZE = 1e-5
"""Over the average. A series with no error at all would otherwise outweigh all the rest."""
_FEWEST_ERRORS = 4
"""With no more, the noise is taken from the series' mean."""


def relative_scales(rest: np.ndarray) -> np.ndarray:
    """Each series' error size over the average, shrunk towards 1 by as much as chance would explain."""
    # An offset that the model has no state for is no noise.
    errors = np.ma.masked_invalid(rest)
    size = np.abs(errors - errors.mean(0) * (errors.count(0) > 2))
    if not size.count() or size.mean() == 0:
        return np.ones(rest.shape[1])
    logs, noise = (
        np.log(np.maximum((size.mean(0) / size.mean()).filled(1), _LEAST_SIZE)),
        size.var() / size.mean() ** 2 / np.maximum(size.count(0), 1),
    )
    between = max(logs.var() - noise.mean(), 0)
    return np.asarray(np.exp(logs * between / (between + noise + 1e-12)))


@dataclass(frozen=True, eq=False, kw_only=True)
class JointProblem(Problem):
    """Its `series` is the series' mean, on which first guesses rest. Engines see them all."""

    values: Values
    """Standardised, shape (time, series)."""
    loadings: Values
    """How much of each state each series takes."""
    size: Values

    def for_tuning(self) -> Problem:
        return self

    def template(self, series: Series, loadings: Values) -> Template:
        template = self.span(series, pad=False).template
        return replace(template, F=np.atleast_2d(template.F)[:, None, :] * loadings)

    @cached_property
    def whole(self) -> Span:
        return Span(
            self.template(self.series, self.loadings), self.values, np.broadcast_to(self.size, self.values.shape)
        )


class JointSolution(NamedTuple):
    problem: JointProblem
    posteriors: Sequence[Posterior]
    moments: list[Moments]


def solve_joint(mean: Problem, joint: JointProblem, rest: Values) -> JointSolution:
    """`mean` is the problem of the series' mean alone, and `rest` a first guess at each one's errors."""
    family, errors, jobs = joint.family, (rest / joint.size)[~np.isnan(rest)], []
    # The mean's noise is smaller than that of one series.
    own = Pilot(errors, noise_of(errors) + QUIET, 0, 0) if len(errors) > _FEWEST_ERRORS else mean.look.pilot
    for job, quantile in zip(start(mean), joint.labels or (0.5,), strict=True):
        law = narrowed(job.law, ScaledLaw)
        law = replace(law, scale=own.scale(quantile) if joint.labels else own.noise) if job.free.scale else law
        jobs.append(replace(job, problem=joint, law=law, floor=own.floor(quantile)))
    # A scale that was tuned is held: no variance is learned on top of it.
    posteriors = joint.engine.fit([replace(job, held=not family.for_quantiles) for job in tune(jobs)])
    moments = joint.engine.states(posteriors)
    if not all(np.isfinite(part).all() for pair in moments for part in pair):
        raise InputError(
            "The joint fit broke down numerically. Look for wild values, and give sds in place of discounts."
        )
    return JointSolution(joint, posteriors, moments)


def future_states(template: Template, params: Params, last: Belief, *, steps: int) -> tuple[Array, Array]:
    filtered = forecast(assemble(template, params), last, (steps,))
    return filtered.a, filtered.R
