"""Run the chosen method on a batch of jobs, and check what comes back."""

from __future__ import annotations

from collections.abc import Callable
from typing import Any

import numpy as np

from dqlm_jax.base.errors import InputError
from dqlm_jax.data.calendar import show
from dqlm_jax.data.series import Series
from dqlm_jax.methods import approximate, mcmc, particles, sequential
from dqlm_jax.methods.problem import Job, Problem, Track
from dqlm_jax.particle.custom import COLLAPSED, collapse_message

_FITS: dict[str, Callable[[list[Job], bool], list[Track]]] = {
    "ep": approximate.fit_ep,
    "isvb": approximate.fit_isvb,
    "gibbs": mcmc.fit_mcmc,
    "nuts": mcmc.fit_mcmc,
    "particle": particles.fit_particle,
}


def run(jobs: list[Job], held: bool = False) -> list[Track]:
    """Fit jobs that share their options. With `held`, no hyperparameter is estimated again."""
    return _FITS.get(jobs[0].problem.options.method, sequential.fit_filter)(jobs, held)


def advance(jobs: list[Job], series: Series) -> list[Track]:
    """Filter `series` for each job. Methods without a filter of their own use the moment-matching one."""
    engine: Any = particles if jobs[0].problem.options.method == "particle" else sequential
    return engine.advance(jobs, [series] * len(jobs))


def check_finite(problem: Problem, series: Series, record: dict[str, Any]) -> None:
    broken = ~(np.isfinite(record["mean"]) & np.isfinite(record["variance"]))
    if broken.any():
        raise InputError(
            f"The {problem.options.method} fit of {series.name} broke down numerically at "
            f"{show(series.time[int(broken.argmax())])}. "
            "Look for wild values there, and try discounts nearer 1, an explicit sd, a tighter prior or float64."
        )


def converged(track: Track) -> bool:
    particles_alive = "ess" not in track.online or track.online["ess"].min() >= COLLAPSED
    return bool(track.info.get("converged", True) and track.info.get("tuned", True) and particles_alive)


def doubts(problem: Problem, track: Track) -> list[str]:
    """Reasons not to trust one track."""
    info, found = track.info, []
    if not info.get("tuned", True):
        found.append("Tuning found no stable filter, so the open hyperparameters are first guesses. Give explicit sds.")
    if "r_hat" in info:
        if not info["converged"]:
            found.append(
                f"The chains have not converged: R-hat is up to {info['r_hat']:.3f}, and the least effective sample "
                f"size is {info['ess']:.0f}. Raise draws or thin."
            )
        if info["divergences"]:
            found.append(f"NUTS had {info['divergences']} divergent transitions. Raise warmup, or tighten the priors.")
    elif not info.get("converged", True):
        found.append("The iteration did not converge. Raise max_iterations, or replace discounts by explicit sds.")
    if "ess" in track.online and (message := collapse_message(track.online["ess"], track.online["log_density"])):
        found.append(message)
    discounted = any(key.endswith(".discount") for key in track.params)
    if discounted and np.median(track.smooth.get("cavity_variance", 0)) > 10:
        found.append("The discounts diverge, as on nearly collinear blocks. Give an sd, or leave it to be tuned.")
    return found
