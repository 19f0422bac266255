"""Moves for a vector of hyperparameters: adaptive Metropolis, and NumPyro's NUTS."""

from __future__ import annotations

from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import lax

from dqlm_jax.base.arrays import Array
from dqlm_jax.base.linalg import matvec, outer
from dqlm_jax.base.trees import select

LogDensity = Callable[[Array], Array]


def metropolis(
    key: Array, log_density: LogDensity, position: Array, root: Array, index: Array, warmup: Array, moves: int
) -> tuple[Array, Array, Array]:
    """Random-walk steps of `root @ z`. Returns the position, the root and the mean acceptance probability.

    During warm-up the root adapts to the target's shape and size (Vihola, 2012).
    """
    size, dtype = position.size, position.dtype
    aim = 0.44 if size == 1 else 0.3
    gain = jnp.where(index < warmup, jnp.minimum(1, 2 * size * (index * moves + 1.0) ** -0.6), 0).astype(dtype)
    z_key, u_key = jax.random.split(key)
    # The first, null move evaluates the starting point, so that the density is compiled once.
    z = jax.random.normal(z_key, (moves + 1, size), dtype).at[0].set(0)
    u = jax.random.uniform(u_key, (moves + 1,), dtype)

    def move(state: tuple[Array, Array, Array], row: tuple[Array, Array]) -> tuple[Any, Array]:
        (position, value, root), (z, u) = state, row
        jump = matvec(root, z)
        new = log_density(position + jump)
        chance = jnp.where(jnp.isfinite(new), jnp.exp(jnp.minimum(new - value, 0)), 0)
        stretch = (jnp.sqrt(1 + gain * (chance - aim)) - 1) / jnp.maximum((z * z).sum(), 1e-30)
        return (*select(u < chance, (position + jump, new), (position, value)), root + stretch * outer(jump, z)), chance

    (position, _, root), chance = lax.scan(move, (position, jnp.asarray(-jnp.inf, dtype), root), (z, u))
    return position, root, chance[1:].mean()


def _without_keys(state: Any) -> Any:
    """The driver supplies a key at each sweep, and keeps states as plain arrays between chunks."""
    return state._replace(rng_key=None, adapt_state=state.adapt_state._replace(rng_key=None))


class Nuts(NamedTuple):
    """One NUTS transition on a density that may change between transitions."""

    warmup: int
    dense: bool

    def _kernel(self, key: Array, log_density: LogDensity, position: Array) -> tuple[Any, Any]:
        from numpyro.infer.hmc import hmc

        init, sample = hmc(lambda x: -log_density(x), algo="NUTS")
        state = init(position, self.warmup, step_size=0.1, dense_mass=self.dense, target_accept_prob=0.85, rng_key=key)
        return state, sample

    def init(self, key: Array, position: Array) -> Any:
        return _without_keys(self._kernel(key, lambda x: -(x**2).sum(), position)[0])

    def step(
        self, key: Array, log_density: LogDensity, position: Array, state: Any
    ) -> tuple[Array, Any, dict[str, Array]]:
        fresh, sample = self._kernel(key, log_density, position)
        state = state._replace(z=position, z_grad=fresh.z_grad, potential_energy=fresh.potential_energy)
        state = sample(state._replace(rng_key=key, adapt_state=state.adapt_state._replace(rng_key=key)))
        statistics = {
            "diverging": state.diverging,
            "acceptance_rate": state.accept_prob,
            "n_steps": state.num_steps,
            "step_size": state.adapt_state.step_size,
        }
        return state.z, _without_keys(state), statistics
