"""A normal prior on the location times an AL or exAL likelihood: its mass and first two moments.

For a prior `N(f, q)` and `Z = ∫ N(μ; f, q) p(y | μ) dμ`, the posterior of `μ` has mean `f + q·score` and
variance `q - q²·curvature`, where `score = ∂ log Z / ∂f` and `curvature = -∂² log Z / ∂f²`.
"""

from __future__ import annotations

from collections.abc import Callable
from typing import TYPE_CHECKING, NamedTuple, TypeVar

import jax.numpy as jnp
import numpy as np

from dqlm_jax.base.arrays import Array, Real
from dqlm_jax.base.linalg import kept
from dqlm_jax.distributions.special import LOG_ROOT_2PI, asymptotic_from, far_moments, log, log_tail, scaled_tail

if TYPE_CHECKING:
    from jaxtyping import Float

T = TypeVar("T")

_TILT_NODES, _CDF_NODES = 11, 20
"""In each of three panels. A tilt is paid for at every step of a filter, and the panels are placed to suit it."""
_REACH = 5
"""The outer panels' length in `S`. With curvature at least 1, the integrand falls by 12.5 nats or more over it."""
_ROUNDINGS = 8
"""The posterior keeps at least this many roundings of the prior's variance, so that `1 - h q` stays positive."""


class Tilt(NamedTuple):
    log_density: Array
    score: Array
    curvature: Array


class Halves(NamedTuple):
    """The posterior as two truncated normals: `μ` below `y` (first row) and above it (second)."""

    log_mass: Float[Array, "*batch"]
    weight: Float[Array, "2 *batch"]
    depth: Float[Array, "2 *batch"]
    """How many prior sds `y` lies into each half's tail."""
    hazard: Float[Array, "2 *batch"]


def halves(e: Array, q: Array, up: Real, down: Real) -> Halves:
    """Split at `y`, for the error `e = y - f` and an AL that decays at rates `up` above its mode and `down` below."""
    sd = jnp.sqrt(q)
    z = e / sd
    reach, signed = jnp.stack([up * sd, down * sd]), jnp.stack([z, -z])
    x = reach - signed
    exponent = jnp.where(x > 0, -0.5 * signed**2, reach * (0.5 * reach - signed))
    # A compiler may round an exponent differently each time that it is used. Far out, two copies then differ by more
    # than `exp` can take, so the larger half's exponent is made 0 outright, and not by a subtraction.
    gap = kept(exponent[0] - exponent[1])
    top, tail = jnp.where(gap > 0, exponent[0], exponent[1]), scaled_tail(x)
    mass = tail * jnp.exp(jnp.stack([jnp.where(gap > 0, 0, gap), jnp.where(gap > 0, -gap, 0)]))
    total = mass[0] + mass[1]
    hazard = jnp.exp(-0.5 * jnp.where(x < 0, x, 0) ** 2 - LOG_ROOT_2PI) / tail
    return Halves(top + log(total * up * down / (up + down)), mass / total[None], x, hazard)


def al_tilt(e: Array, q: Array, up: Real, down: Real) -> Tilt:
    """The closed form for the AL."""
    e, q, up, down = jnp.broadcast_arrays(e, q, up, down)
    log_mass, w, x, hazard = halves(e, q, up, down)
    rate, sd = up + down, jnp.sqrt(q)
    curvature = rate * w[0] * (hazard[0] / sd - rate * w[1])
    # Under a prior much wider than the likelihood that difference cancels. Each half is then
    # nearly exponential, and the variance comes from their moments.
    mean, variance = far_moments(x)
    left = (w * variance).sum(0) + w[0] * w[1] * mean.sum(0) ** 2
    wide = jnp.minimum(x[0], x[1]) > asymptotic_from(x)
    curvature = jnp.where(wide, (1 - left) / q, curvature)
    return Tilt(log_mass, up * w[0] - down * w[1], _admissible(curvature, q, rate))


def _admissible(curvature: Array, q: Array, rate: Real) -> Array:
    """Keep rounding from making the posterior wider than the prior, or narrower than the AL allows."""
    least = jnp.maximum(1 / (1 + rate * jnp.sqrt(q)) ** 2, _ROUNDINGS * jnp.finfo(q.dtype).eps)
    return jnp.clip(curvature, 0, (1 - least) / q)


def al_cdf(e: Array, q: Array, up: Real, down: Real) -> Array:
    e, q, up, down = jnp.broadcast_arrays(e, q, up, down)
    log_mass, w, _, _ = halves(e, q, up, down)
    return jnp.exp(log_tail(-e / jnp.sqrt(q))) + jnp.exp(log_mass) * (w[1] / down - w[0] / up)


def _over_half_normal(
    function: Callable[[Array, Array, Array, Array], T],
    e: Array,
    q: Array,
    up: Real,
    down: Real,
    shift: Real,
    nodes: int,
) -> tuple[Array, T]:
    """Log quadrature weights over `S`, and `function` at the nodes.

    The integrand is log-concave with curvature at least 1, and has a kink that `q` rounds off. One
    Gauss-Legendre panel joins its mode to the kink; a sinh map draws the two outer panels' nodes inwards.
    """
    e, q, up, down, shift = jnp.broadcast_arrays(e, q, up, down, shift)
    slope = e / (q + shift**2)
    mode = jnp.maximum(shift * jnp.clip(slope, -down, up), 0)
    kink = jnp.clip(shift * slope, jnp.maximum(mode - _REACH, 0), mode + _REACH)
    low, high = jnp.minimum(mode, kink)[None], jnp.maximum(mode, kink)[None]
    width = (1 / (1 + jnp.abs(shift) * (up + down) / (1 + (up + down) * jnp.sqrt(q))))[None]
    t, w = (
        jnp.asarray(part, q.dtype).reshape((nodes,) + (1,) * e.ndim) for part in np.polynomial.legendre.leggauss(nodes)
    )
    points, weights = [low + (high - low) * (1 + t) / 2], [w * (high - low) / 2]
    for edge, sign, length in ((low, -1, jnp.minimum(low, _REACH)), (high, 1, _REACH)):
        span = jnp.arcsinh(length / width)
        grow = jnp.exp(span * (1 + t) / 2)
        points.append(edge + sign * width * (grow - 1 / grow) / 2)
        weights.append(w * span * width * (grow + 1 / grow) / 4)
    s, weight = jnp.concatenate(points), jnp.concatenate(weights)
    log_weight = jnp.log(2 * weight + jnp.finfo(q.dtype).tiny) - 0.5 * s**2 - LOG_ROOT_2PI
    return log_weight, function(e[None] - shift[None] * s, q[None], up[None], down[None])


def exal_tilt(e: Array, q: Array, up: Real, down: Real, shift: Real) -> Tilt:
    """A mixture of AL tilts over the half-normal variable."""
    log_weight, each = _over_half_normal(al_tilt, e, q, up, down, shift, _TILT_NODES)
    log_weight = log_weight + each.log_density
    top = log_weight.max(0)
    weight = jnp.exp(log_weight - top[None])
    total = weight.sum(0)
    score = (weight * each.score).sum(0) / total
    curvature = (weight * (each.curvature - (each.score - score[None]) ** 2)).sum(0) / total
    return Tilt(top + jnp.log(total), score, _admissible(curvature, q, up + down))


def exal_cdf(e: Array, q: Array, up: Real, down: Real, shift: Real) -> Array:
    log_weight, each = _over_half_normal(al_cdf, e, q, up, down, shift, _CDF_NODES)
    weight = jnp.exp(log_weight)
    # Nodes lie near the mode. The mass that they leave out, nearer S = 0, has its own CDF there.
    return jnp.clip((weight * each).sum(0) + (1 - weight.sum(0)) * al_cdf(e, q, up, down), 0, 1)
