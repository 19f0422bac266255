"""First guesses for a joint fit: the size of each series' errors, and each hyperparameter with its limits."""

from __future__ import annotations

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
import pandas as pd

from dqlm_jax.base.arrays import Values
from dqlm_jax.data.pilot import Pilot, noise_of, slow_slope_gain
from dqlm_jax.distributions.signal_law import trigamma
from dqlm_jax.families.common.law import ObservationLaw
from dqlm_jax.joint.design import DECAY, DIFFUSION, DRIFT, LENGTH
from dqlm_jax.joint.evidence import Unknown
from dqlm_jax.joint.levels import OWN, SHARED, Level
from dqlm_jax.joint.problem import JointProblem
from dqlm_jax.joint.related import mean_over_series
from dqlm_jax.model.keys import SCALE, SD, Key
from dqlm_jax.multivariate.basis import distances, spread_over

_LEAST_SIZE = 1e-5
"""Over the average. The filter has no digits for a series that is quieter still."""
_LEAST_FREEDOM, _LEAST_SCATTER = 1e-6, np.pi / 2 - 1
"""The second is the variance of a normal error's size over its mean squared, which a few values would understate."""
_QUIETEST, _QUIETER = 1e-5, 1e-2
"""The least noise that the filter has the digits for, over the data's spread; and over its first guess."""
_FEWEST_FOR_MEDIAN = 3
_FIRST_GAIN = 0.1
"""An open level's first sd over the noise. From far less, the evidence would be too flat for a search to climb."""
_DOUBT = 0.5
"""A `prior_sd` keeps this share of what chance leaves open of a copy's variance, so that none is pooled outright."""
_SHORTEST, _LONGEST = 0.3, 10
"""A length scale lies between the first figure times the usual distance to a neighbour, and the second times the
greatest distance. Beyond either the sites cannot tell one from another."""
_FIRST_DECAY, _FIRST_DIFFUSION, _LONGEST_DRIFT = 0.8, 0.1, 0.5
"""Of a transition. The last two are shares of the usual distance between sites."""


def relative_sizes(errors: Values, freedom: Values) -> Values:
    """Each series' error size over the average, shrunk towards 1 by as much as chance would explain.

    An error counts by its `freedom`, one less its leverage: a series' only value places it, and shows no error.
    """
    weights, size = np.where(np.isnan(errors), 0, freedom), np.nan_to_num(np.abs(errors))
    counts, totals = np.maximum(weights.sum(0), _LEAST_FREEDOM), (weights * size).sum(0)
    if not totals.any():
        return np.ones(errors.shape[1])
    own = np.maximum(totals / counts, _LEAST_SIZE * totals.sum() / counts.sum())
    scatter = max(np.average((size / own - 1) ** 2, weights=weights), _LEAST_SCATTER)
    logs, chance = np.log(own), trigamma(counts / scatter)
    # The moment estimate of DerSimonian and Laird (1986), in which a short series has little say.
    say = 1 / chance
    excess = say @ (logs - np.average(logs, weights=say)) ** 2 - ((counts > _LEAST_FREEDOM).sum() - 1)
    between = max(excess, 0) / max(say.sum() - say @ say / say.sum(), 1)
    centre = np.average(logs, weights=1 / (between + chance))
    shrunk = np.exp((logs - centre) * between / (between + chance))
    return np.asarray(shrunk / shrunk.mean())


class Glance(NamedTuple):
    """What the steps from each value to the next say."""

    errors: Values
    common: float
    """The sd of a step of the series' mean."""
    spread: float
    """Of all values."""

    @staticmethod
    def of(y: Values) -> Glance:
        steps = np.where(np.isnan(y), np.nan, pd.DataFrame(y).ffill().diff().to_numpy()) / np.sqrt(2)
        masked = np.ma.masked_invalid(steps)
        enough = masked.count(1)[:, None] >= _FEWEST_FOR_MEDIAN
        apart = masked - enough * pd.DataFrame(steps).median(axis=1).fillna(0).to_numpy()[:, None]
        # The noisiest series is in any average, and so no series is said to have more error than it has steps.
        quieter = (np.abs(apart).mean(0) < np.abs(masked).mean(0)).filled(False)
        common = np.ma.masked_invalid(mean_over_series(steps)).compressed()
        errors = np.where(quieter, apart.filled(np.nan), steps)
        return Glance(errors, noise_of(common) if len(common) else 0.0, float(np.nanstd(y)) or 1.0)

    def noise(self, relative: Values) -> float:
        errors = (self.errors / relative)[~np.isnan(self.errors)]
        return max(noise_of(errors), _QUIETEST) if errors.any() else self.spread


def of_law(problem: JointProblem, law: ObservationLaw, glance: Glance, tuned: int) -> dict[Key, Unknown]:
    keys, least = (
        (SCALE,) if problem.labels else problem.family.tuned,
        max(_QUIETER * glance.noise(problem.relative), _QUIETEST),
    )
    return {
        key: Unknown(np.asarray(law.parameters()[key]), least if key == SCALE else None, None, tuned) for key in keys
    }


class Distances(NamedTuple):
    nearest: float
    usual: float
    farthest: float

    @staticmethod
    def of(sites: Values) -> Distances:
        some = sites[spread_over(sites)]
        apart = np.where((some[:, None] != sites[None]).any(-1), distances(some, sites), np.nan)
        return Distances(
            float(np.median(np.nanmin(apart, axis=1))), float(np.nanmedian(apart)), float(np.nanmax(apart))
        )


def of_space(problem: JointProblem) -> dict[Key, Unknown]:
    if (space := problem.brief.space) is None:
        return {}
    (nearest, usual, farthest), steps = Distances.of(space.sites), float(len(problem))
    found = {LENGTH: Unknown(np.array(usual), _SHORTEST * nearest, _LONGEST * farthest, steps)}
    if space.moves:
        reach = _LONGEST_DRIFT * usual
        found[DECAY] = Unknown(np.array(_FIRST_DECAY), information=steps)
        found[DRIFT] = Unknown(np.zeros(len(space.axes)), -reach, reach, steps, _FIRST_DIFFUSION * usual)
        found[DIFFUSION] = Unknown(np.array(_FIRST_DIFFUSION * usual), high=usual, information=steps)
    return {key: own for key, own in found.items() if key not in space.given}


def copies_of(problem: JointProblem, kind: str) -> int:
    """How many such a level has. A field's is taken to be the root of the number of sites."""
    count, groups = len(problem.relative), problem.brief.groups
    if kind in (SHARED, OWN):
        return 1 if kind == SHARED else count
    return int(np.sqrt(count)) if groups is None else int(groups.max()) + 1


def of_levels(problem: JointProblem, levels: Sequence[Level], glance: Glance, tuned: int) -> dict[Key, Unknown]:
    """`tuned` is the number of values that the evidence will be of."""
    noise, steps, found = glance.noise(problem.relative), len(problem), {}
    for level in levels:
        drift = max(glance.common * (level.kind == SHARED), _FIRST_GAIN * noise)
        pilot = Pilot(np.zeros(2), noise, drift, noise * slow_slope_gain(steps) ** 2)
        for key, guess in level.layout.first_guesses(level.prior, pilot, drift, steps).items():
            found[key] = Unknown(guess, information=tuned ** (0.5 if key.name == SD else 0.75))
        copies = copies_of(problem, level.kind)
        for key, (block, alike) in level.pooled.items():
            part = level.layout.model.components[level.layout.blocks.index(block)]
            # Each state in the unit that moves the signal by about 1 over the record.
            units = steps ** -np.arange(float(part.size)) if part.carries_level else level.prior.typical[block.at]
            unit = np.bincount(alike, units) / np.bincount(alike)
            least = unit * noise * np.sqrt(_DOUBT * copies**0.5 / problem.seen.sum())
            found[key] = Unknown(np.maximum(unit * glance.spread, least), least, information=min(copies, tuned / steps))
    return found
