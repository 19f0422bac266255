"""How many candidates a series gets, and when that is too few."""

from __future__ import annotations

from collections.abc import Iterator, Sequence
from typing import NamedTuple

import numpy as np

from dqlm_jax.base.arrays import Mask, Values
from dqlm_jax.base.devices import Placement
from dqlm_jax.base.errors import InputError, warn, whole
from dqlm_jax.base.padding import padded_length
from dqlm_jax.changepoint.blocks import Blocks
from dqlm_jax.changepoint.independent import RUN, Candidates, independent_moves
from dqlm_jax.changepoint.linked import linked_moves
from dqlm_jax.changepoint.partitions import Partitions, Paths
from dqlm_jax.changepoint.prior import PartitionPrior
from dqlm_jax.changepoint.pruning import Piece

ALL = "all"
_FEWEST, _MOST = 4, 2**14
"""Candidates. A lattice numbers them in 16 bits."""
_MOST_MOVES = 2**26
"""Times by candidates. A lattice takes 20 bytes for each, and its passes 8 more."""
_SHORT, _KEPT_IF_SHORT, _KEPT = 8192, 224, 96
"""Independent candidates, up to a length and past it. Their probabilities are good to about 0.001 and 0.005."""
_ENUMERATED = 12
"""Linked blocks keep every partition of a series of up to this length."""
_BRIEF, _LINKED_IF_BRIEF, _LINKED = 512, 512, 128
"""Otherwise their candidates double from so many, up to a length and past it."""
_MOST_PAIRS = 2**32
"""They stop short of this many times by candidates squared, which is about ten seconds' work."""
_SETTLED, _UNSETTLED = 0.01, 0.04
"""Or when a doubling moves the answer by under the first. Past the second it is not good to one decimal."""
_MOST_GUIDES, _STILL_RISING = 6, 1.3
"""Passes that only guide the next are repeated while the changes that they expect rise by this factor."""
_FORESIGHT = 0.5
"""A guide's chance of a change is at least this share of the last probability, so that going on stays in view too."""
_MOST_DROPPED = 0.02
"""Errors in the probabilities are of the order of what one pruning drops."""
_DRAWN_IN_FULL, _LEAST_SHARE = 4096, 0.125
"""A longer series than the first has fewer draws in proportion, down to the second share of them."""


def read_candidates(candidates: object) -> int | str | None:
    if candidates is None or (isinstance(candidates, str) and candidates == ALL):
        return candidates
    return whole(f"candidates, unless {ALL!r},", candidates, _FEWEST, _MOST)


def _moved(before: Values, after: Values) -> float:
    """The most that one probability moved, or half the share that their sum did: small ones may move together."""
    return float(max(np.abs(after - before).max(), abs(after.sum() - before.sum()) / (after.sum() + before.sum())))


class Search(NamedTuple):
    length: int
    prior: PartitionPrior
    candidates: int | str | None
    placement: Placement
    seed: int

    def keep(self, independent: bool = True) -> int:
        """How many candidates. For linked blocks with none asked for, that is the fewest that the answer rests on."""
        every = (
            padded_length(self.length)
            if independent
            else 2 ** min(max(self.length, _ENUMERATED) - 1, _MOST.bit_length())
        )
        if self.candidates is not None:
            return every if isinstance(self.candidates, str) else min(self.candidates, every)
        if independent:
            return _KEPT_IF_SHORT if self.length <= _SHORT else _KEPT
        return every if self.length <= _ENUMERATED else _LINKED_IF_BRIEF if self.length <= _BRIEF else _LINKED

    def _fits(self, places: int) -> bool:
        return places <= _MOST and padded_length(self.length) * places <= _MOST_MOVES

    def check(self, independent: bool) -> None:
        if self.length < 3:
            raise InputError(f"Change points need at least 3 steps, and the series has {self.length}.")
        if self._fits(self.keep(independent) + RUN * independent):
            return
        if self.candidates is None:
            raise InputError(
                f"Change points take up to {_MOST_MOVES // (_KEPT + RUN):,} steps, and the series has {self.length:,}. "
                "Aggregate it, analyse it in parts, or lower candidates."
            )
        raise InputError(
            f"candidates={self.candidates!r} is too many for {self.length:,} steps: there is room for "
            f"{max(min(_MOST, _MOST_MOVES // padded_length(self.length)) - RUN * independent, 0):,}. "
            "Lower it or leave it out, or analyse a shorter series."
        )

    def aside(self) -> Search:
        """For blocks that only serve the analysis, such as those of a scale."""
        return self if isinstance(self.candidates, int) and self.candidates < _KEPT else self._replace(candidates=_KEPT)

    def draws(self, paths: Paths, count: int) -> Mask:
        return paths.draws(int(np.ceil(count * np.clip(_DRAWN_IN_FULL / self.length, _LEAST_SHARE, 1))), self.seed)

    def moves(self, parts: Sequence[Candidates]) -> Iterator[Piece]:
        return independent_moves(parts, self.length, self.prior.nodes(), self.keep(), self.placement)

    def independent(self, parts: Sequence[Candidates]) -> Paths:
        return Paths(self.moves(parts), self.length, self.prior, self.keep(), self.placement)

    def linked_moves(self, blocks: Blocks) -> Iterator[Piece]:
        """Weighed by the prior itself, so that they rest on nothing later."""
        keep = _LINKED if self.candidates is None and self.length > _ENUMERATED else self.keep(False)
        chances = np.broadcast_to((nodes := self.prior.nodes()).values, (self.length, len(nodes.values)))
        return linked_moves(blocks, chances, nodes.weight, keep, keep, self.placement)

    def linked(self, blocks: Blocks, rough: bool = False) -> Paths:
        """A filter cannot see which candidates later data will favour, such as a run of changes ahead of a jump.

        So each pass is guided by the last one's answer, and the end is checked against half as many candidates. A
        `rough` answer is from that half.
        """

        def run(keep: int, guide: Values) -> tuple[Paths, Values]:
            # On a brief series, empty places cost less than compiling for fewer.
            places = max(keep, self.keep(False)) if self.length <= _BRIEF else keep
            pieces = linked_moves(blocks, guide[:, None], np.ones(1), keep, places, self.placement)
            found = Paths(pieces, self.length, self.prior, keep, self.placement)
            return found, np.maximum(found.chances.mean, _FORESIGHT * np.append(0, found.probability[1:]))

        keep, guide = self.keep(False), np.full(self.length, self.prior.usual)
        if self.length <= keep.bit_length():
            return run(keep, guide)[0]
        for _ in range(_MOST_GUIDES):
            before, (found, guide) = guide, run(keep // 2, guide)
            if guide.sum() < _STILL_RISING * before.sum():
                break
        while not rough:
            coarse, (found, guide) = found.probability, run(keep, guide)
            found.unsettled, keep = _moved(coarse, found.probability), 2 * keep
            room = self.candidates is None and self._fits(keep) and self.length * keep**2 <= _MOST_PAIRS
            if found.unsettled <= _SETTLED or not room:
                break
        return found


def announce(found: Partitions) -> None:
    if found.unsettled > _UNSETTLED:
        warn(
            "Pruning has left the change probabilities rough: half as many candidates move them by "
            f"{found.unsettled:.2f}. Raise candidates above {found.kept:,}. If changes come in runs, a lower discount "
            "or a larger sd suits them."
        )
    elif found.dropped > _MOST_DROPPED:
        warn(
            f"Pruning dropped a probability of {found.dropped:.2f} at one time, so the change probabilities are rough. "
            f"Raise candidates above {found.kept:,}."
        )
