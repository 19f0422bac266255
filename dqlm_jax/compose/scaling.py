"""Where each series starts and how far it spreads, which size the default priors. Tracing it changes neither."""

from __future__ import annotations

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax

from dqlm_jax.base.arrays import Array
from dqlm_jax.base.trees import is_traced
from dqlm_jax.data.scaling import FEWEST_TO_TAME, FLAT_SPREAD, HEAD, ONE_IN, WILD, location_and_spread


def _tame(y: Array) -> Array:
    ordered, count = jnp.sort(lax.stop_gradient(y)), (~jnp.isnan(y)).sum()
    skip = jnp.maximum(1, count // ONE_IN)
    low, high = ordered[skip], ordered[count - 1 - skip]
    reach = WILD * (high - low)
    return ~jnp.isnan(y) & ~((count >= FEWEST_TO_TAME) & (reach > 0) & ((y < low - reach) | (y > high + reach)))


def _spread(y: Array, used: Array) -> Array:
    varies = y.max(where=used, initial=-jnp.inf) > y.min(where=used, initial=jnp.inf)
    count = jnp.maximum(used.sum(), 1).astype(y.dtype)
    squares = jnp.where(used, y - jnp.where(used, y, 0).sum() / count, 0) ** 2
    return jnp.where(varies, jnp.sqrt(jnp.where(varies, squares.sum() / count, 1)), 0)


@jax.jit
def _traced(y: Array) -> tuple[Array, Array]:
    """`location_and_spread` with masks in place of selections, so that it has fixed shapes and a gradient."""
    used = _tame(y)
    y, count = jnp.where(used, y, 0), jnp.minimum(used.sum(), HEAD)
    head, present = y[jnp.nonzero(used, size=HEAD)[0]], jnp.arange(HEAD) < count
    ordered = jnp.sort(jnp.where(present, head, jnp.inf))
    centre, whole = jnp.where(count > 0, (ordered[(count - 1) // 2] + ordered[count // 2]) / 2, 0), _spread(y, used)
    early = _spread(head, present)
    early = jnp.where(early > 0, early, jnp.abs(y[jnp.argmax(used & (y != centre))] - centre))
    octaves = lax.stop_gradient(jnp.where(whole > 0, jnp.rint(jnp.log2(whole / early)), 0))
    flat = jnp.where(count > 0, FLAT_SPREAD * jnp.where(centre == 0, 1, jnp.abs(centre)), 1)
    return centre, jnp.where(whole > 0, early * 2**octaves, flat)


def _known(y: np.ndarray) -> tuple[float, float]:
    return (0.0, 1.0) if np.isnan(y).all() else location_and_spread(y)


def start_and_spread(y: Array) -> tuple[Array, Array]:
    """Along the last axis. A series with no value starts at 0, with a spread of 1."""
    if is_traced(y):
        start, spread = jnp.vectorize(_traced, signature="(t)->(),()")(y)
    else:
        start, spread = np.moveaxis(np.apply_along_axis(_known, -1, y), -1, 0)
    return start, spread
