"""From a posterior to an `Outlook`: given all the data, one step ahead, and in the future."""

from __future__ import annotations

from collections.abc import Callable, Sequence
from dataclasses import replace

import numpy as np

from dqlm_jax.base.arrays import Array, Mask, Values
from dqlm_jax.data.series import Series
from dqlm_jax.engines.common.engine import Forecaster
from dqlm_jax.engines.common.posterior import Online, Posterior
from dqlm_jax.families.common.outlook import Cases, Outlook
from dqlm_jax.model.keys import DISCOUNT, has
from dqlm_jax.result import horizons, shocks
from dqlm_jax.statespace.assimilate import Learned


def _unseen(posterior: Posterior, series: Series) -> Values | float:
    return sum((part.unseen_variance(series.columns) for part in posterior.problem.model), 0.0)


def _plain(posterior: Posterior, series: Series, mean: Array, variance: Array, learned: Learned | None) -> Outlook:
    size, unseen = posterior.problem.sizes(series), _unseen(posterior, series)
    outlook = Outlook(posterior.law, size, np.asarray(mean, float), np.asarray(variance, float) + unseen)
    if learned is None:
        return outlook
    dof, ratio = (np.asarray(part) + np.zeros(len(series)) for part in learned)
    return replace(outlook, dof=dof, ratio=ratio)


def _held(values: Values, seen: Mask) -> Values:
    """Each time's value if it was observed, and otherwise that of the last that was; 0 before the first."""
    return np.append(0.0, values)[np.maximum.accumulate(np.where(seen, np.arange(1, len(seen) + 1), 0))]


def _variances_after(posterior: Posterior, online: Online) -> Values:
    """The signal's variance just after the last observation, at each of the latest times, which `online` covers."""
    problem, rows = posterior.problem, slice(len(posterior.problem) - online.steps, None)
    y, f, q = problem.y[rows], np.asarray(online.mean, float), np.asarray(online.variance, float)
    return _held(posterior.law.variance_after(np.nan_to_num(y), f, q, problem.sizes()[rows]), problem.seen[rows])


def _settling(outlook: Outlook, posterior: Posterior, variance_after: Callable[[], Values | float]) -> Outlook:
    """Counts leave the signal skewed. `variance_after` gives its variance just after the last observation.

    An sd adds normal noise. A discount only widens what there is, so once that is one-sided, as it is when under
    one count is behind it and the variance passes 1, what it adds is one-sided too.
    """
    if not posterior.problem.family.discrete:
        return outlook
    last = np.minimum(variance_after(), outlook.variance)
    share = -np.expm1(-(last**2)) * has(posterior.params, DISCOUNT)
    return replace(outlook, settled=last + share * (outlook.variance - last))


def smoothed(posterior: Posterior) -> Outlook:
    problem, signal = posterior.problem, posterior.signal
    outlook = _plain(posterior, problem.series, signal.mean, signal.variance, posterior.learned())
    # Draws know nothing of the variance that missing values leave in a model that looks back.
    outlook = outlook if problem.model.looks_back else replace(outlook, draws=posterior.signal_draws())
    return _settling(outlook, posterior, lambda: _held(outlook.variance, problem.seen))


def one_step(posterior: Posterior, online: Online, last: int | None = None) -> Outlook:
    """For the `last` times, by default all, of the latest ones that `online` covers."""
    problem, rows = posterior.problem, slice(-(last or online.steps), None)
    tail = online.rows(rows)
    outlook = _plain(posterior, problem.series[rows], tail.mean, tail.variance, tail.learned())
    if (switches := posterior.law.switches) is not None:
        chance, noise, jumps = (np.asarray(part) for part in switches)
        jump = jumps[:, problem.layout.level]
        variances = np.maximum(outlook.variance + (jump - chance @ jump)[:, None], 0)
        outlook = replace(outlook, cases=Cases(chance, variances, noise[:, None]))
    return _settling(outlook, posterior, lambda: np.append(0.0, _variances_after(posterior, online)[:-1])[rows])


def _last_variance(posterior: Posterior) -> float:
    problem, online, last = posterior.problem, posterior.online, np.flatnonzero(posterior.problem.seen)[-1]
    if online is not None and len(problem) - last <= online.steps:
        return float(_variances_after(posterior, online.rows(slice(last - len(problem), None)))[-1])
    return 0.0 if posterior.smooth is None else float(posterior.smooth.variance[last])


def _future(posterior: Posterior, series: Series, mean: Values, variance: Values) -> Outlook:
    problem, nearest, cases = posterior.problem, variance[0], None
    problem.check_finite(series, mean, variance)
    if shocks.has_jumps(posterior):
        variance, variances, noise = shocks.signal_variances(posterior, series)
        cases = Cases(np.full(len(noise), 1 / len(noise)), variances + _unseen(posterior, series), noise)
    outlook = _plain(posterior, series, mean, variance, posterior.last_learned())
    outlook = replace(outlook, nearest=nearest, cases=cases, tail=shocks.tail_index(posterior))
    return _settling(outlook, posterior, lambda: _last_variance(posterior))


def future(posteriors: Sequence[Posterior], series: Series) -> list[Outlook]:
    problem = posteriors[0].problem
    if isinstance(problem.engine, Forecaster):
        means, variances = problem.engine.ahead(posteriors, series, problem.quantiles)
        problem.check_finite(series, means.T, variances.T)
        return [_plain(each, series, m, v, None) for each, m, v in zip(posteriors, means, variances, strict=True)]
    each = zip(posteriors, *horizons.signal_forecasts(posteriors, series), strict=True)
    return [_future(posterior, series, mean, variance) for posterior, mean, variance in each]
