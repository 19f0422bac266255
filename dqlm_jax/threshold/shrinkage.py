"""How much of each fitted coefficient the data support, by averaging priors under which harmonics fade and stop."""

from __future__ import annotations

from typing import NamedTuple

import numpy as np

from dqlm_jax.base.arrays import Values

_STRENGTHS = np.geomspace(0.5, 1e8, 18)
"""The first order's prior variance, over the variance of its estimate."""
_WEAKER = 0.1
"""Their prior falls as this power, since a weak effect that is missed would leave the bands too narrow."""
_FADING = np.array([0.0, 2.0, 4.0, 6.0])
"""A variance falls as one of these powers of the order: from a shape with jumps to a very smooth one."""
_ABSENT, _GOES_ON, _ENDLESS = 0.5, 0.6, 0.2
"""The prior chances that a group has no effect; that one order is followed by another; that they never stop."""


class Support(NamedTuple):
    """One value a coefficient."""

    kept: Values
    """The posterior mean over the estimate."""
    unsure: Values
    """The posterior variance over that of the estimate."""
    chance: Values
    """That its order, or a higher one, adds more than noise."""


def _group(estimates: Values, variances: Values, orders: np.ndarray) -> Support:
    stops, z2 = np.unique(orders), estimates**2 / variances
    shape = (orders / stops[0]) ** -_FADING[:, None] * variances[orders == stops[0]].mean() / variances
    ratio = _STRENGTHS[:, None, None, None] * shape[:, None] * (orders <= stops[:, None])
    kept, lasting = ratio / (1 + ratio), _GOES_ON ** np.arange(len(stops))
    prior = (_STRENGTHS**-_WEAKER)[:, None, None] * np.ones((len(_FADING), 1))
    prior = prior * ((1 - _ENDLESS) * lasting / lasting.sum() + _ENDLESS * (stops == stops[-1]))
    score = np.append(
        0, np.log(prior / prior.sum() * (1 - _ABSENT) / _ABSENT) + (kept * z2 - np.log1p(ratio)).sum(-1) / 2
    )
    chance = np.exp(score - score.max())
    chance, kept = chance[1:] / chance.sum(), kept.reshape(-1, len(orders))
    mean = chance @ kept
    return Support(mean, mean + np.maximum(chance @ kept**2 - mean**2, 0) * z2, chance @ (kept > 0.5))


def support(estimates: Values, variances: Values, groups: np.ndarray, orders: np.ndarray) -> Support:
    """The coefficients of one group share a prior. Their errors are taken as independent."""
    found = np.zeros((len(Support._fields), len(estimates)))
    for group in np.unique(groups):
        at = groups == group
        found[:, at] = _group(estimates[at], variances[at], orders[at])
    return Support(*found)
