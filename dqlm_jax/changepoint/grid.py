"""Nodes of quadrature that all blocks share, where a block has its own level and perhaps its own scale or shape.

They are dense wherever the posterior of some stretch of the series lies. Nothing keeps a value for each time and node:
densities are worked out again in each pass, for a few times at once.
"""

from __future__ import annotations

from collections.abc import Iterator
from dataclasses import dataclass, is_dataclass, replace
from functools import cached_property
from typing import TYPE_CHECKING

import jax.numpy as jnp
import numpy as np

from dqlm_jax.base.arrays import Array, Values
from dqlm_jax.base.devices import Placement
from dqlm_jax.base.errors import warn
from dqlm_jax.base.padding import pad_rows
from dqlm_jax.changepoint.axis import Axis
from dqlm_jax.changepoint.independent import RUN
from dqlm_jax.statespace.assimilate import Law, fill_missing

if TYPE_CHECKING:
    from jaxtyping import Float

_MOST_VALUES, _FINE_NODES, _MOST_NODES = 3 * 10**7, (2**10, 2**14), 2**15
"""A series has as many nodes as make the first in a pass, within the second. It has up to the last if it needs them."""
_FINEST, _SMOOTH, _ENOUGH, _COARSEST = 0.02, 0.5, 1.2, 2.2
"""Steps between nodes, in posterior sds. A density with kinks gains down to the first, and a scale's has none. At the
last the trapezoid rule is off by 3% for a normal density."""
_MOST_ROUNDS = 12
"""Each round of the search finds a posterior to a tenth of the last round's step."""
HOPELESS, _LEAST_PRIOR = 400.0, 250.0
"""No node counts as more nats behind the best than the first, nor under the prior than the second, so that products
of the two stay within the range of a float."""
_MOST_SINGLES, _BIN = 512, 4
"""Past so many times, the search takes that many single values, of all sizes, and then stretches from this length."""
_UNLIKELY = 10.0
"""A stretch whose best split is this many nats ahead of it is no block, and needs no nodes."""
_RESOLVED = 1.5
"""The search ends when nodes lie within this many times the intended step around every posterior."""
_REFINEMENT, _MARGIN = 10, 1.2
"""A round narrows the nodes by at most the first factor, and by the second beyond the sds found, which are rough."""
_LARGEST_GAP = 1e150
"""Keeps a squared deviation finite."""
_VALUES_A_CALL = 2**15
"""On few nodes, several runs of times are taken at once, up to so many densities. A call would cost more than they."""


def _log_prob(
    law: Law, y: Float[Array, " L"], size: Float[Array, " L"], level: Float[Array, " levels"]
) -> tuple[Float[Array, "L fields levels"], Float[Array, " L"]]:
    y, seen = fill_missing(y[:, None, None])
    each = jnp.where(seen, law.log_prob(y, level[None, None], size[:, None, None]), 0)
    each = jnp.where(jnp.isnan(each), -jnp.inf, each)
    top = each.max((1, 2))
    return jnp.maximum(each - top[:, None, None], -HOPELESS), top


def _padded(line: Values) -> Values:
    """To one of two lengths an octave."""
    step = 1 << max(len(line).bit_length() - 2, 0)
    return pad_rows(line, -(-len(line) // step) * step)


def scaled(log_values: Values) -> tuple[Values, Values]:
    """Each row's exponential over that of its maximum, and that maximum. The argument is overwritten."""
    top = log_values.max(1)
    log_values -= top[:, None]
    return np.exp(np.maximum(log_values, -HOPELESS, out=log_values), out=log_values), top


def moments(weight: Float[Values, "rows points"], line: Float[Values, " points"]) -> Float[Values, "2 rows"]:
    """The mean and variance of `line` under each row of weights."""
    total = np.maximum(weight.sum(1), np.finfo(float).tiny)
    mean = weight @ line / total
    gap = np.clip(line - mean[:, None], -_LARGEST_GAP, _LARGEST_GAP)
    return np.array([mean, np.einsum("bm,bm->b", weight, np.square(gap, out=gap)) / total])


@dataclass(frozen=True)
class Grid:
    """Its nodes are every field with every level, in that order."""

    law: Law
    name: str | None
    """Of the law's parameter that each block has a value of its own for."""
    y: Values
    size: Values
    placement: Placement
    level: Values
    field: Values
    """The log of that parameter."""
    log_prior: Values

    @staticmethod
    def of(
        law: Law, y: Values, size: Values, level: Axis | None, own: dict[str, Axis], chance: float, placement: Placement
    ) -> Grid:
        """`own` has the prior of the log of at most one field of the law. With no `level`, it is 0.

        `chance` is that of a change, roughly.
        """
        axes, name = [level, next(iter(own.values()), None)], next(iter(own), None)

        def build(finest: float) -> tuple[Grid, float]:
            steps = [axis and axis.steps() for axis in axes]
            spans = [each[1][-1] for each in steps if each]
            fine, least = (np.prod(spans) / np.array([np.clip(_MOST_VALUES // len(y), *_FINE_NODES), _MOST_NODES])) ** (
                1 / len(spans)
            )
            step = max(finest, min(fine, _ENOUGH), least)
            (x, first), (u, second) = (
                axis.nodes(each, step) if axis and each else (np.zeros(1), np.zeros(1))
                for axis, each in zip(axes, steps, strict=True)
            )
            log_prior = np.maximum((second[:, None] + first).ravel(), -_LEAST_PRIOR)
            return Grid(law, name, y, size, placement, x, u, log_prior), step

        for _ in range(_MOST_ROUNDS):
            (grid, step), found = build(_ENOUGH), True
            likely = np.concatenate(list(_stretches(grid, -np.log(chance))), axis=2)
            for index, (axis, line) in enumerate(zip(axes, (grid.level, grid.field), strict=True)):
                if axis is not None:
                    mean, sd = likely[0, index], np.sqrt(likely[1, index])
                    apart = np.interp(mean, line, np.gradient(line))
                    found &= bool((apart < _RESOLVED * step * sd).all())
                    axes[index] = axis._replace(seeds=mean, widths=np.maximum(sd, apart / _REFINEMENT) / _MARGIN)
            if found or step > 2 * _COARSEST:
                break
        grid, step = build(_SMOOTH if level is None else _FINEST)
        if step > _COARSEST:
            warn(
                "The series takes too many distinct levels for its blocks to be integrated well, so the probabilities "
                "are rough. Give the model a slope or a season, or analyse a shorter part."
            )
        return grid

    @cached_property
    def prior(self) -> Float[Values, " nodes"]:
        return np.exp(self.log_prior)

    @cached_property
    def _law_on_nodes(self) -> Law:
        assert is_dataclass(self.law)
        return replace(self.law, **({self.name: np.exp(_padded(self.field))[None, :, None]} if self.name else {}))

    def _log_densities(
        self, y: Float[Values, " times"], size: Float[Values, " times"], rows: int
    ) -> tuple[Float[Values, "times nodes"], Float[Values, " times"]]:
        data, count = (pad_rows(y, rows), pad_rows(size, rows)), len(y)
        each, top = self.placement.run(_log_prob, self._law_on_nodes, *data, _padded(self.level))
        return np.array(each[:count, : len(self.field), : len(self.level)]).reshape(count, -1), np.asarray(top[:count])

    def log_densities(self, rows: slice | np.ndarray = slice(None)) -> Iterator[tuple[Values, Values]]:
        """Some whole runs at once: those of each time and node, less that of the time's best node; and that."""
        y, size, nodes = self.y[rows], self.size[rows], len(_padded(self.level)) * len(_padded(self.field))
        step = RUN * max(_VALUES_A_CALL // (RUN * nodes), 1)
        for first in range(0, len(y), step):
            yield self._log_densities(y[first : first + step], size[first : first + step], step)

    def tabled(self, weight: Float[Values, "rows nodes"]) -> Float[Values, "rows fields levels"]:
        return weight.reshape(len(weight), len(self.field), len(self.level))

    def moments(self, weight: Float[Values, "rows nodes"]) -> Float[Values, "2 2 rows"]:
        """The means, then the variances, of the level and the field."""
        table = self.tabled(weight)
        margins = np.ones(len(self.field)) @ table, table @ np.ones(len(self.level))
        return np.stack([moments(margins[0], self.level), moments(margins[1], self.field)], axis=1)


def _stretches(grid: Grid, cost: float) -> Iterator[Values]:
    """The moments of the stretches that might be blocks, where a change costs `cost` nats.

    Their lengths double and each overlaps the next by half, so every block is near one of them.
    """
    count, held = len(grid.y), dict[int, tuple[Values, Values, int]]()

    def judged(totals: Values) -> tuple[Values, Values]:
        weight, top = scaled(totals + grid.log_prior)
        return grid.moments(weight), top + np.log(weight.sum(1))

    def paired(depth: int, totals: Values, best: Values) -> Iterator[Values]:
        """Takes the next stretches of one length, and the log density of each under its best split."""
        before, score, passed = held.get(depth, (totals[:0], best[:0], 0))
        totals, best = np.concatenate([before, totals]), np.append(score, best)
        held[depth] = totals[-1:], best[-1:], passed + len(totals) - 1
        if len(totals) > 1:
            totals, split = totals[:-1] + totals[1:], best[:-1] + best[1:] - cost
            found, whole = judged(totals)
            yield found[..., whole > split - _UNLIKELY]
            apart = slice(passed % 2, None, 2)
            yield from paired(depth + 1, totals[apart], np.maximum(whole, split)[apart]) if len(whole[apart]) else ()

    width, whole = 1 if count <= _MOST_SINGLES else _BIN, np.zeros((1, len(grid.prior)))
    for each, _ in grid.log_densities():
        totals = pad_rows(each, -(-len(each) // width) * width, 0).reshape(-1, width, each.shape[1]).sum(1)
        whole += totals.sum(0)
        found, best = judged(totals)
        yield found
        yield from paired(0, totals, best)
    yield judged(whole)[0]
    if width > 1:
        order = np.argsort(grid.y / grid.size)[: np.count_nonzero(~np.isnan(grid.y))]
        singles = order[np.linspace(0, len(order) - 1, _MOST_SINGLES).astype(int)]
        yield from (judged(each)[0] for each, _ in grid.log_densities(singles))
