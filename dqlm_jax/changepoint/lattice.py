"""The posterior over partitions, from the moves that a filter kept.

A partition is a path through the candidates. At a fixed chance of a change, a pass backwards gives the evidence and
each candidate's chance of changing, and a pass forwards gives the probabilities and draws paths. With nothing pruned
this is the exact recursion of Barry and Hartigan (1992).
"""

from __future__ import annotations

import math
from collections.abc import Iterable
from typing import TYPE_CHECKING, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from scipy.special import logsumexp, ndtr

from dqlm_jax.base.arrays import Array, Mask, Values
from dqlm_jax.base.devices import Placement
from dqlm_jax.base.padding import pad_rows, padded_length
from dqlm_jax.base.trees import scan_first
from dqlm_jax.changepoint.prior import Chances, PartitionPrior
from dqlm_jax.changepoint.pruning import Piece

if TYPE_CHECKING:
    from jaxtyping import Bool, Float, Int, Integer

_MOST_ZOOMS, _ZOOM = 8, 4
"""Nodes close in on the posterior of the chance of a change, by at most the second factor each time."""
_NEAR = 1.5
"""They fit it once its centre is within this many of their sds, and its sd within this factor."""
_FEWEST_CHANCES, _MOVES_IN_ALL = 8, 2**18
"""A small lattice is run at every chance. A large one takes Gauss's rule, of as few nodes as the first."""
_WINDOWS, _WINDOW_SDS = (32, 64, 128, 256), 16
"""Counts of changes are followed in the least window that holds this many sds. A wider law is as good as normal."""
_PATHS_A_CALL = 32
"""One size serves any number of draws."""
_ALIGNMENT = 64
"""In bytes, as XLA wants it."""
_LEAST = 1e-300
"""Stands for a weight of 0 in a quotient."""


class BreakdownError(ArithmeticError):
    """Its argument is each observation's log density, of which some are not finite."""


class Lattice(NamedTuple):
    """Rows past `length` are padding."""

    place: Int[Array, "rows 2 S"]
    factor: Float[Array, "rows 2 S"]
    last: Float[Array, " S"]
    """The filter's weights at the end."""
    length: Int[Array, ""]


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
    unsettled: float = 0.0
    """How far the answer moved when the candidates were last doubled."""


def _back(lattice: Lattice, t: Array, mass: Float[Array, "S R"], chances: Float[Array, " R"]) -> Float[Array, "2 S R"]:
    """Shares out the mass of the candidates after time `t` among the moves that led to them."""
    return lattice.factor[t][..., None] * mass[lattice.place[t]] * jnp.stack([1 - chances, chances])[:, None]


def _log_evidence(lattice: Lattice, chances: Float[Array, " R"]) -> Float[Array, " R"]:
    """At each chance, less the filter's own."""

    def retreat(k: Array, state: tuple[Array, Array]) -> tuple[Array, Array]:
        mass = _back(lattice, lattice.length - 1 - k, state[0], chances).sum(0)
        total = jnp.maximum(mass.sum(0), _LEAST)
        return mass / total[None], state[1] + jnp.log(total)

    start = lattice.last[:, None] * jnp.ones_like(chances)[None], -jnp.log(chances)  # the first block is certain
    total: Array = lax.fori_loop(jnp.zeros_like(lattice.length), lattice.length, retreat, start)[1]
    return total


def _changing(lattice: Lattice, chance: Float[Array, ""]) -> Float[Array, "rows S"]:
    """Each candidate's chance of changing, given all the data. The last time comes first."""

    def retreat(mass: Array, k: Array) -> tuple[Array, Array]:
        stay, change = _back(lattice, lattice.length - 1 - k, mass[:, None], chance[None])[..., 0]
        mass = stay + change
        return mass / jnp.maximum(mass.sum(), _LEAST), change / jnp.maximum(mass, _LEAST)

    return scan_first(lattice.length, retreat, lattice.last, len(lattice.place))[1]


def _at_chance(
    lattice: Lattice, chance: Float[Array, ""]
) -> tuple[Float[Array, " rows"], Float[Array, " 3"], Float[Array, "rows S"]]:
    """The probability of a change at each time, the moments of orders 0 to 2 of their number, and `_changing`."""
    changing, places = _changing(lattice, chance), len(lattice.last)

    def advance(moments: Array, t: Array) -> tuple[Array, Array]:
        change = moments * changing[lattice.length - 1 - t][:, None]
        mass, first, second = change.T
        counted = jnp.stack([mass, first + mass, second + 2 * first + mass], axis=1)
        return jax.ops.segment_sum(
            jnp.vstack([moments - change, counted]), lattice.place[t].ravel(), places
        ), mass.sum()

    moments, probability = scan_first(lattice.length, advance, jnp.zeros((places, 3)).at[0, 0].set(1), len(changing))
    return probability, moments.sum(0), changing


def _paths(stream: Integer[Array, "2"], lattice: Lattice, changing: Float[Array, "rows S"]) -> Bool[Array, "rows n"]:
    key = jax.random.fold_in(jax.random.key(stream[0]), stream[1])
    uniform = jax.random.uniform(key, (len(changing), _PATHS_A_CALL))

    def advance(at: Array, t: Array) -> tuple[Array, Array]:
        change = uniform[t] < changing[lattice.length - 1 - t, at]
        return lattice.place[t, change.astype(jnp.int32), at], change

    return scan_first(lattice.length, advance, jnp.zeros(_PATHS_A_CALL, lattice.place.dtype), len(changing))[1]


def _counts(
    lattice: Lattice, prior: PartitionPrior, least: Int[Array, " rows"], *, width: int
) -> Float[Array, " width"]:
    """The law of the number of blocks, in a window that begins at `least` after each time, and at 0 before any."""
    places = len(lattice.last)

    def advance(t: Array, state: tuple[Array, Array]) -> tuple[Array, Array]:
        (weights, before), (stay, change) = state, lattice.factor[t]
        chance = jnp.where(t == 0, 1, jnp.clip(prior.chance(before + jnp.arange(width) - 1, t - 1), 0, 1))
        both = jnp.vstack(
            [
                jnp.pad(weights * stay[:, None] * (1 - chance)[None], ((0, 0), (0, 1))),
                jnp.pad(weights * change[:, None] * chance[None], ((0, 0), (1, 0))),
            ]
        )
        # The factors give shares of the filter's weights, so these are ratios to them.
        weights = jax.ops.segment_sum(both, lattice.place[t].ravel(), places)
        weights = lax.dynamic_slice_in_dim(weights, least[t] - before, width, 1)
        return weights / jnp.maximum(weights.max(), _LEAST), least[t]

    start = jnp.zeros((places, width)).at[0, 0].set(1), jnp.zeros_like(least[0])
    weights = lax.fori_loop(jnp.zeros_like(lattice.length), lattice.length, advance, start)[0]
    law: Array = (weights * lattice.last[:, None]).sum(0)
    return law / law.sum()


def _posterior_chances(lattice: Lattice, prior: PartitionPrior, placement: Placement) -> Chances:
    """Its weights sum to the evidence, over the filter's own."""
    near = None
    for _ in range(_MOST_ZOOMS):
        nodes = prior.nodes(near)
        nodes = nodes._replace(log_weight=nodes.log_weight + placement.run(_log_evidence, lattice, nodes.values))
        if not prior.learns:
            break
        # The curvature at the mode takes no notice of a long tail.
        u, mode = nodes.log_odds, int(np.clip(nodes.log_weight.argmax(), 1, len(nodes.log_odds) - 2))
        around, apart = slice(mode - 1, mode + 2), np.gradient(u)
        bend, slope, _ = np.polyfit(u[around] - u[mode], (nodes.log_weight - np.log(apart))[around], 2)
        sd = max(1 / np.sqrt(max(-2 * bend, 1.0)), apart[mode] / _ZOOM)
        centre = u[mode] + np.clip(slope * sd**2, -apart[mode] / 2, apart[mode] / 2)
        if near and abs(centre - near[0]) < _NEAR * sd and 1 / _NEAR < sd / near[1] < _NEAR:
            break
        near = float(centre), float(sd)
    return nodes


def _blocks(
    lattice: Lattice, prior: PartitionPrior, probability: Values, weight: Values, moments: Values, placement: Placement
) -> Values:
    """The law of the number of blocks, given its moments at each chance of a change."""
    mean, sd = moments[:, 1], np.sqrt(np.maximum(moments[:, 2] - moments[:, 1] ** 2, _LEAST))
    whole = np.sqrt(weight @ (sd**2 + (mean - weight @ mean) ** 2))
    width = next((width for width in _WINDOWS if width > _WINDOW_SDS * whole), None)
    if width is None:
        law = np.diff(weight @ ndtr((np.arange(len(probability) + 1) + 0.5 - mean[:, None]) / sd[:, None]), prepend=0)
    else:
        least = np.maximum(probability.cumsum() - width // 2, 0).astype(int)
        law = placement.run(_counts, lattice, prior, pad_rows(least, len(lattice.place)), width=width)
        law = np.append(np.zeros(least[-1]), law)
    return np.trim_zeros(np.maximum(law, 0), "b") / law.sum()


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
            lattice = Lattice(_aligned(shape, np.int16), _aligned(shape, np.float64), last, np.int32(length))
        at, lattice = slice(first, first := first + len(moves.place)), lattice._replace(last=last)
        np.asarray(lattice.place)[at], np.asarray(lattice.factor)[at] = moves.place, moves.factor
        log_density[at], hazard[at] = moves.log_density, moves.ahead[:, 1].sum(1)
        dropped = max(dropped, float(moves.dropped.max()))
    assert lattice is not None
    return lattice, log_density, hazard, dropped


def partitions(
    pieces: Iterable[Piece],
    length: int,
    prior: PartitionPrior,
    kept: int,
    placement: Placement,
    draws: int,
    seed: int,
) -> tuple[Partitions, Bool[Mask, "draws T"]]:
    """The posterior, and `draws` from it."""
    lattice, log_density, hazard, dropped = _gathered(pieces, length)
    if not np.isfinite(log_density).all():
        raise BreakdownError(log_density)
    posterior = _posterior_chances(lattice, prior, placement)
    nodes = posterior.fewer(max(_FEWEST_CHANCES, _MOVES_IN_ALL // (length * len(lattice.last))))
    shares = np.diff(np.floor(draws * nodes.weight.cumsum() + 0.5).astype(int), prepend=0)
    probability, moments, paths = np.zeros(length), [], [np.zeros((0, length), bool)]
    for chance, weight, count in zip(nodes.values, nodes.weight, shares, strict=True):
        each, own, changing = placement.run(_at_chance, lattice, chance)
        probability += weight * each[:length]
        moments.append(own)
        for first in range(0, count, _PATHS_A_CALL):
            drawn = placement.run(_paths, np.array([seed, len(paths)], np.uint32), lattice, changing)
            paths.append(drawn[:length, : count - first].T)
    probability = np.minimum(probability, 1)
    blocks = _blocks(lattice, prior, probability, nodes.weight, np.array(moments), placement)
    evidence = float(log_density.sum() + logsumexp(posterior.log_weight))
    return Partitions(probability, blocks, evidence, dropped, kept, nodes, hazard), np.concatenate(paths)
