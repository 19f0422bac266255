"""The density of every block by quadrature, where a block has its own level and perhaps its own scale or shape.

All blocks share one set of nodes, so that sums over a block are differences of one cumulative table. The nodes are
dense wherever the posterior of some stretch of the series lies, and thin out geometrically from there.
"""

from __future__ import annotations

from collections.abc import Iterator
from dataclasses import dataclass, is_dataclass, replace
from typing import TYPE_CHECKING, NamedTuple

import numpy as np
from scipy.special import logsumexp

from dqlm_jax.base.arrays import Array
from dqlm_jax.base.devices import Placement
from dqlm_jax.base.errors import warn
from dqlm_jax.base.padding import pad_rows, padded_length
from dqlm_jax.statespace.assimilate import Law

if TYPE_CHECKING:
    from jaxtyping import Bool, Float, Int

_MOST_VALUES, _MOST_NODES, _NODES_A_CALL = 3 * 10**7, 2**14, 512
"""In the table of times by nodes, which has as many nodes as these allow."""
_FINEST, _SEARCHING, _COARSEST = 0.02, 1.2, 2.2
"""Steps between nodes, in posterior sds. At the last the trapezoid rule is off by 3% for a normal density."""
_THINNING = 5.0
"""Past this many sds from a posterior's mean, the step grows with the distance."""
_MOST_ROUNDS = 12
"""Each round of the search finds a posterior to a tenth of the last round's step."""
_HOPELESS = 300.0
"""A node this many nats behind the best counts as 0. Products of such numbers would be denormal, and slow."""
_FLOOR = 1e4
"""No observation costs a node more than this, which keeps the digits of the cumulative sums."""
_ROUNDING = 1e-13
"""What adding a block's probabilities and taking them away again may leave behind."""
_PRIOR_SDS = 7
"""The level's bounds lie this far beyond the prior's mean and the data, where the prior has no mass to speak of."""
_TIED_WIDTH = 10
"""If most neighbours are tied, the first nodes are spaced by the prior's sd over this."""
_STRIDE, _LEAST_STRIDE = 0.5, 1e-13
"""Between the points that map out an axis: in local sds, and as a share of the bounds, so that each one advances."""
_FEWEST_NODES = 4
"""On an axis, so that it has a spacing to refine."""
_LEAST_OFFSET = 4
"""Between stretches of one length. The shortest need no overlap, since single times are searched too."""
_RESOLVED = 1.5
"""The search ends when nodes lie within this many times the intended step around every posterior."""
_REFINEMENT, _MARGIN = 10, 1.2
"""A round narrows the nodes by at most the first factor, and by the second beyond the sds found, which are rough."""
_VALUES_AT_ONCE = 2**20
"""In a table of blocks by nodes, which bounds its memory."""
_LARGEST_GAP = 1e150
"""Keeps a squared deviation finite."""


class Axis(NamedTuple):
    """A normal prior between two bounds, and places where posteriors are expected, with their sds."""

    mean: float
    sd: float
    low: float
    high: float
    seeds: np.ndarray
    widths: np.ndarray

    @staticmethod
    def of_level(mean: float, sd: float, values: np.ndarray) -> Axis:
        values = values[~np.isnan(values)]
        width = np.median(np.abs(np.diff(values))) if len(values) > 1 else 0
        low, high = min(mean, values.min()) - _PRIOR_SDS * sd, max(mean, values.max()) + _PRIOR_SDS * sd
        return Axis(mean, sd, low, high, values, np.full(len(values), width or sd / _TIED_WIDTH))

    def steps(self) -> tuple[np.ndarray, np.ndarray]:
        """Points from one bound to the other, and how many local sds lie before each."""
        seeds, widths = np.append(self.seeds, self.mean), np.append(self.widths, self.sd) ** 2
        least, points = _LEAST_STRIDE * max(abs(self.low), abs(self.high)), [self.low]
        while points[-1] < self.high:
            local = np.sqrt((widths + ((points[-1] - seeds) / _THINNING) ** 2).min())
            points.append(points[-1] + max(_STRIDE * local, least))
        return np.array(points), _STRIDE * np.arange(len(points))

    def nodes(self, steps: tuple[np.ndarray, np.ndarray], step: float) -> tuple[np.ndarray, np.ndarray]:
        """Nodes `step` local sds apart, and their log weights under the prior."""
        from scipy.interpolate import BSpline

        points, passed = steps
        # A spline rises if its coefficients do, and the smoother the map, the better the trapezoid rule.
        coefficients = np.pad(points, 3, mode="reflect", reflect_type="odd")
        place = BSpline(passed[1] * np.arange(-6, len(coefficients)), coefficients, 5)
        count = max(int(np.ceil(np.interp(self.high, points, passed) / step)), _FEWEST_NODES)
        t = (np.arange(count) + 0.5) * np.interp(self.high, points, passed) / count
        log_weight = np.log(place(t, 1)) - 0.5 * ((place(t) - self.mean) / self.sd) ** 2
        return place(t), log_weight - logsumexp(log_weight)


def _log_prob(
    law: Law, y: Float[Array, " T"], size: Float[Array, " T"], level: Float[Array, " nodes"]
) -> Float[Array, "T nodes"]:
    return law.log_prob(y[:, None], level[None], size[:, None])


def _scaled(log_values: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Each row's exponential over that of its maximum, and that maximum. The argument is overwritten."""
    top = log_values.max(1)
    log_values -= top[:, None]
    hopeless = log_values < -_HOPELESS
    values = np.exp(np.maximum(log_values, -_HOPELESS, out=log_values), out=log_values)
    values[hopeless] = 0
    return values, top


def _stretches(count: int) -> np.ndarray:
    """Starts and stops of single times, and of stretches whose lengths double. Every block is near one in size."""
    pairs = [(0, count)] + [(t, t + 1) for t in range(count)]
    for length in (2**power for power in range(2, count.bit_length())):
        pairs += [(t, t + length) for t in range(0, count - length + 1, max(length // 2, _LEAST_OFFSET))]
    return np.array(pairs)


def _blocks_of(partitions: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """The start and stop of every distinct block, and the share of `partitions` that have it."""
    starts = np.nonzero(partitions)[1]
    stops = np.where(np.roll(starts, -1) > starts, np.roll(starts, -1), partitions.shape[1])
    blocks, times = np.unique(np.column_stack([starts, stops]), axis=0, return_counts=True)
    return blocks, times / len(partitions)


@dataclass(frozen=True)
class Grid:
    level: Float[np.ndarray, " nodes"]
    field: Float[np.ndarray, " nodes"]
    """The log of the law's own parameter. Like the level and the weight, it has one value a node."""
    log_weight: Float[np.ndarray, " nodes"]
    totals: Float[np.ndarray, "bounds nodes"]
    """Row t is the log likelihood of the first t times."""

    @staticmethod
    def of(
        law: Law, y: np.ndarray, size: np.ndarray, level: Axis | None, own: dict[str, Axis], placement: Placement
    ) -> Grid:
        """`own` has the prior of the log of at most one field of the law. With no `level`, it is 0."""
        axes, placement = [level, next(iter(own.values()), None)], replace(placement, dtype="float64")
        room, stretches = min(_MOST_VALUES // len(y), _MOST_NODES), _stretches(len(y))

        def build(least_step: float) -> tuple[Grid, list[np.ndarray], float]:
            steps = [axis and axis.steps() for axis in axes]
            spans = [each[1][-1] for each in steps if each]
            step = max(least_step, (np.prod(spans) / room) ** (1 / len(spans)))
            (x, first), (u, second) = (
                axis.nodes(each, step) if axis and each else (np.zeros(1), np.zeros(1))
                for axis, each in zip(axes, steps, strict=True)
            )
            nodes = np.repeat(x, len(u)), np.tile(u, len(x)), (first[:, None] + second).ravel()
            return Grid(*nodes, _totals(law, list(own), y, size, *nodes, placement)), [x, u], step

        for _ in range(_MOST_ROUNDS):
            grid, lines, step = build(_SEARCHING)
            means, variances = grid.moments(stretches, np.array([grid.level, grid.field]))
            found = True
            for index, (axis, line) in enumerate(zip(axes, lines, strict=True)):
                if axis is not None:
                    apart, sd = np.interp(means[index], line, np.gradient(line)), np.sqrt(variances[index])
                    found &= bool((apart < _RESOLVED * step * sd).all())
                    axes[index] = axis._replace(
                        seeds=means[index], widths=np.maximum(sd, apart / _REFINEMENT) / _MARGIN
                    )
            if found or step > 2 * _COARSEST:
                break
        grid, _, step = build(_FINEST)
        if step > _COARSEST:
            warn(
                "The series takes too many distinct levels for its blocks to be integrated well, so the probabilities "
                "are rough. Give the model a slope or a season, or analyse a shorter part."
            )
        return grid

    def _posteriors(self, blocks: Int[np.ndarray, "blocks 2"]) -> Float[np.ndarray, "blocks nodes"]:
        """The probabilities of the nodes in each block, given as its start and stop."""
        weight = _scaled(self.totals[blocks[:, 1]] - self.totals[blocks[:, 0]] + self.log_weight)[0]
        weight /= weight.sum(1, keepdims=True)
        return weight

    def moments(self, blocks: np.ndarray, values: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """Posterior means and variances of each row of `values` in each block."""
        means, variances = np.empty((2, len(values), len(blocks)))
        for some in np.array_split(np.arange(len(blocks)), -(-len(blocks) * len(self.level) // _VALUES_AT_ONCE)):
            weight = self._posteriors(blocks[some])
            for row, value in enumerate(values):
                means[row, some] = mean = weight @ value
                gap = np.clip(value - mean[:, None], -_LARGEST_GAP, _LARGEST_GAP)
                variances[row, some] = np.einsum("bm,bm->b", weight, np.square(gap, out=gap))
        return means, variances

    def factors(self) -> Float[np.ndarray, "bounds-1 bounds-1"]:
        """Entry (j, i) is the log density of observations i to j as one block, or -inf where i > j."""
        totals, count = self.totals, len(self.totals) - 1
        factors = np.full((count, count), -np.inf)

        def fill(first: int, stop: int) -> None:
            """Blocks that cross the middle are a matrix product of what lies before it and what lies after."""
            if stop - first == 1:
                values, top = _scaled((totals[stop] - totals[first] + self.log_weight)[None])
                factors[first, first] = top[0] + np.log(values.sum())
                return
            middle = (first + stop) // 2
            before, left = _scaled(totals[middle] + self.log_weight - totals[first:middle])
            after, right = _scaled(totals[middle + 1 : stop + 1] - totals[middle])
            with np.errstate(divide="ignore"):
                factors[middle:stop, first:middle] = np.log(after @ before.T) + right[:, None] + left
            del before, after
            fill(first, middle)
            fill(middle, stop)

        fill(0, count)
        return factors

    def averages(
        self, partitions: Bool[np.ndarray, "draws T"], values: Float[np.ndarray, "rows nodes"]
    ) -> tuple[Float[np.ndarray, "rows T"], Float[np.ndarray, "rows T"]]:
        """The mean and variance at each time of each row of `values`, over sampled `partitions`."""
        count = partitions.shape[1]
        blocks, shares = _blocks_of(partitions)
        each, within = self.moments(blocks, values)
        means, variances = np.zeros((2, len(values), count))
        for k, (first, stop) in enumerate(blocks):
            means[:, first:stop] += shares[k] * each[:, k, None]
        for k, (first, stop) in enumerate(blocks):
            gap = np.clip(each[:, k, None] - means[:, first:stop], -_LARGEST_GAP, _LARGEST_GAP)
            variances[:, first:stop] += shares[k] * (within[:, k, None] + gap**2)
        return means, variances

    def marginals(self, partitions: np.ndarray) -> Iterator[np.ndarray]:
        """Each node's posterior probability at each time in turn, over sampled `partitions`."""
        (blocks, shares), held = _blocks_of(partitions), np.zeros(len(self.level))
        for t in range(partitions.shape[1]):
            turning = (blocks == t).any(1)
            held = held + (np.where(blocks[:, 0] == t, shares, -shares))[turning] @ self._posteriors(blocks[turning])
            yield np.where(held > _ROUNDING, held, 0)

    def log_densities(self, field: np.ndarray) -> np.ndarray:
        """Each observation's at its own value of the field, on a grid that has no level."""
        return np.array(
            [np.interp(u, self.field, row) for u, row in zip(field, np.diff(self.totals, axis=0), strict=True)]
        )


def _totals(
    law: Law,
    names: list[str],
    y: np.ndarray,
    size: np.ndarray,
    level: np.ndarray,
    field: np.ndarray,
    log_weight: np.ndarray,
    placement: Placement,
) -> np.ndarray:
    assert is_dataclass(law)
    rows, seen = padded_length(len(y)), ~np.isnan(y)
    data = pad_rows(np.where(seen, y, y[seen][0]), rows), pad_rows(size, rows)
    totals = np.zeros((len(y) + 1, len(level)))
    each = totals[1:]
    for first in range(0, len(level), _NODES_A_CALL):
        at = slice(first, first + _NODES_A_CALL)
        own = replace(law, **{name: pad_rows(np.exp(field[at]), _NODES_A_CALL)[None] for name in names})
        values = placement.run(_log_prob, own, *data, pad_rows(level[at], _NODES_A_CALL))
        each[:, at] = values[: len(y), : len(level[at])]
    each[~seen] = 0
    for row in each:
        np.fmax(row, np.nanmax(row + log_weight) - _FLOOR, out=row)
    return np.cumsum(totals, axis=0, out=totals)
