"""State paths and quantile observations inside NumPyro models."""

from __future__ import annotations

from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
import numpyro
import numpyro.distributions as dist

from dqlm_jax.base.arrays import Array, Real
from dqlm_jax.base.errors import InputError
from dqlm_jax.compose.arguments import adopted_data, like_of, over_time
from dqlm_jax.compose.batches import Each, common_batch
from dqlm_jax.compose.layouts import Layouts, Member, in_precision
from dqlm_jax.compose.plates import Shape, fits, has_time_last, is_per_member, note_path, plate_shape
from dqlm_jax.data.arrays import data_array
from dqlm_jax.distributions.numpyro_laws import AsymmetricLaplace, ExtendedAsymmetricLaplace
from dqlm_jax.model.component import Component
from dqlm_jax.model.keys import DISCOUNT, TAIL_DF, Key, Params, has
from dqlm_jax.model.sums import Model
from dqlm_jax.model.template import Template, assemble
from dqlm_jax.statespace.assimilate import fill_missing
from dqlm_jax.statespace.sampler import Path, simulate

NO_PRIOR = "A discount is no prior on a path, since its noise depends on the data. Give an sd, or a prior on it."


@jax.jit
def _path(template: Template, params: Params, precisions: Params, z: Array) -> Path:
    weight = jnp.ones_like(z[1:])
    for block in template.blocks:
        if (precision := precisions.get(block.key(TAIL_DF))) is not None:
            weight = weight.at[:, block.at].set(precision[:, None] ** -0.5)
    return simulate(assemble(template, params, weight), z)


def _drawn(site: str, prior: dist.Distribution, shape: Shape, batch: Shape) -> Each:
    """A hyperparameter of this shape for each member."""
    own = tuple(prior.batch_shape)
    if prior.event_shape:
        return Each(numpyro.sample(site, prior.expand(np.broadcast_shapes(own, batch))), len(prior.event_shape))
    sampled = is_per_member(own) and any(isinstance(x, jax.Array) and x.ndim for x in jax.tree.leaves(prior))
    if shape and sampled and shape == (1,):
        return Each(numpyro.sample(site, prior.expand(batch))[..., None], 1)
    if (shape and sampled) or not fits(own, batch + shape):
        raise InputError(
            f"The prior of {site} has the shape {'of the plate' if sampled else own}, and each member draws "
            f"{shape or 'one number'} from it. For one prior a member, write its parameters as x[..., None]."
        )
    return Each(numpyro.sample(site, prior.expand(batch + shape).to_event(len(shape))), len(shape))


def sample_path(
    name: str, model: Model | Component, steps: int, *, X: object = None, offset: object = None, like: object = None
) -> Array:
    """Sample a path of `model` as NumPyro sites, in non-centred form.

    Each member of the plates, or of the arguments' batch, draws its own path and its own value of each prior.

    Args:
        name: The standard normals are the site "name.noise", and "name" and "name.states" are deterministic sites.
        model: Its settings may be numbers, your own random variables, or priors, which are sampled as
            "name.component.parameter".
        steps: The length of the path.
        X: As for `quantile_smoother`.
        offset: Is added to the signal.
        like: The data that default priors of the first state are scaled to.

    Returns:
        The signal plus any offset, of shape (..., steps).

    Examples:
        >>> import numpyro
        >>> with numpyro.handlers.seed(rng_seed=0), numpyro.plate("series", 3):
        ...     path = dq.sample_path("level", dq.Trend(1, sd=0.1), 50)
        >>> path.shape
        (3, 50)
    """
    like = adopted_data(like)
    layouts = Layouts.of(model, steps, X, like)
    batch = common_batch({"the plates": plate_shape()} | layouts.batches)
    shift = over_time(0.0 if offset is None else offset, "offset", steps, batch)
    batch = common_batch({"the rest": batch, "offset": shift.batch})
    layouts = layouts.scaled(None if like is None else like_of(like), batch)
    note_path()

    def outline(own: Member, _: None) -> tuple[Params, Params]:
        priors.update((found := own.layout.hyperparameters).priors)
        sizes.append(own.layout.model.size)
        if has(given := own.params({}), DISCOUNT):
            raise InputError(NO_PRIOR)
        tails = {key: df for key, df in given.items() if key.name == TAIL_DF}
        return tails, in_precision({key: found.units[key] for key in found.priors})

    # Sites cannot be sampled inside a map, so a first one finds which there are.
    priors, sizes = dict[Key, dist.Distribution](), list[int]()
    tails, units = layouts.mapped(outline, batch, None)
    drawn = {
        key: _drawn(f"{name}.{key}", prior, units[key].shape[len(batch) :], batch) for key, prior in priors.items()
    }
    precisions = {
        key: _drawn(f"{name}.{key.owner}.weight", dist.Gamma(df[..., None] / 2, df[..., None] / 2), (steps,), batch)
        for key, df in tails.items()
    }
    noise = _drawn(f"{name}.noise", dist.Normal(), (steps + 1, sizes[0]), batch)

    def member(own: Member, values: Any) -> tuple[Array, Array]:
        layout, path = own.layout, _path(own.template, own.params(values[0]), *values[1:3])
        units, origin, centre, spread = in_precision((layout.units, layout.origin, layout.centre, layout.spread))
        return path.states * units[None] + origin[None], centre + spread * path.signal + in_precision(values[3])

    states, signal = layouts.mapped(member, batch, (drawn, precisions, noise, shift))
    numpyro.deterministic(f"{name}.states", states)
    return jnp.asarray(numpyro.deterministic(name, signal))


def _with_time(value: Real) -> Real:
    return jnp.asarray(value)[..., None] if is_per_member(np.shape(value)) else value


def observe(
    name: str,
    loc: Array,
    y: object = None,
    *,
    quantile: Real,
    scale: Real,
    skewness: Real | None = None,
    mask: object = None,
) -> Array:
    """Observe `y` with `loc` as its quantile, through the AL or, given a skewness, the exAL.

    Inside plates, an axis after theirs is time, as `sample_path` gives it, and the other arguments may have one value a
    member.

    Args:
        name: Of the site.
        loc: The quantile at each time.
        y: NaN is missing, and adds nothing. If None, as under `Predictive`, it is sampled.
        quantile: The probability under `loc`.
        scale: Of the errors, in the data's units.
        skewness: Makes the errors exAL.
        mask: False where a value is to count as missing.

    Examples:
        >>> import numpyro
        >>> with numpyro.handlers.seed(rng_seed=0):
        ...     y = dq.observe("y", np.zeros(10_000), quantile=0.9, scale=1.0)
        >>> round(float((y < 0).mean()), 1)
        0.9
    """
    y = None if y is None else data_array(y)
    shape = common_batch({"loc": jnp.shape(loc), "y": () if y is None else y.shape})
    if timed := has_time_last(shape):
        if y is not None and y.shape != shape:
            raise InputError(f"In these plates y must have shape {shape}, with time last; it has shape {y.shape}.")
        quantile, scale = _with_time(quantile), _with_time(scale)
        skewness = None if skewness is None else _with_time(skewness)
    law = (
        AsymmetricLaplace(loc, scale, quantile)
        if skewness is None
        else ExtendedAsymmetricLaplace(loc, scale, skewness, quantile)
    )
    if y is not None:
        y, seen = fill_missing(y)
        if mask is not None:
            wanted = over_time(mask, "mask", shape[-1], shape[:-1]).value if timed else data_array(mask, "mask")
            common_batch({"y": y.shape, "mask": wanted.shape})
            seen = seen & (wanted != 0)
        law = law.mask(seen)
    value: Array = numpyro.sample(name, law.to_event(1) if timed else law, obs=y)
    return value
