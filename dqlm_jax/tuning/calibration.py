"""Choosing the scale and skewness from residuals that did not see their own observation."""

from dataclasses import replace

import jax.numpy as jnp
from jax import lax

from dqlm_jax.base.arrays import Array, Real
from dqlm_jax.families.common.quantile import QuantileLaw, skewness_from, skewness_log_prior, skewness_to

_WIDTH, _WIDTH_POWER, _WIDTH_RATE = 1.3, 0.8, -0.2
"""The kernel covers a share `1.3 odds^0.8 n^-0.2` of the residuals on each side: the usual rate for a density."""
_PEAK, _PEAK_POWER = 0.3989, 0.815
"""`0.3989 (4 odds)^0.815` is close to the normal density at its own p quantile."""
_MOST_EXCESS = 12
"""The blur is allowed for up to this many times the errors' variance. Past it the residuals say little of them."""
_FIRST_HALVING, _HALVINGS = 16, 18
"""Bisection for the residuals' quantile spans 32 kernel widths each way, and ends within a thousandth of one."""
_MOST_FACTOR = 4.0
"""One step changes the scale by no more, since the residuals will change with it."""
_DELTA, _SINGLE_DELTA = 0.01, 0.1
"""The step of finite differences, which must stand clear of rounding in a sum over the series."""
_STEPS_A_UNIT = 3
"""A Newton step is at most one over this, within which the log density is near enough quadratic."""


def calibrated_scale(residual: Array, blur: Array, seen: Array, quantile: Real, scale: Real, floor: Real) -> Array:
    """One step from `scale` towards `p (1 - p) / density`, with the density of the errors taken at their quantile.

    The AL scale acts as a learning rate. At this value the posterior variance of the quantile equals the
    sampling variance of its estimate, whatever the true law of the errors. The kernel's width is tied to
    the scale, so that at the fixed point it covers a set share of the residuals, and nothing is sorted.

    A residual is an error plus the error of its estimate, whose variance is `blur`. That flattens the
    density, and is allowed for as if both were normal, up to a limit.
    """
    count, odds = jnp.maximum(seen.sum(), 1).astype(residual.dtype), quantile * (1 - quantile)
    share = jnp.minimum(_WIDTH * odds**_WIDTH_POWER * count**_WIDTH_RATE, odds) + 0.5 / count
    height = _PEAK * (4 * odds) ** _PEAK_POWER
    excess = (odds / height / scale) ** 2 * count / jnp.where(seen, 1 / blur, 0).sum()
    u = residual * odds / (share * scale * jnp.sqrt(1 + excess / (1 + excess / _MOST_EXCESS)))

    def halve(_: int, state: tuple[Array, Array]) -> tuple[Array, Array]:
        below = jnp.where(seen, jnp.clip(2 * (state[0] - u) + 0.5, 0, 1), 0).sum() / count
        return state[0] + jnp.where(below < quantile, state[1], -state[1]), state[1] / 2

    # The density is read at the residuals' own quantile. At 0 it would be lower whenever the path is off,
    # and the larger scale would push the path further off.
    u = u - lax.fori_loop(0, _HALVINGS, halve, (jnp.zeros_like(scale), jnp.full_like(scale, _FIRST_HALVING)))[0]
    inside = jnp.where(seen, jnp.maximum(1 - u**2 / 2, 0) ** 2, 0).sum() * (15 / 16 / 2**0.5) / count
    return jnp.maximum(scale * jnp.clip(share / (inside + 1e-30), 1 / _MOST_FACTOR, _MOST_FACTOR), floor)


def likelihood_step(
    law: QuantileLaw,
    bounds: tuple[Real, Real],
    free: Array,
    y: Array,
    seen: Array,
    f: Array,
    q: Array,
    size: Array,
) -> tuple[Array, Array]:
    """A Newton step in `(log scale, unconstrained skewness)` on the leave-one-out log density.

    Where that is stationary, so is the evidence of expectation propagation. `free` marks the two that move.
    The path is tightly coupled to both, so the step allows for a shift of it, which is returned too.
    """
    assert law.skewness is not None
    here = jnp.stack([jnp.log(law.scale), skewness_to(law.skewness, bounds)])
    delta = _DELTA if y.dtype == jnp.float64 else _SINGLE_DELTA
    stencil = jnp.array([[0, 0], [1, 0], [0, 1], [-1, 0], [0, -1], [1, 1]], y.dtype)

    def totals(point: Array) -> Array:
        skewness = skewness_from(point[1], bounds)
        tilt = replace(law, scale=jnp.exp(point[0]), skewness=skewness).tilt(y, f, q, size)
        value, score, curvature = (jnp.where(seen, part, 0).sum() for part in tilt)
        return jnp.stack([value + skewness_log_prior(skewness, bounds), score, curvature])

    value, score, curvature = lax.map(totals, here[None] + delta * stencil).T
    gradient, drag = ((part[1:3] - part[3:5]) / (2 * delta) * free for part in (value, score))
    own = jnp.where(free, (2 * value[0] - value[1:3] - value[3:5]) / delta**2, 1)
    cross = (value[1] + value[2] - value[0] - value[5]) / delta**2 * free.all()
    information = jnp.diag(own - cross) + cross - drag[:, None] * drag[None] / (curvature[0] + 1e-12)
    values, vectors = jnp.linalg.eigh(information)
    step = vectors @ (vectors.T @ gradient / jnp.maximum(jnp.abs(values), 1)) * free
    step = step / jnp.maximum(1, _STEPS_A_UNIT * jnp.abs(step).max())
    return step, (drag * step).sum() / (curvature[0] + 1e-12)
