"""Nodes of quadrature along one axis: dense wherever a posterior is expected, and thinning out from there."""

from __future__ import annotations

from typing import NamedTuple

import numpy as np
from scipy.special import logsumexp

_THINNING = 5.0
"""Past this many sds from a posterior's mean, the step grows with the distance."""
_PRIOR_SDS = 7
"""The level's bounds lie this far beyond the prior's mean and the data, where the prior has no mass to speak of."""
_TIED_WIDTH = 10
"""If most neighbours are tied, the first nodes are spaced by the prior's sd over this."""
_STRIDE, _LEAST_STRIDE = 0.5, 1e-13
"""Between the points that map out an axis: in local sds, and as a share of the bounds, so that each one advances."""
_GRADES = 10
"""Posteriors count as one if they lie within an sd, and their sds agree to one part in this many."""
_FEWEST_NODES = 4
"""On an axis, so that it has a spacing to refine."""


class Bounded(NamedTuple):
    """A normal law between two bounds."""

    mean: float
    sd: float
    low: float
    high: float


class Axis(NamedTuple):
    """A prior, and places where posteriors are expected, with their sds."""

    prior: Bounded
    seeds: np.ndarray
    widths: np.ndarray

    @staticmethod
    def of_level(mean: float, sd: float, values: np.ndarray) -> Axis:
        values = values[~np.isnan(values)]
        width = np.median(np.abs(np.diff(values))) if len(values) > 1 else 0
        low, high = min(mean, values.min()) - _PRIOR_SDS * sd, max(mean, values.max()) + _PRIOR_SDS * sd
        return Axis(Bounded(mean, sd, low, high), values, np.full(len(values), width or sd / _TIED_WIDTH))

    def under(self, prior: Bounded | None) -> Axis:
        """With this prior, if there is one."""
        return self if prior is None else self._replace(prior=prior, seeds=np.clip(self.seeds, prior.low, prior.high))

    def steps(self) -> tuple[np.ndarray, np.ndarray]:
        """Points from one bound to the other, and how many local sds lie before each."""
        mean, sd, low, high = self.prior
        seeds, widths = np.append(self.seeds, mean), np.append(self.widths, sd)
        grade = np.floor(_GRADES * np.log(widths))
        distinct = np.unique(grade + 1j * np.round(seeds / np.exp(grade / _GRADES)), return_index=True)[1]
        seeds, widths = seeds[distinct], widths[distinct] ** 2
        least, points = _LEAST_STRIDE * max(abs(low), abs(high)), [low]
        while points[-1] < high:
            local = np.sqrt((widths + ((points[-1] - seeds) / _THINNING) ** 2).min())
            points.append(points[-1] + max(_STRIDE * local, least))
        return np.array(points), _STRIDE * np.arange(len(points))

    def nodes(self, steps: tuple[np.ndarray, np.ndarray], step: float) -> tuple[np.ndarray, np.ndarray]:
        """Nodes `step` local sds apart, and their log weights under the prior."""
        from scipy.interpolate import BSpline

        (points, passed), (mean, sd, _, high) = steps, self.prior
        # A spline rises if its coefficients do, and the smoother the map, the better the trapezoid rule.
        coefficients = np.pad(points, 3, mode="reflect", reflect_type="odd")
        place = BSpline(passed[1] * np.arange(-6, len(coefficients)), coefficients, 5)
        count = max(int(np.ceil(np.interp(high, points, passed) / step)), _FEWEST_NODES)
        t = (np.arange(count) + 0.5) * np.interp(high, points, passed) / count
        log_weight = np.log(place(t, 1)) - 0.5 * ((place(t) - mean) / sd) ** 2
        return place(t), log_weight - logsumexp(log_weight)
