"""Tables of what lies inside a fit: states, components, harmonics and hyperparameters."""

from __future__ import annotations

from collections.abc import Callable, Iterator, Sequence

import jax
import numpy as np
import pandas as pd

from dqlm_jax.base.arrays import Array, Real, Values
from dqlm_jax.base.errors import InputError, number
from dqlm_jax.base.padding import pad_rows
from dqlm_jax.data.bands import Band, tail_of
from dqlm_jax.engines.common.engine import Forecaster, Moments, Stretches
from dqlm_jax.engines.common.posterior import Posterior
from dqlm_jax.model.keys import DECAY, SCALE, Key
from dqlm_jax.model.layout import Layout
from dqlm_jax.model.template import Template
from dqlm_jax.problem.problem import Problem
from dqlm_jax.statespace.stretches import Stretch

_WAVE_DRAWS = 4000
"""Antithetic pairs, which put the ends of an interval within a few percent of its width."""


def labelled(problem: Problem, tables: list[pd.DataFrame]) -> pd.DataFrame:
    """One table a posterior, joined, with a `quantile` column where they are of quantiles."""
    for table, quantile in zip(tables, problem.labels or (), strict=False):
        table.insert(int("time" in table), "quantile", quantile)
    return pd.concat(tables, ignore_index=True)


def _over_time(found: Sequence[Stretches], read: Callable[[Stretch], tuple[Values, Values]]) -> Values:
    """Means and variances, shape (2, posterior, part, time), from those that `read` gives of each stretch."""
    distinct = {each: np.concatenate([np.array(read(own)) for own in each()][::-1], axis=-1) for each in set(found)}
    return np.stack([distinct[each] for each in found], axis=1)


def _at(found: Sequence[Stretches], row: int) -> list[Moments]:
    """The mean and covariance at one time. Quantiles that share their states get the same object."""
    distinct = {each: next(own for own in each() if own.rows.start <= row) for each in set(found)}
    moments = {each: (m[row - rows.start], C[row - rows.start]) for each, (rows, m, C) in distinct.items()}
    return [moments[each] for each in found]


def states(problem: Problem, found: Sequence[Stretches], level: float) -> pd.DataFrame:
    layout = problem.layout
    mean, variance = _over_time(found, lambda own: (own.mean.T, np.einsum("tii->it", own.cov)))
    names = [f"{block.name}.{state}" for block, part in layout.pairs() for state in part.states]
    band = Band.normal(mean, variance, level).affine(layout.units[:, None], layout.origin[:, None])
    return band.table(problem.series.time, quantile=problem.labels, state=names)


def _linearised_parts(template: Template, mean: Array) -> tuple[Array, Array]:
    spread, inputs = template.inputs or (1.0, ())
    F = jax.numpy.broadcast_to(template.F, mean.shape)
    axes = (0, 0, None, 0)
    return jax.vmap(template.bends.parts, axes)(mean, F, spread, inputs), jax.vmap(
        jax.jacfwd(template.bends.parts), axes
    )(mean, F, spread, inputs)


def pieces(layout: Layout, apart: bool) -> dict[str, slice]:
    """The name and the states of each part that is shown."""
    found: dict[str, slice] = {}
    for block, part in layout.pairs():
        for name, at in (apart and not layout.nonlinear and part.pieces()) or [(block.name, slice(0, part.size))]:
            taken = name in found or (name != block.name and name in layout.model.names)
            found[f"{block.name}.{name}" if taken else name] = slice(block.start + at.start, block.start + at.stop)
    return found


def contributions(problem: Problem, stretch: Stretch, further: Sequence[slice] = ()) -> tuple[Values, Values]:
    """The mean and variance of what each component adds, and then each `further` run of states. Shape (part, time)."""
    layout, template, rows, (span, m, C) = problem.layout, problem.whole.template, len(problem), stretch
    if layout.nonlinear:
        value, H = problem.placement.run(_linearised_parts, template, pad_rows(m, len(problem.whole.y)))
        return np.asarray(value)[:rows].T, np.einsum("tci,tij,tcj->ct", H[:rows], C, H[:rows])
    F = np.broadcast_to(template.F, (len(problem.whole.y), layout.model.size))[span]
    places = [*(block.at for block in layout.blocks), *further]
    means = [np.einsum("ti,ti->t", F[:, at], m[:, at]) for at in places]
    variances = [np.einsum("ti,tij,tj->t", F[:, at], C[:, at, at], F[:, at]) for at in places]
    return np.array(means), np.array(variances)


Parts = dict[tuple[int, int], Values]
"""For the states from one index to another, the means and variances of what they add. Shape (2, posterior, time)."""


def parts(problem: Problem, found: Sequence[Stretches]) -> Parts:
    """Of the components and of their pieces, in one pass."""
    whole = [block.at for block in problem.layout.blocks]
    further = [at for at in pieces(problem.layout, True).values() if at not in whole]
    moments = _over_time(found, lambda own: contributions(problem, own, further))
    return {(at.start, at.stop): moments[:, :, k] for k, at in enumerate(whole + further)}


def components(posteriors: Sequence[Posterior], found: Parts, level: float, apart: bool) -> pd.DataFrame:
    problem, layout = posteriors[0].problem, posteriors[0].problem.layout
    shown = pieces(layout, apart)
    means, variances = np.stack([found[at.start, at.stop] for at in shown.values()], axis=2)
    centres, names = [layout.origin[at.start] for at in shown.values()], list(shown)
    if isinstance(problem.engine, Forecaster):
        rest = np.array([each.signal.mean for each in posteriors]) - means.sum(1)
        means = np.append(means, rest[:, None], axis=1)
        variances = np.append(variances, [[each.signal.variance] for each in posteriors], axis=1)
        centres, names = [*centres, 0.0], [*names, "spread" + "_2" * ("spread" in names)]
    band = Band.normal(means, variances, level).affine(layout.spread, np.array(centres)[:, None])
    return band.table(problem.series.time, quantile=problem.labels, component=names)


def effects(problem: Problem, stretches: Sequence[Stretches], row: int, level: float) -> pd.DataFrame:
    layout, tables = problem.layout, []
    found = [(block, own) for block, part in layout.pairs() if (own := part.contrasts()) is not None]
    if not found:
        raise InputError("The model has no regressors, holidays or temporary shifts.")
    labels = {
        "component": [block.name for block, own in found for _ in own.labels],
        "effect": [label for _, own in found for label in own.labels],
        "value": np.concatenate(
            [np.full(len(own.labels), np.nan) if own.values is None else own.values for _, own in found]
        ),
    }
    for m, C in _at(stretches, row):
        mean = np.concatenate([own.loadings @ m[block.at] for block, own in found])
        variance = np.concatenate([np.diag(own.loadings @ C[b.at, b.at] @ own.loadings.T) for b, own in found])
        tables.append(pd.DataFrame(labels | Band.normal(mean, variance, level).affine(layout.spread, 0.0)._asdict()))
    return labelled(problem, tables)


def harmonics(problem: Problem, found: Sequence[Stretches], row: int, level: float) -> pd.DataFrame:
    """Each harmonic as `amplitude · cos(2π k t / period + phase)`, with t = 0 at the first time."""
    z, ends, tables = np.random.default_rng(0).normal(size=(2, _WAVE_DRAWS)), [tail_of(level), 1 - tail_of(level)], {}
    z, moments = np.concatenate([z, -z], axis=1), _at(found, row)
    for key, (m, C) in {id(each): each for each in moments}.items():  # quantiles may share their states
        rows = []
        for block, part in problem.layout.pairs():
            for k, at in part.waves():
                index = np.arange(block.start, block.stop)[at]
                values, vectors = np.linalg.eigh(C[np.ix_(index, index)])
                draws = m[index][:, None] + vectors * np.sqrt(np.maximum(values, 0)) @ z[: len(index)]
                wave = (draws[0] - 1j * draws[1:].sum(0)) * np.exp(-2j * np.pi * k * row / part.cycle)
                amplitude, centre = np.abs(wave) * problem.layout.units[index[0]], np.angle(wave.mean())
                phase = centre + np.angle(wave * np.exp(-1j * centre))
                rows.append(
                    (block.name, k, amplitude.mean(), *np.quantile(amplitude, ends), centre, *np.quantile(phase, ends))
                )
        if not rows:
            raise InputError("The model has no Seasonal component in Fourier form.")
        names = [f"{what}{end}" for what in ("amplitude", "phase") for end in ("", "_lower", "_upper")]
        tables[key] = pd.DataFrame(rows, columns=["component", "harmonic", *names])
    return labelled(problem, [tables[id(each)].copy() for each in moments])


def persistence(posteriors: Sequence[Posterior], found: Sequence[Stretches], tolerance: float) -> pd.DataFrame:
    """Steps until each time's input has an effect under `tolerance` (Barata et al., equation 24)."""
    problem = posteriors[0].problem
    transfers = [(block, part) for block, part in problem.layout.pairs() if part.persists]
    if not transfers:
        raise InputError("The model has no Transfer component.")
    tolerance, tables = number("tolerance", tolerance, 0), []
    for posterior, each in zip(posteriors, found, strict=True):
        parts, m = [], np.concatenate([own.mean for own in each()][::-1])
        for block, part in transfers:
            effect, decays = part.effects(problem.series.columns, m[:, block.at])
            effect = effect * problem.layout.spread
            decay = np.clip(np.abs(posterior.params.get(block.key(DECAY), decays)), 1e-300, 1 - 1e-12)
            steps = np.log(tolerance / np.maximum(np.abs(effect), tolerance)) / np.log(decay)
            parts.append(
                pd.DataFrame(
                    {"time": problem.series.time, "component": block.name, "effect": effect, "steps": steps + 0.0}
                )
            )
        tables.append(pd.concat(parts))
    return labelled(problem, tables)


def unit_of(problem: Problem, key: Key) -> Values | float:
    """Multiplies a standardised hyperparameter to give it in the data's units."""
    if key == SCALE:
        return problem.family.scale_unit(problem.layout.spread)
    units = problem.layout.hyperparameters.units
    return np.asarray(units[key]) if key in units else 1.0


def law_values(posterior: Posterior) -> dict[Key, Real]:
    values, learned = posterior.law.parameters(), posterior.last_learned()
    return values if learned is None else values | {SCALE: values[SCALE] * np.sqrt(learned.ratio)}


def entries(key: Key, value: Values) -> Iterator[tuple[str, tuple[int, ...]]]:
    """The name and index of each that is shown: of a matrix, the diagonal and what is not 0 above it."""
    for index in np.ndindex(value.shape):
        if len(index) < 2 or index[0] == index[1] or (index[0] < index[1] and value[index]):
            yield str(key) + (str(list(index)) if value.size > 1 else ""), index


def hyperparameters(posteriors: Sequence[Posterior], level: float) -> pd.DataFrame:
    problem, tables = posteriors[0].problem, []
    for posterior in posteriors:
        rows = []
        for key, given in (law_values(posterior) | posterior.params).items():
            value, spread = np.asarray(given, float), posterior.spread_of(key, [tail_of(level), 1 - tail_of(level)])
            summary = np.array([value, *[np.nan * value] * 3] if spread is None else spread) * unit_of(problem, key)
            rows += [(name, *np.moveaxis(summary, 0, -1)[index]) for name, index in entries(key, value)]
        tables.append(pd.DataFrame(rows, columns=["parameter", "mean", "sd", "lower", "upper"]))
    return labelled(problem, tables)
