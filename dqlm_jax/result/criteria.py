"""The criteria of Barata et al., section 2.5."""

from __future__ import annotations

from collections.abc import Sequence

import numpy as np
import pandas as pd

from dqlm_jax.base.arrays import Values
from dqlm_jax.base.errors import InputError
from dqlm_jax.base.options import either
from dqlm_jax.data.bands import LEVEL, tail_of
from dqlm_jax.data.convert import as_floats, as_series
from dqlm_jax.distributions.special import check_loss
from dqlm_jax.engines.common.posterior import Posterior, Sample
from dqlm_jax.engines.isvb import latent_errors
from dqlm_jax.families.registry import quantile_families
from dqlm_jax.result.draws import posterior_samples, replicates

_DRAWS = 200
"""For each chain. The criteria are means over the series, so few draws settle them."""
_IQR_IN_SDS, _BANDWIDTH, _BANDWIDTH_RATE = 1.34, 0.9, -0.2
"""Silverman's rule of thumb."""
_BINS, _REACH, _FARTHEST, _KERNEL_BINS = 16384, 50, 40, 1500
"""The grid's bins and half-width. Errors are held far enough within it for a kernel of this many bins each way."""


def _divergence(errors: Values) -> float:
    """KL from the errors' kernel density to the standard normal, on a grid."""
    spread = min(errors.std(), np.ptp(np.quantile(errors, [0.25, 0.75])) / _IQR_IN_SDS) or 1.0
    width = _BANDWIDTH * spread * len(errors) ** _BANDWIDTH_RATE
    counts, edges = np.histogram(np.clip(errors, -_FARTHEST, _FARTHEST), _BINS, (-_REACH, _REACH))
    x, step = (edges[1:] + edges[:-1]) / 2, edges[1] - edges[0]
    kernel = np.exp(-0.5 * (np.arange(-_KERNEL_BINS, _KERNEL_BINS + 1) * step / max(width, step)) ** 2)
    density = np.convolve(counts, kernel / kernel.sum(), "same") / (len(errors) * step)
    inside = density > 1e-300
    return float(step * density[inside] @ (np.log(density[inside]) + 0.5 * x[inside] ** 2 + 0.5 * np.log(2 * np.pi)))


def kl_criterion(posteriors: Sequence[Posterior]) -> list[float]:
    """Of the one-step errors given the latent variables, which ISVB estimates at the fit's scale and skewness."""
    problem = posteriors[0].problem
    if not problem.family.for_quantiles or problem.layout.nonlinear:
        raise InputError(f"The KL criterion needs a linear model under likelihood {either(quantile_families())}.")
    return [_divergence(errors) for errors in latent_errors(posteriors)]


def criteria(posteriors: Sequence[Posterior], truth: object, seed: int) -> pd.DataFrame:
    problem, rows = posteriors[0].problem, []
    divergences, y = kl_criterion(posteriors), problem.series.y
    if truth is not None:
        parts = (
            [truth[p] for p in problem.quantiles]
            if isinstance(truth, dict | pd.DataFrame)
            else [truth] * len(posteriors)
        )
        truths = [as_floats(as_series(part), "truth") for part in parts]
        if any(len(part) != len(y) for part in truths):
            raise InputError(f"truth must have one value for each of the {len(y)} times.")
    for index, (posterior, sample) in enumerate(
        zip(posteriors, posterior_samples(posteriors, _DRAWS, seed), strict=True)
    ):
        p, every = problem.quantiles[index], -(-sample.path.shape[1] // _DRAWS)
        size = sample.size if sample.size.ndim == 1 else sample.size[:, ::every]
        sample = Sample(sample.path[:, ::every], {name: x[:, ::every] for name, x in sample.scalars.items()}, size)
        copies = replicates(posterior, sample, np.random.default_rng([seed, index, 1]))
        target = y if truth is None else truths[index]
        losses = np.nanmean(check_loss(target - problem.units.to_data(sample.path), p), axis=-1).ravel()
        pplc = np.nansum(check_loss(y - copies, p), axis=-1).mean()
        rows.append(
            (p, losses.mean(), *np.quantile(losses, [tail_of(LEVEL), 1 - tail_of(LEVEL)]), pplc, divergences[index])
        )
    names = ["quantile", "mean_check_loss", "mean_check_loss_lower", "mean_check_loss_upper", "pplc", "kl"]
    return pd.DataFrame(rows, columns=names)
