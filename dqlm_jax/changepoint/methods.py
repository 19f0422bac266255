"""Three ways to a block's density, each with its product estimates and its forecasts, at a given observation law."""

from __future__ import annotations

from collections.abc import Iterable, Iterator, Sequence
from dataclasses import dataclass, replace
from typing import TYPE_CHECKING, NamedTuple, Protocol

import numpy as np
from jax import vmap

from dqlm_jax.base.arrays import Array, Mask, Values
from dqlm_jax.base.padding import pad_rows, padded_length
from dqlm_jax.base.records import narrowed
from dqlm_jax.changepoint import mixtures, on_nodes
from dqlm_jax.changepoint.axis import Axis
from dqlm_jax.changepoint.blocks import Blocks
from dqlm_jax.changepoint.grid import Grid, moments
from dqlm_jax.changepoint.independent import Candidates, Filters
from dqlm_jax.changepoint.level_law import LevelLaw, quantiles_of
from dqlm_jax.changepoint.normal_levels import NormalLevel, NormalLevels, moments_given
from dqlm_jax.changepoint.partitions import Partitions, Paths
from dqlm_jax.changepoint.pruning import Mixed
from dqlm_jax.changepoint.search import Search
from dqlm_jax.distributions.signal_law import SignalLaw
from dqlm_jax.engines.common.job import Job
from dqlm_jax.engines.common.posterior import Smooth
from dqlm_jax.families.common.conjugate import UnderNormalPrior
from dqlm_jax.families.common.law import ObservationLaw
from dqlm_jax.families.common.link import LinkLaw
from dqlm_jax.families.common.location import ScaledLaw
from dqlm_jax.model.keys import DISCOUNT, SCALE, Key, has
from dqlm_jax.statespace.space import Belief

if TYPE_CHECKING:
    from jaxtyping import Bool, Float, Int

PAST_THE_DATA, PAST_WITH_SHAPE = 3.0, 1.0
"""A block of one or two values may keep the prior's far tail, which would swamp its mean under a log link. The
signal counts as no more than this above the highest value. A free shape leaves far more of that tail."""
_MOST_MOMENTS = 2**20
"""Of the response, over partitions and times."""
_MOMENTS_A_CALL = 2**14
"""Each takes about a hundred nodes, and these stay within a few megabytes."""
_PARTITIONS_AT_ONCE, _COVARIANCES_AT_ONCE = 16, 2**23
"""Smoothed side by side. Each holds a covariance for every time, and the second bounds the entries of them all."""
_ROUGH_DRAWS = 200
"""Enough for errors whose scale is then found again."""


class Segmentation(NamedTuple):
    partitions: Partitions
    smooth: Smooth
    last: Belief
    law: ObservationLaw
    """A scale or shape that differs between blocks has one value a time."""
    response: tuple[Values, Values] | None = None
    """Under a link, its mean and sd."""
    level_law: LevelLaw | None = None


@dataclass(frozen=True)
class Method(Protocol):
    job: Job
    law: ObservationLaw
    size: Values
    search: Search

    def solved(self) -> Segmentation: ...

    def rough(self) -> Smooth:
        """The signal, well enough to find a scale from its errors."""
        return self.solved().smooth

    def foreseen(self, hazard: Values | None = None) -> Iterator[Mixed]:
        """The signal before each observation, a run of times at once. `hazard` may spare it some work."""


def _averaged(each: Iterable[Sequence[Array] | Values]) -> tuple[Values, Values]:
    """The mean and variance of an equal mixture, from those of its parts (Almeida, equation 4.6)."""
    mean = variance = np.zeros(())
    for count, (own, within) in enumerate(each, 1):
        gap = own - mean
        mean = mean + gap / count
        variance = variance + (within + gap * (own - mean) - variance) / count
    return mean, variance


def _within_the_data(partitions: Mask, y: Values) -> Mask:
    """The first and last independent blocks that hold a value reach to the ends: another would be the bare prior."""
    seen, times = np.flatnonzero(~np.isnan(y)), np.arange(len(y))
    return np.asarray(partitions & ((times == 0) | ((times > seen[0]) & (times <= seen[-1]))))


def _shows_response(job: Job) -> bool:
    """Near a change the signal is far from normal, so its inverse link is averaged block by block."""
    return not (job.problem.family.located or job.problem.quantiles)


def _of_levels(
    found: Partitions, law: ObservationLaw, free: Iterable[Key], means: Values, variances: Values
) -> Segmentation:
    """From the moments of the level, and of the log of the `free` parameter."""
    last = Belief(means[0, -1:], variances[0, -1:, None], np.zeros((1, 1)), np.array(False))
    law = law.with_parameters(dict.fromkeys(free, np.exp(means[1])))
    return Segmentation(found, Smooth(means[0], variances[0]), last, law)


@dataclass(frozen=True)
class ByTotals(Method):
    """Independent levels under normal errors."""

    own: dict[Key, Axis]
    """The prior of the log scale, if each block has its own."""

    def _blocks(self) -> tuple[NormalLevel, Values, Values]:
        problem, scale = self.job.problem, 1.0 if self.own else narrowed(self.law, ScaledLaw).scale
        prior = self.own[SCALE].prior if self.own else None
        level = NormalLevel.of(float(problem.prior.mean[0]), float(problem.prior.cov[0, 0]), prior)
        return level, problem.y, np.asarray(self.size * scale)

    def solved(self) -> Segmentation:
        blocks, search, problem = self._blocks(), self.search, self.job.problem
        paths = search.independent([NormalLevels(*blocks, search.keep(), search.placement)])
        found, draws = paths.summary(), search.draws(paths, problem.options.draws)
        each = moments_given(*blocks, _within_the_data(draws, problem.y), search.placement)
        return _of_levels(found, self.law, self.own, *_averaged(each))

    def foreseen(self, hazard: Values | None = None) -> Iterator[Mixed]:
        (level, y, size), search = self._blocks(), self.search
        pieces = search.moves([NormalLevels(level, y, size, search.keep(), search.placement, ahead=True)])
        for mixed in mixtures.condensed(pieces, size, search.placement):
            yield mixed if self.own else mixed._replace(own=None)


@dataclass(frozen=True)
class ByQuadrature(Method):
    """Independent levels under any law."""

    own: dict[Key, Axis]
    """The prior of the log of a scale or shape, if each block has its own."""

    def _grid(self) -> Grid:
        problem, search = self.job.problem, self.search
        values = np.where(problem.seen, problem.rough_signal, np.nan)
        level = Axis.of_level(float(problem.prior.mean[0]), float(problem.prior.cov[0, 0]) ** 0.5, values)
        own = {key.name: axis for key, axis in self.own.items()}
        return Grid.of(self.law, problem.y, self.size, level, own, search.prior.usual, search.placement)

    def _paths(self, grid: Grid) -> Paths:
        return self.search.independent([on_nodes.OnNodes(grid, self.search.keep())])

    def solved(self) -> Segmentation:
        problem, grid = self.job.problem, self._grid()
        found, shown = self._paths(grid).summary(), _shows_response(self.job)
        top = problem.rough_signal[problem.seen].max() + (PAST_WITH_SHAPE if self.own else PAST_THE_DATA)
        signal, response, quantiles = np.empty((2, 2, len(problem))), np.empty((2, len(problem))), []
        for at, weight in on_nodes.smoothed(grid, found.chances):
            signal[..., at] = grid.moments(weight)
            if at.stop == len(problem):
                last = weight[-1]
            if shown:
                mass = grid.tabled(weight).sum(1)
                response[:, at] = moments(mass, narrowed(self.law, LinkLaw).response(np.minimum(grid.level, top)))
                quantiles.append(np.minimum(quantiles_of(mass, grid.level), top))
        solution = _of_levels(found, self.law, self.own, *signal)
        if not shown:
            return solution
        level, field = (part.ravel() for part in np.meshgrid(np.minimum(grid.level, top), grid.field))
        # The sd is the mean over the root of the shape, and stops where the mean does.
        fields = dict.fromkeys(self.own, np.exp(np.maximum(field, 2 * (level - top))))
        law = LevelLaw.of(level, last, narrowed(self.law, LinkLaw), fields, np.concatenate(quantiles[::-1]))
        return solution._replace(response=(response[0], np.sqrt(response[1])), level_law=law)

    def foreseen(self, hazard: Values | None = None) -> Iterator[Mixed]:
        grid = self._grid()
        for weight in on_nodes.foreseen(grid, self._paths(grid).hazard if hazard is None else hazard):
            yield mixtures.in_cells(grid, weight)


def _given(
    blocks: Blocks, partitions: Bool[Array, "draws T"], length: Int[Array, ""]
) -> tuple[Float[Array, "draws T"], Float[Array, "draws T"], Belief]:
    return vmap(blocks.given, (0, None))(partitions, length)


@dataclass(frozen=True)
class ByFilter(Method):
    """Any linear model, with blocks of either kind."""

    independent: bool
    scales: Grid | None = None
    """Of the errors, if an independent block's density is also that of their having one scale."""

    def _blocks(self) -> Blocks:
        problem, params = self.job.problem, self.job.params
        span = problem.span(problem.series, pad=False)
        space = replace(span.space(params), length=None)
        # A discount gives only the moments of the noise, and the published model takes it to be conjugate.
        conjugate = problem.family.located or has(params, DISCOUNT)
        law = self.law if conjugate else UnderNormalPrior(narrowed(self.law, LinkLaw))
        return Blocks(space, law, span.y, self.size, self.independent)

    def _candidates(self, blocks: Blocks) -> list[Candidates]:
        keep = self.search.keep()
        own: list[Candidates] = [Filters(blocks, keep, self.search.placement)]
        return own if self.scales is None else [*own, on_nodes.OnNodes(self.scales, keep)]

    def _each(self, blocks: Blocks, draws: Mask) -> Iterator[tuple[Array, Array, Array, Array]]:
        """The signal's moments and the last state's under each partition."""
        length, rows = len(blocks.y), padded_length(len(blocks.y))
        width = int(np.clip(_COVARIANCES_AT_ONCE // (rows * blocks.space.size**2), 1, _PARTITIONS_AT_ONCE))
        blocks = blocks.rows(0, rows)
        for some in np.split(draws, range(width, len(draws), width)):
            padded = pad_rows(pad_rows(some.T, rows, False).T, width)
            mean, variance, last = self.search.placement.run(_given, blocks, padded, np.int32(length))
            yield from zip(mean[: len(some), :length], variance[:, :length], last.m, last.C, strict=False)

    def _response(self, mean: Array, variance: Array) -> Values:
        """The response's mean and variance at each time, given the signal's."""
        problem, law = self.job.problem, narrowed(self.law, LinkLaw)
        mean, variance = np.asarray(mean), np.asarray(variance)
        signal = SignalLaw(mean, variance, law.third_cumulant(mean, variance, self.size))
        most = law.response(problem.rough_signal[problem.seen].max() + PAST_THE_DATA)
        parts = np.array_split(np.arange(mean.size), -(-mean.size // _MOMENTS_A_CALL))
        found = np.minimum(np.concatenate([law.response_moments(signal[part]) for part in parts], axis=1), most)
        return np.array([found[0], found[1] ** 2])

    def _drawn(self, blocks: Blocks, count: int, rough: bool) -> tuple[Paths, Mask]:
        if not self.independent:
            return (paths := self.search.linked(blocks, rough)), self.search.draws(paths, count)
        paths = self.search.independent(self._candidates(blocks))
        return paths, _within_the_data(self.search.draws(paths, count), self.job.problem.y)

    def rough(self) -> Smooth:
        draws = self._drawn(blocks := self._blocks(), min(self.job.problem.options.draws, _ROUGH_DRAWS), True)[1]
        return Smooth(*_averaged(each[:2] for each in self._each(blocks, draws)))

    def solved(self) -> Segmentation:
        paths, draws = self._drawn(blocks := self._blocks(), self.job.problem.options.draws, False)
        ends, some, every = [], [], -(-draws.size // _MOST_MOMENTS)

        def signals() -> Iterator[tuple[Array, Array]]:
            for k, (mean, variance, *last) in enumerate(self._each(blocks, draws)):
                ends.append(last)
                if _shows_response(self.job) and k % every == every // 2:
                    some.append(self._response(mean, variance))
                yield mean, variance

        smooth = Smooth(*_averaged(signals()))
        m, C = map(np.array, zip(*ends, strict=True))
        last = Belief(m.mean(0), C.mean(0) + np.atleast_2d(np.cov(m.T, bias=True)), 0 * C[0], np.array(False))
        mean, variance = _averaged(some)
        return Segmentation(paths.summary(), smooth, last, self.law, (mean, np.sqrt(variance)) if some else None)

    def foreseen(self, hazard: Values | None = None) -> Iterator[Mixed]:
        blocks, search = self._blocks(), self.search
        pieces = search.moves(self._candidates(blocks)) if self.independent else search.linked_moves(blocks)
        return mixtures.condensed(pieces, self.size, search.placement)
