import itertools
import re

import jax
import numpy as np
import pytest
from cases import COAL, NILE
from scipy import optimize, special, stats

import dqlm_jax as dq
from dqlm_jax.changepoint import spread

COUNTS = np.array([4, 6, 3, 5, 1, 0, 1, 2, 0, 7, 6, 9])
PARTITIONS = np.array(list(itertools.product([False, True], repeat=11)))
PRIORS = {
    "uniform": lambda k: np.full(len(k), -11 * np.log(2)),
    0.1: lambda k: k * np.log(0.1) + (11 - k) * np.log(0.9),
    (1, 12): lambda k: special.betaln(1 + k, 23 - k) - special.betaln(1, 12),
}


def shape_of(q):
    return optimize.newton(
        lambda r: 1 / special.polygamma(1, r) - 1 / q,
        0.5 + 1 / q,
        lambda r: -special.polygamma(2, r) / special.polygamma(1, r) ** 2,
        tol=1e-13,
    )


def linked_partitions():
    """The log likelihood and last mean of every partition, by the conjugate recursion on a level of prior N(1, 1)."""
    m, C, total = np.ones(2048), np.ones(2048), 0
    for y, change in zip(COUNTS, np.column_stack([np.ones(2048, bool), PARTITIONS]).T, strict=True):
        r = shape_of(np.where(change, C / 0.3, C))
        s = np.exp(special.digamma(r) - m)
        total += stats.nbinom(r, s / (s + 1)).logpmf(y)
        m, C = special.digamma(r + y) - np.log(s + 1), special.polygamma(1, r + y)
    return total, np.exp(m + C / 2)


def log_total(terms):
    """`logsumexp` without the terms too small for a float to add, which are nearly all of them."""
    return special.logsumexp(terms[~(terms < terms.max() - 60)])


def by_blocks(log_densities, log_weight, value):
    """Every partition, its log likelihood and the mean `value` in its last block. Columns are nodes of quadrature."""
    count = len(log_densities)
    partitions = np.array(list(itertools.product([False, True], repeat=count - 1)))
    joint = {(i, j): log_densities[i:j].sum(0) + log_weight for i in range(count) for j in range(i + 1, count + 1)}
    factor = {block: log_total(terms) for block, terms in joint.items()}
    last = [special.softmax(joint[i, count]) @ value for i in range(count)]
    edges = [[0, *(1 + np.flatnonzero(changes)), count] for changes in partitions]
    total = [sum(factor[block] for block in itertools.pairwise(each)) for each in edges]
    return partitions, np.array(total), np.array([last[each[-2]] for each in edges])


def normal_nodes(mean, sd, count=200_001):
    x = mean + sd * np.linspace(-8, 8, count)
    return x, stats.norm(mean, sd).logpdf(x) + np.log(x[1] - x[0])


def independent_partitions():
    x, log_weight = normal_nodes(1, 1, 4001)
    return by_blocks(stats.poisson(np.exp(x)).logpmf(COUNTS[:, None]), log_weight, np.exp(x))[1:]


@pytest.mark.parametrize("prior", PRIORS)
@pytest.mark.parametrize("independent", [True, False])
def test_both_models_match_enumeration(independent, prior):
    log_likelihood, last = independent_partitions() if independent else linked_partitions()
    log_joint = log_likelihood + PRIORS[prior](PARTITIONS.sum(1))
    posterior, draws = special.softmax(log_joint), 4096
    level = dq.Trend(1, discount=1 if independent else 0.3, prior_mean=1, prior_cov=1)
    result = dq.changepoints(COUNTS, level, likelihood="poisson", change_prob=prior, draws=draws)
    # Four sweeps of each chain count as one independent draw, at worst.
    tolerance = 1e-8 if independent else 4 * 0.5 / np.sqrt(draws / 4)
    assert result.independent == independent
    assert result.log_evidence == pytest.approx(special.logsumexp(log_joint), abs=1e-8)
    np.testing.assert_allclose(result.probability, [0, *(posterior @ PARTITIONS)], atol=tolerance / 2)
    np.testing.assert_allclose(
        result.blocks.reindex(range(1, 13), fill_value=0), np.bincount(PARTITIONS.sum(1), posterior), atol=tolerance
    )
    assert result.smoothed()["mean"].iloc[-1] == pytest.approx(posterior @ last, rel=0.02)


def check_law(y, x, quantile=0.8):
    return np.log(quantile * (1 - quantile) / 0.3) - (y - x) / 0.3 * (quantile - (y < x))


def extended_law(y, x):
    with jax.enable_x64(True):
        return np.asarray(dq.ExtendedAsymmetricLaplace(0.0, 0.3, -0.5, 0.8).log_prob(y - x))


# The options, and the law of an observation given the signal, or its log density.
LAWS = {
    "al": ({"quantile": 0.8, "scale": 0.3}, check_law),
    "exal": ({"quantile": 0.8, "scale": 0.3, "skewness": -0.5}, extended_law),
    "normal": ({"scale": 1.0}, lambda x: stats.norm(x)),
    "student": ({"scale": 1.0, "df": 4}, lambda x: stats.t(4, x)),
    "poisson": ({}, lambda x: stats.poisson(np.exp(x))),
    "binomial": ({"trials": 2000}, lambda x: stats.binom(2000, special.expit(x - 7))),
    "negative_binomial": ({"shape": 20}, lambda x: stats.nbinom(20, 20 / (20 + np.exp(x)))),
    "gamma": ({"shape": 20}, lambda x: stats.gamma(20, scale=np.exp(x) / 20)),
    "pareto": ({}, lambda x: stats.pareto(np.exp(x))),
    "beta": ({}, lambda x: stats.beta(np.exp(x), 1)),
}


def short_series(name, ratio):
    """Three blocks, of which the first is `ratio` times smaller than the second, and the prior of their signal."""
    means, rng, law = np.repeat([0.5, 0.5 * ratio, 0.65 * ratio], 3), np.random.default_rng(0), LAWS[name][1]
    if name in ("al", "exal", "normal", "student"):
        means = np.where(means > 0.5 * ratio, 0.5 * ratio + 2, means)
        return means + rng.normal(size=9), 0.0, 0.5 * ratio
    return law(np.log(means)).rvs(random_state=rng), 2.0, 3.0


def log_densities(name, y, x):
    law = LAWS[name][1]
    if name in ("al", "exal"):
        return law(y[:, None], x)
    return law(x).logpmf(y[:, None]) if y.dtype.kind == "i" else law(x).logpdf(y[:, None])


def assert_enumerated(result, partitions, log_likelihood, tolerance):
    log_joint = log_likelihood + stats.bernoulli(0.2).logpmf(partitions).sum(1)
    np.testing.assert_allclose(result.probability[1:], special.softmax(log_joint) @ partitions, atol=tolerance)
    assert result.log_evidence == pytest.approx(special.logsumexp(log_joint), abs=4 * tolerance)


@pytest.mark.parametrize("ratio", [4, 1000])
@pytest.mark.parametrize("name", LAWS)
def test_every_likelihood_matches_enumeration_and_quadrature(name, ratio):
    y, mean, sd = short_series(name, ratio)
    x, log_weight = normal_nodes(mean, sd)
    level = dq.Trend(1, prior_mean=mean - 7 * (name == "binomial"), prior_cov=sd**2)
    result = dq.changepoints(y, level, likelihood=name, change_prob=0.2, **LAWS[name][0])
    # Both rules are good to the square of their step where the density has a kink, and far better where not.
    assert_enumerated(result, *by_blocks(log_densities(name, y, x), log_weight, x)[:2], tolerance=1e-3)


@pytest.mark.parametrize("name", ["normal", "student", "gamma", "negative_binomial"])
def test_a_free_scale_or_shape_is_integrated_in_each_block(name, monkeypatch):
    priors, prior_of = [], spread.prior_of
    monkeypatch.setattr(spread, "prior_of", lambda *given: priors.append(prior_of(*given)) or priors[-1])
    linked, rng = name in ("gamma", "negative_binomial"), np.random.default_rng(0)
    y = np.repeat([5, 5000], 4) * rng.gamma(10, 0.1, 8) if linked else rng.normal(0, np.repeat([1, 8], 4))
    y, (mean, sd) = np.round(y) if name == "negative_binomial" else y, (5, 3) if linked else (0, 4)
    options = {"likelihood": name, "change_prob": 0.2} | ({"df": 4} if name == "student" else {})
    result = dq.changepoints(y, dq.Trend(1, prior_mean=mean, prior_cov=sd**2), **options)
    own, (x, log_weight) = priors[0], normal_nodes(mean, sd, 4001)
    own = own.prior
    u = own.low + (own.high - own.low) * (np.arange(100) + 0.5) / 100
    log_weight = log_weight[:, None] + special.log_softmax(stats.norm(own.mean, own.sd).logpdf(u))
    x, size, y = x[:, None], np.exp(u) * result._problem.layout.spread, y[:, None, None]
    each = {
        "normal": lambda: stats.norm(x, size).logpdf(y),
        "student": lambda: stats.t(4, x, size).logpdf(y),
        "gamma": lambda: stats.gamma(size, scale=np.exp(x) / size).logpdf(y),
        "negative_binomial": lambda: stats.nbinom(size, size / (size + np.exp(x))).logpmf(y),
    }[name]().reshape(8, -1)
    assert_enumerated(result, *by_blocks(each, log_weight.ravel(), log_weight.ravel())[:2], tolerance=2e-3)


@pytest.mark.parametrize("name", ["normal", "poisson", "gamma"])
def test_linked_blocks_with_an_sd_match_a_filter_on_a_grid(name):
    y, mean, sd = short_series(name, 1000 if name != "normal" else 8)
    x, log_weight = normal_nodes(mean, sd, 2001)
    step, each = np.exp(stats.norm(x, 3).logpdf(x[:, None])) * (x[1] - x[0]), np.exp(log_densities(name, y, x))
    beliefs = (step @ np.exp(log_weight) * each[0])[None]
    for likelihood in each[1:]:
        beliefs = np.stack([beliefs, beliefs @ step], axis=1).reshape(-1, len(x)) * likelihood
    level = dq.Trend(1, sd=3, prior_mean=mean, prior_cov=sd**2)
    result = dq.changepoints(y, level, likelihood=name, change_prob=0.2, draws=4096, **LAWS[name][0])
    partitions = np.array(list(itertools.product([False, True], repeat=8)))
    with np.errstate(divide="ignore"):
        assert_enumerated(result, partitions, np.log(beliefs.sum(1)), tolerance=4 * 0.25 / np.sqrt(4096 / 4))


@pytest.mark.parametrize("model", [None, dq.Trend(1, sd=2)])
def test_changes_are_found_after_a_block_of_rare_counts(model):
    y = np.random.default_rng(0).poisson(np.repeat([0.3, 300, 360, 300, 240], 40))
    result = dq.changepoints(y, model, likelihood="poisson")
    assert all(result.probability.iloc[t - 3 : t + 4].sum() > 0.8 for t in (40, 80, 120, 160))
    means = y.reshape(5, 40).mean(1)
    assert (np.abs(result.smoothed()["mean"].iloc[20::40] - means) < 2 * np.sqrt(means / 40)).all()


@pytest.mark.parametrize(
    ("model", "options"), [(None, {}), (None, {"likelihood": "student", "df": 8}), (dq.Trend(2), {})]
)
def test_a_change_of_variance_is_found(model, options):
    y = np.random.default_rng(0).normal(0, np.repeat([1, 5], 100))
    result = dq.changepoints(y, model, **options)
    assert result.probability.iloc[95:106].sum() > 0.8 and result.blocks.idxmax() == 2
    row = result.forecast(1).iloc[0]
    assert (row["upper"] - row["lower"]) / 3.92 == pytest.approx(y[100:].std(), rel=3 / np.sqrt(200))


def test_classical_normal_blocks_match_dense_evidence():
    y = COUNTS[:8] * 1.0
    total = []
    for changes in itertools.product([0, 1], repeat=7):
        block = np.cumsum([0, *changes])
        total.append(stats.multivariate_normal(np.full(8, 3), 4 * (block[:, None] == block) + np.eye(8)).logpdf(y))
    result = dq.changepoints(y, dq.Trend(1, prior_mean=3, prior_cov=4), scale=1, change_prob="uniform")
    assert result.log_evidence == pytest.approx(special.logsumexp(total) - 7 * np.log(2))


@pytest.mark.parametrize("level", [dq.Trend(1), dq.Trend(1, discount=0.8)])
def test_coal_changes_around_1890(level):
    result = dq.changepoints(COAL, level, likelihood="poisson")
    assert 1886 <= result.probability.idxmax() <= 1893
    other = dq.changepoints(COAL, level, likelihood="poisson", seed=1)
    assert (result.probability - other.probability).abs().max() < 0.05
    ahead = result.forecast(5)
    np.testing.assert_allclose(ahead["mean"], result.smoothed()["mean"].iloc[-1], rtol=0.02)
    assert (ahead["lower"] == 0).all() and ahead["upper"].between(2, 4).all()
    table = dq.compare({"partition": result, "plain": dq.fit(COAL, dq.Trend(1, discount=0.8), likelihood="poisson")})
    assert table["probability"].sum() == pytest.approx(1)


@pytest.mark.parametrize("options", [{}, {"likelihood": "al", "quantile": 0.5}])
def test_nile_changes_in_1899(options):
    result = dq.changepoints(NILE, **options)
    assert result.probability.idxmax() == 1899 and result.blocks.idxmax() == 2
    assert result.smoothed()["mean"].iloc[[0, -1]].tolist() == pytest.approx([1098, 850], abs=40)
    assert len(result.plot().axes) == 3 and "1899" in repr(result)


SKEWED = {
    "rain": (0.9, lambda rng: rng.gamma(0.7, 8, 300) * (rng.random(300) < 0.3)),
    "lognormal": (0.95, lambda rng: rng.lognormal(0, 1, 300)),
    "heavy": (0.5, lambda rng: rng.standard_t(3, 300)),
    "wider": (0.5, lambda rng: rng.normal(0, np.repeat([1, 5], 150))),
}


@pytest.mark.parametrize("name", SKEWED)
def test_a_still_quantile_has_one_block(name):
    quantile, draw = SKEWED[name]
    assert dq.changepoints(draw(np.random.default_rng(0)), likelihood="al", quantile=quantile).blocks.idxmax() == 1


def test_a_quantile_changes_on_both_sides_of_a_thousandfold_jump():
    y = np.repeat([1, 1.6, 1000, 1600], 50) * np.random.default_rng(0).lognormal(0, 0.15, 200)
    result = dq.changepoints(y, likelihood="al", quantile=0.8)
    assert result.blocks.idxmax() == 4
    assert all(result.probability.iloc[t - 5 : t + 6].sum() > 0.8 for t in (50, 100, 150))


@pytest.mark.parametrize("name", ["poisson", "gamma"])
def test_bands_and_forecasts_under_a_link_match_enumeration(name):
    y, mean, sd = short_series(name, 4)
    y = np.append(y[:-1], 2 * y.max())
    x, log_weight = normal_nodes(mean, sd, 4001)
    each = log_densities(name, y, x)
    partitions, log_likelihood, _ = by_blocks(each, log_weight, x)
    posterior = special.softmax(log_likelihood + stats.bernoulli(0.2).logpmf(partitions).sum(1))
    starts = np.where(partitions.any(1), 8 - partitions[:, ::-1].argmax(1), 0)
    weight = sum(posterior[starts == i].sum() * special.softmax(each[i:].sum(0) + log_weight) for i in range(9))
    level, draws = dq.Trend(1, prior_mean=mean, prior_cov=sd**2), 20_000
    result = dq.changepoints(y, level, likelihood=name, change_prob=0.2, draws=draws, **LAWS[name][0])
    last, ahead, error = result.smoothed(0.8).iloc[-1], result.forecast(1, level=0.8).iloc[0], 4 * 0.3 / np.sqrt(draws)
    assert np.interp(np.log([last["lower"], last["upper"]]), x, weight.cumsum() - weight / 2) == pytest.approx(
        [0.1, 0.9], abs=error
    )
    spread = np.sqrt(weight @ np.exp(2 * x) - (weight @ np.exp(x)) ** 2)
    assert [last["mean"], ahead["mean"]] == pytest.approx([weight @ np.exp(x)] * 2, abs=4 * spread / np.sqrt(draws))
    assert last["sd"] == pytest.approx(spread, rel=4 / np.sqrt(draws))
    for limit, chance in ((ahead["lower"], 0.1), (ahead["upper"], 0.9)):
        below, at = (weight @ LAWS[name][1](x).cdf(limit - gap) for gap in (1e-9, 0))
        assert below - error < chance < at + error


@pytest.mark.parametrize("model", [dq.Trend(2), dq.Trend(1, discount=0.1)], ids=["slope", "linked"])
def test_a_rate_that_falls_to_nothing_stays_there(model):
    y = np.r_[np.random.default_rng(0).poisson(20, 50), np.zeros(50)]
    table = dq.changepoints(y, model, likelihood="poisson").smoothed()
    # Fifty zeros have a chance of under 1% at a rate of 0.1.
    assert table[["mean", "sd"]].iloc[55:].max(axis=None) < 0.1
    assert table["mean"].iloc[:45].mean() == pytest.approx(y[:45].mean(), abs=3 * np.sqrt(20 / 45))


@pytest.mark.parametrize("model", [dq.Trend(1), dq.Trend(2)], ids=["level", "slope"])
def test_missing_values_at_the_end_only_lengthen_a_forecast(model):
    y = np.random.default_rng(0).poisson(np.repeat([5, 20], [50, 44])).astype(float)
    short, long = (dq.changepoints(v, model, likelihood="poisson") for v in (y, np.append(y, [np.nan] * 6)))
    columns = ["mean", "sd", "lower", "upper"]
    np.testing.assert_allclose(long.forecast(1)[columns], short.forecast(7)[columns][-1:], rtol=0.1)


@pytest.mark.parametrize("likelihood", ["gamma", "negative_binomial"])
def test_the_prior_of_a_free_shape_does_not_set_the_forecasts_sd(likelihood):
    law = stats.gamma(2) if likelihood == "gamma" else stats.nbinom(3, 0.3)
    sds = [dq.changepoints(law.rvs(100, seed), likelihood=likelihood).forecast(1)["sd"][0] for seed in range(5)]
    # A sample's sd has a standard error of about 11% here.
    assert np.median(sds) == pytest.approx(law.std(), rel=0.3)


def test_a_far_block_does_not_hide_a_near_change_under_a_slope():
    y = np.random.default_rng(5).poisson(np.repeat([2, 6, 6000], 50))
    near, far = (dq.changepoints(v, dq.Trend(2), likelihood="poisson").probability[45:56].sum() for v in (y[:100], y))
    assert far > 0.5 and near > 0.5


def test_the_summary_lists_each_change_once():
    y = np.repeat([0.0, 1, 9, 8], 500) + np.random.default_rng(0).normal(size=2000)
    listed = np.array(re.findall(r"near (\d+) \(([\d.]+)\)", repr(dq.changepoints(y, scale=1))), float)
    np.testing.assert_allclose(np.sort(listed[:, 0]), [500, 1000, 1500], atol=20)
    assert (listed[:, 1] > 0.5).all()
