"""What every engine in the registry must satisfy. Each one's accuracy is tested in its own file."""

import functools
from dataclasses import replace
from pathlib import Path

import jax
import numpy as np
import numpyro.distributions as dist
import pandas as pd
import pytest
from cases import LEVEL, NILE, SHORT, SHORT_CHAINS, is_finite, standard_error

import dqlm_jax as dq
from dqlm_jax.base.options import declared
from dqlm_jax.engines.choosing import choose_engine, engines_for, read_options
from dqlm_jax.engines.common.engine import Feature, Forecaster
from dqlm_jax.engines.common.stored import restored, stored
from dqlm_jax.engines.registry import ENGINES
from dqlm_jax.families.registry import FAMILIES
from dqlm_jax.fitting.prepare import prepare
from dqlm_jax.fitting.start import start
from dqlm_jax.model.component import as_model
from dqlm_jax.result.solution import Solution

WRITTEN = [name for name, engine in ENGINES.items() if not issubclass(engine, Forecaster)]
"""Those that fit a model as it is written. The bank chooses its own, and has its own tests."""
every_engine = pytest.mark.parametrize("name", WRITTEN)
RELEASED = Path(__file__).parents[1] / "data/engines"
ASKS = {
    Feature.DISCOUNT: dq.Trend(1, discount=0.9),
    Feature.SD_PRIOR: dq.Trend(1, sd=dist.HalfNormal(0.2)),
    Feature.PRIOR: dq.Trend(1, variance=dist.InverseGamma(3.0, 0.02)),
    Feature.TAILS: dq.Trend(1, sd=0.1, tail_df=4),
    Feature.NONLINEAR: dq.Trend(1, sd=0.1) + dq.Seasonal(4, 1, multiplicative=True, discount=1),
    Feature.MEMORY: dq.Trend(1, sd=0.1) + dq.Memory(discount=1),
}
PAIRS = [
    (family.name, engine.name)
    for family in FAMILIES.values()
    for engine in engines_for(family)
    if engine.name in WRITTEN
]


def family_of(name):
    return next(family for family in FAMILIES.values() if ENGINES[name].suits(family))


def job_of(name, y):
    options = read_options({"likelihood": family_of(name).name, "method": name, **SHORT})
    (job,) = start(prepare(y, LEVEL, 0.5, None, options))
    return job


@functools.cache
def fitted(name):
    job = job_of(name, NILE[:90])
    return job.problem.engine.fit([job])[0]


def assert_equal(a, b, **tolerance):
    """Of two posteriors."""
    (first, structure), (second, other) = (jax.tree.flatten(stored(each)) for each in (a, b))
    assert type(a) is type(b) and structure == other
    for x, y in zip(first, second, strict=True):
        np.testing.assert_allclose(x, y, **({"rtol": 0} | tolerance))


@every_engine
def test_a_member_of_a_batch_is_fitted_as_it_is_alone(name):
    jobs = [job_of(name, 2000 - NILE[20:]), job_of(name, NILE[:90])]
    other, posterior = jobs[0].problem.engine.fit(jobs)
    assert len(other.signal.mean) == 80 and other.problem is jobs[0].problem
    assert_equal(posterior, fitted(name))


@every_engine
def test_it_gives_its_own_record_and_the_evidence_that_it_declares(name):
    posterior, engine = fitted(name), ENGINES[name]
    assert type(posterior) is engine.record
    assert (posterior.log_evidence is not None) == (Feature.EVIDENCE in engine.features(family_of(name)))
    level = posterior.problem.units.to_data(posterior.signal.mean)
    assert abs(level[:25].mean() - NILE[:25].mean()) < 60 and abs(level[35:].mean() - NILE[35:90].mean()) < 60


@every_engine
def test_states_and_draws_have_the_signals_moments(name):
    posterior = fitted(name)
    engine, signal = posterior.problem.engine, posterior.signal
    ((mean, cov),), (sample,) = engine.states([posterior]), engine.sample([posterior], 400, 0)
    np.testing.assert_allclose([mean[:, 0], cov[:, 0, 0]], [signal.mean, signal.variance], 1e-6, 1e-9)
    assert (np.abs(sample.path.mean((0, 1)) - signal.mean) < 4.5 * standard_error(sample.path)).all()
    # A variance from 400 independent draws has a relative sd of 0.07.
    assert abs(np.mean(sample.path.var((0, 1)) / signal.variance) - 1) < 0.2


@every_engine
def test_advancing_in_pieces_equals_advancing_at_once(name):
    solution = Solution([fitted(name)])

    def updated(solution, y):
        return solution.updated(solution.problem.later(y, None))

    (whole,), (pieces,) = (
        each.posteriors for each in (updated(solution, NILE[90:]), updated(updated(solution, NILE[90:93]), NILE[93:]))
    )
    assert whole.smooth is None and whole.draws is None and len(whole.problem) == 100
    assert_equal(whole, pieces, rtol=1e-9, atol=1e-12)


@every_engine
def test_a_one_step_forecast_does_not_look_ahead(name):
    posterior = fitted(name)
    series = posterior.problem.series
    moved = replace(series, y=series.y + 300 * (np.arange(90) >= 50))
    before, after = (posterior.problem.engine.advance([posterior], each)[0].online.mean for each in (series, moved))
    np.testing.assert_array_equal(before[:51], after[:51])
    assert (after[55:] > before[55:]).all()


@every_engine
def test_a_held_job_keeps_its_hyperparameters(name):
    job = replace(fitted(name).job, held=True)
    (again,) = job.problem.engine.fit([job])
    np.testing.assert_allclose(jax.tree.leaves(again.law)[0], jax.tree.leaves(job.law)[0], 1e-12)
    np.testing.assert_equal(again.params, job.params)


@every_engine
def test_its_record_is_stored_whole(name):
    posterior = fitted(name)
    again = restored(posterior.problem, 0, stored(posterior))
    assert_equal(again, posterior)
    for part in ("last", "carry", "online", "smooth", "draws"):
        assert type(getattr(again, part)) is type(getattr(posterior, part))


@pytest.mark.parametrize("row", list(pd.read_csv(RELEASED / "released.csv").itertuples()), ids=lambda row: row.method)
def test_what_the_first_release_saved_gives_what_it_gave(row):
    fit = dq.load(RELEASED / f"{row.method}.nc")
    ahead = fit.update([800.0, 1100.0, 700.0]).one_step()["mean"].iloc[-1]
    found = fit.smoothed()["mean"].iloc[10], fit.summary()["scale"][0], ahead
    assert fit.method == row.method and is_finite(fit.states())
    np.testing.assert_allclose(found, (row.smoothed, row.scale, row.next), 1e-7)


@every_engine
def test_it_is_chosen_for_what_it_declares_and_refuses_the_rest(name):
    engine = ENGINES[name]
    for family in FAMILIES.values():
        options = read_options({"likelihood": family.name, "method": name})
        for feature, model in ASKS.items():
            if engine.suits(family) and feature in engine.features(family):
                assert type(choose_engine(options, as_model(model))) is engine
            else:
                with pytest.raises(dq.InputError, match=f"Method '{name}' |works with method .*, not '{name}'"):
                    choose_engine(options, as_model(model))


@pytest.mark.study
@SHORT_CHAINS
@pytest.mark.filterwarnings("ignore::dqlm_jax.base.errors.FitWarning")
@pytest.mark.parametrize(("likelihood", "name"), PAIRS)
def test_all_that_it_declares_runs(likelihood, name, unoptimised):
    family = FAMILIES[likelihood]
    options = {"likelihood": likelihood} | ({"shape": 3.0} if "shape" in declared(family) else {})
    y = dq.simulate(dq.Trend(1, sd=0.05, prior_mean=1.0), 60, **options)["y"]
    for feature in ENGINES[name].features(family) & ASKS.keys():
        fit = dq.fit(y, ASKS[feature], quantiles=0.5, method=name, draws=10, warmup=10, chains=1, **options)
        assert np.isfinite(fit.update(y[:2].tolist()).forecast(2)["mean"]).all(), feature
