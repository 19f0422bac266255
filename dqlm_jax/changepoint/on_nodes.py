"""Independent blocks on a `Grid`, where a belief is a weight for each node.

At a fixed chance of a change the nodes are the states of a hidden Markov chain, so their law at each time needs
neither candidates nor draws.
"""

from __future__ import annotations

from collections.abc import Iterator
from typing import TYPE_CHECKING

import numpy as np
from scipy.sparse import csr_array

from dqlm_jax.base.arrays import Values
from dqlm_jax.changepoint.grid import Grid, scaled
from dqlm_jax.changepoint.independent import RUN, Run
from dqlm_jax.changepoint.prior import Chances
from dqlm_jax.changepoint.pruning import Heirs, Normals

if TYPE_CHECKING:
    from jaxtyping import Float

_FAINT = 1e-100
"""Weights are scaled up again when their sum falls under this, which leaves room for one more density."""
_CHANCES = 3
"""Of Gauss's rule over the chance of a change, which moves a level's law far less than it does a change's."""
_LEAST_SHARE = 0.1
"""Of the nodes' spacing: the least sd by which a belief is compared, for it may sit on one node."""


def _runs(grid: Grid) -> Iterator[tuple[Values, Values]]:
    """The log densities, a run at a time."""
    for each, top in grid.log_densities():
        yield from ((each[t : t + RUN], top[t : t + RUN]) for t in range(0, len(top), RUN))


class OnNodes:
    """Candidates whose beliefs are rows of weights. Pooling them loses nothing."""

    def __init__(self, grid: Grid, keep: int) -> None:
        self.grid, self.keep, self.runs = grid, keep, _runs(grid)
        self.weights, self.places = np.zeros((0, len(grid.prior))), np.zeros(0, int)

    def advance(self, first: int, count: int) -> Run:
        grid, kept, (each, top) = self.grid, len(self.weights), next(self.runs)
        log_density, weights = np.zeros((RUN, self.keep + RUN)), np.empty((kept + count, len(grid.prior)))
        young, totals = weights[kept:], np.ones(count)
        for t, density in enumerate(np.exp(each)):
            young[t] = grid.prior
            young[: t + 1] *= density
            before, totals[: t + 1] = totals[: t + 1].copy(), young[: t + 1].sum(1)
            log_density[t, self.keep : self.keep + t + 1] = np.log(totals[: t + 1] / before)
            if (faint := np.flatnonzero(totals < _FAINT)).size:
                young[faint] /= totals[faint, None]
                totals[faint] = 1
            each[t] += each[t - 1] if t else 0
        since, most = scaled(each)
        sums = since @ self.weights.T
        log_density[:count, :kept] = np.diff(np.log(sums) + most[:, None], axis=0, prepend=0)
        log_density[:count] += top[:, None]
        np.multiply(self.weights, since[-1], out=weights[:kept])
        self.weights, self.totals = weights, np.append(sums[-1], totals)
        self.places = np.append(np.arange(kept), self.keep + np.arange(count))
        return Run(log_density, self._beliefs())

    def _beliefs(self) -> Normals:
        found = np.ones((2, 2, self.keep + RUN))
        found[..., self.places] = self.grid.moments(self.weights)
        for (mean, variance), line in zip(found.swapaxes(0, 1), (self.grid.level, self.grid.field), strict=True):
            variance += (_LEAST_SHARE * np.interp(mean, line, np.gradient(line))) ** 2 if len(line) > 1 else 1
        return Normals(*found)

    def pool(self, found: Heirs) -> None:
        share, place = np.asarray(found.share)[self.places], np.asarray(found.place)[self.places]
        alive = np.flatnonzero(share)
        shares = csr_array(((share / self.totals)[alive], (place[alive], alive)), (place[alive].max() + 1, len(share)))
        self.weights = shares @ self.weights


def foreseen(grid: Grid, hazard: Float[Values, " T"]) -> Iterator[Float[Values, "times nodes"]]:
    """The law of the nodes before each observation, a run of times at once, given each time's chance of a change."""
    held = grid.prior
    for first, (rows, _) in zip(range(0, len(hazard), RUN), _runs(grid), strict=True):
        np.exp(rows, out=rows)
        for row, chance in zip(rows, hazard[first:], strict=False):
            before = held + chance * (grid.prior - held)
            held = before * row
            held /= held.sum()
            row[:] = before
        yield rows


def smoothed(grid: Grid, chances: Chances) -> Iterator[tuple[slice, Float[Values, "times nodes"]]]:
    """The law of the nodes given all the data, a stretch at a time from the end.

    The first and last blocks that hold a value reach to the ends: another would be the bare prior.
    """
    nodes, prior, count = chances.fewer(_CHANCES), grid.prior, len(grid.y)
    seen, times = np.flatnonzero(~np.isnan(grid.y)), np.arange(count)
    hazard = np.outer((times > seen[0]) & (times <= seen[-1]), nodes.values)[..., None]
    # The filter is run twice, and keeps its state only at the start of each stretch in the first run.
    length = RUN * int(np.ceil(np.sqrt(count) / RUN))
    stretches = [slice(first, min(first + length, count)) for first in range(0, count, length)]
    history, totals = np.empty((length, len(nodes.values), len(prior))), np.empty_like(hazard)

    def filtered(held: Values, at: slice) -> Values:
        densities = np.concatenate([np.exp(each, out=each) for each, _ in grid.log_densities(at)])
        for t, density, weights in zip(times[at], densities, history, strict=False):
            np.multiply(held, 1 - hazard[t], out=weights)
            weights += hazard[t] * prior
            totals[t, :, 0] = weights @ density
            weights *= density
            weights *= 1 / totals[t]
            held = weights
        return densities

    starts = [np.tile(prior, (len(nodes.values), 1))]
    for at in stretches[:-1]:
        filtered(starts[-1], at)
        starts.append(history[-1].copy())
    later = np.outer(nodes.weight, np.ones(len(prior)))
    for at in reversed(stretches):
        rows = filtered(starts.pop(), at)
        for t, row, weights in reversed(list(zip(times[at], rows, history, strict=False))):
            weights *= later
            later *= row
            fresh = hazard[t] * (later @ prior)[:, None] / totals[t]
            later *= (1 - hazard[t]) / totals[t]
            later += fresh
            weights.sum(0, out=row)
        yield at, rows
