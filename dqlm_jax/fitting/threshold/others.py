"""The components beside the level: whether each moves, and what those that do add to the signal.

Both are asked of the series' centre, under normal errors as large as its weather is at low frequencies. Weather then
gives no evidence of movement, and all the quantiles share the answer.
"""

from __future__ import annotations

from dataclasses import dataclass, replace
from functools import cached_property
from typing import TYPE_CHECKING

import jax.numpy as jnp
import numpy as np

from dqlm_jax.base.arrays import Array, Real, Values
from dqlm_jax.base.padding import pad_rows
from dqlm_jax.model.keys import DISCOUNT, SD, VARIANCE, Key, Params
from dqlm_jax.model.template import Block, assemble
from dqlm_jax.problem.problem import Problem, Span
from dqlm_jax.result.structure import contributions
from dqlm_jax.statespace.filter import Filtered, filter_sites, gaussian_log_likelihood
from dqlm_jax.statespace.smoother import smooth, smooth_states
from dqlm_jax.statespace.space import Sites
from dqlm_jax.statespace.stretches import Stretch

if TYPE_CHECKING:
    from jaxtyping import Float

_RUNGS, _FINE = 6, 60
"""So many gains are filtered, from one over the length up, and the evidence is interpolated at that many."""
_FASTEST, _FASTEST_IN_WEATHER = 4.0, 0.4
"""The greatest gain over a whole cycle. Where weather persists, one odd season must not change the seasons."""
_STILL = 0.9
"""The prior chance that a component is still. One that moves in error lets the threshold learn the weather."""
_NEGLIGIBLE = 0.01
"""A component with a smaller gain takes too little from the errors to matter to the survey."""
_MOST_COVARIANCES = 30_000_000
"""Past so many values the states are not smoothed, and what moves counts as weather, which widens the bands."""
_MOST_LEVERAGE = 0.75


def _filtered(span: Span, params: Params, variance: Real) -> Filtered[None, None]:
    precision = jnp.where(jnp.isnan(span.y), 0, 1 / (variance * span.size**2))
    return filter_sites(assemble(span.template, params), Sites(precision, precision * jnp.nan_to_num(span.y)))


def _evidence(span: Span, params: Params, variance: Real) -> Float[Array, ""]:
    return gaussian_log_likelihood(_filtered(span, params, variance).trace)


def _smoothed(span: Span, params: Params, variance: Real) -> tuple[Array, ...]:
    filtered = _filtered(span, params, variance)
    return *smooth(filtered)[:2], *smooth_states(filtered)


@dataclass(frozen=True, eq=False)
class Others:
    problem: Problem
    level: Block | None

    @cached_property
    def blocks(self) -> list[Block]:
        return [block for block in self.problem.layout.blocks if block != self.level]

    @cached_property
    def open(self) -> list[tuple[Block, Key]]:
        keys = ((block, block.key(name)) for block in self.blocks for name in (SD, DISCOUNT))
        return [(block, key) for block, key in keys if key in self.problem.layout.hyperparameters.open]

    @cached_property
    def dynamic(self) -> list[Block]:
        """Those that no regression can stand for."""
        columns = self.problem.series.columns
        return [block for block, part in self.problem.layout.pairs() if part.terms(np.arange(1), columns) is None]

    def _typical(self, block: Block) -> Values:
        return np.asarray(self.problem.prior.typical)[block.at]

    def at(self, gains: dict[Key, Values], variance: float) -> Params:
        """The open hyperparameters at these gains, which are 0 if left out."""
        found: Params = {}
        for block, key in self.open:
            gain = gains.get(key, np.zeros(self.problem.layout.hyperparameters.open[key]))
            sd = gain * np.sqrt(variance) * block.by_group(self._typical(block))
            found[key] = np.asarray(1 / (1 + gain)) if key.name == DISCOUNT else sd
        return found

    def gain(self, block: Block, params: Params, variance: float) -> float:
        """Roughly, of its quickest state."""
        own = {key.name: np.asarray(value) for key, value in params.items() if key.owner == block.name}
        if VARIANCE in own:
            own[SD] = np.sqrt(block.by_group(np.diag(own[VARIANCE])) if own[VARIANCE].ndim == 2 else own[VARIANCE])
        if SD in own:
            return float(np.max(own[SD] / block.by_group(self._typical(block))) / np.sqrt(variance))
        return float(1 / own.get(DISCOUNT, 1) - 1)

    def moving(self, params: Params, variance: float) -> list[Block]:
        return [block for block in self.blocks if self.gain(block, params, variance) > _NEGLIGIBLE]

    def _span(self, y: Values, sizes: Values) -> Span:
        """From values at the observed times."""
        span, seen = self.problem.whole, pad_rows(self.problem.seen, len(self.problem.whole.y), False)
        values, size = np.full(len(seen), np.nan), np.ones(len(seen))
        values[seen], size[seen] = y, sizes
        return span._replace(y=values, size=size)

    def chosen(
        self, y: Values, sizes: Values, params: Params, variance: float, period: float, dependent: bool
    ) -> dict[Key, Values]:
        """Each open gain in turn, as its posterior median over a grid, given those before it."""
        from scipy.interpolate import PchipInterpolator

        span, found = self._span(y, sizes), self.problem.layout.hyperparameters
        gains = {key: np.zeros(found.open[key]) for _, key in self.open}
        cycles = {block.name: part.cycle for block, part in self.problem.layout.pairs()}
        for key, each in gains.items():
            most = min(
                (_FASTEST_IN_WEATHER if dependent else _FASTEST) / max(cycles[key.owner], 1), 2 * np.pi / max(period, 1)
            )
            rungs, fine = (np.geomspace(min(1 / len(y), most / 2), most, count) for count in (_RUNGS, _FINE))
            for index in np.ndindex(each.shape):
                tasks = []
                for each[index] in (0, *rungs):
                    tasks.append((span, params | self.at(gains, variance), variance))
                still, *moving = np.nan_to_num(self.problem.placement.map(_evidence, tasks), nan=-1e30, neginf=-1e30)
                scores = np.append(
                    still + np.log(_FINE * _STILL / (1 - _STILL)),
                    PchipInterpolator(np.log(rungs), moving)(np.log(fine)),
                )
                below = np.cumsum(np.exp(scores - scores.max()))
                each[index] = np.append(0, fine)[np.searchsorted(below, below[-1] / 2)]
        return gains

    def without(self, blocks: list[Block], y: Values, sizes: Values, params: Params, variance: float) -> Values:
        """`y` less what these blocks add to it, with the errors that they have absorbed given back."""
        problem, rows = self.problem, np.flatnonzero(self.problem.seen)
        if not blocks or len(problem) * problem.model.size**2 > _MOST_COVARIANCES:
            return y
        placement = replace(problem.placement, dtype="float64")
        signal, unsure, m, C = map(np.asarray, placement.run(_smoothed, self._span(y, sizes), params, variance))
        means, variances = contributions(problem, Stretch(span := slice(len(problem)), m[span], C[span]))
        own = [block in blocks for block in problem.layout.blocks]
        leverage = np.minimum(variances[own].sum(0)[rows], unsure[rows]) / (variance * sizes**2)
        rest = (
            y
            - means[own].sum(0)[rows]
            + (y - signal[rows]) * (np.clip(1 - leverage, 1 - _MOST_LEVERAGE, 1) ** -0.5 - 1)
        )
        return np.asarray(rest) if np.isfinite(rest).all() else y
