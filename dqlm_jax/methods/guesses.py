"""First guesses of the hyperparameters and of the observation law."""

from __future__ import annotations

from typing import Any

import numpy as np

from dqlm_jax.base.errors import InputError
from dqlm_jax.classical import families
from dqlm_jax.classical.multiprocess import Regimes
from dqlm_jax.classical.normal import Normal, Student
from dqlm_jax.data.scaling import tame
from dqlm_jax.distributions import exal
from dqlm_jax.methods.problem import Problem
from dqlm_jax.model.layout import Hyperparameters
from dqlm_jax.model.linear import Autoregressive, Trend
from dqlm_jax.model.memory import Memory
from dqlm_jax.model.seasonal import Seasonal
from dqlm_jax.model.template import Params
from dqlm_jax.quantile.calibration import likeliest_skewness
from dqlm_jax.tuning.automatic import has_slope
from dqlm_jax.tuning.pilot import Pilot

_REGIME_CHANCES = {"outlier": 0.05, "level_change": 0.03, "slope_change": 0.02}
_FIRST_GUESS = {"discount": 0.97, "decay": 0.5, "local": 1.0, "global": 0.1, "slab": 4.0}


def hyperparameters(problem: Problem, found: Hyperparameters, pilot: Pilot, drift: float, count: int) -> Params:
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


def classical_law(problem: Problem, scale: float) -> Any:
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


def skewness(problem: Problem, quantile: float, errors: np.ndarray | None) -> float | None:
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
