"""A component, a family and an engine that the package does not have, each written in one place.

These are the worked examples of docs/architecture.md.
"""

from __future__ import annotations

import ast
from dataclasses import dataclass, replace
from pathlib import Path
from typing import ClassVar, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
import pandas as pd
import pytest
from cases import assert_same
from scipy import optimize, special, stats

import dqlm_jax as dq
from dqlm_jax.base.options import counting, option, positive
from dqlm_jax.base.trees import pytree
from dqlm_jax.engines.common.sequential import MomentPosterior, SequentialEngine
from dqlm_jax.engines.common.sites import SiteEngine, SiteSmooth
from dqlm_jax.engines.registry import ENGINES
from dqlm_jax.families.common.conjugate import RateLaw
from dqlm_jax.families.common.continuous import ContinuousLaw
from dqlm_jax.families.common.family import Rule
from dqlm_jax.families.common.link import LinkFamily, with_noise
from dqlm_jax.families.registry import FAMILIES
from dqlm_jax.model.component import Component
from dqlm_jax.model.description import KINDS
from dqlm_jax.model.template import assemble
from dqlm_jax.statespace.assimilate import assimilate, fill_missing
from dqlm_jax.statespace.filter import filter_sites
from dqlm_jax.statespace.smoother import smooth
from dqlm_jax.statespace.space import Sites

# A component.


@dataclass(frozen=True, eq=False, repr=False)
class Fading(Component):
    """One state that shrinks by a fixed factor at each step."""

    factor: float

    has_dynamics: ClassVar[bool] = True

    @property
    def states(self):
        return ["value"]

    def matrices(self, columns):
        return np.ones(1), np.full((1, 1), self.factor)


# A family.


@pytree
class Weibull(RateLaw, ContinuousLaw):
    """`y^steepness` is exponential with mean `exp(signal)`."""

    steepness: float

    sign: ClassVar[int] = -1

    def terms(self, y, size):
        return jnp.ones_like(y), y**self.steepness, jnp.log(self.steepness * y ** (self.steepness - 1))

    def link(self, y):
        return self.steepness * np.log(y)

    def unlink(self, v):
        return np.exp(v / self.steepness)

    def noise_cdf(self, e):
        return -np.expm1(-np.exp(e))

    def noise_ppf(self, u):
        return np.log(-np.log1p(-u))

    def moments(self, signal, size):
        k = self.steepness
        first, second = special.gamma(1 + 1 / k), special.gamma(1 + 2 / k)
        return with_noise(type(signal)(signal.mean / k, (signal.sd / k) ** 2), first, 0.0, 1 / (second / first**2 - 1))


@dataclass(frozen=True, eq=False, kw_only=True)
class WeibullFamily(LinkFamily):
    steepness: float | None = option(positive)

    name: ClassVar[str] = "weibull"
    law_type: ClassVar[type] = Weibull

    def given_law(self):
        return Weibull(self.steepness or 1.0)

    def support(self, y, size, power):
        return [Rule(y, y > 0, "likelihood 'weibull' takes positive values")]

    def on_signal_scale(self, y, size, power):
        return self.given_law().link(y)


# An engine.


class Search(NamedTuple):
    rounds: int
    change: float


@dataclass(frozen=True, eq=False, kw_only=True)
class ModePosterior(MomentPosterior):
    search: Search

    def diagnostics(self):
        return {"rounds": int(self.search.rounds), "change": float(self.search.change)}


def _newton(span, params, law, *, rounds):
    space, (y, seen) = assemble(span.template, params), fill_missing(span.y)
    slope = jax.grad(lambda x: jnp.where(seen, law.log_prob(y, x, span.size), 0).sum())

    def at(mode):
        score, bend = jax.jvp(slope, (mode,), (jnp.ones_like(mode),))
        sites = Sites(-bend, score - bend * mode)
        return sites, filter_sites(space, sites, seen)

    first = smooth(assimilate(space, law, span.y, span.size)).mean
    mode = jax.lax.fori_loop(0, rounds, lambda _, mode: smooth(at(mode)[1]).mean, first)
    sites, filtered = at(mode)
    smoothed = SiteSmooth.of(smooth(filtered), sites, space, space)
    return filtered.last, smoothed, Search(rounds, jnp.abs(smoothed.mean - mode).max())


@dataclass(frozen=True, eq=False, kw_only=True)
class Laplace(SiteEngine, SequentialEngine):
    """The normal law at the posterior mode, by Newton's method (Durbin and Koopman, 2000)."""

    rounds: int | None = option(counting())

    name: ClassVar[str] = "laplace"
    record: ClassVar[type] = ModePosterior

    @classmethod
    def suits(cls, family):
        return not family.located

    def fit(self, jobs):
        tasks = [(job.problem.whole, job.params, job.law) for job in jobs]
        results = jobs[0].problem.placement.map(_newton, tasks, rounds=self.rounds or 10)
        return [
            ModePosterior(
                job=replace(job, converged=search.change < 1e-6),
                last=last,
                smooth=smoothed.trimmed(len(job.problem)),
                search=search,
            )
            for job, (last, smoothed, search) in zip(jobs, results, strict=True)
        ]


@pytest.fixture(autouse=True)
def registered(monkeypatch):
    monkeypatch.setitem(KINDS, "fading", Fading)
    monkeypatch.setitem(FAMILIES, WeibullFamily.name, WeibullFamily)
    monkeypatch.setitem(ENGINES, Laplace.name, Laplace)


MODEL = dq.Trend(1, sd=0.1, prior_mean=0, prior_cov=1) + Fading(0.6, sd=0.2, prior_cov=0.1)
NEW = {"likelihood": "weibull", "steepness": 2.0, "method": "laplace", "rounds": 8}


def series(seed=0):
    y = dq.simulate(MODEL, 60, likelihood="weibull", steepness=2.0, seed=seed)["y"].mask(np.arange(60) == 9)
    return y.set_axis(pd.date_range("2024-01-01", periods=60))


def test_together_they_find_the_mode_of_the_dense_posterior():
    y, t = series().to_numpy(), np.arange(1, 61)
    early, gap, seen = np.minimum.outer(t, t), np.abs(t[:, None] - t), ~np.isnan(y)
    fading = 0.6**gap * (0.1 * 0.36**early + 0.04 * (1 - 0.36**early) / (1 - 0.36))
    precision = np.linalg.inv(1 + 0.01 * early + fading)
    mode = optimize.fsolve(lambda x: np.where(seen, y**2 * np.exp(-x) - 1, 0) - precision @ x, np.zeros(60), xtol=1e-12)
    fit = dq.fit(series(), MODEL, **NEW, quantiles=0.9)
    np.testing.assert_allclose(fit.components().groupby("time")["mean"].sum(), mode, atol=1e-8)
    np.testing.assert_allclose(fit.smoothed()["mean"], stats.weibull_min.ppf(0.9, 2, scale=np.exp(mode / 2)), 1e-7)


def test_they_forecast_update_and_are_saved(tmp_path):
    y, path = series(), tmp_path / "fit.nc"
    fit = dq.fit(y[:50], MODEL, **NEW)
    ahead, paths = fit.forecast(3), fit.sample_paths(3, draws=4000)
    assert (np.abs(ahead["mean"].to_numpy() - paths.mean(axis=1)) < 4 * paths.std(axis=1) / np.sqrt(4000)).all()
    fit.save(path)
    loaded = dq.load(path)
    assert repr(loaded) == repr(fit) and "'weibull', method 'laplace'" in repr(fit) and "Fading(0.6" in repr(fit)
    assert loaded.summary()["rounds"][0] == 8
    assert_same(loaded.forecast(3), ahead, check_exact=True)
    loaded.update(y[50:55]).save(path)
    updated = dq.load(path).update(y[55:])
    assert_same(updated.forecast(3), fit.update(y[50:]).forecast(3))
    assert_same(updated.smoothed(), dq.fit(y, MODEL, **NEW).smoothed(), rtol=1e-7)


def test_they_are_tuned_and_run_in_a_panel(tmp_path):
    wide, model = pd.DataFrame({"a": series(1), "b": series(2)}), dq.Trend(1) + Fading(0.6, sd=0.2, prior_cov=0.1)
    panel = dq.fit_panel(wide, model, horizon=2, out=tmp_path, **NEW)
    for name, y in wide.items():
        own = panel.forecast().set_index("unique_id").loc[name].reset_index(drop=True)
        assert_same(own, dq.fit(y, model, **NEW).forecast(2))
    assert panel.summary()["rounds"].tolist() == [8, 8]
    assert dq.fit_panel(wide, model, horizon=2, out=tmp_path, **NEW).reused == 2


def test_each_works_with_what_the_package_has():
    y = series()
    exponential, gamma = (
        dq.fit(y, MODEL, **options) for options in ({"likelihood": "weibull"}, {"likelihood": "gamma", "shape": 1})
    )
    assert exponential.method == "filter" and exponential.log_evidence == pytest.approx(gamma.log_evidence)
    assert_same(exponential.forecast(3), gamma.forecast(3), rtol=1e-7)
    chosen = dq.fit(y, MODEL, likelihood="gamma", shape=1, rounds=8)
    assert chosen.method == "laplace"
    assert_same(chosen.smoothed(), dq.fit(y, MODEL, likelihood="weibull", rounds=8).smoothed())


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"likelihood": "weibul"}, "Did you mean 'weibull'"),
        ({"likelihood": "gamma", "steepness": 2}, "steepness applies to likelihood 'weibull', not to 'gamma'"),
        ({"likelihood": "weibull", "steepness": -2}, "steepness must be a number"),
        ({"likelihood": "weibull", "method": "ep"}, "works with method 'filter', 'nuts', 'laplace' or 'particle'"),
        (NEW | {"method": "filter"}, "Method 'filter' does not take rounds. Use 'laplace'"),
    ],
)
def test_the_errors_know_them(options, message):
    with pytest.raises(dq.InputError, match=message):
        dq.fit(series(), MODEL, **options)


def test_the_package_tests_for_no_name():
    """If it did, a new family or engine would need an edit there too."""
    names, found = {*FAMILIES, *ENGINES}, []
    for path in Path(dq.__file__).parent.rglob("*.py"):
        for node in ast.walk(ast.parse(path.read_text("utf-8"))):
            if isinstance(node, ast.Compare | ast.MatchValue | ast.Dict | ast.Set | ast.Tuple | ast.List):
                parts = (part for part in ast.walk(node) if isinstance(part, ast.Constant) and part.value in names)
                found += [f"{path.name}:{part.lineno}" for part in parts]
    assert not found
