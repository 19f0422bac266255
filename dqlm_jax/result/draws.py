"""Posterior and predictive draws, and the criteria of Barata et al. that rest on them."""

from __future__ import annotations

from dataclasses import replace
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from dqlm_jax.base.arrays import Array
from dqlm_jax.base.errors import InputError
from dqlm_jax.data.convert import as_floats, as_series
from dqlm_jax.distributions.special import check_loss
from dqlm_jax.methods import approximate, sites
from dqlm_jax.methods.options import COUNTS, LOCATION
from dqlm_jax.methods.problem import Job, Problem, Track
from dqlm_jax.quantile.laws import QuantileLaw
from dqlm_jax.result import outlook
from dqlm_jax.result.bands import to_data
from dqlm_jax.result.estimates import link_law


class Sample(NamedTuple):
    """Joint draws for one track, standardised. Each array begins with chain and draw."""

    path: np.ndarray
    scalars: dict[str, np.ndarray]
    size: np.ndarray
    """Multiplies the scale at each time."""


def posterior_samples(jobs: list[Job], draws: int, seed: int) -> list[Sample]:
    """A sampler's own draws, or `draws` from the Gaussian posterior that the sites define."""
    problem = jobs[0].problem
    size, samples = problem.sizes(problem.series), []
    paths: Any = [None] * len(jobs) if jobs[0].track.draws else sites.path_draws(jobs, draws, seed)
    for job, path in zip(jobs, paths, strict=True):
        track, rng = job.track, np.random.default_rng([seed, job.stream])
        if path is None:
            path, stride = track.draws["paths"]["path"], int(track.draws["stride"])
            scalars = {name: x[:, ::stride] for name, x in track.draws.get("scalars", {}).items()}
        else:
            path, scalars = path[None], {}
            if problem.options.likelihood in COUNTS:
                path = link_law(track.law, outlook.smoothed(problem, track), size).reshaped(path)
        own = size
        if "scale_path" in track.smooth:
            own = size * track.draws["paths"]["scale_path"] / scalars["scale"][..., None]
        elif "particles" in track.info:
            particles = track.info["particles"]
            chosen = rng.choice(
                len(particles["weight"]), (1, draws), p=(w := particles["weight"].astype(float)) / w.sum()
            )
            scalars = {name: particles[name][chosen] for name in ("scale", "skewness")}
        elif learned := outlook.learned_variance(problem, track):
            dof, last = learned["dof"][-1], learned["ratio"][-1]
            factor = np.sqrt(last * dof / rng.chisquare(dof, (1, draws)))
            own, scalars = size * np.sqrt(learned["ratio"] / last), {"scale": track.law.scale * factor}
            path = track.smooth["mean"] + (path - track.smooth["mean"]) * factor[..., None] * own / size
        fixed: dict[str, Any] = {name: getattr(track.law, name, None) for name in ("scale", "skewness")}
        fixed = {name: np.full(path.shape[:2], value) for name, value in fixed.items() if value is not None}
        samples.append(Sample(np.asarray(path, float), fixed | scalars, own))
    return samples


def _law_of(job: Job, sample: Sample) -> Any:
    """The track's law with a parameter for each draw."""
    law = job.track.law
    drawn = {
        name: sample.scalars[name][..., None] for name in ("scale", "skewness") if getattr(law, name, None) is not None
    }
    return replace(law, **drawn)


def _mixture(law: QuantileLaw) -> Any:
    return law.mixture


def replicates(job: Job, sample: Sample, size: Any, rng: np.random.Generator) -> np.ndarray:
    """A standardised observation for each draw of the signal."""
    law, shape = _law_of(job, sample), sample.path.shape
    if not isinstance(law, QuantileLaw):
        from dqlm_jax.result.families import observation

        return observation(law).draw(rng, sample.path, size)
    p, rest, shift = job.problem.options.placement.run(_mixture, law)
    error = (
        shift * np.abs(rng.normal(size=shape)) + rng.exponential(size=shape) / p - rng.exponential(size=shape) / rest
    )
    return sample.path + law.scale * size * error


def _log_prob(law: Any, y: Array, path: Array, size: Array) -> Array:
    return law.log_prob(y, path, size)


def log_jacobian(problem: Problem) -> np.ndarray:
    """What turns the log density of each standardised observation into that of the data; 0 where missing."""
    seen, power = ~np.isnan(problem.y), problem.power
    if problem.options.likelihood not in LOCATION:
        return np.zeros(len(seen))
    stretch = 0.0 if power is None else (power - 1) * np.log(np.where(problem.series.y > 0, problem.series.y, 1))
    return np.where(seen, stretch - np.log(problem.layout.spread), 0)


def pointwise_log_likelihood(job: Job, sample: Sample) -> np.ndarray:
    """At the observed times only."""
    from dqlm_jax.classical.normal import Normal

    problem, law = job.problem, _law_of(job, sample)
    seen, law = ~np.isnan(problem.y), law if hasattr(law, "log_prob") else Normal(law.scale)
    values = problem.options.placement.run(
        _log_prob, law, problem.y[seen], sample.path[..., seen], sample.size[..., seen]
    )
    return values + log_jacobian(problem)[seen]


def _divergence(errors: np.ndarray) -> float:
    """KL from the errors' kernel density to the standard normal, on a grid."""
    spread = min(errors.std(), np.ptp(np.quantile(errors, [0.25, 0.75])) / 1.34) or 1.0
    width = 0.9 * spread * len(errors) ** -0.2
    counts, edges = np.histogram(np.clip(errors, -40, 40), 16384, (-50, 50))
    x, step = (edges[1:] + edges[:-1]) / 2, edges[1] - edges[0]
    kernel = np.exp(-0.5 * (np.arange(-1500, 1501) * step / max(width, step)) ** 2)
    density = np.convolve(counts, kernel / kernel.sum(), "same") / (len(errors) * step)
    inside = density > 1e-300
    return float(step * density[inside] @ (np.log(density[inside]) + 0.5 * x[inside] ** 2 + 0.5 * np.log(2 * np.pi)))


def kl_criterion(jobs: list[Job]) -> list[float]:
    """Of the one-step errors given the latent variables, which ISVB estimates at the fit's scale and skewness."""
    problem = jobs[0].problem
    if not problem.options.for_quantiles or problem.layout.nonlinear:
        raise InputError("The KL criterion needs a linear model under likelihood 'al' or 'exal'.")
    if problem.options.method != "isvb":
        jobs = [
            job._replace(track=track) for job, track in zip(jobs, approximate.fit_isvb(jobs, held=True), strict=True)
        ]
    return [_divergence(sites.standardised_errors(job)) for job in jobs]


def criteria(jobs: list[Job], truth: Any, seed: int) -> pd.DataFrame:
    problem, rows = jobs[0].problem, []
    divergences, y = kl_criterion(jobs), problem.series.y
    if truth is not None:
        parts = [truth[p] for p in problem.quantiles] if isinstance(truth, dict | pd.DataFrame) else [truth] * len(jobs)
        truths = [as_floats(as_series(part), "truth") for part in parts]
        if any(len(part) != len(y) for part in truths):
            raise InputError(f"truth must have one value for each of the {len(y)} times.")
    for index, (job, sample) in enumerate(zip(jobs, posterior_samples(jobs, 200, seed), strict=True)):
        p, every = problem.quantiles[index], -(-sample.path.shape[1] // 200)
        size = sample.size if sample.size.ndim == 1 else sample.size[:, ::every]
        sample = Sample(sample.path[:, ::every], {name: x[:, ::every] for name, x in sample.scalars.items()}, size)
        copies = to_data(problem, replicates(job, sample, size, np.random.default_rng([seed, index, 1])))
        target = y if truth is None else truths[index]
        losses = np.nanmean(check_loss(target - to_data(problem, sample.path), p), axis=-1).ravel()
        pplc = np.nansum(check_loss(y - copies, p), axis=-1).mean()
        rows.append((p, losses.mean(), *np.quantile(losses, [0.025, 0.975]), pplc, divergences[index]))
    names = ["quantile", "mean_check_loss", "mean_check_loss_lower", "mean_check_loss_upper", "pplc", "kl"]
    return pd.DataFrame(rows, columns=names)


def leave_one_out(problem: Problem, track: Track) -> dict[str, np.ndarray]:
    """Each observation less its signal as estimated without it, on the fitted scale, if the method gives that."""
    if "cavity_mean" not in track.smooth or problem.options.likelihood not in LOCATION:
        return {}
    return {"leave_one_out": (problem.y - track.smooth["cavity_mean"]) * problem.layout.spread}
