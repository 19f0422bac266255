"""Simulate a series from any model."""

from __future__ import annotations

from dataclasses import replace

import numpy as np
import pandas as pd

from dqlm_jax.base.errors import InputError, whole
from dqlm_jax.compose.arguments import values_of
from dqlm_jax.compose.layouts import laid_over
from dqlm_jax.compose.numpyro_models import sample_path
from dqlm_jax.data.convert import as_frame
from dqlm_jax.data.foreign import adopted
from dqlm_jax.data.scaling import inverse_box_cox
from dqlm_jax.engines.choosing import declarations, foreseen_engine, read_options
from dqlm_jax.model.component import Component, as_model
from dqlm_jax.model.seasonal import without_shared_harmonics
from dqlm_jax.model.sums import Model


def simulate(
    model: Model | Component,
    steps: int,
    *,
    likelihood: str = "al",
    quantile: float = 0.5,
    X: object = None,
    seed: int = 0,
    **options: object,
) -> pd.DataFrame:
    """Draw one series from a model.

    Without `prior_cov`, a trend starts at its `prior_mean` and other states vary about theirs with sd 1.

    Args:
        model: Every component needs its noise, as a number or a prior.
        steps: The length of the series.
        likelihood: Any that `dq.fit` takes.
        quantile: The probability under the signal, for "al" and "exal".
        X: The regressors that the model names.
        seed: Of the random draws.
        **options: The likelihood's own: `scale` (1 by default), `skewness`, `df`, `shape`, `minimum`, `exposure`,
            `trials`, `variance_power` and `transform`.

    Returns:
        The columns `y`, `signal` (the quantile, mean or linear predictor) and each state. Under a `transform`, only `y`
        is in the original units.

    Examples:
        >>> table = dq.simulate(dq.Trend(1, sd=0.1), 5000, quantile=0.9)
        >>> round(float((table["y"] < table["signal"]).mean()), 1)
        0.9
    """
    import jax
    from numpyro import handlers

    settings, every = read_options({"likelihood": likelihood, "seed": seed} | options), declarations()
    family, given = settings.family, settings.keywords()
    passed_over = (name for name, value in given.items() if name in every and not every[name].simulated and value)
    if unmodelled := next(passed_over, foreseen_engine(settings).changes_law):
        raise InputError(f"dq.simulate does not simulate {unmodelled}: leave it out.")
    X, size = adopted(X), family.size
    model = Model(
        tuple(
            part
            if part.prior_cov is not None or part.shrunk
            else replace(part, prior_cov=float(not part.carries_level))
            for part in laid_over(without_shared_harmonics(as_model(model)), whole("steps", steps), X, None)[0]
        )
    )
    own = 1.0 if size is None else values_of(as_frame(X)[size] if isinstance(size, str) else size)
    sizes = np.broadcast_to(own, whole("steps", steps))
    with settings.placement.scope():
        path_key, error_key = jax.random.split(jax.random.key(seed))
        sites = handlers.trace(handlers.seed(sample_path, path_key)).get_trace("path", model, steps, X=X)
        signal, states = np.asarray(sites["path"]["value"]), np.asarray(sites["path.states"]["value"])
        if family.for_quantiles:
            (quantile,) = settings.quantiles(quantile)
        y = family.simulate(signal, sizes, quantile, error_key, seed)
    if given.get("transform") == "boxcox":
        raise InputError('There are no data to choose a power from: give transform a power, or "log".')
    y = inverse_box_cox(y, family.power())
    names = [f"{name}.{state}" for name, part in zip(model.names, model, strict=True) for state in part.states]
    return pd.DataFrame({"y": y, "signal": signal} | dict(zip(names, states.T, strict=True)))
