import numpy as np
import partition_oracles as exact
import pytest
from cases import is_finite, quick_few
from hypothesis import given
from hypothesis import strategies as st
from scipy import special, stats

import dqlm_jax as dq

STEPS, PROMISED = 2000, 0.01
LEVEL = dq.Trend(1, prior_mean=0, prior_cov=9)
KINDS = ["none", "faint", "many", "drift"]


def noisy(kind, steps=STEPS, seed=0):
    return exact.means(kind, steps, seed) + np.random.default_rng(seed + 1).normal(size=steps)


def assert_near(result, probability, log_evidence):
    np.testing.assert_allclose(result.probability[1:], probability, atol=PROMISED)
    # A change whose time is unsure has many small probabilities, which might all be a little off.
    np.testing.assert_allclose(
        *(np.convolve(p, np.ones(50)) for p in (result.probability[1:], probability)), atol=2 * PROMISED
    )
    assert result.blocks @ result.blocks.index == pytest.approx(1 + probability.sum(), rel=PROMISED)
    assert result.log_evidence == pytest.approx(log_evidence, abs=0.05)
    assert 0 < result.dropped < PROMISED


@pytest.mark.parametrize("kind", quick_few(KINDS, "faint", "many"))
def test_pruned_levels_are_within_a_hundredth_under_the_default_prior(kind):
    y, chances = noisy(kind), exact.default_chances(STEPS, *((15, 80, 0.1) if kind == "many" else (1e-3, 15)))
    assert_near(dq.changepoints(y, LEVEL, scale=1), *exact.recursion(exact.normal_factors(y, 9), *chances))


@pytest.mark.parametrize("kind", quick_few(KINDS, "none"))
def test_so_are_those_of_the_filter_over_gaps(kind):
    y, rng = noisy(kind), np.random.default_rng(0)
    y[(rng.random(STEPS) < 0.1) | (np.arange(STEPS) // 100 == 7)] = np.nan
    # A regressor that is always 1 is a level by another road.
    model = dq.Trend(1, prior_mean=0, prior_cov=4) + dq.Regression("one", prior_mean=0, prior_cov=5)
    result = dq.changepoints(y, model, X={"one": np.ones(STEPS)}, scale=1, change_prob=0.002)
    assert_near(result, *exact.recursion(exact.normal_factors(y, 9), [0.002]))


@pytest.mark.parametrize("kind", quick_few(KINDS, "faint"))
def test_so_are_those_of_counts(kind):
    y = np.random.default_rng(0).poisson(np.exp(1 + exact.means(kind, STEPS) / 2))
    result = dq.changepoints(y, dq.Trend(1, prior_mean=1, prior_cov=1), likelihood="poisson", change_prob=0.002)
    assert_near(result, *exact.recursion(exact.poisson_factors(y, 1, 1), [0.002]))


@pytest.mark.parametrize("case", quick_few([(400, "faint"), *((STEPS, k) for k in KINDS)], (400, "faint")), ids=str)
def test_so_are_those_of_a_free_scale(case):
    steps, kind = case
    y = noisy(kind, steps) * np.repeat([1, 1.3], steps // 2)
    result = dq.changepoints(y, LEVEL, change_prob=0.002)
    prior = result._analysis.own
    # The trapezoid rule, with a step of about the narrowest posterior's sd, on a map that thins out from there.
    z = np.arange(-7, 7, 0.1 if steps < STEPS else 0.05)
    u = np.log(1.15 / result._problem.layout.spread) + 0.3 * np.sinh(z)
    weight = stats.norm(prior.mean, prior.sd).pdf(u) * np.cosh(z) * (prior.low < u) * (u < prior.high)
    scales, weight = np.exp(u[weight > 0]) * result._problem.layout.spread, weight[weight > 0] / weight.sum()
    assert_near(result, *exact.recursion(exact.normal_factors(y, 9, scales, weight), [0.002]))


@pytest.mark.parametrize("kind", quick_few(KINDS, "many"))
def test_so_are_linked_blocks(kind):
    y, (sd, chance) = noisy(kind), (1.5, 0.05) if kind == "many" else (0.3, 0.002)
    result = dq.changepoints(y, dq.Trend(1, sd=sd, prior_mean=0, prior_cov=1), scale=1, change_prob=chance)
    assert_near(result, *exact.linked_on_a_grid(y, 1, sd**2, chance))


def test_pruned_discounts_match_enumeration():
    y = noisy("none", 18) + np.repeat([0, 2, 1], 6)
    changes, mean, variance = exact.linked_paths(y, 1.0, 0.3)
    count = changes.sum(1) - 1
    joint = (
        stats.norm(mean, variance**0.5).logpdf(y).sum(1) + special.betaln(2 + count, 22 - count) - special.betaln(2, 5)
    )
    result = dq.changepoints(y, dq.Trend(1, discount=0.3, prior_mean=0, prior_cov=1), scale=1, change_prob=(2, 5))
    assert_near(result, special.softmax(joint) @ changes[:, 1:], special.logsumexp(joint))


def test_a_run_of_changes_ahead_of_a_jump_is_kept():
    y, model = noisy("none", 18) + np.repeat([0, 12], [15, 3]), dq.Trend(1, discount=0.7, prior_mean=0, prior_cov=1)
    changes, mean, variance = exact.linked_paths(y, 1.0, 0.7)
    joint = stats.norm(mean, variance**0.5).logpdf(y).sum(1) + stats.bernoulli(0.02).logpmf(changes[:, 1:]).sum(1)
    probability = special.softmax(joint) @ changes[:, 1:]
    assert probability[:14].sum() > 2
    assert_near(dq.changepoints(y, model, scale=1, change_prob=0.02), probability, special.logsumexp(joint))


@pytest.mark.parametrize(("a", "b"), [(0.01, 1), (500, 5000), (3, 0.2)])
def test_any_beta_prior_is_integrated(a, b):
    y = noisy("none", 12)
    changes, factors = exact.linked_paths(y, 1.0, 1.0)[0], exact.normal_factors(y, 9)
    count, edges = changes.sum(1) - 1, (np.flatnonzero([*each, True]) for each in changes)
    joint = [factors[each[:-1], each[1:]].sum() for each in edges] + special.betaln(a + count, b + 11 - count)
    result = dq.changepoints(y, LEVEL, scale=1, change_prob=(a, b))
    np.testing.assert_allclose(result.probability[1:], special.softmax(joint) @ changes[:, 1:], atol=1e-3)
    assert result.log_evidence == pytest.approx(special.logsumexp(joint) - special.betaln(a, b), abs=1e-3)


@pytest.mark.parametrize("wild", [1e2, 1e4, 1e9])
def test_a_wild_value_is_a_block_of_its_own(wild):
    y = noisy("none", 100)
    y[50] = wild
    assert list(np.flatnonzero(dq.changepoints(y).probability > 0.5)) == [50, 51]


def test_pruning_can_be_switched_off():
    y = noisy("faint", 500)
    result = dq.changepoints(y, LEVEL, scale=1, change_prob=0.01, candidates="all")
    probability, log_evidence = exact.recursion(exact.normal_factors(y, 9), [0.01])
    np.testing.assert_allclose(result.probability[1:], probability, atol=1e-9)
    assert result.log_evidence == pytest.approx(log_evidence, abs=1e-8)
    assert result.dropped == 0 and "pruning: none" in repr(result)


@pytest.mark.parametrize("model", [LEVEL, dq.Trend(1, discount=0.1)], ids=["independent", "linked"])
def test_too_few_candidates_are_warned_of(model):
    with pytest.warns(dq.FitWarning, match="Raise candidates above 4"):
        result = dq.changepoints(noisy("many", 200), model, scale=1, change_prob=0.1, candidates=4)
    assert result.dropped > PROMISED and f"{result.dropped:.1g}" in repr(result)


def test_a_wide_law_of_the_number_of_blocks_is_the_priors_when_the_data_say_nothing():
    model = dq.Trend(1, prior_mean=0, prior_cov=1e-12)
    blocks = dq.changepoints(noisy("none"), model, scale=1, change_prob="uniform").blocks
    # The normal law is off by the order of one over the variance, relative to its peak of 0.018.
    np.testing.assert_allclose(blocks, stats.binom(STEPS - 1, 0.5).pmf(blocks.index - 1), atol=0.018 / 500)


@pytest.mark.parametrize(
    ("steps", "options", "message"),
    [
        (2, {}, "at least 3 steps"),
        (600_000, {}, "up to 524,288 steps"),
        (20_000, {"candidates": "all"}, "too many for 20,000 steps"),
        (30, {"candidates": "all", "model": dq.Trend(1, sd=1)}, "too many for 30 steps"),
        (30, {"candidates": 1}, "whole number from 4"),
        (30, {"candidates": "every"}, "unless 'all'"),
    ],
)
def test_what_cannot_be_done_is_refused(steps, options, message):
    with pytest.raises(dq.InputError, match=message):
        dq.changepoints(noisy("none", steps), **options)


@given(
    seed=st.integers(0, 10**6),
    steps=st.integers(3, 128),
    chance=st.floats(1e-6, 0.6),
    jump=st.sampled_from([0, 0.5, 3, 10]),
    missing=st.sampled_from([0, 0.3]),
)
def test_any_short_series_matches_the_recursion(seed, steps, chance, jump, missing):
    rng = np.random.default_rng(seed)
    y = rng.normal(size=steps) + jump * rng.uniform(-1, 1, steps)[(rng.random(steps) < 0.1).cumsum() % steps]
    y[3:][rng.random(steps - 3) < missing] = np.nan
    result = dq.changepoints(y, LEVEL, scale=1, change_prob=chance, draws=4)
    probability, log_evidence = exact.recursion(exact.normal_factors(y, 9), [chance])
    np.testing.assert_allclose(result.probability[1:], probability, atol=1e-8)
    assert result.log_evidence == pytest.approx(log_evidence, abs=1e-7)
    assert result.blocks.sum() == pytest.approx(1)
    assert result.blocks @ result.blocks.index == pytest.approx(1 + probability.sum(), abs=1e-6)


LONG = {
    "levels": {},
    "linked": {"model": dq.Trend(1, sd=4)},
    "slope": {"model": dq.Trend(2), "scale": 1},
    "quantile": {"likelihood": "al"},
    "counts": {"likelihood": "poisson"},
}


@pytest.mark.study
@pytest.mark.parametrize("changes", [0, 199])
@pytest.mark.parametrize("name", LONG)
def test_fifty_thousand_steps(name, changes):
    rng, steps = np.random.default_rng(0), 50_000
    level = np.repeat(4.0 * (np.arange(changes + 1) % 2), steps // (changes + 1))
    y = rng.poisson(4 + 4 * level) if name == "counts" else rng.normal(level)
    result = dq.changepoints(y, **LONG[name])
    near = result.probability.rolling(21, center=True).sum()
    assert (near.iloc[np.flatnonzero(np.diff(level))] > 0.9).all()
    if name == "linked" and changes:
        # A jump may be small, so the exact posterior has a dozen changes more. So many leave their chance nearly known.
        chance = (1 + result.probability.sum()) / (2 * steps)
        probability = exact.linked_on_a_grid(y - 2, 9, 16, chance)[0]
        np.testing.assert_allclose(result.probability[1:], probability, atol=PROMISED)
        assert result.probability.sum() == pytest.approx(probability.sum(), rel=PROMISED)
    else:
        assert changes <= result.blocks.idxmax() - 1 <= 1.05 * changes
    assert is_finite(result.smoothed()) and is_finite(result.one_step())
