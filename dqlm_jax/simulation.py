"""Simulate a series from any model."""

from __future__ import annotations

from dataclasses import replace
from typing import Any

import numpy as np
import pandas as pd

from dqlm_jax.base.errors import InputError, whole
from dqlm_jax.classical import families
from dqlm_jax.classical.normal import Normal, Student
from dqlm_jax.compose.numpyro_models import sample_path
from dqlm_jax.compose.system import values_of
from dqlm_jax.data.convert import as_frame
from dqlm_jax.data.foreign import adopted
from dqlm_jax.data.scaling import inverse_box_cox
from dqlm_jax.distributions.numpyro_laws import ExtendedAsymmetricLaplace
from dqlm_jax.methods.options import LOCATION, Options, check_quantiles
from dqlm_jax.methods.problem import size_setting
from dqlm_jax.model.component import Model, as_model
from dqlm_jax.model.linear import Trend
from dqlm_jax.model.seasonal import without_shared_harmonics
from dqlm_jax.result.families import observation

_UNMODELLED = ("interventions", "scale_discount", "variance_discount", "scale_prior", "skewness_prior", "regimes")
"""Options of a fit that change the law of the data, and that a simulation would otherwise pass over."""


def simulate(
    model: Any,
    steps: int,
    *,
    likelihood: str = "al",
    quantile: float = 0.5,
    X: Any = None,
    seed: int = 0,
    **options: Any,
) -> pd.DataFrame:
    """Draw one series. The columns are `y`, the `signal` (the quantile, mean or linear predictor) and each state.

    Every component needs its noise, as a number or a prior. Without `prior_cov`, a trend starts at its
    `prior_mean` and other states vary about theirs with sd 1. The options are the likelihood's own: `scale`
    (1 by default), `skewness`, `df`, `shape`, `minimum`, `exposure`, `trials` and `variance_power`. Under
    a `transform`, `y` is in the original units and the other columns are on the transformed scale.
    """
    import jax
    from numpyro import handlers

    settings = Options.of({"likelihood": likelihood, "seed": seed} | options)
    unmodelled = [name for name in _UNMODELLED if getattr(settings, name)] + ["regimes"] * (
        settings.method == "multiprocess"
    )
    if unmodelled:
        raise InputError(f"dq.simulate does not simulate {unmodelled[0]}: leave it out.")
    model = Model(
        tuple(
            part
            if part.prior_cov is not None or getattr(part, "shrinkage", None)
            else replace(part, prior_cov=float(not isinstance(part, Trend)))
            for part in without_shared_harmonics(as_model(model))
        )
    )
    X = adopted(X)
    scale, size = settings.scale if settings.fixed_scale else 1.0, size_setting(settings)
    size = np.broadcast_to(
        1.0 if size is None else values_of(as_frame(X)[size] if isinstance(size, str) else size), whole("steps", steps)
    )
    with settings.placement.scope():
        path_key, error_key = jax.random.split(jax.random.key(seed))
        sites = handlers.trace(handlers.seed(sample_path, path_key)).get_trace("path", model, steps, X=X)
        signal, states = np.asarray(sites["path"]["value"]), np.asarray(sites["path.states"]["value"])
        if settings.for_quantiles:
            (quantile,) = check_quantiles(quantile, settings)
            y = np.asarray(
                ExtendedAsymmetricLaplace(signal, scale, settings.skewness or 0.0, quantile, validate_args=True).sample(
                    error_key
                )
            )
        elif likelihood in LOCATION:
            law: Any = Normal(scale, power=settings.variance_power, origin=0.0)
            law = law if likelihood == "normal" else Student(scale, settings.df or 4.0)
            y = observation(law).draw(np.random.default_rng(seed), signal, size)
        elif likelihood in ("gamma", "negative_binomial") and settings.shape is None:
            raise InputError(f"Simulating from {likelihood!r} needs its shape.")
        else:
            law = families.family(likelihood, settings.shape, settings.minimum)
            y = observation(law).draw(np.random.default_rng(seed), signal, size)
    if settings.transform is not None:
        if settings.transform == "boxcox":
            raise InputError('There are no data to choose a power from: give transform a power, or "log".')
        y = inverse_box_cox(y, 0.0 if settings.transform == "log" else settings.transform)
    names = [f"{name}.{state}" for name, part in zip(model.names, model, strict=True) for state in part.states]
    return pd.DataFrame({"y": y, "signal": signal} | dict(zip(names, states.T, strict=True)))
