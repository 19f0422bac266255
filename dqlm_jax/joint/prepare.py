"""From related series and what was asked of them to a `JointProblem`."""

from __future__ import annotations

from dataclasses import replace

import numpy as np

from dqlm_jax.base.arrays import Values
from dqlm_jax.base.errors import InputError
from dqlm_jax.data.bounds import Bounds, Ties
from dqlm_jax.data.periods import checked_rows
from dqlm_jax.data.scaling import location_and_spread
from dqlm_jax.data.units import Units
from dqlm_jax.fitting import effects
from dqlm_jax.joint.levels import FIELD, SHARED, Level, resolved
from dqlm_jax.joint.problem import Brief, JointProblem, check_values, given_sizes
from dqlm_jax.joint.related import Related, mean_over_series
from dqlm_jax.model.sums import Model
from dqlm_jax.problem.options import THRESHOLD, Options

_SPARE_VALUES = 2
"""Beyond one for each shared state, the least that says anything of the noise."""


def _with_estimates(model: Model, related: Related, standard: Values, options: Options) -> Model:
    """Shrunk effects are sized on the series' mean, unless each series has its own columns for them."""
    common = Model(tuple(part for part in model if not related.apart & set(part.needs)))
    centred = standard - np.nan_to_num(mean_over_series(standard.T))
    mean = mean_over_series(centred) + np.nanmean(standard)
    if not common.components or not options.family.located:
        return model
    found = iter(effects.of_written(common, common.timed(related.mean), mean, options).parts)
    return Model(tuple(next(found) if part in common.components else part for part in model))


def _models(brief: Brief, related: Related) -> dict[str, Model]:
    options, models = brief.options, {kind: resolved(model, related) for kind, model in brief.models.items()}
    models[SHARED] = Model((*models[SHARED], *effects.asked_for(options, related.mean, models[SHARED])))
    is_open = any(part.is_open for model in models.values() for part in model)
    if options.timescale is not None and not is_open:
        raise InputError("timescale sets the noise that a model leaves open, and this leaves none. Leave out an sd.")
    if options.baseline is None:
        return models
    return {k: Model(tuple(replace(p, discount=1) if p.is_open else p for p in model)) for k, model in models.items()}


def prepare(brief: Brief, related: Related) -> JointProblem:
    options, family, y = brief.options, brief.options.family, related.y
    models, bounds = _models(brief, related), Bounds.of(options.bounds, y, family.located)
    check_values(related, family, family.power(), bounds)
    if options.baseline is not None:
        y = np.where(checked_rows("baseline", options.baseline, related.mean)[:, None], y, np.nan)
    if (count := int((~np.isnan(y)).sum())) < (least := models[SHARED].size + _SPARE_VALUES):
        raise InputError(f"The series have {count} observed values, and this model needs at least {least}.")
    power = family.power(y.T.ravel())
    values = family.on_signal_scale(y, given_sizes(related, family), power)
    with np.errstate(over="ignore", invalid="ignore"):
        start, spread = location_and_spread(values.ravel())
    if not np.isfinite(spread):
        raise InputError("The series have values too large to square. Divide them by a constant.")
    standard = (values - start) / spread
    ties = Ties.found(y, standard, bounds) if options.target == THRESHOLD and family.for_quantiles else ()
    models[SHARED], levels = _with_estimates(models[SHARED], related, standard, options), []
    for kind, model in models.items():
        columns = related.pooled(model.timed(related.mean)).columns
        if kind == SHARED:
            levels.append(Level.shared(model, columns, start, spread, family))
            continue
        named = [replace(part, name=f"{kind}_{name}") for name, part in zip(model.names, model, strict=True)]
        moving = int(kind == FIELD and brief.space is not None and brief.space.moves)
        for parts, moves in ((named[:moving], True), (named[moving:], False)):
            if parts:
                level = Level.deviation(kind, Model(tuple(parts)), columns, levels[0].layout.spread, family)
                levels.append(replace(level, moves=moves))
    units = Units(levels[0].layout.centre, levels[0].layout.spread, power, bounds)
    return JointProblem(brief, related, tuple(levels), units, ties, np.ones(len(related.names)))
