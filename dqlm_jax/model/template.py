"""A model's fixed arrays, and the differentiable map from its hyperparameters to a `StateSpace`."""

from __future__ import annotations

from types import ModuleType
from typing import TYPE_CHECKING, NamedTuple

import jax.numpy as jnp
import numpy as np

from dqlm_jax.base.arrays import Array, Real, Values
from dqlm_jax.base.linalg import block_diagonal, matmul, matvec, outer
from dqlm_jax.base.trees import pytree, static
from dqlm_jax.model.component import Bend
from dqlm_jax.model.keys import (
    DISCOUNT,
    GLOBAL,
    LOCAL,
    SD,
    SLAB,
    TAIL_DF,
    VARIANCE,
    Key,
    Params,
    has,
)
from dqlm_jax.model.nonlinear import Bends
from dqlm_jax.statespace.space import StateSpace

if TYPE_CHECKING:
    from jaxtyping import Float, Int


_LEAST_EXCESS = 0.2
"""A Student-t of infinite or huge variance stands as a normal of `1 / 0.2` times its scale."""


class Block(NamedTuple):
    name: str
    start: int
    stop: int
    groups: tuple[int, ...]
    bend: Bend | None

    @property
    def at(self) -> slice:
        return slice(self.start, self.stop)

    def key(self, name: str) -> Key:
        return Key(self.name, name)

    def by_group(self, values: Values) -> Values:
        """From one value a state, one for each sd."""
        firsts: Values = values[np.array([self.groups.index(group) for group in range(max(self.groups) + 1)], int)]
        return firsts


@pytree
class Prior:
    """The state at time 0 is `centring · N(mean, cov)`."""

    mean: Float[Array, " p"]
    cov: Float[Array, "p p"]
    centring: Float[Array, "p p"]
    """Lets the level absorb the regressors' means, so that a vague prior is vague about the right things."""
    ceiling: Float[Array, " p"]
    typical: Float[Array, " p"]


@pytree
class Template:
    """Everything about a model over a span of time that its hyperparameters do not change."""

    F: Float[Array, " p"] | Float[Array, "T p"]
    G: Float[Array, "p p"] | Float[Array, "T p p"]
    prior: Prior
    noise_shape: Float[Array, "p p"]
    discount_pattern: Float[Array, "p p"]
    length: Int[Array, ""] | None
    drift: Float[Array, "T p"] | None
    inflation: Float[Array, " T"] | None
    inputs: tuple[Real, tuple[Float[Array, "T _"], ...]] | None
    blocks: tuple[Block, ...] = static()
    bands: tuple[int, ...] = static()

    @property
    def bends(self) -> Bends:
        return Bends(tuple((block.start, block.stop, block.bend) for block in self.blocks))


def block_noise(template: Template, block: Block, params: Params, xp: ModuleType = jnp) -> Float[Array, "own own"]:
    """The block's explicit evolution variance; for a Student-t evolution, its scale matrix."""
    shape = template.noise_shape[block.at, block.at]
    variance, sd = params.get(block.key(VARIANCE)), params.get(block.key(SD))
    if variance is not None and variance.ndim == 2:
        return variance
    if sd is None:
        if variance is None:
            return 0 * shape
        sd = xp.sqrt(variance)
    member = np.equal.outer(block.groups, np.arange(max(block.groups) + 1))
    each = xp.where(member, sd[None], 0).sum(1)
    return shape * outer(each, each)


def _placed(part: Float[Array, "rows columns"], block: Block, size: int, xp: ModuleType) -> Float[Array, "p p"]:
    """A block's corner or whole matrix, within zeros of the model's size."""
    placed: Array = xp.pad(part, [(block.start, size - block.start - length) for length in part.shape])
    return placed


def assemble(
    template: Template, params: Params, weight: Float[Array, "T p"] | None = None, xp: ModuleType = jnp
) -> StateSpace:
    """The system under `params`. `weight` gives the sd multipliers of a Student-t evolution.

    With `xp=np` it is made on the host, and a kernel that takes it serves every model of its size.
    """
    prior, size = template.prior, template.noise_shape.shape[0]
    G, cov, noises, rates = template.G, prior.cov, [], []
    for block in template.blocks:
        own = {key.name: value for key, value in params.items() if key.owner == block.name}
        noise = block_noise(template, block, params, xp)
        if TAIL_DF in own and weight is None:
            # Engines that cannot draw the weights get a normal of the t's variance, or of a large one.
            noise = noise * own[TAIL_DF] / xp.maximum(own[TAIL_DF] - 2, _LEAST_EXCESS * own[TAIL_DF])
        noises.append(noise)
        rates.append(xp.full(block.stop - block.start, 1 / own.get(DISCOUNT, 1) - 1, cov.dtype))
        for name, value in own.items():
            if (entries := block.key(name).kind.entries) is not None:
                entry = _placed(entries(value), block, size, xp)
                G = G + (entry if G.ndim == 2 else entry[None])
        if LOCAL in own:
            spread = (own[GLOBAL] * own[LOCAL]) ** 2
            shrunk = own[SLAB] * spread / (own[SLAB] + spread) * prior.typical[block.at] ** 2
            cov = cov + _placed(xp.diag(shrunk), block, size, xp)
    discounted = has(params, DISCOUNT)
    return StateSpace(
        template.F,
        G,
        block_diagonal(noises, xp),
        matvec(prior.centring, prior.mean),
        matmul(matmul(prior.centring, cov), prior.centring.T),
        discount=template.discount_pattern * xp.concatenate(rates)[:, None] if discounted else None,
        ceiling=prior.ceiling if discounted else None,
        weight=weight,
        inflation=template.inflation,
        drift=template.drift,
        length=template.length,
        bands=template.bands,
        bends=None if template.inputs is None else template.bends,
        inputs=template.inputs,
    )
