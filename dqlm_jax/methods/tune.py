"""Starting values for each quantile, and the tuning of whatever the model leaves open."""

from __future__ import annotations

from dataclasses import replace
from typing import Any

import numpy as np

from dqlm_jax.base.errors import InputError
from dqlm_jax.classical import families
from dqlm_jax.classical.multiprocess import Regimes, multiprocess
from dqlm_jax.classical.normal import Normal, Student
from dqlm_jax.data.scaling import tame
from dqlm_jax.distributions import exal
from dqlm_jax.methods.first_look import first_look, local_errors
from dqlm_jax.methods.problem import Job, Problem, Span, Track
from dqlm_jax.model.layout import Hyperparameters, pad_rows
from dqlm_jax.model.linear import Autoregressive, Trend
from dqlm_jax.model.memory import Memory
from dqlm_jax.model.seasonal import Seasonal
from dqlm_jax.model.template import Params
from dqlm_jax.quantile.calibration import likeliest_skewness
from dqlm_jax.quantile.laws import QuantileLaw
from dqlm_jax.statespace.assimilate import assimilate
from dqlm_jax.tuning.automatic import has_slope
from dqlm_jax.tuning.pilot import Pilot

_REGIME_CHANCES = {"outlier": 0.05, "level_change": 0.03, "slope_change": 0.02}
_FIRST_GUESS = {"discount": 0.97, "decay": 0.5, "local": 1.0, "global": 0.1, "slab": 4.0}


def _guesses(problem: Problem, found: Hyperparameters, pilot: Pilot, drift: float, count: int) -> Params:
    """A starting value for each hyperparameter that is open or has a prior."""
    guesses, model = {}, problem.layout.model
    shares = any(isinstance(part, Autoregressive) for part in model)
    for block, part in problem.layout.pairs():
        # Unless the pilot has measured it, a state is guessed to wander by about a third of the noise over the series.
        sd = problem.prior.typical[block.at] * 0.3 * pilot.noise / np.sqrt(count)
        if isinstance(part, Trend):
            measured = [0.2 * drift if shares else drift, pilot.slope_sd]
            sd = np.array([*measured, *(pilot.slope_sd / count ** (k / 2) for k in range(1, part.order))])[: part.order]
        elif isinstance(part, Autoregressive):
            sd = np.full(part.size, 0.4 * pilot.noise)
        elif isinstance(part, Seasonal):
            sd = sd * (1 if part.period > 60 else 2)
        elif not part.inputs and not isinstance(part, Memory):
            sd = problem.prior.typical[block.at] * max(drift, 0.02 * pilot.noise) / np.sqrt(part.size)
        groups = part.groups()
        sd = np.array([sd[groups == group][0] for group in range(groups.max() + 1)])
        for key in (*found.open, *found.priors):
            owner, _, name = key.rpartition(".")
            if owner == block.name:
                shape = np.shape(found.units[key])
                values = {"sd": sd, "variance": np.diag(sd[groups] ** 2) if len(shape) == 2 else sd**2}
                values["coefficients"] = 0.5 * np.eye(part.size)[0]
                guesses[key] = values[name] if name in values else np.full(shape, _FIRST_GUESS[name])
                _check_prior_shape(key, found.priors.get(key), shape)
    return guesses


def _check_prior_shape(key: str, prior: Any, shape: tuple[int, ...]) -> None:
    if prior is not None and tuple(prior.shape()) not in ((), (1,), shape):
        raise InputError(f"The prior of {key} must have shape () or {shape}; it has shape {tuple(prior.shape())}.")
    if prior is not None and len(shape) == 2 and type(prior).__name__ != "InverseWishart":
        raise InputError(f"The prior of the matrix {key} must be an InverseWishart.")


def _classical_law(problem: Problem, scale: float) -> Any:
    options, layout = problem.options, problem.layout
    if options.method == "multiprocess":
        chances = _REGIME_CHANCES | (options.regimes or {})
        if layout.level is None:
            raise InputError("The multi-process model needs a Trend, whose level and slope may change.")
        count = 4 if has_slope(layout.model) else 3
        chance = np.array(list(chances.values())[: count - 1])
        jump = np.zeros((count, layout.model.size))
        jump[np.arange(2, count), layout.level + np.arange(count - 2)] = [10.0, 0.25][: count - 2]
        return Regimes(scale, np.append(1 - chance.sum(), chance), np.array([1.0, 25.0, 1.0, 1.0][:count]), jump)
    if options.likelihood == "normal":
        if options.variance_power is None:
            return Normal(scale)
        # The law is in the data's units, so the scale absorbs the spread raised to the power.
        origin, power = -layout.centre / layout.spread, options.variance_power
        level = np.nanmean(np.abs(tame(problem.y) - origin)) + 1e-4
        return Normal(
            scale * (layout.spread if options.fixed_scale else 1 / level) ** (power / 2), power=power, origin=origin
        )
    if options.likelihood == "student":
        return Student(scale, options.df or 4.0)
    guess = float(np.clip(1 / scale**2 + 0.5, 0.5, 1e4 if options.likelihood == "gamma" else 30))
    return families.family(options.likelihood, options.shape or guess, options.minimum)


def _skewness(problem: Problem, quantile: float, errors: np.ndarray | None) -> float | None:
    options = problem.options
    if options.likelihood != "exal":
        return None
    value = options.skewness if options.skewness is not None else options.initial_skewness
    if value is None:
        return float(options.placement.run(likeliest_skewness, errors, quantile))
    if value:
        low, high = options.placement.run(exal.bounds, quantile)
        if not low < value < high:
            raise InputError(
                f"At quantile {quantile:g} the skewness must lie in ({low:.4g}, {high:.4g}); got {value:g}."
            )
    return value


def start(problem: Problem) -> list[Job]:
    """One job a quantile, or one in all for a classical family, at first guesses."""
    options, found = problem.options, problem.layout.hyperparameters()
    given = options.scale / problem.layout.spread if options.fixed_scale else None
    law_known = (
        given is not None
        or options.shape is not None
        or options.likelihood in ("poisson", "binomial", "pareto", "beta")
    )
    settled = law_known and not found.open and not found.priors
    pilot = Pilot(np.zeros(2), 1.0, 1.0, 1.0) if settled else first_look(problem)
    searches = options.likelihood == "exal" and options.skewness is None and options.initial_skewness is None
    errors = local_errors(problem) if searches else None
    count, jobs = int((~np.isnan(problem.y)).sum()), []
    for stream, quantile in enumerate(problem.quantiles if options.for_quantiles else [None]):
        drift = pilot.level_sd if quantile is None or settled else pilot.drift(quantile)
        if quantile is None:
            law, floor = _classical_law(problem, given or pilot.noise), 0.0
        else:
            law = QuantileLaw(quantile, given or pilot.scale(quantile), _skewness(problem, quantile, errors))
            floor = pilot.floor(quantile)
        params = found.given | ({} if settled else _guesses(problem, found, pilot, drift, count))
        jobs.append(
            Job(problem, Track(params, law, {"floor": floor, "first_scale": getattr(law, "scale", 1.0)}), stream)
        )
    return jobs


def burn_in(problem: Problem) -> int:
    """How many first observations to leave unscored: those in which the filter is still finding the state."""
    model, count = problem.layout.model, int((~np.isnan(problem.y)).sum())
    vague = [part for part in model if part.prior_cov is None]
    longest = max((part.period for part in vague if isinstance(part, Seasonal)), default=0)
    states = sum(part.size for part in vague)
    return int(min(max(3 * states if problem.options.for_quantiles else states, min(longest, 60)), count // 3))


def scored(problem: Problem, horizon: int) -> np.ndarray:
    """Which observations a forecast loss counts."""
    seen = ~np.isnan(problem.y)
    return seen & (np.cumsum(seen) > burn_in(problem)) & (np.arange(len(seen)) >= horizon)


def _unconstrained(key: str, value: np.ndarray) -> np.ndarray:
    name = key.rpartition(".")[2]
    return (
        np.log(value / (1 - value))
        if name in ("discount", "decay")
        else np.arctanh(value)
        if name == "coefficients"
        else np.log(value)
    )


def _objective(job: Job, span: Span | None) -> Any:
    from dqlm_jax.tuning.gradient import Objective

    problem, track = job.problem, job.track
    options, law, span = problem.options, track.law, span or problem.whole
    free = {key: _unconstrained(key, track.params[key]) for key in problem.layout.hyperparameters().open}
    floor, horizon = np.nan, 1
    if options.for_quantiles:
        horizon = tuning_horizon(problem)
        if options.likelihood == "exal" and not (options.fixed_scale and options.skewness is not None):
            law, floor = replace(law, skewness=None), track.info["floor"]
        elif not options.fixed_scale:
            floor = track.info["floor"]
    free |= {f".{name}": np.log(getattr(law, name)) for name in free_in_law(job)}
    width = {
        key: 1.0 if options.for_quantiles and _is_measured(problem, key) else 2.0 if options.for_quantiles else 4.0
        for key in free
    }
    given = {key: value for key, value in track.params.items() if key not in free}
    rows = pad_rows(scored(problem, horizon), len(span.y), False)
    rows = rows if span.y.ndim == 1 else rows[:, None] & ~np.isnan(span.y)
    return Objective(span.template, given, free, width, law, span.y, span.size, rows, floor)


def _is_measured(problem: Problem, key: str) -> bool:
    """Whether the pilot estimated this one, so that its guess deserves more weight."""
    return any(isinstance(part, Trend) and key == f"{block.name}.sd" for block, part in problem.layout.pairs())


def tuning_horizon(problem: Problem) -> int:
    """A model with Memory is tuned one step ahead: its longer forecasts are calibrated on their own errors."""
    return 1 if problem.memory else problem.options.tune_horizon


def free_in_law(job: Job) -> list[str]:
    options, law = job.problem.options, job.track.law
    if options.for_quantiles:
        return []
    return ["scale"] * (hasattr(law, "scale") and not options.fixed_scale) + ["shape"] * (
        hasattr(law, "shape") and not options.shape
    )


def tune(jobs: list[Job], span: Span | None = None) -> list[Job]:
    """Tune what is open, all jobs in one batch: a quantile by its check loss, a classical family by its evidence.

    `span` replaces the problem's own data, as the vector observations of a joint fit do.
    """
    chosen = [i for i, job in enumerate(jobs) if job.problem.layout.hyperparameters().open or free_in_law(job)]
    if not chosen:
        return jobs
    from dqlm_jax.tuning import gradient

    options, jobs = jobs[0].problem.options, list(jobs)
    steps = np.int32(options.tune_steps or (30 if options.for_quantiles else 120))
    engine = multiprocess if options.method == "multiprocess" else assimilate
    for horizon in {tuning_horizon(jobs[i].problem) for i in chosen}:
        members = [i for i in chosen if tuning_horizon(jobs[i].problem) == horizon]
        for i in members:
            if not scored(jobs[i].problem, horizon).any():
                raise InputError(f"Tuning {horizon} steps ahead needs more than {horizon} observations.")
        tasks = [(_objective(jobs[i], span), steps) for i in members]
        results = options.placement.map(
            gradient.tune, tasks, horizon=horizon if options.for_quantiles else None, engine=engine
        )
        for i, (params, law, descent) in zip(members, results, strict=True):
            track = jobs[i].track
            if options.for_quantiles:
                law = track.law if options.fixed_scale else replace(track.law, scale=law.scale)
                # A trend that happened to hold still must stay able to move: the filter's steps are bounded,
                # so too little noise costs far more later than it saves now.
                params |= {
                    key: np.maximum(params[key], 0.6 * track.params[key])
                    for key in params
                    if _is_measured(jobs[i].problem, key)
                }
            info = track.info | {"tuned": np.isfinite(descent.loss), "rejected_steps": descent.rejected}
            jobs[i] = jobs[i]._replace(track=replace(track, params=params, law=law, info=info))
    return jobs
