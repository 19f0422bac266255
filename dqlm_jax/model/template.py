"""A model's fixed arrays, and the differentiable map from its hyperparameters to a `StateSpace`."""

from __future__ import annotations

from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from jax.scipy.linalg import block_diag

from dqlm_jax.base.arrays import Array
from dqlm_jax.base.linalg import matmul, matvec, outer
from dqlm_jax.base.trees import pytree, static
from dqlm_jax.model.component import Bend
from dqlm_jax.model.nonlinear import Bends
from dqlm_jax.statespace.space import StateSpace

Params = dict[str, Array]
"""Hyperparameters in standardised units, keyed "component.parameter"."""


class Block(NamedTuple):
    name: str
    start: int
    stop: int
    groups: tuple[int, ...]
    bend: Bend | None

    @property
    def at(self) -> slice:
        return slice(self.start, self.stop)


@pytree
class Prior:
    """The state at time 0 is `centring · N(mean, cov)`."""

    mean: Array
    cov: Array
    centring: Array
    """Lets the level absorb the regressors' means, so that a vague prior is vague about the right things."""
    ceiling: Array
    typical: Array


@pytree
class Template:
    """Everything about a model over a span of time that its hyperparameters do not change."""

    F: Array
    G: Array
    prior: Prior
    noise_shape: Array
    discount_pattern: Array
    length: Array | None
    drift: Array | None
    inflation: Array | None
    inputs: tuple[Array, tuple[Array, ...]] | None
    blocks: tuple[Block, ...] = static()
    bands: tuple[int, ...] = static()

    @property
    def bends(self) -> Bends:
        return Bends(tuple((block.start, block.stop, block.bend) for block in self.blocks))


def block_noise(template: Template, block: Block, params: Params) -> Array:
    """The block's explicit evolution variance; for a Student-t evolution, its scale matrix."""
    shape = template.noise_shape[block.at, block.at]
    variance: Array = params.get(f"{block.name}.variance")
    sd: Array = params.get(f"{block.name}.sd")
    if variance is not None and variance.ndim == 2:
        return variance
    if variance is None and sd is None:
        return jnp.zeros_like(shape)
    member = np.equal.outer(block.groups, np.arange(max(block.groups) + 1))
    each = jnp.where(member, (jnp.sqrt(variance) if sd is None else sd)[None], 0).sum(1)
    return shape * outer(each, each)


def _placed(part: Array, block: Block, size: int) -> Array:
    """A block's first row or whole matrix, within zeros of the model's size."""
    return jnp.pad(
        part, ((block.start, size - block.start - part.shape[0]), (block.start, size - block.start - part.shape[1]))
    )


def assemble(template: Template, params: Params, weight: Array | None = None) -> StateSpace:
    """The system under `params`. `weight` gives the sd multipliers of a Student-t evolution."""
    prior, size = template.prior, template.noise_shape.shape[0]
    G, cov, noises, rates = template.G, prior.cov, [], []
    for block in template.blocks:
        own = {key.rpartition(".")[2]: value for key, value in params.items() if key.rpartition(".")[0] == block.name}
        noise = block_noise(template, block, params)
        if "tail_df" in own and weight is None:
            # Engines that cannot draw the weights get a normal of the t's variance, or of a large one.
            noise = noise * own["tail_df"] / jnp.maximum(own["tail_df"] - 2, 0.2 * own["tail_df"])
        noises.append(noise)
        rates.append(jnp.full(block.stop - block.start, 1 / own.get("discount", 1) - 1, cov.dtype))
        row = own.get("decay", own.get("coefficients"))
        if row is not None:
            entry = _placed(row.reshape(1, -1), block, size)
            G = G + (entry if G.ndim == 2 else entry[None])
        if "local" in own:
            spread = (own["global"] * own["local"]) ** 2
            shrunk = own["slab"] * spread / (own["slab"] + spread) * prior.typical[block.at] ** 2
            cov = cov + _placed(jnp.diag(shrunk), block, size)
    discounted = any(key.endswith(".discount") for key in params)
    return StateSpace(
        template.F,
        G,
        block_diag(*noises),
        matvec(prior.centring, prior.mean),
        matmul(matmul(prior.centring, cov), prior.centring.T),
        discount=template.discount_pattern * jnp.concatenate(rates)[:, None] if discounted else None,
        ceiling=prior.ceiling if discounted else None,
        weight=weight,
        inflation=template.inflation,
        drift=template.drift,
        length=template.length,
        bands=template.bands,
        bends=None if template.inputs is None else template.bends,
        inputs=template.inputs,
    )
