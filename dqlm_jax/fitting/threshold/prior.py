"""A quantile's own prior, which carries what the centre and the spread say of its still terms."""

from __future__ import annotations

from dataclasses import replace

import numpy as np

from dqlm_jax.model.template import Prior
from dqlm_jax.threshold.quantile import Quantile
from dqlm_jax.threshold.survey import Survey

_MOST_OF_THE_DATA = 0.95
"""A term leaves at most this share of its weight to the fit, so that the filter still starts near the data."""
_LEVEL_SDS = 4
"""The level's prior is this many times as wide as its band, which costs the band under 3% of its width."""


def borrowed_prior(
    prior: Prior, level: int, survey: Survey, quantile: Quantile, terms: np.ndarray, variance: float, band: float | None
) -> Prior:
    """Centred on the quantile's estimates of `terms`, and as tight as leaves each its true variance in the end.

    The fit gives an observation this `variance`, which suits the level. Weather has less power at the frequency of a
    wave, and a far quantile's waves are better known from all the data than from its few hits, so alone the fit would
    be too unsure of them. `band` is the level's posterior variance, or None to leave its prior as wide as it is.
    """
    design, inverse = survey.design, np.linalg.inv(prior.centring)
    mean, cov = np.array(prior.mean), np.array(prior.cov)
    effects = inverse @ (design.states - np.outer(np.eye(len(mean))[level], design.means + survey.weighted.centre))
    own = np.asarray(design.states[:, terms].any(1))
    left = np.minimum(quantile.pooled / variance, _MOST_OF_THE_DATA)
    spread = (effects * np.sqrt(left / (1 - left)))[:, terms]
    wide, own[level] = cov[level, level], True
    mean[own] = (effects @ quantile.coefficients + inverse[:, level] * quantile.level[0])[own]
    cov[own], cov[:, own] = 0, 0
    cov += variance * spread @ survey.regression.inverse[np.ix_(terms, terms)] @ spread.T
    cov[level, level] += wide if band is None else _LEVEL_SDS**2 * band
    return replace(prior, mean=mean, cov=cov)
