"""The posterior over partitions, from a lattice and a prior."""

from __future__ import annotations

import math
from collections.abc import Iterable
from functools import cached_property
from typing import TYPE_CHECKING, NamedTuple

import numpy as np
from scipy.special import logsumexp, ndtr

from dqlm_jax.base.arrays import Mask, Values
from dqlm_jax.base.devices import Placement
from dqlm_jax.base.padding import pad_rows, padded_length
from dqlm_jax.changepoint import lattice as passes
from dqlm_jax.changepoint.lattice import PATHS_A_CALL, Lattice
from dqlm_jax.changepoint.prior import Chances, PartitionPrior
from dqlm_jax.changepoint.pruning import Piece

if TYPE_CHECKING:
    from jaxtyping import Bool, Float

_MOST_ZOOMS, _ZOOM = 8, 4
"""Nodes close in on the posterior of the chance of a change, by at most the second factor each time."""
_NEAR = 1.5
"""They fit it once its centre is within this many of their sds, and its sd within this factor."""
_FEWEST_CHANCES, _MOVES_IN_ALL = 8, 2**18
"""A small lattice is run at every chance. A large one takes Gauss's rule, of as few nodes as the first."""
_WINDOWS, _WINDOW_SDS = (32, 64, 128, 256), 16
"""Counts of changes are followed in the least window that holds this many sds. A wider law is as good as normal."""
_LEAST_VARIANCE = 1e-12
"""Stands for that of a count which is certain."""
_ALIGNMENT = 64
"""In bytes, as XLA wants it."""


class BreakdownError(ArithmeticError):
    """Its argument is each observation's log density, of which some are not finite."""


class Partitions(NamedTuple):
    probability: Float[Values, " T"]
    """That a block begins at each time."""
    blocks: Float[Values, " counts"]
    """That there are 0, 1, 2, ... blocks."""
    log_evidence: float
    dropped: float
    """The most probability that one pruning dropped."""
    kept: int
    """How many candidates it left."""
    chances: Chances
    """The posterior of the chance of a change."""
    hazard: Float[Values, " T"]
    """That a block begins at each time, given the values before it."""
    unsettled: float
    """How far the answer moved when the candidates were last doubled."""


def _posterior_chances(lattice: Lattice, prior: PartitionPrior, placement: Placement) -> Chances:
    """Its weights sum to the evidence, over the filter's own."""
    near = None
    for _ in range(_MOST_ZOOMS):
        nodes = prior.nodes(near)
        nodes = nodes._replace(log_weight=nodes.log_weight + placement.run(passes.log_evidence, lattice, nodes.values))
        if not prior.learns:
            break
        # The curvature at the mode takes no notice of a long tail.
        u, apart = nodes.log_odds, np.gradient(nodes.log_odds)
        density = nodes.log_weight - np.log(apart)
        mode = int(np.clip(density.argmax(), 1, len(u) - 2))
        around = slice(mode - 1, mode + 2)
        bend, slope, _ = np.polyfit(u[around] - u[mode], density[around], 2)
        sd = max(1 / np.sqrt(max(-2 * bend, 1.0)), apart[mode] / _ZOOM)
        centre = u[mode] + np.clip(slope * sd**2, -apart[mode] / 2, apart[mode] / 2)
        if near and abs(centre - near[0]) < _NEAR * sd and 1 / _NEAR < sd / near[1] < _NEAR:
            break
        near = float(centre), float(sd)
    return nodes


def _aligned(shape: tuple[int, ...], dtype: type[np.generic]) -> np.ndarray:
    """Zeros that a kernel reads in place, where it would copy them at every call."""
    size = math.prod(shape) * np.dtype(dtype).itemsize
    spare = np.zeros(size + _ALIGNMENT, np.uint8)
    return spare[-spare.ctypes.data % _ALIGNMENT :][:size].view(dtype).reshape(shape)


def _gathered(pieces: Iterable[Piece], length: int) -> tuple[Lattice, Values, Values, float]:
    """The lattice, each time's log density and hazard, and the most that was dropped."""
    lattice, rows, first, dropped = None, padded_length(length), 0, 0.0
    log_density, hazard = np.empty((2, length))
    for moves, last, _ in pieces:
        if lattice is None:
            shape = (rows, *moves.place.shape[1:])
            lattice = Lattice(_aligned(shape, np.int16), _aligned(shape, np.float64), last, np.array(length, np.int32))
        at, lattice = slice(first, first := first + len(moves.place)), lattice._replace(last=last)
        np.asarray(lattice.place)[at], np.asarray(lattice.factor)[at] = moves.place, moves.factor
        log_density[at], hazard[at] = moves.log_density, moves.ahead[:, 1].sum(1)
        dropped = max(dropped, float(moves.dropped.max()))
    assert lattice is not None
    return lattice, log_density, hazard, dropped


class Paths:
    """The posterior over the paths through a filter's moves. What is not always wanted is left to its methods."""

    def __init__(
        self, pieces: Iterable[Piece], length: int, prior: PartitionPrior, kept: int, placement: Placement
    ) -> None:
        self.lattice, log_density, self.hazard, self.dropped = _gathered(pieces, length)
        if not np.isfinite(log_density).all():
            raise BreakdownError(log_density)
        self.prior, self.kept, self.placement, self.unsettled = prior, kept, placement, 0.0
        posterior = _posterior_chances(self.lattice, prior, placement)
        self.log_evidence = float(log_density.sum() + logsumexp(posterior.log_weight))
        self.chances = posterior.fewer(max(_FEWEST_CHANCES, _MOVES_IN_ALL // (length * len(self.lattice.last))))

    @cached_property
    def _at_chances(self) -> list[Values]:
        each = [self.placement.run(passes.at_chance, self.lattice, chance) for chance in self.chances.values]
        return [np.array(part) for part in zip(*each, strict=True)]

    @property
    def probability(self) -> Values:
        return np.asarray(np.minimum(self.chances.weight @ self._at_chances[0][:, : len(self.hazard)], 1))

    def _blocks(self) -> Values:
        weight, (_, mean, square) = self.chances.weight, self._at_chances[1].T
        sd = np.sqrt(np.maximum(square - mean**2, _LEAST_VARIANCE))
        whole = np.sqrt(weight @ (sd**2 + (mean - weight @ mean) ** 2))
        if (width := next((width for width in _WINDOWS if width > _WINDOW_SDS * whole), None)) is None:
            edges = np.arange(len(self.hazard) + 1) + 0.5
            law = np.diff(weight @ ndtr((edges - mean[:, None]) / sd[:, None]))
        else:
            least = np.maximum(np.append(0, self.probability[:0:-1].cumsum()) - width // 2, 0).astype(int)
            rows = pad_rows(least, len(self.lattice.place))
            law = np.append(
                np.zeros(least[-1]), self.placement.run(passes.counts, self.lattice, self.prior, rows, width=width)
            )
        return np.append(0, np.trim_zeros(np.maximum(law, 0), "b") / law.sum())

    def summary(self) -> Partitions:
        return Partitions(
            self.probability,
            self._blocks(),
            self.log_evidence,
            self.dropped,
            self.kept,
            self.chances,
            self.hazard,
            self.unsettled,
        )

    def draws(self, count: int, seed: int) -> Bool[Mask, "draws T"]:
        shares, found = (
            np.diff(np.floor(count * self.chances.weight.cumsum() + 0.5).astype(int), prepend=0),
            list[Mask](),
        )
        for chance, share in zip(self.chances.values, shares, strict=True):
            for first in range(0, share, PATHS_A_CALL):
                drawn = self.placement.run(passes.paths, np.array([seed, len(found)], np.uint32), self.lattice, chance)
                found.append(np.array(drawn[: len(self.hazard), : share - first].T))
        return np.concatenate(found)
