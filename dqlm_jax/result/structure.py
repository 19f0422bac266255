"""Tables of what lies inside a fit: states, components, harmonics and hyperparameters."""

from __future__ import annotations

from typing import Any

import jax
import numpy as np
import pandas as pd

from dqlm_jax.base.arrays import Array
from dqlm_jax.base.errors import InputError, number
from dqlm_jax.methods.problem import Problem, Track
from dqlm_jax.model.layout import pad_rows
from dqlm_jax.model.linear import Transfer, stack_columns
from dqlm_jax.model.seasonal import Seasonal
from dqlm_jax.model.template import Template
from dqlm_jax.result.bands import Band, tail_of

Moments = list[tuple[np.ndarray, np.ndarray]]


def track_labels(problem: Problem) -> tuple[float, ...] | None:
    return problem.quantiles if problem.options.for_quantiles else None


def labelled(problem: Problem, tables: list[pd.DataFrame]) -> pd.DataFrame:
    """One table a track, joined, with a `quantile` column where the tracks are quantiles."""
    for table, quantile in zip(tables, track_labels(problem) or (), strict=False):
        table.insert(int("time" in table), "quantile", quantile)
    return pd.concat(tables, ignore_index=True)


def states(problem: Problem, moments: Moments, level: float) -> pd.DataFrame:
    layout = problem.layout
    mean, variance = np.array([m.T for m, _ in moments]), np.array([np.einsum("tii->it", C) for _, C in moments])
    names = [f"{block.name}.{state}" for block, part in layout.pairs() for state in part.states]
    band = Band.normal(mean, variance, level).affine(layout.units[:, None], layout.origin[:, None])
    return band.table(problem.series.time, quantile=track_labels(problem), state=names)


def _linearised_parts(template: Template, mean: Array) -> tuple[Array, Array]:
    spread, inputs = template.inputs or (None, ())
    F = jax.numpy.broadcast_to(template.F, mean.shape)
    axes = (0, 0, None, 0)
    return jax.vmap(template.bends.parts, axes)(mean, F, spread, inputs), jax.vmap(
        jax.jacfwd(template.bends.parts), axes
    )(mean, F, spread, inputs)


def components(problem: Problem, moments: Moments, level: float) -> pd.DataFrame:
    layout, template, rows = problem.layout, problem.whole.template, len(problem)
    means, variances = [], []
    for m, C in moments:
        if layout.nonlinear:
            value, H = (
                x[:rows]
                for x in problem.options.placement.run(_linearised_parts, template, pad_rows(m, len(problem.whole.y)))
            )
            means.append(value.T)
            variances.append(np.einsum("tci,tij,tcj->ct", H, C, H))
        else:
            F = np.broadcast_to(template.F, (len(problem.whole.y), layout.model.size))[:rows]
            means.append([np.einsum("ti,ti->t", F[:, b.at], m[:, b.at]) for b in layout.blocks])
            variances.append(
                [np.einsum("ti,tij,tj->t", F[:, b.at], C[:, b.at, b.at], F[:, b.at]) for b in layout.blocks]
            )
    centres = np.array([layout.origin[block.start] for block in layout.blocks])
    band = Band.normal(np.array(means), np.array(variances), level).affine(layout.spread, centres[:, None])
    return band.table(problem.series.time, quantile=track_labels(problem), component=layout.model.names)


def harmonics(problem: Problem, moments: Moments, row: int, level: float) -> pd.DataFrame:
    """Each harmonic as `amplitude · cos(2π k t / period + phase)`, with t = 0 at the first time."""
    z, ends, tables = np.random.default_rng(0).normal(size=(2, 4000)), [tail_of(level), 1 - tail_of(level)], []
    z = np.concatenate([z, -z], axis=1)
    for m, C in moments:
        rows = []
        for block, part in problem.layout.pairs():
            for k, at in part.waves() if isinstance(part, Seasonal) else ():
                index = np.arange(block.start, block.stop)[at]
                values, vectors = np.linalg.eigh(C[row][np.ix_(index, index)])
                draws = m[row, index][:, None] + vectors * np.sqrt(np.maximum(values, 0)) @ z[: len(index)]
                wave = np.array([1, -1j])[: len(index)] @ draws * np.exp(-2j * np.pi * k * row / part.period)  # type: ignore[attr-defined]
                amplitude, centre = np.abs(wave) * problem.layout.units[index[0]], np.angle(wave.mean())
                phase = centre + np.angle(wave * np.exp(-1j * centre))
                rows.append(
                    (block.name, k, amplitude.mean(), *np.quantile(amplitude, ends), centre, *np.quantile(phase, ends))
                )
        if not rows:
            raise InputError("The model has no Seasonal component in Fourier form.")
        names = [f"{what}{end}" for what in ("amplitude", "phase") for end in ("", "_lower", "_upper")]
        tables.append(pd.DataFrame(rows, columns=["component", "harmonic", *names]))
    return labelled(problem, tables)


def persistence(problem: Problem, tracks: tuple[Track, ...], moments: Moments, tolerance: float) -> pd.DataFrame:
    """Steps until each time's input has an effect under `tolerance` (Barata et al., equation 24)."""
    transfers = [(block, part) for block, part in problem.layout.pairs() if isinstance(part, Transfer)]
    if not transfers:
        raise InputError("The model has no Transfer component.")
    tolerance, tables = number("tolerance", tolerance, 0), []
    for track, (m, _) in zip(tracks, moments, strict=True):
        parts = []
        for block, part in transfers:
            X = stack_columns(problem.series.columns, part.inputs)
            gains = np.concatenate([m[:1], m[:-1]])[:, block.start + 1 : block.start + 1 + X.shape[1]]
            effect = (gains * X).sum(1) * problem.layout.spread
            decay = np.clip(np.abs(track.params.get(f"{block.name}.decay", m[:, block.stop - 1])), 1e-300, 1 - 1e-12)
            steps = np.log(tolerance / np.maximum(np.abs(effect), tolerance)) / np.log(decay)
            parts.append(
                pd.DataFrame(
                    {"time": problem.series.time, "component": block.name, "effect": effect, "steps": steps + 0.0}
                )
            )
        tables.append(pd.concat(parts))
    return labelled(problem, tables)


def scale_unit(problem: Problem) -> float:
    """Multiplies a standardised scale to give it in the data's units."""
    return problem.layout.spread ** (1 - (problem.options.variance_power or 0) / 2)


def hyperparameter_units(problem: Problem) -> dict[str, Any]:
    return problem.layout.hyperparameters().units | {"scale": scale_unit(problem), "skewness": 1.0}


def law_values(track: Track) -> dict[str, Any]:
    values = {name: getattr(track.law, name, None) for name in ("scale", "skewness", "shape", "df")}
    if track.carry.get("law"):
        values["scale"] = values["scale"] * np.sqrt(track.carry["law"]["ratio"])
    return {name: value for name, value in values.items() if value is not None}


def _spread_of(track: Track, name: str, ends: list[float]) -> np.ndarray | None:
    """The posterior sd and interval of one hyperparameter, stacked on a first axis, if the method gives them."""
    if name in track.draws.get("scalars", {}):
        x = track.draws["scalars"][name].reshape(-1, *track.draws["scalars"][name].shape[2:]).astype(float)
        return np.array([x.mean(0), x.std(0), *np.quantile(x, ends, axis=0)])
    if name in track.info.get("particles", {}):
        x, weight = (track.info["particles"][key].astype(float) for key in (name, "weight"))
        order, mean = x.argsort(), np.average(x, weights=weight)
        return np.array(
            [
                mean,
                np.sqrt(weight @ (x - mean) ** 2),
                *np.interp(ends, weight[order].cumsum() - weight[order] / 2, x[order]),
            ]
        )
    return None


def hyperparameters(problem: Problem, tracks: tuple[Track, ...], level: float) -> pd.DataFrame:
    units, tables = hyperparameter_units(problem), []
    for track in tracks:
        rows = []
        for name, value in (law_values(track) | track.params).items():
            value, spread = np.asarray(value, float), _spread_of(track, name, [tail_of(level), 1 - tail_of(level)])
            summary = np.array([value, *[np.nan * value] * 3] if spread is None else spread) * units.get(name, 1.0)
            for index in np.ndindex(value.shape):
                if len(index) < 2 or index[0] == index[1] or (index[0] < index[1] and value[index]):
                    rows.append((name + (str(list(index)) if value.size > 1 else ""), *summary[(slice(None), *index)]))
        tables.append(pd.DataFrame(rows, columns=["parameter", "mean", "sd", "lower", "upper"]))
    return labelled(problem, tables)
