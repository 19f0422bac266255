"""One-step forecasts, updates and files."""

import copy
import pickle

import numpy as np
import pandas as pd
import partition_oracles as exact
import pytest
from cases import is_finite, quick_few, with_values
from scipy import special, stats

import dqlm_jax as dq

SHORT = np.array([0.3, -0.8, 0.4, 3.1, 2.2, 3.9, 2.8, -1.0, 0.1, 0.5])


def assert_mixture(table, weights, mean, variance, cdf, slack):
    """Each argument has a row a part and a column a time."""
    centre = (weights * mean).sum(0)
    np.testing.assert_allclose(table["mean"], centre, atol=1e-6)
    np.testing.assert_allclose(table["sd"], np.sqrt((weights * (variance + (mean - centre) ** 2)).sum(0)), rtol=1e-6)
    for end, chance in (("lower", 0.05), ("upper", 0.95)):
        np.testing.assert_allclose((weights * cdf(table[end].to_numpy())).sum(0), chance, atol=slack)


@pytest.mark.parametrize("independent", [True, False])
def test_one_step_matches_enumeration(independent):
    changes, mean, variance = exact.linked_paths(SHORT, 4.0, 0.2)
    if independent:
        first = np.maximum.accumulate(changes * (times := np.arange(len(SHORT))), axis=1)
        before, pooled = np.append(0, SHORT.cumsum()), 1 / (1 / 4 + times - first)
        mean, variance = pooled * (before[times] - before[first]), pooled + 1
    each, count = stats.norm(mean, variance**0.5), changes.cumsum(1) - 1
    prior = special.betaln(1 + count, 10 + np.arange(len(SHORT)) - count)
    weights = special.softmax(prior + each.logpdf(SHORT).cumsum(1) - each.logpdf(SHORT), axis=0)
    model = dq.Trend(1, discount=1 if independent else 0.2, prior_mean=0, prior_cov=4)
    # Parts are pooled by their means and variances, which leaves the tails good to a hundredth of their size.
    assert_mixture(dq.changepoints(SHORT, model, scale=1).one_step(0.9), weights, mean, variance, each.cdf, 5e-4)


def on_nodes(densities, prior, chance):
    """The law of the nodes before each time, by summing over the start of the block."""
    steps, prior = len(densities), prior / prior.sum()
    joint = {(i, j): prior * densities[i:j].prod(0) for i in range(steps) for j in range(i, steps)}
    begins = [1.0]
    for t in range(1, steps):
        begins.append(sum(begins[i] * joint[i, t].sum() * (1 - chance) ** (t - i - 1) * chance for i in range(t)))
    found = np.array(
        [sum(begins[i] * joint[i, t] * (1 - chance) ** (t - i) for i in range(t + 1)) for t in range(steps)]
    )
    return found / found.sum(1, keepdims=True)


@pytest.mark.parametrize("name", ["poisson", "gamma", "student", "al"])
def test_one_step_under_other_laws_matches_quadrature(name):
    x = np.linspace(-3, 5, 4001)
    y, options, law = {
        "poisson": (np.round(np.exp(1 + SHORT / 2)), {}, stats.poisson(np.exp(x))),
        "gamma": (np.exp(1 + SHORT / 4), {"shape": 10}, stats.gamma(10, scale=np.exp(x) / 10)),
        "student": (1 + SHORT / 4, {"scale": 0.25, "df": 5}, stats.t(5, x, 0.25)),
        "al": (1 + SHORT / 4, {"scale": 0.1}, stats.laplace(x, 0.2)),
    }[name]
    weights = on_nodes(getattr(law, "pmf" if name == "poisson" else "pdf")(y[:, None]), stats.norm(1, 0.5).pdf(x), 0.1)
    result = dq.changepoints(y, dq.Trend(1, prior_mean=1, prior_cov=0.25), likelihood=name, change_prob=0.1, **options)
    table, law = result.one_step(0.9), stats.norm(x, 1e-3) if name == "al" else law
    mean = weights @ law.mean()
    np.testing.assert_allclose(table["mean"], mean, rtol=1e-3)
    np.testing.assert_allclose(table["sd"], np.sqrt(weights @ (law.var() + law.mean() ** 2) - mean**2), rtol=0.01)
    for end, chance in (("lower", 0.05), ("upper", 0.95)):
        below, at = ((weights * law.cdf(table[end].to_numpy()[:, None] - gap)).sum(1) for gap in (1e-9, 0))
        assert (below < chance + 0.002).all() and (at > chance - 0.002).all()


DAYS = pd.date_range("2020-01-01", periods=120)
_RNG = np.random.default_rng(0)
X = pd.DataFrame({"x": _RNG.normal(size=120), "hours": _RNG.uniform(1, 2, 120)}, DAYS)
STEP = np.repeat([0.0, 3.0, 1.0], 40)
VALUES = pd.Series(10 + STEP + _RNG.normal(size=120), DAYS, name="y")
COUNTS = pd.Series(_RNG.poisson(np.exp(1 + STEP / 2)), DAYS, name="y")
CASES = {
    "levels": (VALUES, {}),
    "regression": (VALUES + X["x"], {"model": dq.Trend(1) + dq.Regression("x"), "X": X}),
    "linked": (VALUES, {"model": dq.Trend(1, sd=2), "scale": 1}),
    "linked with a scale": (VALUES, {"model": dq.Trend(1, discount=0.05)}),
    "quantile": (VALUES, {"likelihood": "al", "quantile": 0.8}),
    "linked quantile": (VALUES, {"model": dq.Trend(1, sd=2), "likelihood": "al"}),
    "exal": (VALUES, {"likelihood": "exal", "quantile": 0.3}),
    "student": (VALUES, {"likelihood": "student"}),
    "normal quantile": (VALUES, {"quantile": 0.9}),
    "logs": (np.exp(VALUES / 2), {"transform": "log"}),
    "power": (VALUES, {"variance_power": 1}),
    "single precision": (VALUES + 2 * STEP, {"model": dq.Trend(2), "dtype": "float32"}),
    "exposure": (COUNTS, {"likelihood": "poisson", "exposure": "hours", "X": X}),
    "count quantile": (COUNTS, {"likelihood": "negative_binomial", "quantile": 0.9}),
    "linked counts": (COUNTS, {"model": dq.Trend(1, discount=0.05), "likelihood": "poisson"}),
    "sloping counts": (COUNTS, {"model": dq.Trend(2), "likelihood": "negative_binomial"}),
    "binomial": (COUNTS, {"likelihood": "binomial", "trials": 40}),
    "shape": (VALUES, {"likelihood": "gamma"}),
    "beta": (pd.Series(_RNG.beta(np.exp(1.5 * STEP), 1), DAYS, name="y"), {"likelihood": "beta"}),
}


def tables(result, X):
    ahead = None if X is None else X.iloc[:2].reset_index(drop=True)
    return result.probability, result.blocks, result.smoothed(), result.one_step(), result.forecast(2, ahead)


def assert_alike(first, second, X=None):
    for a, b in zip(tables(first, X), tables(second, X), strict=True):
        (pd.testing.assert_series_equal if a.ndim == 1 else pd.testing.assert_frame_equal)(a, b, rtol=1e-12)
    assert repr(first) == repr(second) and first.log_evidence == second.log_evidence


@pytest.mark.parametrize("name", quick_few(list(CASES), "levels", "regression", "linked", "quantile", "exposure"))
def test_a_result_is_saved_updated_and_never_looks_ahead(name, tmp_path):
    y, options = CASES[name]
    X = options.get("X")
    old = dq.changepoints(y[:70], **options)
    before = copy.deepcopy(old)
    old.save(tmp_path / "old.nc")
    loaded = dq.load(tmp_path / "old.nc")
    assert isinstance(loaded, dq.ChangePoints)
    assert_alike(old, loaded, X)
    new = old.update(y[70:], X)
    assert_alike(new, pickle.loads(pickle.dumps(loaded.update(y[70:], X))), X)
    assert_alike(old, before, X)
    assert new.y.equals(y.astype(float).rename(new.y.name).rename_axis("time"))
    assert new.probability.iloc[70:91].sum() > 0.8

    table, other = new.one_step(), old.update(with_values(y, slice(90, None), y.iloc[50])[70:], X).one_step()
    assert is_finite(table) and list(table) == list(new.smoothed()) and (table["lower"] <= table["upper"]).all()
    # Nodes of quadrature follow all the data. They move a forecast by a small part of its interval, unless it is the
    # first, which lies where they are sparse.
    slack = 0.02 * (table["upper"] - table["lower"])[:91] + 1e-6
    slack = np.maximum(slack, name == "count quantile")  # the least that a count can move
    for column in ("mean", "lower", "upper"):
        assert (abs(table[column] - other[column])[:91] <= slack)[1:].all()
    assert abs(table["mean"] - other["mean"])[91:].max() > slack[90]


def test_an_update_is_the_whole_analysis_with_the_priors_held():
    options = {"model": dq.Trend(1, prior_mean=10, prior_cov=9), "scale": 1}
    whole = dq.changepoints(VALUES, change_prob=(1, 60), **options)
    old = dq.changepoints(with_values(VALUES[:60], [41, 59], np.nan), **options)
    assert old.update(VALUES[:30]) is old
    late = old.update(VALUES.iloc[[41, 59]])
    for new in (old.update(VALUES), late.update(VALUES[60:90].to_numpy()).update(VALUES[85:])):
        np.testing.assert_allclose(new.probability, whole.probability, atol=1e-9)
        np.testing.assert_allclose(new.one_step()["upper"], whole.one_step()["upper"], rtol=1e-6)
        assert new.log_evidence == pytest.approx(whole.log_evidence)
    with pytest.raises(dq.InputError, match="change the past"):
        old.update(VALUES[50:70] + 1)
    with pytest.warns(dq.FitWarning, match="far outside the prior"):
        old.update(VALUES[60:] + 100)
    with pytest.raises(dq.InputError, match="level"):
        old.one_step(95)


SCALED = {
    "levels": {},
    "slope": {"model": dq.Trend(2)},
    "linked": {"model": dq.Trend(1, sd=3)},
    "median": {"likelihood": "al"},
}


@pytest.mark.parametrize("name", quick_few(list(SCALED), "levels"))
def test_one_step_intervals_hold_through_changes_of_level_and_spread(name):
    options, rng, steps = SCALED[name], np.random.default_rng(0), 2000
    y = rng.normal(np.repeat([0, 4, 4, -2, 1], 400), np.repeat([1, 1, 3, 3, 0.5], 400))
    table = dq.changepoints(y, **options).one_step(0.8)
    hits, share = (
        (y < table["mean"], 0.5) if "likelihood" in options else (table["lower"].lt(y) & table["upper"].gt(y), 0.8)
    )
    for part in np.split(hits.to_numpy(), 5):
        assert part.mean() == pytest.approx(share, abs=3.5 * np.sqrt(share * (1 - share) / (steps / 5)))


def test_a_vague_prior_does_not_swamp_the_mean_of_a_count():
    y = np.random.default_rng(0).poisson(3, 120)
    mean = dq.changepoints(y, likelihood="poisson").one_step()["mean"]
    assert mean[60:].mean() == pytest.approx(3, abs=3 * np.sqrt(3 / 60))


def test_a_long_figure_sums_the_chances_in_runs():
    y = np.random.default_rng(0).normal(np.repeat([0, 1], 1000))
    panel = next(axes for axes in dq.changepoints(y).plot().axes if axes.get_ylabel() == "changes in 5 steps")
    assert sum(line[1, 1] for line in panel.collections[0].get_segments()) == pytest.approx(1, abs=0.1)
