"""The signal more than one step ahead: from the last state, and from every past origin."""

from __future__ import annotations

from collections.abc import Iterator, Sequence

import numpy as np

from dqlm_jax.base.arrays import Array, Values
from dqlm_jax.data.series import Series
from dqlm_jax.engines.common.posterior import Posterior
from dqlm_jax.model.keys import Params
from dqlm_jax.model.template import assemble
from dqlm_jax.problem.problem import Span
from dqlm_jax.problem.support import check_work
from dqlm_jax.statespace.assimilate import Law, assimilate
from dqlm_jax.statespace.filter import forecast
from dqlm_jax.statespace.padding import padded_space, resized_belief
from dqlm_jax.statespace.space import Belief, StateSpace


def _forecast(space: StateSpace, state: Belief, y: Array) -> tuple[Array, Array]:
    trace = forecast(space, state, y.shape).trace
    return trace.f, trace.q


def signal_forecasts(posteriors: Sequence[Posterior], future: Series) -> tuple[Values, Values]:
    """Means and variances of each posterior's signal (Barata et al., equation 33), shape (posterior, step)."""
    problem = posteriors[0].problem
    check_work(len(future), problem.model.size, problem.model.accumulates, "This forecast")
    span = problem.span(future)
    spaces = [padded_space(span.space(each.params)) for each in posteriors]
    tasks = [(own, resized_belief(each.last, own.size), span.y) for own, each in zip(spaces, posteriors, strict=True)]
    results = problem.placement.map(_forecast, tasks)
    mean, variance = np.array(results, float).transpose(1, 0, 2)[:, :, : len(future)]
    return mean, variance


def _prior_means(
    span: Span, params: Params, law: Law, start: Belief | None
) -> tuple[Array, Array, Array, Array | None]:
    filtered = assimilate(assemble(span.template, params), law, span.y, span.size, start)
    return filtered.a, filtered.space.F, filtered.space.G, filtered.space.drift


def past_forecasts(posterior: Posterior, series: Series, horizon: int, last: int | None = None) -> Iterator[Values]:
    """Yield, for h = 1 to `horizon`, the signal at each time as forecast h steps before it.

    `series` is the posterior's own, or one that follows it; only its `last` times are given. The model must be
    linear. The first h - 1 values are undefined.
    """
    problem, rows = posterior.problem, slice(max(len(series) - (last or len(series)), 0), len(series))
    task = problem.span(series), posterior.params, posterior.law, posterior.last if series.first else None
    means, loadings, G, drift = problem.placement.run(_prior_means, *task)
    a, F = np.asarray(means)[rows], np.array(np.broadcast_to(loadings, means.shape)[rows])
    foreseen = [(block, part.loadings_back(series[rows].columns, horizon)) for block, part in problem.layout.pairs()]
    for lag in range(horizon):
        if lag:
            a = np.roll(a, 1, axis=0)
            a = (a @ G.T if G.ndim == 2 else np.einsum("tij,tj->ti", G[rows], a)) + (
                0 if drift is None else drift[rows]
            )
        for block, each in foreseen:
            if each is not None:
                F[:, block.at] = next(each)
        yield np.einsum("ti,ti->t", F, a)
