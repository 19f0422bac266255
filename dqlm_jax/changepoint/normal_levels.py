"""Independent levels under normal errors, where four totals sum up a block.

Its level is integrated in closed form, and its scale on nodes of its own. So it costs the same however many distinct
levels the series takes.
"""

from __future__ import annotations

from collections.abc import Iterator
from typing import TYPE_CHECKING, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from scipy.special import ndtr

from dqlm_jax.base.arrays import Array, Mask, Real, Values
from dqlm_jax.base.devices import Placement
from dqlm_jax.base.padding import pad_rows
from dqlm_jax.base.trees import select
from dqlm_jax.changepoint.axis import Bounded
from dqlm_jax.changepoint.independent import RUN, Run
from dqlm_jax.changepoint.pruning import Heirs, Mixed, Normals
from dqlm_jax.distributions.special import LOG_ROOT_2PI
from dqlm_jax.statespace.assimilate import fill_missing

if TYPE_CHECKING:
    from jaxtyping import Bool, Float

_NODES, _GROUP = 32, 4
"""Of Gauss's rule over the log scale. A forecast pools so many neighbours."""
_REACH = 16.0
"""They span the log scales whose posterior density may be within this many nats of the highest."""
_BLOCKS_A_CALL = 2048
"""One size serves any number of blocks."""
_TINY = 1e-100
"""Stands for a total of 0 in a quotient."""


class Totals(NamedTuple):
    """Of a block's values, each weighted by one over the square of its size."""

    values: Array
    weight: Array
    mean: Array
    squares: Array
    """Of the deviations from that mean."""


class _Posterior(NamedTuple):
    """The first axis is that of the nodes."""

    log_density: Array
    weight: Array
    log_scale: Array
    mean: Array
    variance: Array
    """Of the level, given each scale."""

    def normals(self) -> Normals:
        means = jnp.stack([(self.weight * x).sum(0) for x in (self.mean, self.log_scale)])
        gaps = self.variance + (self.mean - means[:1]) ** 2, (self.log_scale - means[1:]) ** 2
        return Normals(means, jnp.stack([(self.weight * x).sum(0) for x in gaps]))


class NormalLevel(NamedTuple):
    """The prior of a block."""

    mean: Real
    variance: Real
    log_scale: Bounded | None
    """None if the scale is 1."""
    log_norm: Real = 0.0
    """Of that law's density."""

    @staticmethod
    def of(mean: float, variance: float, log_scale: Bounded | None) -> NormalLevel:
        if log_scale is None:
            return NormalLevel(mean, variance, None)
        within = np.diff(ndtr((np.array(log_scale[2:]) - log_scale.mean) / log_scale.sd))[0]
        return NormalLevel(mean, variance, log_scale, np.log(log_scale.sd * within) + LOG_ROOT_2PI)

    def _nodes(self, totals: Totals, prior: Bounded) -> tuple[Array, Array, Array]:
        """Log scales, their log prior densities and their widths. The ends bound those of the posterior's bulk."""
        free, squares = jnp.maximum(totals.values - 1, _TINY), jnp.maximum(totals.squares, _TINY)
        mode = jnp.clip(jnp.log(squares / free) / 2, prior.low, prior.high)
        slope, reach = squares * jnp.exp(-2 * mode) - free, _REACH + ((mode - prior.mean) / prior.sd) ** 2 / 2
        below = jnp.log1p(2 * reach / free + 2 * jnp.sqrt(reach / free)) / 2
        low = jnp.maximum(mode - jnp.minimum(below, reach / jnp.maximum(slope, _TINY)), prior.low)
        high: Real = prior.high
        for _ in range(2):
            # A large scale would excuse a mean that is far from the level's prior.
            excused = 1 / self.variance - totals.weight / (totals.weight * self.variance + jnp.exp(2 * high))
            more = reach + (totals.mean - self.mean) ** 2 * excused / 2
            above = jnp.minimum(jnp.sqrt(more / free) + more / free, more / jnp.maximum(-slope, _TINY))
            high = jnp.minimum(mode + above, prior.high)
        # For a wild value it gains so much that the posterior lies against the bound.
        most = totals.weight * jnp.exp(-2 * prior.high)
        pull = (totals.mean - self.mean) ** 2 * most / (1 + most * self.variance) ** 2 + squares * jnp.exp(
            -2 * prior.high
        )
        against = pull / 2 > reach + totals.values * (prior.high - mode + 1)
        low, high = select(against, (prior.high - reach / (pull - totals.values), prior.high + 0 * low), (low, high))
        z, width = (x.reshape(-1, *[1] * low.ndim) for x in np.polynomial.legendre.leggauss(_NODES))
        span = jnp.maximum(high - low, _TINY)[None]
        u = low[None] + span * (z + 1) / 2
        return u, -(((u - prior.mean) / prior.sd) ** 2) / 2 - self.log_norm, width * span / 2

    def posterior(self, totals: Totals) -> _Posterior:
        """Its log density leaves out what depends only on the sizes."""
        count, weight, mean, squares = (part[None] for part in totals)
        u, log_prior, width = (0 * count, 0.0, 1.0) if self.log_scale is None else self._nodes(totals, self.log_scale)
        precision = jnp.exp(-2 * u)
        root = lax.rsqrt(1 + self.variance * weight * precision)
        kept, gap = root**2, mean - self.mean
        power = log_prior - count * u - (squares + gap**2 * weight * kept) * precision / 2
        mass = jnp.exp(power - (top := power.max(0))[None]) * root * width
        total = mass.sum(0)
        return _Posterior(top + jnp.log(total), mass / total[None], u, mean - gap * kept, self.variance * kept)


def _pooled(found: Heirs, totals: Totals) -> Totals:
    """As variances would be, so that a light candidate with a long block moves its heir little."""
    unsure = 1 / (totals.values + 1)
    parts = jnp.stack([unsure, totals.weight * unsure, totals.mean, totals.squares * unsure], axis=1)
    share = found.share[:, None]
    unsure, weight, mean, squares = jax.ops.segment_sum(
        jnp.where(share > 0, share * parts, 0), found.place, len(parts)
    ).T
    unsure = jnp.where(unsure > 0, jnp.minimum(unsure, 1), 1)
    return Totals(1 / unsure - 1, weight / unsure, mean, squares / unsure)


def _mixed(found: _Posterior) -> Mixed:
    """Before each observation of a run, with neighbouring scales pooled."""

    def grouped(values: Array) -> Array:
        total = (found.weight * values).reshape(-1, min(_GROUP, len(values)), *values.shape[1:]).sum(1)
        return jnp.moveaxis(total, 0, -1)[:-1].reshape(RUN, -1)

    weight, centre = grouped(jnp.ones_like(found.mean)), (found.weight * found.mean).sum(0, keepdims=True)
    mean, variance, noise = (
        grouped(x) / jnp.maximum(weight, _TINY)
        for x in (found.mean, found.variance + (found.mean - centre) ** 2, jnp.exp(2 * found.log_scale))
    )
    off = grouped(found.mean - centre) / jnp.maximum(weight, _TINY)
    return Mixed(weight, mean, jnp.maximum(variance - off**2, 0), jnp.sqrt(noise))


def _run(
    prior: NormalLevel, found: Heirs, totals: Totals, y: Float[Array, " L"], size: Float[Array, " L"], *, ahead: bool
) -> tuple[Totals, Run]:
    (y, seen), start = fill_missing(y), _pooled(found, totals)
    begins = jnp.arange(len(start.mean)) - (len(start.mean) - RUN)

    def add(old: Totals, t: Array) -> tuple[Totals, Totals]:
        weight, gap = size[t] ** -2, y[t] - old.mean
        part = weight / (old.weight + weight)
        new = Totals(
            old.values + 1, old.weight + weight, old.mean + part * gap, old.squares + old.weight * part * gap**2
        )
        new = select(seen[t] & (begins <= t), new, old)
        return new, new

    totals, each = lax.scan(add, start, jnp.arange(RUN))
    every = prior.posterior(Totals(*(jnp.vstack(pair) for pair in zip(start, each, strict=True))))
    log_density = jnp.diff(every.log_density, axis=0) - jnp.where(seen, jnp.log(size) + LOG_ROOT_2PI, 0)[:, None]
    return totals, Run(log_density, prior.posterior(totals).normals(), _mixed(every) if ahead else None)


class NormalLevels:
    """Candidates that are the totals of their blocks. If `ahead`, each run has its forecasts."""

    def __init__(
        self, prior: NormalLevel, y: Values, size: Values, keep: int, placement: Placement, ahead: bool = False
    ) -> None:
        self.prior, self.y, self.size, self.placement, self.ahead = prior, y, size, placement, ahead
        self.totals, self.found = Totals(*np.zeros((4, keep + RUN))), Heirs.unchanged(keep + RUN)

    def advance(self, first: int, count: int) -> Run:
        times = slice(first, first + count)
        data = pad_rows(self.y[times], RUN, np.nan), pad_rows(self.size[times], RUN)
        self.totals, run = self.placement.run(_run, self.prior, self.found, self.totals, *data, ahead=self.ahead)
        return run

    def pool(self, found: Heirs) -> None:
        self.found = found


def _normals(prior: NormalLevel, totals: Totals) -> Normals:
    return prior.posterior(totals).normals()


def moments_given(
    prior: NormalLevel, y: Values, size: Values, partitions: Bool[Mask, "draws T"], placement: Placement
) -> Iterator[Float[Values, "2 2 T"]]:
    """Under each partition: the means, then the variances, of the level and the log scale at each time."""
    seen, y = ~np.isnan(y), np.nan_to_num(y)
    weight, each = seen / size**2, []
    for partition in partitions:
        starts, block = np.flatnonzero(partition), partition.cumsum() - 1
        total = np.add.reduceat(weight, starts)
        mean = np.add.reduceat(weight * y, starts) / np.maximum(total, _TINY)
        squares = np.add.reduceat(weight * (y - mean[block]) ** 2, starts)
        each.append(np.column_stack([np.add.reduceat(seen * 1.0, starts), total, mean, squares]))
    totals, first = np.concatenate(each), 0
    parts = np.split(totals, range(_BLOCKS_A_CALL, len(totals), _BLOCKS_A_CALL))
    tasks = [(prior, Totals(*pad_rows(part, _BLOCKS_A_CALL).T)) for part in parts]
    found = np.concatenate(placement.map(_normals, tasks), axis=2)
    for partition in partitions:
        lengths = np.diff(np.flatnonzero(partition), append=len(y))
        yield np.repeat(found[..., first : (first := first + len(lengths))], lengths, axis=2)
