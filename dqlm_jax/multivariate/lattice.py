"""A Gaussian Markov random field on a lattice as a dynamic linear model (Lavine, 1999; Migon et al., section 4.3)."""

from __future__ import annotations

from typing import TYPE_CHECKING

import jax.numpy as jnp
from jax.typing import ArrayLike

from dqlm_jax.base.arrays import Array
from dqlm_jax.base.errors import InputError
from dqlm_jax.base.trees import pytree, static
from dqlm_jax.data.arrays import data_array
from dqlm_jax.statespace.assimilate import fill_missing
from dqlm_jax.statespace.filter import Filtered, filter_sites, gaussian_log_likelihood
from dqlm_jax.statespace.sampler import sample_path
from dqlm_jax.statespace.smoother import smooth
from dqlm_jax.statespace.space import Sites, StateSpace

if TYPE_CHECKING:
    from jaxtyping import Float
    from numpy import typing as npt


@pytree
class LatticeField:
    """The field with density proportional to `exp(-precision/2 Σ (θ_a - θ_b)² - ridge/2 Σ θ_a²)` over neighbours.

    Rows are times: a random walk links each to the last, and pseudo-observations of 0 link neighbours within a row.

    Args:
        shape: The rows and the columns. The cost is rows times columns cubed, so put the longer side first.
        precision: How closely neighbours agree.
        ridge: Draws each point to 0. A small one approaches the intrinsic field.

    Examples:
        >>> mean, variance = dq.LatticeField((6, 4), precision=2.0).smooth(np.ones((6, 4)), scale=0.5)
        >>> mean.shape
        (6, 4)
    """

    shape: tuple[int, int] = static()
    precision: ArrayLike = 1.0
    ridge: ArrayLike = 1e-3

    def _filter(self, y: object, scale: npt.ArrayLike) -> tuple[Filtered[None, None], Sites]:
        (rows, width), dtype = self.shape, jnp.result_type(float)
        values, seen = fill_missing(jnp.full(self.shape, jnp.nan, dtype) if y is None else data_array(y, flat=False))
        if values.shape != tuple(self.shape):
            raise InputError(f"The field has shape {self.shape}, and the data have shape {values.shape}.")
        eye, later = jnp.eye(width, dtype=dtype), jnp.minimum(jnp.arange(rows, dtype=dtype), 1)[:, None]
        # The first row's ridge is its prior; each later row's is one more pseudo-observation.
        space = StateSpace(
            jnp.concatenate([eye, eye[:-1] - eye[1:], eye])[None],
            eye,
            eye / self.precision,
            0 * eye[0],
            eye / self.ridge,
            weight=jnp.broadcast_to(later, self.shape),
            bands=(0,),
        )
        data, links = (
            jnp.where(seen, 1 / jnp.asarray(scale, dtype) ** 2, 0),
            jnp.full((rows, width - 1), self.precision, dtype),
        )
        precision = jnp.concatenate([data, links, jnp.broadcast_to(later * self.ridge, self.shape)], axis=1)
        sites = Sites(precision, jnp.pad(data * values, ((0, 0), (0, 2 * width - 1))))
        return filter_sites(space, sites), sites

    def sample(self, key: Array, y: object = None, scale: npt.ArrayLike = 1.0) -> Float[Array, "rows columns"]:
        """An exact draw of the field, given `y` if there is one.

        Args:
            key: A JAX random key.
            y: The field plus normal noise, with NaN for missing.
            scale: The sd of that noise.
        """
        return sample_path(key, *self._filter(y, scale)).states

    def smooth(
        self, y: object, scale: npt.ArrayLike = 1.0
    ) -> tuple[Float[Array, "rows columns"], Float[Array, "rows columns"]]:
        """The posterior mean and variance at every point.

        Args:
            y: The field plus normal noise, with NaN for missing.
            scale: The sd of that noise.
        """
        smoothed = smooth(self._filter(y, scale)[0])
        return smoothed.mean[:, : self.shape[1]], smoothed.variance[:, : self.shape[1]]

    def log_likelihood(self, y: object, scale: npt.ArrayLike = 1.0) -> Float[Array, ""]:
        """Of the data with the field integrated out: that of all observations, less that of the pseudo ones alone.

        Args:
            y: The field plus normal noise, with NaN for missing.
            scale: The sd of that noise.
        """
        return gaussian_log_likelihood(self._filter(y, scale)[0].trace) - gaussian_log_likelihood(
            self._filter(None, scale)[0].trace
        )

    def log_prob(self, field: object) -> Float[Array, ""]:
        """The normalised log density of a field.

        Args:
            field: A value at every point.
        """
        (rows, width), filtered = self.shape, self._filter(None, 1.0)[0]
        values = data_array(field, "field", flat=False)
        rough = (jnp.diff(values, axis=0) ** 2).sum() + (jnp.diff(values, axis=1) ** 2).sum()
        links = rows * (width - 1) + (rows - 1) * width
        constant = links * jnp.log(self.precision / (2 * jnp.pi)) + rows * width * jnp.log(self.ridge / (2 * jnp.pi))
        return 0.5 * (constant - self.precision * rough - self.ridge * (values**2).sum()) - gaussian_log_likelihood(
            filtered.trace
        )
