"""Posterior and predictive draws."""

from __future__ import annotations

from collections.abc import Sequence

import numpy as np

from dqlm_jax.base.arrays import Array, Values
from dqlm_jax.base.records import narrowed
from dqlm_jax.engines.common.posterior import Posterior, Sample
from dqlm_jax.families.common.law import ObservationLaw
from dqlm_jax.families.common.link import LinkLaw
from dqlm_jax.model.keys import SCALE, SKEWNESS
from dqlm_jax.result import outlooks


def posterior_samples(posteriors: Sequence[Posterior], draws: int, seed: int) -> list[Sample]:
    """A sampler's own draws, or `draws` from a Gaussian posterior. Its scalars include any scale and skewness."""
    problem, samples = posteriors[0].problem, []
    for posterior, (path, scalars, size) in zip(
        posteriors, problem.engine.sample(posteriors, draws, seed), strict=True
    ):
        if problem.family.discrete and posterior.draws is None:
            path = narrowed(posterior.law, LinkLaw).signal(outlooks.smoothed(posterior)).reshaped(path)
        values = posterior.law.parameters()
        fixed = {key: np.full(path.shape[:2], values[key]) for key in (SCALE, SKEWNESS) if key in values}
        samples.append(Sample(np.asarray(path, float), fixed | scalars, size))
    return samples


def _law_of(posterior: Posterior, sample: Sample) -> ObservationLaw:
    """With a parameter for each draw."""
    return posterior.law.with_parameters({key: x[..., None] for key, x in sample.scalars.items()})


def replicates(posterior: Posterior, sample: Sample, rng: np.random.Generator) -> Values:
    """An observation for each draw of the signal, in the data's units."""
    problem = posterior.problem
    return problem.units.to_data(_law_of(posterior, sample).draw(rng, sample.path, sample.size, problem.placement))


def _log_prob(law: ObservationLaw, y: Array, path: Array, size: Array) -> Array:
    return law.log_prob(y, path, size)


def pointwise_log_likelihood(posterior: Posterior, sample: Sample) -> Values:
    """At the observed times only."""
    problem, law, seen = posterior.problem, _law_of(posterior, sample), posterior.problem.seen
    values = problem.placement.run(_log_prob, law, problem.y[seen], sample.path[..., seen], sample.size[..., seen])
    return np.asarray(values + problem.log_jacobian()[seen])
